//! What all engines share: the reader interface, scans, damage and the analysis of transactions.
//!
//! An engine has a probe that recognises its files, a [`Driver`] that says what holds for all its
//! logs, and a [`Log`] that reads them. Whatever it can do beyond that is in [`Capabilities`].

pub mod analysis;
mod bad_sectors;
pub mod bit_locator;
mod capabilities;
mod chain;
mod chunk;
mod compressed_log;
pub mod compression;
pub mod damage;
mod driver;
pub mod fields;
pub mod forecast;
mod format;
mod reader;
mod reporting;
mod scan;
mod slot;
mod txn_events;
pub mod wording;

pub use bad_sectors::BadSectorReader;
pub use capabilities::{
    Capabilities, CheckResult, Checked, Closing, Depth, DescribedData, Judge, Mended, MovableFile,
    MoveTo, OldFiles, Pages, Recover, Repair, Retention, Rewind, Truncate,
};
pub use chain::Chain;
pub use chunk::{Chunk, Entries, Images};
pub use compressed_log::CompressedLog;
pub use driver::{Driver, Input, Located, OpenOptions, Probe, Request, ValueOrder};
pub use format::Format;
pub use reader::{Log, LogInfo, Page, Role, probe_lock};
pub use reporting::{with_info, with_progress};
pub use scan::Scan;
pub use slot::Slot;
pub use txn_events::{TxnEvent, TxnEvents};

pub use crate::parallel::{Flow, go_on_if};
