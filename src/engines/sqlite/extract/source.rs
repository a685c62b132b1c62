//! The state that an extraction reads: the database after its logs, with damaged pages from the WAL.

use super::codes::{DISPUTED_PAGES, PAGES_FROM_WAL};
use crate::advice::advice;
use crate::engines::sqlite::SqliteLog;
use crate::engines::sqlite::pages::btree::{Coverage, sound_node};
use crate::engines::sqlite::pages::pager::{self, Pager};
use crate::engines::sqlite::pages::{self, Image, Integrity};
use crate::engines::sqlite::read::read_exactly;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::CheckResult;
use crate::record::Finding;
use crate::record::codes::WRONG_DATA_FILE;
use crate::words;

impl SqliteLog {
    /// Adds to `findings` what bears on the state.
    pub(super) fn pager(&self, findings: &mut Vec<Finding>) -> Result<Pager> {
        let image = self.with_spare_pages(self.recovered()?, findings)?;
        let path = self.info.data_path.as_ref().unwrap_or(&self.info.path);
        let (message, advice) = match Pager::new(image.clone(), self.options.progress.clone())? {
            Some(pager) if pager.header.is_some() || !image.is_encrypted()? => return Ok(pager),
            _ if image.is_encrypted()? => (
                "the database's pages are encrypted, or are all noise",
                "Decrypt a copy with the application's key, and name that. With SQLCipher, sqlcipher_export() does it.",
            ),
            _ => (
                "no page of this file is that of a SQLite database",
                "If it is a copy, copy the original again. Otherwise restore a backup.",
            ),
        };
        Err(Error::new(ErrorKind::Unsupported, message, advice).in_file(path))
    }

    /// A page that the WAL's present generation has not written is as its previous one left it.
    fn with_spare_pages(&self, image: Image, findings: &mut Vec<Finding>) -> Result<Image> {
        let Some(listing) = &self.next.as_deref().unwrap_or(self).listing else { return Ok(image) };
        let (log, page_size) = (listing.source(), listing.page_size());
        let page_count = if image.page_size == page_size {
            image.page_count
        } else {
            image.database.page_count(page_size) as u32
        };
        let image = image.with_pages(log, page_size, page_count, Vec::new());
        let spares = listing.spare_pages()?;
        let mut reserved = image.database.prefix.map(|prefix| prefix.reserved_bytes);
        if let Some(&(_, offset)) = spares.iter().find(|(page, _)| *page == 1) {
            reserved = Some(read_exactly(log, offset, page_size)?[20]);
        }
        let usable =
            (page_size as usize - usize::from(reserved.unwrap_or(0))).max(pages::MIN_USABLE);
        let (mut taken, mut disputed, mut coverage) = (Vec::new(), Vec::new(), Coverage::default());
        for (number, offset) in spares {
            let spare = read_exactly(log, offset, page_size)?;
            let is_intact = |page: &[u8], coverage: &mut Coverage| {
                sound_node(number, &page[..usable], coverage).is_some()
                    && (number > 1 || image.database.header.is_some())
            };
            match pager::read(&image, number)? {
                Ok(own) if own == spare => {}
                Ok(own) if is_intact(&own, &mut coverage) => disputed.push(number.to_string()),
                _ => taken.push((number, offset)),
            }
        }
        if !disputed.is_empty() {
            let pages = words::list(disputed);
            findings.push(DISPUTED_PAGES.says(format!(
                "the database and the WAL's previous generation differ in the pages {pages}"
            )));
        }
        if !taken.is_empty() {
            let pages = words::count(taken.len() as u64, "damaged page");
            findings.push(
                PAGES_FROM_WAL
                    .says(format!("the WAL's previous generation has whole copies of {pages}")),
            );
        }
        let last = taken.iter().map(|&(page, _)| page).max().filter(|_| image.is_unlogged());
        Ok(image.with_pages(log, page_size, page_count.max(last.unwrap_or(0)), taken))
    }

    /// Refuses a log that would only harm a sound database. Otherwise gives the doubt about the pair.
    pub(super) fn doubt_about_pair(&self) -> Result<Option<Finding>> {
        let Some(database) = self.database.source.as_ref().filter(|_| self.listing.is_some())
        else {
            return Ok(None);
        };
        let checked = self.check_result(database).and_then(|findings| {
            let Some(misfit) = findings.into_iter().find(|it| it.is(WRONG_DATA_FILE)) else {
                return Ok(None);
            };
            let alone = pages::check(
                &Image::of_database(database.clone())?,
                self.options.progress.as_deref(),
            )?;
            Ok(Some((misfit, alone)))
        });
        match checked {
            Ok(Some((misfit, Integrity::Sound))) if !self.options.trust_data => {
                let advice = advice![
                    "The database is sound without this log, and needs no extraction. ",
                    [verify],
                    " says how to set the log aside. To extract what the two make together, add --force."
                ];
                Err(Error::new(ErrorKind::WrongDataFile, misfit.message, advice))
            }
            Ok(misfit) => Ok(misfit.map(|(misfit, _)| {
                misfit.into_warning().advising(advice!["The rows may be of different moments. If the files were copied one by one, copy them again, all at one moment."])
            })),
            // The extraction goes round the sector, and accounts for it.
            Err(error) if error.is_bad_sector() => Ok(None),
            Err(error) => Err(error),
        }
    }
}
