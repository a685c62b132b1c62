//! Holds a backup's file to its entry in `backup_manifest`. Nothing else shows that a file has lost
//! whole pages, or without checksums, that a value has changed.

use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};
use serde::Deserialize;

use crate::disk::{ReadDisk, Source};
use crate::error::Result;

const MAX_LINE: usize = 4096;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    size: u64,
    #[serde(rename = "Checksum-Algorithm")]
    algorithm: Option<String>,
    checksum: Option<String>,
}

/// Whether a relation's files are just those of the manifest in `home`. `parts` are the paths that they
/// may have within it, in order. `None` if there is no manifest.
pub fn describes(
    disk: &dyn ReadDisk,
    home: &Path,
    parts: impl Iterator<Item = PathBuf>,
) -> Result<Option<bool>> {
    let Some(manifest) = Source::open_if_present(disk, &home.join("backup_manifest"))? else {
        return Ok(None);
    };
    for part in parts {
        match (entry_of(&manifest, &part)?, Source::open_if_present(disk, &home.join(&part))?) {
            (None, None) => break,
            (Some(entry), Some(file)) if entry.fits(&file)? => {}
            _ => return Ok(Some(false)),
        }
    }
    Ok(Some(true))
}

/// The server writes each entry on a line of its own.
fn entry_of(manifest: &Source, part: &Path) -> Result<Option<Entry>> {
    let start = format!("{{ \"Path\": \"{}\",", part.to_string_lossy().replace('\\', "/"));
    let (mut line, mut found) = (Vec::new(), None);
    manifest.for_each_piece(0..manifest.size()?, |_, piece| {
        for more in piece.split_inclusive(|&byte| byte == b'\n') {
            line.extend(more.iter().take(MAX_LINE - line.len()));
            if more.ends_with(b"\n") {
                if line.starts_with(start.as_bytes()) {
                    found = serde_json::Deserializer::from_slice(&line)
                        .into_iter()
                        .next()
                        .and_then(|it| it.ok());
                }
                line.clear();
            }
        }
        Ok(())
    })?;
    Ok(found)
}

impl Entry {
    /// Of the algorithms, only the default is checked.
    fn fits(&self, file: &Source) -> Result<bool> {
        if file.size()? != self.size || self.algorithm.as_deref() != Some("CRC32C") {
            return Ok(file.size()? == self.size);
        }
        let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
        file.for_each_piece(0..self.size, |_, piece| {
            digest.update(piece);
            Ok(())
        })?;
        Ok(self.checksum == Some(faster_hex::hex_string(&(digest.finalize() as u32).to_le_bytes())))
    }
}
