//! Tells a file that is no database from one that is encrypted or has lost its header.

use super::changes::Changes;
use super::database::{Database, MAGIC};
use crate::disk::SECTOR;
use crate::error::Result;

const SAMPLED_PAGES: usize = 64;

/// Whether `file` cannot be the database that `changes` were written for. `is_named` says that the
/// user chose it, so that nothing but its content speaks for it.
pub fn is_no_database(file: &Database, changes: &Changes, is_named: bool) -> Result<bool> {
    let page_size = changes.page_size();
    if file.prefix().is_some() || file.is_empty() {
        return Ok(false);
    }
    for number in 2..=SAMPLED_PAGES as u32 {
        if file.page(number, page_size)?.is_some_and(|page| is_btree_page(&page)) {
            return Ok(false);
        }
    }
    // A cipher keeps whole pages, and encrypts the log's too.
    let is_ragged = file.size().is_some_and(|size| size % SECTOR != 0);
    Ok((is_named && is_ragged) || is_log_plain(changes)?)
}

pub fn is_log_plain(changes: &Changes) -> Result<bool> {
    for image in changes.images().take(SAMPLED_PAGES) {
        let (_, page) = image?;
        // Ciphers may leave the magic plain, but not the zeros at the end of the header.
        if is_btree_page(&page) || (page.starts_with(MAGIC) && page[72..92] == [0; 20]) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether `page` has a b-tree header whose cells begin where it says. Noise all but never does.
fn is_btree_page(page: &[u8]) -> bool {
    let number = |at: usize| usize::from(u16::from_be_bytes([page[at], page[at + 1]]));
    let pointers = match page[0] {
        2 | 5 => 12,
        10 | 13 => 8,
        _ => return false,
    };
    let (end, content) = (pointers + 2 * number(3), number(5));
    (end..=page.len()).contains(&content)
        && match (pointers..end).step_by(2).map(number).min() {
            Some(first_cell) => first_cell == content,
            None => number(1) == 0,
        }
}
