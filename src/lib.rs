//! Crash-safe updates to any file, and the tools to read and recover transaction logs.
//!
//! A [`Store`] puts transactions around an ordinary file, under undo, redo or undo/redo logging:
//!
#![doc = include_str!("store/front_page.md")]
//!
//! [`log`] reads and checks a log: walmend's own, one in textbook notation, or SQLite's journal or
//! WAL. [`recover`] plans recovery, carries it out and takes it back.
//!
//! The default feature, `cli`, builds the `walmend` command. A program that only embeds the library
//! can leave out its dependencies with `default-features = false`.

#![forbid(unsafe_code)]
#![cfg_attr(not(feature = "internals"), warn(missing_docs, unnameable_types))]
// Only the commands use some of the core, such as `repair` and `truncate`.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod api;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;

// The rest is private, except to this project's own tests, benchmarks and fuzz targets.
#[cfg(feature = "internals")]
pub mod disk;
#[cfg(not(feature = "internals"))]
mod disk;
#[cfg(feature = "internals")]
pub mod error;
#[cfg(not(feature = "internals"))]
mod error;
#[cfg(feature = "internals")]
pub mod escape;
#[cfg(not(feature = "internals"))]
mod escape;
#[cfg(feature = "internals")]
pub mod format;
#[cfg(not(feature = "internals"))]
mod format;
#[cfg(all(feature = "cli", feature = "internals"))]
pub mod import;
#[cfg(all(feature = "cli", not(feature = "internals")))]
mod import;
#[cfg(feature = "internals")]
pub mod limits;
#[cfg(not(feature = "internals"))]
mod limits;
#[cfg(feature = "internals")]
pub mod record;
#[cfg(not(feature = "internals"))]
mod record;
#[cfg(feature = "internals")]
pub mod recovery;
#[cfg(not(feature = "internals"))]
mod recovery;
#[cfg(feature = "internals")]
pub mod repair;
#[cfg(not(feature = "internals"))]
mod repair;
#[cfg(all(feature = "cli", feature = "internals"))]
pub mod report;
#[cfg(all(feature = "cli", not(feature = "internals")))]
mod report;
#[cfg(feature = "internals")]
pub mod rescue;
#[cfg(not(feature = "internals"))]
mod rescue;
#[cfg(all(feature = "cli", feature = "internals"))]
pub mod scenario;
#[cfg(all(feature = "cli", not(feature = "internals")))]
mod scenario;
#[cfg(feature = "internals")]
pub mod store;
#[cfg(not(feature = "internals"))]
mod store;
#[cfg(feature = "internals")]
pub mod truncate;
#[cfg(not(feature = "internals"))]
mod truncate;
#[cfg(all(feature = "cli", feature = "internals"))]
pub mod tui;
#[cfg(all(feature = "cli", not(feature = "internals")))]
mod tui;
#[cfg(feature = "internals")]
pub mod verify;
#[cfg(not(feature = "internals"))]
mod verify;
#[cfg(feature = "internals")]
pub mod words;
#[cfg(not(feature = "internals"))]
mod words;
#[cfg(all(feature = "cli", feature = "internals"))]
pub mod yaml;
#[cfg(all(feature = "cli", not(feature = "internals")))]
mod yaml;

pub use api::{log, recover};
pub use error::{Error, ErrorKind, Result};
pub use record::{Finding, Method, Severity};
pub use store::{Checkpoint, Options, Store, Transaction, Trigger};
