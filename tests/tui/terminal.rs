//! The real binary in a pseudo-terminal.

use std::io::{self, Read, Write};
use std::num::NonZero;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use portable_pty::{Child, CommandBuilder, ExitStatus, MasterPty, PtySize, native_pty_system};
use walmend::disk::{ReadDisk, ReadFile};

use crate::driver::{Within, open_on};
use crate::logs;
use crate::support::{BINARY, Folder};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Terminal {
    master: Box<dyn MasterPty + Send>,
    keyboard: Box<dyn Write + Send>,
    output: Receiver<Vec<u8>>,
    parser: vt100::Parser,
    child: Box<dyn Child + Send + Sync>,
    modes_before: String,
}

fn command(folder: &Folder, program: impl AsRef<Path>, args: &[&str]) -> CommandBuilder {
    let mut command = CommandBuilder::new(program.as_ref());
    command.args(args);
    command.cwd(folder.path(""));
    command.env("TERM", "xterm-256color");
    command.env_remove("NO_COLOR");
    command
}

pub fn browse(folder: &Folder) -> CommandBuilder {
    command(folder, BINARY, &["tui", "crashed.wlog"])
}

fn cells(count: u16) -> NonZero<u16> {
    NonZero::new(count).unwrap()
}

fn modes(master: &dyn MasterPty) -> String {
    let termios = master.get_termios().unwrap();
    format!("{:?}", (termios.input_flags, termios.output_flags, termios.local_flags))
}

impl Terminal {
    pub fn run(command: CommandBuilder) -> Self {
        let pair = native_pty_system().openpty(PtySize::default()).unwrap();
        let modes_before = modes(&*pair.master);
        let child = pair.slave.spawn_command(command).unwrap();
        let (mut reader, (sender, output)) =
            (pair.master.try_clone_reader().unwrap(), mpsc::channel());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(read @ 1..) = reader.read(&mut buffer) {
                let _ = sender.send(buffer[..read].to_vec());
            }
        });
        let (keyboard, parser) =
            (pair.master.take_writer().unwrap(), vt100::Parser::new(cells(24), cells(80), 0));
        Self { master: pair.master, keyboard, output, parser, child, modes_before }
    }

    pub fn press(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    #[track_caller]
    pub fn shows(&mut self, text: &str) -> &mut Self {
        while !self.parser.screen().contents().contains(text) {
            assert!(self.receive(PATIENCE), "no {text:?} in\n{}", self.screen().contents());
        }
        self
    }

    /// Shows the next output, unless none comes within `patience`.
    pub fn receive(&mut self, patience: Duration) -> bool {
        self.output.recv_timeout(patience).map(|bytes| self.parser.process(&bytes)).is_ok()
    }

    pub fn screen(&self) -> &vt100::Screen {
        self.parser.screen()
    }

    pub fn resize(&mut self, cols: u16, rows: u16) -> &mut Self {
        self.parser.screen_mut().set_size(cells(rows), cells(cols));
        self.master.resize(PtySize { rows, cols, ..PtySize::default() }).unwrap();
        self
    }

    fn has_colour(&self) -> bool {
        let cells = (0..24).flat_map(|row| (0..80).map(move |column| (row, column)));
        let mut cells = cells.filter_map(|(row, column)| self.parser.screen().cell(row, column));
        cells.any(|cell| cell.fgcolor() != vt100::Color::Default)
    }

    /// Waits for the program to end, and checks that the terminal is as it found it.
    #[track_caller]
    pub fn ends(&mut self) -> ExitStatus {
        while self.receive(PATIENCE) {}
        let screen = self.parser.screen();
        assert!(!screen.alternate_screen() && !screen.hide_cursor(), "{}", screen.contents());
        assert_eq!(screen.mouse_protocol_mode(), vt100::MouseProtocolMode::None);
        assert_eq!(modes(&*self.master), self.modes_before);
        self.child.wait().unwrap()
    }
}

#[test]
fn open_step_resize_and_quit_leave_the_files_unchanged() {
    let folder = logs::crashed();
    let files = folder.snapshot();
    let mut terminal = Terminal::run(browse(&folder));
    terminal.shows("needs recovery").shows("<T3, savings, 300, 260>");
    assert!(terminal.parser.screen().alternate_screen() && terminal.has_colour());
    assert_ne!(modes(&*terminal.master), terminal.modes_before);
    terminal.press("\x1b[B\x1b[B").shows("LSN 3 of 12");
    terminal.press("r").shows("[crash]").press("  ").shows("step 2 of");
    terminal.press("n").shows("Undone: T3").press("n").shows("Redone: T2");
    terminal.resize(160, 50).shows("Enter record").resize(20, 5).press("G").resize(80, 24);
    terminal.shows("[done]").shows("walmend recover crashed.wlog");
    assert!(terminal.press("q").ends().success());
    assert!(folder.snapshot() == files);
}

#[test]
fn five_keys_find_the_largest_delete_among_50000_transactions_and_write_its_undo() {
    let (folder, db) = logs::application("CREATE TABLE orders (id INTEGER PRIMARY KEY, cents)");
    let rows = || -> (i64, i64) {
        let totals = "SELECT count(*), sum(id * cents) FROM orders WHERE id < 30000";
        db.query_row(totals, [], |row| Ok((row.get(0)?, row.get(1)?))).unwrap()
    };
    let mut before = None;
    for number in 1..=50_000 {
        let statement = match number {
            20_000 => "UPDATE orders SET cents = cents + 1 WHERE id <= 900",
            31_000 => "DELETE FROM orders WHERE id % 50 = 7 AND id < 30000",
            _ if number % 1000 == 500 && number < 30_000 => "DELETE FROM orders WHERE id > ?1 - 20",
            _ => "INSERT INTO orders VALUES (?1, ?1 % 97)",
        };
        before = before.or_else(|| (number == 31_000).then(rows));
        let mut statement = db.prepare_cached(statement).unwrap();
        let parameters = [number].into_iter().take(statement.parameter_count());
        statement.execute(rusqlite::params_from_iter(parameters)).unwrap();
    }
    assert_ne!(Some(rows()), before);
    std::fs::set_permissions(folder.path("app.db"), PermissionsExt::from_mode(0o600)).unwrap();

    let mut terminal = Terminal::run(command(&folder, BINARY, &["tui", "app.db"]));
    terminal.shows("50000 transactions, newest first");
    // The application goes on, and the browser stays with the commit at which it began.
    db.execute_batch("INSERT INTO orders VALUES (60000, 1); PRAGMA wal_checkpoint").unwrap();
    terminal.press("osUw").shows("write to new file: undo-T31000.sql");
    terminal.press("\r").shows("written to undo-T31000.sql");
    assert!(terminal.press("q").ends().success());

    let script = folder.path("undo-T31000.sql");
    assert_eq!(script.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    db.execute_batch(&std::fs::read_to_string(script).unwrap()).unwrap();
    assert_eq!(Some(rows()), before);
}

#[test]
fn without_a_temporary_folder_the_list_is_still_whole() {
    let (folder, db) = logs::application("CREATE TABLE t (a)");
    let insert = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 500)
                  INSERT INTO t SELECT printf('%.900c', 'x') FROM n;";
    db.execute_batch(&insert.repeat(12)).unwrap();
    let mut command = command(&folder, BINARY, &["tui", "app.db"]);
    command.env("TMPDIR", folder.path("missing"));
    let mut terminal = Terminal::run(command);
    terminal.shows("Some rows cannot be shown").shows("12 transactions, newest first");
    terminal.shows("app.db --txn T12 --generation").press("G").shows("ins 1      'xxx");
    assert!(terminal.press("q").ends().success());
}

#[test]
fn it_draws_and_can_be_left_while_the_log_is_being_opened() {
    const IS_CHILD: &str = "WALMEND_TEST_HANGS";
    if std::env::var_os(IS_CHILD).is_some() {
        let (_, settings) = open_on(Within(".".into()), "crashed.wlog");
        let never = |_| loop {
            std::thread::park();
        };
        return walmend::tui::run(never, settings).unwrap();
    }
    let (folder, this) = (logs::crashed(), std::env::current_exe().unwrap());
    let mut command = command(&folder, this, &["--nocapture", "it_draws_and_can_be_left"]);
    command.env(IS_CHILD, "1");
    let mut terminal = Terminal::run(command);
    assert!(terminal.shows("Opening the log").shows("crashed.wlog").press("q").ends().success());
}

#[test]
fn no_color_is_honoured() {
    let folder = logs::crashed();
    let mut command = browse(&folder);
    command.env("NO_COLOR", "1");
    let mut terminal = Terminal::run(command);
    assert!(!terminal.shows("needs recovery").shows("q quit").has_colour());
    assert!(terminal.press("\x03").ends().success());
}

#[test]
fn a_signal_restores_the_terminal_and_still_ends_the_process() {
    let folder = logs::crashed();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP] {
        let mut terminal = Terminal::run(browse(&folder));
        let process = terminal.shows("needs recovery").child.process_id().unwrap();
        kill(Pid::from_raw(process as i32), signal).unwrap();
        assert!(terminal.ends().signal().is_some());
    }
}

/// A disk on which opening the data file, which only a job does, is a bug.
struct Faulty(Within);

impl ReadDisk for Faulty {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        assert!(!path.ends_with("crashed.dat"), "a planted bug");
        self.0.open_read(path)
    }
}

#[test]
fn a_panic_restores_the_terminal_and_is_shown() {
    const IS_CHILD: &str = "WALMEND_TEST_PANICS";
    if std::env::var_os(IS_CHILD).is_some() {
        let (log, settings) = open_on(Faulty(Within(".".into())), "crashed.wlog");
        return walmend::tui::run(|_| Ok(log), settings).unwrap();
    }
    let (folder, this) = (logs::crashed(), std::env::current_exe().unwrap());
    let mut command = command(&folder, this, &["--nocapture", "a_panic_restores"]);
    command.env(IS_CHILD, "1");
    command.env("RUST_BACKTRACE", "0");
    let mut terminal = Terminal::run(command);
    assert_eq!(terminal.ends().exit_code(), 101);
    terminal.shows("a planted bug");
}

#[test]
fn an_error_is_left_on_a_sound_terminal() {
    let folder = logs::crashed();
    for args in [&["tui", "missing"][..], &["tui", "crashed.wlog", "--data", "missing"]] {
        let mut terminal = Terminal::run(command(&folder, BINARY, args));
        assert_eq!(terminal.ends().exit_code(), 1);
        terminal.shows("missing");
    }
}

#[test]
fn a_log_can_come_down_a_pipe() {
    let folder = logs::typed("<START T1>\n<T1, A, 4, 5>\n");
    let pipeline = ["-c", "cat log.txt | \"$0\" tui - --disk A=5", BINARY];
    let mut terminal = Terminal::run(command(&folder, "/bin/sh", &pipeline));
    terminal.shows("<T1, A, 4, 5>").press("rn").shows("Undone: T1").shows("walmend import");
    assert!(terminal.press("q").ends().success());
}

#[test]
fn without_a_terminal_it_points_to_dump() {
    let ran = logs::crashed().run("tui crashed.wlog").exits(1).says("needs a terminal");
    assert_eq!(ran.says("walmend dump crashed.wlog").stdout, "");
}
