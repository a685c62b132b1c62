//! Keys never wait for a disk, and what reads the whole log can be stopped.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use walmend::disk::{ReadDisk, ReadFile};
use walmend::tui::{Browser, Command};

use crate::driver::{Driver, SMALL, Within, open_on};
use crate::logs;
use crate::support::Folder;

/// What happens to reads in the middle third of a file.
#[derive(Default)]
struct Middle {
    /// They hang while this is locked for writing.
    gate: RwLock<()>,
    bytes_read: AtomicU64,
}

struct Gated<T>(T, Arc<Middle>);

impl ReadDisk for Gated<Within> {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let file = self.0.open_read(path)?;
        Ok(if path == "work.wlog" { Arc::new(Gated(file, self.1.clone())) } else { file })
    }
}

impl ReadFile for Gated<Arc<dyn ReadFile>> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        // A seek probes with short reads.
        if 3 * offset / self.size()? == 1 && buffer.len() > 64 << 10 {
            drop(self.1.gate.read());
            self.1.bytes_read.fetch_add(buffer.len() as u64, SeqCst);
        }
        self.0.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
}

fn long_log() -> Folder {
    logs::workload(
        "undo-redo",
        "transactions: 5000, image_size: 256, slots: 100, checkpoint_every: 100, tail: 10",
    )
}

#[test]
fn both_ends_and_recovery_are_shown_without_the_middle_of_the_log() {
    let (folder, middle) = (long_log(), Arc::<Middle>::default());
    let hanging = middle.gate.write().unwrap();
    let mut driver =
        Driver::start(open_on(Gated(Within(folder.path("")), middle.clone()), "work.wlog"), SMALL);
    driver.work_while(Browser::is_waiting).is_at(1).shows("checking").shows("T1 ✓ committed");
    for (keys, text) in
        [(&["G"][..], "unfinished"), (&["r", "n"], "Undone: "), (&["?"], "step forward")]
    {
        for key in keys {
            driver.hit(key);
            driver.work_while(Browser::is_waiting);
        }
        driver.shows(text);
    }
    assert_eq!(driver.hit("q"), Some(Command::Quit));
    assert_eq!(middle.bytes_read.load(SeqCst), 0);
    drop(hanging);
    driver.settle().shows("needs recovery");
    assert!(middle.bytes_read.load(SeqCst) > 0);
}

#[test]
fn keys_count_before_the_first_screen_has_been_read() {
    let folder = long_log();
    let start = |key| {
        let mut driver = Driver::start(open_on(Within(folder.path("")), "work.wlog"), SMALL);
        driver.hit(key);
        driver
    };
    start("Esc").settle().shows("not checked").press("R").shows("needs recovery");
    start("r").work_while(Browser::is_waiting).press("n").shows("Undone: ");
}

#[test]
fn escape_stops_a_search_and_then_the_passes() {
    let (folder, middle) = (long_log(), Arc::<Middle>::default());
    let hanging = middle.gate.write().unwrap();
    let mut driver =
        Driver::start(open_on(Gated(Within(folder.path("")), middle.clone()), "work.wlog"), SMALL);
    driver.work_while(Browser::is_waiting);
    for key in "/ T 4 9 9 9 > Enter".split(' ') {
        driver.hit(key);
    }
    driver.shows("searching").hit("Esc");
    driver.shows("The search was stopped.").hit("Esc");
    driver.hit("Esc");
    driver.shows("not checked").lacks("indexing");
    drop(hanging);
    driver.settle().is_at(1).press("R").shows("needs recovery").is_at(1);
    driver.enter("/T4999>").shows("<START T4999>");
}
