//! Which records a dump shows.

use std::ops::{Range, RangeInclusive};

use rangemap::RangeSet;

use super::family::{Family, families_of};
use super::moment::Moment;
use crate::engines::text::display;
use crate::error::{Error, ErrorKind, Result};
use crate::escape::excerpt;
use crate::logs::fields::{NamedFilter, RecordTest};
use crate::logs::{Images, Log, Scan, go_on_if};
use crate::record::{Body, Entry, Kind, Lsn, Record, Time, TxnId};

/// What the user asked for. A record must match one entry of every list that is not empty.
#[derive(Debug, Clone, Default)]
pub struct Wanted {
    pub txns: Vec<String>,
    pub elements: Vec<String>,
    /// `None` stands for damage, which is shown in any case.
    pub kinds: Vec<Option<Kind>>,
    pub since: Option<Moment>,
    pub until: Option<Moment>,
    /// The flags that only some engines take.
    pub named: Vec<NamedFilter>,
}

/// [`Wanted`], in the terms of one log.
pub struct Filter<'a> {
    log: &'a dyn Log,
    wanted: &'a Wanted,
    admits_all: bool,
    /// In order, and with their subtransactions.
    txns: Vec<TxnId>,
    ranges: Vec<Range<u64>>,
    owners: Vec<&'a str>,
    /// Whether [`Wanted::elements`] is for this filter to check, and not for the engine.
    checks_elements: bool,
    engine_test: Option<RecordTest<'a>>,
    /// The LSNs within the times asked for.
    in_time_range: Option<RangeSet<Lsn>>,
    /// Why nothing may match, or more than was named.
    pub notes: Vec<String>,
}

impl<'a> Filter<'a> {
    /// A filter for the records from `first` to `last`.
    pub fn new(log: &'a dyn Log, wanted: &'a Wanted, first: Lsn, last: Lsn) -> Result<Self> {
        let has_times = wanted.since.is_some() || wanted.until.is_some();
        let mut elements = NamedFilter::with_values(NamedFilter::ELEMENT, &wanted.elements);
        let mut named = wanted.named.clone();
        named.extend(elements.take_if(|filter| engine_takes(log, filter)));
        let checks_elements = elements.is_some();
        let mut filter = Self {
            log,
            wanted,
            admits_all: wanted.txns.is_empty()
                && wanted.elements.is_empty()
                && wanted.kinds.is_empty()
                && named.is_empty()
                && !has_times,
            checks_elements,
            engine_test: engine_test(log, &named, first..=last)?,
            txns: Vec::new(),
            ranges: Vec::new(),
            owners: Vec::new(),
            in_time_range: None,
            notes: Vec::new(),
        };
        wanted.txns.iter().for_each(|name| filter.add_txn(name));
        families_of(log, &filter.txns, first)?.into_iter().for_each(|it| filter.add_family(it));
        filter.txns.sort_unstable();
        wanted
            .elements
            .iter()
            .filter(|_| checks_elements)
            .for_each(|name| filter.add_element(name));
        if has_times {
            filter.in_time_range = Some(filter.in_time_range(first, last)?);
        }
        Ok(filter)
    }

    fn add_txn(&mut self, name: &str) {
        match display::find_txn(self.log.catalog(), name) {
            Some(txn) => self.txns.push(txn),
            None if name.contains(',') => {
                name.split(',').for_each(|name| self.add_txn(name.trim()))
            }
            None => {
                self.notes.push(format!("The log has no transaction called `{}`.", excerpt(name)))
            }
        }
    }

    fn add_family(&mut self, Family { parent, children }: Family) {
        if !self.txns.contains(&parent) {
            let name = self.log.catalog().txn_name(parent);
            self.notes
                .push(format!("You named a subtransaction of {name}, so all of {name} is shown."));
            self.txns.push(parent);
        }
        self.txns.extend(children);
    }

    fn add_element(&mut self, name: &'a str) {
        match (self.log.catalog().element_named(name), display::parse_offset(name)) {
            (Some(element), _) => self.ranges.push(element.offset..element.offset + u64::from(element.length)),
            _ if name.contains(',') => {
                self.owners.push(name);
                name.split(',').for_each(|name| self.add_element(name.trim()));
            }
            (_, Some(offset)) => self.ranges.push(offset..offset.saturating_add(1)),
            _ if self.log.has_pages() => self.owners.push(name),
            _ => self.notes.push(format!(
                "The log has no element called `{}`: `walmend values` lists them, and @OFFSET names any byte.",
                excerpt(name)
            )),
        }
    }

    /// Reads the whole range, because a clock can be set back.
    fn in_time_range(&mut self, first: Lsn, last: Lsn) -> Result<RangeSet<Lsn>> {
        let mut in_time_range = RangeSet::new();
        let Some(latest) = stamp_at(self.log, Lsn::MAX)? else {
            self.notes
                .push("The log holds no times, so no record matches --since or --until.".into());
            return Ok(in_time_range);
        };
        let since = self.wanted.since.map_or(i64::MIN, |moment| *moment.span(latest).start());
        let until = self.wanted.until.map_or(i64::MAX, |moment| *moment.span(latest).end());
        let is_in_time_range = |time: Time| (since..=until).contains(&(time.0 as i64));
        let mut run =
            stamp_at(self.log, first)?.filter(|&time| is_in_time_range(time)).map(|_| first);
        Scan::new(self.log).from(first).to(last).images(Images::Optional).for_each(|entry| {
            if let Entry::Record(Record { lsn, time: Some(time), .. }) = entry {
                if is_in_time_range(time) {
                    run.get_or_insert(lsn);
                } else {
                    in_time_range
                        .extend(run.take().filter(|&start| start < lsn).map(|start| start..lsn));
                }
            }
            Ok(())
        })?;
        in_time_range.extend(run.filter(|&start| start < Lsn::MAX).map(|start| start..Lsn::MAX));
        Ok(in_time_range)
    }

    #[inline]
    pub fn admits(&self, record: &Record<'_>) -> bool {
        let (wanted, body) = (self.wanted, &record.body);
        self.admits_all
            || (wanted.kinds.is_empty() || wanted.kinds.contains(&Some(body.kind())))
                && (wanted.txns.is_empty()
                    || body.txn().is_some_and(|txn| self.txns.binary_search(&txn).is_ok()))
                && (!self.checks_elements || self.touches_element(record))
                && self.engine_test.as_ref().is_none_or(|test| test(record))
                && self
                    .in_time_range
                    .as_ref()
                    .is_none_or(|in_time_range| in_time_range.contains(&record.lsn))
    }

    fn touches_element(&self, record: &Record<'_>) -> bool {
        let touched = match &record.body {
            Body::Update(update) | Body::Compensation(update) => update.range(),
            Body::Read(read) => read.offset..read.offset + u64::from(read.length),
            _ => return false,
        };
        // SQL names are not case-sensitive.
        let is_wanted =
            |owner: &str| self.owners.iter().any(|name| name.eq_ignore_ascii_case(owner));
        self.ranges.iter().any(|range| range.start < touched.end && touched.start < range.end)
            || !self.owners.is_empty()
                && self
                    .log
                    .page_at(touched.start, record.lsn)
                    .and_then(|page| page.owner)
                    .is_some_and(is_wanted)
    }

    /// The LSN up to which `count` records from `first` match, or `last` if fewer do.
    pub fn end_of_head(&self, count: u64, first: Lsn, last: Lsn) -> Result<Lsn> {
        let (mut end, mut left) = (last, count);
        Scan::new(self.log).from(first).to(last).images(Images::Optional).run(|entry| {
            left -= u64::from(matches!(entry, Entry::Record(record) if self.admits(&record)));
            if left == 0 {
                end = entry.lsns().0;
            }
            go_on_if(left > 0)
        })?;
        Ok(end)
    }

    /// The LSN from which `count` entries up to `last` match, or `first` if fewer do.
    pub fn start_of_tail(&self, count: u64, first: Lsn, last: Lsn) -> Result<Lsn> {
        if count == 0 {
            return Ok(last.min(self.log.info().last_lsn).saturating_add(1).max(first));
        }
        let counts_damage = self.wanted.kinds.contains(&None);
        let (mut start, mut left) = (first, count);
        Scan::new(self.log).from(first).to(last).backward().images(Images::Optional).run(
            |entry| {
                left -= u64::from(match entry {
                    Entry::Record(record) => self.admits(&record),
                    Entry::Damage(_) => counts_damage,
                });
                if left == 0 {
                    start = entry.lsns().0.max(first);
                }
                go_on_if(left > 0)
            },
        )?;
        Ok(start)
    }
}

fn engine_takes(log: &dyn Log, filter: &NamedFilter) -> bool {
    log.capabilities().fields.is_some_and(|fields| fields.filter_names().contains(&filter.name))
}

/// The engine's test for `filters`. `None` if there are none.
fn engine_test<'a>(
    log: &'a dyn Log,
    filters: &[NamedFilter],
    lsns: RangeInclusive<Lsn>,
) -> Result<Option<RecordTest<'a>>> {
    if let Some(foreign) = filters.iter().find(|filter| !engine_takes(log, filter)) {
        let message = format!("--{} does not apply to this kind of log", foreign.name);
        let advice = "Leave it out. --element chooses by table or element.";
        return Err(Error::new(ErrorKind::Usage, message, advice));
    }
    let fields = log.capabilities().fields.filter(|_| !filters.is_empty());
    fields.map(|fields| fields.filter(filters, lsns)).transpose()
}

/// The latest stamp at or before `lsn`.
pub fn stamp_at(log: &dyn Log, lsn: Lsn) -> Result<Option<Time>> {
    last_stamp(log, 0, lsn)
}

/// The latest stamp from `first` to `last`.
pub fn last_stamp(log: &dyn Log, first: Lsn, last: Lsn) -> Result<Option<Time>> {
    let mut stamp = None;
    Scan::new(log).from(first).to(last).backward().images(Images::Optional).run(|entry| {
        if let Entry::Record(record) = entry {
            stamp = record.time;
        }
        go_on_if(stamp.is_none())
    })?;
    Ok(stamp)
}
