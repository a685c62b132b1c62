//! The simulated disk, the store, scenarios, and the crash harness.

mod harness;
mod sim_disk;
#[path = "../support/mod.rs"]
mod support;
