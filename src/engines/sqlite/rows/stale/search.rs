//! Goes through all free space and all stale pages, and gathers the rows that are not live.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::carve::{Carved, Shape, infer_rowids};
use super::live::for_each_page;
use super::owner::{Age, Kinship, Owner, Owners, Verdict};
use super::profile::Profile;
use super::reader::{Origin, Reader, StalePage};
use super::remnants::{Gatherer, Remnant, Remnants};
use crate::engines::sqlite::database::freelist_trunk;
use crate::engines::sqlite::pages::btree::{Coverage, Node, sound_node};
use crate::engines::sqlite::pages::record::{Encoding, Record};
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::engines::sqlite::rows::finder::Finder;
use crate::engines::sqlite::rows::history::Unknown;
use crate::engines::sqlite::rows::schema::Schema;
use crate::engines::sqlite::rows::table::Table;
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

pub struct Search<'a> {
    reader: &'a Reader<'a>,
    owners: &'a Owners,
    query: &'a Query,
    /// Whether an old frame's version of a live row is offered. It is not if the log's own changes show it.
    offers_old_frames: bool,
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
        offers_old_frames: bool,
    ) -> Result<(Remnants, Tally)> {
        let (finder, gatherer) = (Finder::new(reader.pager), Gatherer::new(owners, schema));
        let (tally, chains) = Default::default();
        let mut search =
            Self { reader, owners, query, offers_old_frames, finder, gatherer, tally, chains };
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
            let verdict = self.owners.of(
                (stale.run, stale.page),
                cells,
                has_rowids,
                &mut self.finder,
                self.query,
            )?;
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
        for mut cell in cells {
            let start = xxh3_64_with_seed(&cell.local, cell.length);
            let Ok(last_page) = self.reader.complete(stale, &mut cell, is_listed)? else {
                let live = owner.zip(cell.rowid).filter(|(it, _)| it.age == Age::Live);
                let is_live = live
                    .map(|(it, rowid)| self.finder.find(&it.table, rowid, &[]))
                    .transpose()?
                    .flatten()
                    .is_some();
                let is_counted = !is_live && is_listed && self.tally.cut_rows.len() < MAX_CUT_ROWS;
                self.tally.cut_rows.extend(is_counted.then_some(start));
                continue;
            };
            let kinship = match owner {
                Some(owner) => owner.kinship(&mut self.finder, cell.rowid, &cell.local)?,
                None => self.kinship_with_any(&cell)?,
            };
            let offers_versions = is_listed
                && match stale.origin {
                    Origin::FreePage | Origin::FreeSpace => false,
                    Origin::OldFrame | Origin::ShadowedPage => self.offers_old_frames,
                    Origin::EarlierGeneration { .. }
                    | Origin::ColdJournal
                    | Origin::Uncommitted => true,
                };
            let standing = match (kinship, owner) {
                (Kinship::Copy, _) => continue,
                (Kinship::Version, _) => Standing::VersionOfLiveRow,
                (Kinship::Other, _) => Standing::RowidIsLive,
                (Kinship::NoRow, Some(owner)) if owner.table.has_rowids && cell.rowid.is_none() => {
                    Standing::DeletedOrOlder
                }
                (Kinship::NoRow, _) => Standing::Deleted,
            };
            let is_repeat = matches!(stale.origin, Origin::OldFrame | Origin::ShadowedPage)
                && !self.offers_old_frames;
            if is_repeat && matches!(standing, Standing::VersionOfLiveRow | Standing::RowidIsLive) {
                continue;
            }
            let is_in_database = matches!(stale.origin, Origin::FreePage | Origin::FreeSpace);
            let chain = (last_page != 0 && is_in_database).then_some(last_page);
            if let Some(page) = chain {
                self.chains.entry(page).or_insert(Some(start)).take_if(|claim| *claim != start);
            }
            let is_committed = match stale.origin {
                Origin::Uncommitted => false,
                Origin::EarlierGeneration { .. } => stale.end.is_some(),
                _ => true,
            };
            let is_owner_sure = !matches!(verdict, Verdict::Guess(_))
                && owner.is_none_or(|it| it.age != Age::Live || it.profile.is_whole);
            let remnant = Remnant {
                rowid: cell.rowid,
                is_rowid_inferred: cell.is_rowid_inferred,
                is_certain: is_listed
                    && cell.first_overflow.is_none()
                    && is_committed
                    && is_owner_sure,
                origin: stale.origin,
                offset: stale.offset,
                standing,
                offers_versions,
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

/// The cells in the free space of a b-tree page. An interior page may once have been a leaf.
fn carve_node(shape: &Shape<'_>, page: &[u8], node: &Node<'_>) -> Vec<Carved> {
    let blocks = node.freeblocks().filter(|_| node.right_child().is_none());
    let mut cells =
        Vec::from_iter(blocks.chain([node.gap()]).flat_map(|free| shape.carve(page, free)));
    if node.is_table() && node.holds_rows() {
        infer_rowids(&mut cells, node.cells().flatten().map(|cell| (cell.extent(), cell.rowid)));
    }
    cells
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

/// The tables of `schema`, and those that only the deleted rows of the schema still define.
pub fn find_owners(reader: &Reader<'_>, schema: &Schema) -> Result<Owners> {
    let (pager, dialect) = (reader.pager, reader.pager.geometry.dialect);
    let mut owners = Owners::default();
    owners.moves_roots = pager.geometry.has_pointer_maps;
    pager.begin_pass();
    for table in schema.tables.values().filter(|table| table.definition.is_some()) {
        owners.all.push(Owner {
            table: table.clone(),
            profile: Profile::of(pager, table)?,
            age: Age::Live,
        });
    }
    let (schema_table, mut old_rows) = (Table::of_schema(dialect), Vec::<SchemaRow>::new());
    let no_profile = Profile::default();
    let shape = Shape::of(&schema_table, &no_profile);
    let mut seen = FxHashSet::default();
    let mut take = |stale: &StalePage, cells: Vec<Carved>, is_listed| {
        for mut cell in cells {
            if reader.complete(stale, &mut cell, is_listed)?.is_ok()
                && seen.insert(xxh3_64_with_seed(&cell.local, 0))
            {
                let row =
                    SchemaRow::parse(&cell.local, cell.length, dialect.encoding, &mut Vec::new());
                old_rows.extend(row.filter(SchemaRow::is_plausible));
            }
        }
        Ok::<_, crate::error::Error>(())
    };
    let table_word = dialect.encoding.encode("CREATE TABLE ");
    for stale in reader.pages() {
        let Ok(page) = reader.read(&stale)? else { continue };
        let node = Node::parse(stale.page, &page).filter(Node::has_plausible_header);
        if let Some(node) = node.as_ref().filter(|node| node.right_child().is_some()) {
            owners.note_children(stale.run, stale.page, node.children());
        }
        if memchr::memmem::find(&page, &table_word).is_none() {
            continue;
        }
        match node.filter(|node| node.is_table()) {
            Some(node) => {
                let listed = node.cells().flatten().filter(|_| node.holds_rows());
                take(&stale, listed.map(|cell| Carved::of_listed(&cell, true)).collect(), true)?;
                take(&stale, carve_node(&shape, &page, &node), false)?;
            }
            None => take(&stale, shape.carve(&page, 0..page.len()), false)?,
        }
    }
    for_each_page(pager, &schema_table, &mut |number, page, node| {
        let stale = StalePage::of_database(number, pager.image.page_size, Origin::FreeSpace);
        take(&stale, carve_node(&shape, page, node), false)
    })?;
    // Of a table's definitions, the longest is the one with all the columns that were added.
    old_rows.sort_by_key(|row| std::cmp::Reverse(row.sql.as_ref().map_or(0, String::len)));
    for row in old_rows.iter().filter(|row| row.is("table") && row.has_tree()) {
        owners.add_old_table(Table::new(Arc::new(row.clone()), dialect));
    }
    let rows = schema.rows.values().flatten().map(|row| &**row).chain(&old_rows);
    rows.filter(|row| row.is("index")).for_each(|row| owners.add_index(row));
    Ok(owners)
}
