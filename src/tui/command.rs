//! What the user can ask for, whichever key or mouse button asked.

use crate::record::{Lsn, LsnNotation};

/// A screen of the browser.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum View {
    Changes,
    Records,
    Transactions,
    Findings,
    Recovery,
    /// The selected record's details, on the whole screen.
    Detail,
    /// The selected transaction's rows, on the whole screen.
    Rows,
    /// The undo of the marked transactions.
    Undo,
    Help,
}

impl View {
    /// The views that Tab goes through.
    pub const TABS: [Self; 5] =
        [Self::Changes, Self::Records, Self::Transactions, Self::Findings, Self::Recovery];

    /// The view in whose tab this one is shown.
    pub fn tab(self) -> Self {
        match self {
            Self::Detail => Self::Records,
            Self::Rows | Self::Undo => Self::Changes,
            view => view,
        }
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Changes => "Changes",
            Self::Rows => "Rows",
            Self::Undo => "Undo",
            Self::Records => "Records",
            Self::Transactions => "Transactions",
            Self::Findings => "Findings",
            Self::Recovery => "Recovery",
            Self::Detail => "Detail",
            Self::Help => "Help",
        }
    }
}

/// Forward is down the screen, and later in the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// `distance` as a signed offset.
    pub fn signed(self, distance: u64) -> i64 {
        let distance = i64::try_from(distance).unwrap_or(i64::MAX);
        if self == Self::Forward { distance } else { -distance }
    }
}

/// How far a movement goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stride {
    Line,
    HalfPage,
    Page,
    ToEnd,
}

impl Stride {
    /// Its length on a screen of this height.
    pub fn lines(self, height: usize) -> u64 {
        match self {
            Self::Line => 1,
            Self::HalfPage => (height as u64 / 2).max(1),
            Self::Page => (height as u64).max(1),
            Self::ToEnd => u64::MAX,
        }
    }

    /// Where `times` such strides lead from line `from`, in a list with no end.
    pub fn applied(self, from: usize, direction: Direction, times: u64, height: usize) -> usize {
        let distance = direction.signed(self.lines(height).saturating_mul(times));
        from.saturating_add_signed(distance as isize).min(isize::MAX as usize)
    }
}

/// What a jump looks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JumpTarget {
    Match,
    SameTransaction,
    Checkpoint,
    Finding,
}

/// What a prompt asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PromptKind {
    GoTo,
    Search,
    Filter,
    GoToChange,
    SearchChanges,
    Table,
    MinRows,
    ScriptName,
}

/// What was typed at the go-to prompt.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum GoToTarget {
    Lsn(Lsn),
    /// From 0 to 1.
    Fraction(f64),
}

impl GoToTarget {
    pub fn parse(text: &str, notation: LsnNotation) -> Option<Self> {
        let text = text.replace([',', '_', ' '], "");
        if let Some(percent) = text.strip_suffix('%') {
            let fraction = percent.parse::<f64>().ok()? / 100.0;
            return (0.0..=1.0).contains(&fraction).then_some(Self::Fraction(fraction));
        }
        let prefix = text.split_at_checked(3).filter(|(word, _)| word.eq_ignore_ascii_case("lsn"));
        notation.parse(prefix.map_or(&text, |(_, lsn)| lsn)).map(Self::Lsn)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Quit,
    Suspend,
    Redraw,
    ToggleMouse,
    /// Stops a job, else clears a filter or a search, else leaves the view.
    Back,
    Show(View),
    NextTab(Direction),
    /// Shows the selected line more closely.
    Open,
    Move(Direction, Stride),
    /// Moves the text under the cursor.
    Scroll(Direction),
    /// Selects what is drawn at this column and row.
    Click(u16, u16),
    /// Turns the wheel over this column and row.
    Wheel(Direction, u16, u16),
    /// A digit of the count for the next movement.
    Digit(u8),
    Jump(Direction, JumpTarget),
    JumpToScanFrom,
    JumpBack,
    Ask(PromptKind),
    OnlyTransaction,
    OnlyElement,
    OnlyUnfinished,
    ToggleOrder,
    /// Narrows the changes to the next kind of operation.
    NextKind,
    ToggleMark,
    ClearMarks,
    PlanUndo,
    ToggleOnConflict,
    TogglePartialUndo,
    WriteScript,
    TogglePane,
    NextWrite(Direction),
    NextPhase(Direction),
    Play,
    Speed(Direction),
    /// Selects another line of the data file's pane.
    Choose(Direction),
    CrashHere,
    MoveCrash(Direction),
    RealCrash,
    /// Reads on after the background work was stopped.
    Resume,
    Type(char),
    Erase,
    EraseAll,
    Submit,
}
