//! What the data file should hold, worked out with no log, pool or planner.

use std::collections::BTreeMap;
use std::ops::Range;

enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Default)]
struct Txn {
    changes: Vec<Change>,
    held: Vec<Range<usize>>,
}

/// A byte vector, and a list of changes for each running transaction.
pub struct Model {
    pub committed: Vec<u8>,
    running: BTreeMap<usize, Txn>,
}

impl Model {
    pub fn new(committed: Vec<u8>) -> Self {
        Self { committed, running: BTreeMap::new() }
    }

    /// The file as `txn` sees it, which is also what its commit would leave.
    pub fn view(&self, txn: usize) -> Vec<u8> {
        let mut bytes = self.committed.clone();
        for change in self.running.get(&txn).iter().flat_map(|txn| &txn.changes) {
            match change {
                Change::Write(at, new) => bytes[*at..at + new.len()].copy_from_slice(new),
                Change::Resize(size) => bytes.resize(*size, 0),
            }
        }
        bytes
    }

    pub fn conflicts(&self, txn: usize, range: &Range<usize>) -> bool {
        let others = self.running.iter().filter(|(other, _)| **other != txn);
        others
            .flat_map(|(_, other)| &other.held)
            .any(|held| held.start.max(range.start) < held.end.min(range.end))
    }

    pub fn has_changes(&self) -> bool {
        self.running.values().any(|txn| !txn.changes.is_empty())
    }

    pub fn hold(&mut self, txn: usize, range: Range<usize>) {
        self.running.entry(txn).or_default().held.push(range);
    }

    pub fn write(&mut self, txn: usize, at: usize, bytes: Vec<u8>) {
        self.hold(txn, at..at + bytes.len());
        self.running.entry(txn).or_default().changes.push(Change::Write(at, bytes));
    }

    pub fn resize(&mut self, txn: usize, size: usize) {
        let old = self.view(txn).len();
        self.hold(txn, old.min(size)..usize::MAX);
        let changes = &mut self.running.entry(txn).or_default().changes;
        changes.extend((size != old).then_some(Change::Resize(size)));
    }

    pub fn commit(&mut self, txn: usize) {
        self.committed = self.view(txn);
        self.abort(txn);
    }

    pub fn abort(&mut self, txn: usize) {
        self.running.remove(&txn);
    }
}

struct Version {
    bytes: Vec<u8>,
    /// The first step of the commit that makes it.
    begun: u64,
    /// The steps taken when that commit returned.
    acknowledged: Option<u64>,
}

/// The committed states of one run, placed among the disk's steps.
pub struct Timeline {
    versions: Vec<Version>,
    /// The steps taken when the store had been opened.
    pub opened: Option<u64>,
}

impl Timeline {
    /// A run that starts from one of these states; only opening the store settles which.
    pub fn new(mut possible: Vec<Vec<u8>>) -> Self {
        let first = Version { bytes: possible.remove(0), begun: 0, acknowledged: Some(0) };
        let others =
            possible.into_iter().map(|bytes| Version { bytes, begun: 0, acknowledged: None });
        Self { versions: [first].into_iter().chain(others).collect(), opened: None }
    }

    pub fn begin_commit(&mut self, bytes: Vec<u8>, step: u64) {
        self.versions.push(Version { bytes, begun: step, acknowledged: None });
    }

    pub fn acknowledge(&mut self, step: u64) {
        self.versions.last_mut().unwrap().acknowledged = Some(step);
    }

    /// What recovery may give after a crash just before `step`: the last acknowledged state, or
    /// that of a commit under way.
    pub fn allowed(&self, step: u64) -> Vec<Vec<u8>> {
        let is_promised = |version: &Version| version.acknowledged.is_some_and(|at| at <= step);
        let promised = self.versions.iter().rposition(is_promised).unwrap();
        let begun = self.versions[promised..].iter().take_while(|version| version.begun <= step);
        begun.map(|version| version.bytes.clone()).collect()
    }
}
