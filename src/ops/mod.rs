//! The operations that the commands and the library run. Each has one route for all engines.

pub mod changes;
pub mod extract;
#[cfg(feature = "cli")]
pub mod import;
pub mod inspect;
pub mod preview;
pub mod recovery;
pub mod repair;
pub mod rescue;
pub mod truncate;
pub mod verify;
