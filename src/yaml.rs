//! The only module that uses `serde_yaml`, which is no longer maintained.

use std::io::{self, Write};

use serde::Serialize;

/// Writes `value` as one document of a stream.
pub fn write_document(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    out.write_all(b"---\n")?;
    serde_yaml::to_writer(out, value).map_err(io::Error::other)
}
