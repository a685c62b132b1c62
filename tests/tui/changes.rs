//! The Changes view: its order, its filters, its rows, and what it reads.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crossterm::event::{MouseButton, MouseEventKind};
use ratatui::style::Modifier;
use walmend::disk::{ReadDisk, ReadFile};

use crate::driver::{Driver, LARGE, SMALL, Within, open_on};
use crate::logs;
use crate::support::Folder;

#[test]
fn a_database_opens_on_its_changes_unless_it_is_damaged() {
    let folder = logs::sqlite();
    Driver::open(&folder, "shop.db", SMALL).shows("[Changes]").selects("T4");
    Driver::open(&folder, "flipped.db", SMALL).shows("[Findings]").press("Esc").shows("[Changes]");
    Driver::open(&logs::damaged(), "crashed.wlog", SMALL).shows("[Records]");
}

#[test]
fn the_list_is_sorted_by_age_or_by_size() {
    let (folder, _db) = logs::shop();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    assert_eq!(driver.transactions(), ["T6", "T5", "T4", "T3", "T2", "T1"]);
    assert_eq!(driver.press("s").transactions(), ["T3", "T2", "T4", "T6", "T5", "T1"]);
    driver.selects("T3").press("2 j").selects("T4").shows("3 of 6").shows("users, orders");
    driver.press("G").selects("T1").press("s").selects("T6");
}

#[test]
fn filters_combine_and_escape_keeps_the_selection() {
    let (folder, _db) = logs::shop();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    assert_eq!(driver.press("o").transactions(), ["T4", "T3"]);
    assert_eq!(driver.press("o").transactions(), ["T6", "T5", "T4", "T2"]);
    assert_eq!(driver.enter("M3").transactions(), ["T4", "T2"]);
    driver.enter("Tnothing").shows("No transaction matches.");
    assert_eq!(driver.enter("TUSERS").transactions(), ["T4", "T2"]);
    driver.shows("only table USERS, update, 3+ rows").enter("Mmany").shows("not a number of rows");
    assert_eq!(driver.press("j Esc").selects("T2").transactions().len(), 6);
    assert_eq!(driver.press("o o o o o").transactions().len(), 6);
}

#[test]
fn the_search_finds_tables_and_values_even_in_rows_that_were_not_kept() {
    let (folder, _db) = logs::shop();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    driver.press("s Enter G").shows("300 more rows").shows("--txn T3 --rows").lacks("item 777");
    assert_eq!(driver.press("Esc s").enter("/item 777").transactions(), ["T3"]);
    driver.shows("orders: 800 deleted").shows("del 777  'item 777'").lacks("item 776");
    assert_eq!(driver.enter("/o'brien").transactions(), ["T1"]);
    assert_eq!(driver.enter("/order").transactions(), ["T4", "T3", "T1"]);
    assert_eq!(driver.enter("/Rome").transactions(), ["T6", "T4", "T2"]);
    driver.enter("/ROME").shows("No transaction matches.");
}

#[test]
fn only_the_changed_columns_are_marked() {
    let (folder, _db) = logs::shop();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    let cells = driver.shows("*city").lacks("*name").cells();
    let marked = cells.content.iter().filter(|cell| cell.modifier.contains(Modifier::UNDERLINED));
    assert_eq!(marked.map(|cell| cell.symbol()).collect::<String>(), "'Rome''Bern'");
    // The start of this value is long, and the same on both sides.
    driver.press("j").shows("*bio").shows("xxx and more'");
}

#[test]
fn a_changed_column_is_shown_however_wide_the_table_is() {
    let columns = Vec::from_iter((0..40).map(|n| format!("column_{n} DEFAULT 'unchanged'")));
    let schema = format!("CREATE TABLE t ({}); INSERT INTO t DEFAULT VALUES", columns.join(", "));
    let (folder, db) = logs::application(&schema);
    db.execute_batch("UPDATE t SET column_38 = 'fresh'; ALTER TABLE t DROP COLUMN column_5")
        .unwrap();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    driver.shows("(alter)").shows("*column_5").shows("(no column)").lacks("*column_6");
    driver.press("j").shows("rowid").shows("*column_38").shows("'fresh'").shows("+35");
    driver.press("Enter G").shows("column_39");
}

#[test]
fn the_parts_of_a_table_are_listed_under_it() {
    let (folder, db) = logs::application("CREATE VIRTUAL TABLE notes USING fts5(body)");
    db.execute_batch("INSERT INTO notes VALUES ('buy tea')").unwrap();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    driver.shows("notes: 1 inserted").shows("'buy tea'").lacks("notes_");
}

#[test]
fn the_strip_shows_the_large_change_and_a_click_goes_there() {
    let (folder, _db) = logs::shop();
    let mut driver = Driver::open(&folder, "app.db", SMALL);
    let column = |driver: &Driver, line: usize, symbol: char| {
        driver.screen().lines().nth(line).unwrap().chars().position(|c| c == symbol).unwrap()
    };
    let tallest = column(driver.shows("tallest: 800 rows"), 3, '█');
    assert_eq!(column(&driver, 4, '▲'), 78);
    driver.mouse(MouseEventKind::Down(MouseButton::Left), tallest as u16, 3).selects("T3");
    assert_eq!(column(&driver, 4, '▲'), tallest);
}

#[test]
fn a_transaction_leads_to_its_records() {
    let folder = logs::sqlite();
    let mut driver = Driver::open(&folder, "shop.db", LARGE);
    driver.enter(":t3").selects("T3").press("=").shows("only T3").is_at(24);
    driver.press("D").enter(":14:02").shows("have no times").enter(":T9").shows("not in the list");
}

#[test]
fn what_cannot_be_known_is_among_the_findings() {
    let folder = logs::sqlite();
    let mut driver = Driver::open(&folder, "till.db", SMALL);
    driver.shows("(unfinished, incomplete)").shows("Incomplete: the transaction had written");
    assert_eq!(driver.press("!").screen().matches("  incomplete-changes").count(), 1);
}

/// Counts the bytes that are read from all files, and fails every read while it is broken.
#[derive(Default)]
struct Meter {
    bytes: AtomicU64,
    is_broken: AtomicBool,
}

struct Metered<T>(T, Arc<Meter>);

impl ReadDisk for Metered<Within> {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        Ok(Arc::new(Metered(self.0.open_read(path)?, self.1.clone())))
    }
}

impl ReadFile for Metered<Arc<dyn ReadFile>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if self.1.is_broken.load(SeqCst) {
            return Err(io::Error::other("a planted fault"));
        }
        let read = self.0.read_at(buffer, offset)?;
        self.1.bytes.fetch_add(read as u64, SeqCst);
        Ok(read)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
}

fn metered(folder: &Folder) -> (Driver, Arc<Meter>) {
    let meter = Arc::<Meter>::default();
    let opened = open_on(Metered(Within(folder.path("")), meter.clone()), "app.db");
    (Driver::start(opened, SMALL), meter)
}

#[test]
fn moving_the_cursor_reads_neither_the_whole_log_nor_the_whole_database() {
    let (folder, db) = logs::application(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, text);
         WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000)
             INSERT INTO t SELECT i, printf('%.400c', 'x') FROM n",
    );
    for id in 1..=5000 {
        db.execute("UPDATE t SET text = printf('%.400s', ?1 || text) WHERE id = ?1", [id]).unwrap();
    }
    let (mut driver, meter) = metered(&folder);
    driver.settle().shows("5000 transactions");
    assert!(meter.bytes.swap(0, SeqCst) > 10 << 20);
    driver.press("j j").shows("new").shows("'4998xx").press("G").shows("'1xx");
    driver.enter(":T2500").shows("'2500xx").press("Enter Esc s Space Space x");
    assert_eq!(meter.bytes.load(SeqCst), 0);

    driver.press("L").enter(":50%");
    for (keys, record) in [("j", "start"), ("j", "update"), ("2 j", "commit"), ("2 j", "update")] {
        meter.bytes.store(0, SeqCst);
        driver.press(keys).shows(&format!(": {record} ─")).shows("t: 1 updated");
        assert!(meter.bytes.load(SeqCst) < 1 << 20, "{:?}", meter.bytes);
    }
}

#[test]
fn a_list_that_is_cut_short_says_so_and_can_be_read_again() {
    let (folder, _db) = logs::shop();
    let (mut driver, meter) = metered(&folder);
    driver.hit("Esc");
    driver.settle().shows("reading stopped").press("R").shows("6 transactions, newest first");
    meter.is_broken.store(true, SeqCst);
    driver.press("o").shows("reading stopped").shows("a planted fault").lacks("No transaction");
    meter.is_broken.store(false, SeqCst);
    assert_eq!(driver.press("R").transactions(), ["T4", "T3"]);
}
