//! Turns a stored full-page image back into a page.

use std::borrow::Cow;
use std::io::Read;

use ruzstd::decoding::StreamingDecoder;

use crate::engines::postgres::layout::PAGE;
use crate::engines::postgres::record::{Image, ImageCompression};
use crate::engines::postgres::types::compression::{lz4, pglz};

const SIZE: usize = PAGE as usize;

/// `None` if `stored` makes no sense.
pub fn restore(image: &Image, stored: &[u8]) -> Option<Vec<u8>> {
    let page: Cow<'_, [u8]> = match image.compression {
        None => stored.into(),
        Some(ImageCompression::Pglz) => pglz(stored, SIZE)?.into(),
        Some(ImageCompression::Lz4) => lz4(stored, SIZE)?.into(),
        Some(ImageCompression::Zstd) => {
            let (decoder, mut page) =
                (StreamingDecoder::new_with_max_window_size(stored, 1 << 20), Vec::new());
            decoder.ok()?.take(PAGE + 1).read_to_end(&mut page).ok()?;
            page.into()
        }
    };
    let (before, after) = page.split_at_checked(image.hole_offset.into())?;
    Some([before, [0; SIZE].get(page.len()..)?, after].concat())
}
