//! Analysis, plan, apply. It knows no format.

mod analysis;
pub mod codes;
mod data_check;
mod elements;
mod explain;
mod gaps;
mod overlay;
mod plan;
mod salvage;
mod script;
mod step;
mod tracker;
mod unended;

pub use analysis::damage_between;
pub use data_check::DataCheck;
pub use overlay::Overlay;
pub use plan::{Plan, PlanOptions};
pub use salvage::Loss;
pub use step::{Effect, Op, Step};
