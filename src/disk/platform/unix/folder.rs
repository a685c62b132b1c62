//! Creates a folder with the owner and permissions that it should have.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::RealFile;
use super::attributes::Attributes;
use crate::disk::new_file::TEMPORARY;
use crate::disk::{Access, with_suffix};

/// The folder gets its name last, so that an interruption cannot leave it with the wrong owner.
pub fn create_folder(folder: &Path, access: Access<'_>) -> io::Result<()> {
    let Some(attributes) = Attributes::for_new_file(access)? else { return fs::create_dir(folder) };
    // This drops a trailing slash, which would put the temporary name inside the folder.
    let folder = folder.components().as_path();
    if folder.symlink_metadata().is_ok() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    let temporary = with_suffix(folder, TEMPORARY);
    // If what an interrupted run left cannot be removed, the next call says so.
    let _ = fs::remove_dir(&temporary);
    DirBuilder::new().mode(0o700).create(&temporary)?;
    let named = RealFile::open_folder(&temporary).and_then(|created| {
        attributes.apply(&created)?;
        created.file.sync_all()?;
        fs::rename(&temporary, folder)
    });
    named.inspect_err(|_| drop(fs::remove_dir(&temporary)))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};

    use super::*;

    #[test]
    fn only_a_folder_takes_the_right_to_enter_from_its_model() {
        let model = tempfile::tempdir().unwrap();
        fs::set_permissions(&model, fs::Permissions::from_mode(0o750)).unwrap();
        let [folder, file, other] = ["folder", "file", "other/"].map(|it| model.path().join(it));
        create_folder(&folder, Access::like(model.path())).unwrap();
        RealFile::create(&file, Access::like(model.path())).unwrap();
        create_folder(&other, Access::like(&file)).unwrap();
        let modes = [&folder, &file, &other].map(|it| it.metadata().unwrap().mode() & 0o777);
        assert_eq!(modes, [0o750, 0o640, 0o750]);
        let again = create_folder(&folder, Access::like(model.path())).unwrap_err();
        assert_eq!(again.kind(), io::ErrorKind::AlreadyExists);
    }
}
