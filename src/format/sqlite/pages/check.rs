//! Checks one state of a database.

use super::{Faults, Image, Reach, walk};
use crate::error::Result;
use crate::format::Watch;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Integrity {
    Sound,
    Unsound(Faults),
    /// Why the pages cannot be checked, as a clause.
    Unchecked(String),
}

/// A read error or a cancellation is an `Err`, never a fault.
pub fn check(image: &Image, watch: Option<&Watch>) -> Result<Integrity> {
    if image.page_count == 0 {
        return Ok(Integrity::Sound);
    }
    watch.map_or(Ok(()), |watch| watch.advance(0))?;
    let mut faults = Faults::default();
    match walk(image, Reach::Everything).map(|walked| walked.faults()) {
        Some(0) => return Ok(Integrity::Sound),
        Some(count) => (0..count).for_each(|_| faults.add("a page does not fit the others")),
        None => faults.add("page 1 has no database header"),
    }
    if image.is_encrypted()? {
        return Ok(Integrity::Unchecked("its pages are encrypted".into()));
    }
    faults.blame("schema");
    Ok(Integrity::Unsound(faults))
}
