//! Seeded SQL that makes SQLite use every part of its logs.

use std::path::Path;

use fastrand::Rng;

use crate::crashes::{Next, REOPEN, trace};
use crate::files::{DB, Files, scratch};

pub const MODES: [&str; 4] = ["WAL", "DELETE", "TRUNCATE", "PERSIST"];

#[derive(Debug, Clone, Copy)]
pub struct Workload {
    pub seed: u64,
    pub mode: &'static str,
    pub page_size: u32,
    pub auto_vacuum: &'static str,
    pub synchronous: &'static str,
    /// Without "powersafe overwrite", journal sectors are 4096 bytes and WAL commits are padded.
    pub powersafe: bool,
    pub exclusive: bool,
}

impl Workload {
    /// Any 24 seeds in a row give every page size with every setting of `synchronous`.
    pub fn new(mode: &'static str, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed ^ u64::from(mode.as_bytes()[0]) << 32);
        Self {
            seed,
            mode,
            page_size: 512 << (seed % 8),
            auto_vacuum: ["NONE", "FULL", "INCREMENTAL"][(seed / 2 % 3) as usize],
            synchronous: ["FULL", "OFF", "NORMAL"][(seed % 3) as usize],
            powersafe: seed % 4 != 3 && random.u8(..6) != 0,
            exclusive: random.u8(..6) == 0,
        }
    }

    /// Visits about one in `rarity` of the states that a kill could leave.
    pub fn crash(&self, rarity: u32, mut visit: impl FnMut(Files, Next)) {
        let (folder, mut random) = (scratch(), Rng::with_seed(self.seed));
        let mut last = Files::default();
        trace(&self.uri(folder.path()), &self.script(), |next| {
            let odds = if next == Next::Finish { rarity.div_ceil(4) } else { rarity };
            if random.u32(..odds) == 0 {
                let files = Files::read(folder.path());
                if files != last && !files.is_blank() {
                    last = files.clone();
                    visit(files, next);
                }
            }
        });
    }

    pub fn uri(&self, folder: &Path) -> String {
        format!("file:{}?psow={}", folder.join(DB).display(), u8::from(self.powersafe))
    }

    pub fn script(&self) -> String {
        let Self { mode, page_size, auto_vacuum, synchronous, .. } = self;
        let locking = if self.exclusive { "EXCLUSIVE" } else { "NORMAL" };
        let settings = format!(
            "PRAGMA locking_mode = {locking}; PRAGMA journal_mode = {mode}; PRAGMA synchronous = {synchronous};
             PRAGMA cache_size = 5; PRAGMA wal_autocheckpoint = 70; PRAGMA temp_store = MEMORY;"
        );
        let mut random = Rng::with_seed(self.seed);
        let mut lines = vec![
            format!("PRAGMA page_size = {page_size}; PRAGMA auto_vacuum = {auto_vacuum};"),
            settings.clone(),
            "CREATE TABLE t (id INTEGER PRIMARY KEY, k, v); CREATE INDEX by_k ON t (k);".into(),
            self.insert(&mut random, 30),
        ];
        let mut kinds: Vec<u8> = (0..12).collect();
        random.shuffle(&mut kinds);
        for kind in kinds {
            let [a, b, c] = [(); 3].map(|()| self.change(&mut random));
            lines.push(match kind {
                0 => format!("{a} {b}"),
                1 => format!("BEGIN; {a} {b} {c} COMMIT;"),
                2 => format!("BEGIN; {a} {b} ROLLBACK; UPDATE t SET k = k + 1 WHERE id = (SELECT min(id) FROM t);"),
                3 => format!("BEGIN; {a} SAVEPOINT s; {b} {a} ROLLBACK TO s; {c} COMMIT;"),
                4 => "DELETE FROM t WHERE id % 3 = 0; VACUUM;".into(),
                5 => "DELETE FROM t WHERE id > (SELECT avg(id) FROM t); PRAGMA incremental_vacuum;".into(),
                6 => {
                    let how = random.choice(["PASSIVE", "RESTART", "TRUNCATE"]).unwrap();
                    format!("PRAGMA wal_checkpoint({how}); {a}")
                }
                7 => format!("{REOPEN}\n{settings} {a}"),
                8 => "CREATE TABLE u AS SELECT * FROM t LIMIT 9; DROP TABLE u;".into(),
                9 => "UPDATE t SET k = k + 1 WHERE id = (SELECT max(id) FROM t);".repeat(4),
                10 if *mode != "WAL" && random.bool() => {
                    format!("PRAGMA page_size = {}; VACUUM;", (page_size * 2).min(32768))
                }
                _ => self.insert(&mut random, 20),
            });
        }
        lines.join("\n")
    }

    /// Rows from a few bytes to more than a page.
    fn insert(&self, random: &mut Rng, rows: u32) -> String {
        let (salt, longest) = (random.u32(1000..9999), self.page_size.min(16384) / 3);
        format!(
            "WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT {rows}) \
             INSERT INTO t (k, v) SELECT i * {salt} % 97, \
             replace(hex(zeroblob(i * i * {salt} % {longest})), '00', {salt} + i) FROM n;"
        )
    }

    fn change(&self, random: &mut Rng) -> String {
        let (every, digit) = (random.u8(1..4), random.u8(..10));
        match random.u8(..5) {
            0 => self.insert(random, 8),
            1 => format!("DELETE FROM t WHERE id % 5 = {every};"),
            2 => format!("UPDATE t SET k = k * 3 % 101 WHERE id % {every} = 0;"),
            _ => format!(
                "UPDATE t SET v = replace(v, '{digit}', '{}') WHERE id % {every} = 0;",
                9 - digit
            ),
        }
    }
}
