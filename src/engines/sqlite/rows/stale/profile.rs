//! What a table's live rows look like. It helps to read a cell that has lost its start, and to tell a
//! deleted row from an older version of a live one.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::live::for_each_page;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::{Record, Value};
use crate::engines::sqlite::pages::schema::{Affinity, Column};
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;

/// So many rows are all sampled. From then on it is one for each page.
const FULL_SAMPLE: u64 = 2048;
/// How many values of a table are compared with each other.
const MAX_VALUES: usize = 1 << 19;
/// A shorter value is too likely to recur by chance.
const MIN_DISTINCTIVE_BYTES: usize = 3;
const MIN_SAMPLE: usize = 8;
/// Where too few rows are left to tell, a value of this length is taken for distinctive.
const LONG_VALUE: usize = 12;
/// From so many rows on, a value unlike all theirs is more likely misread than real.
const TELLING_SAMPLE: u64 = 50;

#[derive(Default)]
pub struct Profile {
    pub rows: u64,
    pub highest_rowid: Option<i64>,
    /// Whether every page of the table could be read.
    pub is_whole: bool,
    /// How many fields its rows have.
    pub field_counts: BTreeSet<usize>,
    /// For each of the first two fields, the serial types seen. No others can be lost.
    first_types: [BTreeSet<u64>; 2],
    /// For each field and storage class, the length of the shortest value.
    shortest: Vec<[Option<usize>; 5]>,
    /// The fields whose value all but identifies a row.
    distinctive: Vec<usize>,
}

impl Profile {
    pub fn of(pager: &Pager, table: &Table) -> Result<Self> {
        let width = table.columns().count();
        let (mut profile, mut fields) =
            (Self { shortest: vec![[None; 5]; width], ..Self::default() }, Vec::new());
        let (mut values, mut compared) = (vec![FxHashSet::default(); width], vec![0; width]);
        let is_whole = for_each_page(pager, table, &mut |_, _, node| {
            let count = if node.holds_rows() { node.cell_count() } else { 0 };
            let sampled = if profile.rows < FULL_SAMPLE { count } else { count.min(1) };
            profile.rows += count as u64;
            let last = node.cell_of(count.wrapping_sub(1)).filter(|_| table.has_rowids);
            profile.highest_rowid = profile.highest_rowid.max(last.map(|cell| cell.rowid));
            for cell in node.cells().take(sampled).flatten() {
                let Some(record) = Record::parse(cell.local, cell.length, width, &mut fields)
                else {
                    continue;
                };
                profile.field_counts.insert(record.field_count());
                for field in 0..record.field_count() {
                    profile
                        .first_types
                        .get_mut(field)
                        .map(|seen| seen.insert(record.serial_type(field)));
                    let extent = record.extent(field);
                    let shortest =
                        &mut profile.shortest[field][storage_class(record.serial_type(field))];
                    *shortest = Some(extent.len().min(shortest.unwrap_or(usize::MAX)));
                    let bytes = cell.local.get(extent.start..extent.end.min(cell.local.len()));
                    if let Some(bytes) = bytes.filter(|it| it.len() >= MIN_DISTINCTIVE_BYTES)
                        && compared[field] * width < MAX_VALUES
                    {
                        values[field].insert(xxh3_64(bytes));
                        compared[field] += 1;
                    }
                }
            }
            Ok(())
        })?;
        // The values that recur within a sample tell how many a further row would be equal to.
        let is_distinctive = |&field: &usize| {
            let (sample, repeats) = (compared[field] as f64, compared[field] - values[field].len());
            compared[field] >= MIN_SAMPLE
                && 2.0 * repeats as f64 * profile.rows as f64 <= 0.01 * sample * sample
        };
        Ok(Self { distinctive: (0..width).filter(is_distinctive).collect(), is_whole, ..profile })
    }

    /// Whether another row can be told from an updated one.
    pub fn tells_rows_apart(&self) -> bool {
        !self.distinctive.is_empty()
    }

    pub fn may_start_with_null(&self) -> bool {
        self.rows < MIN_SAMPLE as u64 || self.first_types[0].contains(&0)
    }

    /// The fields of `record` whose values few other rows would share.
    pub fn distinctive_in(&self, record: Record<'_>) -> impl Iterator<Item = usize> {
        (0..record.field_count()).filter(move |field| match self.rows < MIN_SAMPLE as u64 {
            true => record.extent(*field).len() >= LONG_VALUE,
            false => {
                self.distinctive.contains(field)
                    && record.extent(*field).len() >= MIN_DISTINCTIVE_BYTES
            }
        })
    }

    /// Whether each value is of a kind and a length that the live rows make credible, or with few of
    /// those, of a kind that its column is declared for.
    pub fn resembles(&self, table: &Table, record: Record<'_>) -> bool {
        let is_like = |(field, shortest): (usize, &[Option<usize>; 5])| {
            let class = storage_class(record.serial_type(field));
            // A REAL column stores whole numbers as integers.
            let is_number = matches!(class, 1 | 2) && shortest[1].or(shortest[2]).is_some();
            is_number || shortest[class].is_some_and(|it| record.extent(field).len() >= it / 2)
        };
        let is_declared = |(_, column): (usize, &Column)| {
            let value = column.field.and_then(|field| record.value(field));
            !matches!(
                (column.affinity, value),
                (Affinity::Integer | Affinity::Real, Some(Value::Text(_) | Value::Blob(_)))
                    | (Affinity::Text, Some(Value::Blob(_)))
            )
        };
        match self.rows < TELLING_SAMPLE {
            true => table.columns().all(is_declared),
            false => self.shortest.iter().enumerate().take(record.field_count()).all(is_like),
        }
    }

    /// The serial types that the lost one of `field` may have been.
    pub fn lost_types(&self, table: &Table, field: usize) -> Vec<u64> {
        /// The last serial type that takes two bytes.
        const LONGEST: u64 = 0x3fff;
        let Some((definition, &place)) =
            table.definition.as_ref().and_then(|it| Some((it, it.stored.get(field)?)))
        else {
            return Vec::new();
        };
        let lengths = |range: RangeInclusive<u64>| range.step_by(2).take_while(|&it| it <= LONGEST);
        let seen = &self.first_types[field];
        match (seen.is_empty(), definition.columns[place].affinity) {
            _ if definition.rowid_alias == Some(place) => vec![0],
            (true, Affinity::Text) => lengths(15..=255).collect(),
            (true, Affinity::Integer) => (1..=6).collect(),
            (true, _) => Vec::new(),
            // Text and blobs can have any length between those that were seen.
            (false, _) => {
                let between = |parity| {
                    let mut own = seen.range(12..).filter(move |&&it| it % 2 == parity).copied();
                    own.next().map(|first| first..=own.next_back().unwrap_or(first))
                };
                seen.range(..12)
                    .copied()
                    .chain([0, 1].into_iter().filter_map(between).flat_map(lengths))
                    .collect()
            }
        }
    }
}

/// NULL, integer, real, blob or text, from 0.
fn storage_class(serial_type: u64) -> usize {
    match serial_type {
        0 | 10 | 11 => 0,
        7 => 2,
        1..=9 => 1,
        _ => 3 + serial_type as usize % 2,
    }
}
