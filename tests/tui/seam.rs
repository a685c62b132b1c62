//! Every command and the browser on the toy format, of which `src` knows nothing.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, RwLock};

use serde_json::{Value, json};
use walmend::disk::sim::SimDisk;
use walmend::disk::{ReadDisk, ReadFile, RealDisk};
use walmend::logs::{Log, OpenOptions};
use walmend::tui::{Browser, Settings};

use crate::driver::{self, LARGE, Within};
use crate::support::Folder;
use crate::toy::probe;

fn folder_with(second_file: &str) -> Folder {
    let folder = Folder::new();
    std::fs::create_dir(folder.path("log")).unwrap();
    std::fs::write(folder.path("log/1.lines"), "7 put apples\n8 put pears\n").unwrap();
    std::fs::write(folder.path("log/2.lines"), second_file).unwrap();
    folder
}

fn sound() -> Folder {
    folder_with("7 drop plums\n7 commit\n")
}

const ARGS: &str = "SEAM_ARGS";
const OUTPUT_STARTS: &str = "-- output --\n";

#[test]
#[ignore = "the other tests here run it as their child process"]
fn child() {
    let Ok(args) = std::env::var(ARGS) else { return };
    print!("{OUTPUT_STARTS}");
    let args = ["walmend"].into_iter().chain(args.split(' ')).map(OsString::from);
    std::process::exit(walmend::cli::run_with_probe(args, probe).into());
}

/// Runs `walmend` with this format added, in a process of its own. Gives the exit status and both outputs.
fn run(folder: &Folder, args: &str) -> (i32, String, String) {
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", "seam::child", "--ignored", "--nocapture"]);
    let output = child.env(ARGS, args).current_dir(folder.path("")).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    (output.status.code().unwrap(), stdout.split_once(OUTPUT_STARTS).unwrap().1.to_owned(), stderr)
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn dump_lists_it_in_its_own_notation_with_each_records_file() {
    let folder = sound();
    let (status, text, _) = run(&folder, "dump log --from 1:1 --to 2:5");
    assert_eq!(
        (status, &*text),
        (0, "# method: redo\n1:13  <T8, put pears>\n2:0   <T7, drop plums>\n")
    );
    let last = json!({"lsn": 131085, "position": "2:13", "type": "commit", "txn": "T7", "file": "log/2.lines", "offset": 13, "length": 8});
    assert_eq!(json_lines(&run(&folder, "dump log --tail 1 --offsets --format json").1), [last]);
    assert_eq!(run(&folder, "dump log --from 1/1").0, 2);
}

#[test]
fn info_counts_its_records_and_follows_transactions_that_have_no_start() {
    let folder = sound();
    let info = json_lines(&run(&folder, "info log --format json").1).remove(0);
    assert_eq!([&info["records"], &info["types"]["operation"]["records"]], [4, 3]);
    assert_eq!([&info["transactions"]["committed"], &info["transactions"]["unfinished"]], [1, 1]);
    assert!(run(&folder, "info log").1.contains("4, LSNs 1:0 to 2:13"));
    let listed = run(&folder, "info log --transactions").1;
    let first: Vec<&str> = listed.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(first, ["T7", "committed", "1:0", "2:13", "2", "24"]);
}

#[test]
fn verify_tells_a_crash_from_a_clean_end_and_names_the_damaged_file() {
    let (status, text, _) = run(&sound(), "verify log --format json");
    let verdict = json_lines(&text).remove(0);
    assert_eq!((status, &verdict["status"]), (3, &json!("needs-recovery")));
    let [finding] = &verdict["findings"].as_array().unwrap()[..] else { panic!("{verdict}") };
    assert_eq!(
        (&finding["code"], &finding["transactions"]),
        (&json!("unfinished"), &json!(["T8"]))
    );
    assert!(!run(&sound(), "verify log").1.contains("walmend recover"), "it would be refused");
    let (status, text, _) = run(&folder_with("8 commit\n7 commit\n"), "verify log");
    assert_eq!((status, &*text), (0, "log: clean (native, redo, 4 records)\n"));
    let (status, text, _) = run(&folder_with("7 drop plums\nnoise\n7 commit\n"), "verify log");
    assert_eq!(status, 4);
    assert!(text.contains("log/2.lines: error[bad-line] at LSNs 2:13 to 2:18"), "{text}");
}

#[test]
fn changes_lists_the_rows_of_its_interleaved_transactions() {
    let (status, text, _) = run(&sound(), "changes log --rows");
    let expected = "T7 fruit insert name='apples'\nT7 fruit delete name='plums'\n\
                    T8 (unfinished) fruit insert name='pears'\n";
    assert_eq!((status, &*text), (0, expected));
    let line = json_lines(&run(&sound(), "changes log --txn T7 --format json").1).remove(0);
    assert_eq!(
        [&line["inserted"], &line["deleted"], &line["position"]],
        [&json!(1), &json!(1), &json!("2:13")]
    );
}

#[test]
fn its_undo_script_takes_back_the_last_step_first_and_leaves_unfinished_work_out() {
    let folder = folder_with(
        "7 rename apples figs\n9 drop plums\n7 rename figs dates\n9 commit\n7 commit\n",
    );
    let (status, script, _) = run(&folder, "changes log --sql undo");
    assert_eq!((status, script.lines().next()), (0, Some("-- Undoes T7, T9.")));
    let db = rusqlite::Connection::open_in_memory().unwrap();
    db.execute_batch("CREATE TABLE fruit (name); INSERT INTO fruit VALUES ('dates'), ('pears')")
        .unwrap();
    db.execute_batch(&script).unwrap();
    let names = "SELECT group_concat(name ORDER BY name) FROM fruit";
    assert_eq!(db.query_row(names, [], |row| row.get::<_, String>(0)).unwrap(), "pears,plums");
}

#[test]
fn an_unknown_value_is_marked_and_kept_out_of_a_script() {
    let folder = folder_with("7 drop ?\n7 commit\n");
    let rows = json_lines(&run(&folder, "changes log --rows --format json").1);
    assert_eq!(rows[1]["before"], json!({"name": {"unknown": "the line does not say"}}));
    let (status, script, warning) = run(&folder, "changes log --sql undo");
    assert!(status == 5 && warning.contains("incomplete-changes") && !script.contains("INSERT"));
}

#[test]
fn every_command_that_writes_refuses_it() {
    let folder = sound();
    let content = || ["log/1.lines", "log/2.lines"].map(|name| folder.read(name));
    let before = content();
    for command in [
        "recover",
        "recover --salvage --force",
        "recover --output new",
        "repair",
        "truncate",
        "truncate --compact --archive new",
    ] {
        for dry_run in ["", " --dry-run"] {
            let (status, _, error) = run(&folder, &format!("{command} log{dry_run}"));
            assert_eq!(status, 1, "{command}{dry_run}");
            assert!(error.contains("walmend reads logs of this kind, but does not"), "{error}");
        }
    }
    assert_eq!(content(), before);
    assert_eq!(RealDisk.list_folder(&folder.path("")).unwrap(), [folder.path("log")]);
    assert_eq!(RealDisk.list_folder(&folder.path("log")).unwrap().len(), 2);
}

fn open(disk: impl ReadDisk + 'static) -> (Arc<dyn Log>, Settings) {
    let options = OpenOptions { extra_probe: Some(probe), ..OpenOptions::default() };
    driver::open_with(disk, "log", options)
}

/// The browser, on its records.
fn browse(disk: impl ReadDisk + 'static) -> driver::Driver {
    let mut browser = driver::Driver::start(open(disk), LARGE);
    browser.hit("L");
    browser
}

#[test]
fn the_browser_opens_on_its_changes_and_writes_their_undo() {
    let folder = folder_with("7 rename apples figs\n9 drop plums\n9 commit\n7 commit\n");
    let ((log, settings), disk) = (open(Within(folder.path(""))), SimDisk::new());
    let settings = Settings { script_disk: Arc::new(disk.clone()), ..settings };
    let mut browser = driver::Driver::start((log, settings), LARGE);
    assert_eq!(browser.settle().transactions(), ["T8", "T7", "T9"]);
    browser.shows("fruit (unfinished)").press("j").shows("old 'apples'").shows("new 'figs'");
    assert_eq!(browser.press("o").transactions(), ["T9"]);
    browser.press("U w Enter").shows("written to undo-T9.sql");
    let script = run(&folder, "changes log --txn T9 --sql undo").1;
    assert!(script.contains("INSERT INTO fruit VALUES ('plums');"));
    assert_eq!(disk.get("undo-T9.sql"), Some(script.into_bytes()));
}

/// Twenty files of 400 records, and each record's LSN in order. T1 spans the whole log, T2 never
/// ends, record 6000 is damaged, and the other transactions have four records each.
fn long_log() -> (Folder, Vec<String>) {
    let (folder, mut lsns) = (Folder::new(), Vec::new());
    std::fs::create_dir(folder.path("log")).unwrap();
    for file in 1..=20 {
        let mut text = String::new();
        for number in (file - 1) * 400..file * 400 {
            lsns.push(format!("{file}:{}", text.len()));
            text += &match number {
                0 => "1 put first\n".to_owned(),
                1 | 2 => "2 put open\n".to_owned(),
                7999 => "1 commit\n".to_owned(),
                6000 => "noise\n".to_owned(),
                _ if number % 4 == 2 => format!("{} commit\n", 10 + (number + 1) / 4),
                _ => {
                    format!("{} put k{number}.{}\n", 10 + (number + 1) / 4, "x".repeat(number % 9))
                }
            };
        }
        // The probe looks for `1.lines`, and the files are listed in order of name.
        let name = if file == 1 { "1".to_owned() } else { format!("2-{file:02}") };
        std::fs::write(folder.path(format!("log/{name}.lines")), text).unwrap();
    }
    (folder, lsns)
}

#[track_caller]
fn assert_at(browser: &driver::Driver, lsn: &str) {
    let screen = browser.screen();
    let selected =
        screen.lines().find_map(|line| line.strip_prefix('>')?.split_whitespace().next());
    assert_eq!(selected, Some(lsn), "\n{screen}");
}

#[test]
fn the_browser_shows_it() {
    let folder = sound();
    let mut browser = browse(Within(folder.path("")));
    browser.settle().shows("<T8, put pears>").shows("<COMMIT T7>").shows("LSN 1:0 of 2:13");
    browser.shows("action   put apples").shows("file     log/1.lines").lacks("no START");
    browser.shows(" 1:0   ╭").shows("1:13   │ ╓").press("G").shows("file     log/2.lines");
}

#[test]
fn the_browser_says_that_it_does_not_replay_it() {
    let folder = sound();
    let mut browser = browse(Within(folder.path("")));
    browser.settle().lacks("what if").press("s").shows("There is no plan");
    for keys in ["r", "Space n p G v", "L x"] {
        browser.press(keys).shows("walmend does not replay this log").shows("`walmend verify log`");
        browser.lacks("data file").lacks("Planning").lacks("what if");
    }
}

#[test]
fn the_browser_moves_by_records_and_not_by_lsns() {
    let (folder, lsns) = long_log();
    let mut browser = browse(Within(folder.path("")));
    browser.settle();
    let mut at = 0_usize;
    for (keys, distance) in [
        ("j", 1),
        ("5 0 0 0 j", 5000),
        ("7 0 0 k", -700),
        ("Space", 47),
        ("9 9 9 9 j", 9999),
        ("3 0 0 0 k", -3000),
        ("g", -9999),
    ] {
        at = at.saturating_add_signed(distance).min(7999);
        assert_at(browser.press(keys), &lsns[at]);
    }
    assert_at(browser.enter(&format!(":{}", lsns[4321])), &lsns[4321]);
    assert_at(browser.enter(":LSN 3:1"), &lsns[801]);
    assert_at(browser.enter(":100%"), &lsns[7999]);
    browser.enter(":99:0").shows(&format!("no LSN 99:0: the log holds LSNs 1:0 to {}", lsns[7999]));
    assert_at(browser.enter("/k2345."), &lsns[2345]);
    assert_at(browser.press("Esc e"), &lsns[6000]);
    browser.press("!").shows("bad-line    LSN 16:0").shows("file     log/2-16.lines");
    browser.shows("then run `walmend verify log`");
}

#[test]
fn the_browser_finds_each_transactions_span() {
    let (folder, lsns) = long_log();
    let mut browser = browse(Within(folder.path("")));
    browser.settle().shows(&format!("T1 ✓ committed: LSNs 1:0 to {}", lsns[7999]));
    assert_at(browser.press("]"), &lsns[7999]);
    // Around the ends of files, and around the records that the index samples.
    for number in [399, 400, 1023, 1024, 2047, 2049, 4095, 4096] {
        let first = (number + 1) / 4 * 4 - 1;
        let (txn, first, last) = (10 + (number + 1) / 4, &lsns[first], &lsns[first + 3]);
        browser.enter(&format!(":{}", lsns[number]));
        browser.shows(&format!("T{txn} ✓ committed: LSNs {first} to {last}"));
    }
    let words = |browser: &driver::Driver| {
        let screen = browser.screen();
        let line = screen.lines().find_map(|line| line.strip_prefix('>')).unwrap();
        line.split_whitespace().map(String::from).collect::<Vec<_>>()
    };
    assert_eq!(words(browser.press("t"))[0], "T2");
    assert_eq!(words(browser.press("j")), ["T11", "✓", "committed", &lsns[3], &lsns[6], "3"]);
    assert_eq!(words(browser.press("G"))[..5], ["T1", "✓", "committed", "1:0", &lsns[7999]]);
    assert_at(browser.press("Enter"), "1:0");
}

/// A disk on which reads of the tenth file hang while `MIDDLE` is locked.
struct Gated<T>(T);

impl ReadDisk for Gated<Within> {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let file = self.0.open_read(path)?;
        Ok(if path == "log/2-10.lines" { Arc::new(Gated(file)) } else { file })
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.0.list_folder(folder)
    }

    fn is_folder(&self, path: &Path) -> bool {
        self.0.is_folder(path)
    }
}

impl ReadFile for Gated<Arc<dyn ReadFile>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        drop(MIDDLE.read());
        self.0.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
}

static MIDDLE: RwLock<()> = RwLock::new(());

#[test]
fn the_browser_shows_both_ends_without_reading_the_middle() {
    let (folder, lsns) = long_log();
    let _hanging = MIDDLE.write().unwrap();
    let mut browser = browse(Gated(Within(folder.path(""))));
    browser.work_while(Browser::is_waiting).shows("T1 · not read yet").hit("G");
    assert_at(browser.work_while(Browser::is_waiting), &lsns[7999]);
}
