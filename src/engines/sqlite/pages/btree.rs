//! The cells of one b-tree page. Nothing in the page is trusted.

use std::ops::Range;

use binrw::BinRead;

use crate::engines::sqlite::database;
use crate::engines::sqlite::read::parse;

/// Which bytes of a page are accounted for, one bit each.
pub type Coverage = fixedbitset::FixedBitSet;

/// The least size of a cell or a freeblock. A smaller gap is a fragment.
const MIN_BLOCK: usize = 4;
pub const MAX_FRAGMENT: usize = MIN_BLOCK - 1;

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
struct PageHeader {
    kind: Kind,
    first_freeblock: u16,
    cell_count: u16,
    /// 0 stands for 65536.
    content_start: u16,
    fragmented_bytes: u8,
    #[br(if(matches!(kind, Kind::IndexInterior | Kind::TableInterior)))]
    right_child: Option<u32>,
}

pub struct Node<'a> {
    /// The page without its reserved bytes.
    usable: &'a [u8],
    head: PageHeader,
    cell_pointers: &'a [[u8; 2]],
    pointers_end: usize,
}

#[derive(Default)]
pub struct Cell<'a> {
    pub left_child: Option<u32>,
    /// 0 in an index.
    pub rowid: i64,
    /// The length of the whole payload.
    pub length: u64,
    /// The part of the payload that is on this page.
    pub local: &'a [u8],
    pub first_overflow: Option<u32>,
    /// Where the cell starts on this page, and how many bytes it takes there.
    start: usize,
    size: usize,
}

impl Cell<'_> {
    pub fn extent(&self) -> Range<usize> {
        self.start..self.start + self.size
    }
}

impl<'a> Node<'a> {
    pub fn parse(number: u32, usable: &'a [u8]) -> Option<Self> {
        let from_head = usable.get(if number == 1 { database::HEADER_LEN } else { 0 }..)?;
        let head: PageHeader = parse(from_head)?;
        let pointers = from_head.get(if head.right_child.is_some() { 12 } else { 8 }..)?;
        let cell_pointers = pointers.as_chunks().0.get(..head.cell_count.into())?;
        let pointers_end = usable.len() - pointers.len() + 2 * cell_pointers.len();
        Some(Self { usable, head, cell_pointers, pointers_end })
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

    pub fn cell_count(&self) -> usize {
        self.cell_pointers.len()
    }

    /// False for the interior pages of a tree with rowids, whose cells are only keys.
    pub fn holds_rows(&self) -> bool {
        self.head.kind != Kind::TableInterior
    }

    pub fn children(&self) -> impl Iterator<Item = u32> {
        self.cells().flatten().filter_map(|cell| cell.left_child).chain(self.right_child())
    }

    /// The free bytes between the list of cells and the cells.
    pub fn gap(&self) -> Range<usize> {
        self.pointers_end..self.content().start.clamp(self.pointers_end, self.usable.len())
    }

    /// The cell at this place in the list.
    pub fn cell_of(&self, place: usize) -> Option<Cell<'a>> {
        self.cell(u16::from_be_bytes(*self.cell_pointers.get(place)?).into())
    }

    /// The freeblocks, as far as their list is well formed.
    pub fn freeblocks(&self) -> impl Iterator<Item = Range<usize>> {
        let (mut at, mut min_start) =
            (usize::from(self.head.first_freeblock), self.content().start);
        std::iter::from_fn(move || {
            let (next, block) = freeblock_at(self.usable, at).filter(|_| at >= min_start)?;
            (at, min_start) = (next, block.end + MIN_BLOCK);
            Some(block)
        })
    }

    pub fn is_empty(&self) -> bool {
        self.cell_pointers.is_empty()
    }

    /// Whether the cells begin where the header says. Random bytes almost never do.
    pub fn has_plausible_header(&self) -> bool {
        let content = self.content();
        let first_cell =
            self.cell_pointers.iter().map(|&it| usize::from(u16::from_be_bytes(it))).min();
        (self.pointers_end..=content.end).contains(&content.start)
            && first_cell.map_or(self.head.first_freeblock == 0, |at| at == content.start)
    }

    /// Checks that the cells lie in the content area and do not overlap. The error follows "page 7".
    pub fn check_cells(&self, coverage: &mut Coverage) -> Result<(), &'static str> {
        let content = self.content();
        if !(self.pointers_end..=content.end).contains(&content.start) {
            return Err("has its content area out of bounds");
        }
        coverage.clear();
        coverage.grow(content.end);
        for &pointer in self.cell_pointers {
            let at = u16::from_be_bytes(pointer).into();
            let extent = self.cell(at).map(|cell| cell.extent());
            let extent = extent.filter(|it| it.start >= content.start && it.end <= content.end);
            if !cover(coverage, extent.ok_or("has a cell out of bounds")?) {
                return Err("has cells that overlap");
            }
        }
        Ok(())
    }

    /// Checks that freeblocks and fragments make up what [`Self::check_cells`] left uncovered.
    pub fn check_free_space(&self, coverage: &mut Coverage) -> Result<(), &'static str> {
        const BAD_LIST: &str = "has a malformed list of freeblocks";
        let content = self.content();
        let (mut at, mut min_start) = (usize::from(self.head.first_freeblock), content.start);
        while at != 0 {
            let (next, block) =
                freeblock_at(self.usable, at).filter(|_| at >= min_start).ok_or(BAD_LIST)?;
            (at, min_start) = (next, block.end + MIN_BLOCK);
            if !cover(coverage, block) {
                return Err("has a freeblock that overlaps a cell");
            }
        }
        let accounted = coverage.count_ones(..) + usize::from(self.head.fragmented_bytes);
        if accounted == content.len() { Ok(()) } else { Err("miscounts its free bytes") }
    }

    fn content(&self) -> Range<usize> {
        usize::from(self.head.content_start.wrapping_sub(1)) + 1..self.usable.len()
    }

    fn cell(&self, at: usize) -> Option<Cell<'a>> {
        let mut rest = self.usable.get(at..)?;
        let mut cell = Cell { start: at, ..Cell::default() };
        if self.head.right_child.is_some() {
            cell.left_child = Some(take_u32(&mut rest)?);
        }
        if self.head.kind != Kind::TableInterior {
            cell.length = take_varint(&mut rest)?;
        }
        if self.is_table() {
            cell.rowid = take_varint(&mut rest)?.cast_signed();
        }
        let local = local_length(self.is_table(), self.usable.len(), cell.length);
        cell.local = rest.split_off(..local as usize)?;
        if local < cell.length {
            cell.first_overflow = Some(take_u32(&mut rest)?);
        }
        cell.size = (self.usable.len() - rest.len() - at).max(MIN_BLOCK);
        Some(cell)
    }
}

/// How much of a payload of `length` bytes its cell holds, in a table's leaf or else in an index.
pub fn local_length(is_table: bool, usable: usize, length: u64) -> u64 {
    let usable = usable as u64;
    let share = |fraction: u64| (usable - 12) * fraction / 255 - 23;
    let max = if is_table { usable - 35 } else { share(64) };
    if length <= max {
        return length;
    }
    let filling_the_last_page = share(32) + (length - share(32)) % (usable - 4);
    if filling_the_last_page <= max { filling_the_last_page } else { share(32) }
}

/// The b-tree page in `usable`, if its cells and its free space account for every byte.
pub fn sound_node<'a>(page: u32, usable: &'a [u8], coverage: &mut Coverage) -> Option<Node<'a>> {
    let node = Node::parse(page, usable)?;
    node.check_cells(coverage).and_then(|()| node.check_free_space(coverage)).ok()?;
    Some(node)
}

/// Where the next freeblock is, and the extent of the one whose header is `at`, if that fits the page.
pub fn freeblock_at(usable: &[u8], at: usize) -> Option<(usize, Range<usize>)> {
    let link = take_u32(&mut usable.get(at..)?)? as usize;
    let (next, size) = (link >> 16, link & 0xffff);
    (size >= MIN_BLOCK && at + size <= usable.len()).then_some((next, at..at + size))
}

/// Marks `extent` as covered. False if part of it was covered before.
fn cover(coverage: &mut Coverage, extent: Range<usize>) -> bool {
    let is_new = !coverage.contains_any_in_range(extent.clone());
    coverage.insert_range(extent);
    is_new
}

pub fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?))
}

/// Up to eight bytes of seven bits, high part first, then a ninth of eight.
#[inline(always)]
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
