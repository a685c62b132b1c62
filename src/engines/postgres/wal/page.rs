//! Page headers. No checksum covers them, but their neighbours predict every field.

use std::io::Cursor;

use binrw::BinWrite;

use super::Wal;
use crate::engines::postgres::layout::{
    CONTINUES, OPENS_SEGMENT, PAGE, PAGE_HEADER, PageHeader, SEGMENT_HEADER, SegmentHeader, parse,
};
use crate::record::Lsn;

/// Says that no backup was running. Nothing reads it.
const NO_BACKUP: u16 = 4;

/// The header at the start of `page`, a whole page.
pub fn header_of(page: &[u8]) -> PageHeader {
    parse(page).unwrap_or_default()
}

impl Wal {
    /// The header that the page at `page` must have if it opens with `continued` bytes of an
    /// earlier record. Where several values would do, it keeps the one in `found`.
    pub fn predict_header(&self, page: Lsn, found: &PageHeader, continued: u32) -> PageHeader {
        let mut flags = if self.identity.version.0 < 19 { found.flags & NO_BACKUP } else { 0 };
        flags |=
            if continued > 0 { CONTINUES } else { found.flags & self.identity.abandons_flag() };
        if self.identity.header_size(page) == SEGMENT_HEADER {
            flags |= OPENS_SEGMENT;
        }
        // The page that holds a fork was begun by the parent.
        let [first, last] = [page, page + PAGE - 1].map(|lsn| self.history.timeline_at(lsn));
        let is_possible = found.timeline == last
            || (!self.history.is_known && (1..last).contains(&found.timeline));
        PageHeader {
            magic: self.identity.version.magic(),
            flags,
            timeline: if is_possible { found.timeline } else { first },
            address: page,
            remaining: if continued > 0 { continued } else { found.remaining },
        }
    }

    /// The bytes of `header`, with what a segment's first page adds.
    pub fn header_bytes(&self, header: PageHeader) -> Vec<u8> {
        let mut bytes = Cursor::new(Vec::new());
        let _ = match self.identity.header_size(header.address) {
            PAGE_HEADER => header.write(&mut bytes),
            _ => self.segment_header(header).write(&mut bytes),
        };
        bytes.into_inner()
    }

    fn segment_header(&self, page: PageHeader) -> SegmentHeader {
        SegmentHeader {
            page,
            system_id: self.identity.system_id,
            segment_size: self.identity.segment_size as u32,
            page_size: PAGE as u32,
        }
    }

    /// Whether the server would accept `bytes` as the page at `page`.
    pub fn is_header_valid(&self, page: Lsn, bytes: &[u8], continued: u32) -> bool {
        let found = header_of(bytes);
        found == self.predict_header(page, &found, continued)
            && (found.flags & OPENS_SEGMENT == 0
                || parse(bytes) == Some(self.segment_header(found)))
    }

    /// Whether `header` is what the page at `page` holds before the server first writes it.
    pub fn is_unwritten(&self, page: Lsn, header: &PageHeader) -> bool {
        let age = page.saturating_sub(header.address);
        *header == PageHeader::default()
            || (age > 0 && age.is_multiple_of(self.identity.segment_size))
            || self.is_of_ancestor(page, header)
    }

    /// Whether the page was written on an ancestor, beyond the fork. A promotion recycles such
    /// segments, and one can keep its number. The server refuses a page whose timeline goes back.
    pub fn is_of_ancestor(&self, page: Lsn, header: &PageHeader) -> bool {
        header.address == page
            && header.timeline < self.history.timeline_at(page)
            && self.history.starts().iter().any(|start| start.0 == header.timeline)
    }
}
