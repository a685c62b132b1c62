//! What each view looks like.

use ratatui::layout::Size;
use ratatui::style::{Color, Modifier};

use crate::driver::{Driver, LARGE, SMALL, Within, open_on};
use crate::logs;
use crate::support::Folder;

/// One snapshot for each size, with every view in it.
fn snapshot_views(label: &str, folder: &Folder, name: &str, lsn: u64) {
    let views = [
        ("changes", "D"),
        ("changes, the largest first", "D s"),
        ("rows", "D s Enter"),
        ("undo", "D s U"),
        ("records", ""),
        ("detail", "Enter"),
        ("transactions", "t"),
        ("findings", "!"),
        ("recovery, at its start", "r"),
        ("recovery, at its first write", "r n"),
        ("recovery, at its end", "r G"),
        ("what if", "x"),
        ("help", "?"),
    ];
    for size in [SMALL, LARGE] {
        let screens = views.map(|(title, keys)| {
            let screen = Driver::open(folder, name, size)
                .press("L")
                .enter(&format!(":{lsn}"))
                .press(keys)
                .screen();
            format!("==== {title}\n{screen}")
        });
        let name = format!("{label}-{}x{}", size.width, size.height);
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(name, screens.concat());
        });
    }
}

#[test]
fn views_of_a_native_log() {
    snapshot_views("native", &logs::crashed(), "crashed.wlog", 11);
}

#[test]
fn views_of_a_damaged_log() {
    snapshot_views("damaged", &logs::damaged(), "crashed.wlog", 9);
}

#[test]
fn views_of_a_sqlite_wal() {
    snapshot_views("sqlite-wal", &logs::sqlite(), "shop.db", 15);
}

#[test]
fn views_of_a_sqlite_journal() {
    snapshot_views("sqlite-journal", &logs::sqlite(), "till.db", 3);
}

#[test]
fn every_view_survives_any_size() {
    for (folder, name) in [(logs::damaged(), "crashed.wlog"), (logs::sqlite(), "shop.db")] {
        let mut driver = Driver::open(&folder, name, SMALL);
        for keys in [
            "D x", "s Enter", "U", "Esc o", "L j j", "Enter", "t", "!", "?", "r n", "v", "v G",
            "<", "L / a",
        ] {
            let before = driver.resize(SMALL).press(keys).screen();
            for width in [0, 1, 2, 3, 7, 13, 30, 69, 70, 120, 156, 400] {
                for height in [0, 1, 2, 3, 4, 6, 9, 13, 70] {
                    driver.resize(Size { width, height }).cells();
                }
            }
            assert_eq!(driver.resize(SMALL).screen().lines().next(), before.lines().next());
        }
    }
}

#[test]
fn only_the_changed_bytes_are_highlighted() {
    let folder = logs::typed("<START T1>\n<T1, @0, 0x11223344, 0x11ee3344>\n");
    let cells = Driver::open(&folder, "log.txt", SMALL).press("j Enter").cells();
    let marked = cells.content.iter().filter(|cell| cell.modifier.contains(Modifier::UNDERLINED));
    assert_eq!(marked.map(|cell| cell.symbol()).collect::<String>(), "22\"ee·");
}

#[test]
fn colours_suit_any_background_and_add_nothing_to_the_text() {
    let folder = logs::damaged();
    let (log, mut settings) = open_on(Within(folder.path("")), "crashed.wlog");
    settings.has_colour = false;
    let mut plain = Driver::start((log, settings), LARGE);
    let mut coloured = Driver::open(&folder, "crashed.wlog", LARGE);
    for keys in ["j", "D x", "t", "!", "r n", "?"] {
        assert_eq!(plain.settle().press(keys).screen(), coloured.press(keys).screen());
        assert!(plain.cells().content.iter().all(|cell| cell.fg == Color::Reset));
        let cells = coloured.cells().content;
        assert!(cells.iter().any(|cell| cell.fg != Color::Reset));
        let legible = [Color::Reset, Color::Red, Color::Green, Color::Cyan, Color::Magenta];
        assert!(cells.iter().all(|cell| cell.bg == Color::Reset && legible.contains(&cell.fg)));
    }
}

#[test]
fn text_from_a_log_stays_text() {
    let (txn, element) = (r#""T\u{1b}[2J""#, r#""A\u{202e}\n""#);
    let text = format!("<START {txn}>\n<{txn}, {element}, \"\\u{{7}}old\", \"\\u{{9b}}new\">\n");
    let folder = logs::typed(&text);
    let mut driver = Driver::open(&folder, "log.txt", LARGE);
    for keys in
        ["j", "Enter", "Esc =", "@", "t", "!", "r", "Space", "n", "Space", "G", "D", "Enter", "U"]
    {
        let screen = driver.press(keys).shows(r"T\u{1b}[2J").screen();
        assert!(!screen.replace('\n', "").contains(walmend::escape::is_unsafe), "{screen:?}");
    }
}

#[test]
fn the_truncation_mark_is_where_the_browser_opens() {
    let folder = logs::crashed();
    folder.run("recover crashed.wlog").exits(0);
    let cut = folder.run("truncate crashed.wlog --format json").exits(0).json();
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    driver.is_at(cut["keep_from"].as_u64().unwrap()).shows("truncation mark").shows("clean");
    driver.press("g").is_at(1).press("r").shows("would change nothing");
}

#[test]
fn a_log_with_no_records_says_so() {
    let folder = Folder::with(&["sqlite/shop.db"]);
    let mut driver = Driver::open(&folder, "shop.db", SMALL);
    driver.shows("[Findings]").shows("There is no log").shows("clean");
    driver
        .press("D j s x Enter U")
        .shows("No change was found.")
        .shows("no transaction to take back");
    driver.press("L j G x Enter = @ s").shows("The log has no records.");
    driver.press("r Space n < G").shows("nothing to undo, redo or abort");
}
