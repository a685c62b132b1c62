//! Wrong arguments: each gets a message that says what happened and what to do, and changes nothing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use crate::support::{BINARY, Folder, Ran};

const TAKING_A_FILE: [&str; 12] = [
    "changes",
    "dump",
    "info",
    "values",
    "verify",
    "recover",
    "recover --dry-run",
    "truncate",
    "repair",
    "revert",
    "simulate",
    "import --log new.wlog",
];

fn crashed() -> Folder {
    Folder::with(&["crashed.wlog", "crashed.dat"])
}

#[test]
fn a_file_that_is_no_log_is_named_with_advice() {
    let folder = crashed();
    std::fs::create_dir(folder.path("folder")).unwrap();
    folder.write("empty", "");
    folder.write("photo", b"\xff\xd8\xff\xe0\0\x10JFIF\0\x01\x01\0\0\x01\0\x01\0\0");
    let before = folder.snapshot();
    for command in TAKING_A_FILE {
        for file in ["folder", "missing", "empty", "photo", "crashed.dat", "crashed.dat/inside"] {
            let ran = folder.run(&format!("{command} {file}")).exits(1).says(file);
            let lines: Vec<_> = ran.stderr.lines().collect();
            assert!(lines.len() == 2 && lines[0].starts_with("walmend: "), "{ran:?}");
            assert!(ran.stdout.is_empty(), "{ran:?}");
        }
    }
    assert!(folder.snapshot() == before);
}

#[test]
fn a_swapped_log_and_data_file_are_called_so() {
    let folder = crashed();
    let before = folder.snapshot();
    for command in ["values", "verify", "recover", "recover --dry-run"] {
        folder.run(&format!("{command} crashed.dat --data crashed.wlog")).exits(1).says("swapped");
    }
    assert!(folder.snapshot() == before);
}

#[test]
fn any_bytes_will_do_for_a_path() {
    for name in
        [&b"my log's.wlog"[..], b"caf\xe9\n\x1b[2J.wlog", b"-dash.wlog"].map(OsStr::from_bytes)
    {
        let folder = crashed();
        std::fs::rename(folder.path("crashed.wlog"), folder.path(name)).unwrap();
        let run = |line: &str| {
            let ran = Ran::of(folder.command(line.split(' ')).arg("--").arg(name), b"");
            assert!(!ran.stdout.contains('\x1b') && !ran.stderr.contains('\x1b'), "{ran:?}");
            ran
        };
        run("verify --format json").exits(3).json();
        run("info").exits(0);
        // The command that it suggests can be pasted into a shell.
        let report = run("recover").exits(0).stdout;
        let way_back = report.split_once("walmend revert").unwrap().1;
        let mut bash = std::process::Command::new("bash");
        bash.args(["-c", &format!("\"$0\" revert{way_back}"), BINARY]).current_dir(folder.path(""));
        Ran::of(&mut bash, b"").exits(0);
        run("verify").exits(3);
    }
}

#[test]
fn on_read_only_media_looking_works_and_writing_says_why_not() {
    let folder = crashed();
    // Another user may not be able to reach the build folder.
    std::fs::copy(BINARY, folder.path("walmend")).unwrap();
    let set_mode = |name: &str, mode| {
        std::fs::set_permissions(folder.path(name), std::fs::Permissions::from_mode(mode)).unwrap();
    };
    let run = |line: &str| {
        let mut command = std::process::Command::new("env");
        command.arg("./walmend").args(line.split(' ')).current_dir(folder.path(""));
        if nix::unistd::geteuid().is_root() {
            command.uid(65534).gid(65534);
        }
        Ran::of(&mut command, b"")
    };
    let before = folder.snapshot();
    set_mode("", 0o555);
    for mode in [0o666, 0o444] {
        ["crashed.wlog", "crashed.dat"].into_iter().for_each(|name| set_mode(name, mode));
        for command in [
            "dump",
            "info",
            "values",
            "recover --dry-run",
            "truncate --dry-run",
            "repair --dry-run",
        ] {
            run(&format!("{command} crashed.wlog")).exits(0);
        }
        run("verify crashed.wlog").exits(3);
        for command in ["recover", "recover --output new.dat", "truncate --compact"] {
            run(&format!("{command} crashed.wlog")).exits(1).says("Check the permissions");
        }
    }
    set_mode("", 0o755);
    assert!(folder.snapshot() == before);
}

#[test]
fn a_new_database_is_not_put_beside_an_old_log() {
    for stale in ["new.db-wal", "new.db-journal"] {
        let folder = Folder::with(&["sqlite/shop.db", "sqlite/shop.db-wal"]);
        folder.write(stale, folder.read("shop.db-wal"));
        folder.run("recover shop.db --output new.db").exits(1).says(stale);
        assert!(!folder.path("new.db").exists());
    }
}

#[test]
fn a_piped_database_is_not_called_clean() {
    let folder = Folder::with(&["sqlite/flipped.db", "sqlite/flipped.db-wal"]);
    folder.pipe(folder.read("flipped.db"), "verify -").exits(2).says("Name the database's file");
    folder.pipe(folder.read("flipped.db-wal"), "verify -").exits(4);
}
