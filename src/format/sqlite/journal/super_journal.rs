//! The file that ties together the journals of a transaction over several databases. Deleting it
//! is that transaction's commit.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use binrw::BinRead;

use super::is_hot;
use super::layout::MAGIC;
use crate::disk::{ReadDisk, Source, same_file};
use crate::error::Result;
use crate::format::Medium;
use crate::format::sqlite::locate::start_if_present;
use crate::format::sqlite::parse;

const TRAILER_LEN: u64 = 16;
const LONGEST_NAME: u32 = 512;
/// Far more than the names of all the databases that SQLite can attach.
const LONGEST_LIST: usize = 1 << 20;

/// The end of a journal, after the super-journal's name.
#[derive(BinRead)]
#[br(big)]
struct Trailer {
    name_len: u32,
    name_sum: u32,
    magic: u64,
}

/// The super-journal that the journal names.
pub fn name(journal: &Medium) -> Result<Option<PathBuf>> {
    let Some(at) = journal.size().checked_sub(TRAILER_LEN) else { return Ok(None) };
    let trailer = parse::<Trailer>(&journal.read_vec(at, TRAILER_LEN)?).filter(|trailer| {
        trailer.magic == MAGIC && trailer.name_len <= LONGEST_NAME && at >= trailer.name_len.into()
    });
    let Some(Trailer { name_len, name_sum, .. }) = trailer else { return Ok(None) };
    let name = journal.read_vec(at - u64::from(name_len), name_len.into())?;
    // The writer summed C's `char`, which is signed on some machines.
    let unsigned: i32 = name.iter().map(|&byte| i32::from(byte)).sum();
    let signed: i32 = name.iter().map(|&byte| i32::from(byte.cast_signed())).sum();
    let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
    let is_sound = !name.is_empty() && [unsigned, signed].contains(&name_sum.cast_signed());
    Ok(is_sound.then(|| OsStr::from_bytes(name).into()))
}

/// Whether SQLite could have chosen this name: it ends in `-mj` and nine hex digits, the seventh a 9.
pub fn is_well_formed(name: &Path) -> bool {
    name.as_os_str().as_bytes().last_chunk::<12>().is_some_and(|end| {
        end.starts_with(b"-mj") && end[3..].iter().all(u8::is_ascii_hexdigit) && end[9] == b'9'
    })
}

/// As for SQLite, an empty file does not count.
pub fn exists(disk: &dyn ReadDisk, name: &Path) -> Result<bool> {
    match start_if_present(disk, name) {
        Err(error) if error.is_io(ErrorKind::NotADirectory) => Ok(false),
        start => Ok(!start?.is_empty()),
    }
}

/// The super-journal of the hot journal at `journal`, if no other journal still needs it.
///
/// The name comes from the journal's content, so the file must list that journal in return before
/// it is given up for deletion.
pub fn finished(disk: &dyn ReadDisk, journal: &Path) -> Result<Option<PathBuf>> {
    let named_by = |journal: &Path| match Source::open_if_present(disk, journal)? {
        Some(source) => name(&Medium::new(source)?),
        None => Ok(None),
    };
    let Some(path) = named_by(journal)?.filter(|path| is_well_formed(path)) else {
        return Ok(None);
    };
    if !is_hot(&start_if_present(disk, journal)?) || !exists(disk, &path)? {
        return Ok(None);
    }
    let list = Source::open(disk, &path)?.read_vec(0, LONGEST_LIST)?;
    let (ours, others): (Vec<&Path>, Vec<&Path>) = list
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
        .map(|name| Path::new(OsStr::from_bytes(name)))
        .partition(|listed| same_file(disk, listed, journal));
    // A journal that cannot be read may still need it.
    let is_needed = |other: &&Path| !named_by(other).is_ok_and(|name| name.as_ref() != Some(&path));
    let is_finished =
        !ours.is_empty() && list.len() < LONGEST_LIST && !others.iter().any(is_needed);
    Ok(is_finished.then_some(path))
}
