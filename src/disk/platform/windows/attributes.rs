//! Gives a new file the owner and ACL that it should have. Both are handled as SDDL text.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use windows_sys::Win32::Foundation::GENERIC_WRITE;
use windows_sys::Win32::Security::{
    DACL_SECURITY_INFORMATION as ACL, OWNER_SECURITY_INFORMATION as OWNER,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_ENCRYPTED, FILE_ATTRIBUTE_SPARSE_FILE, READ_CONTROL, WRITE_DAC, WRITE_OWNER,
};

use super::calls::{self, security, set_security};
use super::file::WRITER_ACCESS;
use super::{is_pipe, is_unsupported};
use crate::disk::Access;

struct Attributes {
    /// Such as `O:BA`.
    owner: String,
    /// Such as `D:AI(A;ID;FA;;;SY)`.
    acl: String,
}

impl Attributes {
    /// `None` if the file is open to all, as on FAT.
    fn of(path: &Path) -> io::Result<Option<Self>> {
        let file = OpenOptions::new().access_mode(READ_CONTROL).open(path)?;
        match security(&file, ACL) {
            Ok(acl) if acl.is_empty() || acl.contains("NO_ACCESS_CONTROL") => Ok(None),
            Err(cause) if is_unsupported(&cause) => Ok(None),
            acl => Ok(Some(Self { acl: acl?, owner: security(&file, OWNER)? })),
        }
    }

    /// Whether `acl` has the same entries, inherited or not.
    fn grants_as(&self, acl: &str) -> bool {
        let entries = |acl: &str| acl.find('(').map(|start| acl[start..].replace(";ID;", ";;"));
        entries(&self.acl) == entries(acl)
    }

    fn is_acl_of(&self, file: &File) -> bool {
        security(file, ACL).is_ok_and(|acl| self.grants_as(&acl))
    }
}

/// Creates an empty file, and gives the attributes that it could not keep.
pub fn create_empty(path: &Path, access: Access<'_>) -> io::Result<Vec<String>> {
    let sources = access.sources.iter().copied().filter(|it| !is_pipe(it) && it.is_file());
    let (mut models, mut flags) = (Vec::new(), 0);
    // What a folder passes on to its files, the new one inherits by itself.
    for model in access.like.filter(|like| !like.is_dir()).into_iter().chain(sources) {
        models.extend(Attributes::of(model)?);
        flags |= model.metadata()?.file_attributes();
    }
    // It is shared with nobody, so that no handle can be opened under the folder's wider ACL.
    let mut options = OpenOptions::new();
    options.write(true).create_new(true).share_mode(0).attributes(flags & FILE_ATTRIBUTE_ENCRYPTED);
    let file = options.access_mode(GENERIC_WRITE | WRITE_DAC | WRITE_OWNER).open(path)?;
    let mut lost = Vec::new();
    if flags & !file.metadata()?.file_attributes() & FILE_ATTRIBUTE_ENCRYPTED != 0 {
        lost.push("encryption".into());
    }
    if flags & FILE_ATTRIBUTE_SPARSE_FILE != 0 && calls::make_sparse(&file).is_err() {
        lost.push("sparseness".into());
    }
    let Some(model) = models.first() else { return Ok(lost) };

    let maker = security(&file, OWNER).unwrap_or_default();
    let has_acl = models.iter().all(|other| model.grants_as(&other.acl))
        && (model.is_acl_of(&file)
            || (set_security(&file, ACL, &model.acl).is_ok() && model.is_acl_of(&file)));
    if !has_acl || is_closed_to_maker(path) {
        let maker = maker.trim_start_matches("O:");
        // A drive that has no ACLs refuses this too. The warning covers both.
        let _ = set_security(&file, ACL, &format!("D:P(A;;FA;;;{maker})(A;;FA;;;SY)"));
        lost.push("ACL".into());
    }
    if model.owner != maker && (!has_acl || set_security(&file, OWNER, &model.owner).is_err()) {
        lost.push(format!("owner {}", model.owner.trim_start_matches("O:")));
    }
    Ok(lost)
}

/// A copy of a file that its maker may only read must not take that ACL. The file is still unshared,
/// so this open always fails, but rights are checked first.
fn is_closed_to_maker(path: &Path) -> bool {
    let opened = OpenOptions::new().access_mode(WRITER_ACCESS).open(path);
    opened.is_err_and(|cause| cause.kind() == io::ErrorKind::PermissionDenied)
}
