//! The rates of `pg_waldump`, on transactions that insert four rows of 32 characters.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::measure::{self, command};

const PROGRAMS: &str = "/usr/lib/postgresql/15/bin";
const NOBODY: u32 = 65534;

/// Five records a transaction make six million.
const WORKLOAD: &str = "create table t (v text)
select 'from=' || pg_current_wal_insert_lsn()
do $$ begin for i in 1..1200000 loop insert into t select md5(n::text) from generate_series(1, 4) n; commit; end loop; end $$
select 'to=' || pg_current_wal_insert_lsn()
";

/// Records a second.
#[derive(Clone, Copy)]
pub struct Rates {
    pub quiet: f64,
    pub printing: f64,
}

pub fn measure(scratch: &Path) -> Option<Rates> {
    if !measure::is_installed(Path::new(PROGRAMS).join("pg_waldump")) {
        return None;
    }
    eprintln!("building PostgreSQL's log");
    let folder = &scratch.join("postgres");
    fs::create_dir(folder).expect("a folder");
    // PostgreSQL refuses to run as root.
    let as_user = |line: &str| {
        let mut command = command(folder, &format!("{PROGRAMS}/{line}"));
        if nix::unistd::geteuid().is_root() {
            fs::set_permissions(scratch, Permissions::from_mode(0o711)).expect("our own folder");
            std::os::unix::fs::chown(folder, Some(NOBODY), Some(NOBODY)).expect("our own folder");
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    };
    measure::time(&mut as_user("initdb --no-sync --username bench data"));
    fs::write(folder.join("workload.sql"), WORKLOAD).expect("a file");
    // In single-user mode it opens no socket.
    let settings = "-c fsync=off -c wal_keep_size=8GB -c max_wal_size=8GB";
    let mut server = as_user(&format!("postgres --single -D data {settings} postgres"));
    let answers = output_of(server.stdin(File::open(folder.join("workload.sql")).expect("a file")));
    let [from, to] = ["from=", "to="].map(|label| {
        let after = answers.split_once(label).expect("the workload ran").1;
        after.split('"').next().unwrap_or_default()
    });

    let dump = format!("{PROGRAMS}/pg_waldump -p data/pg_wal -s {from} -e {to}");
    let statistics = output_of(&mut command(folder, &format!("{dump} --stats")));
    let total = statistics.lines().find_map(|line| line.strip_prefix("Total")).expect("a total");
    let records: f64 =
        total.split_whitespace().next().and_then(|n| n.parse().ok()).expect("a count");
    measure::settle();
    let [quiet, printing] = measure::race(folder, [&format!("{dump} -q"), &dump]);
    fs::remove_dir_all(folder).expect("our own folder");
    Some(Rates { quiet: records / quiet, printing: records / printing })
}

fn output_of(command: &mut Command) -> String {
    let output = command.stdout(Stdio::piped()).output().expect("it starts");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
