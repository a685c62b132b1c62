//! Tells ciphertext from damage, by a sample of pages. One plain page rules a cipher out.

use super::Image;
use super::btree::{Coverage, Node};
use crate::error::Result;
use crate::format::sqlite::database::HEADER_LEN;

/// How many pages are taken from each of the file's start, its whole length, and the log.
const SAMPLE: usize = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Look {
    Noise,
    /// Never written, which can happen under a cipher too.
    Blank,
    Plain,
}

impl Image {
    /// Whether the pages are ciphertext. Some ciphers leave part or all of page 1 plain.
    pub fn is_encrypted(&self) -> Result<bool> {
        let looks = self.sample()?;
        let is_hidden = |look: &Look| matches!(look, Look::Noise | Look::Blank);
        Ok(looks.contains(&Look::Noise) && looks.iter().skip(1).all(is_hidden))
    }

    /// Page 1 comes first. Most roots lie near the start of a file.
    fn sample(&self) -> Result<Vec<Look>> {
        let last = self.page_count.min(self.max_pages);
        let spread = (2..=last).rev().step_by(last as usize / SAMPLE + 1);
        let logged = self.logged.iter().step_by(self.logged.len() / SAMPLE + 1);
        let logged = logged.map(|&(page, _)| page).filter(|page| (2..=last).contains(page));
        let numbers = (1..=last).take(SAMPLE).chain(spread).chain(logged);
        numbers
            .map(|number| Ok(self.page(number)?.map_or(Look::Blank, |page| look(number, &page))))
            .collect()
    }
}

fn look(number: u32, page: &[u8]) -> Look {
    let content = &page[if number == 1 { HEADER_LEN } else { 0 }..];
    let mut counts = [0; 256];
    content.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    // Even the 412 bytes of the smallest page 1 hold about 205 different values if they are random.
    let is_varied = counts.iter().filter(|&&count| count > 0).count() >= 128
        && counts.iter().all(|&count| count < content.len() / 4);
    // An overflow page may be full of compressed data, but most lead to the next page or to none.
    let is_overflow = [0, number.wrapping_add(1)].iter().any(|it| page[..4] == it.to_be_bytes());
    let is_b_tree = Node::parse(number, page).is_some_and(|node| {
        let coverage = &mut Coverage::default();
        // In a large page of noise, a few cells could fit by chance, but not the free space too.
        node.check_cells(coverage).is_ok()
            && (!is_varied || node.check_free_space(coverage).is_ok())
    });
    if counts[0] == content.len() {
        Look::Blank
    } else if is_varied && !is_b_tree && !is_overflow {
        Look::Noise
    } else {
        Look::Plain
    }
}
