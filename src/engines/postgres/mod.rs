//! PostgreSQL's WAL, versions 13 to 19. `formats/postgres.md` describes it.
//!
//! walmend never replays this log: the server does. [`wal`] reads it as a stream of records,
//! [`catalog`] names their tables, and [`check`] tells an honest end from damage.

mod archive;
mod body;
mod capabilities;
mod catalog;
mod changes;
mod check;
mod cluster;
pub mod codes;
mod control;
mod data_files;
mod definition;
pub mod encoding;
mod fields;
mod forecast;
mod heap;
mod heap_page;
mod history;
mod interlock;
mod label;
mod last_resort;
mod layout;
mod log;
mod managers;
mod mend;
mod open;
mod programs;
mod record;
mod repair;
mod restore;
mod retention;
mod settings;
mod slru;
mod sql;
mod start;
mod state_files;
mod transactions;
mod types;
mod unpack;
mod version;
mod wal;
mod wording;

use std::path::Path;
use std::sync::Arc;

use self::layout::Position;
use self::log::PostgresLog;
use self::open::WalFiles;
pub use self::record::FORKS;
use crate::advice::advice;
use crate::disk::ReadDisk;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Driver, Format, Input, Located, Log, OpenOptions, Request};
use crate::record::LsnNotation;

static DRIVER: Driver = Driver {
    refusal,
    keep_server_out: Some(interlock::keep_server_out),
    lsn_notation: LsnNotation::Custom {
        write: |lsn, out| Position(lsn).push_to(out),
        parse: Position::parse,
    },
    is_writable: true,
    has_checkpoints: true,
    has_timelines: true,
    takes_archive: true,
    takes_backup: true,
    checkpoints_omit_transactions: true,
    ..Driver::new(Format::Postgres, open)
};

pub fn probe(disk: &dyn ReadDisk, input: &Input<'_>, _: &OpenOptions) -> Result<Option<Located>> {
    let path = match input {
        Input::File(file) => file.path(),
        Input::Folder(path) => path,
    };
    let located = Located::alone(&DRIVER, path, &OpenOptions::default());
    Ok(open::is_postgres(disk, input)?.then_some(located))
}

fn open(disk: &dyn ReadDisk, located: &Located, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    Ok(Arc::new(PostgresLog::new(WalFiles::open(share(disk)?, &located.log, options)?, &DRIVER)?))
}

fn share(disk: &dyn ReadDisk) -> Result<Arc<dyn ReadDisk>> {
    disk.share().ok_or_else(|| {
        let message = "this disk cannot hold a log of many files";
        Error::new(ErrorKind::Unsupported, message, "Use the real one.")
    })
}

fn refusal(request: Request, _: &Path) -> Option<Error> {
    (request == Request::Recover).then(|| {
        Error::refusal(
            ErrorKind::Refused,
            "walmend never replays PostgreSQL's WAL: the server does, when it starts",
            advice!["First see what it will do, with ", [recover "--dry-run"], ". If nothing is lost, start the server as usual: with systemctl, or pg_ctl start -D DATA_DIRECTORY."],
        )
    })
}
