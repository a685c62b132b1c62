//! Tells a rollback that SQLite would leave half done from an ordinary crash, and says what was found.

use rustc_hash::FxHashSet;

use super::Journal;
use super::layout::{WORD, sampled_sum, samples};
use super::mend::Flip;
use super::records::FIRST_UPDATE;
use super::segments::State;
use crate::disk::SECTOR;
use crate::error::Result;
use crate::format::LogInfo;
use crate::format::damage::{Class, Evidence, Shape};
use crate::format::sqlite::database::{self, Database, lock_page};
use crate::format::sqlite::listing::Listing;
use crate::format::sqlite::read::patched;
use crate::format::sqlite::{codes, pages};
use crate::record::codes::{TORN_OR_DAMAGED, TORN_TAIL, UNREADABLE};
use crate::record::{Finding, Findings};
use crate::words;

impl Journal {
    /// Decides which records are played, and adds the findings.
    pub fn diagnose(&mut self, has_trailer: bool, info: &mut LogInfo) -> Result<()> {
        let mut findings = Findings::default();
        let torn = self.drop_torn_tail(has_trailer)?;
        findings.extend(self.check_page_one()?);
        let header = self.segments.header;
        for page in &mut self.segments.pages {
            if page.number > header.original_pages || page.number == lock_page(header.page_size) {
                page.state = State::Damaged;
            }
        }
        self.mend()?;
        findings.extend(self.mark_repeats());
        findings.extend(torn.into_iter().chain(self.segments.end_finding.take()));

        let count = self.segments.pages.len();
        let stops = self.segments.damage.iter().map(|damage| damage.stops_at);
        // SQLite passes over a page beyond the original size, and stops at any other damage.
        let stop = self.segments.pages.iter().position(|page| {
            !page.state.is_valid()
                && (page.number <= header.original_pages
                    || page.number == lock_page(header.page_size))
        });
        let stop = stops.chain(stop).min().unwrap_or(count);
        let headers = |is_proven| {
            let damage = self.segments.damage.iter().filter(move |it| it.is_proven == is_proven);
            damage.map(|damage| damage.finding.clone())
        };
        let damaged = (0..count).filter(|&index| !self.segments.pages[index].state.is_valid());
        if self.salvaging {
            let mut mended = Findings::default();
            mended.extend(headers(true));
            findings.extend(headers(false).map(|finding| Finding {
                advice: codes::NOT_SALVAGED.advice,
                ..finding.adding(
                    "the records found behind are rolled back, but no checksum proves them whole",
                )
            }));
            let is_mended = |&index: &usize| self.segments.pages[index].state == State::Mended;
            mended.extend(damaged.filter(is_mended).map(|index| self.damage(index)));
            info.mended = mended.into_vec();
            findings.extend(
                self.beyond_salvage().map(|what| codes::NOT_SALVAGED.says(what).affecting(["T1"])),
            );
        } else {
            findings.extend(headers(true).chain(headers(false)));
            let unplayed: Vec<usize> =
                damaged.take_while(|&index| index < stop).chain(stop..count).collect();
            findings.extend(self.partial_rollback(&unplayed));
        }
        self.played = if self.salvaging { count } else { stop };
        if count > 0 {
            let sampled = samples(header.page_size as usize).len();
            findings.push(codes::SAMPLED_CHECKSUMS.says(format!(
                "the journal's checksums cover {sampled} of each page's {} bytes, and neither page numbers nor headers",
                header.page_size
            )));
        }
        info.findings.extend(findings.into_vec());
        Ok(())
    }

    /// Ends the journal at a break in its last segment, unless that segment had been synced.
    fn drop_torn_tail(&mut self, has_trailer: bool) -> Result<Option<Finding>> {
        let segments = &self.segments;
        let (Some(&last), header) = (segments.list.last(), segments.header) else {
            return Ok(None);
        };
        let is_valid = |index: &usize| segments.pages[*index].state.is_valid();
        if !last.is_counted {
            // What follows this transaction's last record may be left from an earlier one.
            let mut end = segments.pages.len();
            while end > last.first && !is_valid(&(end - 1)) && !self.is_of_this_journal(end - 1)? {
                end -= 1;
            }
            self.segments.pages.truncate(end);
        }
        let segments = &self.segments;
        let count = segments.pages.len();
        let first_bad = (last.first..count).find(|&index| !segments.pages[index].state.is_valid());
        let first_bad = first_bad.unwrap_or(count);
        let from = last.records_at + (first_bad - last.first) as u64 * header.record_len();
        let bytes = from..self.original.size();
        let is_cut = !last.is_counted && !has_trailer && !bytes.is_empty();
        if first_bad == count && segments.missing == 0 && !is_cut {
            return Ok(None);
        }

        // The database is written only after the records that protect it are synced.
        let mut synced = last.is_counted
            && last.first == 0
            && self.database.whole_pages(header.page_size) > header.original_pages.into();
        synced |= segments.damage.iter().any(|damage| damage.finding.is(codes::SHIFTED_RECORDS));
        // A transaction saves a page once, so a repeated number is left from an earlier one.
        let mut seen = FxHashSet::default();
        let numbers = segments.pages.iter().map(|page| page.number);
        let repeated: FxHashSet<u32> = numbers.filter(|&number| !seen.insert(number)).collect();
        for index in if last.is_counted { last.first } else { first_bad }..count {
            let is_repeat = repeated.contains(&segments.pages[index].number);
            synced = synced || (!is_repeat && self.has_changed_since(index)?);
        }
        let is_short = first_bad == count && segments.missing > 0;
        synced = synced || (is_short && self.has_changed_since_cut_record(from)?);
        // Only whole records of the first segment can show that the database was never written.
        let may_be_cut = is_short && (last.first > 0 || count == 0);
        let shape = if self.original.unreadable_in(bytes.clone()).is_some() {
            Shape::Unreadable
        } else if first_bad == count {
            Shape::CutShort
        } else if self.has_flipped_bit(first_bad)? {
            Shape::FlippedBit
        } else {
            Shape::BadChecksum
        };
        let number = first_bad + 1;
        let finding = match (Evidence { synced, shape, records_follow: false }).class() {
            Class::Damaged if first_bad == count && shape == Shape::Unreadable => {
                UNREADABLE.says(format!("the journal cannot be read from record {number} on"))
            }
            Class::Damaged => return Ok(None),
            Class::TornTail if may_be_cut => TORN_OR_DAMAGED.says(format!(
                "the journal ends before record {number}, which its header counts: either a power loss kept it from the disk or the file was cut later, and then the rollback is incomplete"
            )),
            Class::TornTail => TORN_TAIL.says(format!(
                "the journal's complete records end before record {number}, whose page the database had not yet changed"
            )),
            Class::CannotTell => TORN_OR_DAMAGED.says(format!(
                "record {number} fails its checksum and ends the rollback: either the crash tore it or it was damaged later, but the database shows no change to the pages from there on"
            )),
        };
        self.segments.pages.truncate(first_bad);
        self.segments.missing = 0;
        Ok(Some(finding.at_bytes(bytes)))
    }

    /// Whether a record that fails its checksum was at least written under this segment's nonce.
    fn is_of_this_journal(&self, index: usize) -> Result<bool> {
        let header = &self.segments.header;
        Ok(header.had_page(self.segments.pages[index].number)
            && (self.stored_sum(index)? <= header.checksum_range()
                || self.find_flip(index)?.is_some()))
    }

    /// Whether the database's page is no longer the one that record `index` saved.
    fn has_changed_since(&self, index: usize) -> Result<bool> {
        let page = self.segments.pages[index];
        let Some(now) = self.database.page(page.number, self.segments.header.page_size)? else {
            return Ok(false);
        };
        if page.state.is_valid() {
            return Ok(!self.is_partly_written(index, &now)?);
        }
        Ok(self.is_of_this_journal(index)? && sampled_sum(&now) != self.stored_sum(index)?)
    }

    /// The same for the record at `at`, inside which the file ends. Its checksum is gone, so a sector
    /// counts only if it resembles the page: a power loss can leave zeros or noise there.
    fn has_changed_since_cut_record(&self, at: u64) -> Result<bool> {
        const MIN_EQUAL_BYTES: usize = 12;
        let header = &self.segments.header;
        let record = self.original.read_vec(at, WORD + u64::from(header.page_size))?;
        let Some((&number, saved)) = record.split_first_chunk() else { return Ok(false) };
        let number = u32::from_be_bytes(number);
        let is_new =
            self.is_possible(number) && self.segments.pages.iter().all(|it| it.number != number);
        let now = is_new.then(|| self.database.page(number, header.page_size)).transpose()?;
        let bytes: Vec<_> =
            (at + WORD..).zip(saved.iter().zip(now.flatten().unwrap_or_default())).collect();
        Ok(bytes.chunk_by(|(one, _), (next, _)| one / SECTOR == next / SECTOR).any(|sector| {
            let written = || sector.iter().map(|(_, pair)| pair).filter(|(saved, _)| **saved != 0);
            let equal = written().filter(|(saved, now)| *saved == now).count();
            equal >= MIN_EQUAL_BYTES && equal < written().count()
        }))
    }

    /// The header in the journal's copy of page 1.
    pub fn saved_page_one(&self) -> Result<Option<database::Header>> {
        let saved = self.segments.pages.iter().position(|it| it.number == 1 && it.state.is_valid());
        let saved = saved.map(|index| self.image_of(index)).transpose()?;
        Ok(saved.and_then(|image| database::Header::of(&image)))
    }

    /// Why `database` is not the one that the transaction began with. A commit counts one change.
    pub fn other_version(&self, database: &Database) -> Result<Option<String>> {
        let began = match self.saved_page_one()? {
            None if self.segments.header.original_pages == 0 => Some(0),
            saved => saved.map(|header| header.change_counter),
        };
        let counters = began.zip(database.header.map(|header| header.change_counter));
        Ok(counters.filter(|&(began, now)| now.wrapping_sub(began) > 1).map(|(began, now)| {
            format!("the journal was begun at change {began}, and the database is at change {now}")
        }))
    }

    /// Compares the header's original size with the size in page 1, as the rollback leaves it.
    fn check_page_one(&mut self) -> Result<Option<Finding>> {
        let (header, saved) = (self.segments.header, self.saved_page_one()?);
        let is_whole = self.segments.pages.iter().all(|page| page.state.is_valid())
            && self.segments.missing == 0
            && self.segments.end_finding.is_none()
            && header.original_pages != 0;
        let page_one = saved.or(self.database.header.filter(|_| is_whole));
        let Some(declared) = page_one.and_then(|it| it.page_count()) else { return Ok(None) };
        let held = self.database.page_count(header.page_size);
        let stated = header.original_pages;
        let disagreement =
            format!("it gives the database's size as {stated} pages, and page 1 as {declared}");
        // A file may be longer than page 1 says, but never shorter.
        let is_wrong = stated < declared || (stated > declared && held < stated.into());
        if is_wrong && held >= declared.into() && (stated ^ declared).is_power_of_two() {
            self.segments.header.original_pages = declared;
            self.segments.note_damage(0, self.segments.pages.len(), &disagreement);
        } else if is_wrong && self.database.size().is_some() {
            let says = format!("the journal may be damaged: {disagreement}");
            return Ok(Some(codes::SIZE_DISAGREES.says(says)));
        }
        Ok(None)
    }

    fn mend(&mut self) -> Result<()> {
        let mut patches = Vec::new();
        for index in 0..self.segments.pages.len() {
            let page = self.segments.pages[index];
            if page.state.is_valid() || !self.is_possible(page.number) {
                continue;
            }
            let (state, patch) = match self.find_flip(index)? {
                Some(Flip::Located(patch)) => (State::Mended, Some(patch)),
                Some(Flip::Likely(patch)) => (State::ProbableFlip, Some(patch)),
                Some(Flip::Ambiguous) => (State::ProbableFlip, None),
                None => continue,
            };
            self.segments.pages[index].state = state;
            patches.extend(patch);
        }
        self.mended = patched(&self.original, patches);
        Ok(())
    }

    fn is_possible(&self, page: u32) -> bool {
        let header = &self.segments.header;
        header.had_page(page) && page != lock_page(header.page_size)
    }

    /// SQLite plays the journal forward, so of two records for a page the later wins.
    fn mark_repeats(&mut self) -> Vec<Finding> {
        let (mut seen, mut findings) = (FxHashSet::default(), Findings::default());
        for index in (0..self.segments.pages.len()).rev() {
            let page = &mut self.segments.pages[index];
            if page.state == State::Valid && !seen.insert(page.number) {
                page.state = State::Superseded;
                let says = format!(
                    "page {} is in the journal again later, and the later record wins",
                    page.number
                );
                let finding = codes::REPEATED_PAGE.says(says).at_lsn(FIRST_UPDATE + index as u64);
                findings.push(finding.at_bytes(self.segments.bytes_of(index)));
            }
        }
        findings.into_vec()
    }

    /// The finding for record `index`, which is not valid.
    pub fn damage(&self, index: usize) -> Finding {
        let (page, bytes) = (self.segments.pages[index], self.segments.bytes_of(index));
        let (code, fault) = match page.state {
            _ if self.original.unreadable_in(bytes.clone()).is_some() => {
                (UNREADABLE, "has a sector that cannot be read")
            }
            State::Mended => (codes::FLIPPED_BIT, "has one flipped bit, which can be located"),
            State::ProbableFlip => {
                (codes::DAMAGED_RECORDS, "seems to have one flipped bit, which nothing confirms")
            }
            _ if self.is_possible(page.number) => (codes::DAMAGED_RECORDS, "fails its checksum"),
            _ => (codes::DAMAGED_RECORDS, "names a page that the database cannot have had"),
        };
        let lsn = FIRST_UPDATE + index as u64;
        let finding = code.says(format!("record {} (page {}) {fault}", index + 1, page.number));
        finding.losing(lsn..lsn + 1).at_bytes(bytes).affecting(["T1"])
    }

    /// The pages of `records` and `missing` more, by owner; `None` if that makes none.
    fn pages_in_words(&self, records: impl Iterator<Item = usize>, missing: u64) -> Option<String> {
        let numbers = records.map(|index| self.segments.pages[index].number);
        let (named, unnumbered): (Vec<u32>, Vec<u32>) =
            numbers.partition(|&page| self.is_possible(page));
        let unknown = unnumbered.len() as u64 + missing;
        let named = (!named.is_empty()).then(|| pages::describe(named, || self.image()));
        let unknown =
            (unknown > 0).then(|| format!("{} of unknown number", words::count(unknown, "page")));
        named.into_iter().chain(unknown).reduce(|named, unknown| format!("{named} and {unknown}"))
    }

    fn partial_rollback(&self, unplayed: &[usize]) -> Option<Finding> {
        let pages = self.pages_in_words(unplayed.iter().copied(), self.segments.missing)?;
        let cause = match (unplayed.first(), self.segments.missing) {
            (Some(first), _) => format!("SQLite would fail to play record {}", first + 1),
            (None, missing) => format!(
                "the journal ends {} early, so SQLite would stop there",
                words::count(missing, "record")
            ),
        };
        let outlook = match self.beyond_salvage() {
            None => "--salvage rolls back all of it".into(),
            Some(rest) => format!("with --salvage, {rest}"),
        };
        let message = format!(
            "{cause} and, with no error, leave {pages} of an unfinished transaction in the database; {outlook}"
        );
        let lsn =
            FIRST_UPDATE + unplayed.first().map_or(self.segments.pages.len(), |&it| it) as u64;
        Some(codes::PARTIAL_ROLLBACK.says(message).at_lsn(lsn).affecting(["T1"]))
    }

    /// What even a salvage leaves wrong.
    fn beyond_salvage(&self) -> Option<String> {
        let with = |state| {
            (0..self.segments.pages.len()).filter(move |&it| self.segments.pages[it].state == state)
        };
        let lost = self.pages_in_words(with(State::Damaged), self.segments.missing);
        let lost = lost.map(|pages| format!("the rollback leaves out {pages}"));
        let nearly = self.pages_in_words(with(State::ProbableFlip), 0);
        let nearly = nearly
            .map(|pages| format!("the rollback restores {pages} from records that seem to have one flipped bit, and may be wrong"));
        lost.into_iter().chain(nearly).reduce(|lost, nearly| format!("{lost}, and {nearly}"))
    }
}
