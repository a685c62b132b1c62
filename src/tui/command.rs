//! What the user can ask for, whichever key or mouse button asked.

/// A screen of the browser.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum View {
    Records,
    Transactions,
    Findings,
    Recovery,
    /// The selected record's details, on the whole screen.
    Detail,
    Help,
}

impl View {
    /// The views that Tab goes through.
    pub const TABS: [Self; 4] = [Self::Records, Self::Transactions, Self::Findings, Self::Recovery];

    pub fn title(self) -> &'static str {
        match self {
            Self::Records => "Records",
            Self::Transactions => "Transactions",
            Self::Findings => "Findings",
            Self::Recovery => "Recovery",
            Self::Detail => "Detail",
            Self::Help => "Help",
        }
    }
}

/// Down the screen or onward in time, or the opposite.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Forward,
    Backward,
}

impl Way {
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
    AllTheWay,
}

impl Stride {
    /// Its length on a screen of this height.
    pub fn lines(self, height: usize) -> u64 {
        match self {
            Self::Line => 1,
            Self::HalfPage => (height as u64 / 2).max(1),
            Self::Page => (height as u64).max(1),
            Self::AllTheWay => u64::MAX,
        }
    }

    /// Where `times` such strides lead from line `from`, in a list with no end.
    pub fn applied(self, from: usize, way: Way, times: u64, height: usize) -> usize {
        let distance = way.signed(self.lines(height).saturating_mul(times));
        from.saturating_add_signed(distance as isize).min(isize::MAX as usize)
    }
}

/// What a jump looks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Landmark {
    Match,
    SameTransaction,
    Checkpoint,
    Finding,
}

/// What a prompt asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Question {
    GoTo,
    Search,
    Filter,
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
    NextTab(Way),
    /// Shows the selected line more closely.
    Open,
    Move(Way, Stride),
    /// Moves the text under the cursor.
    Scroll(Way),
    /// Selects what is drawn at this column and row.
    Click(u16, u16),
    /// Turns the wheel over this column and row.
    Wheel(Way, u16, u16),
    /// A digit of the count for the next movement.
    Digit(u8),
    Jump(Way, Landmark),
    JumpToScanFrom,
    JumpBack,
    Ask(Question),
    OnlyTransaction,
    OnlyElement,
    OnlyUnfinished,
    TogglePane,
    NextWrite(Way),
    NextPhase(Way),
    Play,
    Speed(Way),
    /// Selects another line of the data file's pane.
    Choose(Way),
    CrashHere,
    MoveCrash(Way),
    RealCrash,
    /// Reads on after the background work was stopped.
    Resume,
    Type(char),
    Erase,
    EraseAll,
    Submit,
}
