//! Changes to rows: `access/heapam_xlog.h`. An `offnum` is a slot on a page, counted from 1.

use binrw::BinRead;

use crate::engines::postgres::heap_page::{Hint, Stamp, columns_of};
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::unpack::Unpacker;

pub const INSERT: u8 = 0x00;
pub const DELETE: u8 = 0x10;
pub const UPDATE: u8 = 0x20;
pub const HOT_UPDATE: u8 = 0x40;
pub const CONFIRM: u8 = 0x50;
pub const INPLACE: u8 = 0x70;
/// An operation of Heap2.
pub const MULTI_INSERT: u8 = 0x50;
/// A flag beside the operation: the record begins a new page.
pub const INIT_PAGE: u8 = 0x80;

const XLHL_XMAX_IS_MULTI: u8 = 1 << 0;
const XLH_INSERT_IS_SPECULATIVE: u8 = 1 << 2;
const XLH_DELETE_CONTAINS_OLD_TUPLE: u8 = 1 << 1;
const XLH_DELETE_CONTAINS_OLD_KEY: u8 = 1 << 2;
const XLH_UPDATE_CONTAINS_OLD_TUPLE: u8 = 1 << 2;
const XLH_UPDATE_CONTAINS_OLD_KEY: u8 = 1 << 3;
const XLH_DELETE_IS_SUPER: u8 = 1 << 3;
const XLH_UPDATE_PREFIX_FROM_OLD: u8 = 1 << 5;
const XLH_UPDATE_SUFFIX_FROM_OLD: u8 = 1 << 6;

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlHeapInsert {
    pub offnum: u16,
    pub flags: u8,
}

impl XlHeapInsert {
    /// Whether it counts only once a CONFIRM follows.
    pub fn is_speculative(&self) -> bool {
        self.flags & XLH_INSERT_IS_SPECULATIVE != 0
    }
}

/// What a delete or an update says of the tuple that it ends.
#[derive(Debug, Clone, Copy)]
pub struct OldTuple<'a> {
    pub offnum: u16,
    /// As it will stand in the tuple.
    pub xmax: Stamp,
    /// Under `wal_level = logical`: the tuple's tail, for a table whose replica identity is FULL.
    pub whole: Option<&'a [u8]>,
    /// The same with only the key's columns, and NULL for the others.
    pub key: Option<&'a [u8]>,
}

fn stamp(xid: Xid, infobits: u8) -> Stamp {
    Stamp { xid, hint: if infobits & XLHL_XMAX_IS_MULTI == 0 { Hint::None } else { Hint::Multi } }
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlHeapDelete {
    /// It may be a multixact. The record's header has the transaction that deletes.
    pub xmax: Xid,
    pub offnum: u16,
    pub infobits_set: u8,
    pub flags: u8,
}

impl XlHeapDelete {
    /// Whether it only takes back a speculative insert, after ON CONFLICT met a rival.
    pub fn is_super(&self) -> bool {
        self.flags & XLH_DELETE_IS_SUPER != 0
    }

    #[inline]
    pub fn old_tuple<'a>(&self, main_data: &'a [u8]) -> OldTuple<'a> {
        let logged = |flag| main_data.get(8..).filter(|_| self.flags & flag != 0);
        OldTuple {
            offnum: self.offnum,
            xmax: stamp(self.xmax, self.infobits_set),
            whole: logged(XLH_DELETE_CONTAINS_OLD_TUPLE),
            key: logged(XLH_DELETE_CONTAINS_OLD_KEY),
        }
    }
}

/// The new row's page is block 0. The old row's is [`Self::OLD_BLOCK`], if that is another page.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlHeapUpdate {
    pub old_xmax: Xid,
    pub old_offnum: u16,
    pub old_infobits_set: u8,
    pub flags: u8,
    pub new_xmax: Xid,
    pub new_offnum: u16,
}

impl XlHeapUpdate {
    pub const OLD_BLOCK: u8 = 1;

    #[inline]
    pub fn old_tuple<'a>(&self, main_data: &'a [u8]) -> OldTuple<'a> {
        let logged = |flag| main_data.get(14..).filter(|_| self.flags & flag != 0);
        OldTuple {
            offnum: self.old_offnum,
            xmax: stamp(self.old_xmax, self.old_infobits_set),
            whole: logged(XLH_UPDATE_CONTAINS_OLD_TUPLE),
            key: logged(XLH_UPDATE_CONTAINS_OLD_KEY),
        }
    }
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlHeapConfirm {
    pub offnum: u16,
}

/// From 18 on, invalidations follow.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlHeapInplace {
    pub offnum: u16,
}

#[derive(BinRead, Debug, Clone, Copy)]
pub struct XlHeapMultiInsert {
    #[br(pad_after = 1)]
    pub flags: u8,
    pub ntuples: u16,
}

/// The tails of the tuples in the block data of a MULTI_INSERT: `xl_multi_insert_tuple`.
pub fn multi_insert_tails(block_data: &[u8]) -> impl Iterator<Item = &[u8]> {
    const SIZE_OF_HEAP_HEADER: usize = 5;
    let mut data = Unpacker(block_data);
    std::iter::from_fn(move || {
        data.bytes((block_data.len() - data.0.len()) % 2)?;
        let datalen: u16 = data.read()?;
        data.bytes(SIZE_OF_HEAP_HEADER + usize::from(datalen))
    })
}

/// The new tuple of an update, as block 0's data holds it.
#[derive(Debug, Clone, Copy)]
pub struct LoggedUpdate<'a> {
    /// The tail's start, with the null bitmap and its padding.
    header: &'a [u8],
    /// So many bytes at the start of the columns are as in the old tuple, and are left out.
    prefix_length: u16,
    /// The same at their end.
    suffix_length: u16,
    changed: &'a [u8],
}

impl<'a> LoggedUpdate<'a> {
    #[inline]
    pub fn read(update: &XlHeapUpdate, block_data: &'a [u8]) -> Option<Self> {
        let mut data = Unpacker(block_data);
        let mut length_if = |flag| if update.flags & flag == 0 { Some(0) } else { data.read() };
        let prefix_length = length_if(XLH_UPDATE_PREFIX_FROM_OLD)?;
        let suffix_length = length_if(XLH_UPDATE_SUFFIX_FROM_OLD)?;
        let changed = columns_of(data.0)?;
        let header = data.bytes(data.0.len() - changed.len())?;
        Some(Self { header, prefix_length, suffix_length, changed })
    }

    pub fn borrows(&self) -> bool {
        self.prefix_length > 0 || self.suffix_length > 0
    }

    /// The pieces of its tail. `None` if it borrows more than `old_columns` has.
    #[inline]
    pub fn pieces(&self, old_columns: &'a [u8]) -> Option<[&'a [u8]; 4]> {
        let (prefix, rest) = old_columns.split_at_checked(self.prefix_length.into())?;
        let suffix = &rest[rest.len().checked_sub(self.suffix_length.into())?..];
        Some([self.header, prefix, self.changed, suffix])
    }
}
