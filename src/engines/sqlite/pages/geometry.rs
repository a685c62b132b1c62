//! What is needed to read any page of a database: from its header, or else from its other pages.

use super::btree::{Coverage, Node, sound_node};
use super::record::{Encoding, Record, Value};
use super::schema::Dialect;
use super::{Image, pager};
use crate::disk::Source;
use crate::engines::sqlite::database::{Database, Header, MAGIC};
use crate::error::Result;

pub const MIN_USABLE: usize = 480;
/// How many pages are tried from the start of the file, and how many from its whole length.
const SAMPLE: u32 = 48;

#[derive(Debug, Clone, Copy)]
pub struct Geometry {
    /// The page size without the reserved bytes.
    pub usable: usize,
    pub dialect: Dialect,
    pub has_pointer_maps: bool,
}

impl Geometry {
    /// `None` if the header does not fit pages of this size.
    pub fn of(header: &Header, page_size: u32) -> Option<Self> {
        let usable = page_size as usize - usize::from(header.reserved_bytes);
        let dialect = Dialect {
            encoding: Encoding::from_header(header.text_encoding),
            has_descending_keys: header.schema_format >= 4,
        };
        (header.page_size() == page_size && usable >= MIN_USABLE).then_some(Self {
            usable,
            dialect,
            has_pointer_maps: header.has_pointer_maps(),
        })
    }
}

/// Takes the page size at which most pages are sound. The cells of a page account for every byte only
/// at its true size. A log states that size, so only the reserved bytes are then open.
pub fn guess(image: Image) -> Result<Option<(Image, Geometry)>> {
    let images = match (&image.database.source, image.is_unlogged()) {
        (Some(file), true) => at_each_page_size(&image.database, file).collect(),
        _ => vec![image],
    };
    let mut best: Option<(Image, Vec<Vec<u8>>)> = None;
    for image in images {
        let pages = sound_pages(&image)?;
        if pages.len() > best.as_ref().map_or(0, |(_, most)| most.len()) {
            best = Some((image, pages));
        }
    }
    let Some((image, pages)) = best else { return Ok(None) };
    // The first entry of a pointer map is that of a root page.
    let has_pointer_maps = pager::read(&image, 2)?.is_ok_and(|it| it.starts_with(&[1, 0, 0, 0, 0]));
    let dialect = Dialect { encoding: encoding_of(&pages), has_descending_keys: true };
    Ok(Some((image, Geometry { usable: pages[0].len(), dialect, has_pointer_maps })))
}

/// Whether `file` has a sound b-tree page after its first page, at any page size.
pub fn has_btree_pages(file: &Source) -> Result<bool> {
    let database = Database::of(file.clone())?;
    for image in at_each_page_size(&database, file) {
        if !sound_pages(&image)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn at_each_page_size(database: &Database, file: &Source) -> impl Iterator<Item = Image> {
    (9..=16).map(|bits| {
        let count = database.page_count(1 << bits).try_into().unwrap_or(u32::MAX);
        Image::new(database, file, 1 << bits, count, Vec::new())
    })
}

/// The sampled pages that have cells and are sound, without their reserved bytes.
fn sound_pages(image: &Image) -> Result<Vec<Vec<u8>>> {
    let last = image.page_count.min(image.max_pages);
    let spread = (SAMPLE + 1..=last).step_by((last / SAMPLE) as usize + 1);
    let (mut sound, mut coverage) = (Vec::<Vec<u8>>::new(), Coverage::default());
    for number in (2..=last.min(SAMPLE)).chain(spread) {
        let Ok(page) = pager::read(image, number)? else { continue };
        // An archive, such as a tar file, holds a database further on.
        if page.starts_with(MAGIC) {
            return Ok(Vec::new());
        }
        if !Node::parse(number, &page).is_some_and(|it| !it.is_empty() && it.has_plausible_header())
        {
            continue;
        }
        let mut lengths = match sound.first() {
            Some(first) => first.len()..=first.len(),
            None => (page.len() - 255).max(MIN_USABLE)..=page.len(),
        };
        let usable = lengths.rfind(|&it| sound_node(number, &page[..it], &mut coverage).is_some());
        sound.extend(usable.map(|usable| page[..usable].to_vec()));
    }
    Ok(sound)
}

/// Text in UTF-8 has no zero bytes. In UTF-16, they are the high bytes of its Latin letters.
fn encoding_of(pages: &[Vec<u8>]) -> Encoding {
    let (mut zeros, mut total, mut fields) = ([0, 0], 0, Vec::new());
    let cells = pages.iter().filter_map(|page| Node::parse(0, page));
    for cell in cells.flat_map(|node| Vec::from_iter(node.cells().flatten())) {
        let Some(record) = Record::parse(cell.local, cell.length, usize::MAX, &mut fields) else {
            continue;
        };
        for field in 0..record.field_count() {
            let Some(Value::Text(text)) = record.value(field) else { continue };
            total += text.len();
            text.iter().enumerate().for_each(|(at, &byte)| zeros[at % 2] += usize::from(byte == 0));
        }
    }
    match zeros {
        [even, odd] if (even + odd) * 50 <= total => Encoding::Utf8,
        [even, odd] if even > odd => Encoding::Utf16Be,
        _ => Encoding::Utf16Le,
    }
}
