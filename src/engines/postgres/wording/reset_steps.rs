//! The steps of the last resort, from the copy before it to the backup after it.

use std::path::{Path, PathBuf};

use super::salvage;
use super::steps::{Step, copy_command, quoted, word};
use crate::disk::with_suffix;
use crate::engines::postgres::cluster::{CONTROL, PID_FILE, WAL_FOLDER};
use crate::engines::postgres::last_resort::distrust::Distrusted;
use crate::engines::postgres::last_resort::preparation::Preparation;
use crate::engines::postgres::last_resort::status_files::{EmptyMultis, Padding};
use crate::engines::postgres::last_resort::{Reset, Route};
use crate::engines::postgres::layout::{PAGE, Position};
use crate::engines::postgres::slru::PAGES_PER_FILE;
use crate::logs::forecast::Forecast;
use crate::{escape, words};

/// Nothing but the user's own commands may change or archive what is left.
const QUIET: &str = "-c listen_addresses= -c autovacuum=off -c archive_mode=off -c max_logical_replication_workers=0";

/// With no network, it is only a part of the socket's name.
const PORT: u16 = 5432;

/// Those of `pg_resetwal`, without the data directory.
pub fn arguments(reset: &Reset) -> Vec<String> {
    let mut line = format!("-l {}", reset.first_segment);
    if let Some(it) = &reset.counters {
        line = format!(
            "-f -x {} -e {} -u {} -m {},{} -O {} -o {} {line}",
            it.next_xid,
            it.epoch,
            it.oldest_xid,
            it.next_multi,
            it.oldest_multi,
            it.next_offset,
            it.next_oid
        );
        line.extend(it.commit_ts.map(|(oldest, newest)| format!(" -c {oldest},{newest}")));
    }
    if reset.preparation.lacks_control {
        line += &format!(" --wal-segsize={}", reset.preparation.segment_size >> 20);
    }
    line.split(' ').map(str::to_owned).collect()
}

pub fn steps(reset: &Reset, forecast: &Forecast) -> Vec<Step> {
    let (at, is_lossless) = (&reset.preparation, reset.route == Route::Lossless);
    let mut steps = vec![copying(at)];
    steps.extend((reset.route == Route::ReplayThenReset).then(|| replaying(at)));
    steps.extend([clearing(reset), dropping_slots(at), padding(reset)].into_iter().flatten());
    steps.push(resetting(reset));
    if is_lossless {
        steps.push(Step::new("Start the server as usual, for example with:", [at.start("")]));
    } else {
        let text = "Start the server on a socket of its own, where no application finds it.";
        let folder = format!("mkdir -m 700 {}", word(&at.socket));
        steps.push(Step::new(text, [folder, at.start(&at.private_options())]));
        steps.extend(reset.keeps_prepared.then(|| ending_prepared(at)));
        steps.extend(checking(reset));
        steps.extend(redoing(at, forecast));
        steps.extend(reloading(reset));
    }
    let (opening, archive) = match is_lossless {
        true if !at.lacks_control => ("Take", ""),
        true => ("Take", " Archive to an empty place: the old archive is another cluster's now."),
        false => (
            "Give the new cluster the old one's place and certificates, and start it as usual, archiving to an empty place. Take",
            " A subscription must be set up again, too.",
        ),
    };
    let text = format!(
        "{opening} a new base backup, since no older one can be rolled forward past the reset. Rebuild every standby and subscriber.{archive}"
    );
    let address = ["-h", "-p"].into_iter().zip(&at.usual_address);
    let address = address.filter_map(|(flag, it)| Some(format!(" {flag} {}", word(it.as_ref()?))));
    let (program, address) = (at.program("pg_basebackup"), String::from_iter(address));
    let backup = format!("{program}{address} -c fast -D {}", at.beside(".backup"));
    steps.push(Step::new(text, [backup]));
    steps
}

impl Preparation {
    fn program(&self, name: &str) -> String {
        self.programs.word(name)
    }

    /// A program that connects to the server on the steps' own socket.
    fn client(&self, name: &str) -> String {
        format!("{} -h {} -p {PORT}", self.program(name), word(&self.socket))
    }

    fn private_options(&self) -> String {
        format!("{QUIET} -c unix_socket_directories={} -c port={PORT}", word(&self.socket))
    }

    fn psql(&self, database: &str, options: &str, script: &str) -> String {
        // psql would read a name with an equals sign as settings, were it an argument.
        let (database, psql) = (quoted(&format!("PGDATABASE={database}")), self.client("psql"));
        format!(r"printf '%s\n' {} | env {database}{options} {psql} -X", quoted(script))
    }

    fn inside(&self, path: impl AsRef<Path>) -> String {
        word(self.home.join(path))
    }

    fn beside(&self, suffix: &str) -> String {
        word(with_suffix(&self.home, suffix))
    }

    fn config_option(&self) -> String {
        let option = |file| format!(" -c config_file={}", word(file));
        self.config_file.as_ref().map(option).unwrap_or_default()
    }

    fn start(&self, options: &str) -> String {
        self.start_in(&word(&self.home), &format!("{options}{}", self.config_option()))
    }

    fn start_in(&self, home: &str, options: &str) -> String {
        let options = match options.trim_start() {
            "" => String::new(),
            options => format!(" -o {}", quoted(options)),
        };
        format!("{} start -D {home} -l {}{options}", self.program("pg_ctl"), self.beside(".log"))
    }
}

fn copying(at: &Preparation) -> Step {
    // A link that leads nowhere cannot be copied.
    let link = at.has_broken_link.then(|| format!("rm {}", at.inside(WAL_FOLDER)));
    let copy = copy_command(&at.home, &at.copy);
    let text = "Copy the data directory, with its WAL and its tablespaces. Nothing else can take a reset back.";
    Step::new(text, link.into_iter().chain([copy]))
}

fn replaying(at: &Preparation) -> Step {
    let text = "Let the server replay up to the break, with no client, so that it gives out no xid. If this fails, go on, but then distrust every table.";
    let command = format!(
        "{} --single -D {}{} -c ignore_invalid_pages=on template1 < /dev/null",
        at.program("postgres"),
        word(&at.home),
        at.config_option()
    );
    Step::new(text, [command])
}

fn clearing(reset: &Reset) -> Option<Step> {
    let (at, mut commands) = (&reset.preparation, Vec::new());
    if at.has_lock_file || reset.route == Route::ReplayThenReset {
        commands.push(format!("rm -f {}", at.inside(PID_FILE)));
    }
    commands.extend(at.missing_folders.iter().map(|it| format!("mkdir -p {}", word(it))));
    // pg_resetwal needs the file, and would believe whatever a damaged one says.
    if at.lacks_control {
        commands.push(format!("cp /dev/null {}", at.inside(CONTROL)));
    }
    if at.lacks_history {
        let file = at.inside(format!("{WAL_FOLDER}/{:08X}.history", at.timeline));
        let (parent, fork) = (at.timeline - 1, Position(reset.first_lsn));
        commands.push(format!(r"printf '{parent}\t{fork}\tpg_resetwal\n' > {file}"));
    }
    let text = "Make sure that no postgres process is left, and put the directory in order.";
    (!commands.is_empty()).then(|| Step::new(text, commands))
}

fn dropping_slots(at: &Preparation) -> Option<Step> {
    let text = format!(
        "Drop the replication slots, whose WAL is gone. They would hold all new WAL for ever: {}.",
        words::list(at.slots.iter().map(|name| escape::text(name)))
    );
    let remove = |name| format!("rm -r {}", at.inside(Path::new("pg_replslot").join(name)));
    (!at.slots.is_empty()).then(|| Step::new(text, at.slots.iter().map(remove)))
}

fn padding(reset: &Reset) -> Option<Step> {
    let at = &reset.preparation;
    let lengthen =
        |file| format!("dd if=/dev/null of={} bs={PAGE} seek={PAGES_PER_FILE}", at.inside(file));
    let cut = |(file, size): &(PathBuf, u64)| {
        format!("dd if=/dev/null of={} bs=1 seek={size}", at.inside(file))
    };
    // Not every awk can print a zero byte, so it gives octal escapes to printf.
    let fill = |EmptyMultis { file, entries, first_offset }: &EmptyMultis| {
        let end = u64::from(*first_offset) + entries.end - entries.start;
        let offsets = format!(
            r#"BEGIN {{ for (n = {first_offset}; n < {end}; n++) for (i = 0; i < 4; i++) printf "\\%o", int(n / 256^i) % 256 }}"#
        );
        let (file, first) = (at.inside(file), entries.start);
        format!(r#"printf "$(awk '{offsets}')" | dd of={file} bs=4 seek={first} conv=notrunc"#)
    };
    let Padding { cut_files, short_files, empty_multis } = &reset.padding;
    let commands = cut_files.iter().map(cut).chain(short_files.iter().map(lengthen));
    let commands = Vec::from_iter(commands.chain(empty_multis.iter().map(fill)));
    let text = "Give the ids that are skipped a status: transactions that never committed, and multixacts without members. A row that bears one could not be read otherwise.";
    (!commands.is_empty()).then(|| Step::new(text, commands.into_iter().chain(["sync".to_owned()])))
}

fn resetting(reset: &Reset) -> Step {
    let (at, arguments) = (&reset.preparation, arguments(reset).join(" "));
    let home = word(&at.home);
    let mut commands = vec![format!("{} {arguments} -D {home}", at.program("pg_resetwal"))];
    let mut text = format!("Reset the WAL, with the pg_resetwal of {}.", at.version);
    // It writes new checksums over whatever the pages hold, which would hide torn ones.
    if at.lacks_control && reset.has_checksums && reset.route == Route::Lossless {
        text += " Then turn data checksums on again.";
        commands.push(format!("{} --enable -D {home}", at.program("pg_checksums")));
    }
    Step::new(text, commands)
}

fn ending_prepared(at: &Preparation) -> Step {
    let text = "End each transaction that this lists with COMMIT PREPARED or ROLLBACK PREPARED, as its coordinator says. Their locks would block the next steps.";
    Step::new(text, [at.psql("template1", "", "table pg_prepared_xacts")])
}

/// Relations are chosen by OID, since those that a lost transaction made do not exist.
fn checking(reset: &Reset) -> Vec<Step> {
    let at = &reset.preparation;
    let (mut reindex, mut check) = (Vec::new(), Vec::new());
    if reset.complete_to.is_none() {
        reindex.push(format!("{} --all", at.client("reindexdb")));
        check.push(format!("{} --all --install-missing", at.client("pg_amcheck")));
    }
    for all in reset.distrusted.chunk_by(|one, next| one.database_oid == next.database_oid) {
        let database = match (all[0].database.as_deref(), all[0].database_oid) {
            (_, 0) => "template1",
            (None | Some("template0"), _) => continue,
            (Some(name), _) => name,
        };
        if all.iter().any(Distrusted::is_catalog) {
            let script = r"select format($$reindex system %I$$, current_database()) \gexec";
            reindex.push(at.psql(database, " PGOPTIONS='-c ignore_system_indexes=on'", script));
        }
        let oids = all.iter().filter(|it| !it.is_catalog()).filter_map(|it| it.oid);
        let oids = Vec::from_iter(oids.map(|oid| oid.to_string())).join(",");
        if !oids.is_empty() {
            let oids = format!("array[{oids}]::oid[]");
            reindex.push(at.psql(database, "", &format!(
                r"select distinct format($$reindex table %s$$, indrelid::regclass) from pg_index where array[indrelid, indexrelid] && {oids} \gexec"
            )));
            check.push(at.psql(database, "", &format!(
                "begin; create extension if not exists amcheck; select oid::regclass, blkno, offnum, msg from pg_class, verify_heapam(oid, check_toast => true) where oid = any({oids}) and relkind in ($$r$$, $$m$$); rollback;"
            )));
        }
    }
    // amcheck reads tables from 14 on.
    check.retain(|_| at.version.0 >= 14);
    let steps = [
        (
            "Rebuild the indexes. If one fails on a duplicate key, delete the wrong row by its ctid, and run the command again. After any other error go on: the reload builds every index anew.",
            reindex,
        ),
        (
            "Check the tables with amcheck. Look at each row that it lists, and delete by its ctid any that cannot be read.",
            check,
        ),
    ];
    let steps = steps.into_iter().filter(|(_, commands)| !commands.is_empty());
    steps.map(|(text, commands)| Step::new(text, commands)).collect()
}

/// A script runs only in the cluster that it was written for, so it comes before the reload.
fn redoing(at: &Preparation, forecast: &Forecast) -> Option<Step> {
    let text = "If you have saved the dropped commits as SQL, run that now. If it refuses because a row is not as it expects, it has changed nothing: go on, and put those rows right by hand.";
    let commands = salvage::running(forecast, &at.client("psql"));
    (!commands.is_empty()).then(|| Step::new(text, commands))
}

fn reloading(reset: &Reset) -> [Step; 2] {
    let at = &reset.preparation;
    let (dump, new, home) = (at.beside(".sql"), at.beside(".new"), word(&at.home));
    let checksums = if reset.has_checksums { " --data-checksums" } else { "" };
    // The settings that are copied may depend on it.
    let size = at.segment_size >> 20;
    let psql = at.client("psql");
    let superuser =
        format!(r#""$({psql} -XAtc 'select rolname from pg_roles where oid = 10' template1)""#);
    let mut commands = vec![
        format!("{} -D {new} -U {superuser} --wal-segsize={size}{checksums}", at.program("initdb")),
        format!("{} stop -D {home}", at.program("pg_ctl")),
    ];
    let mut text = "Load the dump into a new cluster, and use that from now on. The load checks every key and constraint: only its errors about the superuser's own role are harmless. Before it goes into use, see that each sequence is beyond its column's values.".to_owned();
    if at.has_tablespaces {
        text += " First change each CREATE TABLESPACE in the dump to a new, empty folder.";
    }
    // The old settings give the libraries. The superuser has no password until the load.
    let settings = at.config_file.as_ref().map_or(at.inside("postgresql.conf"), word);
    let options = format!(
        "{} -c config_file={settings} -c data_directory={new} -c hba_file={new}/pg_hba.conf -c ssl=off",
        at.private_options()
    );
    commands.extend([at.start_in(&new, &options), format!("{psql} -Xq -f {dump} postgres")]);
    commands.push(format!("{} stop -D {new}", at.program("pg_ctl")));
    commands.extend(at.config_file.is_none().then(|| format!("cp {home}/*.conf {new}/")));
    let dumping = format!("{} --clean --if-exists -f {dump}", at.client("pg_dumpall"));
    [
        Step::new("Dump everything, since no check can prove this cluster sound.", [dumping]),
        Step::new(text, commands),
    ]
}
