//! Finds the tables of the pages that no tree reaches and the freelist does not list.
//!
//! An orphan may be a live page whose parent is lost, or a free one whose trunk is. Its rows are
//! adopted only if they cannot be deleted rows, and can be those of just one table.

use std::cmp::Ordering;

use rustc_hash::FxHashSet;

use super::indexes::{Agreement, State};
use super::key::{Bounds, Flaw, Hole, Key, hole_of};
use super::page::{Claims, GoodRow, PageRows};
use super::survey::Surveyed;
use crate::engines::sqlite::pages::btree::{Coverage, Node, sound_node};
use crate::engines::sqlite::pages::freelist::Freelist;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::Record;
use crate::engines::sqlite::rows::table::Fit;
use crate::error::Result;

/// What speaks for a page being one table's, from the weakest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    /// Its rows could be from before a column was added.
    ShortShape,
    Shape,
    /// The same, and their keys lie in a hole.
    ShortShapeAndKeys,
    ShapeAndKeys,
    /// The table's witness lacks just these rows.
    Index,
}

/// A run of rows on an orphan, between which no other row can lie.
struct Span {
    hole: usize,
    first: Key,
    last: Key,
    page: u32,
}

/// A sound page that was not adopted.
pub struct Stray {
    pub page: u32,
    pub rows: u64,
    /// The places of the tables that it fits best.
    pub tables: Vec<usize>,
    pub may_fill_hole: bool,
    pub children: Vec<u32>,
    pub has_rowids: bool,
}

pub struct Adoption<'a> {
    pub pager: &'a Pager,
    pub claims: &'a mut Claims,
    pub freelist: &'a Freelist,
    pub tables: &'a mut [Surveyed],
    /// Whether every table is known. If not, an orphan may be any other's.
    pub is_schema_whole: bool,
}

impl Adoption<'_> {
    /// Adopts what it can, and narrows the tables' holes to what is still missing.
    pub fn run(&mut self) -> Result<Vec<Stray>> {
        let (mut strays, mut rows) = (Vec::new(), PageRows::default());
        let mut spans = Vec::from_iter(self.tables.iter().map(|_| Vec::new()));
        let is_orphan =
            |it: &Self, page| !it.claims.is_taken(page) && !it.freelist.pages.contains(page);
        let trusts_keys = self.freelist.is_whole() && self.is_schema_whole;
        self.pager.begin_pass();
        for number in self.pager.pages() {
            let page = if is_orphan(self, number) { self.pager.read(number)?.ok() } else { None };
            let node =
                page.as_ref().and_then(|it| sound_node(number, it, &mut Coverage::default()));
            let Some(node) = node else { continue };
            let (evidence, tables) = self.best_tables(number, &node, &mut rows)?;
            let is_index_page = self.may_be_of_index(&node);
            match (evidence, &tables[..]) {
                (Some(Evidence::Index), &[place]) => self.adopt(place, number, &mut rows)?,
                (Some(Evidence::ShapeAndKeys | Evidence::ShortShapeAndKeys), &[place])
                    if trusts_keys && !is_index_page =>
                {
                    self.read_as(place, number, &node, &mut rows)?;
                    spans[place].extend(self.spans_of(place, number, &node, &rows));
                }
                _ if is_index_page && evidence < Some(Evidence::ShortShapeAndKeys) => {
                    self.claims.take(number);
                }
                _ => strays.push(Stray {
                    may_fill_hole: evidence >= Some(Evidence::ShortShapeAndKeys),
                    ..stray(number, &node, tables)
                }),
            }
        }
        for (place, spans) in spans.iter_mut().enumerate() {
            strays.extend(self.adopt_spans(place, spans, &mut rows)?);
        }
        strays.sort_by_key(|stray| stray.page);
        // A rowid table's interior pages hold no rows, so their loss costs none.
        let is_spent = |page| {
            strays
                .binary_search_by_key(&page, |it: &Stray| it.page)
                .is_ok_and(|at| strays[at].rows == 0)
        };
        let is_all_found = trusts_keys
            && !self.pager.is_cut()
            && self.pager.pages().all(|page| {
                !is_orphan(self, page) || is_spent(page) || page > self.pager.page_count()
            });
        for (table, spans) in self.tables.iter_mut().zip(spans) {
            table.found.holes = match &table.indexes.witness {
                Some(witness) => witness.remaining(&table.found.holes, &table.table),
                None => remaining(table, &spans, is_all_found),
            };
        }
        Ok(strays)
    }

    /// Reads an orphan as the rows of one table, and leaves it unclaimed.
    fn read_as(
        &mut self,
        place: usize,
        number: u32,
        node: &Node<'_>,
        rows: &mut PageRows,
    ) -> Result<()> {
        let Surveyed { table, indexes, .. } = &self.tables[place];
        rows.read(self.pager, self.claims, (table, indexes), node)?;
        self.claims.release(number);
        Ok(())
    }

    fn best_tables(
        &mut self,
        number: u32,
        node: &Node<'_>,
        rows: &mut PageRows,
    ) -> Result<(Option<Evidence>, Vec<usize>)> {
        let (mut best, mut places) = (None, Vec::new());
        for place in (0..self.tables.len()).filter(|_| node.holds_rows()) {
            if self.tables[place].table.has_rowids != node.is_table() {
                continue;
            }
            self.read_as(place, number, node, rows)?;
            let evidence = evidence(&self.tables[place], rows);
            if evidence > best {
                (best, places) = (evidence, Vec::new());
            }
            places.extend((evidence.is_some() && evidence == best).then_some(place));
        }
        Ok((best, places))
    }

    /// Whether it may be a page of an index that has lost some.
    fn may_be_of_index(&self, node: &Node<'_>) -> bool {
        let mut fields = Vec::new();
        let mut indexes =
            self.tables.iter().flat_map(|it| it.indexes.all.iter().map(move |index| (it, index)));
        !node.is_table()
            && indexes.any(|(surveyed, index)| {
                index.agreement != Agreement::Agrees
                    && node.cells().flatten().all(|cell| {
                        let record =
                            Record::parse(cell.local, cell.length, usize::MAX, &mut fields);
                        record.is_some_and(|it| surveyed.table.fits_index(&index.definition, it))
                    })
            })
    }

    fn adopt(&mut self, place: usize, number: u32, rows: &mut PageRows) -> Result<()> {
        let Ok(page) = self.pager.read(number)? else { return Ok(()) };
        let Some(node) = Node::parse(number, &page) else { return Ok(()) };
        let Surveyed { table, indexes, found, uncertain, .. } = &mut self.tables[place];
        self.claims.take(number);
        rows.read(self.pager, self.claims, (table, indexes), &node)?;
        let (found, state) = if self.freelist.is_whole() {
            (found, State::Found)
        } else {
            (uncertain, State::Assumed)
        };
        found.add_page(number, rows);
        if let Some(witness) = &mut indexes.witness {
            rows.good().for_each(|(_, row)| witness.mark(&row.key, table, state));
        }
        Ok(())
    }

    fn spans_of(&self, place: usize, page: u32, node: &Node<'_>, rows: &PageRows) -> Vec<Span> {
        let Surveyed { table, found, .. } = &self.tables[place];
        let is_leaf = node.right_child().is_none();
        let runs = rows.rows.chunk_by(|one, next| is_leaf && one.is_ok() && next.is_ok());
        let span = |run: &[Result<GoodRow, Flaw>]| {
            let [first, last] =
                [run.first()?, run.last()?].map(|row| Some(row.as_ref().ok()?.key.clone()));
            Some(Span {
                hole: hole_of(&found.holes, first.as_ref()?, table)?,
                first: first?,
                last: last?,
                page,
            })
        };
        runs.filter_map(span).collect()
    }

    /// Adopts the pages whose keys overlap with no other's, and leaves only their spans, in order.
    fn adopt_spans(
        &mut self,
        place: usize,
        spans: &mut Vec<Span>,
        rows: &mut PageRows,
    ) -> Result<Vec<Stray>> {
        let table = self.tables[place].table.clone();
        let is_ordered = table.has_known_order();
        if is_ordered {
            spans.sort_by(|one, other| {
                one.first.compare(&other.first, &table).unwrap_or(Ordering::Equal)
            });
        }
        let (mut clashing, mut furthest) = (Vec::new(), None::<&Span>);
        for span in spans.iter().filter(|_| is_ordered) {
            if let Some(other) =
                furthest.filter(|other| !other.last.may_precede(&span.first, &table))
            {
                clashing.extend([other.page, span.page]);
            }
            furthest =
                furthest.filter(|other| span.last.may_precede(&other.last, &table)).or(Some(span));
        }
        clashing.sort_unstable();
        clashing.dedup();
        spans.retain(|span| clashing.binary_search(&span.page).is_err());
        for span in spans.iter() {
            if !self.claims.is_taken(span.page) {
                self.adopt(place, span.page, rows)?;
            }
        }
        if !is_ordered {
            spans.clear();
        }
        let stray = |page| Stray {
            page,
            rows: 1,
            tables: vec![place],
            may_fill_hole: true,
            children: Vec::new(),
            has_rowids: table.has_rowids,
        };
        Ok(clashing.into_iter().map(stray).collect())
    }
}

fn stray(page: u32, node: &Node<'_>, tables: Vec<usize>) -> Stray {
    let rows = if node.holds_rows() { node.cell_count() as u64 } else { 0 };
    Stray {
        page,
        rows,
        tables,
        may_fill_hole: false,
        children: node.children().collect(),
        has_rowids: node.is_table(),
    }
}

/// `None` if the rows cannot be those of this table.
fn evidence(surveyed: &Surveyed, rows: &PageRows) -> Option<Evidence> {
    let Surveyed { table, indexes, found, .. } = surveyed;
    let is_misfit = rows.rows.iter().any(|row| matches!(row, Err(Flaw::Misplaced)));
    let best_fit = rows.good().map(|(_, row)| row.fit).min()?;
    if is_misfit || rows.good().any(|(_, row)| row.fit > Fit::Short) {
        return None;
    }
    let mut holes = rows.good().map(|(_, row)| hole_of(&found.holes, &row.key, table));
    let is_in_one_hole = holes.next()?.is_some_and(|first| holes.all(|it| it == Some(first)));
    Some(match (&indexes.witness, is_in_one_hole, best_fit) {
        (Some(witness), true, _)
            if rows
                .good()
                .all(|(at, row)| witness.confirms(&row.key, rows.hashes_of(at), table)) =>
        {
            Evidence::Index
        }
        (None, true, Fit::Exact) => Evidence::ShapeAndKeys,
        (None, true, _) => Evidence::ShortShapeAndKeys,
        (_, _, Fit::Exact) => Evidence::Shape,
        _ => Evidence::ShortShape,
    })
}

/// The parts of a table's holes that the adopted `spans` do not cover.
fn remaining(surveyed: &Surveyed, mut spans: &[Span], is_all_found: bool) -> Vec<Hole> {
    let mut left = Vec::new();
    let with_bad_rows = FxHashSet::from_iter(surveyed.found.rows.skipped.iter().map(|it| it.0));
    for (place, hole) in surveyed.found.holes.iter().enumerate() {
        let own =
            spans.split_off(..spans.partition_point(|span| span.hole == place)).unwrap_or_default();
        let has_bad_rows = own.iter().any(|span| with_bad_rows.contains(&span.page));
        // A page with several orphans in its range was an interior page.
        let had_no_rows = hole.destroyed_pages == 0 || (hole.destroyed_pages == 1 && own.len() > 1);
        if is_all_found
            && surveyed.table.has_rowids
            && had_no_rows
            && !own.is_empty()
            && !has_bad_rows
        {
            continue;
        }
        let afters = [hole.bounds.after.clone()]
            .into_iter()
            .chain(own.iter().map(|it| Some(it.last.clone())));
        let befores =
            own.iter().map(|it| Some(it.first.clone())).chain([hole.bounds.before.clone()]);
        let gaps = afters.zip(befores).map(|(after, before)| Bounds { after, before });
        left.extend(gaps.filter(|gap| !gap.is_empty()).map(|bounds| Hole { bounds, ..*hole }));
    }
    left
}
