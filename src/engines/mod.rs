//! The table of engines, with a folder for each. Nothing outside them tells formats apart.

pub mod native;
mod open;
pub mod postgres;
pub mod sqlite;
pub mod text;

pub use open::{keep_server_out, locate, open, own_data_path};

use crate::logs::Probe;

/// Every format's probe, with those that ask for the firmest evidence first.
const PROBES: [Probe; 6] = [
    native::PROBE_MAGIC,
    postgres::probe,
    sqlite::probe,
    native::PROBE_SPARE_HEADER,
    sqlite::probe_headless,
    text::probe,
];

/// The probes of the formats that decompress their own files.
const DECOMPRESSING_PROBES: [Probe; 1] = [postgres::probe];
