//! `extract`, `changes --stale` and `changes --from-backup` on a SQLite database and an older copy.

#![no_main]

use std::path::Path;

use walmend::disk::sim::SimDisk;
use walmend::engines;
use walmend::logs::OpenOptions;
use walmend::ops::{changes, extract};
use walmend::rows::{Direction, Extracted, Output, Query, row_text};
use walmend_fuzz::{Input, assert_harmless, list_and_script};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(input) = Input::parse(bytes) else { return };
    let [mut database, backup] = input.parts.map(<[u8]>::to_vec);
    input.damage(&mut database);
    let (disk, has_backup) = (SimDisk::new(), !backup.is_empty());
    disk.put("db", database);
    disk.put("old", backup);
    let options =
        OpenOptions { backup: has_backup.then(|| "old".into()), ..OpenOptions::default() };
    let Ok(log) = engines::open(&disk, Path::new("db"), &options) else { return };
    let query = Query { with_uncertain: input.salvages(), ..Query::default() };

    let (mut script, mut rows) = (Vec::new(), 0);
    if extract::extract(&*log, &query, Output::Script(&mut script)).is_ok() {
        assert!(
            memchr::memmem::find(&script, b"walmend; COMMIT;").is_some(),
            "half a script was written"
        );
        let count = &mut |extracted: Extracted<'_>| {
            rows += u64::from(matches!(extracted, Extracted::Row { .. }));
            Ok(())
        };
        let account =
            extract::extract(&*log, &query, Output::Data(count)).expect("as for a script");
        let whole = account.tables.iter().filter(|table| table.is_complete());
        assert!(whole.map(|table| table.saved).sum::<u64>() <= rows, "rows that were only counted");
    }
    if has_backup {
        return list_and_script(&*log, b"COMMIT;\n");
    }
    let _ = changes::list_stale(&*log, &query, &mut |stale| {
        assert_harmless(&row_text(stale.rowid, &stale.row));
        Ok(())
    });
    let _ = changes::stale_script(&*log, &query, Direction::Undo);
});
