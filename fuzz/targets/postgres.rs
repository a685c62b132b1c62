//! A PostgreSQL data directory: `pg_control`, the start of one segment, and `pg_class`. Sealing
//! follows `formats/postgres.md`.

#![no_main]

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use walmend::disk::{ReadDisk, ReadFile};
use walmend::engines;
use walmend::logs::Depth;
use walmend::logs::OpenOptions;
use walmend::logs::forecast::Detail;
use walmend::record::TxnId;
use walmend::rows::Query;
use walmend_fuzz::{Input, read_through};

const PAGE: usize = 8192;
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

/// Gives each record the checksum of what it holds, as far as the lengths lead.
fn seal_wal(wal: &mut [u8]) {
    let places = Vec::from_iter((40..wal.len()).filter(|at| at % PAGE >= 24));
    let mut rest = &places[..];
    while let Some(header) = rest.first_chunk::<24>() {
        let length = u32::from_le_bytes([0, 1, 2, 3].map(|index| wal[header[index]])) as usize;
        let Some(body) = rest.get(24..length) else { return };
        let summed = Vec::from_iter(body.iter().chain(&header[..20]).map(|&at| wal[at]));
        for (&at, byte) in header[20..].iter().zip(crc_fast::crc32_iscsi(&summed).to_le_bytes()) {
            wal[at] = byte;
        }
        rest = rest.get(length.next_multiple_of(8)..).unwrap_or_default();
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(input) = Input::parse(bytes) else { return };
    let [mut control, mut wal, classes] = input.parts.map(<[u8]>::to_vec);
    if input.is_sealed() && control.len() >= 292 {
        let checksum = crc_fast::crc32_iscsi(&control[..288]);
        control[288..292].copy_from_slice(&checksum.to_le_bytes());
        seal_wal(&mut wal);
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
