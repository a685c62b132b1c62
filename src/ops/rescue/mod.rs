//! Rescue files: what a command is about to overwrite or cut, saved first as an undo log.
//! `formats/rescue.md` is the specification.

mod check;
pub mod codes;
mod contents;
mod current;
mod fingerprint;
mod layout;
mod revert;
mod save;
mod witness;

use std::path::{Path, PathBuf};

pub use check::{advise_on_rescue, obstacle_to_revert};
pub use current::interrupted_before;
pub use fingerprint::Fingerprinter;
pub use revert::{Reversal, Reverted, revert};
pub use save::{FileSaver, MAX_FILES, Rescue, Saver};

use crate::disk::with_suffix;

/// The path of rescue file `number` for `log`.
fn numbered(log: &Path, number: u64) -> PathBuf {
    with_suffix(log, &format!(".rescue.{number}"))
}

/// The second name by which the rescue file at `rescue` keeps a removed log.
fn linked_log(rescue: &Path) -> PathBuf {
    with_suffix(rescue, ".log")
}

/// The log that a rescue file is named after.
fn log_of(rescue: &Path) -> PathBuf {
    rescue.with_extension("").with_extension("")
}
