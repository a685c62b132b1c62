//! The settings of a seeded workload.

use serde::Deserialize;

use super::scalar;
use crate::error::{Error, ErrorKind, Result};
use crate::limits;

/// Memory follows the slots and the updates of running transactions, never the log's length.
const MAX_SLOTS: u64 = 10_000_000;
const MAX_RUNNING_UPDATES: u64 = 10_000_000;
const MAX_RECORDS: u64 = 1 << 38;

/// How a workload's log ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ending {
    #[default]
    Crash,
    Close,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a workload's settings, such as {transactions: 1000}"
)]
pub struct Workload {
    #[serde(deserialize_with = "scalar::required")]
    pub seed: u64,
    /// How many transactions run to their COMMIT or ABORT.
    #[serde(deserialize_with = "scalar::required")]
    pub transactions: u64,
    /// The updates of each.
    #[serde(deserialize_with = "scalar::required")]
    pub updates: u64,
    /// The bytes in a slot, and so in an image.
    #[serde(deserialize_with = "scalar::required")]
    pub image_size: u64,
    #[serde(deserialize_with = "scalar::required")]
    pub slots: u64,
    #[serde(deserialize_with = "scalar::required")]
    pub concurrency: u64,
    #[serde(deserialize_with = "scalar::required")]
    pub abort_rate: f64,
    /// The transactions that finish between checkpoints.
    #[serde(deserialize_with = "scalar::optional")]
    pub checkpoint_every: Option<u64>,
    /// The transactions that finish after the last checkpoint starts.
    #[serde(deserialize_with = "scalar::optional")]
    pub tail: Option<u64>,
    pub end: Ending,
    /// The further transactions that are running at the crash.
    #[serde(deserialize_with = "scalar::optional")]
    pub unfinished: Option<u64>,
    #[serde(deserialize_with = "scalar::optional")]
    pub unfinished_updates: Option<u64>,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            seed: 0,
            transactions: 1000,
            updates: 4,
            image_size: 32,
            slots: 100_000,
            concurrency: 1,
            abort_rate: 0.0,
            checkpoint_every: None,
            tail: None,
            end: Ending::Crash,
            unfinished: None,
            unfinished_updates: None,
        }
    }
}

impl Workload {
    pub(super) fn unfinished_count(&self) -> u64 {
        self.unfinished.unwrap_or(u64::from(self.end == Ending::Crash))
    }

    pub(super) fn unfinished_length(&self) -> u64 {
        self.unfinished_updates.unwrap_or(self.updates)
    }

    /// The records of all its transactions.
    pub fn records(&self) -> u64 {
        let finished = self.transactions.saturating_mul(self.updates.saturating_add(2));
        let length = self.unfinished_length().saturating_add(1);
        finished.saturating_add(self.unfinished_count().saturating_mul(length))
    }

    pub(super) fn check(&self) -> Result<()> {
        let running = self.slots.min(limits::OPEN_TRANSACTIONS.max);
        let unfinished = if self.end == Ending::Close { 0 } else { running };
        let updates = MAX_RUNNING_UPDATES / self.concurrency.max(1);
        let (every, tail) = (self.checkpoint_every.unwrap_or(1), self.tail.unwrap_or(0));
        let (image, count) = (limits::IMAGE.max, self.unfinished_count());
        let ranges = [
            ("slots", self.slots, 1, MAX_SLOTS, ""),
            ("image_size", self.image_size, 1, image, ", the limit of 16 MiB for an image"),
            ("concurrency", self.concurrency, 1, running, ": running transactions share no slots"),
            ("updates", self.updates, 0, updates, " at this concurrency"),
            ("checkpoint_every", every, 1, MAX_RECORDS, ", or left out"),
            ("tail", tail, 0, self.transactions, ", the number of transactions"),
            ("unfinished", count, 0, unfinished, " with these `slots` and this `end`"),
        ];
        let outside = ranges.iter().find(|(_, value, low, high, _)| !(low..=high).contains(&value));
        let message = if let Some((name, value, low, high, why)) = outside {
            format!("the workload's `{name}` is {value}, and must be from {low} to {high}{why}")
        } else if !(0.0..=1.0).contains(&self.abort_rate) {
            format!("the workload's `abort_rate` is {}, and must be from 0 to 1", self.abort_rate)
        } else if self.records() > MAX_RECORDS {
            "the limit of 2^38 records in a workload is exceeded".to_owned()
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Limit, message, "Correct the workload."))
    }
}
