//! Holds a table to its indexes. One that agrees with every row that was found is a witness: its other
//! entries are just the rows that the holes had.

use std::cmp::Ordering;

use super::key::{Bounds, Hole, Key, hole_of};
use super::page::Claims;
use super::tree::LOST_ROOT;
use crate::engines::sqlite::pages::btree::{Coverage, sound_node};
use crate::engines::sqlite::pages::check::digest::Hasher;
use crate::engines::sqlite::pages::check::order::KeyOrder;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::{Field, Record, Value};
use crate::engines::sqlite::pages::schema::{self, Origin};
use crate::engines::sqlite::rows::MAX_DEPTH;
use crate::engines::sqlite::rows::table::{Table, parse};
use crate::error::Result;

/// The memory for all witnesses together, and what an entry takes with a rowid and with another key.
pub const WITNESS_BYTES: usize = 96 << 20;
const ENTRY_BYTES: [usize; 2] = [48, 256];

/// A field of an index entry that the table's row gives without any SQL.
struct Term {
    entry_field: usize,
    /// `None` for the rowid.
    row_field: Option<usize>,
    hasher: Hasher,
    /// The hash of the value in a row that is too short to hold it.
    default: u64,
}

/// How many entries there are, and the sum of their hashes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Tally(u64, u64);

impl Tally {
    fn add(&mut self, hash: u64) {
        *self = Self(self.0 + 1, self.1.wrapping_add(hash));
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Agreement {
    Agrees,
    /// It is partial, or has not been walked.
    Unknown,
    Damaged,
    LacksRows,
    HasMoreRows,
    HasOtherValues,
}

pub struct Index {
    pub name: String,
    pub root: u32,
    pub definition: schema::Index,
    pub agreement: Agreement,
    terms: Vec<Term>,
    rows: Tally,
}

impl Index {
    pub fn new(name: &str, root: u32, definition: schema::Index, table: &Table) -> Self {
        let term = |(entry_field, column): (usize, &schema::KeyColumn)| {
            let of_table = table.definition.as_ref()?;
            match column.origin {
                Origin::Expression => None,
                Origin::Column(place) if of_table.rowid_alias != Some(place) => {
                    let hasher = Hasher::of(of_table, place, table.dialect.encoding);
                    let column = &of_table.columns[place];
                    let default = hasher.hash(column.default()?);
                    Some(Term { entry_field, row_field: Some(column.field?), hasher, default })
                }
                _ => Some(Term { entry_field, row_field: None, hasher: Hasher::ROWID, default: 0 }),
            }
        };
        let terms = definition.columns.iter().enumerate().filter_map(term).collect();
        let (name, rows) = (name.to_owned(), Tally::default());
        Self { name, root, definition, agreement: Agreement::Unknown, terms, rows }
    }

    fn hash<'a>(&self, value: impl Fn(&Term) -> Option<Value<'a>>) -> u64 {
        self.terms.iter().fold(0, |hash: u64, term| {
            let value = value(term).map_or(term.default, |value| term.hasher.hash(value));
            (hash ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
        })
    }

    /// The key of the row that `entry` stands for.
    fn row_key(&self, entry: Record<'_>, table: &Table) -> Option<Key> {
        if table.has_rowids {
            let Value::Integer(rowid) = entry.value(entry.field_count() - 1)? else { return None };
            return Some(Key::Rowid(rowid));
        }
        let columns = &self.definition.columns;
        let value = |key: &schema::KeyColumn| {
            entry.value(columns.iter().position(|it| it.origin == key.origin)?)
        };
        Some(Key::of_values(table.primary_key().iter().filter_map(value)))
    }
}

#[derive(Default)]
pub struct Indexes {
    pub all: Vec<Index>,
    pub witness: Option<Witness>,
}

impl Indexes {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Adds to `hashes` that of the row's entry in each index.
    pub fn hash_row(&self, rowid: i64, record: Record<'_>, hashes: &mut Vec<u64>) {
        let value =
            |term: &Term| term.row_field.map_or(Some(Value::Integer(rowid)), |it| record.value(it));
        hashes.extend(self.all.iter().map(|index| index.hash(value)));
    }

    pub fn add_row(&mut self, hashes: &[u64]) {
        self.all.iter_mut().zip(hashes).for_each(|(index, &hash)| index.rows.add(hash));
    }

    /// Walks each index, once the table has been walked. `room` is the memory left for witnesses.
    pub fn walk(
        &mut self,
        pager: &Pager,
        claims: &mut Claims,
        (table, holes): (&Table, &[Hole]),
        room: &mut usize,
    ) -> Result<()> {
        let entry_bytes = ENTRY_BYTES[usize::from(!table.has_rowids)];
        for (place, index) in self.all.iter_mut().enumerate() {
            let wanted = if self.witness.is_none() { *room / entry_bytes } else { 0 };
            let (definition, encoding) = (&index.definition, table.dialect.encoding);
            let mut order = definition
                .is_unique
                .then(|| KeyOrder::new(&definition.columns, definition.declared_len, encoding));
            let (mut outside, mut inside, mut entries) = (Tally::default(), 0, Vec::new());
            let is_whole = walk_index(pager, claims, index.root, &mut |entry| {
                if entry.field_count() != definition.columns.len() {
                    return false;
                }
                let hash = index.hash(|term| entry.value(term.entry_field));
                let key = (!holes.is_empty()).then(|| index.row_key(entry, table)).flatten();
                match key.filter(|key| hole_of(holes, key, table).is_some()) {
                    Some(key) => {
                        inside += 1;
                        entries.extend((inside <= wanted).then_some(Entry {
                            key,
                            hash,
                            state: State::Missing,
                        }));
                    }
                    None => outside.add(hash),
                }
                order.as_mut().is_none_or(|order| order.next(entry).is_ok())
            })?;
            index.agreement = match outside.0.cmp(&index.rows.0) {
                _ if !is_whole => Agreement::Damaged,
                _ if definition.is_partial => Agreement::Unknown,
                Ordering::Less => Agreement::LacksRows,
                Ordering::Greater => Agreement::HasMoreRows,
                Ordering::Equal if outside == index.rows => Agreement::Agrees,
                Ordering::Equal => Agreement::HasOtherValues,
            };
            let is_usable = self.witness.is_none() && inside <= wanted && table.has_known_order();
            if index.agreement == Agreement::Agrees && is_usable {
                entries.sort_unstable_by(|a, b| {
                    a.key.compare(&b.key, table).unwrap_or(Ordering::Equal)
                });
                *room -= entries.len() * entry_bytes;
                self.witness = Some(Witness { index: place, entries });
            }
        }
        Ok(())
    }
}

/// Says whether every page was sound, and `visit` took every entry. It goes on past damage, to
/// claim the index's other pages.
pub fn walk_index(
    pager: &Pager,
    claims: &mut Claims,
    root: u32,
    visit: &mut dyn FnMut(Record<'_>) -> bool,
) -> Result<bool> {
    let mut walk =
        IndexWalk { pager, claims, visit, coverage: Coverage::default(), fields: Vec::new() };
    Ok(root != LOST_ROOT && walk.page(root, 0)?)
}

struct IndexWalk<'a> {
    pager: &'a Pager,
    claims: &'a mut Claims,
    visit: &'a mut dyn FnMut(Record<'_>) -> bool,
    coverage: Coverage,
    fields: Vec<Field>,
}

impl IndexWalk<'_> {
    fn page(&mut self, number: u32, depth: usize) -> Result<bool> {
        let is_own = if depth == 0 { self.claims.take(number) } else { self.claims.follow(number) };
        let page = if is_own && depth < MAX_DEPTH { self.pager.read(number)?.ok() } else { None };
        let Some(node) = page.as_ref().and_then(|it| sound_node(number, it, &mut self.coverage))
        else {
            return Ok(false);
        };
        if node.is_table() {
            self.claims.begin_page();
            self.claims.release(number);
            return Ok(false);
        }
        let mut is_whole = true;
        for cell in node.cells().flatten() {
            if let Some(child) = cell.left_child {
                is_whole &= self.page(child, depth + 1)?;
            }
            let payload = self.pager.payload(&cell, |page| self.claims.follow(page))?;
            let entry = payload.as_ref().and_then(|it| parse(it, usize::MAX, &mut self.fields));
            is_whole &= entry.is_some_and(&mut self.visit);
        }
        Ok(node.right_child().map_or(Ok(true), |child| self.page(child, depth + 1))? && is_whole)
    }
}

struct Entry {
    key: Key,
    hash: u64,
    state: State,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Missing,
    /// A row was found for it, on a page that may be free. The index vouches only for its own columns.
    Assumed,
    Found,
}

/// The rows that a table's holes had, according to one of its indexes.
pub struct Witness {
    /// Its place among the table's indexes.
    index: usize,
    /// In key order.
    entries: Vec<Entry>,
}

impl Witness {
    fn place_of(&self, key: &Key, table: &Table) -> Option<usize> {
        let order = |entry: &Entry| entry.key.compare(key, table).unwrap_or(Ordering::Less);
        self.entries
            .binary_search_by(order)
            .ok()
            .filter(|&place| self.entries[place].state == State::Missing)
    }

    /// Whether a row with this key is still to be found.
    pub fn lacks(&self, key: &Key, table: &Table) -> bool {
        self.place_of(key, table).is_some()
    }

    /// As [`Self::lacks`], and with the same values in the index. `hashes` are the row's.
    pub fn confirms(&self, key: &Key, hashes: &[u64], table: &Table) -> bool {
        self.place_of(key, table)
            .is_some_and(|place| self.entries[place].hash == hashes[self.index])
    }

    pub fn mark(&mut self, key: &Key, table: &Table, state: State) {
        self.place_of(key, table).into_iter().for_each(|place| self.entries[place].state = state);
    }

    /// What is left of `holes`: a hole for each run of rows that are missing or assumed.
    pub fn remaining(&self, holes: &[Hole], table: &Table) -> Vec<Hole> {
        let (mut left, mut rest) = (Vec::new(), &self.entries[..]);
        for hole in holes {
            let count = rest.partition_point(|entry| hole.bounds.may_hold(&entry.key, table));
            let (entries, mut start) = (rest.split_off(..count).unwrap_or_default(), 0);
            for run in entries.chunk_by(|one, next| one.state == next.state) {
                let key_at = |place: Option<usize>| Some(entries.get(place?)?.key.clone());
                let bounds = match (&run[0].key, &run[run.len() - 1].key) {
                    (&Key::Rowid(first), &Key::Rowid(last)) => {
                        Bounds { after: Bounds::around(first).after, ..Bounds::around(last) }
                    }
                    _ => Bounds {
                        after: key_at(usize::checked_sub(start, 1)).or(hole.bounds.after.clone()),
                        before: key_at(Some(start + run.len())).or(hole.bounds.before.clone()),
                    },
                };
                let rows = Some(run.len() as u64);
                left.extend((run[0].state != State::Found).then_some(Hole {
                    bounds,
                    rows,
                    ..*hole
                }));
                start += run.len();
            }
        }
        left
    }
}
