//! Results as text, JSON or YAML. A file for each report; none decides anything.

mod damage;
pub mod dump;
pub mod findings;
pub mod import;
pub mod info;
pub mod record;
pub mod simulate;
pub mod values;

mod json;

mod out;

pub use json::write_json;
pub use out::{Out, OutputFormat, Tone};
