//! The way to the commits that a start would drop, as the dry run reports it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::steps::{Step, copy_command, quoted, word};
use crate::engines::postgres::cluster::WAL_FOLDER;
use crate::logs::forecast::Forecast;

pub const HEADING: &str = "Unless the damage can be mended, save those commits before anything starts the server or changes its WAL:";

/// The places that the steps name.
#[derive(Debug)]
pub struct Salvage {
    pub home: PathBuf,
    /// A free name beside it.
    pub copy: PathBuf,
}

impl Salvage {
    pub fn steps(&self, forecast: &Forecast) -> Vec<Step> {
        let changes = format!("walmend changes {} --salvage", word(&self.home));
        let tables = forecast.lost.iter().flat_map(|txn| &txn.tables);
        let databases = BTreeSet::from_iter(tables.filter_map(|it| it.database.as_deref()));
        let (mut writing, mut running) = (Vec::new(), Vec::new());
        for (database, number) in databases.into_iter().zip(1..) {
            let file = if number == 1 { "redo.sql".into() } else { format!("redo-{number}.sql") };
            // A name may begin with a hyphen, and psql would read one with an equals sign as settings.
            let name = quoted(database);
            writing.push(format!("{changes} --database={name} --sql redo > {file}"));
            running.push(format!("PGDATABASE={name} psql -X -f {file}"));
        }
        let mut steps = vec![
            Step::new(
                "Keep a copy of pg_wal.",
                [copy_command(&self.home.join(WAL_FOLDER), &self.copy)],
            ),
            Step::new("Look at their rows.", [format!("{changes} --rows")]),
        ];
        if !writing.is_empty() {
            steps.push(Step::new(
                "Write them as SQL. Exit status 4 only repeats that the WAL is damaged. Add --uncertain to take in the rows that rest on something from before the damage.",
                writing,
            ));
            steps.push(Step::new(
                "Later, when the server runs again, and before any application connects, run that as a superuser.",
                running,
            ));
        }
        steps
    }
}
