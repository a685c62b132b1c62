//! The journal as two states of its database, and the pages that a cold one still holds.

use rustc_hash::FxHashSet;

use super::Journal;
use super::layout::{Record, WORD};
use super::records::FIRST_UPDATE;
use super::segments::State;
use crate::disk::Source;
use crate::engines::sqlite::codes;
use crate::engines::sqlite::database::{Database, freelist_trunk};
use crate::engines::sqlite::pages::btree::{sound_node, take_u32};
use crate::engines::sqlite::read::read_exactly;
use crate::engines::sqlite::rows::{History, Location, Origin, PageWrite, StalePage, Unknown};
use crate::error::Result;
use crate::logs::{BadSectorReader, LogInfo};
use crate::record::{Fate, TxnId};
use crate::rows::Transaction;

impl Journal {
    /// One step, from what the rollback brings back to what the database holds now.
    pub fn transaction_history(&self, info: &LogInfo) -> Result<History> {
        let (segments, header) = (&self.segments, &self.segments.header);
        let mut history = History::new(&self.mended, &self.database, header.page_size);
        if info.findings.iter().any(|finding| finding.is(codes::SUSPECT_DATABASE)) {
            history.elsewhere = Location::Unknown(Unknown::OtherDatabase);
        }
        let (location, lost) = (history.elsewhere, Location::Unknown(Unknown::DamagedLog));
        let (mut unwritten, mut has_nameless_record) = (FxHashSet::default(), segments.missing > 0);
        for (index, record) in segments.pages.iter().enumerate() {
            let (page, offset) = (record.number, segments.record_at(index) + WORD);
            let is_known =
                record.state == State::Valid || (self.salvaging && record.state == State::Mended);
            if is_known {
                let image = read_exactly(&self.mended, offset, header.page_size)?;
                unwritten.extend(self.database.holds(page, &image)?.then_some(page));
            }
            has_nameless_record |= !is_known && !(1..=header.original_pages).contains(&page);
            history.initial.entry(page).or_insert(if is_known {
                Location::Log(offset)
            } else {
                lost
            });
            history.writes.push(PageWrite { page, location, lsn: FIRST_UPDATE + index as u64 });
        }
        // A record that has lost its page number may have held the old content of any page.
        if has_nameless_record {
            history.elsewhere = lost;
        }
        history.starts_empty = header.original_pages == 0;
        if !self.is_committed && !self.is_fully_written(unwritten)? {
            history.half_written_after = Some(header.original_pages);
        }
        let fate = if self.is_committed { Fate::Committed } else { Fate::Unfinished };
        history.end_step(Transaction { id: TxnId(1), fate, lsn: self.last_lsn(), time: None });
        Ok(history)
    }

    /// Whether the crash came after the last write to the database. `unwritten` are the pages that
    /// are still as the journal has them.
    fn is_fully_written(&self, mut unwritten: FxHashSet<u32>) -> Result<bool> {
        let page_size = self.segments.header.page_size;
        // Page 1 is written only at the commit, when the journal is complete.
        let is_committing =
            self.segments.pages.iter().any(|page| page.number == 1) && !unwritten.contains(&1);
        let held = self.database.whole_pages(page_size);
        let header = self.database.header;
        let Some(header) =
            header.filter(|it| it.page_count().is_some_and(|pages| u64::from(pages) <= held))
        else {
            return Ok(false);
        };
        // Pages that the transaction freed, or cut off, are never written.
        unwritten.retain(|&page| Some(page) <= header.page_count());
        let (mut trunk, mut trunks) = (header.first_freelist_trunk, FxHashSet::default());
        while is_committing && !unwritten.is_empty() && trunks.insert(trunk) {
            let page = self.database.page(trunk, page_size)?.unwrap_or_default();
            let (next, leaves) = freelist_trunk(&page);
            leaves.for_each(|leaf| _ = unwritten.remove(&leaf));
            trunk = next;
        }
        Ok(is_committing && unwritten.is_empty())
    }
}

/// The records that are left in a journal whose header has been zeroed.
///
/// Transactions and segments start at sector boundaries that no header gives any more. So a record
/// is known by its content: a sound b-tree page, or any page that continues a run of records.
pub fn cold_pages(log: &Source, database: &Database) -> Result<(History, Vec<StalePage>)> {
    /// Sectors and records are multiples of this.
    const ALIGNMENT: u64 = 8;
    /// How many records' worth are read at once.
    const WINDOW: u64 = 16;
    let Some(header) = database.header else {
        return Ok((History::new(log, database, 0), Vec::new()));
    };
    let page_size = header.page_size();
    let usable = (page_size - u32::from(header.reserved_bytes)).max(480) as usize;
    let (reader, length) = (BadSectorReader::new(log.clone())?, u64::from(page_size) + 2 * WORD);
    let (mut window, mut window_at, mut coverage) = (Vec::new(), 0, Default::default());
    let (mut pages, mut run_nonce, mut at) = (Vec::new(), None, 0);
    while at + length <= reader.size() {
        if at + length > window_at + window.len() as u64 {
            (window, window_at) = (reader.read_vec(at, WINDOW * length)?, at);
        }
        let bytes = &window[(at - window_at) as usize..][..length as usize];
        let mut image = bytes;
        let page = take_u32(&mut image).unwrap_or(0);
        let is_record = page != 0
            && (sound_node(page, &image[..usable], &mut coverage).is_some()
                || run_nonce.is_some_and(|nonce| nonce == Record::of(bytes).nonce()));
        run_nonce = is_record.then(|| Record::of(bytes).nonce());
        if let Some(run) = run_nonce {
            let (offset, origin) = (at + WORD, Origin::ColdJournal);
            pages.push(StalePage { page, offset, origin, run, end: None });
        }
        at += if is_record { length } else { ALIGNMENT };
    }
    Ok((History::new(log, database, page_size), pages))
}
