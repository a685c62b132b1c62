//! Dates, times and intervals, with DateStyle ISO and IntervalStyle postgres: `datetime.c`.

use std::ops::Range;

use binrw::BinRead;

use super::printer::Printer;
use super::require;
use crate::engines::postgres::version::Version;

const SECOND: u64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND as i64;
/// From 24 November 4714 BC to the end of 5874897, in days since 2000.
const DATES: Range<i64> = -2_451_545..2_145_031_949;
/// To the end of 294276.
const TIMESTAMPS: Range<i64> = DATES.start * DAY..106_751_983 * DAY;

#[derive(BinRead)]
pub struct TimeTzAdt {
    time: i64,
    /// In seconds west of Greenwich.
    zone: i32,
}

#[derive(BinRead)]
pub struct Interval {
    time: i64,
    day: i32,
    month: i32,
}

impl Printer {
    pub fn date(&mut self, days: i32) -> Option<()> {
        match days {
            i32::MIN => self.push("-infinity"),
            i32::MAX => self.push("infinity"),
            _ => {
                require(DATES.contains(&days.into()))?;
                let era = self.day(days.into());
                self.push(era);
            }
        }
        Some(())
    }

    pub fn timestamp(&mut self, microseconds: i64, zone: &str) -> Option<()> {
        match microseconds {
            i64::MIN => self.push("-infinity"),
            i64::MAX => self.push("infinity"),
            _ => {
                require(TIMESTAMPS.contains(&microseconds))?;
                let era = self.day(microseconds.div_euclid(DAY));
                self.push(" ");
                self.clock(microseconds.rem_euclid(DAY).cast_unsigned());
                self.push(zone);
                self.push(era);
            }
        }
        Some(())
    }

    pub fn time(&mut self, microseconds: i64) -> Option<()> {
        (0..=DAY).contains(&microseconds).then(|| self.clock(microseconds.cast_unsigned()))
    }

    pub fn time_with_zone(&mut self, TimeTzAdt { time, zone }: TimeTzAdt) -> Option<()> {
        self.time(time)?;
        self.push(if zone <= 0 { "+" } else { "-" });
        let seconds = u64::from(zone.unsigned_abs());
        self.padded::<2>(seconds / 3600);
        for unit in [60, 1].into_iter().filter(|unit| seconds % (unit * 60) != 0) {
            self.push(":");
            self.padded::<2>(seconds / unit % 60);
        }
        Some(())
    }

    pub fn interval(&mut self, Interval { time, day, month }: Interval) {
        match (time, day, month) {
            (i64::MIN, i32::MIN, i32::MIN) if self.context.version >= Version(17) => {
                return self.push("-infinity");
            }
            (i64::MAX, i32::MAX, i32::MAX) if self.context.version >= Version(17) => {
                return self.push("infinity");
            }
            _ => {}
        }
        // A positive field has a sign only after a negative one.
        let opening = |previous: i32, is_negative: bool| match (previous, is_negative) {
            (0, _) => "",
            (..0, false) => " +",
            _ => " ",
        };
        let mut previous = 0;
        for (count, unit) in [(month / 12, " year"), (month % 12, " mon"), (day, " day")] {
            if count != 0 {
                self.push(opening(previous, count < 0));
                self.integer(count);
                self.push(unit);
                self.push(if count == 1 { "" } else { "s" });
                previous = count;
            }
        }
        if time != 0 || previous == 0 {
            self.push(opening(previous, time < 0));
            self.push(if time < 0 { "-" } else { "" });
            self.clock(time.unsigned_abs());
        }
    }

    /// Writes the day, and gives the era, which comes last of all. The years are beyond `jiff`'s.
    fn day(&mut self, since_2000: i64) -> &'static str {
        // The calendar repeats every 400 years. Years that start in March end with their leap day.
        const CYCLE: i64 = 146_097;
        let since_march = since_2000 - 60;
        let in_cycle = since_march.rem_euclid(CYCLE).cast_unsigned();
        let years = (in_cycle - in_cycle / 1460 + in_cycle / 36_524 - in_cycle / 146_096) / 365;
        let in_year = in_cycle - (years * 365 + years / 4 - years / 100);
        let months = (in_year * 5 + 2) / 153;
        let year = 2000 + since_march.div_euclid(CYCLE) * 400 + (years + months / 10).cast_signed();
        self.padded::<4>(if year > 0 { year } else { 1 - year }.cast_unsigned());
        self.push("-");
        self.padded::<2>((months + 2) % 12 + 1);
        self.push("-");
        self.padded::<2>(in_year - (months * 153 + 2) / 5 + 1);
        if year > 0 { "" } else { " BC" }
    }

    fn clock(&mut self, microseconds: u64) {
        let (seconds, fraction) = (microseconds / SECOND, microseconds % SECOND);
        self.padded::<2>(seconds / 3600);
        self.push(":");
        self.padded::<2>(seconds / 60 % 60);
        self.push(":");
        self.padded::<2>(seconds % 60);
        if fraction != 0 {
            self.push(".");
            self.padded::<6>(fraction);
            while self.text.pop_if(|digit| *digit == b'0').is_some() {}
        }
    }
}
