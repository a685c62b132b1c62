//! The decision: is the break at which replay stops the true end of the WAL?

/// What the place where replay stops turns out to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// Just what a crash, a shutdown or a running server leaves.
    Honest,
    /// A garbled last record, which nearly every power loss leaves.
    Torn,
    /// Either a power loss or damage, and commits may lie beyond.
    Doubtful(Doubt),
    /// The records beyond it were dropped by an earlier start.
    Leftovers,
    /// The WAL once went on, and nothing of that is left.
    CutShort,
    Damaged,
    /// The recovery target ends replay, wherever the WAL does.
    Target,
    /// The server gets what follows from its archive or its primary.
    Fetched,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Doubt {
    RecordsFollow,
    NextSegmentAbsent,
    OneBitOff,
}

/// What is wrong with the bytes at the break.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// Nothing has been written there, or nothing is left.
    Blank,
    /// A primary's record is there, and is wrong.
    Garbled,
    /// A primary lacks the segment that is due, although it should have made it.
    SegmentAbsent,
    /// The record is one bit from right, as a torn write could also leave it.
    FlippedOrTorn,
    /// A flipped bit, a wrong page header or a bad sector, which no interrupted write leaves.
    Proven,
}

/// What lies beyond the break.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Beyond {
    Nothing,
    Records,
    /// Records from before the server's last start.
    OlderRecords,
}

/// What else is known about where the WAL must end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Witness {
    None,
    /// The server is running or was shut down, so no power loss can have torn its WAL.
    NoCrash,
    /// The server is a standby, and fetches again whatever it had not synced.
    CanFetch,
    /// There is [`Evidence`](super::evidence::Evidence) that the WAL went on.
    WentOn,
}

impl End {
    pub fn decide(flaw: Flaw, beyond: Beyond, witness: Witness) -> Self {
        use Flaw::{Blank, FlippedOrTorn, Garbled, Proven, SegmentAbsent};
        match (flaw, beyond, witness) {
            (Proven, _, _) => Self::Damaged,
            (Blank | Garbled | SegmentAbsent, Beyond::OlderRecords, _) => Self::Leftovers,
            (Blank | Garbled | SegmentAbsent, Beyond::Nothing, Witness::WentOn) => Self::CutShort,
            (_, _, Witness::WentOn) => Self::Damaged,
            (_, _, Witness::NoCrash | Witness::CanFetch) => Self::Honest,
            (_, Beyond::Records | Beyond::OlderRecords, Witness::None) => {
                Self::Doubtful(Doubt::RecordsFollow)
            }
            (SegmentAbsent, Beyond::Nothing, Witness::None) => {
                Self::Doubtful(Doubt::NextSegmentAbsent)
            }
            (FlippedOrTorn, Beyond::Nothing, Witness::None) => Self::Doubtful(Doubt::OneBitOff),
            (Garbled, Beyond::Nothing, Witness::None) => Self::Torn,
            (Blank, Beyond::Nothing, Witness::None) => Self::Honest,
        }
    }
}
