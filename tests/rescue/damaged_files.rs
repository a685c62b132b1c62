//! `extract` saves every unharmed row of a damaged file, invents none, and names what is lost.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;

use crate::damage::Damage::{self, *};
use crate::damage::{FORMAT, OBJECTS, Original, is_derived};
use crate::database::{Database, Settings};
use crate::extracted::{Extracted, KeyRange, Status};
use crate::pages::Place;
use crate::rows::{Row, select};
use crate::seeds::{about, assert_none, chosen_seed, for_seeds};
use crate::shapes::{AWKWARD, SEARCH, USUAL};
use crate::support::Size;
use crate::sweep;

/// Each damage, and whether there is a backup.
const CASES: [(Damage, bool); 20] = [
    (Nothing, false),
    (ZeroedLeaf, false),
    (GarbageLeaf, false),
    (ZeroedRoot, false),
    (ZeroedRootWithoutRowid, false),
    (ZeroedInnerPage, false),
    (ZeroedFirstPage, false),
    (ZeroedLastOverflow, false),
    (ZeroedEarlierOverflow, false),
    (LastFifthCut, false),
    (DuplicateSchemaRow, false),
    (IndexOutOfStep, false),
    (ZeroedIndexPage, false),
    (ZeroedTrunk, false),
    (Nothing, true),
    (ZeroedLeaf, true),
    (ZeroedRoot, true),
    (ZeroedFirstPage, true),
    (ZeroedEarlierOverflow, true),
    (LastFifthCut, true),
];

type Totals = BTreeMap<&'static str, usize>;
const REGAINED: &str = "harmed rows regained";

struct Case {
    damage: Damage,
    has_backup: bool,
    database: Database,
    original: Original,
}

impl Case {
    fn new(seed: u64) -> Self {
        let (damage, has_backup) = CASES[seed as usize % CASES.len()];
        let mut rng = Rng::with_seed(seed);
        loop {
            let mut settings = Settings::random(&mut rng);
            if damage == ZeroedInnerPage {
                // Only small pages make three levels of so few rows.
                settings.page_size = 512 << rng.u8(..2);
            }
            let search = if rng.u8(..4) == 0 { &[&SEARCH][..] } else { &[] };
            let shapes = [&USUAL[..], &AWKWARD, search].concat();
            let mut database = Database::new(rng.u64(..), settings, &shapes);
            database.work(10);
            if has_backup {
                database.back_up();
                database.work(40);
            }
            database.delete_ranges();
            database.work(10);
            if let Some(original) = database.damage(damage) {
                return Self { damage, has_backup, database, original };
            }
        }
    }

    fn has_lost_schema(&self) -> bool {
        self.damage == ZeroedFirstPage && !self.has_backup
    }

    /// Why no tool can tell that an unharmed row is a live row of `table`, if that is so.
    fn excuse(&self, table: &str, place: &Place) -> Option<&'static str> {
        let Original { trees, trunks, harmed, .. } = &self.original;
        let is_cut = |name: &str| trees[name].interior.iter().any(|it| harmed.contains(it));
        if self.damage != LastFifthCut || !place.is_below(harmed) {
            None
        } else if trunks.iter().any(|it| harmed.contains(it)) {
            Some("rows excused: a cut took a page above them and a freelist trunk")
        } else if matches!(table, "orders" | "twin") && is_cut("orders") && is_cut("twin") {
            Some("rows excused: a cut took interior pages of both twins")
        } else {
            None
        }
    }

    fn judge(&self, new: &Extracted) -> Totals {
        let (original, mut totals) = (&self.original, Totals::from([("files", 1)]));
        assert!(self.damage != Nothing || new.code == 0, "exit 5 for no damage: {}", new.stderr);
        if self.has_lost_schema() {
            let is_live = |name: &str| {
                let pages =
                    original.trees.values().flat_map(|it| it.interior.iter().chain(&it.leaves));
                original.tables.contains_key(name)
                    || pages.into_iter().any(|page| name == format!("lost_table_{page}"))
            };
            assert_none("tables made of free pages", new.tables.keys().filter(|it| !is_live(it)));
        } else {
            assert_eq!(select(&new.db, OBJECTS), original.objects, "the schema");
            assert_eq!(select(&new.db, FORMAT), original.format, "the file's format");
        }
        let is_stored = |name: &&String| original.trees.contains_key(*name) && !is_derived(name);
        for name in original.tables.keys().filter(is_stored) {
            about(format_args!("table {name}"), || self.judge_table(name, new, &mut totals));
        }
        totals
    }

    fn judge_table(&self, name: &str, new: &Extracted, totals: &mut Totals) {
        let Original { tables, trees, harmed, .. } = &self.original;
        let (table, tree) = (&tables[name], &trees[name]);
        let (rows, account) = if let Some(named) = new.tables.get(name) {
            assert_eq!(new.account(name).key, table.key_names(), "the account's key");
            (named.rows.clone(), new.account(name))
        } else {
            let name = format!("lost_table_{}", tree.root);
            let records = &new.tables.get(&name).unwrap_or_else(|| panic!("no {name}")).rows;
            (records.iter().map(|it| table.row_of_record(it)).collect(), new.account(&name))
        };
        let [truth, saved] = [&table.rows, &rows].map(HashSet::<&Row>::from_iter);
        assert_eq!(saved.len(), rows.len(), "distinct rows, and all rows");
        let ranges_of = |row: &Row| {
            let (key, encoding) = (table.key(row), self.database.settings.encoding);
            Vec::from_iter(account.ranges.iter().filter(|it| it.holds(&key, encoding)))
        };

        let false_rows = Vec::from_iter(rows.iter().filter(|it| !truth.contains(it)));
        let warns = |range: &&KeyRange| range.status != Status::Lost;
        let unmarked = false_rows.iter().filter(|it| !ranges_of(it).iter().any(warns));
        assert_none("false rows outside assumed and suspect ranges", unmarked);

        let placed = || table.rows.iter().zip(&tree.places);
        let missing = Vec::from_iter(placed().filter(|(row, _)| !saved.contains(row)));
        let shown = |(row, place): &(&Row, &Place)| format!("{place:?} {row}");
        let unharmed = || missing.iter().filter(|(_, place)| !place.is_on(harmed));
        let unexcused = unharmed().filter(|(_, place)| self.excuse(name, place).is_none());
        assert_none("unharmed rows are missing", unexcused.map(shown));
        let unnamed = missing.iter().filter(|(row, _)| ranges_of(row).is_empty());
        assert_none("missing rows lie in no named range", unnamed.map(shown));
        assert!(truth == saved || (new.code == 5 && !account.complete), "a loss is called none");

        // Otherwise it would do to call every table lost from end to end.
        let is_local =
            !matches!(self.damage, ZeroedFirstPage | LastFifthCut | ZeroedTrunk | IndexOutOfStep);
        let is_touched = tree.places.iter().any(|it| it.is_on(harmed) || it.is_below(harmed));
        assert!(!is_local || is_touched || account.ranges.is_empty(), "unharmed, but {account:?}");

        let mut count = |what, rows| *totals.entry(what).or_default() += rows;
        count("rows", truth.len());
        count("rows missing", missing.len());
        count("false rows in assumed or suspect ranges", false_rows.len());
        count(REGAINED, placed().filter(|it| it.1.is_on(harmed) && saved.contains(it.0)).count());
        unharmed().filter_map(|it| self.excuse(name, it.1)).for_each(|excuse| count(excuse, 1));
    }
}

sweep!(every_unharmed_row_is_saved_and_every_loss_is_named);
fn every_unharmed_row_is_saved_and_every_loss_is_named(size: Size) {
    let files = for_seeds(0..size.cases(500), |seed| {
        let case = Case::new(seed);
        let options = if case.has_backup { "--from-backup old" } else { "" };
        let (damage, pages, settings) =
            (case.damage, &case.original.harmed, case.database.settings);
        let pages = (pages.first().unwrap_or(&0), pages.last().unwrap_or(&0));
        about(
            format_args!("{damage:?} {options}, pages {:?}, {settings:?}", pages.0..=pages.1),
            || case.judge(&Extracted::from(&case.database.folder, options)),
        )
    });
    let mut totals = Totals::new();
    files.into_iter().flatten().for_each(|(what, count)| *totals.entry(what).or_default() += count);
    println!("{totals:#?}");
    assert!(chosen_seed().is_some() || totals[REGAINED] > 0, "no backup gave a row");
}

#[test]
fn each_damage_is_one_that_sqlite_notices() {
    for_seeds(0..CASES.len() as u64, |seed| {
        let Case { damage, database, original, .. } = &Case::new(seed);
        for (name, tree) in original.trees.iter().filter(|it| original.tables.contains_key(it.0)) {
            assert_eq!(tree.places.len(), original.tables[name].rows.len(), "{name}");
        }
        let db = rusqlite::Connection::open(database.folder.path("db")).unwrap();
        let verdict = db.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0));
        if *damage == ZeroedLastOverflow {
            // It passes the check, and only the values show it.
            assert!(database.tables() != original.tables);
        } else {
            assert_eq!(verdict.is_ok_and(|it| it == "ok"), *damage == Nothing, "{damage:?}");
        }
    });
}
