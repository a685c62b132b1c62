//! Holds the rows that were found, and tells copies and versions among them and the live rows.
//!
//! Each row gives a few hashes: of its content, of its keys, and of its distinctive values. Sorting
//! those brings together the rows that share one, however many rows there are.

use std::ops::Range;
use std::sync::Arc;

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::live::for_each_page;
use super::owner::{Age, Owner, Owners};
use super::reader::Origin;
use crate::engines::sqlite::pages::compare::{Collation, hash_as_key};
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::{Field, Value};
use crate::engines::sqlite::rows::keys::Uniqueness;
use crate::engines::sqlite::rows::schema::Schema;
use crate::engines::sqlite::rows::sorter::Sorter;
use crate::engines::sqlite::rows::table::parse;
use crate::error::Result;
use crate::rows::{Key, Spool, Standing, garbled};

/// The size of the filter that keeps most live rows out of the sort.
const FILTER_BITS: u32 = 27;
/// A row's number takes the low bits of its place in the sort, and its rank the others.
const NUMBER_BITS: u32 = 48;
/// The rows of a table are read back in pieces of about this size.
const MAX_RUN: u64 = 256 << 10;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Remnant {
    pub rowid: Option<i64>,
    pub is_rowid_inferred: bool,
    pub is_certain: bool,
    pub origin: Origin,
    pub offset: u64,
    pub standing: Standing,
    /// Whether it is listed unasked even if it is a version of a live row.
    pub offers_versions: bool,
    /// The last page of its chain of free overflow pages.
    pub chain: Option<u32>,
}

/// What it means for a row that a live one, or a better stale one, has the same hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Match {
    /// Nothing.
    Harmless,
    Copy,
    /// It is a copy only if the other is live.
    CopyIfLive,
    Version,
}

const MATCHES: [Match; 4] = [Match::Harmless, Match::Copy, Match::CopyIfLive, Match::Version];

/// Rows of one table that follow each other in the spool.
struct Run {
    bytes: Range<u64>,
    first_number: usize,
}

pub struct Gatherer<'a> {
    owners: &'a Owners,
    /// The unique keys of each owner.
    keys: Vec<Vec<Key>>,
    remnants: Remnants,
    count: usize,
    sorter: Sorter<3>,
    filter: FixedBitSet,
    fields: Vec<Field>,
}

impl<'a> Gatherer<'a> {
    pub fn new(owners: &'a Owners, schema: &Arc<Schema>) -> Self {
        let keys =
            owners.all.iter().map(|owner| Uniqueness::of(&owner.table, schema).keys).collect();
        let runs = (0..=owners.all.len()).map(|_| Vec::new()).collect();
        let remnants = Remnants { runs, ..Remnants::default() };
        let filter = FixedBitSet::with_capacity(1 << FILTER_BITS);
        Self {
            owners,
            keys,
            remnants,
            count: 0,
            sorter: Sorter::default(),
            filter,
            fields: Vec::new(),
        }
    }

    /// `table` is a place among the owners.
    pub fn add(
        &mut self,
        table: Option<usize>,
        remnant: &Remnant,
        is_listed: bool,
        payload: &[u8],
    ) -> Result<()> {
        let mut head = [0; 64];
        let head =
            postcard::to_slice(&(remnant, payload.len()), &mut head).map_err(|_| garbled())?;
        let bytes =
            self.remnants.spool.append(head)?.start..self.remnants.spool.append(payload)?.end;
        let runs = &mut self.remnants.runs[table.unwrap_or(self.owners.all.len())];
        match runs
            .last_mut()
            .filter(|run| run.bytes.end == bytes.start && bytes.end - run.bytes.start <= MAX_RUN)
        {
            Some(run) => run.bytes.end = bytes.end,
            None => runs.push(Run { bytes, first_number: self.count }),
        }
        let doubts = [
            remnant.origin == Origin::Uncommitted,
            !remnant.is_certain,
            !is_listed,
            remnant.rowid.is_none(),
        ];
        let rank = doubts.into_iter().fold(1, |rank, doubt| rank << 1 | u64::from(doubt)) << 3
            | u64::from(remnant.origin.rank());
        let place = rank << NUMBER_BITS | self.count as u64;
        self.count += 1;
        for (hash, meaning) in self.hashes(table, remnant.rowid, payload) {
            self.filter.insert((hash >> (64 - FILTER_BITS)) as usize);
            self.sorter.add([hash, place, meaning as u64])?;
        }
        Ok(())
    }

    fn hashes(
        &mut self,
        table: Option<usize>,
        rowid: Option<i64>,
        payload: &[u8],
    ) -> Vec<(u64, Match)> {
        let with = |hash: u64, more: u64| xxh3_64_with_seed(&more.to_le_bytes(), hash);
        let rowid_bits = rowid.map_or(0, i64::cast_unsigned);
        let Some((place, record)) = table.zip(parse(payload, usize::MAX, &mut self.fields)) else {
            return vec![(xxh3_64_with_seed(payload, rowid_bits), Match::Copy)];
        };
        let Owner { table, profile, .. } = &self.owners.all[place];
        let (encoding, has_alias) = (table.dialect.encoding, table.rowid_alias().is_some());
        let seed = |kind: u64| with(place as u64, kind);
        let hash = |hash: u64, value: Option<Value<'_>>, collation| {
            hash_as_key(hash, value?, collation, encoding)
        };
        let values = Vec::from_iter(table.values(0, record));
        let content = values
            .iter()
            .fold(seed(0), |all, &it| hash(all, it, Collation::Binary).unwrap_or(with(all, 0)));
        let mut hashes = match (rowid, has_alias) {
            (None, _) => vec![(content, Match::Copy)],
            (Some(_), true) => {
                vec![(with(content, rowid_bits), Match::Copy), (content, Match::Harmless)]
            }
            // A VACUUM or a REPLACE can have given the live row another rowid.
            (Some(_), false) => {
                vec![(with(content, rowid_bits), Match::Copy), (content, Match::CopyIfLive)]
            }
        };
        let alias = table.columns().position(|(place, _)| table.rowid_alias() == Some(place));
        let keys =
            self.keys[place].iter().filter(|key| key.iter().all(|part| Some(part.column) != alias));
        let keys = keys.zip(2..).filter_map(|(key, number)| {
            key.iter().try_fold(seed(number), |all, part| {
                hash(
                    all,
                    values[part.column],
                    if part.ignores_case { Collation::NoCase } else { Collation::Binary },
                )
            })
        });
        let known = hashes.len();
        hashes.extend(keys.map(|hash| (hash, Match::Version)));
        let has_key = hashes.len() > known;
        hashes.extend(
            rowid
                .filter(|_| has_alias || !has_key)
                .map(|_| (with(seed(1), rowid_bits), Match::Version)),
        );
        if table.has_rowids && !has_key {
            let meaning = if rowid.is_none() { Match::Version } else { Match::Harmless };
            let distinctive = profile.distinctive_in(record).filter_map(|field| {
                hash(seed(!field as u64), record.value(field), Collation::Binary)
            });
            hashes.extend(distinctive.map(|hash| (hash, meaning)));
        }
        hashes
    }

    /// `disputed` are the last pages of the chains that several rows claim.
    pub fn finish(mut self, pager: &Pager, disputed: FxHashSet<u32>) -> Result<Remnants> {
        pager.begin_pass();
        for (place, owner) in self.owners.all.iter().enumerate() {
            if owner.age != Age::Live || self.remnants.runs[place].is_empty() {
                continue;
            }
            for_each_page(pager, &owner.table, &mut |_, _, node| {
                for cell in node.cells().flatten().filter(|_| node.holds_rows()) {
                    let Some(payload) = pager.own_payload(&cell)? else { continue };
                    for (hash, _) in self.hashes(
                        Some(place),
                        owner.table.has_rowids.then_some(cell.rowid),
                        &payload,
                    ) {
                        if self.filter.contains((hash >> (64 - FILTER_BITS)) as usize) {
                            self.sorter.add([hash, 0, 0])?;
                        }
                    }
                }
                Ok(())
            })?;
        }
        let Self { mut remnants, count, sorter, .. } = self;
        let [mut copies, mut of_live, mut of_stale] =
            [(); 3].map(|()| FixedBitSet::with_capacity(count));
        let (mut sorted, mut first) = (sorter.finish()?, None);
        while let Some([hash, place, meaning]) = sorted.pop()? {
            let Some((_, best)) = first.filter(|&(of, _)| of == hash) else {
                first = Some((hash, place));
                continue;
            };
            let number = (place % (1 << NUMBER_BITS)) as usize;
            match (*MATCHES.get(meaning as usize).ok_or_else(garbled)?, best == 0) {
                (Match::Harmless, _) | (Match::CopyIfLive, false) => {}
                _ if number >= count => return Err(garbled()),
                (Match::Copy, _) | (Match::CopyIfLive, true) => copies.insert(number),
                (Match::Version, true) => of_live.insert(number),
                (Match::Version, false) => of_stale.insert(number),
            }
        }
        remnants = Remnants { copies, of_live, of_stale, disputed, ..remnants };
        Ok(remnants)
    }
}

#[derive(Default)]
pub struct Remnants {
    spool: Spool,
    /// For each owner, and then for the rows that have none.
    runs: Vec<Vec<Run>>,
    /// By their numbers: the copies of other rows, and the versions of live and of stale ones.
    copies: FixedBitSet,
    of_live: FixedBitSet,
    of_stale: FixedBitSet,
    disputed: FxHashSet<u32>,
}

impl Remnants {
    /// Visits the rows of one owner that are offered, with their payloads.
    pub fn for_each(
        &self,
        table: Option<usize>,
        mut visit: impl FnMut(&Remnant, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        for run in &self.runs[table.unwrap_or(self.runs.len() - 1)] {
            bytes.clear();
            self.spool.read(run.bytes.clone(), &mut bytes)?;
            let (mut rest, mut numbers) = (&bytes[..], run.first_number..);
            while let Some(number) = numbers.next().filter(|_| !rest.is_empty()) {
                let ((mut remnant, length), after): ((Remnant, usize), _) =
                    postcard::take_from_bytes(rest).map_err(|_| garbled())?;
                let payload;
                (payload, rest) = after.split_at_checked(length).ok_or_else(garbled)?;
                remnant.standing = match remnant.standing {
                    // The rowid is the live row's, and nothing else is: that much was known.
                    Standing::RowidIsLive => Standing::RowidIsLive,
                    _ if self.of_live.contains(number) => Standing::VersionOfLiveRow,
                    Standing::Deleted | Standing::DeletedOrOlder
                        if self.of_stale.contains(number) =>
                    {
                        Standing::OtherVersion
                    }
                    standing => standing,
                };
                let is_withheld = self.copies.contains(number)
                    || remnant.chain.is_some_and(|page| self.disputed.contains(&page));
                if !is_withheld {
                    visit(&remnant, payload)?;
                }
            }
        }
        Ok(())
    }
}
