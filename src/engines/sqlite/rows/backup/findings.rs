//! What the user must know before they rely on a comparison with a backup.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::rows::codes::{NEWER_BACKUP, UNDOES_GOOD_WORK, UNRELATED_BACKUP};
use crate::engines::sqlite::rows::diff::Trees;
use crate::engines::sqlite::rows::listed::is_internal;
use crate::engines::sqlite::rows::replay::Replay;
use crate::engines::sqlite::rows::sql::SEQUENCE;
use crate::error::Result;
use crate::record::Finding;
use crate::rows::{Kind, Query};

pub fn about_the_script(query: &Query) -> Option<Finding> {
    let only_adds = !query.kinds.is_empty() && query.kinds.iter().all(|&it| it == Kind::Delete);
    let is_narrowed = query.chooses_rows() || query.lines.is_some() || !query.tables.is_empty();
    let which = if is_narrowed { " that the filters match" } else { "" };
    (query.is_for_undo && !only_adds).then(|| {
        UNDOES_GOOD_WORK.says(format!(
            "the script takes back ALL work since the backup{which}, legitimate work included"
        ))
    })
}

pub fn about_the_pair(old: &mut Replay<'_>, new: &mut Replay<'_>) -> Result<Vec<Finding>> {
    let mut own = old.schema.tables.values().filter(|table| !is_internal(table.name()));
    let shares_none = old.schema.hole.or(new.schema.hole).is_none()
        && !own.any(|table| new.schema.rowids_on(table.name()).next().is_some());
    if shares_none {
        return Ok(vec![UNRELATED_BACKUP.says("the backup has none of the database's tables")]);
    }
    let newer =
        |sign| NEWER_BACKUP.says(format!("the backup seems newer than the database: {sign}"));
    Ok(Vec::from_iter(sign_of_newer_backup(old, new)?.map(newer)))
}

/// The files' times tell nothing, since a backup is often fetched or unpacked after the accident.
fn sign_of_newer_backup(
    old: &mut Replay<'_>,
    new: &mut Replay<'_>,
) -> Result<Option<&'static str>> {
    let (before, after) = (counters(old)?, counters(new)?);
    let orders = before.iter().filter_map(|(table, old)| Some(old.cmp(after.get(table)?)));
    let orders = Vec::from_iter(orders);
    // In WAL mode, SQLite does not count commits in the header.
    let [old_commits, new_commits] = [&*old, &*new].map(|side| {
        let header = side.differ.states.history.database.header;
        header.filter(|it| !it.prefix.is_wal()).map(|it| it.change_counter)
    });
    Ok(match [Ordering::Less, Ordering::Greater].map(|order| orders.contains(&order)) {
        [true, _] => None,
        [false, true] => Some("its AUTOINCREMENT counters are higher"),
        [false, false] => (old_commits.zip(new_commits))
            .and_then(|(old, new)| (old > new).then_some("it has counted more commits")),
    })
}

/// The AUTOINCREMENT counters that can be read, by table.
pub fn counters(side: &mut Replay<'_>) -> Result<BTreeMap<Vec<u8>, i64>> {
    let (schema, mut counters, mut fields) = (&side.schema, BTreeMap::new(), Vec::new());
    for (_, table) in schema.tables_at(schema.rowids_on(SEQUENCE)) {
        side.differ.compare(Trees::whole(table), &mut |difference| {
            let row = difference.new.and_then(|entry| table.read(entry, &mut fields).ok());
            if let Some(&[Value::Text(name), Value::Integer(value)]) =
                row.as_ref().map(|it| &it.values[..])
                && counters.len() < schema.tables.size()
            {
                counters.insert(name.to_vec(), value);
            }
            Ok(())
        })?;
    }
    Ok(counters)
}
