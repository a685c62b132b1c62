//! `dump --follow`: opens the log afresh whenever its files change, and lists what is new.
//!
//! Going by name and LSN, and not by handle and offset, is what survives a compaction.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::poll::{PollFd, PollFlags, poll};
use xxhash_rust::xxh3::xxh3_64;

use super::filter::Filter;
use super::line::{LineWriter, Sheet};
use super::{Dump, write_opening_findings};
use crate::disk::with_suffix;
use crate::error::Result;
use crate::format::sqlite::{JOURNAL, WAL};
use crate::format::{Format, Images, Log, Scan, go_on_if};
use crate::record::{Body, Entry, Finding, Lsn, Record};
use crate::report::{Out, OutputFormat};
use crate::words;

const POLL_MS: u8 = 100;

/// How far the listing has come, and in which log.
struct Position {
    next: Lsn,
    identity: Option<[u8; 16]>,
    /// Hashes of the last records passed, to notice a log that has started again.
    recent: Vec<(Lsn, u64)>,
    /// Damage seen once. A reader that races the writer sees some that is not there.
    suspect: Option<Lsn>,
    is_damaged: bool,
}

impl Dump {
    /// Lists the log at `path` as it grows, until `--to` is reached or output is closed. Says
    /// whether it met damage.
    pub fn follow(
        &self,
        path: &Path,
        open: impl Fn() -> Result<Arc<dyn Log>>,
        out: &mut Out,
    ) -> Result<bool> {
        let log = open()?;
        let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let files = [
            path.into(),
            log.info().path.clone(),
            with_suffix(&real, WAL),
            with_suffix(&real, JOURNAL),
        ];
        let mut position = self.begin(&*log, out)?;
        drop(log);

        // A write in the same tick of the clock leaves no trace, so look once more after each change.
        let (mut seen, mut is_settled, mut complaint) = (stamps(&files), false, None);
        while !out.is_closed() && self.to.is_none_or(|to| position.next <= to) && wait() {
            let now = stamps(&files);
            let has_changed = now != seen;
            if !has_changed && is_settled && position.suspect.is_none() {
                continue;
            }
            (seen, is_settled) = (now, !has_changed);
            match open().and_then(|log| self.catch_up(&*log, &mut position, out)) {
                Ok(()) => complaint = None,
                Err(error) if is_settled && complaint.as_deref() != Some(error.message()) => {
                    out.note(format_args!("walmend: {}. Still following.", error.message()));
                    complaint = Some(error.message().to_owned());
                }
                Err(_) => {}
            }
        }
        Ok(position.is_damaged)
    }

    fn begin(&self, log: &dyn Log, out: &mut Out) -> Result<Position> {
        let (first, last) = (self.first(log), self.settled_end(log)?);
        let filter = Filter::new(log, &self.wanted, first, last)?;
        let next = self.tail.map_or(Ok(first), |count| filter.start_of_tail(count, first, last))?;
        let mut position = Position {
            next: next.max(log.info().first_lsn),
            identity: log.info().identity,
            recent: Vec::new(),
            suspect: None,
            is_damaged: log.info().findings.iter().any(Finding::is_error),
        };
        self.write_header(log, out);
        if position.is_damaged {
            write_opening_findings(log, out);
        }
        filter.notes.iter().for_each(|note| out.note(note));
        self.catch_up(log, &mut position, out)?;
        Ok(position)
    }

    fn catch_up(&self, log: &dyn Log, position: &mut Position, out: &mut Out) -> Result<()> {
        let info = log.info();
        let retained = position.recent.iter().filter(|(lsn, _)| *lsn >= info.first_lsn);
        let now = hashes(log, position.recent.last().map_or(0, |(lsn, _)| *lsn))?;
        let changed = retained.filter(|known| !now.contains(known)).map(|(lsn, _)| *lsn).next();
        if info.identity != position.identity || changed.is_some() {
            let is_same = info.format == Format::Native && info.identity == position.identity;
            let again = changed.filter(|_| is_same).map(|lsn| lsn.min(info.last_lsn + 1));
            position.next = again.unwrap_or(if self.all { info.first_lsn } else { info.mark });
            position.identity = info.identity;
            if !position.recent.is_empty() {
                out.note(format_args!(
                    "The log has been reset or replaced: going on from LSN {}.",
                    position.next
                ));
            }
        } else if position.next < info.first_lsn {
            let gone = words::lsns(position.next, info.first_lsn - 1);
            out.note(format_args!("A compaction removed {gone} before they could be shown."));
        }

        let (first, last) = (position.next, self.settled_end(log)?);
        let filter = Filter::new(log, &self.wanted, first, last)?;
        let suspect = position.suspect;
        let is_real = |finding: &Finding| suspect.is_some_and(|end| finding.lsn <= Some(end));
        let listed = self.list(log, &filter, first..=last, &is_real, out)?;
        out.send_buffer();
        position.is_damaged |= !listed.advice.is_empty();
        position.suspect = listed.stopped_at.map(|lsn| lsn.max(last));
        position.next = listed.stopped_at.unwrap_or(last + 1).max(first).max(info.first_lsn);
        position.recent = hashes(log, position.next.min(last + 1) - 1)?;
        Ok(())
    }

    /// The last record to list. A WAL's frames after its last commit may yet be overwritten.
    fn settled_end(&self, log: &dyn Log) -> Result<Lsn> {
        let mut end = log.info().last_lsn;
        if log.info().format == Format::SqliteWal {
            end = 0;
            Scan::new(log).backward().images(Images::Optional).run(|entry| match entry {
                Entry::Record(Record { lsn, body: Body::Commit(_), .. }) => {
                    end = lsn;
                    go_on_if(false)
                }
                _ => go_on_if(true),
            })?;
        }
        Ok(end.min(self.to.unwrap_or(Lsn::MAX)))
    }
}

/// A hash of each of the few records up to `last`.
fn hashes(log: &dyn Log, last: Lsn) -> Result<Vec<(Lsn, u64)>> {
    let writer = LineWriter::new(log, OutputFormat::Json, false);
    let (mut hashes, mut sheet) = (Vec::new(), Sheet::default());
    Scan::new(log).from(last.saturating_sub(3)).to(last).for_each(|entry| {
        if let Entry::Record(record) = entry {
            let hash = match record.body {
                // A page's owner can change while the record does not.
                Body::Update(update) if log.info().page_size.is_some() => {
                    update.offset ^ xxh3_64(update.after.or(update.before).unwrap_or_default())
                }
                _ => {
                    sheet.bytes.clear();
                    writer.write(&record, &mut sheet);
                    xxh3_64(&sheet.bytes)
                }
            };
            hashes.push((record.lsn, hash));
        }
        Ok(())
    })?;
    Ok(hashes)
}

fn stamps(files: &[PathBuf; 4]) -> [Option<(u64, u64, i64, i64)>; 4] {
    files.each_ref().map(|path| {
        let file = path.metadata().ok()?;
        Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
    })
}

/// Sleeps a moment. Says whether anyone is still reading standard output.
fn wait() -> bool {
    let stdout = io::stdout();
    !matches!(poll(&mut [PollFd::new(stdout.as_fd(), PollFlags::empty())], POLL_MS), Ok(1..))
}
