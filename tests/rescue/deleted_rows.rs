//! `changes --stale` finds most deleted rows in a closed database, and never misleads.

use std::collections::HashSet;

use fastrand::Rng;

use crate::database::{Database, Settings};
use crate::rows::{Row, Tables};
use crate::seeds::{about, assert_none, chosen_seed, for_seeds};
use crate::shapes::{AWKWARD, DOCUMENTS, EVENTS, Kind, ORDERS, PEOPLE, STOCK, Shape, USERS, USUAL};
use crate::stale::Stale;
use crate::support::Size;
use crate::sweep;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Delete {
    ScatteredTenth,
    Range,
    NoWhere,
    DropTable,
}

/// The least percent to be found, at each of the [`MOMENTS`].
const DEMANDS: [(Delete, [f64; 2]); 4] = [
    (Delete::ScatteredTenth, [75.0, 75.0]),
    (Delete::Range, [85.0, 55.0]),
    (Delete::NoWhere, [95.0, 85.0]),
    (Delete::DropTable, [95.0, 85.0]),
];
const MOMENTS: [(&str, usize); 2] = [("at once", 0), ("after 200 commits", 200)];
const MEASURED: [&Shape; 5] = [&ORDERS, &USERS, &STOCK, &DOCUMENTS, &PEOPLE];
/// So many seeds in a row try each delete on each measured table.
const ROUND: u64 = (DEMANDS.len() * MEASURED.len()) as u64;

struct Accident {
    database: Database,
    shape: &'static Shape,
    delete: Delete,
    before: Tables,
    deleted: Vec<Row>,
}

impl Accident {
    fn new(seed: u64, mut database: Database, victims: &[&'static Shape]) -> Self {
        let delete = DEMANDS[seed as usize % DEMANDS.len()].0;
        let shape = victims[seed as usize / DEMANDS.len() % victims.len()];
        let before = database.tables();
        let (tenth, range) = (database.scattered(shape, 10), database.range(shape, 30));
        match delete {
            Delete::ScatteredTenth => database.delete(shape, &tenth),
            Delete::Range => database.delete(shape, &range),
            Delete::NoWhere => database.run(&format!("DELETE FROM {}", shape.name)),
            Delete::DropTable => database.run(&format!("DROP TABLE {}", shape.name)),
        }
        let left = database.tables().remove(shape.name);
        let left: HashSet<Row> = left.into_iter().flat_map(|it| it.rows).collect();
        let deleted =
            before[shape.name].rows.iter().filter(|it| !left.contains(it)).cloned().collect();
        Self { database, shape, delete, before, deleted }
    }

    fn usual(seed: u64) -> Self {
        Self::new(seed, Database::new(seed, Settings::USUAL, &USUAL), &MEASURED)
    }

    /// Calls `look` at each of the [`MOMENTS`]. Each commit adds a row to another table.
    fn at_each_moment<T>(&mut self, look: impl Fn(&Self) -> T) -> [T; 2] {
        MOMENTS.map(|(moment, commits)| {
            (0..commits).for_each(|_| self.database.insert(&EVENTS, 1));
            let (delete, table, settings) = (self.delete, self.shape.name, self.database.settings);
            about(format_args!("{delete:?} of {table}, {moment}, {settings:?}"), || look(self))
        })
    }

    fn safe_list(&self) -> Stale<'_> {
        let stale = Stale::list(&self.database, &self.before);
        stale.assert_safe();
        stale
    }
}

/// Prints the mean percent of the deleted rows that `count` gives, and holds it to the demands.
fn assert_enough(rounds: u64, count: impl Fn(&Accident) -> usize + Sync) {
    let results = for_seeds(0..rounds * ROUND, |seed| {
        let mut accident = Accident::usual(seed);
        let percents =
            accident.at_each_moment(|it| 100.0 * count(it) as f64 / it.deleted.len() as f64);
        (accident.delete, accident.shape, percents)
    });
    let mut too_few = Vec::new();
    for (delete, demands) in DEMANDS {
        for (at, (moment, _)) in MOMENTS.into_iter().enumerate() {
            let means = MEASURED.map(|shape| {
                let files = results.iter().filter(|it| it.0 == delete && it.1 == shape);
                files.clone().map(|it| it.2[at]).sum::<f64>() / files.count() as f64
            });
            let mean = means.iter().sum::<f64>() / means.len() as f64;
            let each = Vec::from_iter(MEASURED.iter().map(|it| it.name).zip(means));
            let line =
                format!("{delete:?}, {moment}: {mean:.1}% (least {}%) {each:.0?}", demands[at]);
            println!("{line}");
            too_few.extend((mean < demands[at]).then_some(line));
        }
    }
    if chosen_seed().is_none() {
        assert_none("too few rows", too_few);
    }
}

sweep!(most_deleted_rows_are_found);
fn most_deleted_rows_are_found(size: Size) {
    assert_enough(size.cases(15), |it| it.safe_list().count_found(it.shape.name, &it.deleted));
}

/// If SQLite came to overwrite more, the demands would be ones that no tool can meet.
#[test]
fn the_names_of_enough_deleted_rows_stay_in_the_file() {
    assert_enough(1, |it| {
        let (file, columns) = (it.database.folder.read("db"), &it.before[it.shape.name].columns);
        let at =
            columns.iter().position(|column| it.shape.column(Kind::Name) == Some(&column.name));
        let name = |row: &Row| row.values[at.unwrap()].as_str().unwrap().as_bytes().to_vec();
        let length = name(&it.deleted[0]).len();
        let left: HashSet<&[u8]> =
            file.windows(length).filter(|it| it.starts_with(b"name-")).collect();
        it.deleted.iter().filter(|row| left.contains(&name(row)[..])).count()
    });
}

fn any_accident(seed: u64, secure_delete: bool) -> Accident {
    let settings = Settings { secure_delete, ..Settings::random(&mut Rng::with_seed(seed)) };
    let mut database = Database::new(seed, settings, &[&USUAL[..], &AWKWARD].concat());
    database.work(20);
    Accident::new(seed, database, &[&AWKWARD[..], &MEASURED].concat())
}

sweep!(no_format_or_table_makes_it_mislead);
fn no_format_or_table_makes_it_mislead(size: Size) {
    let found = for_seeds(0..size.cases(180), |seed| {
        any_accident(seed, false)
            .at_each_moment(|it| it.safe_list().count_found(it.shape.name, &it.deleted))
    });
    let found: usize = found.iter().flatten().sum();
    println!("{found} deleted rows found");
    assert!(chosen_seed().is_some() || found > 0, "it is safe only by listing nothing");
}

sweep!(erased_free_space_is_said_to_be_erased);
fn erased_free_space_is_said_to_be_erased(size: Size) {
    for_seeds(0..size.cases(72), |seed| {
        any_accident(seed, true).at_each_moment(|it| {
            let stderr = it.safe_list().stderr;
            assert!(stderr.contains("erased"), "not said to be erased: {stderr}");
        })
    });
}
