//! The WAL behind the reader interface.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use serde_json::json;

use super::archive::timelines::follow_production;
use super::catalog::Names;
use super::check;
use super::cluster::PID_FILE;
use super::codes::{IN_USE, IN_USE_FOR_CHANGES, OTHER_TIMELINES, SERVER_KEPT_OUT};
use super::fields::WalFields;
use super::layout::Position;
use super::open::{Layout, WalFiles};
use super::wal::{Item, Reader};
use crate::disk::Source;
use crate::error::Result;
use crate::logs::{Capabilities, Chunk, Driver, Images, Log, LogInfo, Role};
use crate::record::{Catalog, Finding, Lsn, Method};
use crate::words;

pub struct PostgresLog {
    files: Arc<WalFiles>,
    fields: WalFields,
    info: LogInfo,
    catalog: Catalog,
    with_history: OnceLock<Option<Box<Self>>>,
}

impl PostgresLog {
    pub fn new(mut files: WalFiles, driver: &'static Driver) -> Result<Self> {
        follow_production(&mut files)?;
        Self::of(files, driver)
    }

    fn of(files: WalFiles, driver: &'static Driver) -> Result<Self> {
        let (info, files) = (info(&files, driver)?, Arc::new(files));
        Ok(Self {
            fields: WalFields::new(files.clone()),
            files,
            info,
            catalog: Catalog::of_plain_numbers(),
            with_history: OnceLock::new(),
        })
    }

    /// This log with the old records of its recycled segments before it.
    pub fn with_history(&self) -> Result<&Self> {
        if self.with_history.get().is_none() {
            let longer = self.files.with_history()?.map(|files| Self::of(files, self.info.driver));
            let longer = longer.transpose()?.map(Box::new);
            self.with_history.get_or_init(|| longer);
        }
        Ok(self.with_history.get().and_then(Option::as_deref).unwrap_or(self))
    }

    pub fn files(&self) -> &WalFiles {
        &self.files
    }

    /// The names that the data directory and the whole WAL give.
    pub fn names(&self) -> Result<&Names> {
        self.fields.names.all()
    }
}

fn info(files: &WalFiles, driver: &'static Driver) -> Result<LogInfo> {
    let (wal, cluster) = (&files.wal, files.cluster.as_ref());
    let (identity, timeline) = (wal.identity, wal.history.timeline());
    let first_lsn = Reader::new(wal).start()?;
    let last = identity.segment_of(wal.last_page.unwrap_or(0));
    let control = cluster.and_then(|cluster| cluster.control.as_ref());
    let places = cluster.and_then(|cluster| cluster.checkpoint_and_redo());
    let segments = wal.files().iter().filter(|file| file.0 <= last).count() as u64;

    let mut findings = Vec::new();
    if let Some((cluster, process)) = cluster.and_then(|cluster| Some((cluster, cluster.server?))) {
        let code = if files.recycled.is_some() { IN_USE_FOR_CHANGES } else { IN_USE };
        findings.push(
            code.says(format!("a server is running here (process {process})"))
                .in_file(&cluster.path),
        );
    }
    if let Some(cluster) = cluster.filter(|_| files.is_server_kept_out()) {
        let message = "a walmend command is changing this directory, or was interrupted, so no server can start";
        findings.push(SERVER_KEPT_OUT.says(message).in_file(&cluster.path.join(PID_FILE)));
    }
    let timelines = files.listing.timelines();
    let is_elsewhere = |other: &&u32| wal.history.starts().iter().all(|start| start.0 != **other);
    let ancestors_go_on = files.layout == Layout::Archive && timelines.len() > 1;
    if files.options.timeline.is_none()
        && (ancestors_go_on || timelines.iter().any(|it| is_elsewhere(&it)))
    {
        let all = words::list(timelines.iter().map(u32::to_string));
        let fork = match wal.history.fork() {
            0 => String::new(),
            fork => format!(", which leaves its parent at {}", Position(fork)),
        };
        let message =
            format!("there are timelines {all}; records are read along timeline {timeline}{fork}");
        findings.push(OTHER_TIMELINES.says(message).in_file(&files.path));
    }
    // A writer goes on in the last segment or a spare one, or adds a file to the folder.
    let growing = [last, last + 1].into_iter().filter_map(|number| wal.file(number));
    let related_paths =
        growing.flat_map(|file| [file.path.clone(), file.path.with_file_name("")]).collect();
    Ok(LogInfo {
        role: if files.layout == Layout::Archive { Role::Archive } else { Role::Live },
        size: segments * identity.segment_size,
        first_lsn,
        last_lsn: wal.end()?.prev.unwrap_or(0),
        mark: 0,
        related_paths,
        identity: Some(u128::from(identity.system_id).to_le_bytes()),
        findings,
        details: vec![
            ("version", json!(identity.version.0)),
            ("system_identifier", json!(identity.system_id.to_string())),
            ("segment_size", json!(identity.segment_size)),
            ("segments", json!(segments)),
            ("timeline", json!(timeline)),
            ("state", json!(control.map(|control| control.state.name()))),
            ("checkpoint_position", json!(places.map(|places| Position(places.0).to_string()))),
            ("redo_position", json!(places.map(|places| Position(places.1).to_string()))),
        ],
        ..LogInfo::new(&files.path, driver, Method::Redo)
    })
}

impl Log for PostgresLog {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn path_of(&self, lsn: Lsn) -> &Path {
        self.files.wal.path_of(lsn)
    }

    fn source_of(&self, lsn: Lsn) -> Result<Source> {
        let segment = self.files.wal.segment(self.files.wal.identity.segment_of(lsn))?;
        let nothing = || Source::new(self.path_of(lsn), Arc::new(Vec::new()));
        Ok(segment.content.as_ref().map_or_else(nothing, |content| content.source().clone()))
    }

    fn chunk_count(&self) -> u64 {
        self.files.wal.chunk_count()
    }

    fn chunk_of(&self, lsn: Lsn) -> Result<u64> {
        self.files.wal.chunk_of(lsn)
    }

    fn read_chunk(&self, index: u64, _: Images, chunk: &mut Chunk) -> Result<()> {
        let (wal, mut outcome) = (&self.files.wal, Ok(()));
        wal.walk_chunk(
            index,
            #[inline(always)]
            |item| match item {
                // A running server may have written more since the log was opened.
                Item::Record(record) if record.lsn > self.info.last_lsn => {}
                Item::Record(record) => self.fields.push(&record, chunk),
                Item::Break(found) => match check::in_listing(&self.files, &found) {
                    Ok(finding) => finding.into_iter().for_each(|it| chunk.push_damage(it)),
                    Err(error) => outcome = Err(error),
                },
            },
        )?;
        outcome
    }

    fn read_failures(&self) -> Vec<Finding> {
        self.files.wal.failures.findings(&[])
    }

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            verdict: Some(self),
            forecast: Some(self),
            retention: Some(self),
            fields: Some(&self.fields),
            txn_events: Some(&self.fields),
            rows: Some(self),
            repair: Some(self),
            ..Capabilities::default()
        }
    }
}
