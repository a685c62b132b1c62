//! Goes through all free space and all stale pages, and gathers the rows that are not live.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::carve::{Carved, Shape, carve_node};
use super::live::for_each_page;
use super::owner::{Age, Kinship, Owners, Verdict};

use super::reader::{Origin, Reader, StalePage};
use super::remnants::{Gatherer, Remnant, Remnants};
use crate::engines::sqlite::database::freelist_trunk;
use crate::engines::sqlite::pages::btree::{Coverage, sound_node};
use crate::engines::sqlite::pages::record::{Encoding, Record};
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::engines::sqlite::rows::finder::Finder;
use crate::engines::sqlite::rows::history::Unknown;
use crate::engines::sqlite::rows::schema::Schema;

use crate::error::Result;
use crate::rows::{Query, Standing};

/// Beyond this many, the rows that lack their overflow pages are no longer counted.
const MAX_CUT_ROWS: usize = 1 << 20;

/// What the search met besides rows.
#[derive(Default)]
pub struct Tally {
    /// The free pages and freeblocks of the database, and how many of them are all zeros.
    pub free: u64,
    pub erased: u64,
    pub unreadable_pages: u64,
    /// A hash for each row whose overflow pages are gone.
    pub cut_rows: FxHashSet<u64>,
}

impl Tally {
    fn add_free(&mut self, bytes: &[u8]) {
        self.free += u64::from(!bytes.is_empty());
        self.erased += u64::from(!bytes.is_empty() && bytes.iter().all(|&byte| byte == 0));
    }
}

/// What becomes of the older versions of live rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Versions {
    Listed,
    /// A database is full of them, from whenever a row was moved and later updated.
    OnRequest,
    /// The log's own changes show them, with their transactions.
    Never,
}

pub struct Search<'a> {
    reader: &'a Reader<'a>,
    owners: &'a Owners,
    query: &'a Query,
    old_frame_versions: Versions,
    finder: Finder<'a>,
    gatherer: Gatherer<'a>,
    tally: Tally,
    /// For the last page of each chain of free pages, a hash of the row that claims it; `None` if several do.
    chains: FxHashMap<u32, Option<u64>>,
}

impl<'a> Search<'a> {
    pub fn run(
        reader: &'a Reader<'a>,
        (owners, schema): (&'a Owners, &Arc<Schema>),
        query: &'a Query,
        old_frame_versions: Versions,
    ) -> Result<(Remnants, Tally)> {
        let (finder, gatherer) = (Finder::new(reader.pager), Gatherer::new(owners, schema));
        let (tally, chains) = Default::default();
        let mut search =
            Self { reader, owners, query, old_frame_versions, finder, gatherer, tally, chains };
        let shapes = Vec::from_iter(owners.all.iter().map(|it| Shape::of(&it.table, &it.profile)));
        reader.pager.begin_pass();
        for stale in reader.pages() {
            match reader.read(&stale)? {
                Ok(page) => search.stale_page(&stale, &page, &shapes)?,
                Err(why) => search.tally.unreadable_pages += u64::from(why == Unknown::BadSector),
            }
        }
        for (place, owner) in owners.all.iter().enumerate() {
            if owner.age != Age::Live || !query.admits_table(owner.table.name()) {
                continue;
            }
            for_each_page(reader.pager, &owner.table, &mut |number, page, node| {
                node.freeblocks().for_each(|block| search.tally.add_free(&page[block][4..]));
                let stale =
                    StalePage::of_database(number, reader.pager.image.page_size, Origin::FreeSpace);
                let cells = carve_node(&shapes[place], page, node);

                search.take(&stale, Verdict::Table(place), cells, false)
            })?;
        }
        let Self { gatherer, mut tally, chains, .. } = search;
        let disputed =
            FxHashSet::from_iter(chains.into_iter().filter(|it| it.1.is_none()).map(|it| it.0));
        tally.cut_rows.extend(disputed.iter().map(|&page| u64::from(page)));
        Ok((gatherer.finish(reader.pager, disputed)?, tally))
    }

    fn stale_page(&mut self, stale: &StalePage, page: &[u8], shapes: &[Shape<'_>]) -> Result<()> {
        let is_trunk =
            stale.origin == Origin::FreePage && self.reader.freelist.trunks.contains(stale.page);
        let node = sound_node(stale.page, page, &mut Coverage::default()).filter(|_| !is_trunk);
        let free = match &node {
            Some(node) => node.gap(),
            None if is_trunk => 8 + 4 * freelist_trunk(page).1.count()..page.len(),
            None => 0..0,
        };
        if stale.origin == Origin::FreePage {
            self.tally.add_free(&page[if is_trunk { free.start } else { 0 }..]);
        }
        let encoding = self.reader.pager.geometry.dialect.encoding;
        let listed = node.iter().filter(|it| it.holds_rows()).flat_map(|node| {
            node.cells().flatten().map(|cell| Carved::of_listed(&cell, node.is_table()))
        });
        let listed = Vec::from_iter(listed);
        let kinds: &[bool] = node
            .as_ref()
            .map_or(&[true, false], |it| if it.is_table() { &[true] } else { &[false] });
        for &has_rowids in kinds {
            // With no cell listed, those that have kept their start must tell whose page it was.
            let unlisted = if listed.is_empty() {
                Shape::unknown(has_rowids, encoding).carve(page, free.clone())
            } else {
                Vec::new()
            };
            let sample = if listed.is_empty() { commonest_width(unlisted) } else { Vec::new() };
            let cells = if listed.is_empty() { &sample } else { &listed };
            if cells.is_empty() || is_of_schema(cells, encoding) {
                continue;
            }
            let verdict = self.owners.of(stale, cells, has_rowids, &mut self.finder, self.query)?;
            let carved = match (verdict, &node) {
                (Verdict::Table(place) | Verdict::Guess(place), Some(node)) => {
                    carve_node(&shapes[place], page, node)
                }
                (Verdict::Table(place) | Verdict::Guess(place), None) => {
                    shapes[place].carve(page, free.clone())
                }
                (Verdict::Unknown, _) if sample.len() > 2 => sample,
                (Verdict::Unknown | Verdict::Skip, _) => Vec::new(),
            };
            self.take(stale, verdict, listed, true)?;
            return self.take(stale, verdict, carved, false);
        }
        Ok(())
    }

    fn take(
        &mut self,
        stale: &StalePage,
        verdict: Verdict,
        cells: Vec<Carved>,
        is_listed: bool,
    ) -> Result<()> {
        let table = match verdict {
            Verdict::Table(place) | Verdict::Guess(place) => Some(place),
            Verdict::Unknown => None,
            Verdict::Skip => return Ok(()),
        };
        let owner = table.map(|place| &self.owners.all[place]);
        let is_owner_sure = !matches!(verdict, Verdict::Guess(_))
            && owner.is_none_or(|it| it.age != Age::Live || it.profile.is_whole);
        let is_page_certain = is_listed && is_owner_sure && !stale.may_be_uncommitted();
        let versions = match stale.origin {
            Origin::FreePage | Origin::FreeSpace => Versions::OnRequest,
            Origin::OldFrame | Origin::ShadowedPage => self.old_frame_versions,
            Origin::EarlierGeneration { .. } | Origin::ColdJournal | Origin::Uncommitted => {
                Versions::Listed
            }
        };
        for mut cell in cells {
            let start = xxh3_64_with_seed(&cell.local, cell.length);
            let Ok(last_page) = self.reader.complete(stale, &mut cell, is_listed)? else {
                let live = match owner.zip(cell.rowid).filter(|(it, _)| it.age == Age::Live) {
                    Some((owner, rowid)) => self.finder.find(&owner.table, rowid, &[])?,
                    None => None,
                };
                if is_listed && live.is_none() && self.tally.cut_rows.len() < MAX_CUT_ROWS {
                    self.tally.cut_rows.insert(start);
                }
                continue;
            };
            let kinship = match owner {
                Some(owner) => owner.kinship(&mut self.finder, cell.rowid, &cell.local)?,
                None => self.kinship_with_any(&cell)?,
            };
            let has_lost_rowid =
                cell.rowid.is_none() && owner.is_some_and(|it| it.table.has_rowids);
            let standing = match (kinship, versions) {
                (Kinship::Copy, _) | (Kinship::Version | Kinship::Other, Versions::Never) => {
                    continue;
                }
                (Kinship::Version, _) => Standing::VersionOfLiveRow,
                (Kinship::Other, _) => Standing::RowidIsLive,
                (Kinship::NoRow, _) if has_lost_rowid => Standing::DeletedOrOlder,
                (Kinship::NoRow, _) => Standing::Deleted,
            };
            let chain = (last_page != 0 && stale.is_in_database()).then_some(last_page);
            if let Some(page) = chain {
                self.chains.entry(page).or_insert(Some(start)).take_if(|claim| *claim != start);
            }
            let remnant = Remnant {
                rowid: cell.rowid,
                is_rowid_inferred: cell.is_rowid_inferred,
                is_certain: is_page_certain && cell.first_overflow.is_none(),
                origin: stale.origin,
                offset: stale.offset,
                standing,
                offers_versions: is_listed && versions == Versions::Listed,
                chain,
            };
            // The gap above a page's cells counts as free space only if it held a row.
            self.tally.free = self.tally.free.max((stale.origin == Origin::FreeSpace).into());
            self.gatherer.add(table, &remnant, is_listed, &cell.local)?;
        }
        Ok(())
    }

    /// For a row of no known table.
    fn kinship_with_any(&mut self, cell: &Carved) -> Result<Kinship> {
        for owner in self
            .owners
            .all
            .iter()
            .filter(|it| it.age == Age::Live && it.table.has_rowids == cell.rowid.is_some())
        {
            if self
                .finder
                .find(&owner.table, cell.rowid.unwrap_or(0), &cell.local)?
                .is_some_and(|it| it == cell.local)
            {
                return Ok(Kinship::Copy);
            }
        }
        Ok(Kinship::NoRow)
    }
}

/// The cells that have as many fields as most do. The others are likely to be noise.
fn commonest_width(mut cells: Vec<Carved>) -> Vec<Carved> {
    let width = |cell: &Carved| {
        Record::parse(&cell.local, cell.length, usize::MAX, &mut Vec::new())
            .map(|it| it.field_count())
    };
    let mut counts = std::collections::BTreeMap::<_, usize>::new();
    cells.iter().for_each(|cell| *counts.entry(width(cell)).or_default() += 1);
    let commonest = counts.into_iter().max_by_key(|&(_, count)| count).map(|it| it.0);
    cells.retain(|cell| Some(width(cell)) == commonest);
    cells
}

fn is_of_schema(cells: &[Carved], encoding: Encoding) -> bool {
    cells.iter().all(|cell| SchemaRow::may_begin(&cell.local, cell.length, encoding))
}
