//! walmend

#[cfg(feature = "cli")]
pub mod cli;
pub mod disk;
pub mod error;
pub mod escape;
pub mod format;
#[cfg(feature = "cli")]
pub mod import;
pub mod limits;
pub mod record;
pub mod recovery;
pub mod repair;
#[cfg(feature = "cli")]
pub mod report;
pub mod rescue;
#[cfg(feature = "cli")]
pub mod scenario;
pub mod store;
pub mod truncate;
#[cfg(feature = "cli")]
pub mod tui;
pub mod verify;
pub mod words;
#[cfg(feature = "cli")]
pub mod yaml;

pub use error::{Error, ErrorKind, Result};
pub use record::Method;
pub use store::{Checkpoint, Options, Store, Transaction, Trigger};
