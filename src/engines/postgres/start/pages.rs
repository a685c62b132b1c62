//! The data pages against the WAL. A page bears the LSN of its last change, which the server syncs
//! before it writes the page.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rustc_hash::{FxHashMap, FxHashSet};

use super::evidence::Evidence;
use super::replay::Replay;
use super::report::Report;
use crate::disk::Source;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::heap::MULTI_INSERT;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::codes::{MISSING_DATA, PAGES_BEHIND_REDO};
use crate::engines::postgres::data_files::{self, BLOCKS_PER_FILE};
use crate::engines::postgres::heap_page::PageHeaderData;
use crate::engines::postgres::layout::{PAGE, Position, RelFileLocator};
use crate::engines::postgres::managers::{BTREE, HEAP, HEAP2, RELMAP};
use crate::engines::postgres::record::{MAIN_FORK, VM_FORK};
use crate::engines::postgres::wal::Item;
use crate::error::Result;
use crate::logs::Depth;
use crate::record::Lsn;
use crate::words;

/// Of more touched pages than this, an even sample is read, so that the time has a bound.
const MAX_READ: u64 = 32_768;
/// Two bits for each of a table's pages fill a page of its visibility map, less the header.
const BLOCKS_PER_VM_PAGE: u32 = (PAGE as u32 - 24) * 4;

/// Reads the LSNs of pages. It keeps the last file open.
struct PageLsns<'a> {
    replay: &'a Replay<'a>,
    cluster: &'a Cluster,
    open: Option<((RelFileLocator, u8, u32), Option<Source>)>,
}

impl<'a> PageLsns<'a> {
    fn new(replay: &'a Replay<'a>, cluster: &'a Cluster) -> Self {
        Self { replay, cluster, open: None }
    }

    fn path(&self, file: RelFileLocator, fork: u8, block: u32) -> PathBuf {
        data_files::path_of(&self.cluster.path, self.replay.wal.identity.version, file, fork, block)
    }

    /// The file that holds the block. One that cannot be opened is reported, and counts as absent.
    fn file(&mut self, file: RelFileLocator, fork: u8, block: u32) -> Option<&Source> {
        let key = (file, fork, block / BLOCKS_PER_FILE);
        if self.open.as_ref().is_none_or(|open| open.0 != key) {
            let path = self.path(file, fork, block);
            self.open = Some((
                key,
                self.replay.wal.failures.optional(&path, Source::open(self.replay.disk(), &path)),
            ));
        }
        self.open.as_ref()?.1.as_ref()
    }

    /// `None` if there is no file. 0 for a page that is blank, or beyond the file's end.
    fn lsn(&mut self, file: RelFileLocator, fork: u8, block: u32) -> Result<Option<Lsn>> {
        let Some(content) = self.file(file, fork, block) else { return Ok(None) };
        let mut header = [0; 24];
        content.read_padded(&mut header, u64::from(block % BLOCKS_PER_FILE) * PAGE)?;
        Ok(Some(PageHeaderData::of(&header).map_or(0, |it| it.pd_lsn)))
    }
}

/// A page that was changed beyond `end`. The server cannot write such a page again: `XLogFlush`.
pub fn ahead(
    replay: &Replay<'_>,
    cluster: &Cluster,
    end: Lsn,
    report: &mut Report,
) -> Result<Option<Evidence>> {
    if replay.depth == Depth::Everything {
        return any_ahead(replay, cluster, end);
    }
    let (effects, mut lsns) = (&replay.effects, PageLsns::new(replay, cluster));
    let step = effects.page_count().div_ceil(MAX_READ).max(1);
    if step > 1 || effects.has_more_pages {
        report.did_not_check(format!(
            "more than a sample of the {} pages that replay touches",
            effects.page_count()
        ));
    }
    let touched = effects.pages().filter(|(it, _)| [MAIN_FORK, VM_FORK].contains(&it.fork));
    let mut pages =
        Vec::from_iter(touched.step_by(step as usize).map(|(it, block)| (it.file, it.fork, block)));
    // A change to a row also clears its bit in the visibility map, which the record does not name.
    let maps = pages.iter().filter(|page| page.1 == MAIN_FORK);
    let mut maps = Vec::from_iter(maps.map(|page| (page.0, VM_FORK, page.2 / BLOCKS_PER_VM_PAGE)));
    maps.dedup();
    pages.extend(maps);
    for (file, fork, block) in pages {
        if let Some(lsn) = lsns.lsn(file, fork, block)?.filter(|&lsn| lsn > end) {
            return Ok(Some(Evidence::DataPage(lsns.path(file, fork, block), lsn)));
        }
    }
    Ok(None)
}

fn any_ahead(replay: &Replay<'_>, cluster: &Cluster, end: Lsn) -> Result<Option<Evidence>> {
    let mut latest = (end, None);
    data_files::for_each_logged_file(&replay.wal, &cluster.path, |file| {
        file.content.for_each_piece(0..file.content.size()?, |_, pages| {
            let headers = pages.chunks(PAGE as usize).filter_map(PageHeaderData::of);
            if let Some(lsn) = headers.map(|it| it.pd_lsn).max().filter(|&lsn| lsn > latest.0) {
                latest = (lsn, Some(file.content.path().to_owned()));
            }
            Ok(())
        })
    })?;
    Ok(latest.1.map(|path| Evidence::DataPage(path, latest.0)))
}

/// A page that a record changes, and does not begin, was written by the checkpoint. If its file
/// lacks it, replay brings back at most the pages that it touches.
pub fn missing(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (effects, mut lsns) = (&replay.effects, PageLsns::new(replay, cluster));
    // The lost records may have removed the file.
    if report.stop.resume.is_some() {
        return Ok(());
    }
    for touched in effects.forks.iter().filter(|it| !effects.reshapes(it.file)) {
        // A rollback removes its new files before its own record is synced.
        let Some((block, _)) = touched.needed.filter(|it| !effects.open.contains_key(&it.1)) else {
            continue;
        };
        let size = lsns.file(touched.file, touched.fork, block).map(Source::size).transpose()?;
        if size.is_none_or(|size| size <= u64::from(block % BLOCKS_PER_FILE) * PAGE) {
            let state = if size.is_some() { "is cut short" } else { "is missing" };
            let message = format!(
                "replay changes block {block} of this file, but it {state}; the server would open without its rows, or not at all"
            );
            report.push(MISSING_DATA.says(message).in_file(&lsns.path(
                touched.file,
                touched.fork,
                block,
            )));
        }
    }
    Ok(())
}

/// How many bytes replay adds to the data files, at least.
pub fn growth(replay: &Replay<'_>, cluster: &Cluster) -> Result<u64> {
    let (mut lsns, mut sizes, mut bytes) =
        (PageLsns::new(replay, cluster), FxHashMap::default(), 0);
    for (touched, block) in replay.effects.pages() {
        let key = (touched.file, touched.fork, block / BLOCKS_PER_FILE);
        let size = match sizes.get(&key) {
            Some(&size) => size,
            None => {
                let size =
                    lsns.file(touched.file, touched.fork, block).map(Source::size).transpose()?;
                // A file that replay makes and removes again takes no room for long.
                *sizes.entry(key).or_insert(size.unwrap_or(u64::MAX))
            }
        };
        let is_kept = size > 0 || !replay.effects.reshapes(touched.file);
        bytes +=
            if is_kept && u64::from(block % BLOCKS_PER_FILE) * PAGE >= size { PAGE } else { 0 };
    }
    Ok(bytes)
}

/// A checkpoint writes every page that was changed before its redo point. A page that is older than
/// such a change was copied earlier than `pg_control`, and replay will not bring it up to date.
pub fn behind_redo(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    if replay.depth != Depth::Everything {
        return Ok(());
    }
    let (mut lsns, mut stale) =
        (PageLsns::new(replay, cluster), BTreeMap::<PathBuf, (u64, Lsn)>::new());
    for ((file, block), changed_at) in changes_before_redo(replay)? {
        if !replay.effects.reshapes(file)
            && !replay.effects.touches(file, MAIN_FORK, block)
            && lsns.lsn(file, MAIN_FORK, block)?.is_some_and(|lsn| lsn <= changed_at)
        {
            let (count, first) =
                stale.entry(lsns.path(file, MAIN_FORK, block)).or_insert((0, changed_at));
            (*count, *first) = (*count + 1, changed_at.min(*first));
        }
    }
    for (path, (count, first)) in stale {
        let message = format!(
            "it lacks changes to {} that the WAL has from {} on; replay begins only at {}, so the server would open without them",
            words::count(count, "page"),
            Position(first),
            Position(replay.redo)
        );
        report.push(PAGES_BEHIND_REDO.says(message).in_file(&path));
    }
    Ok(())
}

/// The last change to each page of a table or a B-tree, in the unbroken WAL up to the redo point.
fn changes_before_redo(replay: &Replay<'_>) -> Result<BTreeMap<(RelFileLocator, u32), Lsn>> {
    let mut changes = BTreeMap::new();
    let mut dropped_databases = FxHashSet::default();
    replay.wal.for_each(0, |item| {
        let record = match item {
            _ if item.lsn() >= replay.redo => return Ok(()),
            Item::Record(record) => record,
            Item::Break(_) => {
                changes.clear();
                return Ok(());
            }
        };
        let mut forget = |file: RelFileLocator, from: u32| {
            changes.extract_if((file, from)..=(file, u32::MAX), |_, _| true).for_each(drop)
        };
        match record.header.op() {
            (HEAP | BTREE, _) | (HEAP2, MULTI_INSERT) => {
                let blocks = record.blocks().filter(|block| block.fork == MAIN_FORK);
                changes.extend(blocks.map(|block| ((block.file, block.number), record.lsn)));
            }
            (..=RELMAP, _) => match record.body() {
                RecordBody::XactEnd(end) => end.xlocators.iter().for_each(|file| forget(file, 0)),
                RecordBody::SmgrTruncate(it) => forget(it.rlocator, it.blkno),
                RecordBody::DbaseDrop(it) => drop(dropped_databases.insert(it.db_id)),
                _ => {}
            },
            _ => {}
        }
        Ok(())
    })?;
    changes.retain(|(file, _), _| !dropped_databases.contains(&file.db_oid));
    Ok(changes)
}
