//! The samples have a server's WAL, and few of its other files. This adds stand-ins for the rest of
//! what a start opens. They would not fool a server: the tests in `live` have real ones.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::Path;

use crate::sample::{EMPTY_FOLDERS, PAGE, entries};
use crate::support::Folder;

const SETTINGS: &str = "max_prepared_transactions = 10\n";
/// No server runs as root, so the directory must be someone else's.
const NOBODY: u32 = 65534;

pub fn complete(folder: &Folder) {
    let home = folder.path("data");
    let folders =
        EMPTY_FOLDERS.split_whitespace().chain(["pg_multixact/offsets", "pg_multixact/members"]);
    folders.for_each(|name| fs::create_dir_all(home.join(name)).unwrap());
    fs::write(home.join("postgresql.conf"), SETTINGS).unwrap();
    fs::write(home.join("pg_hba.conf"), "local all all peer\n").unwrap();
    for name in ["offsets", "members"] {
        fs::write(home.join("pg_multixact").join(name).join("0000"), [1; PAGE as usize]).unwrap();
    }
    add_mapped_files(&home.join("global"));
    let own = entries(&home.join("base")).remove(0);
    // Every OID that a version gives to template1, template0 or postgres.
    let first_free = own.file_name().unwrap().to_str().unwrap().parse::<u32>().unwrap();
    for oid in [1, first_free - 1, first_free] {
        let database = home.join(format!("base/{oid}"));
        if database != own {
            fs::create_dir(&database).unwrap();
            fs::copy(own.join("pg_filenode.map"), database.join("pg_filenode.map")).unwrap();
        }
        fs::copy(home.join("PG_VERSION"), database.join("PG_VERSION")).unwrap();
        add_mapped_files(&database);
    }
    add_touched_files(folder);
    fs::set_permissions(&home, Permissions::from_mode(0o700)).unwrap();
    hand_over(&home);
}

/// Gives `path` and all below it to the user that owns the data directory.
pub fn hand_over(path: &Path) {
    if nix::unistd::geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        if path.is_dir() {
            entries(path).iter().for_each(|it| hand_over(it));
        }
    }
}

fn add_mapped_files(folder: &Path) {
    // The header of a page with no rows.
    let empty_page = [[0; 12], [24, 0, 0, 32, 0, 32, 4, 32, 0, 0, 0, 0]].concat();
    let map = fs::read(folder.join("pg_filenode.map")).unwrap();
    let words = Vec::from_iter(map.as_chunks().0.iter().map(|it| u32::from_le_bytes(*it)));
    for mapping in words[2..].chunks(2).take(words[1] as usize) {
        let path = folder.join(mapping[1].to_string());
        if !path.exists() {
            fs::write(path, &empty_page).unwrap();
        }
    }
}

/// Replay changes pages of tables that the samples lack. Each gets a sparse file.
fn add_touched_files(folder: &Folder) {
    let forecast = folder.run("recover --dry-run data --format json").json();
    for finding in
        forecast["findings"].as_array().unwrap().iter().filter(|it| it["code"] == "missing-data")
    {
        let file = fs::File::options()
            .create(true)
            .append(true)
            .open(folder.path(finding["file"].as_str().unwrap()));
        file.unwrap().set_len(128 * PAGE).unwrap();
    }
}
