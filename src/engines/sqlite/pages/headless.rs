//! Recognises a database that has lost its header, by a sample of its other pages.

use super::btree::{Coverage, Node};
use crate::disk::Source;
use crate::engines::sqlite::database::{MAGIC, offset_of};
use crate::error::Result;
use crate::logs::BadSectorReader;

/// How many pages of each size are taken from the file's start, and again from its whole length.
const SAMPLE: usize = 32;
/// How many of them are tried with every count of reserved bytes.
const MAX_CANDIDATES: usize = 8;
const MIN_USABLE: usize = 480;

/// Whether `file` has a sound b-tree page after its first page, at any page size.
pub fn has_btree_pages(file: &Source) -> Result<bool> {
    let reader = BadSectorReader::new(file.clone())?;
    for page_size in (9..=16).map(|power| 1u32 << power) {
        let last = u32::try_from(reader.size() / u64::from(page_size)).unwrap_or(u32::MAX);
        let spread = (SAMPLE as u32 + 2..=last).step_by(last as usize / SAMPLE + 1);
        let mut candidates = 0;
        for number in (2..=last).take(SAMPLE).chain(spread) {
            let page = reader.read_vec(offset_of(number, page_size), page_size.into())?;
            // An archive, such as a tar file, holds a database further on.
            if page.starts_with(MAGIC) {
                return Ok(false);
            }
            if candidates < MAX_CANDIDATES
                && Node::parse(number, &page).is_some_and(|node| node.has_plausible_header())
            {
                if is_sound(number, &page) {
                    return Ok(true);
                }
                candidates += 1;
            }
        }
    }
    Ok(false)
}

/// Whether cells and free space fill the page exactly, but for some bytes reserved at its end.
fn is_sound(number: u32, page: &[u8]) -> bool {
    let coverage = &mut Coverage::default();
    (MIN_USABLE..=page.len()).rev().take(256).any(|usable| {
        Node::parse(number, &page[..usable]).is_some_and(|node| {
            node.check_cells(coverage).and_then(|()| node.check_free_space(coverage)).is_ok()
        })
    })
}
