//! Tells an encrypted database from a damaged one, and from a file that is no database, by a sample
//! of pages.

use super::btree::{Coverage, Node};
use super::{Image, has_btree_pages};
use crate::disk::SECTOR;
use crate::engines::sqlite::database::{HEADER_LEN, MAGIC};
use crate::error::Result;

/// How many pages are taken from each of the file's start, its whole length, and the log.
const CIPHER_SAMPLE: usize = 24;
/// How many pages of a file are searched for a plain b-tree page.
const PLAIN_SAMPLE: usize = 64;

impl Image {
    /// Whether the pages are ciphertext. One plain page rules that out, unless it is page 1, which
    /// some ciphers leave plain.
    pub fn is_encrypted(&self) -> Result<bool> {
        let last = self.page_count.min(self.max_pages);
        let spread = (2..=last).rev().step_by(last as usize / CIPHER_SAMPLE + 1);
        let logged = self.logged.iter().step_by(self.logged.len() / CIPHER_SAMPLE + 1);
        let logged = logged.map(|&(page, _)| page).filter(|page| (2..=last).contains(page));
        let mut has_noise = false;
        for number in (1..=last).take(CIPHER_SAMPLE).chain(spread).chain(logged) {
            // A page that was never written is all zeros, under a cipher too.
            match self.page(number)?.filter(|page| page.iter().any(|&byte| byte != 0)) {
                Some(page) if is_noise(number, &page) => has_noise = true,
                Some(_) if number > 1 => return Ok(false),
                _ => {}
            }
        }
        // Without a header the page size may be a guess, at which compressed rows look like noise.
        match &self.database.source {
            Some(file) if has_noise && self.database.prefix.is_none() && self.logged.is_empty() => {
                Ok(!has_btree_pages(file)?)
            }
            _ => Ok(has_noise),
        }
    }

    /// Whether it is encrypted from its first byte on, as SQLCipher does by default.
    pub(crate) fn is_all_noise(&self) -> Result<bool> {
        Ok(self.page(1)?.is_some_and(|page| is_noise(1, &page)) && self.is_encrypted()?)
    }

    /// Whether the file under the log is no database. `is_named` says that the user chose the file,
    /// so that its name is no evidence.
    pub(crate) fn is_over_other_file(&self, is_named: bool) -> Result<bool> {
        let file = &self.database;
        if file.prefix.is_some() || file.is_empty() {
            return Ok(false);
        }
        for number in 2..=PLAIN_SAMPLE as u32 {
            if file.page(number, self.page_size)?.is_some_and(|page| is_plain_btree_page(&page)) {
                return Ok(false);
            }
        }
        // A cipher keeps whole pages, and encrypts the log's too.
        let has_partial_page = file.size().is_some_and(|size| size % SECTOR != 0);
        Ok((is_named && has_partial_page) || self.has_plain_log()?)
    }

    pub(crate) fn has_plain_log(&self) -> Result<bool> {
        // Ciphers may leave the magic plain, but not the zeros at the end of the header.
        let is_plain_page_one = |page: &[u8]| page.starts_with(MAGIC) && page[72..92] == [0; 20];
        for &(number, _) in self.logged.iter().take(PLAIN_SAMPLE) {
            if self
                .page(number)?
                .is_some_and(|it| is_plain_btree_page(&it) || is_plain_page_one(&it))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn is_plain_btree_page(page: &[u8]) -> bool {
    Node::parse(0, page).is_some_and(|node| node.has_plausible_header())
}

fn is_noise(number: u32, page: &[u8]) -> bool {
    let content = &page[if number == 1 { HEADER_LEN } else { 0 }..];
    let mut counts = [0; 256];
    content.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    // Even the 412 bytes of the smallest page 1 hold about 205 different values if they are random.
    let is_varied = counts.iter().filter(|&&count| count > 0).count() >= 128
        && counts.iter().all(|&count| count < content.len() / 4);
    // An overflow page may be full of compressed data, but most lead to the next page or to none.
    let is_overflow = [0, number.wrapping_add(1)].iter().any(|it| page[..4] == it.to_be_bytes());
    let is_btree = Node::parse(number, page).is_some_and(|node| {
        let coverage = &mut Coverage::default();
        // In a large page of noise, a few cells could fit by chance, but not the free space too.
        node.check_cells(coverage).and_then(|()| node.check_free_space(coverage)).is_ok()
    });
    is_varied && !is_btree && !is_overflow
}
