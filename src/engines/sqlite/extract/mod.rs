//! Saves every committed row that can still be read from a database, however damaged it is.
//!
//! A survey walks every tree and adopts orphans, so that each page has one owner before any row is
//! written. A second pass writes the rows, and accounts for those that it cannot.

mod backup;
mod catalog;
pub mod codes;
mod findings;
mod gate;
mod indexes;
mod insert;
mod key;
mod naming;
mod orphans;
mod page;
mod plan;
mod row_set;
mod rows;
mod script;
mod source;
mod survey;
mod tree;

use self::codes::CHANGED_WHILE_READ;

use self::backup::Backup;
use self::findings::{about_definitions, about_rows};
use self::gate::Saved;
use self::plan::{Plan, Target};
use self::row_set::SavedRow;
use self::script::ScriptWriter;
use self::survey::Survey;
use super::database::Database;
use super::pages::schema::SchemaRow;
use super::rows::Unknown;
use super::rows::table::decoded;
use super::{SqliteLog, codes as log_codes};
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Finding, Severity};
use crate::rows::{Account, Extract, Extracted, Output, Query, Row, TableAccount, Value};

impl Extract for SqliteLog {
    fn extract(&self, query: &Query, output: Output<'_>) -> Result<Account> {
        let query = &Query { is_called: str::eq_ignore_ascii_case, ..query.clone() };
        let mut findings = self.log_findings();
        findings.extend(self.doubt_about_pair()?);
        let mut pager = self.pager(&mut findings)?;
        let backup =
            self.backup.as_ref().map(|it| Backup::read(it.pager(&mut Vec::new())?)).transpose()?;
        if let Some(backup) = &backup {
            pager.geometry.dialect = match pager.header {
                Some(_) => pager.geometry.dialect,
                None => backup.pager.geometry.dialect,
            };
            if pager.geometry.dialect.encoding != backup.pager.geometry.dialect.encoding {
                let message =
                    "the backup has another text encoding, so it is not a copy of this database";
                return Err(Error::new(
                    ErrorKind::WrongDataFile,
                    message,
                    "Name another, or leave out --from-backup.",
                ));
            }
        }
        let survey = Survey::of(pager, backup.as_ref(), query)?;
        let plan = Plan::new(&survey, query)?;
        survey.pager.begin_pass();
        let mut tables = Vec::new();
        match output {
            Output::Script(out) => {
                let header = survey.pager.header.or_else(|| backup.as_ref()?.pager.header);
                let mut script = ScriptWriter::begin(out, &plan, &survey.pager, header);
                for (table, target) in plan.tables() {
                    let write = &mut |saved: Saved<'_>| {
                        script.write(saved, target, (&survey.pager, &table.table))
                    };
                    tables.push((rows::save(&survey, table, backup.as_ref(), write)?, target));
                    script.end_table();
                }
                script.end()?;
                findings.append(&mut script.findings);
            }
            Output::Data(visit) => {
                let stored = plan.tables().map(|(it, _)| &*it.table.row);
                let others =
                    ["index", "view", "trigger"].into_iter().flat_map(|kind| plan.objects(kind));
                let mut definitions =
                    stored.chain(plan.virtual_tables.values().map(|it| it.0)).chain(others);
                definitions.try_for_each(|row| visit(definition(row)))?;
                for (table, target) in plan.tables() {
                    let write = &mut |saved: Saved<'_>| match saved {
                        _ if matches!(target, Target::Settings(_)) => Ok(()),
                        Saved::Table(table) => visit(definition(&table.row)),
                        Saved::Row(row) => as_data(&row, visit),
                        Saved::Rows(rows) => {
                            rows.for_each_row((&survey.pager, &table.table), rows.all(), |row| {
                                as_data(row, visit)
                            })
                        }
                    };
                    tables.push((rows::save(&survey, table, backup.as_ref(), write)?, target));
                }
            }
        }
        // A full-text index's settings are accounted for only if some are lost.
        let is_shown = |(account, target): &(TableAccount, Target<'_>)| {
            !matches!(target, Target::Settings(_)) || !account.is_complete()
        };
        let tables =
            Vec::from_iter(tables.into_iter().filter(is_shown).map(|(account, _)| account));
        findings.extend(about_definitions(&survey, &plan, backup.is_some()));
        findings.extend(about_rows(&survey, &tables, backup.is_some()));
        findings.extend(self.change_meanwhile()?);
        let path = self.info.data_path.as_ref().unwrap_or(&self.info.path);
        Ok(Account { tables, findings: findings.into_iter().map(|it| it.in_file(path)).collect() })
    }
}

impl SqliteLog {
    /// What opening the logs found. Those that only say where a log is cost no row.
    fn log_findings(&self) -> Vec<Finding> {
        let logs = [Some(self), self.next.as_deref()].into_iter().flatten();
        let of_logs = logs.flat_map(|log| {
            log.info.opening_findings().into_iter().map(|it| it.in_file(&log.info.path))
        });
        let is_dealt_with = |it: &Finding| {
            it.is(log_codes::WAL_FOLLOWS)
                || it.is(log_codes::COLD_JOURNAL)
                || it.advice == log_codes::RENAMED_LOG.advice.text
        };
        let findings = of_logs.filter(|it| {
            !is_dealt_with(it) && (it.severity > Severity::Note || it.is(log_codes::LIVE_SNAPSHOT))
        });
        let salvaged = |it: Finding| match it.typed_advice().suggests("recover") && it.is_error() {
            true => it.advising(log_codes::NOT_SALVAGED.advice),
            false => it,
        };
        findings.map(salvaged).collect()
    }

    /// A connection in a rollback mode holds no lock between its commits.
    fn change_meanwhile(&self) -> Result<Option<Finding>> {
        let Some((file, before)) = self.database.source.as_ref().zip(self.database.header) else {
            return Ok(None);
        };
        let now = Database::of(file.clone())?.header.map(|header| header.change_counter);
        let says = "the database was written to while it was read, so the rows may be of different moments";
        Ok((now != Some(before.change_counter)).then(|| CHANGED_WHILE_READ.says(says)))
    }
}

fn definition(row: &SchemaRow) -> Extracted<'_> {
    let sql = row.sql.as_deref().unwrap_or_default();
    Extracted::Definition { kind: &row.kind, name: &row.name, table: &row.table, sql }
}

fn as_data(row: &SavedRow<'_>, visit: &mut dyn FnMut(Extracted<'_>) -> Result<()>) -> Result<()> {
    let &SavedRow { table, rowid, values, is_assumed } = row;
    let values = values.iter().map(|value| match value {
        Some(value) => decoded(*value, table.dialect.encoding),
        None => Value::Unknown(Unknown::Default.to_string().into()),
    });
    visit(Extracted::Row {
        rowid,
        row: &Row { table: &table.shared, values: values.collect() },
        is_assumed,
    })
}
