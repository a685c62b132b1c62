//! Gives a new file the owner, group, permissions and ACL that it should have.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use xattr::FileExt;

use super::{RealFile, os};
use crate::disk::Access;

const OWNER_ONLY: u32 = 0o700;

pub type Xattrs = BTreeMap<OsString, Vec<u8>>;

#[derive(Clone)]
pub struct Attributes {
    /// `None` leaves the file to the user who makes it.
    owner: Option<u32>,
    group: u32,
    mode: u32,
    is_folder: bool,
    acl: os::Acl,
    /// The security label and the user's own extended attributes.
    labels: Xattrs,
    lost: Vec<String>,
}

impl Attributes {
    /// `None` if the system's defaults will do.
    pub fn for_new_file(access: Access<'_>) -> io::Result<Option<Self>> {
        let mut private = Vec::new();
        // A pipe's permissions say nothing about what flows through it.
        for source in access.sources.iter().filter(|source| source.is_file()) {
            private.extend(Some(Self::of(source)?).filter(|it| !it.is_public()));
        }
        let model = access.like.map(Self::of).transpose()?.or_else(|| private.first().cloned());
        Ok(model.map(|model| private.iter().fold(model, Self::restricted_to)))
    }

    fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        let (acl, labels) = (os::acl_of(path)?, xattrs_of(path, os::is_label)?);
        let (owner, group, mode) = (Some(file.uid()), file.gid(), file.mode() & 0o777);
        Ok(Self { owner, group, mode, is_folder: file.is_dir(), acl, labels, lost: Vec::new() })
    }

    /// An ACL can deny what the mode grants.
    fn is_public(&self) -> bool {
        self.mode & 0o044 == 0o044 && self.acl.is_empty()
    }

    /// The same, less any access that `source` does not give.
    fn restricted_to(mut self, source: &Self) -> Self {
        if let Some(owner) = self.owner.take_if(|owner| *owner != 0 && Some(*owner) != source.owner)
        {
            self.lost.push(format!("owner {owner}"));
        }
        if self.group == source.group && self.acl == source.acl {
            self.mode &= source.mode | OWNER_ONLY;
        } else {
            self.close_to_others();
        }
        self
    }

    fn close_to_others(&mut self) {
        self.mode &= OWNER_ONLY;
        if !std::mem::take(&mut self.acl).is_empty() {
            self.lost.push("ACL".into());
        }
    }

    /// Sets them on `file`, which only its maker can read so far. Gives those that it could not keep:
    /// only root may give a file away, and some file systems store none of them.
    pub fn apply(mut self, created: &RealFile) -> io::Result<Vec<String>> {
        let file = &created.file;
        let made = file.metadata()?;
        if made.gid() != self.group && fchown(file, None, Some(self.group)).is_err() {
            self.lost.push(format!("group {}", self.group));
            // What the group was allowed would now go to another.
            if self.is_public() { self.mode &= !0o022 } else { self.close_to_others() }
        }
        for (name, value) in &self.labels {
            let is_set = file.get_xattr(name).is_ok_and(|set| set.as_ref() == Some(value));
            if !is_set && file.set_xattr(name, value).is_err() {
                self.lost.push(format!("attribute {}", name.display()));
            }
        }
        // The folder's default ACL may have given the file one of its own.
        os::remove_acl(created)?;
        if !self.acl.is_empty() && os::set_acl(created, &self.acl).is_err() {
            self.close_to_others();
        }
        let mode = match (made.is_dir(), self.is_folder) {
            (true, true) => self.mode | OWNER_ONLY,
            (true, false) => self.mode | ((self.mode & 0o044) >> 2) | OWNER_ONLY,
            (false, true) => (self.mode & !0o111) | 0o600,
            (false, false) => self.mode | 0o600,
        };
        if file.set_permissions(Permissions::from_mode(mode)).is_err()
            && made.mode() & 0o777 != mode
        {
            self.lost.push(format!("permissions {mode:o}"));
        }
        if let Some(owner) = self.owner.filter(|&owner| owner != made.uid())
            && fchown(file, Some(owner), None).is_err()
        {
            self.lost.push(format!("owner {owner}"));
        }
        Ok(self.lost)
    }
}

pub fn xattrs_of(path: &Path, is_wanted: fn(&OsStr) -> bool) -> io::Result<Xattrs> {
    let names = match xattr::list_deref(path) {
        Err(cause) if super::is_unsupported(&cause) => return Ok(Xattrs::new()),
        names => names?,
    };
    let mut found = Xattrs::new();
    for name in names.filter(|name| is_wanted(name)) {
        found.extend(xattr::get_deref(path, &name)?.map(|value| (name, value)));
    }
    Ok(found)
}
