//! What a log's records show, taken together: its method, its numbering and its order of values.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::codes;
use super::draft::{Literal, Spot};
use crate::error::{Error, ErrorKind, Result};
use crate::format::ValueOrder;
use crate::limits;
use crate::record::{Finding, Findings, Lsn, Method};

/// Where each shape of update first stands.
#[derive(Default)]
pub struct Shapes {
    both: Option<Spot>,
    unlabelled: Option<Spot>,
    old_only: Option<Spot>,
    new_only: Option<Spot>,
    pub resize: Option<Spot>,
}

impl Shapes {
    #[inline]
    pub fn note(&mut self, values: &[Option<Literal<'_>>; 2], is_labelled: bool, spot: Spot) {
        let first = match values {
            [Some(_), Some(_)] => &mut self.both,
            _ if !is_labelled => &mut self.unlabelled,
            [Some(_), None] => &mut self.old_only,
            _ => &mut self.new_only,
        };
        first.get_or_insert(spot);
    }

    /// The method, from the user's `flag`, else the log's `stated` one, else its updates.
    pub fn method(
        &self,
        flag: Option<Method>,
        stated: Option<Method>,
        findings: &mut Findings,
    ) -> Result<Method> {
        let told = flag.or(stated);
        let single = [self.unlabelled, self.old_only, self.new_only].into_iter().flatten();
        let single = single.min_by_key(|spot| spot.offset);
        let fault = |spot: Spot, kind, message: String, advice| {
            Err(spot.blame(Error::new(kind, message, advice)))
        };
        let clash = if flag.is_some() { ErrorKind::Usage } else { ErrorKind::Syntax };
        const COMPLETE: &str = "Give the update its old and its new value, as in <T1, A, 4, 5>.";
        const RESTATE: &str = "Correct the update, or the method that --method or the log states.";
        match (told, self.both, single) {
            (None | Some(Method::UndoRedo), Some(both), Some(single)) => {
                let message = format!("expected two values, as on line {}, found one", both.line);
                fault(single, ErrorKind::Syntax, message, COMPLETE)
            }
            (Some(Method::UndoRedo), None, Some(single)) => {
                let message = "expected two values, as the method is undo-redo, found one";
                fault(single, ErrorKind::Syntax, message.into(), RESTATE)
            }
            (Some(method @ (Method::Undo | Method::Redo)), Some(both), single) => {
                let message = format!("expected one value, as the method is {method}, found two");
                fault(
                    both,
                    if single.is_some() { ErrorKind::Syntax } else { clash },
                    message,
                    RESTATE,
                )
            }
            (_, Some(_), None) | (Some(Method::UndoRedo), None, None) => Ok(Method::UndoRedo),
            (_, None, _) => {
                let labelled =
                    self.old_only.map(|_| Method::Undo).or(self.new_only.map(|_| Method::Redo));
                match (told.or(labelled), self.old_only, self.new_only) {
                    (Some(Method::Undo), _, Some(spot)) => fault(
                        spot,
                        clash,
                        "expected an old value, as the method is undo, found a new one".into(),
                        RESTATE,
                    ),
                    (Some(Method::Redo), Some(spot), _) => fault(
                        spot,
                        clash,
                        "expected a new value, as the method is redo, found an old one".into(),
                        RESTATE,
                    ),
                    (Some(method), ..) => Ok(method),
                    (None, ..) => self.unstated(findings),
                }
            }
        }
    }

    fn unstated(&self, findings: &mut Findings) -> Result<Method> {
        let (spot, message) = match (self.unlabelled, self.resize) {
            (Some(spot), _) => (
                spot,
                "updates carry one value, so the log could be undo or redo, which recover oppositely",
            ),
            (_, Some(spot)) => {
                (spot, "no update shows the method, and it decides what becomes of this resize")
            }
            _ => {
                findings.push(
                    codes::METHOD_ASSUMED
                        .says("no update shows the method, so the log is read as undo-redo"),
                );
                return Ok(Method::UndoRedo);
            }
        };
        Err(spot.blame(Error::new(
            ErrorKind::Usage,
            message,
            "Add --method undo if updates hold old values, or --method redo if they hold new ones; or start the log with a line such as `# method: undo`.",
        )))
    }
}

/// Whether the numbers before records can be their LSNs.
#[derive(Default)]
pub struct Numbering {
    /// The first LSN by the first number.
    implied: Option<i128>,
    /// The first number that disagrees, with its record's index and its place.
    stray: Option<(u64, u64, Spot)>,
    latest: Option<u64>,
    /// How many numbers are lower than the one before.
    falls: u64,
}

impl Numbering {
    #[inline]
    pub fn note(&mut self, number: u64, index: u64, spot: Spot) {
        self.falls += u64::from(self.latest.replace(number) > Some(number));
        let implied = i128::from(number) - i128::from(index);
        if implied < 1 || *self.implied.get_or_insert(implied) != implied {
            self.stray.get_or_insert((number, index, spot));
        }
    }

    /// The first of `count` LSNs. Numbers that do not rise by one give way to `otherwise`.
    pub fn first_lsn(&self, count: u64, otherwise: Lsn, findings: &mut Findings) -> Result<Lsn> {
        let first = match self.stray {
            None => self.implied.map_or(otherwise, |implied| implied as Lsn),
            Some((.., spot)) if self.falls > 0 && self.falls + 1 == count => {
                let advice = "Put the oldest record first: dump without --reverse.";
                return Err(spot.blame(Error::new(
                    ErrorKind::Syntax,
                    "the records are numbered newest first",
                    advice,
                )));
            }
            Some((number, index, spot)) => {
                let lsn = otherwise.saturating_add(index);
                let message = format!(
                    "the numbers do not rise by one from 1 or more, so records are counted from {otherwise}: number {number} on line {} is LSN {lsn}",
                    spot.line
                );
                findings.push(codes::RENUMBERED.says(message).at_lsn(lsn));
                otherwise
            }
        };
        limits::LSN.check(first.saturating_add(count.saturating_sub(1)))?;
        Ok(first)
    }
}

/// Which way round successive updates of an element chain.
#[derive(Default)]
pub struct Chains {
    /// Hashes of each named element's latest two values, as written.
    latest: Vec<Option<[u32; 2]>>,
    /// The first record that chains only if old comes first, and only if new does.
    evidence: [Option<(u64, Spot)>; 2],
}

impl Chains {
    #[inline]
    pub fn note(&mut self, element: usize, values: [&str; 2], index: u64, spot: Spot) {
        if self.latest.len() <= element {
            self.latest.resize(element + 1, None);
        }
        let now = values.map(|value| FxBuildHasher.hash_one(value) as u32);
        if let Some(before) = self.latest[element].replace(now) {
            let (old_first, new_first) = (before[1] == now[0], before[0] == now[1]);
            if old_first != new_first {
                self.evidence[usize::from(new_first)].get_or_insert((index, spot));
            }
        }
    }

    pub fn finding(&self, order: ValueOrder, first_lsn: Lsn) -> Option<Finding> {
        let (index, spot, other) = match (order, self.evidence) {
            (ValueOrder::OldNew, [None, Some((index, spot))]) => (index, spot, "new-old"),
            (ValueOrder::NewOld, [Some((index, spot)), None]) => (index, spot, "old-new"),
            _ => return None,
        };
        let message = format!(
            "successive updates of an element, as on line {}, chain only the other way round: the log may need --values {other}",
            spot.line
        );
        Some(codes::VALUE_ORDER.says(message).at_lsn(first_lsn + index))
    }
}
