//! Checks, before anything is changed, that the foreign keys are still as the log left them.
//!
//! The keys go into a temporary table and are checked together, since a child may have no index.

use std::mem::{Discriminant, discriminant};

use super::checks::Checked;
use super::text::{Literal, Name};
use crate::engines::sqlite::pages::record::Encoding;
use crate::error::Result;
use crate::rows::{Condition, Key, Phase, Premise, Section};

/// The parent, key and condition of each temporary table.
#[derive(Default)]
pub struct Premises(Vec<(String, Key, Discriminant<Condition>)>);

impl Premises {
    pub fn add(
        &mut self,
        premise: &Premise<'_>,
        encoding: Encoding,
        out: &mut Checked,
        section: &mut Section,
    ) -> Result<()> {
        let &Premise { row, key, condition, token } = premise;
        let kind = discriminant(&condition);
        // A table's rows come together, so its entry is among the last.
        let known =
            self.0.iter().rposition(|it| (&it.0, &it.1, it.2) == (&row.table.name, key, kind));
        let keys = format!("temp.walmend_keys_{}", known.unwrap_or(self.0.len()));
        if known.is_none() {
            self.0.push((row.table.name.clone(), key.clone(), kind));
            let columns = String::from_iter((0..key.len()).map(|place| format!(", k{place}")));
            section.add(
                Phase::Prepare,
                out.step(format_args!("CREATE TABLE {keys} (token, allowed{columns});")),
            )?;
            let failed = failed_tokens(premise, &keys);
            section.add(Phase::Finish, out.step(format_args!(
                "INSERT INTO temp.walmend_rows SELECT 0, NULL, token, 0 FROM {failed}; DROP TABLE {keys};"
            )))?;
        }
        let allowed = match condition {
            Condition::Exists => 0,
            Condition::ReferredToByAtMost(rows) => rows,
        };
        let values =
            key.iter().map(|part| format!(", {}", Literal(&row.values[part.column], encoding)));
        let (token, values) = (token.0.cast_signed(), String::from_iter(values));
        section.add(
            Phase::Prepare,
            out.step(format_args!("INSERT INTO {keys} VALUES ({token}, {allowed}{values});")),
        )
    }
}

/// What follows FROM in a SELECT of the tokens in `keys` whose condition no longer holds.
fn failed_tokens(&Premise { row, key, condition, .. }: &Premise<'_>, keys: &str) -> String {
    let matches = |columns: &mut dyn Iterator<Item = &String>| {
        let parts = columns.zip(key).enumerate().map(|(place, (column, part))| {
            let collation = if part.ignores_case { "NOCASE" } else { "BINARY" };
            format!("t.{} = k.k{place} COLLATE {collation}", Name(column))
        });
        Vec::from_iter(parts).join(" AND ")
    };
    if condition == Condition::Exists {
        let is_it = matches(&mut key.iter().map(|part| &row.table.columns[part.column].name));
        let parent = Name(&row.table.name);
        return format!(
            "{keys} AS k WHERE NOT EXISTS (SELECT 1 FROM main.{parent} AS t WHERE {is_it})"
        );
    }
    let references = row.table.keys.referrers.iter().filter(|it| it.key == *key).map(|referrer| {
        let (child, refers) = (Name(&referrer.child), matches(&mut referrer.columns.iter()));
        format!("SELECT k.token AS token, k.allowed AS allowed FROM {keys} AS k JOIN main.{child} AS t ON {refers}")
    });
    format!(
        "({}) GROUP BY token HAVING count(*) > max(allowed)",
        Vec::from_iter(references).join(" UNION ALL ")
    )
}
