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
        // A name may begin with a hyphen.
        let writing = Vec::from_iter(scripts(forecast).map(|(database, file)| {
            format!("{changes} --database={database} --sql redo > {file}")
        }));
        let mut steps = vec![
            Step::new(
                "Keep a copy of pg_wal.",
                [copy_command(&self.home.join(WAL_FOLDER), &self.copy)],
            ),
            Step::new("Look at their rows.", [format!("{changes} --rows")]),
        ];
        if !writing.is_empty() {
            steps.push(Step::new(
                "Write them as SQL. Exit status 4 only repeats that the WAL is damaged. With 5, read the warnings: the script may hold only a part of some transactions. Add --uncertain to take in the rows that rest on something from before the damage.",
                writing,
            ));
            steps.push(Step::new(
                "Later, when the server runs again, and before any application connects, run that as a superuser. The last resort has a step for it.",
                running(forecast, "psql"),
            ));
        }
        steps
    }
}

/// Each database that would lose commits, as a word for the shell, and the file for its script.
fn scripts(forecast: &Forecast) -> impl Iterator<Item = (String, String)> {
    let tables = forecast.lost.iter().flat_map(|txn| &txn.tables);
    let databases = BTreeSet::from_iter(tables.filter_map(|it| it.database.as_deref()));
    databases.into_iter().zip(1..).map(|(database, number)| {
        (
            quoted(database),
            if number == 1 { "redo.sql".into() } else { format!("redo-{number}.sql") },
        )
    })
}

/// The commands that run those of the scripts that have been written.
pub fn running(forecast: &Forecast, psql: &str) -> Vec<String> {
    // psql would read a name with an equals sign as settings, were it an argument.
    let run =
        |(database, file)| format!("test ! -s {file} || PGDATABASE={database} {psql} -X -f {file}");
    scripts(forecast).map(run).collect()
}
