//! Which table a stale page belonged to. The state that it was part of is gone, so this goes by
//! the shape of its records, and by its ties to the tables of today.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::carve::Carved;
use super::profile::Profile;
use super::reader::{Origin, StalePage};
use crate::engines::sqlite::pages::record::Record;
use crate::engines::sqlite::pages::schema::{Index, Object, SchemaRow, objects};
use crate::engines::sqlite::rows::MAX_DEPTH;
use crate::engines::sqlite::rows::finder::Finder;
use crate::engines::sqlite::rows::table::{Fit, Table, parse};
use crate::error::Result;
use crate::rows::Query;

/// How many rows of a page are looked up in each table that it fits.
const SAMPLE: usize = 16;

/// A table that stale rows may be of.
pub struct Owner {
    pub table: Arc<Table>,
    pub profile: Profile,
    pub age: Age,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Age {
    Live,
    /// A definition that a live table of its name once had.
    Former,
    Dropped,
}

/// How a stale row compares with the live one that has its rowid or primary key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kinship {
    NoRow,
    Copy,
    /// They share a value that few others do.
    Version,
    Other,
}

impl Owner {
    pub fn kinship(
        &self,
        finder: &mut Finder<'_>,
        rowid: Option<i64>,
        payload: &[u8],
    ) -> Result<Kinship> {
        let can_be_found = self.age != Age::Dropped && (rowid.is_some() || !self.table.has_rowids);
        let live = if can_be_found {
            finder.find(&self.table, rowid.unwrap_or(0), payload)?
        } else {
            None
        };
        let Some(live) = live else { return Ok(Kinship::NoRow) };
        let mut fields = [Vec::new(), Vec::new()];
        let [own_fields, live_fields] = &mut fields;
        let Some((own, live)) =
            parse(payload, usize::MAX, own_fields).zip(parse(&live, usize::MAX, live_fields))
        else {
            return Ok(Kinship::Other);
        };
        let is_shared = |field| own.value(field) == live.value(field);
        Ok(if self.table.values(0, own).eq(self.table.values(0, live)) {
            Kinship::Copy
        } else if !self.table.has_rowids || self.profile.distinctive_in(own).any(is_shared) {
            Kinship::Version
        } else {
            Kinship::Other
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Table(usize),
    /// The user has named it, or it fits best, but it may be another's.
    Guess(usize),
    Unknown,
    /// It may be a page of an index, or is of a table that was not chosen.
    Skip,
}

/// What speaks for a table, from the weakest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// The table would take these values, but has none like them.
    Unlike,
    /// The table has other rows under these rowids.
    Contradicted,
    /// The rows lack columns that all the table's own have, or have no use for its rowid.
    OddShape,
    Shape,
    /// The page hangs from the table's root.
    Root,
    /// The table still has some of these rows.
    Shared,
}

#[derive(Default)]
pub struct Owners {
    pub all: Vec<Owner>,
    indexes: Vec<(SchemaRow, Arc<Table>, Index)>,
    /// For a run and a page, the stale interior page that points to it; `None` if several do.
    parents: FxHashMap<(u32, u32), Option<u32>>,
    /// Under auto-vacuum, a new table takes its root page away from whichever tree had it.
    pub moves_roots: bool,
}

impl Owners {
    /// Takes in a definition from a stale page, unless a table that is known accounts for it.
    pub fn add_old_table(&mut self, table: Table) {
        let columns =
            |table: &Table| Vec::from_iter(table.columns().map(|(_, it)| it.name.clone()));
        let is_namesake = |owner: &&Owner| owner.table.name().eq_ignore_ascii_case(table.name());
        // A table keeps its root when it is renamed or gains a column.
        let is_known = |owner: &Owner| {
            (is_namesake(&owner)
                || (owner.age == Age::Live && owner.table.row.root == table.row.root))
                && owner.table.has_rowids == table.has_rowids
                && columns(&owner.table).starts_with(&columns(&table))
        };
        if table.definition.is_none() || self.all.iter().any(is_known) {
            return;
        }
        let age = if self.all.iter().filter(is_namesake).any(|it| it.age == Age::Live) {
            Age::Former
        } else {
            Age::Dropped
        };
        self.all.push(Owner { table: Arc::new(table), profile: Profile::default(), age });
    }

    pub fn add_index(&mut self, row: &SchemaRow) {
        let mut tables =
            self.all.iter().filter(|it| it.table.name().eq_ignore_ascii_case(&row.table));
        let index = tables.find_map(|owner| {
            match objects([&*owner.table.row, row], owner.table.dialect).pop()? {
                Object::Index { index, .. } => Some((row.clone(), owner.table.clone(), index)),
                _ => None,
            }
        });
        let is_new = self.indexes.iter().all(|it| it.0 != *row);
        self.indexes.extend(index.filter(|_| is_new));
    }

    pub fn note_children(&mut self, run: u32, page: u32, children: impl Iterator<Item = u32>) {
        for child in children {
            let parent = self.parents.entry((run, child)).or_insert(Some(page));
            parent.take_if(|&mut parent| parent != page);
        }
    }

    /// Whose `cells` are, which lie on `stale`.
    pub fn of(
        &self,
        stale: &StalePage,
        cells: &[Carved],
        has_rowids: bool,
        finder: &mut Finder<'_>,
        query: &Query,
    ) -> Result<Verdict> {
        let StalePage { run, page, .. } = *stale;
        let mut fields = Vec::new();
        let mut all_records = |test: &mut dyn FnMut(Record<'_>) -> bool| {
            cells.iter().all(|it| {
                Record::parse(&it.local, it.length, usize::MAX, &mut fields).is_some_and(&mut *test)
            })
        };
        let lookalikes = self.indexes.iter().filter(|(_, table, index)| {
            !has_rowids && all_records(&mut |record| table.fits_index(index, record))
        });
        let lookalikes = Vec::from_iter(lookalikes.map(|(_, table, _)| table.name()));
        let parent = |&page: &u32| *self.parents.get(&(run, page))?;
        let top = std::iter::successors(Some(page), parent).take(MAX_DEPTH).last();
        let top = top.filter(|&top| !self.moves_roots || top != page);
        // A first field that is always NULL is the mark of an INTEGER PRIMARY KEY.
        let has_alias = all_records(&mut |record| record.serial_type(0) == 0);

        let mut candidates = Vec::new();
        for (place, owner) in
            self.all.iter().enumerate().filter(|(_, it)| it.table.has_rowids == has_rowids)
        {
            let Owner { table, profile, .. } = owner;
            let (mut is_usual, mut alike) = (false, 0);
            let fits = all_records(&mut |record| {
                let fit = table.fit(record);
                alike += usize::from(profile.resembles(table, record));
                is_usual |=
                    fit == Some(Fit::Exact) || profile.field_counts.contains(&record.field_count());
                fit.is_some_and(|fit| fit <= Fit::Short)
            });
            if !fits {
                continue;
            }
            let mut kinships = Vec::new();
            for cell in cells
                .iter()
                .filter(|it| it.first_overflow.is_none())
                .step_by(cells.len().div_ceil(SAMPLE))
            {
                kinships.push(owner.kinship(finder, cell.rowid, &cell.local)?);
            }
            let count = |kinship| kinships.iter().filter(|&&it| it == kinship).count();
            // An entry of the table's own index can equal one of its rows. Versions alone prove
            // nothing, since two tables may share their ids and a time.
            let versions = if has_rowids { count(Kinship::Version) } else { 0 };
            let evidence = match () {
                _ if count(Kinship::Copy) > 0
                    && count(Kinship::Copy) + versions > count(Kinship::Other)
                    && !lookalikes.contains(&table.name()) =>
                {
                    Evidence::Shared
                }
                _ if !lookalikes.is_empty() => continue,
                _ if is_usual && top == Some(table.row.root) => Evidence::Root,
                _ if alike * 2 < cells.len() => Evidence::Unlike,
                // An old image of a page may be from before an UPDATE of all its rows.
                _ if is_usual
                    && stale.is_in_database()
                    && count(Kinship::Other) * 2 > kinships.len()
                    && profile.tells_rows_apart() =>
                {
                    Evidence::Contradicted
                }
                _ if is_usual
                    && (!has_alias
                        || table.rowid_alias() == Some(0)
                        || profile.may_start_with_null()) =>
                {
                    Evidence::Shape
                }
                _ => Evidence::OddShape,
            };
            candidates.push((evidence, place));
        }
        let is_contested = self.is_contested(stale, &candidates);
        Ok(match self.choose(candidates, has_rowids, query) {
            Verdict::Table(place) if is_contested => Verdict::Guess(place),
            verdict => verdict,
        })
    }

    /// Whether a page from the log may be of another table than the one that fits best.
    fn is_contested(&self, stale: &StalePage, candidates: &[(Evidence, usize)]) -> bool {
        let Some(&(best, place)) = candidates.iter().max() else { return false };
        let name = |place: usize| self.all[place].table.name();
        let rivals = candidates.iter().filter(|it| name(it.1) != name(place));
        let Some(rival) = rivals.map(|it| it.0).max() else { return false };
        match best {
            _ if stale.is_in_database() => false,
            Evidence::Shared => false,
            // The frame that shows the page under another parent may have been overwritten.
            Evidence::Root => {
                matches!(stale.origin, Origin::EarlierGeneration { .. }) && rival >= Evidence::Shape
            }
            // Tables may have been altered and refilled since, so their rows rule none of them out.
            _ => true,
        }
    }

    fn choose(
        &self,
        mut candidates: Vec<(Evidence, usize)>,
        has_rowids: bool,
        query: &Query,
    ) -> Verdict {
        let name = |&(_, place): &(Evidence, usize)| self.all[place].table.name();
        let Some(best) = candidates.iter().map(|it| it.0).max() else {
            return if has_rowids { Verdict::Unknown } else { Verdict::Skip };
        };
        candidates.retain(|it| it.0 == best);
        candidates.sort_by_key(|&(_, place)| self.all[place].age);
        let is_one_table =
            |all: &[_]| all.iter().all(|it| name(it).eq_ignore_ascii_case(name(&all[0])));
        let is_decided = is_one_table(&candidates);
        candidates.retain(|it| query.admits_table(name(it)));
        let Some(&(_, place)) = candidates.first() else { return Verdict::Skip };
        let is_doubtful = best == Evidence::Unlike
            || (best == Evidence::OddShape && self.all[place].profile.rows > 0);
        match (is_decided && !is_doubtful, !query.tables.is_empty() && is_one_table(&candidates)) {
            (true, _) => Verdict::Table(place),
            (false, true) => Verdict::Guess(place),
            (false, false) => Verdict::Unknown,
        }
    }
}
