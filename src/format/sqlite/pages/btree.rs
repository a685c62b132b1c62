//! The cells of one b-tree page. Nothing in the page is trusted.

use binrw::BinRead;

use crate::format::sqlite::{database, parse};

#[derive(BinRead, Debug, Clone, Copy, PartialEq, Eq)]
#[br(repr = u8)]
enum Kind {
    IndexInterior = 2,
    TableInterior = 5,
    IndexLeaf = 10,
    TableLeaf = 13,
}

#[derive(BinRead, Debug, Clone, Copy)]
#[br(big)]
struct Head {
    kind: Kind,
    #[br(pad_before = 2)]
    cell_count: u16,
    #[br(pad_before = 3, if(matches!(kind, Kind::IndexInterior | Kind::TableInterior)))]
    right_child: Option<u32>,
}

pub struct Node<'a> {
    /// The page without its reserved bytes.
    usable: &'a [u8],
    head: Head,
    cell_pointers: &'a [[u8; 2]],
}

#[derive(Default)]
pub struct Cell<'a> {
    pub left_child: Option<u32>,
    /// The part of the payload that is on this page.
    pub local: &'a [u8],
    /// The first overflow page, and how many bytes the chain holds.
    pub overflow: Option<(u32, u64)>,
}

impl<'a> Node<'a> {
    pub fn parse(number: u32, usable: &'a [u8]) -> Option<Self> {
        let from_head = usable.get(if number == 1 { database::HEADER_LEN } else { 0 }..)?;
        let head: Head = parse(from_head)?;
        let pointers = from_head.get(if head.right_child.is_some() { 12 } else { 8 }..)?;
        let cell_pointers = pointers.as_chunks().0.get(..head.cell_count.into())?;
        Some(Self { usable, head, cell_pointers })
    }

    /// `None` on a leaf.
    pub fn right_child(&self) -> Option<u32> {
        self.head.right_child
    }

    /// Whether its tree is keyed by rowid.
    pub fn is_table(&self) -> bool {
        matches!(self.head.kind, Kind::TableInterior | Kind::TableLeaf)
    }

    /// `None` stands for a cell that runs off the page.
    pub fn cells(&self) -> impl Iterator<Item = Option<Cell<'a>>> {
        self.cell_pointers.iter().map(|&pointer| self.cell(u16::from_be_bytes(pointer).into()))
    }

    fn cell(&self, at: usize) -> Option<Cell<'a>> {
        let mut rest = self.usable.get(at..)?;
        let mut cell = Cell::default();
        if self.head.right_child.is_some() {
            cell.left_child = Some(take_u32(&mut rest)?);
        }
        if self.head.kind == Kind::TableInterior {
            return Some(cell);
        }
        let length = take_varint(&mut rest)?;
        if self.head.kind == Kind::TableLeaf {
            take_varint(&mut rest)?;
        }
        let local = self.local_length(length);
        cell.local = rest.split_off(..local as usize)?;
        if local < length {
            cell.overflow = Some((take_u32(&mut rest)?, length - local));
        }
        Some(cell)
    }

    fn local_length(&self, length: u64) -> u64 {
        let usable = self.usable.len() as u64;
        let share = |fraction: u64| (usable - 12) * fraction / 255 - 23;
        let most = if self.head.kind == Kind::TableLeaf { usable - 35 } else { share(64) };
        if length <= most {
            return length;
        }
        let filling_the_last_page = share(32) + (length - share(32)) % (usable - 4);
        if filling_the_last_page <= most { filling_the_last_page } else { share(32) }
    }
}

pub fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?))
}

/// Up to eight bytes of seven bits, high part first, then a ninth of eight.
pub fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | u64::from(*bytes.split_off_first()?))
}
