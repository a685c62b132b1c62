//! Carries ended transactions from the thread that replays to the one that makes rows.
//!
//! Their lines and steps lie one after the other. Many small allocations would each have to move from
//! one core's cache to the other's, and back, which takes longer than to copy them.

use super::holes::Treatment;
use super::replay::Work;
use super::steps::Steps;
use crate::engines::postgres::transactions::{Line, Summary};
use crate::error::Result;
use crate::rows::Transaction;

pub enum Ended {
    Passed(Transaction),
    Fed(Summary, Treatment, Option<Work>),
}

#[derive(Default)]
pub struct Batch {
    /// Each with how much of `lines` and of `steps` is its own.
    ended: Vec<(Ended, usize, usize)>,
    lines: Vec<Line>,
    steps: Vec<u8>,
    /// Of all that it holds, in bytes.
    size: usize,
}

impl Batch {
    #[inline]
    pub fn push(&mut self, mut ended: Ended) {
        let (lines, steps) = (self.lines.len(), self.steps.len());
        if let Ended::Fed(summary, _, work) = &mut ended {
            self.size +=
                size_of_val(&summary.lines[..]) + size_of_val(&summary.subtransactions[..]);
            self.lines.extend_from_slice(&std::mem::take(&mut summary.lines));
            if let Some(work) = work {
                self.size += work.steps.iter().map(Steps::size).sum::<usize>();
                if let [only] = &work.steps[..]
                    && let Some(bytes) = only.as_bytes()
                {
                    self.steps.extend_from_slice(bytes);
                    work.steps = Vec::new();
                }
            }
        }
        self.size += size_of::<Ended>();
        self.ended.push((ended, self.lines.len() - lines, self.steps.len() - steps));
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.size >= 512 << 10
    }

    /// Takes the transactions out, in the order in which they came.
    pub fn drain(&mut self, mut visit: impl FnMut(&mut Ended) -> Result<()>) -> Result<()> {
        let (mut lines, mut steps) = (&self.lines[..], &self.steps[..]);
        let outcome = self.ended.drain(..).try_for_each(|(mut ended, line_count, length)| {
            let (own_lines, own_steps);
            ((own_lines, lines), (own_steps, steps)) =
                (lines.split_at(line_count), steps.split_at(length));
            if let Ended::Fed(summary, _, work) = &mut ended {
                summary.lines = own_lines.to_vec();
                if let Some(work) = work.as_mut().filter(|_| length > 0) {
                    work.steps = vec![Steps::from_bytes(own_steps)];
                }
            }
            visit(&mut ended)
        });
        self.lines.clear();
        self.steps.clear();
        self.size = 0;
        outcome
    }
}
