//! Analysis, plan, apply. It knows no format.

pub mod advice;
mod analysis;
mod apply;
pub mod codes;
mod data_check;
mod elements;
mod explain;
mod gaps;
mod lists;
mod locked;
mod open_txns;
mod options;
mod overlay;
mod overwritten;
mod plan;
mod request;
mod run;
mod salvage;
mod script;
mod step;
mod survey;
mod tracker;
mod unended;

pub use analysis::{Analysis, Checkpoints, damage_between};
pub use data_check::{Comparison, DataCheck};
pub use elements::ElementCheck;
pub use locked::{LockedLog, Outcome};
pub use options::{OnDamage, RecoverOptions, RescueFile};
pub use overlay::Overlay;
pub use plan::{Plan, PlanOptions};
pub use request::{find_data, missing_data, prepare, refuse_unless_live};
pub use run::{Recovery, attempt, recover, recover_locked, refusal};
pub use salvage::Loss;
pub use script::{Goal, Script};
pub use step::{Effect, Op, Step};
pub use tracker::Tracker;
