//! Native undo/redo logs: transactions of four updates over 100,000 slots.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::measure::{self, command, peak_memory, race, run};
use crate::postgres::Rates;
use crate::table::Table;

/// Six records each.
const TRANSACTIONS: u64 = 1_000_000;
const CHECKPOINTS: &str = "checkpoint_every: 100000, tail: 10000";

/// A crashed log and its data file.
struct Crashed<'a> {
    folder: &'a Path,
    log: String,
    data: String,
}

impl<'a> Crashed<'a> {
    fn new(folder: &'a Path, name: &str, settings: &str) -> Self {
        eprintln!("building {name}.wlog");
        let scenario = format!("method: undo-redo\nworkload: {{{settings}}}\n");
        fs::write(folder.join(format!("{name}.yaml")), scenario).expect("a file");
        run(folder, &format!("walmend simulate {name}.yaml --out ."));
        measure::settle();
        Self { folder, log: format!("{name}.wlog"), data: format!("{name}.dat") }
    }

    fn race_cat(&self, what: &str, table: &mut Table) -> f64 {
        let log = &self.log;
        let [ours, cat] =
            race(self.folder, [&format!("walmend verify {log}"), &format!("cat {log}")]);
        table.times(&format!("`verify`, {what}"), ours, "`cat`", cat);
        ours
    }

    /// Runs `work`, then takes back what a recovery or truncation changes: header, length and data.
    fn restoring(&self, work: impl FnOnce() -> f64) -> f64 {
        let log = File::options()
            .read(true)
            .write(true)
            .open(self.folder.join(&self.log))
            .expect("the log");
        let (mut header, length) = ([0; 8192], log.metadata().expect("the log").len());
        log.read_exact_at(&mut header, 0).expect("a header");
        let data = fs::read(self.folder.join(&self.data)).expect("the data file");
        let figure = work();
        log.write_all_at(&header, 0).and_then(|()| log.set_len(length)).expect("the log");
        fs::write(self.folder.join(&self.data), data).expect("the data file");
        measure::settle();
        figure
    }

    fn recovery_memory(&self, what: &str, table: &mut Table) {
        let peak =
            self.restoring(|| peak_memory(self.folder, &format!("walmend recover {}", self.log)));
        table.peak(&format!("`recover`, {what}"), peak);
    }
}

impl Drop for Crashed<'_> {
    fn drop(&mut self) {
        let _ = [&self.log, &self.data].map(|name| fs::remove_file(self.folder.join(name)));
    }
}

/// Runs every measurement on logs of each of `scales` times six million records.
pub fn measure(folder: &Path, postgres: Option<Rates>, scales: &[u64], table: &mut Table) {
    let build = |name: &str, settings: &str| -> Vec<Crashed<'_>> {
        let of_scale = |scale: &u64| {
            let settings = format!("transactions: {}, {settings}", scale * TRANSACTIONS);
            Crashed::new(folder, &format!("{name}{scale}"), &settings)
        };
        scales.iter().map(of_scale).collect()
    };
    let size = |index: usize| format!("{} M records", scales[index] * 6);

    let logs = build("checkpointed", CHECKPOINTS);
    for (index, crashed) in logs.iter().enumerate() {
        let time = crashed.race_cat(&size(index), table);
        if let (0, Some(postgres)) = (index, postgres) {
            race_postgres(crashed, time, postgres, table);
        }
    }
    if let [short, long] = &logs[..] {
        compare_tails([short, long], scales[1], table);
    }
    logs.iter()
        .enumerate()
        .for_each(|(index, crashed)| reading_memory(crashed, &size(index), table));
    drop(logs);

    let logs = build("unbroken", "");
    logs[0].race_cat(&format!("{}, no checkpoint", size(0)), table);
    if logs.len() == 2 {
        let [short, long] = measure::medians(|index| {
            let line = format!("walmend recover --no-rescue {}", logs[index].log);
            logs[index].restoring(|| run(folder, &line))
        });
        let what = format!("`recover`, no checkpoint, {}", size(1));
        table.times(&what, long, &format!("{}:", size(0)), short);
    }
    for (index, crashed) in logs.iter().enumerate() {
        crashed.recovery_memory(&format!("no checkpoint, {}", size(index)), table);
    }
    drop(logs);

    let updates = scales[scales.len() - 1] * TRANSACTIONS;
    let settings =
        format!("transactions: 1, slots: 10000000, unfinished: 1, unfinished_updates: {updates}");
    let what =
        format!("one unfinished transaction of {} M updates over 320 MB", updates / 1_000_000);
    Crashed::new(folder, "huge", &settings).recovery_memory(&what, table);

    let settings = "transactions: 30000, image_size: 4096, checkpoint_every: 3000, tail: 300";
    Crashed::new(folder, "pages", settings).race_cat("4 KiB images", table);
    scan_garbage(folder, table);
}

fn race_postgres(crashed: &Crashed<'_>, verify: f64, postgres: Rates, table: &mut Table) {
    let records = (6 * TRANSACTIONS) as f64;
    table.rates("`verify`, records", records / verify, "`pg_waldump -q`", postgres.quiet);
    let dump = format!("walmend dump --all {}", crashed.log);
    let [text, json] = race(crashed.folder, [&dump, &format!("{dump} --format json")]);
    table.rates("`dump`, text", records / text, "`pg_waldump`", postgres.printing);
    table.rates("`dump`, JSON", records / json, "`pg_waldump`", postgres.printing);
}

/// The commands whose time should follow the tail after the checkpoint, not the log.
fn compare_tails(logs: [&Crashed<'_>; 2], scale: u64, table: &mut Table) {
    for what in ["recover --dry-run", "dump --tail", "dump --from", "truncate"] {
        let [short, long] = measure::medians(|index| {
            let argument = match what {
                "dump --tail" => 60_000,
                "dump --from" => 6 * TRANSACTIONS * [1, scale][index] - 60_000,
                _ => 0,
            };
            let argument = if argument == 0 { String::new() } else { argument.to_string() };
            let Crashed { folder, log, .. } = logs[index];
            logs[index].restoring(|| run(folder, &format!("walmend {what} {argument} {log}")))
        });
        let what = format!("`{what}`, {} M records", 6 * scale);
        table.times(&what, long, "6 M records:", short);
    }
}

fn reading_memory(crashed: &Crashed<'_>, size: &str, table: &mut Table) {
    let Crashed { folder, log, .. } = crashed;
    for what in ["verify", "verify --deep", "dump", "info"] {
        table.peak(
            &format!("`{what}`, {size}"),
            peak_memory(folder, &format!("walmend {what} {log}")),
        );
    }
    let text = File::create(folder.join("dumped.txt")).expect("a file");
    measure::time(command(folder, &format!("walmend dump --all {log}")).stdout(text));
    let imported = Crashed { folder, log: "imported.wlog".into(), data: "imported.dat".into() };
    let line = format!("walmend import dumped.txt --log {} --data {}", imported.log, imported.data);
    table.peak(&format!("`import`, {size}"), peak_memory(folder, &line));
    fs::remove_file(folder.join("dumped.txt")).expect("the text");
}

fn scan_garbage(folder: &Path, table: &mut Table) {
    for (what, is_random) in [("garbage", true), ("zeros", false)] {
        let logs = [10, 100].map(|megabytes| {
            let crashed =
                Crashed::new(folder, &format!("{what}{megabytes}"), "transactions: 1, end: close");
            let mut junk = vec![0; megabytes * 1_000_000];
            if is_random {
                fastrand::Rng::with_seed(1).fill(&mut junk);
            }
            let log = File::options().append(true).open(folder.join(&crashed.log));
            log.and_then(|mut log| log.write_all(&junk)).expect("room");
            crashed
        });
        let [short, long] =
            measure::medians(|index| run(folder, &format!("walmend verify {}", logs[index].log)));
        table.times(&format!("`verify`, 100 MB of {what}"), long, "10 MB:", short);
    }
}
