//! The key table against itself, the help view and `docs/tui.md`.

use std::collections::BTreeSet;

use ratatui::layout::Size;
use walmend::tui::keys::{self, TABLE};

use crate::driver::{Driver, SMALL};
use crate::logs;
use crate::support::project;

fn manual() -> String {
    std::fs::read_to_string(project("docs/tui.md")).unwrap()
}

#[test]
fn each_key_has_one_meaning_in_each_place() {
    for &focus in TABLE.iter().flat_map(|group| group.places) {
        let mut seen = BTreeSet::new();
        for binding in keys::bindings(focus) {
            for key in binding.keys.split(' ') {
                assert!(seen.insert(key), "{key} is bound twice at {focus:?}");
                let event = crate::driver::event_named(key).unwrap();
                assert_eq!(keys::command_for(focus, &event), Some(binding.command));
            }
        }
    }
}

#[test]
fn the_help_and_the_manual_list_every_key() {
    let (folder, manual) = (logs::crashed(), manual());
    let mut driver = Driver::open(&folder, "crashed.wlog", Size::new(120, 200));
    driver.press("?");
    for binding in TABLE.iter().flat_map(|group| group.bindings) {
        driver.shows(binding.keys).shows(binding.help);
        let row = format!("| `{}` | {} |", binding.keys.replace(' ', "` `"), binding.help);
        assert!(manual.contains(&row), "docs/tui.md lacks\n{row}");
    }
}

#[test]
fn the_manual_shows_real_screens() {
    let (native, sqlite) = ((&logs::crashed(), "crashed.wlog"), (&logs::sqlite(), "shop.db"));
    for ((folder, name), keys) in [(sqlite, "s"), (native, "1 1 G"), (native, "r n")] {
        let screen = Driver::open(folder, name, SMALL).press(keys).screen();
        assert!(manual().contains(&screen), "docs/tui.md lacks\n{screen}");
    }
}
