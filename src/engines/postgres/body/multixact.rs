//! Sets of transactions that lock one row: `access/multixact.h`.

use binrw::BinRead;

use super::xlog::offset_of_version;
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::version::Version;

pub const ZERO_OFF_PAGE: u8 = 0x00;
pub const ZERO_MEM_PAGE: u8 = 0x10;
pub const CREATE_ID: u8 = 0x20;

/// The members follow.
#[derive(BinRead, Debug, Clone, Copy)]
#[br(import(version: Version))]
pub struct XlMultixactCreate {
    #[br(pad_after = if version.0 >= 19 { 4 } else { 0 })]
    pub mid: u32,
    /// The number of its first member.
    #[br(parse_with = offset_of_version, args(version))]
    pub moff: u64,
    pub nmembers: u32,
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct MultiXactMember {
    pub xid: Xid,
    pub status: u32,
}

impl MultiXactMember {
    /// Whether it updated or deleted the row, and did not just lock it.
    pub fn is_updater(&self) -> bool {
        const MULTI_XACT_STATUS_FOR_UPDATE: u32 = 3;
        self.status > MULTI_XACT_STATUS_FOR_UPDATE
    }
}
