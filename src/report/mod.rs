//! Results as text, JSON or YAML. A file for each report; none decides anything.

pub mod changes;
pub mod dump;
pub mod extract;
pub mod files;
pub mod findings;
pub mod import;
pub mod info;
pub mod preview;
pub mod recover;
pub mod repair;
pub mod simulate;
pub mod truncate;
pub mod values;
pub mod verify;

mod out;
mod script;
mod table;
mod worded;

pub use out::{Out, OutputFormat, Tone};

/// Whether a command did its work, or only said what it would do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    DryRun,
    Real,
}

impl Mode {
    fn choose(self, dry_run: &'static str, real: &'static str) -> &'static str {
        if self == Self::DryRun { dry_run } else { real }
    }
}
