//! The one key table. Input, the help view, the hint bar and the manual all follow it.

use crossterm::event::{Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers, MouseButton};
use crossterm::event::{MouseEvent, MouseEventKind};

use super::command::Direction::{Backward, Forward};
use super::command::{Command, Command::*, JumpTarget, PromptKind, Stride, View};

/// Where keys are typed: a view, or the prompt over it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Focus {
    On(View),
    Prompt,
}

/// Some keys, and what they do.
pub struct Binding {
    /// Names as [`name_of`] gives them, with spaces between. The hint bar shows the first.
    pub keys: &'static str,
    pub command: Command,
    pub help: &'static str,
    /// Its word in the hint bar, and its place there: the highest are dropped first.
    pub hint: Option<(u8, &'static str)>,
}

/// Bindings that apply in the same places.
pub struct Group {
    pub title: &'static str,
    pub places: &'static [Focus],
    pub bindings: &'static [Binding],
}

const fn bind(keys: &'static str, command: Command, help: &'static str) -> Binding {
    Binding { keys, command, help, hint: None }
}

impl Binding {
    const fn hint(self, place: u8, word: &'static str) -> Self {
        Self { hint: Some((place, word)), ..self }
    }

    pub fn first_key(&self) -> &'static str {
        self.keys.split(' ').next().unwrap_or_default()
    }
}

const CHANGES: Focus = Focus::On(View::Changes);
const ROWS: Focus = Focus::On(View::Rows);
const UNDO: Focus = Focus::On(View::Undo);
const RECORDS: Focus = Focus::On(View::Records);
const TRANSACTIONS: Focus = Focus::On(View::Transactions);
const FINDINGS: Focus = Focus::On(View::Findings);
const RECOVERY: Focus = Focus::On(View::Recovery);
const DETAIL: Focus = Focus::On(View::Detail);
const HELP: Focus = Focus::On(View::Help);

#[rustfmt::skip]
pub const TABLE: &[Group] = &[
    Group { title: "Changes", places: &[CHANGES], bindings: &[
        bind("s", ToggleOrder, "put the largest first, or the newest again").hint(1, "sort"),
        bind("/", Ask(PromptKind::SearchChanges), "list only those with some text in a value or a table's name").hint(1, "search"),
        bind("o", NextKind, "list only deletes, then updates, inserts, schema changes, then all").hint(1, "operation"),
        bind("T", Ask(PromptKind::Table), "list only the changes to one table").hint(6, "table"),
        bind("M", Ask(PromptKind::MinRows), "list only the changes of at least so many rows").hint(7, "min rows"),
        bind(":", Ask(PromptKind::GoToChange), "go to a time, a transaction, an LSN or a percentage").hint(8, "go to time"),
        bind("Enter", Open, "show the rows in full, on the whole screen").hint(5, "rows"),
        bind("J", Scroll(Forward), "scroll the rows down"),
        bind("K", Scroll(Backward), "scroll the rows up"),
        bind("v", TogglePane, "hide or show the rows"),
        bind("=", OnlyTransaction, "show the transaction's records"),
    ] },
    Group { title: "Marking", places: &[CHANGES, ROWS], bindings: &[
        bind("x", ToggleMark, "mark the transaction for an undo, or unmark it").hint(1, "mark"),
        bind("A", ClearMarks, "unmark all"),
        bind("U", PlanUndo, "see the undo of the marked transactions, or of the selected one").hint(1, "undo"),
    ] },
    Group { title: "Undo", places: &[UNDO], bindings: &[
        bind("w", WriteScript, "write the script to a new file").hint(1, "write the script"),
        bind("c", ToggleOnConflict, "on a conflict, skip the row or fail").hint(1, "fail or skip"),
        bind("=", TogglePartialUndo, "take back only the filter's table and operation, or everything"),
    ] },
    Group { title: "Records", places: &[RECORDS], bindings: &[
        bind("Enter", Open, "show the record's details on the whole screen").hint(7, "detail"),
        bind("v", TogglePane, "hide or show the detail pane"),
        bind("=", OnlyTransaction, "show only this transaction, or everything again").hint(5, "txn"),
        bind("@", OnlyElement, "show only this element, or everything again").hint(6, "element"),
        bind("&", Ask(PromptKind::Filter), "show only the records that contain some text"),
        bind("]", Jump(Forward, JumpTarget::SameTransaction), "next record of this transaction").hint(11, "next in txn"),
        bind("[", Jump(Backward, JumpTarget::SameTransaction), "previous record of this transaction"),
        bind("c", Jump(Forward, JumpTarget::Checkpoint), "next checkpoint").hint(12, "checkpoint"),
        bind("C", Jump(Backward, JumpTarget::Checkpoint), "previous checkpoint"),
        bind("e", Jump(Forward, JumpTarget::Finding), "next finding").hint(10, "finding"),
        bind("E", Jump(Backward, JumpTarget::Finding), "previous finding"),
        bind("s", JumpToScanFrom, "go to scan_from, the oldest record that recovery needs"),
        bind("'", JumpBack, "go back to where the last jump began"),
        bind("x", CrashHere, "what if the crash had come right after this record?").hint(8, "what if"),
    ] },
    Group { title: "Recovery", places: &[RECOVERY], bindings: &[
        bind("Space Right Down l j", Move(Forward, Stride::Line), "step forward").hint(1, "step"),
        bind("b Left Up h k Backspace", Move(Backward, Stride::Line), "step back").hint(2, "back"),
        bind("n", NextWrite(Forward), "on to the next write").hint(3, "write"),
        bind("N", NextWrite(Backward), "back to the previous write"),
        bind("]", NextPhase(Forward), "on to the next phase").hint(8, "phase"),
        bind("[", NextPhase(Backward), "back to the start of the phase"),
        bind("PageDown Ctrl-f", Move(Forward, Stride::Page), "a page of steps forward"),
        bind("PageUp Ctrl-b", Move(Backward, Stride::Page), "a page of steps back"),
        bind("G End", Move(Forward, Stride::ToEnd), "jump to the end of recovery").hint(5, "end"),
        bind("g Home", Move(Backward, Stride::ToEnd), "jump to its start"),
        bind(":", Ask(PromptKind::GoTo), "go to an LSN in this phase, or to a percentage"),
        bind("p", Play, "play or pause").hint(4, "play"),
        bind("+", Speed(Forward), "play faster"),
        bind("-", Speed(Backward), "play slower"),
        bind("J", Choose(Forward), "next element of the data file"),
        bind("K", Choose(Backward), "previous element of the data file"),
        bind("Ctrl-e d", Scroll(Forward), "scroll the hex view down"),
        bind("Ctrl-y u", Scroll(Backward), "scroll the hex view up"),
        bind("v", TogglePane, "give the data file the whole width, or share it again").hint(12, "wide data"),
        bind("x", CrashHere, "what if the crash had come right after this record?").hint(6, "what if"),
        bind("<", MoveCrash(Backward), "move the crash one record earlier").hint(9, "crash earlier"),
        bind(">", MoveCrash(Forward), "move the crash one record later").hint(10, "later"),
        bind("Enter", Open, "show this record in the records view").hint(11, "record"),
    ] },
    Group { title: "Transactions", places: &[TRANSACTIONS], bindings: &[
        bind("Enter", Open, "go to the transaction's first record").hint(1, "go to"),
        bind("=", OnlyTransaction, "show only its records").hint(5, "its records"),
        bind("U", OnlyUnfinished, "list only the unfinished, or all again").hint(2, "unfinished"),
    ] },
    Group { title: "Findings", places: &[FINDINGS], bindings: &[
        bind("Enter", Open, "go to the finding's record").hint(1, "go to"),
    ] },
    Group { title: "Moving", places: &[CHANGES, ROWS, UNDO, RECORDS, TRANSACTIONS, FINDINGS, DETAIL, HELP], bindings: &[
        bind("j Down Ctrl-n", Move(Forward, Stride::Line), "down a line").hint(20, "down"),
        bind("k Up Ctrl-p", Move(Backward, Stride::Line), "up a line").hint(21, "up"),
        bind("d Ctrl-d", Move(Forward, Stride::HalfPage), "down half a page"),
        bind("u Ctrl-u", Move(Backward, Stride::HalfPage), "up half a page"),
        bind("Space f PageDown Ctrl-f", Move(Forward, Stride::Page), "down a page"),
        bind("b PageUp Ctrl-b", Move(Backward, Stride::Page), "up a page"),
        bind("Ctrl-e", Scroll(Forward), "scroll down a line"),
        bind("Ctrl-y", Scroll(Backward), "scroll up a line"),
        bind("g Home <", Move(Backward, Stride::ToEnd), "to the start"),
        bind("G End >", Move(Forward, Stride::ToEnd), "to the end"),
    ] },
    Group { title: "Searching", places: &[RECORDS, TRANSACTIONS, FINDINGS], bindings: &[
        bind("/", Ask(PromptKind::Search), "search; case counts only if you type a capital").hint(4, "search"),
        bind("n", Jump(Forward, JumpTarget::Match), "next match"),
        bind("N", Jump(Backward, JumpTarget::Match), "previous match"),
        bind(":", Ask(PromptKind::GoTo), "go to an LSN, or to a percentage such as 50%").hint(9, "go to LSN"),
    ] },
    Group { title: "Everywhere", places: &[CHANGES, ROWS, UNDO, RECORDS, TRANSACTIONS, FINDINGS, RECOVERY, DETAIL, HELP], bindings: &[
        bind("D", Show(View::Changes), "what each transaction did to the data"),
        bind("L", Show(View::Records), "the log's records"),
        bind("r", Show(View::Recovery), "recovery, step by step").hint(3, "recovery"),
        bind("t", Show(View::Transactions), "the list of transactions").hint(13, "transactions"),
        bind("!", Show(View::Findings), "the list of findings").hint(14, "findings"),
        bind("Tab", NextTab(Forward), "next view").hint(2, "view"),
        bind("Shift-Tab", NextTab(Backward), "previous view"),
        bind("Esc", Back, "stop a search, clear a filter, leave a view, or stop indexing"),
        bind("R", Resume, "start again the indexing and checks that Esc stopped"),
        bind("X", RealCrash, "end the what-if: back to the real crash"),
        bind("m", ToggleMouse, "leave the mouse to the terminal, to select text, or take it back"),
        bind("Ctrl-l", Redraw, "redraw the screen"),
        bind("Ctrl-z", Suspend, "suspend to the shell"),
        bind("? F1", Show(View::Help), "show or leave this help").hint(0, "help"),
        bind("q Ctrl-c", Quit, "quit").hint(0, "quit"),
    ] },
    Group { title: "At a prompt", places: &[Focus::Prompt], bindings: &[
        bind("Enter", Submit, "accept").hint(0, "accept"),
        bind("Esc Ctrl-c", Back, "cancel").hint(0, "cancel"),
        bind("Backspace Ctrl-h", Erase, "erase a character"),
        bind("Ctrl-u Ctrl-w", EraseAll, "erase everything"),
    ] },
];

/// Input that is not in the table, for the help view.
pub const FOOTNOTE: &str = "A count before a movement repeats it (20j), and before g or G it is an \
    LSN (120G). The wheel scrolls; a click selects a line or a view.";

/// The bindings that apply at `focus`.
pub fn bindings(focus: Focus) -> impl Iterator<Item = &'static Binding> {
    TABLE.iter().filter(move |group| group.places.contains(&focus)).flat_map(|group| group.bindings)
}

/// The key to name in a message that points to `command`.
pub fn key_for(command: Command) -> &'static str {
    let mut all = TABLE.iter().flat_map(|group| group.bindings);
    all.find(|binding| binding.command == command).map_or("", Binding::first_key)
}

/// What `event` asks for at `focus`.
pub fn command_for(focus: Focus, event: &Event) -> Option<Command> {
    match event {
        Event::Key(key) if key.kind != KeyEventKind::Release => {
            let name = name_of(key);
            let bound = bindings(focus).find(|binding| binding.keys.split(' ').any(|k| k == name));
            bound.map(|binding| binding.command).or_else(|| unbound(focus, key))
        }
        Event::Mouse(mouse) if focus != Focus::Prompt => of_mouse(mouse),
        _ => None,
    }
}

fn unbound(focus: Focus, key: &KeyEvent) -> Option<Command> {
    let typed = key.code.as_char().filter(|_| !key.modifiers.contains(KeyModifiers::CONTROL))?;
    match focus {
        Focus::Prompt => Some(Type(typed)),
        Focus::On(_) => typed.to_digit(10).map(|digit| Digit(digit as u8)),
    }
}

fn of_mouse(&MouseEvent { kind, column, row, .. }: &MouseEvent) -> Option<Command> {
    match kind {
        MouseEventKind::ScrollDown => Some(Wheel(Forward, column, row)),
        MouseEventKind::ScrollUp => Some(Wheel(Backward, column, row)),
        MouseEventKind::Down(MouseButton::Left) => Some(Click(column, row)),
        _ => None,
    }
}

/// A key's name, as the table spells it.
fn name_of(key: &KeyEvent) -> String {
    let name = match key.code {
        KeyCode::BackTab => "Shift-Tab".to_owned(),
        // These display as "Page Up" and "Page Down".
        code => code.to_string().replace(' ', ""),
    };
    if key.modifiers.contains(KeyModifiers::CONTROL) { format!("Ctrl-{name}") } else { name }
}
