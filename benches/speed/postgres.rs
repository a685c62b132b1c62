//! `pg_waldump`, on transactions that insert four rows of 32 characters.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::measure::{self, command};
use crate::table::Table;

const PROGRAMS: &str = "/usr/lib/postgresql/15/bin";
const NOBODY: u32 = 65534;

/// Each has five records.
const TRANSACTIONS: u64 = 120_000;

/// Records a second.
#[derive(Clone, Copy)]
pub struct Rates {
    pub quiet: f64,
    pub printing: f64,
}

/// A cluster in `data`, which has been shut down with all its WAL kept.
pub struct Cluster<'a> {
    scratch: &'a Path,
    pub folder: PathBuf,
    /// The LSN at which the workload began.
    from: Option<String>,
}

impl<'a> Cluster<'a> {
    pub fn create(scratch: &'a Path) -> Option<Self> {
        if !measure::is_installed(Path::new(PROGRAMS).join("pg_waldump")) {
            return None;
        }
        eprintln!("building PostgreSQL's log");
        let cluster = Self { scratch, folder: scratch.join("postgres"), from: None };
        fs::create_dir(&cluster.folder).expect("a folder");
        measure::time(&mut cluster.as_user("initdb --no-sync --username bench data"));
        Some(cluster)
    }

    /// PostgreSQL refuses to run as root.
    pub fn as_user(&self, line: &str) -> Command {
        let mut command = command(&self.folder, &format!("{PROGRAMS}/{line}"));
        if nix::unistd::geteuid().is_root() {
            fs::set_permissions(self.scratch, Permissions::from_mode(0o711))
                .expect("our own folder");
            std::os::unix::fs::chown(&self.folder, Some(NOBODY), Some(NOBODY))
                .expect("our own folder");
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Runs `workload`, and kills the server within one more transaction.
    fn crash_after(&self, workload: &str) {
        let script = self.folder.join("workload.sql");
        let crash = "begin; insert into t default values; select pg_switch_wal(); copy (select) to program 'kill -9 $PPID'";
        fs::write(&script, format!("{workload}\n{crash}\n")).expect("a file");
        let settings = "-c fsync=off -c max_wal_size=8GB -c wal_recycle=off";
        let mut server = self.as_user(&format!("postgres --single -D data {settings} postgres"));
        let ended = server.stdin(File::open(script).expect("a file")).output().expect("it starts");
        assert!(ended.status.code().is_none(), "{}", String::from_utf8_lossy(&ended.stderr));
        measure::settle();
    }

    /// Adds transactions. Gives the `pg_waldump` command that lists all so far, and its count.
    fn run(&mut self, transactions: u64) -> (String, f64) {
        let workload = format!(
            "create table if not exists t (v text)
select 'from=' || pg_current_wal_insert_lsn()
do $$ begin for i in 1..{transactions} loop insert into t select md5(n::text) from generate_series(1, 4) n; commit; end loop; end $$
select 'to=' || pg_current_wal_insert_lsn()
"
        );
        let script = self.folder.join("workload.sql");
        fs::write(&script, workload).expect("a file");
        // In single-user mode it opens no socket.
        let settings = "-c fsync=off -c wal_keep_size=8GB -c max_wal_size=8GB";
        let mut server = self.as_user(&format!("postgres --single -D data {settings} postgres"));
        let answers = output_of(server.stdin(File::open(script).expect("a file")));
        let [from, to] = ["from=", "to="].map(|label| {
            let after = answers.split_once(label).expect("the workload ran").1;
            after.split('"').next().unwrap_or_default()
        });
        let from = self.from.get_or_insert(from.to_owned());

        let dump = format!("{PROGRAMS}/pg_waldump -p data/pg_wal -s {from} -e {to}");
        let statistics = output_of(&mut command(&self.folder, &format!("{dump} --stats")));
        let total =
            statistics.lines().find_map(|line| line.strip_prefix("Total")).expect("a total");
        let records = total.split_whitespace().next().and_then(|n| n.parse().ok());
        measure::settle();
        (dump, records.expect("a count"))
    }
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

/// The rates of `pg_waldump` on six million records.
pub fn measure(scratch: &Path) -> Option<Rates> {
    let mut cluster = Cluster::create(scratch)?;
    let (dump, records) = cluster.run(10 * TRANSACTIONS);
    let [quiet, printing] = measure::race(&cluster.folder, [&format!("{dump} -q"), &dump]);
    Some(Rates { quiet: records / quiet, printing: records / printing })
}

/// walmend beside `pg_waldump`, on the same segments. walmend also reads what initdb wrote, which
/// is not counted.
pub fn race(scratch: &Path, table: &mut Table) {
    let Some(mut cluster) = Cluster::create(scratch) else {
        return table.skip("pg_waldump (Debian's postgresql-15)");
    };
    let (folder, verify, text) =
        (cluster.folder.clone(), "walmend verify data", "walmend dump data");
    let (dump, records) = cluster.run(TRANSACTIONS);
    let times = measure::race(&folder, [text, "walmend dump data --format json", &dump]);
    let [text_rate, json_rate, theirs] = times.map(|time| records / time);
    table.rates("`dump` of PostgreSQL's WAL, text", text_rate, "`pg_waldump`", theirs);
    table.rates("`dump` of PostgreSQL's WAL, JSON", json_rate, "`pg_waldump`", theirs);

    let (dump, records) = cluster.run(9 * TRANSACTIONS);
    let [ours, theirs] =
        measure::race(&folder, [verify, &format!("{dump} -q")]).map(|time| records / time);
    table.rates("`verify` of PostgreSQL's WAL", ours, "`pg_waldump -q`", theirs);
    let last_segments =
        format!("{text} --from {} --limit 20", dump.rsplit(' ').next().unwrap_or_default());
    let [seek, whole] = measure::race(&folder, [&last_segments, verify]);
    table.times("`dump --from` the end of PostgreSQL's WAL", seek, "`verify`", whole);
    for (what, line) in
        [("`verify`", verify), ("`dump`", text), ("`changes`", "walmend changes data")]
    {
        table.peak(&format!("{what} of PostgreSQL's WAL"), measure::peak_memory(&folder, line));
    }
}

/// The gate after a crash, with 1 GB of WAL to replay: once in small records, and once in the page
/// images of a table that is larger than that.
pub fn gate(scratch: &Path, table: &mut Table) {
    let small = format!(
        "create table t (v text)\ncheckpoint\ndo $$ begin for i in 1..{} loop insert into t select md5(n::text) from generate_series(1, 4) n; commit; end loop; end $$",
        22 * TRANSACTIONS
    );
    let images = "create table t (n int, v text) with (fillfactor = 90)
insert into t select n, repeat('x', 1000) from generate_series(1, 1000000) n
checkpoint
update t set n = -n where n % 7 = 0";
    for (what, workload) in [("small records", &*small), ("page images", images)] {
        let Some(cluster) = Cluster::create(scratch) else { return };
        cluster.crash_after(workload);
        let files = fs::read_dir(cluster.folder.join("data/pg_wal")).expect("a folder");
        let files = files.map(|it| it.expect("an entry").path()).filter(|it| it.is_file());
        let cat = files.fold("cat".to_owned(), |line, path| format!("{line} {}", path.display()));
        let line = "walmend recover --dry-run data";
        let [ours, theirs] = measure::race(&cluster.folder, [line, &cat]);
        let what = format!("the gate on 1 GB of PostgreSQL's WAL, {what}");
        table.times(&what, ours, "`cat`", theirs);
        table.peak(&what, measure::peak_memory(&cluster.folder, line));
    }
}

pub fn output_of(command: &mut Command) -> String {
    let output = command.stdout(Stdio::piped()).output().expect("it starts");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}
