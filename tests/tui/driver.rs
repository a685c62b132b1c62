//! Runs the browser without a terminal: keys in, screens out.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers, MouseEvent, MouseEventKind};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Buffer;
use ratatui::layout::Size;
use walmend::advice::SuggestedCommand;
use walmend::disk::sim::SimDisk;
use walmend::disk::{ReadDisk, ReadFile, RealDisk};
use walmend::logs::{Log, OpenOptions};
use walmend::tui::{Browser, Command, Message, Origin, Settings, view};

use crate::support::Folder;

pub const SMALL: Size = Size::new(80, 24);
pub const LARGE: Size = Size::new(160, 50);

/// The real disk as seen from a folder, so that screens hold no temporary path.
pub struct Within(pub PathBuf);

impl ReadDisk for Within {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        RealDisk.open_read(&self.0.join(path))
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let paths = RealDisk.list_folder(&self.0.join(folder))?;
        Ok(paths.iter().map(|path| folder.join(path.file_name().unwrap())).collect())
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.0.join(path).is_dir()
    }
}

pub fn open_on(disk: impl ReadDisk + 'static, name: &str) -> (Arc<dyn Log>, Settings) {
    open_with(disk, name, OpenOptions::default())
}

pub fn open_with(
    disk: impl ReadDisk + 'static,
    name: &str,
    options: OpenOptions,
) -> (Arc<dyn Log>, Settings) {
    let origin = Origin { disk: Box::new(disk), path: name.into(), options };
    let log = origin.open(None, None).unwrap();
    let name = name.to_owned();
    let complete_command =
        Arc::new(move |command: SuggestedCommand<'_>| format!("{command} {name}"));
    (
        log,
        Settings {
            origin: origin.into(),
            script_disk: Arc::new(SimDisk::new()),
            complete_command,
            has_colour: true,
        },
    )
}

/// The event that a key's name in the table stands for.
pub fn event_named(name: &str) -> Option<Event> {
    let (modifiers, name) = match name.strip_prefix("Ctrl-") {
        Some(rest) => (KeyModifiers::CONTROL, rest),
        None => (KeyModifiers::NONE, name),
    };
    let code = match name {
        "Space" => KeyCode::Char(' '),
        "Shift-Tab" => KeyCode::BackTab,
        "F1" => KeyCode::F(1),
        _ => {
            use KeyCode::*;
            let named =
                [Enter, Esc, Tab, Backspace, Up, Down, Left, Right, Home, End, PageUp, PageDown];
            let code = named.into_iter().find(|code| format!("{code:?}") == name);
            code.or_else(|| name.parse().ok().map(Char))?
        }
    };
    Some(Event::Key(KeyEvent::new(code, modifiers)))
}

pub struct Driver {
    browser: Browser,
    inbox: Receiver<Message<Browser>>,
    size: Size,
}

impl Driver {
    pub fn open(folder: &Folder, name: &str, size: Size) -> Self {
        let mut driver = Self::start(open_on(Within(folder.path("")), name), size);
        driver.settle();
        driver
    }

    /// A browser whose jobs have yet to report.
    pub fn start((log, settings): (Arc<dyn Log>, Settings), size: Size) -> Self {
        let (outbox, inbox) = mpsc::channel();
        Self { browser: Browser::new(log, settings, size, outbox), inbox, size }
    }

    /// Takes in the jobs' reports for as long as `is_early` holds.
    pub fn work_while(&mut self, is_early: impl Fn(&Browser) -> bool) -> &mut Self {
        while is_early(&self.browser) {
            if let Message::Report(report) = self.inbox.recv().unwrap() {
                self.browser.receive(report);
            }
        }
        self
    }

    pub fn settle(&mut self) -> &mut Self {
        self.work_while(Browser::is_busy)
    }

    /// Presses a key, as the key table names it, and waits for nothing.
    pub fn hit(&mut self, key: &str) -> Option<Command> {
        self.browser.handle(&event_named(key).unwrap_or_else(|| panic!("no key {key}")))
    }

    /// Presses the keys, which have spaces between them, and lets the jobs end after each.
    pub fn press(&mut self, keys: &str) -> &mut Self {
        for key in keys.split_whitespace() {
            self.hit(key);
            self.settle();
        }
        self
    }

    /// Types `line`, whose first character opens a prompt, and presses Enter.
    pub fn enter(&mut self, line: &str) -> &mut Self {
        for character in line.chars() {
            self.hit(&character.to_string());
        }
        self.press("Enter")
    }

    pub fn mouse(&mut self, kind: MouseEventKind, column: u16, row: u16) -> &mut Self {
        let modifiers = KeyModifiers::NONE;
        self.browser.handle(&Event::Mouse(MouseEvent { kind, column, row, modifiers }));
        self.settle()
    }

    pub fn resize(&mut self, size: Size) -> &mut Self {
        self.size = size;
        self.browser.handle(&Event::Resize(size.width, size.height));
        self.settle()
    }

    /// Lets playing run to its end, with no pause between steps.
    pub fn play_out(&mut self) -> &mut Self {
        while self.browser.next_step_at().is_some() {
            self.browser.play_one_step();
            self.settle();
        }
        self
    }

    pub fn cells(&self) -> Buffer {
        let backend = TestBackend::new(self.size.width, self.size.height);
        let mut terminal = Terminal::new(backend).unwrap();
        terminal.draw(|frame| view::draw(&self.browser, frame)).unwrap().buffer.clone()
    }

    pub fn screen(&self) -> String {
        let cells = self.cells();
        let lines = cells.content.chunks(usize::from(self.size.width).max(1));
        let lines = lines.map(|line| line.iter().map(|cell| cell.symbol()).collect::<String>());
        lines.map(|line| format!("{}\n", line.trim_end())).collect()
    }

    #[track_caller]
    pub fn shows(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(screen.contains(text), "no {text:?} in\n{screen}");
        self
    }

    #[track_caller]
    pub fn lacks(&mut self, text: &str) -> &mut Self {
        let screen = self.screen();
        assert!(!screen.contains(text), "{text:?} is in\n{screen}");
        self
    }

    /// The transactions in the list of changes, from the top.
    pub fn transactions(&self) -> Vec<String> {
        let screen = self.screen();
        let lines = screen.lines().skip_while(|line| !line.starts_with("   txn ")).skip(1);
        let name = |line: &str| Some(line.get(3..)?.split(' ').next()?.to_owned());
        lines
            .take_while(|line| !line.starts_with('─'))
            .map_while(name)
            .take_while(|it| !it.is_empty())
            .collect()
    }

    #[track_caller]
    pub fn selects(&mut self, txn: &str) -> &mut Self {
        let screen = self.screen();
        let selected =
            screen.lines().find_map(|line| line.strip_prefix('>')?[2..].split(' ').next());
        assert_eq!(selected, Some(txn), "\n{screen}");
        self
    }

    /// The LSNs in the list, from the top.
    pub fn listed(&self) -> Vec<u64> {
        self.screen().lines().skip(2).map_while(leading_number).collect()
    }

    #[track_caller]
    pub fn is_at(&mut self, lsn: u64) -> &mut Self {
        let screen = self.screen();
        let selected = screen.lines().find(|line| line.starts_with('>'));
        assert_eq!(selected.and_then(leading_number), Some(lsn), "\n{screen}");
        self
    }

    /// The recovery view's table: each element with its value on disk, at this step and after.
    pub fn values(&self) -> Vec<[String; 4]> {
        let screen = self.screen();
        let edge = screen.lines().find_map(|line| line.chars().position(|c| c == '┌')).unwrap();
        let pane = screen.lines().filter(|line| line.chars().nth(edge) == Some('│'));
        let pane = pane.map(|line| line.chars().skip(edge + 4).collect::<String>());
        let rows = pane.skip(1).map(|line| line.split_whitespace().map(String::from).collect());
        rows.map_while(|cells: Vec<_>| cells.try_into().ok()).collect()
    }
}

fn leading_number(line: &str) -> Option<u64> {
    line.trim_start_matches('>').split_whitespace().next()?.parse().ok()
}
