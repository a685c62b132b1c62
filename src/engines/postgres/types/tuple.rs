//! Takes a tuple apart into its columns: `heap_deform_tuple`.

use super::varlena::Datum;

const HEAP_HASNULL: u16 = 0x0001;
const HEAP_NATTS_MASK: u16 = 0x07FF;

/// How a column lies in a tuple.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Storage {
    /// -1 if it varies.
    pub length: i16,
    /// In bytes.
    pub alignment: u8,
}

impl Storage {
    /// From `attlen` and `attalign`, or `typlen` and `typalign`.
    pub fn new(length: i16, align: u8) -> Self {
        let alignment = match align {
            b's' => 2,
            b'i' => 4,
            b'd' => 8,
            _ => 1,
        };
        Self { length, alignment }
    }

    /// Reads the value at `at` in `data`, or at the next aligned place, and moves `at` past it.
    #[inline]
    pub fn read<'a>(self, data: &'a [u8], at: &mut usize) -> Option<Datum<'a>> {
        // A short header is not aligned, and is never zero, as padding is.
        if self.length >= 0 || *data.get(*at)? == 0 {
            let mask = usize::from(self.alignment) - 1;
            *at = (*at + mask) & !mask;
        }
        let rest = data.get(*at..)?;
        let (datum, length) = match usize::try_from(self.length) {
            Ok(length) => (Datum::Plain(rest.get(..length)?), length),
            Err(_) => Datum::read(rest)?,
        };
        *at += length;
        Some(datum)
    }
}

/// The columns of a tuple that are still to be read.
#[derive(Debug, Clone, Copy)]
pub struct Columns<'a> {
    /// How many the tuple has. Those that were added to its table later are not among them.
    pub count: usize,
    /// `None` if none is NULL.
    present: Option<&'a [u8]>,
    data: &'a [u8],
    next: usize,
    at: usize,
}

impl<'a> Columns<'a> {
    /// `tail` is a tuple from its `t_infomask2` on, as a record has it.
    #[inline]
    pub fn of(tail: &'a [u8]) -> Option<Self> {
        const FIXED_HEADER: usize = 23;
        let (&[a, b, c, d, t_hoff], rest) = tail.split_first_chunk()?;
        let (bitmap, data) =
            rest.split_at_checked(usize::from(t_hoff).checked_sub(FIXED_HEADER)?)?;
        Some(Self {
            count: (u16::from_le_bytes([a, b]) & HEAP_NATTS_MASK).into(),
            present: (u16::from_le_bytes([c, d]) & HEAP_HASNULL != 0).then_some(bitmap),
            data,
            next: 0,
            at: 0,
        })
    }

    /// Steps over the first `count` columns, which end at `at`.
    pub fn after(self, count: usize, at: usize) -> Self {
        Self { next: count, at, ..self }
    }

    /// The next column, which is `Some(None)` if it is NULL. `None` if the tuple is malformed.
    #[inline]
    pub fn next(&mut self, storage: Storage) -> Option<Option<Datum<'a>>> {
        let index = self.next;
        self.next += 1;
        match self.present {
            Some(bitmap) if bitmap.get(index / 8)? >> (index % 8) & 1 == 0 => Some(None),
            _ => storage.read(self.data, &mut self.at).map(Some),
        }
    }

    /// Whether every byte has been read.
    pub fn is_at_end(&self) -> bool {
        self.at == self.data.len()
    }
}
