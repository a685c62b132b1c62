//! The steps that bring a diverged server back to its primary's timeline.

use std::path::{Path, PathBuf};

use super::parameters::setting_command;
use super::replay::{Replay, checkpoints};
use super::report::Report;
use crate::engines::postgres::cluster::{Cluster, WAL_FOLDER};
use crate::engines::postgres::control::{Control, State};
use crate::engines::postgres::data_files::version_folder;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::programs::Programs;
use crate::engines::postgres::retention::room::{full_path, is_link};
use crate::engines::postgres::wal::Wal;
use crate::engines::postgres::wal::files::list_if_present;
use crate::engines::postgres::wording::steps::{copy_command, word};
use crate::error::Result;
use crate::record::Lsn;

/// `own_wal` is that of the server's own timeline, which `requested` leaves at `fork`.
pub fn add_steps(
    replay: &Replay<'_>,
    (cluster, control): (&Cluster, &Control),
    (own_wal, requested, fork): (&Wal, u32, Lsn),
    report: &mut Report,
) -> Result<()> {
    if cluster.label.is_some() {
        let own = own_wal.history.timeline().to_string();
        report.step(
            format!("This backup is not on the way to timeline {requested}. Restore one from before the fork, or stay on its own timeline."),
            [setting_command(cluster, "recovery_target_timeline", &own)],
        );
        return Ok(());
    }
    let disk = replay.disk();
    let home = full_path(disk, &cluster.path)?;
    let programs = Programs::find(disk, &home, control.version);
    let keep = copy_command(&home, &cluster.beside(disk, ".diverged"));
    let keeping = format!(
        "Keep this server's files, since only they have its commits from {} on.",
        Position(fork)
    );
    // pg_rewind's `sanityChecks` and `findLastCheckpoint`.
    let obstacle = if !control.wal_log_hints && !control.has_data_checksums {
        "as this server had neither wal_log_hints nor data checksums"
    } else if !checkpoints(own_wal)?.iter().any(|it| it.0 < fork) {
        "as pg_wal no longer has a checkpoint before the fork, unless its --restore-target-wal finds one in an archive"
    } else {
        report.step(keeping, [keep]);
        rewind(cluster, control, &home, &programs, report);
        return Ok(());
    };
    let source = source_server(cluster, "replication=true");
    report.step(
        format!("pg_rewind cannot be used, {obstacle}. To make the server anew, first see that the primary lets it in."),
        [format!("{} -X --dbname={source} --command=IDENTIFY_SYSTEM", programs.word("psql"))],
    );
    let (linked_wal, tablespaces) = linked_folders(replay, &home)?;
    let emptied = linked_wal.iter().chain([&home]).map(|it| word(it.join("")));
    let removed = tablespaces.iter().map(|it| format!(" && rm -r {}", word(it)));
    report.step(
        format!("{keeping} Then empty its folders."),
        [format!(
            "{keep}{} && find {} -mindepth 1 -delete",
            String::from_iter(removed),
            Vec::from_iter(emptied).join(" ")
        )],
    );
    report.step(
        "Copy the primary. Then put back this server's own settings, such as its port.",
        [format!(
            "{} --pgdata={}{} --dbname={} --checkpoint=fast --write-recovery-conf",
            programs.word("pg_basebackup"),
            word(&home),
            linked_wal.map(|it| format!(" --waldir={}", word(it))).unwrap_or_default(),
            source_server(cluster, "dbname=postgres")
        )],
    );
    Ok(())
}

/// Where `pg_wal` leads if it is a link, and this server's folder in each tablespace.
fn linked_folders(replay: &Replay<'_>, home: &Path) -> Result<(Option<PathBuf>, Vec<PathBuf>)> {
    let (disk, own) = (replay.disk(), version_folder(replay.wal.identity.version));
    let (wal, mut tablespaces) = (home.join(WAL_FOLDER), Vec::new());
    for link in list_if_present(disk, &home.join("pg_tblspc"))? {
        if disk.is_folder(&link.join(&own)) {
            tablespaces.push(full_path(disk, &link.join(&own))?);
        }
    }
    Ok((is_link(disk, &wal)?.then(|| full_path(disk, &wal)).transpose()?, tablespaces))
}

fn rewind(
    cluster: &Cluster,
    control: &Control,
    home: &Path,
    programs: &Programs,
    report: &mut Report,
) {
    if !matches!(control.state, State::ShutDown | State::ShutDownInRecovery) {
        // pg_rewind would do this itself, but its checkpoint could remove the WAL that it needs.
        let signal = cluster.signal.map(|it| format!("rm {}", word(home.join(it.name()))));
        let settings = cluster.settings.main_file.as_ref().filter(|it| it.is_absolute());
        let recovery = format!(
            "{} --single -D {}{} -c wal_keep_size=1TB template1 < /dev/null",
            programs.word("postgres"),
            word(home),
            settings.map(|it| format!(" -c config_file={}", word(it))).unwrap_or_default()
        );
        report.step(
            "Finish its crash recovery, with no client.",
            signal.into_iter().chain([recovery]),
        );
    }
    let source = source_server(cluster, "dbname=postgres");
    report.step(
        "Run CHECKPOINT on the new primary, and rewind this server from it. That also copies the primary's settings over this server's.",
        [
            format!("{} -X --dbname={source} --command=CHECKPOINT", programs.word("psql")),
            format!(
                "{} --target-pgdata={} --source-server={source} --write-recovery-conf",
                programs.word("pg_rewind"),
                word(home)
            ),
        ],
    );
}

/// The primary's address from `primary_conninfo`, as one word for a shell, and with no password.
fn source_server(cluster: &Cluster, rest: &str) -> String {
    let words = cluster.settings.get("primary_conninfo").unwrap_or_default().split_whitespace();
    let is_address = |word: &&str| {
        ["host=", "hostaddr=", "port=", "user="].iter().any(|key| word.starts_with(key))
    };
    let address = Vec::from_iter(words.filter(is_address)).join(" ");
    let address = if address.is_empty() { "host=NEW_PRIMARY" } else { &address };
    word(format!("{address} {rest}"))
}
