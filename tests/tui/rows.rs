//! Rows in the detail pane, and the search for values in them.

use crate::driver::{Driver, LARGE};
use crate::logs;

#[test]
fn a_transaction_shows_its_row_changes() {
    let folder = logs::sqlite();
    let mut driver = Driver::open(&folder, "shop.db", LARGE);
    driver.press("L").enter(":9").shows("customers: 1 updated");
    driver.shows("old 7   'customer 7'").shows("new     'customer 7, moved'");
    driver.press("t").enter(":10").press("Enter").is_at(10).shows("orders: 30 deleted");
    driver.shows("del 40   1         'item number 40'   1480");
}

#[test]
fn a_page_shows_its_rows_old_against_new() {
    let folder = logs::sqlite();
    let mut driver = Driver::open(&folder, "shop.db", LARGE);
    driver.press("L").enter(":7").shows("customers: 1 updated").shows("Enter shows this page's");
    driver.press("Enter").shows("1 of 40 rows changed").shows("  rowid 8: id=8, name='customer 8'");
    driver
        .shows("- rowid 7: id=7, name='customer 7'")
        .shows("+ rowid 7: id=7, name='customer 7, moved'");
}

#[test]
fn the_search_finds_a_value_on_its_page_and_at_its_commit() {
    let folder = logs::sqlite();
    let mut driver = Driver::open(&folder, "shop.db", LARGE);
    driver.press("L").enter("/7, moved").is_at(7).press("n").is_at(9).press("n").is_at(7);
    driver.enter("/no such value").shows("No match");
    driver.enter("&7, moved");
    assert_eq!(driver.listed(), [7, 9]);
}
