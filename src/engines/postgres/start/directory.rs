//! What the postmaster reads before it starts any other process.

use std::io::ErrorKind::{NotADirectory, NotFound};
use std::path::{Path, PathBuf};

use super::Question;
use super::replay::Replay;
use super::report::{Outcome, Report};
use crate::advice::advice;
use crate::disk::{Permissions, ReadDisk, Source, folder_of};
use crate::engines::postgres::cluster::{CONTROL, Cluster, LABEL, PID_FILE, PROGRAMS, WAL_FOLDER};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::control::Control;
use crate::engines::postgres::settings::Fault;
use crate::engines::postgres::version::Version;
use crate::engines::postgres::wal::files::{file_name, is_file, list_if_present};
use crate::engines::postgres::wording::steps::word;
use crate::error::{Error, Result};
use crate::record::Finding;
use crate::record::codes::UNREADABLE_SIDE_FILE;
use crate::{escape, words};

pub fn settings(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let settings = &cluster.settings;
    settings.unread.iter().for_each(|(path, why)| report_unread(path, why, report));
    if replay.question == Question::Wal {
        return Ok(());
    }
    for (path, fault) in &settings.faults {
        let message = match fault {
            Fault::Missing => "the server reads settings here, but it is missing".to_owned(),
            Fault::Syntax(line) => format!("line {line} has a syntax error"),
            Fault::NestedTooDeep => "it includes itself, or too many other files".to_owned(),
        };
        report.refuse(BAD_SETTING.says(message).in_file(path));
    }
    if settings.main_file.is_none() {
        let finding = BAD_SETTING
            .says("no postgresql.conf was found for this directory")
            .in_file(&cluster.path);
        report.push(finding.into_warning().advising(advice![
            "The server starts only if its command line names one. A backup or a copy of a Debian cluster has none. Do not use the original's as it is: its data_directory would start the original."
        ]));
        if settings.lacks_main_file() {
            report.is_doubtful = true;
            let [main_file, hba_file] =
                ["postgresql.conf", "pg_hba.conf"].map(|name| word(cluster.path.join(name)));
            report.step(
                "Give it the default settings, and let the server's own user in. Add your own later, and now a free port if another server runs here.",
                [format!("touch {main_file}"), format!("echo 'local all all peer' >> {hba_file}")],
            );
        }
        report.did_not_check("the recovery settings");
    }
    Ok(())
}

fn report_unread(path: &Path, why: &str, report: &mut Report) {
    report.is_doubtful = true;
    report.push(UNREADABLE_SIDE_FILE.says(why).in_file(path).advising(advice![
        "If the server cannot read it either, it will not start. Make it readable, and look again."
    ]));
}

pub fn hba_file(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let Some(main_file) =
        cluster.settings.main_file.as_ref().filter(|_| cluster.settings.are_known())
    else {
        return Ok(());
    };
    let path_of = |name: Option<&str>| {
        name.map_or_else(|| folder_of(main_file).join("pg_hba.conf"), |it| cluster.path.join(it))
    };
    let last_used = path_of(cluster.settings.get("hba_file"));
    let path = match is_file(replay.disk(), &last_used) {
        Ok(false) => path_of(cluster.settings.in_files("hba_file")),
        _ => last_used,
    };
    let text = match head(replay.disk(), &path, 1 << 20) {
        Ok(text) => text.unwrap_or_default(),
        Err(error) => {
            report_unread(&path, error.message(), report);
            return Ok(());
        }
    };
    if !text.lines().any(|line| line.trim_start().starts_with(char::is_alphabetic)) {
        report.refuse(BAD_SETTING.says("it is missing, or has no entry").in_file(&path));
        report.step(
            "If you have no copy, let the server's own user in, and add your clients afterwards.",
            [format!("echo 'local all all peer' > {}", word(&path))],
        );
    }
    Ok(())
}

/// The start of a text file; `None` if it is missing.
fn head(disk: &dyn ReadDisk, path: &Path, length: usize) -> Result<Option<String>> {
    let bytes = Source::open_if_present(disk, path)?.map(|file| file.read_vec(0, length));
    Ok(bytes.transpose()?.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
}

fn permissions_of(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Permissions>> {
    match disk.permissions(path) {
        Err(cause) if matches!(cause.kind(), NotFound | NotADirectory) => Ok(None),
        found => found.map_err(|cause| Error::io("open", path, cause)),
    }
}

pub fn permissions(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (disk, home) = (replay.disk(), &cluster.path);
    let Some(own) = permissions_of(disk, home)? else { return Ok(()) };
    let quoted = word(home);
    if own.mode & 0o027 != 0 || own.mode & 0o700 != 0o700 {
        let message = format!(
            "its mode is {:04o}, and the server accepts only 0700 and 0750",
            own.mode & 0o777
        );
        report.refuse(WRONG_PERMISSIONS.says(message).in_file(home));
        report.step("Close the directory to others.", [format!("chmod 700 {quoted}")]);
    }
    if own.owner == 0 {
        let message =
            "it belongs to root, and the server runs only as its owner, and never as root";
        report.refuse(WRONG_PERMISSIONS.says(message).in_file(home));
        report.step(
            "As root, give it to the server's user.",
            [format!("chown -R postgres: {quoted}")],
        );
        return Ok(());
    }
    let (mut closed, mut closed_later) = (Vec::new(), Vec::new());
    for (path, opening) in files_to_open(replay, cluster)? {
        // The server's groups are not known, so what a group may do is taken to be allowed.
        let granted = |it: Permissions| {
            if it.owner == own.owner { it.mode >> 6 } else { it.mode >> 3 | it.mode }
        };
        let granted = permissions_of(disk, &path)?.map_or(0o6, granted);
        match (granted & 0o4 != 0, granted & 0o2 != 0, opening) {
            (true, true, _) | (true, false, Opening::Read) => {}
            (true, false, Opening::ReadThenRecycle) => closed_later.push(path),
            (false, _, _) | (true, false, Opening::Write) => closed.push(path),
        }
    }
    let finding = |paths: &[PathBuf], when: &str| {
        let count = words::count(paths.len() as u64, "file");
        let message = format!(
            "the directory's owner may not use {count} that {when}, beginning with this one"
        );
        paths.first().map(|first| WRONG_PERMISSIONS.says(message).in_file(first))
    };
    match (finding(&closed, "a start opens"), finding(&closed_later, "the server will write later"))
    {
        (Some(finding), _) => report.refuse(finding),
        (None, Some(finding)) => report.push(finding.into_warning()),
        (None, None) => return Ok(()),
    }
    let wal = word(home.join(WAL_FOLDER).join(""));
    report.step(
        "As root, give the files to the directory's owner.",
        [
            format!("chown -RH {} {quoted} {wal}", own.owner),
            format!("chmod -R u+rwX {quoted} {wal}"),
        ],
    );
    Ok(())
}

#[derive(Debug, Clone, Copy)]
enum Opening {
    Read,
    Write,
    /// A segment that replay passes, and that the server later writes under another name.
    ReadThenRecycle,
}

/// What every start opens, whatever the size of the database.
fn files_to_open(replay: &Replay<'_>, cluster: &Cluster) -> Result<Vec<(PathBuf, Opening)>> {
    const READ: [&str; 6] = [
        "PG_VERSION",
        LABEL,
        "pg_hba.conf",
        "postgresql.conf",
        "postgresql.auto.conf",
        "global/pg_filenode.map",
    ];
    const WRITTEN: [&str; 4] = ["base", "global", "postmaster.opts", "pg_wal/archive_status"];
    const FOLDERS: [&str; 8] = [
        "global",
        "base",
        "pg_xact",
        "pg_multixact",
        "pg_multixact/offsets",
        "pg_multixact/members",
        "pg_replslot",
        "pg_twophase",
    ];
    let (disk, home, wal) = (replay.disk(), &cluster.path, &replay.wal);
    let mut written = list_if_present(disk, home)?;
    written.retain(|path| file_name(path).starts_with("pg_") && disk.is_folder(path));
    written.extend(WRITTEN.map(|name| home.join(name)));
    for folder in FOLDERS {
        let entries = list_if_present(disk, &home.join(folder))?.into_iter();
        written.extend(entries.filter(|it| {
            !["lost+found", "pg_filenode.map", "pg_internal.init", "config_exec_params"]
                .contains(&file_name(it))
        }));
    }
    let histories = replay.files.listing.histories.iter().map(|it| it.1.clone());
    let read = READ.map(|name| home.join(name)).into_iter().chain(histories);
    let [first, last] =
        [replay.redo, replay.first_break().lsn].map(|lsn| wal.identity.segment_of(lsn));
    let segments =
        wal.files().iter().filter(|it| it.0 >= first && it.1.path.starts_with(&wal.folder));
    let segments = segments.map(|it| {
        (it.1.path.clone(), if it.0 < last { Opening::ReadThenRecycle } else { Opening::Write })
    });
    let written = written.into_iter().map(|path| (path, Opening::Write));
    Ok(read.map(|path| (path, Opening::Read)).chain(written).chain(segments).collect())
}

pub fn version(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    version_file(replay.disk(), &cluster.path, replay.wal.identity.version, report, Report::refuse)
}

/// Checks the `PG_VERSION` of the data directory, or of one database.
pub fn version_file(
    disk: &dyn ReadDisk,
    folder: &Path,
    version: Version,
    report: &mut Report,
    add: fn(&mut Report, Finding),
) -> Result<()> {
    let path = folder.join("PG_VERSION");
    if head(disk, &path, 64)?.as_deref().and_then(leading_number) != Some(version.0.into()) {
        let message =
            format!("it is missing, or does not say {}, the version that wrote the WAL", version.0);
        add(report, DAMAGED_VERSION_FILE.says(message).in_file(&path));
        report.step("Write the version again.", [format!("echo {} > {}", version.0, word(&path))]);
    }
    Ok(())
}

/// As C's `atoi`, without the sign.
fn leading_number(text: &str) -> Option<u32> {
    let digits = text.trim_start().trim_start_matches('-');
    digits.split(|it: char| !it.is_ascii_digit()).next()?.parse().ok()
}

pub fn lock_file(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (disk, path) = (replay.disk(), cluster.path.join(PID_FILE));
    let text = if cluster.has_barrier { None } else { head(disk, &path, 64)? };
    let Some(text) = text else { return Ok(()) };
    let owner = |path: &Path| disk.permissions(path).ok().flatten().map(|it| it.owner);
    let message = match leading_number(&text).filter(|&id| id > 0) {
        None => "it names no process, as after a crash on a full disk".to_owned(),
        // The server takes any live process of its own user for the file's owner.
        Some(id) => {
            let servers = disk.processes_named(&PROGRAMS).unwrap_or_default();
            let folder = servers.into_iter().find(|it| it.id == id).and_then(|it| it.folder);
            match folder.filter(|folder| owner(folder) == owner(&cluster.path)) {
                Some(folder) => format!(
                    "it names process {id}, which belongs to the server in {}",
                    escape::path(&folder)
                ),
                None => return Ok(()),
            }
        }
    };
    report.refuse(STALE_LOCK_FILE.says(message).in_file(&path));
    report.step(
        "Once you are sure that no server uses this directory.",
        [format!("rm {}", word(&path))],
    );
    Ok(())
}

pub fn control_file(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    if cluster.control.is_some() {
        return Ok(());
    }
    let (disk, path) = (replay.disk(), cluster.path.join(CONTROL));
    let old = Source::open_if_present(disk, &path.with_extension("old"))?;
    match old.filter(|_| !is_file(disk, &path).unwrap_or(true)) {
        // pg_upgrade's `disable_old_cluster`.
        Some(old) if Control::read(&old)?.is_some() => {
            let message = "it has been renamed to pg_control.old, which pg_upgrade does when the new cluster takes over these data files";
            report.push(DAMAGED_CONTROL_FILE.says(message).in_file(&path).advising(advice![
                "Start the new cluster instead. Only if that has never been started, and --swap was not used, may you rename the file back. Otherwise any start or pg_resetwal here would corrupt both."
            ]));
            report.fail(Outcome::Upgraded);
        }
        _ => {
            let finding = DAMAGED_CONTROL_FILE.says("pg_control is missing, or fails its checksum");
            report.push(finding.in_file(&path));
            report.fail(Outcome::LacksControlFile);
        }
    }
    Ok(())
}
