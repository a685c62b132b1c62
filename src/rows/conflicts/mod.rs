//! Finds the later work that stands in the way of an undo, before any SQL runs.
//!
//! A [`Survey`] reads the log from the first chosen transaction to its end. A [`Judge`] then takes
//! each chosen row, and [`Conflicts`] words what it finds.

mod exchanges;
mod judge;
mod later;
mod links;
mod premises;
mod report;
mod survey;
mod token;

pub use judge::{Conflict, Judge, Ties};
pub use premises::{Condition, Premise};
pub use report::{Conflicts, Effect, describe};
pub use survey::Survey;
pub use token::Token;
