//! Decides which row of the backup is which row of the database.
//!
//! VACUUM, a dump and INSERT OR REPLACE all give rows new rowids, unless a column is the rowid. So
//! rows go by their declared key, and without one by their content if they seem to have moved.

use super::columns::ColumnMap;
use crate::engines::sqlite::pages::record::{Field, Value};
use crate::engines::sqlite::pages::schema::Affinity;
use crate::engines::sqlite::rows::cursor::Entry;
use crate::engines::sqlite::rows::diff::{Differ, Difference, Holes, Trees, Visit};
use crate::engines::sqlite::rows::history::{Known, Side};
use crate::engines::sqlite::rows::keys::Uniqueness;
use crate::engines::sqlite::rows::schema::{Likeness, Schema, TablePair};
use crate::engines::sqlite::rows::sql::SEQUENCE;
use crate::engines::sqlite::rows::unordered::{Matched, Unmatched};
use crate::error::Result;

/// Visits the rows of `pair` that differ under the same rowid, or the same primary key in a table
/// without rowids. `stays` is told the rowids of the others.
pub fn walk(
    differ: &mut Differ<'_>,
    pair: &TablePair,
    stays: &mut dyn FnMut(i64),
    visit: Visit<'_>,
) -> Result<Holes> {
    let Some(table) = pair.tables().next_back() else { return Ok(Holes::default()) };
    let [old_root, new_root] = [&pair.old, &pair.new].map(|it| Some(it.as_ref()?.row.root));
    let is_same_definition = pair.ddl().is_none();
    // A page number means nothing in the other file, so the differ may skip no page and no row.
    let trees = Trees { table, old_root, new_root, is_same_layout: false };
    let visit: Visit<'_> = &mut |difference| match difference.old.zip(difference.new) {
        Some((old, new)) if is_same_definition && old.payload == new.payload => {
            stays(old.rowid);
            Ok(())
        }
        _ => visit(difference),
    };
    differ.links.begin_step(std::iter::empty());
    match &pair.old {
        Some(old) if pair.likeness == Likeness::Nothing => {
            let old = differ.compare(Trees { table: old, new_root: None, ..trees }, visit)?;
            let new = differ.compare(Trees { old_root: None, ..trees }, visit)?;
            Ok(Holes { old: old.old, new: new.new, why: old.why.or(new.why) })
        }
        _ => differ.compare(trees, visit),
    }
}

/// What tells the rows of a table apart, where its b-tree's own key does not.
pub struct Identity<'a> {
    map: &'a ColumnMap<'a>,
    /// For each part of the declared key, its place on each side, and whether it ignores case.
    key: Option<Vec<([usize; 2], bool)>>,
}

/// The differences of a table whose rows were paired by an [`Identity`].
pub struct Paired {
    pub matched: Matched,
    pub holes: Holes,
    /// The highest rowid in the backup, and in the database.
    pub tops: [Option<i64>; 2],
    pub is_by_content: bool,
}

impl<'a> Identity<'a> {
    /// `None` if both b-trees are in the order of the same declared key.
    pub fn of(pair: &TablePair, map: &'a ColumnMap<'a>, schemas: [&Schema; 2]) -> Option<Self> {
        let is_in_order = match (map.aliases(), map.tables[1].primary_key().len()) {
            ([Some(old), Some(new)], _) => map.sources[new] == Some(old),
            (_, 0) => false,
            _ => pair.likeness == Likeness::Layout,
        };
        let declared = |side: usize| -> Option<Vec<_>> {
            let key = Uniqueness::of(map.tables[side], schemas[side]).identity?;
            let places = |column| map.shared().find(|places| places[side] == column);
            key.iter().map(|part| Some((places(part.column)?, part.ignores_case))).collect()
        };
        // There is one counter for each name, although no key says so.
        let counters =
            || Some(vec![(map.shared().next()?, false)]).filter(|_| pair.name() == SEQUENCE);
        (!is_in_order)
            .then(|| Self { map, key: declared(1).or_else(|| declared(0)).or_else(counters) })
    }

    /// `None` if the table has no key, and its rows have kept their rowids.
    pub fn pair(&self, differ: &mut Differ<'_>, pair: &TablePair) -> Result<Option<Paired>> {
        let (mut unmatched, mut moves) = (Unmatched::default(), Moves::default());
        let (mut keys, mut fields) = ([Vec::new(), Vec::new()], Vec::new());
        let (mut tops, mut unread, mut last_same) = ([None; 2], Holes::default(), None);
        let mut take = |Difference { old, new, .. }: Difference<'_>| {
            let mut entries = [old, new];
            for side in [Side::Old, Side::New] {
                let (entry, key) = (&mut entries[side as usize], &mut keys[side as usize]);
                let Some(row) = *entry else { continue };
                tops[side as usize] = Some(row.rowid);
                if let Err(why) = self.write_key(side, row, &mut fields, key) {
                    unread.add(side, why);
                    *entry = None;
                }
            }
            match entries {
                // It must not be paired with an equal row elsewhere.
                [Some(row), Some(_)] if keys[0] == keys[1] => {
                    keys.iter_mut().for_each(|key| key.extend(row.rowid.to_be_bytes()));
                    moves.last_in_place = Some(row.rowid);
                }
                [Some(_), Some(_)] => moves.overwritten += 1,
                _ => {}
            }
            [Side::Old, Side::New].into_iter().try_for_each(|side| {
                let (entry, key) = (entries[side as usize], &keys[side as usize]);
                entry.map_or(Ok(()), |entry| unmatched.add(side, key, entry))
            })
        };
        let met = walk(differ, pair, &mut |rowid| last_same = Some(rowid), &mut take)?;
        moves.last_in_place = moves.last_in_place.max(last_same);
        let matched = unmatched.pair(pair.ddl().is_none(), &mut |rowids| {
            moves.add(rowids);
            differ.states.progress.iter().try_for_each(|progress| progress.advance(0))
        })?;
        let (old, new, why) = (met.old + unread.old, met.new + unread.new, met.why.or(unread.why));
        let has_rowids = pair.tables().all(|table| table.has_rowids);
        let is_wanted = self.key.is_some() || !has_rowids || moves.show_renumbering();
        Ok(is_wanted.then_some(Paired {
            matched,
            holes: Holes { old, new, why },
            tops: tops.map(|top| top.max(last_same)),
            is_by_content: self.key.is_none(),
        }))
    }

    /// Sets `key` to the declared key of the row. If it has none, or that is NULL, all its values serve.
    fn write_key(
        &self,
        side: Side,
        entry: Entry<'_>,
        fields: &mut Vec<Field>,
        key: &mut Vec<u8>,
    ) -> Known<()> {
        let (side, [old, new]) = (side as usize, &self.map.columns);
        let table = self.map.tables[side];
        key.clear();
        let values = table.read(entry, fields)?.values;
        let mut write = |places: [usize; 2], ignores_case: bool, is_key: bool| {
            let is_retyped = old[places[0]].affinity != new[places[1]].affinity;
            let is_loose = is_key || is_retyped || old[places[0]].affinity != Affinity::Blob;
            let encoding = table.dialect.encoding;
            let value = match values[places[side]] {
                Value::Real(real) if is_loose && real as i64 as f64 == real => {
                    Value::Integer(real as i64)
                }
                value => value,
            };
            let mut put = |kind: u8, bytes: &[u8]| {
                key.push(kind);
                key.extend(bytes.len().to_le_bytes());
                key.extend(bytes);
            };
            match value {
                Value::Null => put(0, &[]),
                // A column of another type has turned 5 into '5', or back.
                Value::Integer(integer) if is_retyped => {
                    put(3, &encoding.encode(&integer.to_string()))
                }
                Value::Integer(integer) => put(1, &integer.to_le_bytes()),
                Value::Real(real) => put(2, &real.to_le_bytes()),
                Value::Text(text) if ignores_case => {
                    let lower =
                        |unit| u8::try_from(unit).map_or(unit, |it| it.to_ascii_lowercase().into());
                    put(
                        3,
                        &Vec::from_iter(encoding.units(text).map(lower).flat_map(u16::to_le_bytes)),
                    );
                }
                Value::Text(text) => put(3, text),
                Value::Blob(blob) => put(4, blob),
            }
        };
        let is_set = |(places, _): &([usize; 2], bool)| values[places[side]] != Value::Null;
        match self.key.as_ref().filter(|parts| parts.iter().all(is_set)) {
            Some(parts) => {
                parts.iter().for_each(|&(places, ignores_case)| write(places, ignores_case, true))
            }
            None => self.map.shared().for_each(|places| write(places, false, false)),
        }
        Ok(())
    }
}

/// The signs that the rows of a table without a key were given new rowids.
#[derive(Default)]
struct Moves {
    /// How many rows are now under another rowid.
    moved: u64,
    /// The lowest rowid that one of them has or had.
    first_moved: Option<i64>,
    /// How many rowids have other content than they had.
    overwritten: u64,
    /// The highest rowid that has the same.
    last_in_place: Option<i64>,
}

impl Moves {
    fn add(&mut self, [old, new]: [i64; 2]) {
        if old != new {
            self.moved += 1;
            self.first_moved = Some(old.min(new).min(self.first_moved.unwrap_or(i64::MAX)));
        }
    }

    /// Renumbering shifts every row behind the first gap. Equal rows can hide that, so it is also
    /// enough that moves account for most of what would otherwise be updates.
    fn show_renumbering(&self) -> bool {
        self.first_moved > self.last_in_place || 2 * self.moved > self.overwritten + 1
    }
}
