//! Finds the cells that are left in a page's free space, where nothing points to them any more.
//!
//! New cells are cut from the end of a free stretch, so an old one may have lost its last bytes. It
//! counts only if it ends where the stretch does or another cell begins, and if none begins inside it.

use std::collections::BTreeSet;
use std::ops::Range;

use super::profile::Profile;
use crate::engines::sqlite::pages::btree::{
    Cell, MAX_FRAGMENT, Node, freeblock_at, local_length, take_u32, take_varint,
};
use crate::engines::sqlite::pages::record::{Encoding, Field, Record, Value, stored_len};
use crate::engines::sqlite::rows::table::{Fit, Table, decoded};
use crate::rows;

/// How many bytes a freeblock's header takes from the start of a cell.
const LOST: usize = 4;
/// With fewer bytes of values, noise and runs of zeros would pass for rows.
const MIN_VALUE_BYTES: [u64; 2] = [2, 8];

/// A cell that was found. Its bytes are a copy, since its header may have been rebuilt.
pub struct Carved {
    pub extent: Range<usize>,
    /// `None` if it is lost, or the table has none.
    pub rowid: Option<i64>,
    pub is_rowid_inferred: bool,
    pub local: Vec<u8>,
    pub length: u64,
    pub first_overflow: Option<u32>,
}

impl Carved {
    pub fn of_listed(cell: &Cell<'_>, has_rowids: bool) -> Self {
        let Cell { rowid, length, local, first_overflow, .. } = *cell;
        let rowid = has_rowids.then_some(rowid);
        Self {
            extent: cell.extent(),
            rowid,
            is_rowid_inferred: false,
            local: local.into(),
            length,
            first_overflow,
        }
    }
}

/// What is known of the cells that are looked for.
pub struct Shape<'a> {
    /// `None` if it is not known. Only cells that still have their start are found then.
    table: Option<(&'a Table, &'a Profile)>,
    has_rowids: bool,
    encoding: Encoding,
    field_counts: Vec<usize>,
    lost_types: [Vec<u64>; 2],
}

impl<'a> Shape<'a> {
    pub fn of(table: &'a Table, profile: &'a Profile) -> Self {
        let full = table.columns().count();
        let short = profile.field_counts.iter().copied().filter(|&count| count != full);
        Self {
            table: Some((table, profile)),
            has_rowids: table.has_rowids,
            encoding: table.dialect.encoding,
            field_counts: [full].into_iter().chain(short).collect(),
            lost_types: [0, 1].map(|field| profile.lost_types(table, field)),
        }
    }

    pub fn unknown(has_rowids: bool, encoding: Encoding) -> Self {
        Self {
            table: None,
            has_rowids,
            encoding,
            field_counts: Vec::new(),
            lost_types: Default::default(),
        }
    }

    /// The cells in the stretch `free` of `page`, last first.
    pub fn carve(&self, page: &[u8], free: Range<usize>) -> Vec<Carved> {
        let (mut found, mut fields) = (Vec::new(), Vec::new());
        let mut ends = Ends { starts: BTreeSet::from([free.end]), limit: free.end };
        for at in (free.start..free.end.saturating_sub(LOST)).rev() {
            // No cell begins with a length of zero, and no freeblock with a size of zero.
            if page[at] == 0 && page[at + 2..at + LOST] == [0, 0] {
                continue;
            }
            let intact = self.intact(page, at, &mut fields);
            let block = freeblock_at(page, at)
                .filter(|(next, block)| *next == 0 || (block.end..page.len()).contains(next));
            let (is_intact, is_block) = (intact.is_some(), block.is_some());
            let intact = intact.filter(|cell| {
                ends.slack(cell.extent.end).is_some()
                    && self.has_sane_values(cell, MIN_VALUE_BYTES[0], &mut fields)
            });
            let cell = intact.or_else(|| self.headless(page, block?.1, &ends, &mut fields));
            if is_intact || is_block {
                ends.starts.insert(at);
            }
            if cell.is_some() {
                ends.limit = at;
            }
            found.extend(cell);
        }
        found
    }

    /// The cell whose whole start is `at`, if its header fits its length and the table.
    fn intact(&self, page: &[u8], at: usize, fields: &mut Vec<Field>) -> Option<Carved> {
        let mut rest = &page[at..];
        let length = take_shortest_varint(&mut rest).filter(|&length| length > 2)?;
        let rowid = if self.has_rowids {
            Some(take_shortest_varint(&mut rest)?.cast_signed())
        } else {
            None
        };
        // A serial type takes three bytes at most, unless its value is over a megabyte long.
        let most = self.field_counts.first().map_or(usize::MAX, |count| 3 * count + 6);
        rest.first().filter(|&&header| header >= 0x80 || usize::from(header) <= most)?;
        let local =
            &rest[..rest.len().min(local_length(self.has_rowids, page.len(), length) as usize)];
        self.fits(Record::parse(local, length, usize::MAX, fields)?).then_some(())?;
        self.cell(page, at, page.len() - rest.len(), Vec::new(), length)
            .map(|cell| Carved { rowid, ..cell })
    }

    fn fits(&self, record: Record<'_>) -> bool {
        let is_stored =
            (0..record.field_count()).all(|field| !matches!(record.serial_type(field), 10 | 11));
        is_stored
            && self
                .table
                .is_none_or(|(table, _)| table.fit(record).is_some_and(|fit| fit <= Fit::Short))
    }

    /// The cell from `at`, whose payload is `rebuilt` and then the bytes from `from` on.
    fn cell(
        &self,
        page: &[u8],
        at: usize,
        from: usize,
        mut rebuilt: Vec<u8>,
        length: u64,
    ) -> Option<Carved> {
        let local = local_length(self.has_rowids, page.len(), length);
        let mut rest = page.get(from..)?;
        rebuilt.extend(rest.split_off(..(local as usize).checked_sub(rebuilt.len())?)?);
        let first_overflow = if local < length { Some(take_u32(&mut rest)?) } else { None };
        let extent = at..page.len() - rest.len();
        Some(Carved {
            extent,
            rowid: None,
            is_rowid_inferred: false,
            local: rebuilt,
            length,
            first_overflow,
        })
    }

    /// The cell under the header of `block`, if there is just one way to read it.
    fn headless(
        &self,
        page: &[u8],
        block: Range<usize>,
        ends: &Ends,
        fields: &mut Vec<Field>,
    ) -> Option<Carved> {
        // Before the record come the length and the rowid, of which at least a byte each is lost.
        let (at, mut readings) = (block.start, Vec::<(usize, Carved)>::new());
        let prefixes = if self.has_rowids { 2..=12 } else { 1..=3 };
        for (prefix, &count) in
            prefixes.flat_map(|prefix| self.field_counts.iter().map(move |count| (prefix, count)))
        {
            self.for_each_header(page, at, prefix, count, &mut |header, from, length| {
                let local = local_length(self.has_rowids, page.len(), length) as usize;
                let end = at + prefix + local + if (local as u64) < length { 4 } else { 0 };
                let rowid_bytes = prefix.wrapping_sub(varint_len(length));
                let is_prefix =
                    if self.has_rowids { (1..=9).contains(&rowid_bytes) } else { rowid_bytes == 0 };
                let slack = ends.slack(end).filter(|_| is_prefix && end <= block.end);
                let cell = slack.and_then(|_| self.cell(page, at, from, header.into(), length));
                let cell =
                    cell.filter(|cell| self.has_sane_values(cell, MIN_VALUE_BYTES[1], fields));
                readings.extend(slack.zip(cell));
            });
        }
        let least = readings.iter().map(|(slack, _)| *slack).min()?;
        readings.retain(|(slack, _)| *slack == least);
        readings
            .pop()
            .filter(|(_, last)| readings.iter().all(|(_, it)| it.local == last.local))
            .map(|it| it.1)
    }

    /// Visits each header of `count` fields that a record may have which starts `prefix` bytes into the
    /// cell `at`: its lost bytes, where the rest begins, and the length of the payload.
    fn for_each_header(
        &self,
        page: &[u8],
        at: usize,
        prefix: usize,
        count: usize,
        visit: &mut dyn FnMut(&[u8], usize, u64),
    ) {
        let (start, kept) = (at + prefix, at + LOST.max(prefix));
        let Some(rest) = page.get(kept..) else { return };
        if prefix >= LOST {
            // What is left of the rowid must end as a varint does.
            let is_rowid = page[at + LOST..start]
                .split_last()
                .is_none_or(|(last, others)| *last < 0x80 && others.iter().all(|it| *it >= 0x80));
            let mut types = rest;
            let header = take_varint(&mut types).filter(|_| is_rowid);
            let values = header.and_then(|_| sum_of_types(&mut types, count));
            let header = header.filter(|&header| header as usize == rest.len() - types.len());
            return header
                .zip(values)
                .into_iter()
                .for_each(|(header, values)| visit(&[], start, header + values));
        }
        let mut finish = |lost: &[u8], lost_fields: usize, lost_values: u64, skip: usize| {
            let mut types = rest.get(skip..).unwrap_or_default();
            let Some(values) =
                count.checked_sub(lost_fields).and_then(|left| sum_of_types(&mut types, left))
            else {
                return;
            };
            let header = 1 + lost.len() + rest.len() - types.len();
            let mut bytes = [header as u8, 0, 0];
            bytes[1..=lost.len()].copy_from_slice(lost);
            if header < 0x80 {
                visit(&bytes[..=lost.len()], kept, header as u64 + lost_values + values);
            }
        };
        // The first lost byte of the record is the length of its header, and any others are types.
        let high = |kind: u64| 0x80 | (kind >> 7) as u8;
        let is_split_here = |kind: u64| kind >= 0x80 && rest.first() == Some(&(kind as u8 & 0x7f));
        let [firsts, seconds] = &self.lost_types;
        match LOST - prefix - 1 {
            0 => finish(&[], 0, 0, 0),
            1 => firsts.iter().for_each(|&kind| match kind {
                ..0x80 => finish(&[kind as u8], 1, stored_len(kind), 0),
                _ if is_split_here(kind) => finish(&[high(kind)], 1, stored_len(kind), 1),
                _ => {}
            }),
            _ => {
                for &first in firsts.iter().take_while(|_| firsts.len() * seconds.len() <= 1 << 12)
                {
                    let pairs =
                        seconds.iter().map(|&kind| (kind, stored_len(first) + stored_len(kind)));
                    pairs.filter(|_| first < 0x80).for_each(|(kind, values)| match kind {
                        ..0x80 => finish(&[first as u8, kind as u8], 2, values, 0),
                        _ if is_split_here(kind) => {
                            finish(&[first as u8, high(kind)], 2, values, 1)
                        }
                        _ => {}
                    });
                }
            }
        }
    }

    /// Whether its values are such as SQLite writes and people store.
    fn has_sane_values(&self, cell: &Carved, least_bytes: u64, fields: &mut Vec<Field>) -> bool {
        let Some(record) = Record::parse(&cell.local, cell.length, usize::MAX, fields) else {
            return false;
        };
        let is_sane = |field| match (record.value(field), record.serial_type(field)) {
            (Some(Value::Integer(integer)), kind @ 1..=6) => {
                let bits = [0, 0, 7, 15, 23, 31, 47][kind as usize];
                !(0..=1).contains(&integer) && (bits == 0 || integer >> bits != integer >> 63)
            }
            (Some(Value::Real(real)), _) => real == 0.0 || (1e-30..1e30).contains(&real.abs()),
            (Some(Value::Null), kind) => kind == 0,
            (Some(text @ Value::Text(_)), _) => match decoded(text, self.encoding) {
                rows::Value::Text(text) => {
                    text.chars().all(|c| !c.is_control() || c.is_ascii_whitespace())
                }
                _ => false,
            },
            _ => true,
        };
        let values = record.extent(0).start..cell.local.len();
        cell.length - values.start as u64 >= least_bytes
            && cell.local.get(values).is_none_or(|bytes| bytes.iter().any(|&byte| byte != 0))
            && self.fits(record)
            && self.table.is_none_or(|(table, profile)| profile.resembles(table, record))
            && (0..record.field_count()).all(is_sane)
    }
}

/// Where a cell may end.
struct Ends {
    /// The end of the stretch, and each place where a cell or a freeblock seems to begin.
    starts: BTreeSet<usize>,
    /// The start of the last cell that was found.
    limit: usize,
}

impl Ends {
    /// How many unused bytes would follow a cell that ends at `end`, if one can end there.
    fn slack(&self, end: usize) -> Option<usize> {
        let next = self.starts.range(end..=end + MAX_FRAGMENT).next();
        next.filter(|&&next| next <= self.limit).map(|next| next - end)
    }
}

/// Takes `count` serial types, and gives the length of their values.
fn sum_of_types(types: &mut &[u8], count: usize) -> Option<u64> {
    (0..count).try_fold(0, |sum, _| {
        Some(sum + stored_len(take_shortest_varint(types).filter(|&it| it < 1 << 32)?))
    })
}

fn take_shortest_varint(bytes: &mut &[u8]) -> Option<u64> {
    bytes.first().filter(|&&first| first != 0x80).and_then(|_| take_varint(bytes))
}

fn varint_len(value: u64) -> usize {
    (value.max(1).ilog2() as usize / 7 + 1).min(9)
}

/// Rows that were appended in order lie side by side, downward. So if the rowids on either side of a
/// run of cells leave just enough room for them, those are theirs. `listed` are the page's other cells.
fn infer_rowids(carved: &mut [Carved], listed: impl Iterator<Item = (Range<usize>, i64)>) {
    if carved.iter().all(|cell| cell.rowid.is_some()) {
        return;
    }
    let others =
        carved.iter().enumerate().map(|(place, it)| (it.extent.clone(), it.rowid, Some(place)));
    let mut cells =
        Vec::from_iter(listed.map(|(extent, rowid)| (extent, Some(rowid), None)).chain(others));
    cells.sort_unstable_by_key(|(extent, ..)| std::cmp::Reverse(extent.start));
    for touching in cells.chunk_by(|upper, lower| upper.0.start == lower.0.end) {
        let known =
            Vec::from_iter(touching.iter().enumerate().filter_map(|(at, it)| Some((at, it.1?))));
        for pair in known
            .windows(2)
            .filter(|pair| pair[1].1.checked_sub(pair[0].1) == Some((pair[1].0 - pair[0].0) as i64))
        {
            for (cell, rowid) in
                touching[pair[0].0 + 1..pair[1].0].iter().filter_map(|it| it.2).zip(pair[0].1 + 1..)
            {
                (carved[cell].rowid, carved[cell].is_rowid_inferred) = (Some(rowid), true);
            }
        }
    }
}

/// The cells in the free space of a b-tree page. An interior page may once have been a leaf.
pub fn carve_node(shape: &Shape<'_>, page: &[u8], node: &Node<'_>) -> Vec<Carved> {
    let blocks = node.freeblocks().filter(|_| node.right_child().is_none());
    let mut cells =
        Vec::from_iter(blocks.chain([node.gap()]).flat_map(|free| shape.carve(page, free)));
    if node.is_table() && node.holds_rows() {
        infer_rowids(&mut cells, node.cells().flatten().map(|cell| (cell.extent(), cell.rowid)));
    }
    cells
}
