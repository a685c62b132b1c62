//! The recovery target: `recoveryStopsBefore` and `recoveryStopsAfter`.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::layout::{Position, Timestamp, Xid};
use crate::engines::postgres::managers::TRANSACTION;
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::wal::{Break, Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;

pub const SETTINGS: [&str; 5] = [
    "recovery_target",
    "recovery_target_lsn",
    "recovery_target_name",
    "recovery_target_time",
    "recovery_target_xid",
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    Immediate,
    Lsn(Lsn),
    Name(String),
    Time(Timestamp),
    Xid(Xid),
}

/// Why the settings give no target.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BadTarget {
    Several,
    Invalid(&'static str),
    /// The server reads more ways to write a time than walmend does.
    UnreadTime,
}

#[derive(Clone, Copy)]
enum Stop {
    Before,
    After,
}

impl Target {
    /// Without a signal file the server heeds no target, but still refuses a wrong one.
    pub fn of(cluster: &Cluster) -> std::result::Result<Option<Self>, BadTarget> {
        let settings = &cluster.settings;
        let mut given = SETTINGS.into_iter().filter_map(|name| Some((name, settings.get(name)?)));
        let Some((name, value)) = given.next() else { return Ok(None) };
        if given.next().is_some() {
            return Err(BadTarget::Several);
        }
        let target = match name {
            "recovery_target" => (value == "immediate").then_some(Self::Immediate),
            "recovery_target_lsn" => Position::parse(value).map(Self::Lsn),
            "recovery_target_name" => Some(Self::Name(value.to_owned())),
            "recovery_target_xid" => {
                value.trim().parse::<u64>().ok().map(|it| Self::Xid(it as Xid))
            }
            _ => Some(Self::Time(
                parse_time(value, settings.get("timezone")).ok_or(BadTarget::UnreadTime)?,
            )),
        };
        Ok(Some(target.ok_or(BadTarget::Invalid(name))?).filter(|_| cluster.signal.is_some()))
    }

    /// The place at which it ends a replay from `redo`, if a record there or later meets it.
    pub fn find(&self, wal: &Wal, cluster: &Cluster, redo: Lsn) -> Result<Option<Break>> {
        let is_inclusive = cluster.settings.is_on("recovery_target_inclusive", true);
        let stop_at = |record: &WalRecord<'_>| {
            let end = || wal.identity.byte_of(record.lsn, u64::from(record.header.length) - 1) + 1;
            let (lsn, prev) = match self.stop(record, &end, cluster, is_inclusive)? {
                Stop::Before => (record.lsn, record.header.prev),
                Stop::After => (wal.identity.record_start(end()), record.lsn),
            };
            Some(Break { prev: Some(prev), ..Break::before_any_record(lsn) })
        };
        let mut found = None;
        wal.summarise(
            redo..Lsn::MAX,
            |first: &mut Option<Break>, item| match item {
                Item::Record(record) if first.is_none() && record.lsn >= redo => {
                    *first = stop_at(&record)
                }
                _ => {}
            },
            |first| {
                found = first;
                go_on_if(found.is_none())
            },
        )?;
        Ok(found)
    }

    fn stop(
        &self,
        record: &WalRecord<'_>,
        end: &dyn Fn() -> Lsn,
        cluster: &Cluster,
        is_inclusive: bool,
    ) -> Option<Stop> {
        let side = if is_inclusive { Stop::After } else { Stop::Before };
        let body =
            if record.header.manager <= TRANSACTION { record.body() } else { RecordBody::Other };
        match (self, body) {
            (Self::Lsn(lsn), _) => (record.lsn >= *lsn).then_some(side),
            (Self::Xid(xid), RecordBody::XactEnd(end)) => (end.xid == *xid).then_some(side),
            (Self::Time(time), RecordBody::XactEnd(end)) => (end.xact_time > *time
                || (end.xact_time == *time && !is_inclusive))
                .then_some(Stop::Before),
            (Self::Name(name), RecordBody::RestorePoint(_, padded)) => {
                (padded.split(|&byte| byte == 0).next() == Some(name.as_bytes()))
                    .then_some(Stop::After)
            }
            (Self::Immediate, body) => match cluster.awaited_backup() {
                Some(start) => matches!(body, RecordBody::BackupEnd(it) if it == start),
                None => {
                    let checkpoint = cluster.checkpoint_and_redo().unwrap_or_default().0;
                    record.lsn >= checkpoint && end().next_multiple_of(8) >= cluster.consistent_at()
                }
            }
            .then_some(Stop::After),
            _ => None,
        }
    }
}

/// Reads `2026-01-31 12:00:00.5`, with an offset, the name of a zone, or neither.
fn parse_time(text: &str, default_zone: Option<&str>) -> Option<Timestamp> {
    let text = text.trim();
    let in_zone = |civil: &str, zone: &str| {
        let zone = if zone == "GMT" || zone == "UTC" {
            TimeZone::UTC
        } else {
            TimeZone::get(zone).ok().filter(|_| zone.contains('/'))?
        };
        zone.to_timestamp(civil.parse::<DateTime>().ok()?).ok()
    };
    let time = text.parse::<jiff::Timestamp>().ok();
    let time =
        time.or_else(|| text.rsplit_once(' ').and_then(|(civil, zone)| in_zone(civil, zone)));
    let time = time.or_else(|| in_zone(text, default_zone.unwrap_or("GMT")))?;
    Some(Timestamp(time.as_microsecond() + Timestamp::from_unix_seconds(0).0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_with_its_zone() {
        let second = Some(Timestamp(1_500_000));
        for text in [
            "2000-01-01 00:00:01.5+00",
            "2000-01-01 02:00:01.5+02:00",
            "2000-01-01 00:00:01.5 UTC",
            "2000-01-01T00:00:01.5",
        ] {
            assert_eq!(parse_time(text, Some("UTC")), second, "{text}");
        }
        assert_eq!(parse_time("January 8, 1999", None), None);
        assert_eq!(parse_time("2000-01-01 00:00:01 CEST", None), None);
    }
}
