//! Results as text, JSON or YAML. A file for each report; none decides anything.

pub mod findings;

mod json;

mod out;

pub use json::write_json;
pub use out::{Out, OutputFormat, Tone};
