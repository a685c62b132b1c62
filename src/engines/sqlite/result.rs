//! Checks the database that recovery would give, and tells a wrong pair of files from a damaged one.

use std::path::Path;

use super::database::Database;
use super::listing::Mismatch;
use super::pages::check::ENCRYPTED;
use super::pages::{self, Faults, Image, Integrity};
use super::{SqliteLog, codes, cure};
use crate::advice::{FixedAdvice, advice};
use crate::disk::Source;
use crate::error::Result;
use crate::logs::{CheckResult, Format};
use crate::record::Finding;
use crate::record::codes::{IN_USE, WRONG_DATA_FILE};
use crate::{escape, words};

/// Advice to set `$files` aside, for a database that is sound without them.
macro_rules! set_aside {
    ($files:literal) => {
        advice![
            "Do not open the database with SQLite, which would apply the log. If you have the database that the log was written for, name it with --data. Otherwise set the log aside: move ",
            $files,
            ", and any -shm file, to another folder, and keep them. Then check the data: the database lacks what only the log holds, and if the log is its own but damaged, it may hold half a transaction or half a checkpoint. ",
            [recover "--force"],
            " applies the log anyway.",
        ]
    };
}

const SET_WAL_ASIDE: FixedAdvice = set_aside!("the -wal file");
const SET_JOURNAL_ASIDE: FixedAdvice = set_aside!("the -journal file");
const SET_BOTH_ASIDE: FixedAdvice = set_aside!("the -journal and -wal files");
const NAME_ANOTHER: FixedAdvice = advice!["Keep the log where it is, and name the database or backup that it was written for. ", [recover "--force"], " applies it to this one anyway."];
const RECOVER_ITS_OWN_LOG: FixedAdvice = advice![
    "Keep both logs where they are. Run walmend on that database by itself first: it needs its own log. If both logs are copies of one file, that is all it needs."
];
const NO_SOUND_STATE: FixedAdvice = advice!["Do not open the database with SQLite, which would apply the log, and keep the log: the database is not sound without it. Copy the files again, all at one moment, or name the right database with --data, or restore a backup into another folder. Failing that, ", [extract "|" "sqlite3" "new.db"], " saves every row that can still be read. ", [recover "--force"], " applies the log anyway."];
const COPY_AGAIN: FixedAdvice = advice!["Do not open the database with SQLite, which would apply the log. If these are copies, copy the files again, all at one moment. If the database was copied no later than the WAL, ", [recover "--force"], " gives the state at the WAL's end. Otherwise move the -wal and -shm files to another folder and keep them; then check the data, which may hold half a checkpoint."];
const COMPARE_COPY: FixedAdvice = advice![
    "If the database has been used or copied again since, it is right as it is: move the log away. If the two were only copied slowly, or a recovery or revert of them came before, --force applies the log. If in doubt, compare the database with the copy that ",
    [recover "--force" "--output" "NEW"],
    " makes."
];
const CHOOSE_LATER: FixedAdvice = advice![
    "The database may already hold later commits. Choose a later LSN or transaction, or name an older copy of the database with --from-backup."
];
const CHECK_WITH_KEY: FixedAdvice = advice![
    "walmend takes no key. To check it, run PRAGMA integrity_check on the recovered database with its key. To see rows, decrypt a copy, as SQLCipher's sqlcipher_export does."
];

impl CheckResult for SqliteLog {
    fn check_result(&self, start: &Source) -> Result<Vec<Finding>> {
        if self.info.findings.iter().any(|finding| finding.is(IN_USE)) {
            return Ok(vec![in_use(start)]);
        }
        let database = Database::of(start.clone())?;
        let findings = self.check_pair(start, &database)?;
        // A connection in a rollback mode holds its lock only while it works.
        let is_alarm = findings.iter().any(|it| it.is_error() || it.is(WRONG_DATA_FILE));
        if is_alarm && !self.options.locked && has_been_used(start, &database)? {
            return Ok(vec![in_use(start)]);
        }
        Ok(findings.into_iter().map(|finding| finding.in_file(start.path())).collect())
    }
}

impl SqliteLog {
    fn check_pair(&self, start: &Source, database: &Database) -> Result<Vec<Finding>> {
        // Damage in the WAL must be reported now, before recovery deletes the journal.
        if let Some(wal) = self.next.as_ref().filter(|_| !self.options.salvage)
            && wal.info.findings.iter().any(Finding::is_error)
        {
            let blocks = |it: &&Finding| it.is_error() || it.is(WRONG_DATA_FILE);
            let moved = |it: &Finding| Finding { lsn: None, last_lsn: None, ..it.clone() };
            let findings = wal.info.findings.iter().filter(blocks).map(moved);
            return Ok(findings.map(|finding| finding.in_file(&wal.info.path)).collect());
        }

        // Each log that changes the database, with the state that it leaves.
        let mut steps: Vec<(&Self, Image)> = Vec::new();
        for log in [Some(self), self.next.as_deref()].into_iter().flatten() {
            let before = steps.last().map_or(Ok(database.clone()), |(_, it)| it.to_database())?;
            let after = log.listing.as_ref().and_then(|it| it.result(&before, log.options.until));
            steps.extend(after.map(|image| (log, image)));
        }
        let state_after = |count: usize| match steps[..count].last() {
            Some((_, image)) => self.check_image(image),
            None => self.check_image(&Image::of_database(start.clone())?),
        };
        let result = state_after(steps.len())?;

        let mut mismatch = None;
        for (index, (log, image)) in steps.iter().enumerate() {
            if mismatch.is_none() {
                mismatch = log.mismatch(image, &result)?.map(|why| (index, why));
            }
        }
        let mut findings = Vec::new();
        let faults = match &result {
            Integrity::Sound => None,
            Integrity::Unsound(faults) => Some(faults),
            Integrity::Unchecked(why) => {
                let says = format!("the database that recovery gives is not checked: {why}");
                let note = codes::UNCHECKED_RESULT.says(says);
                findings.push(if why == ENCRYPTED { note.advising(CHECK_WITH_KEY) } else { note });
                None
            }
        };
        if let Some(own) = &self.other_log {
            let why = format!("it has a log of its own, {}", escape::path(own));
            findings.push(self.wrong_pair(start.path(), Some(&why), faults, RECOVER_ITS_OWN_LOG));
            return Ok(findings);
        }

        // If something is wrong: how many of the logs can be applied and leave a sound database.
        let mut sound_after = None;
        if faults.is_some() || mismatch.is_some() {
            for count in (0..mismatch.as_ref().map_or(steps.len(), |it| it.0 + 1)).rev() {
                let state = state_after(count)?;
                // If neither state can be checked, the earlier one is taken for sound.
                if state == Integrity::Sound || (state == result && faults.is_none()) {
                    sound_after = Some(count);
                    break;
                }
            }
        }
        let Some(first_wrong) = sound_after.or(mismatch.as_ref().map(|it| it.0)) else {
            findings.extend(
                faults
                    .map(|faults| cure::unsound(start.path(), database, faults, steps.is_empty())),
            );
            return Ok(findings);
        };
        let (log, image) = &steps[first_wrong];
        let is_unusable = image.database.header.is_none() && image.has_plain_log()?;
        let advice = match &mismatch {
            None if log.is_rewound() => CHOOSE_LATER,
            _ if self.is_other_database => NAME_ANOTHER,
            _ if sound_after.is_none() || is_unusable => NO_SOUND_STATE,
            Some((_, Mismatch::LeftOver(_))) => COMPARE_COPY,
            Some((_, Mismatch::NewerShm(_))) if faults.is_none() => COPY_AGAIN,
            _ if log.info.driver.format == Format::SqliteWal => SET_WAL_ASIDE,
            _ if self.next.is_some() => SET_BOTH_ASIDE,
            _ => SET_JOURNAL_ASIDE,
        };
        let why = mismatch.map(|(_, mismatch)| mismatch.clause());
        let finding = log.wrong_pair(start.path(), why.as_deref(), faults, advice);
        findings.push(match (faults, sound_after) {
            (_, None) => finding.adding("it is not sound without the log"),
            (None, _) => finding,
            _ if log.info.findings.iter().any(Finding::is_error) => {
                finding.adding("it is sound without the log, whose damage may be the cause")
            }
            _ => finding.adding("it is sound without the log"),
        });
        Ok(findings)
    }

    fn is_rewound(&self) -> bool {
        self.info.driver.format == Format::SqliteWal
            && self.options.until.is_some_and(|lsn| lsn < self.info.last_lsn)
    }

    fn check_image(&self, image: &Image) -> Result<Integrity> {
        if self.options.no_check {
            return Ok(Integrity::Unchecked("--no-check is given".into()));
        }
        pages::check(image, self.options.progress.as_deref())
    }

    /// The evidence against the pair that does not come from the check of `image`.
    fn mismatch(&self, image: &Image, result: &Integrity) -> Result<Option<Mismatch>> {
        let (database, is_sound) = (&image.database, *result == Integrity::Sound);
        // The log can replace a destroyed database, but must not overwrite some other file.
        if (self.is_other_database || !is_sound)
            && image.is_over_other_file(self.is_other_database)?
        {
            return Ok(Some(Mismatch::Firm("it is not a SQLite database".into())));
        }
        // A power loss can bring a journal back after its commit has cut free pages off the file.
        let absent = image.unlogged_pages_after(database.page_count(image.page_size));
        if absent > 0
            && !self.is_rewound()
            && !(is_sound && self.info.driver.format != Format::SqliteWal)
        {
            let why = format!("neither file holds {} of the result", words::count(absent, "page"));
            return Ok(Some(Mismatch::Firm(why)));
        }
        if self.may_be_left_over && !image.replaced_pages()?.is_empty() {
            let why = "the database was written after this renamed log, so the log may be left from an earlier time, and would then take later commits back";
            return Ok(Some(Mismatch::LeftOver(why.into())));
        }
        self.listing.as_ref().map_or(Ok(None), |listing| listing.mismatch(database))
    }

    fn wrong_pair(
        &self,
        database: &Path,
        why: Option<&str>,
        faults: Option<&Faults>,
        advice: FixedAdvice,
    ) -> Finding {
        let (log, database) = (escape::path(&self.info.path), escape::path(database));
        let unsound = faults.map(|it| format!("the result is unsound ({})", it.describe()));
        let reasons: Vec<&str> = why.into_iter().chain(unsound.as_deref()).collect();
        let says = format!("{database} does not fit {log}: {}", reasons.join("; "));
        Finding {
            cure: faults.and(Some(&cure::FORCED)),
            ..WRONG_DATA_FILE.says(says).advising(advice)
        }
    }
}

fn in_use(database: &Source) -> Finding {
    let says = "the database is not checked: another process is using it, so it may change under the check";
    codes::UNCHECKED_RESULT.says(says).in_file(database.path())
}

/// Whether another process holds `file`, or has committed since it was read as `earlier`.
fn has_been_used(file: &Source, earlier: &Database) -> Result<bool> {
    let counter = |database: &Database| database.header.map(|it| it.change_counter);
    Ok(file.is_locked()? || counter(&Database::of(file.clone())?) != counter(earlier))
}
