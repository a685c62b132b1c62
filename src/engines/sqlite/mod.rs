//! SQLite's rollback journal and write-ahead log. `formats/sqlite.md` maps them to records.
//!
//! Opening reads the whole log once, checks it and decides what recovery is to apply. After that,
//! records are worked out from a small table, and only their images are read from the disk.

mod backup;
mod capabilities;
pub mod codes;
mod cure;
mod database;
pub mod extract;
mod files;
mod journal;
mod listing;
mod locate;
pub mod pages;
mod read;
mod result;
mod rows;
mod starting_state;
mod wal;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

pub use locate::{probe, probe_headless, refuse_encrypted};

use self::database::Database;
use self::files::FileNames;
use self::listing::{Listing, Opening};
use self::pages::{Image, Owners};
use crate::disk::{ReadDisk, Source, same_file};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::logs::{
    Capabilities, Chunk, Driver, Format, Images, Located, Log, LogInfo, OpenOptions,
};
use crate::record::codes::IN_USE;
use crate::record::{Catalog, Lsn, Method};

static WAL_DRIVER: Driver = driver(Format::SqliteWal);
static JOURNAL_DRIVER: Driver = driver(Format::SqliteJournal);

const fn driver(format: Format) -> Driver {
    Driver {
        refusal: capabilities::refusal,
        take_snapshot: wal::take_snapshot,
        obstacle: wal::obstacle,
        bytes_to_lock: wal::bytes_to_lock,
        is_writable: true,
        has_dense_lsns: true,
        has_starts: true,
        depends_on_until: true,
        takes_backup: true,
        ..Driver::new(format, open)
    }
}

struct SqliteLog {
    info: LogInfo,
    catalog: Catalog,
    source: Source,
    database: Database,
    /// `None` if the log has nothing to list.
    listing: Option<Box<dyn Listing>>,
    /// What recovery starts from if the database is missing and the log holds every page.
    empty_database: Option<Source>,
    /// The owners of pages after recovery.
    owners: Owners,
    /// Worked out when changes are first asked for.
    history: OnceLock<rows::History>,
    removals: Vec<PathBuf>,
    options: OpenOptions,
    /// The WAL that is applied after this journal, opened over the journal's result.
    next: Option<Box<SqliteLog>>,
    /// Whether the data file is not the one that the log's name leads to.
    is_other_database: bool,
    /// The database that the log's name leads to, if another was named and it can be opened.
    passed_over_database: Option<Source>,
    /// A hot journal or a WAL that a named or renamed database has for itself.
    other_log: Option<PathBuf>,
    /// The log was renamed, and the database written after it. SQLite opens that database without the
    /// log, so the log may be from before later commits.
    may_be_left_over: bool,
    /// The older copy that `--from-backup` names, with whatever log lies beside it.
    backup: Option<Box<SqliteLog>>,
}

fn open(disk: &dyn ReadDisk, located: &Located, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let database = Database::open(disk, located.data.as_deref())?;
    let log = SqliteLog::open(disk, located, options, database)?;
    let backup = options.backup.as_ref().map(|path| backup::open(disk, path, &log)).transpose()?;
    let catalog = backup.as_ref().map_or(Ok(Catalog::default()), |_| backup::catalog())?;
    Ok(Arc::new(SqliteLog { backup: backup.map(Box::new), catalog, ..log }))
}

impl SqliteLog {
    fn open(
        disk: &dyn ReadDisk,
        located: &Located,
        options: &OpenOptions,
        database: Database,
    ) -> Result<Self> {
        let source = Source::open(disk, &located.log)?;
        let names = FileNames::of_located(disk, located)?;
        let own_names = names.clone().unwrap_or_else(|| FileNames::standard(&located.log));
        let own_database = &own_names.database();
        let side_files = [files::WAL, files::JOURNAL].map(|it| own_names.side_file(it));
        let is_wal = located.driver.format == Format::SqliteWal;
        let method = if is_wal { Method::Redo } else { Method::Undo };
        let mut info = LogInfo {
            data_path: located.data.clone(),
            related_paths: side_files.into(),
            is_snapshot: options.is_snapshot,
            ..LogInfo::new(&located.log, located.driver, method)
        };
        let is_in_use = !options.locked && locate::is_in_use(disk, located)?;
        let in_use = "another process has the database open";
        let finding = if options.is_snapshot {
            Some(
                codes::LIVE_SNAPSHOT
                    .says(format!("{in_use}, so this is a snapshot of its last commit")),
            )
        } else if is_in_use && wal::live_database(disk, located)?.is_some() {
            Some(codes::LIVE_WAL.says(in_use))
        } else {
            is_in_use.then(|| IN_USE.says(in_use))
        };
        info.findings
            .extend(finding.map(|it| it.in_file(located.data.as_ref().unwrap_or(&located.log))));

        let removals = Vec::new();
        let mut opening =
            Opening { disk, located, names, options, database, is_in_use, info, removals };
        let listing = if locate::has_no_log(&source, located)? {
            opening.info.size = source.size()?;
            opening.info.details.push(("log", "none beside this database".into()));
            wal::warn_if_missing(disk, &own_names, &mut opening.info);
            None
        } else if is_wal {
            wal::read(&mut opening, &source)?
        } else {
            journal::read(&mut opening, &source)?
        };
        let Opening { mut info, removals, database, names, .. } = opening;
        if let Some(names) = &names {
            info.findings.extend(locate::renamed_log(disk, names, &info)?);
        }
        if is_in_use {
            wal::add_live_trouble(disk, located, &mut info.findings)?;
        }
        info.needs_closing = !removals.is_empty();

        let is_rebuilt =
            database.size().is_none() && listing.as_ref().is_some_and(|it| it.holds_every_page());
        if is_rebuilt && let Some(missing) = &located.data {
            let says = format!(
                "{} does not exist, but the WAL holds every page of it",
                escape::path(missing)
            );
            info.findings.push(codes::REBUILT_DATABASE.says(says).in_file(missing));
        }
        let is_other =
            |data: &&PathBuf| *data != own_database && !same_file(disk, data, own_database);
        let other_database = located.data.as_ref().filter(is_other);
        // Under SQLite's own names, a renamed database may have gained a second log.
        let with_own_logs = other_database.or(own_names.has_tail().then_some(own_database));
        let other_log = with_own_logs.map(|data| locate::other_log(disk, data, &info));
        let may_be_left_over = own_names.has_tail()
            && other_database.is_none()
            && database.size().is_some()
            && info.last_lsn > 0
            && locate::is_written_after(disk, own_database, &info.path)?;
        let mut next = None;
        if let Some(wal) = info.next_log.clone().filter(|_| database.size().is_some() && !is_in_use)
        {
            let result = listing.as_ref().and_then(|it| it.result(&database, options.until));
            let database = result.map_or(Ok(database.clone()), |image| image.to_database())?;
            let located = Located { driver: &WAL_DRIVER, log: wal, ..located.clone() };
            let options = OpenOptions { until: None, ..options.clone() };
            next = Some(Box::new(Self::open(disk, &located, &options, database)?));
        }
        Ok(Self {
            info,
            catalog: Catalog::default(),
            source,
            database,
            listing,
            empty_database: is_rebuilt.then(|| Source::new(own_database, Arc::new(Vec::new()))),
            owners: Owners::default(),
            history: OnceLock::new(),
            removals,
            options: options.clone(),
            next,
            is_other_database: other_database.is_some(),
            passed_over_database: other_database
                .and_then(|_| Source::open(disk, own_database).ok()),
            may_be_left_over,
            other_log: other_log.transpose()?.flatten(),
            backup: None,
        })
    }
}

impl SqliteLog {
    /// The database as recovery leaves it, after the journal and then the WAL.
    fn recovered(&self) -> Result<Image> {
        let last = self.next.as_deref().unwrap_or(self);
        match (
            last.listing.as_ref().and_then(|it| it.result(&last.database, None)),
            &last.database.source,
        ) {
            (Some(image), _) => Ok(image),
            (None, Some(file)) => Image::of_database(file.clone()),
            (None, None) => {
                let message =
                    "the database is missing, and this log holds no commit to take its place";
                let advice = "Name the database with --data.";
                Err(Error::new(ErrorKind::WrongDataFile, message, advice).in_file(&self.info.path))
            }
        }
    }
}

impl Log for SqliteLog {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn source_of(&self, _: Lsn) -> Result<Source> {
        Ok(self.listing.as_ref().map_or(&self.source, |listing| listing.source()).clone())
    }

    fn chunk_count(&self) -> u64 {
        self.listing.as_ref().map_or(0, |listing| listing.chunk_count())
    }

    fn chunk_of(&self, lsn: Lsn) -> Result<u64> {
        let index = self.listing.as_ref().map_or(0, |listing| listing.chunk_of(lsn));
        Ok(index.min(self.chunk_count().saturating_sub(1)))
    }

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()> {
        let listing = self.listing.as_ref().filter(|listing| index < listing.chunk_count());
        listing.map_or(Ok(()), |listing| listing.read_chunk(index, images, chunk))
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            recover: Some(self),
            rewind: Some(self),
            check_result: Some(self),
            rows: Some(self),
            extract: Some(self),
            pages: Some(self),
            embedded_data: self.empty_database.as_ref(),
            ..Capabilities::default()
        }
    }
}
