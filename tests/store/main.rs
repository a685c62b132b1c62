//! The simulated disk, the store, scenarios, and the crash harness.

mod bank;
mod failures;
mod harness;
mod opening;
mod ordering;
mod rig;
mod samples;
mod scripts;
mod sim_disk;
#[path = "../support/mod.rs"]
mod support;
mod transactions;
mod workloads;
