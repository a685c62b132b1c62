//! A table's pages: `storage/bufpage.h`, `storage/itemid.h` and `access/htup_details.h`.

#![allow(dead_code, reason = "a struct has all the server's fields, whether or not they are used")]

use binrw::BinRead;
use serde::{Deserialize, Serialize};

use super::layout::{PAGE, Xid};
use super::unpack::{List, Unpacker};
use crate::record::Lsn;

const PG_PAGE_LAYOUT_VERSION: u16 = 4;
const LP_NORMAL: u32 = 1;

const HEAP_XMAX_LOCK_ONLY: u16 = 0x0080;
const HEAP_XMIN_COMMITTED: u16 = 0x0100;
const HEAP_XMIN_INVALID: u16 = 0x0200;
const HEAP_XMIN_FROZEN: u16 = HEAP_XMIN_COMMITTED | HEAP_XMIN_INVALID;
const HEAP_XMAX_COMMITTED: u16 = 0x0400;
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

    /// False for a slot that is unused, dead or a redirect.
    fn is_normal(self) -> bool {
        self.0 >> 15 & 3 == LP_NORMAL
    }

    fn tuple_on(self, page: &[u8]) -> Option<&[u8]> {
        let (lp_off, lp_len) = (self.0 & 0x7FFF, self.0 >> 17);
        page.get(lp_off as usize..(lp_off + lp_len) as usize).filter(|_| self.is_normal())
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
    /// Where `t_infomask2` is. A record holds a tuple from there on.
    const TAIL_AT: usize = 18;

    fn xmin(&self) -> Stamp {
        let hint = match self.t_infomask & HEAP_XMIN_FROZEN {
            HEAP_XMIN_FROZEN => Hint::Frozen,
            HEAP_XMIN_COMMITTED => Hint::Committed,
            HEAP_XMIN_INVALID => Hint::Aborted,
            _ => Hint::None,
        };
        Stamp { xid: self.t_xmin, hint }
    }

    fn xmax(&self) -> Stamp {
        let has = |flag| self.t_infomask & flag != 0;
        let hint = match () {
            () if has(HEAP_XMAX_LOCK_ONLY) => return Stamp::NONE,
            () if has(HEAP_XMAX_INVALID) => Hint::Aborted,
            () if has(HEAP_XMAX_IS_MULTI) => Hint::Multi,
            () if has(HEAP_XMAX_COMMITTED) => Hint::Committed,
            () => Hint::None,
        };
        Stamp { xid: self.t_xmax, hint }
    }
}

/// The transaction that wrote a tuple, or the one that deleted or replaced it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// 0 if none did.
    pub xid: Xid,
    pub hint: Hint,
}

/// What a tuple's own flags say of such a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hint {
    None,
    Committed,
    /// It committed so long ago that its number may be from any epoch.
    Frozen,
    Aborted,
    /// The number is that of a multixact, of which the transaction is a member.
    Multi,
}

impl Stamp {
    pub const NONE: Self = Self::of(0);

    pub const fn of(xid: Xid) -> Self {
        Self { xid, hint: Hint::None }
    }

    /// Whether the tuple alone shows that it has no effect.
    pub fn is_void(self) -> bool {
        self.xid == 0 || self.hint == Hint::Aborted
    }
}

/// One version of a row.
#[derive(Debug, Clone, Copy)]
pub struct HeapTuple<'a> {
    pub xmin: Stamp,
    pub xmax: Stamp,
    /// Its bytes from `t_infomask2` on.
    pub tail: &'a [u8],
}

impl<'a> HeapTuple<'a> {
    /// The bytes of its columns.
    pub fn columns(&self) -> &'a [u8] {
        columns_of(self.tail).unwrap_or_default()
    }
}

/// The bytes of the columns in a tuple's tail.
#[inline]
pub fn columns_of(tail: &[u8]) -> Option<&[u8]> {
    let t_hoff =
        usize::from(*tail.get(HeapTupleHeaderData::SIZE - 1 - HeapTupleHeaderData::TAIL_AT)?);
    tail.get(t_hoff.checked_sub(HeapTupleHeaderData::TAIL_AT)?..)
        .filter(|_| t_hoff >= HeapTupleHeaderData::SIZE)
}

/// Whether `page` has a sound header, and is no index's.
pub fn is_heap_page(page: &[u8]) -> bool {
    PageHeaderData::of(page).is_some_and(|header| u64::from(header.pd_special) == PAGE)
}

/// Every tuple on `page`, with its slot. One that does not fit the page is `None`.
pub fn slots(page: &[u8]) -> impl Iterator<Item = (u16, Option<HeapTuple<'_>>)> {
    let pointers = ItemIdData::all_on(page).filter(|_| is_heap_page(page)).unwrap_or(List::EMPTY);
    let tuple = |pointer: ItemIdData| {
        let bytes = pointer.tuple_on(page)?;
        let header: HeapTupleHeaderData = Unpacker(bytes).read()?;
        let tail = &bytes[HeapTupleHeaderData::TAIL_AT..];
        columns_of(tail).and(Some(HeapTuple { xmin: header.xmin(), xmax: header.xmax(), tail }))
    };
    pointers
        .iter()
        .zip(1..)
        .filter(|(it, _)| it.is_normal())
        .map(move |(it, slot)| (slot, tuple(it)))
}

/// How many slots `page` has, and how long the tails of its tuples are together.
pub fn extent(page: &[u8]) -> (usize, usize) {
    let pointers = ItemIdData::all_on(page).unwrap_or(List::EMPTY).iter();
    pointers.fold((0, 0), |(count, sum), pointer| {
        let length = pointer.tuple_on(page).map_or(0, <[u8]>::len);
        (count + 1, sum + length.saturating_sub(HeapTupleHeaderData::TAIL_AT))
    })
}

/// As [`slots`], without the damaged ones.
pub fn tuples(page: &[u8]) -> impl Iterator<Item = (u16, HeapTuple<'_>)> {
    slots(page).filter_map(|(slot, tuple)| Some((slot, tuple?)))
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
