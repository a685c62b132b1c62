//! Turns a stored full-page image back into a page.

use std::io::Read;

use ruzstd::decoding::StreamingDecoder;

use crate::engines::postgres::layout::PAGE;
use crate::engines::postgres::record::{Image, ImageCompression};
use crate::engines::postgres::types::compression::{lz4, pglz};

const SIZE: usize = PAGE as usize;

/// `None` if `stored` makes no sense.
pub fn restore(image: &Image, stored: &[u8]) -> Option<Vec<u8>> {
    let mut page = match image.compression {
        None => stored.to_vec(),
        Some(ImageCompression::Pglz) => pglz(stored, SIZE)?,
        Some(ImageCompression::Lz4) => lz4(stored, SIZE)?,
        Some(ImageCompression::Zstd) => {
            let (decoder, mut page) =
                (StreamingDecoder::new_with_max_window_size(stored, 1 << 20), Vec::new());
            decoder.ok()?.take(PAGE + 1).read_to_end(&mut page).ok()?;
            page
        }
    };
    let (hole, at) = (SIZE.checked_sub(page.len())?, usize::from(image.hole_offset));
    page.get(at..)?;
    page.splice(at..at, std::iter::repeat_n(0, hole));
    Some(page)
}
