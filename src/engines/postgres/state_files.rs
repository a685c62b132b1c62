//! The files of replication slots, replication origins and prepared transactions.

use std::path::{Path, PathBuf};

use binrw::BinRead;
use crc_fast::{CrcAlgorithm, Digest};

use super::layout::{Oid, Xid, parse};
use super::wal::files::{file_name, is_folder, list_if_present};
use crate::disk::{ReadDisk, Source};
use crate::error::Result;
use crate::record::Lsn;

const REPLICATION_STATE_MAGIC: u32 = 0x1257DADE;
const TWOPHASE_MAGIC: u32 = 0x57F94534;

/// The start of `pg_replslot/NAME/state`.
#[derive(BinRead)]
#[br(little, magic = 0x1051CA1u32)]
struct SlotState {
    checksum: u32,
    _version: u32,
    /// Of what follows this field.
    length: u32,
    /// 0 for a physical slot.
    #[br(pad_before = 64)]
    database: Oid,
    /// 0 unless the slot goes with its session.
    persistency: u32,
    #[br(pad_before = 8)]
    restart_lsn: Lsn,
}

pub struct Slot {
    pub folder: PathBuf,
    /// 0 if the slot holds no WAL; `None` if its file is missing or damaged.
    pub restart_lsn: Option<Lsn>,
    pub is_logical: bool,
    pub is_persistent: bool,
}

pub fn slots(disk: &dyn ReadDisk, home: &Path) -> Result<Vec<Slot>> {
    let sound_state = |bytes: Vec<u8>| {
        let state: SlotState = parse(&bytes)?;
        let summed = bytes.get(8..)?.get(..8 + state.length as usize)?;
        (crc_fast::crc32_iscsi(summed) == state.checksum).then_some(state)
    };
    let mut slots = Vec::new();
    for folder in list_if_present(disk, &home.join("pg_replslot"))? {
        if is_folder(disk, &folder)? && !file_name(&folder).ends_with(".tmp") {
            let file = Source::open_if_present(disk, &folder.join("state"))?;
            let state = file.map(|file| file.read_vec(0, 4096)).transpose()?.and_then(sound_state);
            slots.push(Slot {
                folder,
                restart_lsn: state.as_ref().map(|it| it.restart_lsn),
                is_logical: state.as_ref().is_some_and(|it| it.database != 0),
                is_persistent: state.is_some_and(|it| it.persistency == 0),
            });
        }
    }
    Ok(slots)
}

/// A file in `pg_twophase`. A checkpoint writes one for each transaction that is still prepared.
pub struct PreparedFile {
    pub path: PathBuf,
    pub xid: Xid,
    pub is_sound: bool,
}

pub fn prepared(disk: &dyn ReadDisk, home: &Path) -> Result<Vec<PreparedFile>> {
    let mut files = Vec::new();
    for path in list_if_present(disk, &home.join("pg_twophase"))? {
        // From 17 on, the name begins with the xid's epoch.
        let name = Some(file_name(&path)).filter(|name| [8, 16].contains(&name.len()));
        if let Some(number) = name.and_then(|name| u64::from_str_radix(name, 16).ok()) {
            let is_sound = is_summed(&Source::open(disk, &path)?, TWOPHASE_MAGIC)?;
            files.push(PreparedFile { path, xid: number as Xid, is_sound });
        }
    }
    Ok(files)
}

pub fn is_origin_checkpoint(file: &Source) -> Result<bool> {
    is_summed(file, REPLICATION_STATE_MAGIC)
}

/// Whether the file opens with `magic`, and ends in the checksum of all before it.
fn is_summed(file: &Source, magic: u32) -> Result<bool> {
    let Some(end) = file.size()?.checked_sub(4) else { return Ok(false) };
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    file.for_each_piece(0..end, |_, bytes| {
        digest.update(bytes);
        Ok(())
    })?;
    Ok(file.read_vec(0, 4)? == magic.to_le_bytes()
        && file.read_vec(end, 4)? == (digest.finalize() as u32).to_le_bytes())
}
