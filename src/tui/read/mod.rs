//! What the browser's jobs read from a log and its data file. Every result is bounded in size.

mod course;
mod detail;
mod filter;
mod origin;
mod rows;
mod spans;
mod stage;
pub mod wording;

pub use crate::recovery::analysis::Fate;
pub use course::{Course, Phase, Stop};
pub use detail::{Detail, Excerpt, with_record};
pub use filter::{Filter, Pattern};
pub use origin::Origin;
pub use rows::{Query, Row, Spot};
pub use spans::{Index, Span, Subject, survey};
pub use stage::{Stage, Values, Write};
