//! A table's pages: `storage/bufpage.h`, `storage/itemid.h` and `access/htup_details.h`.

#![allow(dead_code, reason = "a struct has all the server's fields, whether or not they are used")]

use binrw::BinRead;

use super::layout::{PAGE, Xid};
use super::unpack::{List, Unpacker};
use crate::record::Lsn;

const PG_PAGE_LAYOUT_VERSION: u16 = 4;
const LP_NORMAL: u32 = 1;

const HEAP_XMAX_LOCK_ONLY: u16 = 0x0080;
const HEAP_XMIN_COMMITTED: u16 = 0x0100;
const HEAP_XMIN_INVALID: u16 = 0x0200;
const HEAP_XMIN_FROZEN: u16 = HEAP_XMIN_COMMITTED | HEAP_XMIN_INVALID;
const HEAP_XMAX_INVALID: u16 = 0x0800;
const HEAP_XMAX_IS_MULTI: u16 = 0x1000;

/// The start of any data page. The line pointers follow, up to `pd_lower`.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct PageHeaderData {
    /// The end of the last record that changed the page.
    #[br(map = |(high, low): (u32, u32)| u64::from(high) << 32 | u64::from(low))]
    pub pd_lsn: Lsn,
    pub pd_checksum: u16,
    pub pd_flags: u16,
    pub pd_lower: u16,
    pub pd_upper: u16,
    pub pd_special: u16,
    pub pd_pagesize_version: u16,
    pub pd_prune_xid: Xid,
}

impl PageHeaderData {
    const SIZE: u16 = 24;

    /// `None` for a page that is new or makes no sense.
    pub fn of(page: &[u8]) -> Option<Self> {
        Unpacker(page).read::<Self>().filter(|it| {
            it.pd_pagesize_version == PAGE as u16 | PG_PAGE_LAYOUT_VERSION
                && (Self::SIZE..=it.pd_upper.min(PAGE as u16)).contains(&it.pd_lower)
        })
    }
}

/// A line pointer: 15 bits of offset, 2 of flags and 15 of length.
#[derive(BinRead, Debug, Clone, Copy)]
struct ItemIdData(u32);

impl ItemIdData {
    fn all_on(page: &[u8]) -> Option<List<'_, Self>> {
        let length = PageHeaderData::of(page)?.pd_lower - PageHeaderData::SIZE;
        let pointers = page.get(PageHeaderData::SIZE.into()..)?;
        Unpacker(pointers).list(u32::from(length) / size_of::<Self>() as u32)
    }

    /// `None` for a slot that is unused, dead or a redirect.
    fn tuple_on(self, page: &[u8]) -> Option<&[u8]> {
        let (lp_off, lp_flags, lp_len) = (self.0 & 0x7FFF, self.0 >> 15 & 3, self.0 >> 17);
        page.get(lp_off as usize..(lp_off + lp_len) as usize).filter(|_| lp_flags == LP_NORMAL)
    }
}

/// A tuple's place.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct ItemPointerData {
    #[br(map = |(high, low): (u16, u16)| u32::from(high) << 16 | u32::from(low))]
    pub ip_blkid: u32,
    pub ip_posid: u16,
}

/// The null bitmap follows, and the columns start at `t_hoff`.
#[derive(BinRead, Debug, Clone, Copy)]
pub struct HeapTupleHeaderData {
    pub t_xmin: Xid,
    pub t_xmax: Xid,
    pub t_cid: u32,
    pub t_ctid: ItemPointerData,
    pub t_infomask2: u16,
    pub t_infomask: u16,
    pub t_hoff: u8,
}

impl HeapTupleHeaderData {
    pub const SIZE: usize = 23;

    fn is_xmin_aborted(&self) -> bool {
        self.t_infomask & HEAP_XMIN_FROZEN == HEAP_XMIN_INVALID
    }

    fn is_deleted(&self) -> bool {
        self.t_xmax != 0 && self.t_infomask & (HEAP_XMAX_INVALID | HEAP_XMAX_LOCK_ONLY) == 0
    }
}

/// One version of a row. What became of it is known only as far as its hint bits say.
#[derive(Debug, Clone)]
pub struct HeapTuple {
    /// The transaction that wrote it.
    pub xmin: Xid,
    pub is_aborted: bool,
    pub is_deleted: bool,
    pub columns: Vec<u8>,
}

/// Every tuple on `page`, with its slot.
pub fn tuples(page: &[u8]) -> impl Iterator<Item = (u16, HeapTuple)> + '_ {
    ItemIdData::all_on(page).unwrap_or(List::EMPTY).iter().zip(1..).filter_map(|(pointer, slot)| {
        let bytes = pointer.tuple_on(page)?;
        let header: HeapTupleHeaderData = Unpacker(bytes).read()?;
        let tuple = HeapTuple {
            xmin: header.t_xmin,
            is_aborted: header.is_xmin_aborted(),
            is_deleted: header.is_deleted(),
            columns: bytes.get(header.t_hoff.into()..)?.to_vec(),
        };
        Some((slot, tuple))
    })
}

/// A number in a tuple's header that the server may look up.
#[derive(Debug, Clone, Copy)]
pub enum RowId {
    Xid(Xid),
    Multi(u32),
}

/// The `xmin` and `xmax` of each tuple on `page`. A frozen `xmin` may be from any epoch, and is
/// left out.
pub fn ids(page: &[u8]) -> impl Iterator<Item = RowId> + '_ {
    let pointers = ItemIdData::all_on(page).unwrap_or(List::EMPTY).iter();
    let headers = pointers.filter_map(|it| Unpacker(it.tuple_on(page)?).read());
    headers.flat_map(|HeapTupleHeaderData { t_xmin, t_xmax, t_infomask, .. }| {
        let xmin =
            (t_infomask & HEAP_XMIN_FROZEN != HEAP_XMIN_FROZEN).then_some(RowId::Xid(t_xmin));
        let xmax = if t_infomask & HEAP_XMAX_IS_MULTI == 0 { RowId::Xid } else { RowId::Multi };
        xmin.into_iter().chain((t_xmax != 0).then(|| xmax(t_xmax)))
    })
}
