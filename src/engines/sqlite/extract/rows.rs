//! The second pass: gives out the rows of a table, fills its holes from a backup, and keeps the account.

use super::backup::Backup;
use super::gate::{Gate, Saved, Source, Visit};
use super::indexes::Agreement;
use super::key::{Bounds, Hole, hole_of};
use super::page::key_of;
use super::survey::{Survey, Surveyed};
use crate::engines::sqlite::pages::schema::KeyColumn;
use crate::error::Result;
use crate::rows::{KeyRange, RangeStatus, TableAccount};
use crate::words;

/// Visits the rows of one table: those that are certain, and then those that are assumed.
pub fn save(
    survey: &Survey,
    surveyed: &Surveyed,
    backup: Option<&Backup>,
    visit: Visit<'_>,
) -> Result<TableAccount> {
    let Surveyed { table, indexes, found, uncertain, doubts, .. } = surveyed;
    let backup = backup.filter(|_| !found.holes.is_empty());
    let has_uncertain = !uncertain.rows.pages.is_empty();
    let is_vouched_for =
        |agreement| agreement == Agreement::Agrees && backup.is_none() && !has_uncertain;
    let unique =
        indexes.all.iter().filter(|it| it.definition.is_unique && !it.definition.is_partial);
    let unique = unique.filter(|it| !is_vouched_for(it.agreement));
    let mut keys =
        Vec::from_iter(unique.map(|it| &it.definition.columns[..it.definition.declared_len]));
    if has_uncertain {
        keys.push(if table.has_rowids { &[KeyColumn::ROWID] } else { table.primary_key() });
    }
    let account = TableAccount {
        name: table.name().into(),
        key: table.key_names(),
        doubts: doubts.clone(),
        ..Default::default()
    };
    let (seen, rejects, rejected) = Default::default();
    let mut gate = Gate {
        table,
        catalog: &survey.catalog,
        checks_columns: found.has_misfits,
        keys,
        seen,
        rejects,
        rejected,
        account,
        visit,
    };

    let (pager, mut assumed_in) = (&survey.pager, vec![0u64; found.holes.len()]);
    if gate.keys.is_empty() && !gate.checks_columns {
        gate.account.saved = found.rows.count;
        (gate.visit)(Saved::Rows(&found.rows))?;
    } else {
        found.rows.for_each_row((pager, table), found.rows.all(), |row| {
            gate.pass(row.rowid.unwrap_or(0), row.values, Source::Table).map(drop)
        })?;
    }
    uncertain.rows.for_each_record(pager, uncertain.rows.all(), |rowid, record| {
        let is_taken =
            gate.pass(rowid, &Vec::from_iter(table.values(rowid, record)), Source::Orphan)?;
        let hole = hole_of(&found.holes, &key_of(table, rowid, record), table);
        hole.into_iter().for_each(|hole| assumed_in[hole] += u64::from(is_taken));
        Ok(())
    })?;
    if gate.account.assumed > 0 {
        let rows = words::count(gate.account.assumed, "row");
        gate.account.doubts.push(format!(
            "orphaned pages gave {rows}, which may be older versions, deleted rows or another table's"
        ));
    }
    if let Some(backup) = backup {
        let has_table = backup.for_each_lost_row(surveyed, |hole, rowid, values| {
            gate.pass(rowid, values, Source::Backup)
                .map(|is_taken| assumed_in[hole] += u64::from(is_taken))
        })?;
        gate.account
            .doubts
            .extend((!has_table).then(|| "the backup has no table of this name and key".into()));
    }

    let Gate { mut account, rejects, rejected, .. } = gate;
    account.doubts.extend(rejects.get().map(|rejects| {
        format!(
            "its constraints refuse {}, which went to the table {}",
            words::count(rejected, "row"),
            rejects.name()
        )
    }));
    let range = |bounds: &Bounds, status, rows, reason| {
        let [after, before] =
            [&bounds.after, &bounds.before].map(|it| it.as_ref().map(|key| key.shown(table)));
        KeyRange { status, after, before, rows, reason }
    };
    account.ranges.extend(found.holes.iter().zip(assumed_in).map(
        |(Hole { bounds, cause, rows, .. }, assumed)| match assumed {
            0 => range(bounds, RangeStatus::Lost, *rows, cause.to_string()),
            _ => range(
                bounds,
                RangeStatus::Assumed,
                *rows,
                format!("{cause}; {} assumed", words::count(assumed, "row")),
            ),
        },
    ));
    account.ranges.extend(found.suspects.iter().map(|(bounds, page)| {
        let reason = format!("a blob on page {page} ends in an overflow page of zeros");
        range(bounds, RangeStatus::Suspect, Some(1), reason)
    }));
    Ok(account)
}
