//! The ids that the server has given out, and the ones to go on with.

use super::status_files::{NextMulti, StatusFiles};
use crate::engines::postgres::body::xlog::CheckPoint;
use crate::engines::postgres::catalog::forms::FIRST_USER_OID;
use crate::engines::postgres::layout::{Oid, Xid};
use crate::engines::postgres::slru::Slru;
use crate::engines::postgres::version::Version;

pub const FIRST_NORMAL_XID: Xid = 3;
pub const FIRST_MULTI: u32 = 1;
/// `SetTransactionIdLimit` warns from about this age on, and then refuses new xids.
const SAFE_XID_AGE: u64 = (1 << 31) - 50_000_000;
/// The server reserves this many OIDs with each NEXTOID record.
const VAR_OID_PREFETCH: Oid = 8192;
/// Data pages have no sure checksum. The status files lag only by what their buffers hold, so an id
/// that is further ahead is damage, and heeding it could wrap the counter around.
const MAX_XID_LEAP: u32 = 1 << 28;
const MAX_MULTI_LEAP: u32 = 1 << 24;

/// The next value of a counter of 32 bits, with the times that it has wrapped around above them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Next(u64);

impl Next {
    /// How far it must go to pass `id`. The ids of the last 2^31 are behind it already.
    fn leap_past(self, id: u32) -> u32 {
        u32::try_from(id.wrapping_sub(self.0 as u32) as i32).map_or(0, |ahead| ahead + 1)
    }

    fn pass(&mut self, id: u32) {
        self.0 = self.0.saturating_add(self.leap_past(id).into());
    }

    /// The next multiple of `unit` after a margin, short of the ids that are reserved after a wrap.
    fn rounded(self, margin: u64, unit: u64) -> u64 {
        let next = self.0.saturating_add(margin).checked_next_multiple_of(unit).unwrap_or(0);
        if next as u32 == 0 { next + unit } else { next }
    }
}

/// The first ids that no file shows to be used.
#[derive(Debug, Clone)]
pub struct Seen {
    xid: Next,
    multi: Next,
    offset: Next,
    oid: Oid,
}

/// What `pg_resetwal` is to put in `pg_control`.
#[derive(Debug, Clone)]
pub struct Counters {
    pub epoch: u32,
    /// Without a checkpoint, nothing says how often the xids have wrapped around.
    pub is_epoch_guessed: bool,
    pub next_xid: Xid,
    pub oldest_xid: Xid,
    pub next_multi: u32,
    pub oldest_multi: u32,
    pub next_offset: u64,
    pub next_oid: Oid,
    /// The oldest and the newest xid with a commit timestamp.
    pub commit_ts: Option<(Xid, Xid)>,
}

impl Seen {
    pub fn at(checkpoint: Option<CheckPoint>, status: &StatusFiles<'_>) -> Self {
        let end_of = |slru| Next(status.span(slru).end);
        match checkpoint {
            Some(it) => Self {
                xid: Next(u64::from(it.next_xid_epoch) << 32 | u64::from(it.next_xid)),
                multi: Next(it.next_multi.into()),
                offset: Next(it.next_multi_offset),
                oid: it.next_oid,
            },
            None => Self {
                xid: end_of(Slru::Xact),
                multi: end_of(Slru::MultiXactOffsets),
                offset: end_of(Slru::MultiXactMembers),
                oid: FIRST_USER_OID,
            },
        }
    }

    pub fn xid(&mut self, xid: Xid) {
        if xid >= FIRST_NORMAL_XID {
            self.xid.pass(xid);
        }
    }

    /// `end` is the offset that follows its members.
    pub fn multi(&mut self, multi: u32, end: u64) {
        self.multi.pass(multi);
        self.offset.pass((end as u32).wrapping_sub(1));
    }

    pub fn oid(&mut self, oid: Oid) {
        self.oid = self.oid.max(oid);
    }

    /// Takes in a row's xid, unless it is too far ahead of what is `known` to be believed.
    pub fn xid_of_row(&mut self, xid: Xid, known: &Self) -> bool {
        let is_plausible = xid < FIRST_NORMAL_XID || known.xid.leap_past(xid) <= MAX_XID_LEAP;
        if is_plausible && known.xid.leap_past(xid) > 0 {
            self.xid(xid);
        }
        is_plausible
    }

    /// As [`Self::xid_of_row`].
    pub fn multi_of_row(&mut self, multi: u32, known: &Self) -> bool {
        let leap = known.multi.leap_past(multi);
        if (1..=MAX_MULTI_LEAP).contains(&leap) {
            self.multi.pass(multi);
        }
        leap <= MAX_MULTI_LEAP
    }

    pub fn has_more_ids_than(&self, earlier: &Self) -> bool {
        (self.xid, self.multi) != (earlier.xid, earlier.multi)
    }

    /// Each gets a margin of a whole file, and then begins a page, since `TrimCLOG` and
    /// `TrimMultiXact` must otherwise find that page on disk.
    pub fn counters(
        mut self,
        base: Option<CheckPoint>,
        lost: NextMulti,
        status: &StatusFiles<'_>,
    ) -> Counters {
        let newest_xid = (self.xid.0 as Xid).wrapping_sub(1).max(FIRST_NORMAL_XID);
        let counters = [
            (&mut self.xid, Slru::Xact),
            (&mut self.multi, Slru::MultiXactOffsets),
            (&mut self.offset, Slru::MultiXactMembers),
        ];
        for (next, slru) in counters {
            let last_on_disk = status.span(slru).next_back().map(|it| it as u32);
            last_on_disk
                .filter(|&it| next.leap_past(it) <= MAX_XID_LEAP)
                .inspect(|&it| next.pass(it));
        }
        let first_of = |slru| status.span(slru).start as u32;
        let oldest_xid =
            base.map_or(first_of(Slru::Xact), |it| it.oldest_xid).max(FIRST_NORMAL_XID);
        let age = u64::from((self.xid.0 as Xid).wrapping_sub(oldest_xid));
        let xid = match Slru::Xact.entries_per_file() {
            file if age + 2 * file < SAFE_XID_AGE => self.xid.rounded(file, file),
            _ => self.xid.rounded(0, Slru::Xact.entries_per_page()),
        };
        let multis = Slru::MultiXactOffsets.entries_per_file();
        let next_multi = self.multi.rounded(multis, multis) as u32;
        // The padding gives a member to each multixact that is skipped.
        self.offset.pass(lost.1.wrapping_add(next_multi.wrapping_sub(lost.0)));
        let oldest_commit_ts = match base {
            Some(it) => Some(it.oldest_commit_ts_xid).filter(|&xid| xid != 0),
            None => status.span(Slru::CommitTs).next().map(|it| it as Xid),
        };
        Counters {
            epoch: (xid >> 32) as u32,
            is_epoch_guessed: base.is_none(),
            next_xid: xid as Xid,
            oldest_xid,
            next_multi,
            oldest_multi: base
                .map_or(first_of(Slru::MultiXactOffsets), |it| it.oldest_multi)
                .max(FIRST_MULTI),
            next_offset: next_offset(self.offset, status.version()),
            next_oid: self.oid.checked_add(VAR_OID_PREFETCH).unwrap_or(0).max(FIRST_USER_OID),
            commit_ts: oldest_commit_ts.map(|oldest| (oldest.max(FIRST_NORMAL_XID), newest_xid)),
        }
    }
}

/// A page's members do not divide 2^32, so pages are counted afresh after a wrap. 19 has no wrap.
fn next_offset(seen: Next, version: Version) -> u64 {
    let file = Slru::MultiXactMembers.entries_per_file();
    if version.0 >= 19 {
        return seen.rounded(file, file);
    }
    let next = Next(u64::from(seen.0 as u32)).rounded(file, file);
    if next > u32::MAX.into() { 2 * file } else { next }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_wrap_around_and_never_go_back() {
        let mut next = Next(5 << 32 | u64::from(u32::MAX - 9));
        next.pass(u32::MAX - 1000);
        assert_eq!(next.rounded(0, 1 << 20), 6 << 32 | 1 << 20);
        next.pass(7);
        next.pass(u32::MAX);
        assert_eq!(next, Next(6 << 32 | 8));
        assert_eq!(next_offset(Next(u64::from(u32::MAX - 5)), Version(15)), 2 * 1636 * 32);
    }
}
