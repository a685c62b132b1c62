//! Moving, jumping, searching and filtering.

use crossterm::event::{MouseButton, MouseEventKind};
use ratatui::layout::Size;
use walmend::tui::Command;
use walmend::tui::keys::TABLE;

use crate::driver::{Driver, SMALL};
use crate::logs;

const BUSY: &str =
    "transactions: 2000, concurrency: 4, abort_rate: 0.1, checkpoint_every: 500, unfinished: 2";

#[test]
fn the_cursor_goes_where_arithmetic_says() {
    let folder = logs::workload("undo-redo", BUSY);
    let last = folder.run("dump work.wlog --tail 1 --format json").json()["lsn"].as_i64().unwrap();
    let mut driver = Driver::open(&folder, "work.wlog", SMALL);
    let page = driver.listed().len() as i64;
    let moves = [
        ("j", 1),
        ("Up", -1),
        ("Space", page),
        ("b", -page),
        ("Ctrl-d", page / 2),
        ("u", -(page / 2)),
        ("7 0 j", 70),
        ("8 5 k", -85),
        ("3 0 0 0 Down", 3000),
        ("2 5 0 0 k", -2500),
        ("G", last),
        ("Home", -last),
    ];
    let (mut random, mut lsn) = (fastrand::Rng::with_seed(1), 1);
    for _ in 0..100 {
        let (keys, distance) = random.choice(moves).unwrap();
        lsn = (lsn + distance).clamp(1, last);
        let listed = driver.press(keys).is_at(lsn as u64).listed();
        assert_eq!(listed, (listed[0]..listed[0] + page as u64).collect::<Vec<_>>());
    }
}

#[test]
fn going_to_a_place() {
    let folder = logs::crashed();
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    driver.enter(":9").is_at(9).press("3 G").is_at(3).press("'").is_at(9);
    driver.enter(":0%").is_at(1).enter(":99").is_at(12).shows("There is no LSN 99");
    driver.enter(":soon").is_at(12).shows("\"soon\" is not an LSN");
    driver.press("s").is_at(7);
}

#[test]
fn jumps_to_landmarks() {
    let folder = logs::crashed();
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    driver.enter(":5").press("]").is_at(6).press("]").is_at(9).press("]").is_at(12);
    driver.press("]").is_at(12).shows("T2 has no later record").press("[").is_at(9);
    driver.press("g c").is_at(7).press("c").is_at(8).press("c").shows("no later checkpoint");
    driver.press("C").is_at(7).press("e").is_at(9).press("e").is_at(10).press("E").is_at(9);
}

#[test]
fn search_goes_both_ways_and_round() {
    let folder = logs::crashed();
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    driver.enter("/savings").is_at(3).press("n").is_at(11);
    driver.press("n").is_at(3).shows("went on from the start");
    driver.press("N").is_at(11).shows("went on from the end");
    driver.enter("/commit t1").is_at(4).enter("/Savings").is_at(4).shows("No match");
}

#[test]
fn filters_show_what_dump_shows() {
    let folder = logs::crashed();
    let dumped = |flags: &str| -> Vec<u64> {
        let ran = folder.run(&format!("dump crashed.wlog {flags} --format json"));
        ran.json_lines().iter().map(|record| record["lsn"].as_u64().unwrap()).collect()
    };
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    assert_eq!(driver.enter(":6").press("=").is_at(6).listed(), dumped("--txn T2"));
    assert_eq!(driver.press("@").is_at(6).listed(), dumped("--element checking"));
    assert_eq!(driver.press("Esc").is_at(6).listed(), dumped(""));
    assert_eq!(driver.enter("&commit").listed(), dumped("--type commit"));
    driver.enter("&nothing").shows("No record passes the filter.");
}

#[test]
fn the_lists_lead_to_their_records() {
    let folder = logs::damaged();
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    driver.press("t j Enter").is_at(5).press("t U Enter").is_at(10);
    driver.press("! Enter").is_at(9).shows("[Records]");
}

#[test]
fn fates_are_those_of_info_however_far_away_the_end_is() {
    let filler: String = (3..1500).map(|n| format!("<START T{n}>\n<COMMIT T{n}>\n")).collect();
    let text = format!("<START T0>\n<START T1>\n<START T2>\n{filler}<COMMIT T0>\n<ABORT T1>\n");
    let far = (logs::typed(&text), "log.txt");
    for (folder, name) in [far, (logs::workload("undo-redo", BUSY), "work.wlog")] {
        let told = folder.run(&format!("info {name} --transactions --format json")).json_lines();
        let mut driver = Driver::open(&folder, name, SMALL);
        driver.press("t");
        for place in [":0%", ":37%", ":100%"] {
            let screen = driver.enter(place).screen();
            for line in screen.lines().skip(3).take(20) {
                let words: Vec<_> = line[1..].split_whitespace().collect();
                let txn = told.iter().find(|txn| txn["txn"] == words[0]).unwrap();
                let numbers = ["first_lsn", "last_lsn", "updates"].map(|key| txn[key].to_string());
                assert_eq!(
                    (words[2], &words[3..6]),
                    (txn["fate"].as_str().unwrap(), &numbers.each_ref().map(String::as_str)[..])
                );
            }
        }
    }
}

#[test]
fn the_mouse_scrolls_and_selects() {
    let folder = logs::workload("undo-redo", BUSY);
    let mut driver = Driver::open(&folder, "work.wlog", SMALL);
    assert_eq!(driver.mouse(MouseEventKind::ScrollDown, 5, 5).listed()[0], 4);
    let click = MouseEventKind::Down(MouseButton::Left);
    driver.mouse(click, 5, 6).is_at(8);
    assert_eq!(driver.mouse(MouseEventKind::ScrollUp, 5, 5).is_at(8).listed()[0], 1);
    driver.mouse(click, 24, 1).shows("[Transactions]");
}

#[test]
fn q_quits_from_every_view_and_is_text_at_a_prompt() {
    let folder = logs::crashed();
    let open = || Driver::open(&folder, "crashed.wlog", SMALL);
    for keys in ["", "Enter", "t", "!", "r", "r p", "x", "?"] {
        assert_eq!(open().press(keys).hit("q"), Some(Command::Quit), "after {keys}");
    }
    for prompt in ["/", ":", "&"] {
        open().press(prompt).press("q r ? 1 j").shows("qr?1j").shows("[Records]").is_at(1);
    }
}

#[test]
fn no_keys_in_any_order_and_at_any_speed_upset_it() {
    let bindings = TABLE.iter().flat_map(|group| group.bindings);
    let bound = bindings.flat_map(|binding| binding.keys.split(' '));
    let keys: Vec<_> = bound.chain(["9", "9", "1", "%", "é"]).collect();
    let samples = [
        (logs::damaged(), "crashed.wlog"),
        (logs::sqlite(), "flipped.db"),
        (logs::sqlite(), "till.db"),
        (logs::sqlite(), "shop.db"),
        (logs::workload("undo-redo", "transactions: 150, concurrency: 20"), "work.wlog"),
    ];
    for (seed, (folder, name)) in samples.iter().enumerate() {
        let (mut random, files) = (fastrand::Rng::with_seed(seed as u64), folder.snapshot());
        let mut driver = Driver::open(folder, name, SMALL);
        for _ in 0..800 {
            driver.hit(random.choice(&keys).unwrap());
            match random.u8(..40) {
                0 => driver.resize(Size::new(random.u16(..170), random.u16(..50))),
                1..20 => driver.settle(),
                _ => &mut driver,
            }
            .cells();
        }
        driver.resize(SMALL).press("Esc Esc Esc Esc Esc Esc R L Esc L g").is_at(1);
        assert!(folder.snapshot() == files);
    }
}
