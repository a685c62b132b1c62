//! `global/pg_control`: the server's state, and where its last checkpoint lies.

use std::io::Cursor;

use binrw::BinRead;

use super::body::xlog::CheckPoint;
use super::layout::{PAGE, parse};
use super::version::{self, Version};
use crate::disk::Source;
use crate::error::Result;
use crate::record::Lsn;

/// The server writes the file as one sector.
const MAX_SIZE: usize = 512;
const CHECKPOINT_AT: usize = 40;

#[derive(BinRead, Debug, Clone, Copy, PartialEq, Eq)]
#[br(little, repr = u32)]
pub enum State {
    Starting,
    ShutDown,
    ShutDownInRecovery,
    ShuttingDown,
    InCrashRecovery,
    InArchiveRecovery,
    InProduction,
}

impl State {
    /// As `pg_controldata` words it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting up",
            Self::ShutDown => "shut down",
            Self::ShutDownInRecovery => "shut down in recovery",
            Self::ShuttingDown => "shutting down",
            Self::InCrashRecovery => "in crash recovery",
            Self::InArchiveRecovery => "in archive recovery",
            Self::InProduction => "in production",
        }
    }
}

/// The part that every version lays out alike.
#[derive(BinRead)]
#[br(little)]
struct Versions {
    #[br(pad_before = 8)]
    control: u32,
    catalog: u32,
}

#[derive(BinRead, Debug, Clone)]
#[br(little, import(of: Version))]
pub struct Control {
    #[br(calc = of)]
    pub version: Version,
    pub system_id: u64,
    #[br(pad_before = 8)]
    pub state: State,
    #[br(pad_before = 12)]
    pub checkpoint_lsn: Lsn,
    #[br(args(of))]
    pub checkpoint: CheckPoint,
    /// A standby's data is consistent only once replay has come this far. 0 on a primary.
    #[br(pad_before = 8)]
    pub min_recovery_point: Lsn,
    pub min_recovery_timeline: u32,
    /// Set from a server's first start on a base backup until replay has reached the backup's end.
    #[br(pad_before = 4)]
    pub backup_start: Lsn,
    /// Known beforehand only for a backup of a standby.
    pub backup_end: Lsn,
    #[br(map = is_set, pad_after = 3)]
    pub backup_end_required: bool,
    /// 0 is `minimal`.
    pub wal_level: u32,
    #[br(map = is_set, pad_after = 3)]
    pub wal_log_hints: bool,
    /// In the order of [`XlParameterChange::limits`](super::body::xlog::XlParameterChange::limits).
    pub limits: [u32; 5],
    #[br(pad_before = 16)]
    page_size: u32,
    #[br(pad_before = if of.0 >= 19 { 8 } else { 4 })]
    wal_page_size: u32,
    pub segment_size: u32,
    #[br(pad_before = 20, map = |version: u32| version != 0)]
    pub has_data_checksums: bool,
    /// The bytes of [`Self::checkpoint`].
    #[br(ignore)]
    pub checkpoint_body: Vec<u8>,
}

impl Control {
    /// `None` if the file is damaged. One from an unknown version or machine is refused.
    pub fn read(file: &Source) -> Result<Option<Self>> {
        let bytes = file.read_vec(0, MAX_SIZE)?;
        let refuse = |error: crate::error::Error| Err(error.in_file(file.path()));
        let Some(versions) = parse::<Versions>(&bytes) else { return Ok(None) };
        if (900..9000).contains(&versions.control.swap_bytes()) {
            return refuse(version::refuse_big_endian());
        }
        let Some(checksum_at) = checksum_offset(&bytes) else { return Ok(None) };
        let Some(version) = Version::of_catalog(versions.catalog) else {
            return refuse(version::refuse(match versions.control {
                control @ 1000..1300 => format!("PostgreSQL {}", control / 100),
                control => format!(
                    "an unknown version of PostgreSQL (pg_control version {control}, catalog version {})",
                    versions.catalog
                ),
            }));
        };
        let expected_at = match version.0 {
            ..=17 => 288,
            18 => 292,
            _ => 308,
        };
        if checksum_at != expected_at {
            return refuse(version::refuse(format!("a 32-bit or modified build of {version}")));
        }
        let Ok(mut control) = Self::read_args(&mut Cursor::new(&bytes), (version,)) else {
            return Ok(None);
        };
        if [control.page_size, control.wal_page_size] != [PAGE as u32; 2] {
            return refuse(version::refuse(format!("a build of {version} with other page sizes")));
        }
        control.checkpoint_body = bytes[CHECKPOINT_AT..][..CheckPoint::size(version)].to_vec();
        Ok(is_segment_size(control.segment_size.into()).then_some(control))
    }
}

/// Where the file holds the checksum of all that precedes it. Versions differ in that.
fn checksum_offset(bytes: &[u8]) -> Option<usize> {
    (200..bytes.len()).step_by(4).find(|&at| {
        bytes[at..].first_chunk() == Some(&crc_fast::crc32_iscsi(&bytes[..at]).to_le_bytes())
    })
}

pub fn is_segment_size(size: u64) -> bool {
    size.is_power_of_two() && (1 << 20..=1 << 30).contains(&size)
}

fn is_set(flag: u8) -> bool {
    flag != 0
}
