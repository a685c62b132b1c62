//! The data file as recovery changes it, for the writes near one stop.
//!
//! A plan may have more steps than memory has room for. So a stage keeps a few hundred, and follows
//! only the bytes that those touch through the whole plan, in the planner's own overlay.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use rangemap::RangeSet;

use super::course::{Course, Phase};
use super::detail::Excerpt;
use super::wording;
use crate::disk::Source;
use crate::error::Result;
use crate::format::{Log, Scan};
use crate::record::{Entry, Lsn, TxnId, ValueType};
use crate::recovery::{Effect, Op, Overlay, Step};
use crate::tui::command::Way;

/// A step with its own copy of the bytes.
pub struct Write {
    /// The stop at which it is made.
    pub number: u64,
    op: Op,
    lsn: Lsn,
    txn: TxnId,
    /// Where `bytes` go, or without them the file's new length.
    offset: u64,
    bytes: Option<Vec<u8>>,
}

impl Write {
    fn new(number: u64, Step { op, lsn, txn, effect }: Step<'_>) -> Self {
        let (offset, bytes) = match effect {
            Effect::Write { offset, bytes } => (offset, Some(bytes.to_vec())),
            Effect::Resize { length } => (length, None),
        };
        Self { number, op, lsn, txn, offset, bytes }
    }

    fn step(&self) -> Step<'_> {
        let effect = match &self.bytes {
            Some(bytes) => Effect::Write { offset: self.offset, bytes },
            None => Effect::Resize { length: self.offset },
        };
        Step { op: self.op, lsn: self.lsn, txn: self.txn, effect }
    }

    /// Its offset and length, unless it sets the file's length.
    pub fn place(&self) -> Option<(u64, usize)> {
        self.bytes.as_ref().map(|bytes| (self.offset, bytes.len()))
    }
}

/// A range of the data file that a write on the stage covers.
pub struct Touched {
    pub place: (u64, usize),
    pub name: String,
    pub value_type: ValueType,
    /// The first stop that writes it. With no data file, its value is unknown until then.
    pub first_written: u64,
}

/// The touched ranges, and the file's length, at one moment. A range is cut where the file ends.
pub struct Values {
    pub bytes: Vec<Vec<u8>>,
    pub length: u64,
}

pub struct Stage {
    /// In the plan's order.
    pub writes: Vec<Write>,
    /// How many of the plan's writes precede them.
    pub earlier: u64,
    /// How many follow them.
    pub later: u64,
    /// How many of `writes` are made by the stop that the stage was built around.
    centre: usize,
    /// In order of offset.
    pub touched: Vec<Touched>,
    pub on_disk: Values,
    pub after: Values,
    /// Before the first of `writes`.
    base: Followed,
}

impl Stage {
    /// The most writes kept to either side of the stop, and the bytes after which no more are.
    pub const WRITES: usize = 256;
    const BYTES: usize = 1 << 20;

    pub fn around(log: &dyn Log, course: &Course, number: u64) -> Result<Self> {
        let mut writes = nearby(log, course, 0..number + 1, Way::Backward)?;
        writes.reverse();
        let centre = writes.len();
        writes.extend(nearby(log, course, number + 1..u64::MAX, Way::Forward)?);

        let mut places: Vec<_> = writes.iter().filter_map(Write::place).collect();
        places.sort_unstable();
        places.dedup();
        let mut touched: Vec<_> = places.iter().map(|&place| Touched::new(log, place)).collect();
        let file =
            course.plan.data().cloned().unwrap_or_else(|| Source::new("", Arc::new(Vec::new())));
        let mut followed = Followed::new(file, &touched)?;
        let on_disk = followed.values(&touched)?;

        let (mut base, mut earlier, mut total) = (followed.clone(), 0, 0_u64);
        let first = writes.first().map(|write| write.number);
        for_each_step(log, course, 0..u64::MAX, Way::Forward, |number, step| {
            if Some(number) == first {
                (base, earlier) = (followed.clone(), total);
            }
            total += 1;
            if followed.apply(step)
                && let Effect::Write { offset, bytes } = step.effect
                && let Ok(index) = places.binary_search(&(offset, bytes.len()))
            {
                touched[index].first_written = touched[index].first_written.min(number);
            }
            ControlFlow::Continue(())
        })?;
        let (after, later) =
            (followed.values(&touched)?, total.saturating_sub(earlier + writes.len() as u64));
        Ok(Self { writes, earlier, later, centre, touched, on_disk, after, base })
    }

    /// How many of its writes are made by stop `number`; `None` if that stop is off the stage.
    pub fn made_by(&self, number: u64) -> Option<usize> {
        let made = self.writes.partition_point(|write| write.number <= number);
        let is_past = self.later > 0 && self.writes.last().is_some_and(|last| last.number < number);
        (!is_past && (made > 0 || self.earlier == 0)).then_some(made)
    }

    /// Whether stop `number` is far enough from the stage's edges for no other stage to be needed.
    pub fn is_ample_for(&self, number: u64) -> bool {
        self.made_by(number).is_some_and(|made| {
            let (left, at_first) = (self.writes.len() - made, self.writes.len() - self.centre);
            (self.earlier == 0 || (made > 1 && 4 * made >= self.centre))
                && (self.later == 0 || 4 * left >= at_first)
        })
    }

    /// Whether the file's length is among what recovery changes.
    pub fn shows_length(&self) -> bool {
        self.on_disk.length != self.after.length
            || self
                .writes
                .iter()
                .any(|write| write.bytes.is_none() && write.offset != self.on_disk.length)
    }

    /// The values once the first `made` of its writes are made.
    pub fn values(&self, made: usize) -> Result<Values> {
        let mut followed = self.base.clone();
        for write in &self.writes[..made] {
            followed.apply(write.step());
        }
        followed.values(&self.touched)
    }
}

impl Touched {
    fn new(log: &dyn Log, place @ (offset, length): (u64, usize)) -> Self {
        let element =
            log.catalog().element_at(offset, length as u32).filter(|_| length <= Excerpt::MOST);
        Self {
            place,
            name: wording::element(log, offset, length as u64),
            value_type: element.map_or(ValueType::Bytes, |element| element.value_type),
            first_written: u64::MAX,
        }
    }

    fn shown(&self) -> Range<u64> {
        self.place.0..self.place.0 + self.place.1.min(Excerpt::MOST) as u64
    }
}

/// An overlay that is given only the parts of steps that fall in some ranges.
#[derive(Clone)]
struct Followed {
    overlay: Overlay,
    /// In order, and apart.
    ranges: Arc<[Range<u64>]>,
    length: u64,
}

impl Followed {
    fn new(file: Source, touched: &[Touched]) -> Result<Self> {
        let ranges = touched.iter().map(Touched::shown).filter(|range| !range.is_empty());
        let ranges = ranges.collect::<RangeSet<u64>>().into_iter().collect();
        Ok(Self { length: file.size()?, overlay: Overlay::new(file), ranges })
    }

    /// Says whether `step` touched a followed range.
    #[inline]
    fn apply(&mut self, step: Step<'_>) -> bool {
        let (offset, bytes) = match step.effect {
            Effect::Write { offset, bytes } => (offset, bytes),
            Effect::Resize { length } => {
                self.length = length;
                self.overlay.apply(&step);
                return false;
            }
        };
        let end = offset + bytes.len() as u64;
        // A write that is left out still makes the file longer.
        if end > self.length {
            self.apply(Step { effect: Effect::Resize { length: end }, ..step });
        }
        let first = self.ranges.partition_point(|range| range.end <= offset);
        let mut is_followed = false;
        for range in self.ranges[first..].iter().take_while(|range| range.start < end) {
            let (from, to) = (range.start.max(offset), range.end.min(end));
            let bytes = &bytes[(from - offset) as usize..(to - offset) as usize];
            self.overlay.apply(&Step { effect: Effect::Write { offset: from, bytes }, ..step });
            is_followed = true;
        }
        is_followed
    }

    fn values(&self, touched: &[Touched]) -> Result<Values> {
        let read =
            |range: Range<u64>| self.overlay.read(range.start, (range.end - range.start) as usize);
        let bytes = touched.iter().map(|touched| read(touched.shown())).collect::<Result<_>>()?;
        Ok(Values { bytes, length: self.overlay.size()? })
    }
}

/// The writes among `stops` that are nearest to the end that `way` starts from, nearest first.
fn nearby(log: &dyn Log, course: &Course, stops: Range<u64>, way: Way) -> Result<Vec<Write>> {
    let (mut writes, mut bytes) = (Vec::new(), 0);
    for_each_step(log, course, stops, way, |number, step| {
        let write = Write::new(number, step);
        bytes += write.place().map_or(0, |(_, length)| length);
        writes.push(write);
        let is_full = writes.len() >= Stage::WRITES || (bytes >= Stage::BYTES && writes.len() > 1);
        if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(writes)
}

/// Visits the plan's steps among `stops`, each with its stop's number, in or against their order.
fn for_each_step(
    log: &dyn Log,
    course: &Course,
    stops: Range<u64>,
    way: Way,
    mut visit: impl FnMut(u64, Step<'_>) -> ControlFlow<()> + Send,
) -> Result<()> {
    let mut flow = ControlFlow::Continue(());
    for op in if way == Way::Forward { [Op::Undo, Op::Redo] } else { [Op::Redo, Op::Undo] } {
        let all = course.stops(Phase::Pass(op));
        let (first, end) = (all.start.max(stops.start), all.end.min(stops.end));
        if first >= end || flow.is_break() || course.plan.step_count(op) == 0 {
            continue;
        }
        let [one, other] = [first, end - 1].map(|number| course.stop(number).lsn.unwrap_or(0));
        let scan = Scan::new(log).from(one.min(other)).to(one.max(other));
        let scan = if (op == Op::Undo) == (way == Way::Forward) { scan.backward() } else { scan };
        scan.run(|entry| {
            if let Entry::Record(record) = entry
                && let Some(step) = course.plan.step(op, &record)
            {
                flow = visit(first + record.lsn.abs_diff(one), step);
            }
            Ok(flow)
        })?;
    }
    Ok(())
}
