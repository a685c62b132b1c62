//! The edits and new files that closing, truncating and archiving a native log come to.

use super::NativeLog;
use super::encoder::Encoder;
use super::header::Fixed;
use super::layout::HEAD;
use crate::disk::{Change, FileEdit, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Closing, Images, Recover, Role, Scan, Truncate};
use crate::record::{Entry, Lsn};

impl NativeLog {
    /// The next header, sealed at the last record that counts. True once the file is synced.
    fn sealed(&self) -> Fixed {
        self.header.fixed.sealed_at(self.tail.last_lsn, self.frame.position(self.tail.end))
    }

    fn file_with(&self, fixed: &Fixed, records: std::ops::Range<u64>, then: Vec<u8>) -> Source {
        let file = self.reader.source();
        self.header.copies_of(fixed, file).then(file, records).then_bytes(then).named(file.path())
    }

    fn closing_edit(&self, closing: Closing<'_>) -> Result<FileEdit> {
        let (path, end) = (self.info.path.clone(), self.tail.end);
        let mut fixed = self.sealed();
        let mut kept = self.frame.records_at..end;
        if closing.salvaged {
            // Damage cannot stay, and the records around it no longer tell the data file's story.
            // The new ones are numbered and placed above anything that the old file may have held.
            let unaccounted = self
                .reader
                .size()
                .saturating_sub(self.frame.offset(self.header.fixed.sealed_position));
            let highest = self.tail.last_lsn.max(self.header.fixed.sealed_lsn);
            let lost_count = if self.ends_in_damage()? { unaccounted / HEAD as u64 } else { 0 };
            let position = self
                .frame
                .position(self.reader.size().max(end))
                .max(self.header.fixed.sealed_position);
            fixed = self.header.fixed.sealed_at(highest + lost_count, position);
            (fixed.first_lsn, fixed.first_position, fixed.mark) =
                (fixed.sealed_lsn + 1, position, fixed.sealed_lsn + 1);
            kept = 0..0;
        }
        let frame = fixed.frame();
        let mut encoder = Encoder::new(
            frame,
            frame.offset(fixed.sealed_position),
            fixed.sealed_lsn,
            fixed.highest_txn,
        );
        let mut records = Vec::new();
        encoder.encode_closing(closing.aborts, &mut records)?;
        (fixed.sealed_lsn, fixed.sealed_position) =
            (encoder.last_lsn, frame.position(encoder.offset));

        if closing.salvaged || self.is_view() {
            return Ok(FileEdit::Replace { path, content: self.file_with(&fixed, kept, records) });
        }
        // The tail is durably gone first, or its records could surface behind the new ones.
        let mut changes =
            Vec::from_iter((self.reader.size() > end).then_some(Change::SetSize(end)));
        changes.push(Change::Write { offset: end, bytes: records });
        changes.extend(self.header.changes_to(&fixed, self.reader.source())?);
        Ok(FileEdit::Patch { path, changes })
    }

    fn ends_in_damage(&self) -> Result<bool> {
        let mut is_damage = false;
        Scan::new(self).backward().images(Images::Optional).run(|entry| {
            is_damage = matches!(entry, Entry::Damage(_));
            Ok(std::ops::ControlFlow::Break(()))
        })?;
        Ok(is_damage)
    }

    /// Where record `lsn` starts, or the next record would.
    pub fn offset_of(&self, lsn: Lsn) -> Result<u64> {
        let mut offset = (lsn == self.tail.last_lsn + 1).then_some(self.tail.end);
        Scan::new(self).from(lsn).to(lsn).images(Images::Optional).for_each(|entry| {
            if let Entry::Record(record) = entry {
                offset = Some(record.offset);
            }
            Ok(())
        })?;
        offset.ok_or_else(|| {
            let message =
                format!("the log cannot be cut at LSN {lsn}, which is damaged or not in it");
            Error::new(ErrorKind::Damaged, message, "Run `walmend verify` to see why.")
                .in_file(&self.info.path)
        })
    }
}

impl Recover for NativeLog {
    fn closing_edits(&self, closing: Closing<'_>) -> Result<Vec<FileEdit>> {
        Ok(vec![self.closing_edit(closing)?])
    }
}

// Records are copied byte for byte, and never given a fresh checksum.
impl Truncate for NativeLog {
    fn marking_edit(&self, mark: Lsn) -> Result<FileEdit> {
        let mut fixed = self.sealed();
        fixed.mark = mark;
        Ok(FileEdit::Patch {
            path: self.info.path.clone(),
            changes: self.header.changes_to(&fixed, self.reader.source())?,
        })
    }

    fn compacted(&self, keep_from: Lsn) -> Result<Source> {
        let cut = self.offset_of(keep_from)?;
        let mut fixed = self.sealed();
        (fixed.first_lsn, fixed.first_position) = (keep_from, self.frame.position(cut));
        fixed.mark = fixed.mark.max(keep_from);
        Ok(self.file_with(&fixed, cut..self.reader.size(), Vec::new()))
    }

    fn archived(&self, keep_from: Lsn) -> Result<Source> {
        let cut = self.offset_of(keep_from)?;
        let mut fixed = self.header.fixed.sealed_at(keep_from - 1, self.frame.position(cut));
        // The same records always give the same archive, so that a rerun can tell its own work.
        (fixed.role, fixed.mark, fixed.generation, fixed.highest_txn) =
            (Role::Archive, fixed.first_lsn, 1, 0);
        Ok(self.file_with(&fixed, self.frame.records_at..cut, Vec::new()))
    }
}
