//! The terminal browser: key, command, state, view.
//!
//! [`keys`] turns input into a `Command`. The `Browser` applies it and starts the jobs in [`read`]
//! that fetch what the screen lacks; their results come back as `Message`s. [`view`] draws the
//! state. Only jobs touch files, so no key waits for a disk.

mod command;
mod event_loop;
mod jobs;
pub mod keys;
mod layout;
pub mod read;
mod script_file;
mod signals;
mod state;
mod terminal;
pub mod view;

pub use event_loop::run;
pub use read::Origin;
pub use state::Settings;
pub use terminal::require as require_terminal;
#[cfg(feature = "internals")]
pub use {command::Command, jobs::Message, state::Browser};
