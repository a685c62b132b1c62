//! Random histories that obey a method's rules, from a plain model that knows nothing of the planner.

use fastrand::Rng;
use walmend::record::{Lsn, Method};

use crate::pair::Pair;

pub const METHODS: [Method; 3] = [Method::Undo, Method::Redo, Method::UndoRedo];
const SLOTS: usize = 6;

type State = [u64; SLOTS];

pub struct History {
    pub method: Method,
    pub records: Vec<String>,
    /// For each LSN from 0, the committed state and the data file just after that record.
    states: Vec<(State, State)>,
}

struct Txn {
    number: u64,
    slots: Vec<usize>,
}

struct Model {
    random: Rng,
    history: History,
    committed: State,
    memory: State,
    disk: State,
    active: Vec<Txn>,
    unended: Vec<Txn>,
    /// The transactions that the checkpoint under way lists.
    checkpoint: Option<Vec<u64>>,
    started: u64,
    last_value: u64,
}

impl History {
    /// `count` histories for each method.
    pub fn each(count: u64) -> impl Iterator<Item = Self> {
        METHODS
            .into_iter()
            .flat_map(move |method| (0..count).map(move |seed| Self::new(method, seed)))
    }

    pub fn new(method: Method, seed: u64) -> Self {
        let start: State = std::array::from_fn(|slot| value(slot as u64 + 1));
        let mut model = Model {
            random: Rng::with_seed(seed),
            history: Self { method, records: Vec::new(), states: vec![(start, start)] },
            committed: start,
            memory: start,
            disk: start,
            active: Vec::new(),
            unended: Vec::new(),
            checkpoint: None,
            started: 0,
            last_value: SLOTS as u64,
        };
        let length = model.random.usize(1..60);
        while model.history.records.len() < length {
            model.step();
        }
        model.history
    }

    pub fn last_lsn(&self) -> Lsn {
        self.records.len() as Lsn
    }

    pub fn committed_at(&self, lsn: Lsn) -> Vec<u8> {
        bytes(&self.states[lsn as usize].0)
    }

    pub fn committed(&self) -> Vec<u8> {
        self.committed_at(self.last_lsn())
    }

    /// A copy of the data file taken just after record `lsn`.
    pub fn backup_at(&self, lsn: Lsn) -> Vec<u8> {
        bytes(&self.states[lsn as usize].1)
    }

    pub fn crashed(&self) -> Pair {
        Pair::crashed(&self.to_string())
    }

    pub fn closed(&self) -> Pair {
        Pair::closed(&self.to_string())
    }
}

impl std::fmt::Display for History {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let disk = hex(&self.backup_at(self.last_lsn()));
        write!(f, "# method: {}\n# disk: @0={disk}\n{}\n", self.method, self.records.join("\n"))
    }
}

/// Every byte of a value differs from every byte of another, so that no mixture passes for one.
fn value(serial: u64) -> u64 {
    u64::from_le_bytes([serial as u8; 8])
}

fn bytes(state: &State) -> Vec<u8> {
    state.iter().flat_map(|value| value.to_le_bytes()).collect()
}

fn hex(bytes: &[u8]) -> String {
    format!("0x{}", faster_hex::hex_string(bytes))
}

impl Model {
    fn log(&mut self, record: String) {
        self.history.records.push(record);
        self.history.states.push((self.committed, self.disk));
    }

    fn flush(&mut self, slot: usize) {
        let source = if self.history.method == Method::Redo { self.committed } else { self.memory };
        self.disk[slot] = source[slot];
        self.history.states.last_mut().unwrap().1 = self.disk;
    }

    fn step(&mut self) {
        let chosen = (!self.active.is_empty()).then(|| self.random.usize(..self.active.len()));
        match (self.random.u8(..20), chosen) {
            (0..3, _) if self.active.len() < 4 => {
                self.started += 1;
                self.active.push(Txn { number: self.started, slots: Vec::new() });
                self.log(format!("<START T{}>", self.started));
            }
            (3..10, Some(index)) => self.write(index),
            (10..13, Some(index)) => self.commit(index),
            (13, Some(index)) => self.abort(index),
            (14..16, _) => {
                let slot = self.random.usize(..SLOTS);
                self.flush(slot);
            }
            (16..18, _) if !self.unended.is_empty() => {
                let txn = self.unended.swap_remove(self.random.usize(..self.unended.len()));
                txn.slots.iter().for_each(|&slot| self.flush(slot));
                self.log(format!("<END T{}>", txn.number));
            }
            (18..20, _) => self.checkpoint(),
            _ => {}
        }
    }

    fn write(&mut self, index: usize) {
        let (slot, number) = (self.random.usize(..SLOTS), self.active[index].number);
        if self.active.iter().any(|other| other.number != number && other.slots.contains(&slot)) {
            return;
        }
        self.last_value += 1;
        let (old, new) = (self.memory[slot], value(self.last_value));
        let images = [(self.history.method.undoes(), old), (self.history.method.redoes(), new)];
        let images: Vec<_> = images
            .iter()
            .filter(|(kept, _)| *kept)
            .map(|(_, image)| hex(&image.to_le_bytes()))
            .collect();
        self.log(format!("<T{number}, @{}, {}>", slot * 8, images.join(", ")));
        self.memory[slot] = new;
        self.active[index].slots.push(slot);
    }

    fn commit(&mut self, index: usize) {
        let txn = self.active.remove(index);
        for &slot in &txn.slots {
            if self.history.method == Method::Undo {
                self.flush(slot);
            }
            self.committed[slot] = self.memory[slot];
        }
        self.log(format!("<COMMIT T{}>", txn.number));
        self.unended.push(txn);
    }

    fn abort(&mut self, index: usize) {
        let txn = self.active.remove(index);
        for &slot in &txn.slots {
            self.memory[slot] = self.committed[slot];
            if self.history.method.undoes() {
                self.flush(slot);
            }
        }
        self.log(format!("<ABORT T{}>", txn.number));
    }

    fn checkpoint(&mut self) {
        let numbers: Vec<u64> = self.active.iter().map(|txn| txn.number).collect();
        let list = numbers.iter().map(|number| format!("T{number}")).collect::<Vec<_>>().join(", ");
        let must_wait = |listed: &[u64]| {
            self.history.method == Method::Undo && listed.iter().any(|n| numbers.contains(n))
        };
        let record = match &self.checkpoint {
            Some(listed) if must_wait(listed) => return,
            Some(_) => "<END CKPT>".to_owned(),
            None if self.random.bool() => {
                self.checkpoint = Some(numbers);
                return self.log(format!("<START CKPT({list})>"));
            }
            None if list.is_empty() => "<CKPT>".to_owned(),
            None => format!("<CKPT({list})>"),
        };
        self.checkpoint = None;
        (0..SLOTS).for_each(|slot| self.flush(slot));
        self.log(record);
    }
}
