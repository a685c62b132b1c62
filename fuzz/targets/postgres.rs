//! A PostgreSQL data directory: `pg_control`, the start of one segment, and `pg_class`.
//!
//! Rows need more catalogs than fit in an input. So a fourth part, if there is one, is a list of
//! patches to a whole sample, whose rows are then listed and written as SQL.

#![no_main]

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use ruzstd::decoding::StreamingDecoder;
use walmend::disk::{ReadDisk, ReadFile};
use walmend::engines;
use walmend::logs::Depth;
use walmend::logs::OpenOptions;
use walmend::logs::forecast::Detail;
use walmend::record::TxnId;
use walmend::rows::Query;
use walmend_fuzz::{Input, list_and_script, read_through, seal_postgres_wal};

const SEGMENT: usize = 1 << 20;

#[derive(Clone)]
struct Folders(BTreeMap<PathBuf, Arc<Vec<u8>>>);

impl ReadDisk for Folders {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        Ok(self.0.get(path).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn list_folder(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let names = self.0.keys().filter_map(|path| path.strip_prefix(folder).ok()?.iter().next());
        let mut paths = Vec::from_iter(names.map(|name| folder.join(name)));
        paths.dedup();
        if paths.is_empty() { Err(io::ErrorKind::NotFound.into()) } else { Ok(paths) }
    }

    fn is_folder(&self, folder: &Path) -> bool {
        self.0.keys().any(|path| path != folder && path.starts_with(folder))
    }

    fn share(&self) -> Option<Arc<dyn ReadDisk>> {
        Some(Arc::new(self.clone()))
    }
}

/// The files of `testdata/postgres/rows/15`, which has catalogs and a TOAST table.
static SAMPLE: LazyLock<Folders> = LazyLock::new(|| {
    let root = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../testdata/postgres/rows/15"));
    let (mut files, mut unread) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            unread.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let mut name = Path::new("data").join(path.strip_prefix(root).unwrap());
        let mut bytes = fs::read(path).unwrap();
        if name.extension().is_some_and(|it| it == "zst") {
            let (packed, _) = (std::mem::take(&mut bytes), name.set_extension(""));
            StreamingDecoder::new(&packed[..]).unwrap().read_to_end(&mut bytes).unwrap();
        }
        files.insert(name, Arc::new(bytes));
    }
    Folders(files)
});

/// Each patch is a choice of file, an offset of three bytes, and four bytes to XOR there.
fn patched_sample(patches: &[u8], input: &Input<'_, 4>) -> Folders {
    let mut disk = SAMPLE.clone();
    let within = |folder| SAMPLE.0.keys().filter(move |path| path.starts_with(folder));
    let (wal, tables) =
        (within("data/pg_wal").next().unwrap(), Vec::from_iter(within("data/base")));
    for &[file, low, middle, high, ref mask @ ..] in patches.as_chunks::<8>().0 {
        let path = if file < 192 { wal } else { tables[usize::from(file) % tables.len()] };
        let bytes = Arc::make_mut(disk.0.get_mut(path).unwrap());
        let at = u32::from_le_bytes([low, middle, high & 7, 0]) as usize % bytes.len();
        bytes[at..].iter_mut().zip(mask).for_each(|(byte, mask)| *byte ^= mask);
    }
    let wal = Arc::make_mut(disk.0.get_mut(wal).unwrap());
    seal_postgres_wal(wal);
    input.damage(wal);
    disk
}

fn rows_and_scripts(disk: &Folders, salvage: bool) {
    let options = OpenOptions { salvage, ..OpenOptions::default() };
    if let Ok(log) = engines::open(disk, "data".as_ref(), &options) {
        list_and_script(&*log, b"END $$;\n");
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(input) = Input::parse(bytes) else { return };
    let [mut control, mut wal, classes, patches] = input.parts.map(<[u8]>::to_vec);
    if !patches.is_empty() {
        return rows_and_scripts(&patched_sample(&patches, &input), input.salvages());
    }
    if input.is_sealed() && control.len() >= 292 {
        let checksum = crc_fast::crc32_iscsi(&control[..288]);
        control[288..292].copy_from_slice(&checksum.to_le_bytes());
        seal_postgres_wal(&mut wal);
    }
    input.damage(&mut wal);
    wal.resize(SEGMENT, 0);
    let name =
        format!("data/pg_wal/0000000100000000{:08X}", u16::from_le_bytes([wal[10], wal[11]]) >> 4);
    let files = [
        ("data/global/pg_control", control),
        ("data/base/5/pg_filenode.map", Vec::new()),
        ("data/base/5/1259", classes),
        (&name, wal),
    ];
    let disk =
        Folders(files.into_iter().map(|(path, bytes)| (path.into(), Arc::new(bytes))).collect());
    let path = if input.salvages() { &name } else { "data" };
    let Ok(log) = engines::open(&disk, path.as_ref(), &OpenOptions::default()) else { return };

    let offers = log.capabilities();
    let server = offers.forecast.expect("it is PostgreSQL's");
    let _ = walmend::ops::changes::list(&*log, &Query::default(), |_, _| Ok(()));
    read_through(&log, log.info().first_lsn + input.records_in() * 8);
    let _ = (server.forecast(Depth::Everything, Detail::Full), server.restore_target(TxnId(725)));
    let _ = offers.retention.map(|log| log.old_files(None));
    let _ = walmend::ops::repair::preview(&*log, &OpenOptions::default());
});
