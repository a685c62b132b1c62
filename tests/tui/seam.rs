//! A format defined here, through the seam alone: a folder of files with sparse LSNs.
//!
//! Each line of a file is a record, `TXN WHAT`. Its LSN is the file's number times 0x10000 plus the
//! line's offset, written `FILE:OFFSET`.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use serde_json::{Value, json};
use walmend::disk::{ReadDisk, RealDisk, Source};
use walmend::format::{
    Chunk, Driver, Format, Images, Input, Located, Log, LogInfo, OpenOptions, Slot,
};
use walmend::record::{Catalog, Code, Kind, Lsn, LsnNotation, Method, TxnId};
use walmend::tui::{Origin, Setting};

use crate::driver::{self, LARGE};
use crate::support::Folder;

const FILE_SPAN: Lsn = 0x10000;
const BAD_LINE: Code = Code::error("bad-line", "Fetch the file again.");

// It borrows the name of a writable format, so that a guard that went by name would let it through.
static DRIVER: Driver = Driver {
    lsn_notation: LsnNotation::Custom {
        write: |lsn, f| write!(f, "{}:{}", lsn / FILE_SPAN, lsn % FILE_SPAN),
        parse: |text| {
            let (file, offset) = text.split_once(':')?;
            Some(file.parse::<Lsn>().ok()? * FILE_SPAN + offset.parse::<Lsn>().ok()?)
        },
    },
    ..Driver::new(Format::Native, open)
};

fn probe(
    disk: &dyn ReadDisk,
    input: &Input<'_>,
    options: &OpenOptions,
) -> walmend::Result<Option<Located>> {
    let Input::Folder(folder) = input else { return Ok(None) };
    let first = Source::open_if_present(disk, &folder.join("1.lines"))?;
    Ok(first.map(|_| Located::alone(&DRIVER, folder, options)))
}

fn open(disk: &dyn ReadDisk, located: &Located, _: &OpenOptions) -> walmend::Result<Arc<dyn Log>> {
    let paths = disk.list_folder(&located.log).unwrap();
    let files =
        paths.iter().map(|path| Source::open(disk, path)).collect::<walmend::Result<Vec<_>>>()?;
    let last = lines(files.last().unwrap())?.pop().unwrap().0;
    let info = LogInfo {
        first_lsn: FILE_SPAN,
        last_lsn: files.len() as u64 * FILE_SPAN + last,
        mark: FILE_SPAN,
        ..LogInfo::new(&located.log, &DRIVER, Method::Redo)
    };
    Ok(Arc::new(Lines { info, catalog: Catalog::default(), files }))
}

fn lines(file: &Source) -> walmend::Result<Vec<(u64, String)>> {
    let text = String::from_utf8(file.read_vec(0, FILE_SPAN as usize)?).unwrap();
    let offset = |line: &str| (line.as_ptr().addr() - text.as_ptr().addr()) as u64;
    Ok(text.lines().map(|line| (offset(line), line.to_owned())).collect())
}

struct Lines {
    info: LogInfo,
    catalog: Catalog,
    files: Vec<Source>,
}

impl Lines {
    fn index_of(&self, lsn: Lsn) -> usize {
        (lsn / FILE_SPAN).clamp(1, self.files.len() as u64) as usize - 1
    }
}

impl Log for Lines {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn path_of(&self, lsn: Lsn) -> &Path {
        self.files[self.index_of(lsn)].path()
    }

    fn source_of(&self, lsn: Lsn) -> walmend::Result<Source> {
        Ok(self.files[self.index_of(lsn)].clone())
    }

    fn chunk_count(&self) -> u64 {
        self.files.len() as u64
    }

    fn chunk_of(&self, lsn: Lsn) -> walmend::Result<u64> {
        Ok(self.index_of(lsn) as u64)
    }

    fn read_chunk(&self, index: u64, _: Images, chunk: &mut Chunk) -> walmend::Result<()> {
        for (offset, line) in lines(&self.files[index as usize])? {
            let lsn = (index + 1) * FILE_SPAN + offset;
            let Some((txn, what)) = line.split_once(' ') else {
                let mut damage = BAD_LINE.says("the line names no transaction");
                (damage.lsn, damage.last_lsn) = (Some(lsn), Some(lsn + line.len() as u64));
                chunk.push_damage(damage);
                continue;
            };
            let (txn, start) = (TxnId(txn.parse().unwrap()), chunk.bytes().len());
            let slot = Slot::new(lsn, txn, offset, line.len() as u32);
            chunk.buffer(what.len()).copy_from_slice(what.as_bytes());
            chunk.push_slot(match what {
                "commit" => slot.marker(Kind::Commit),
                _ => slot.operation(Some(txn), start..start + what.len()),
            });
        }
        Ok(())
    }
}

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
fn verify_needs_no_plan_and_names_the_damaged_file() {
    let (status, text, _) = run(&sound(), "verify log");
    assert_eq!((status, &*text), (0, "log: clean (native, redo, 4 records)\n"));
    let (status, text, _) = run(&folder_with("7 drop plums\nnoise\n7 commit\n"), "verify log");
    assert_eq!(status, 4);
    assert!(text.contains("log/2.lines: error[bad-line] at LSNs 2:13 to 2:18"), "{text}");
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

#[test]
fn the_browser_shows_it() {
    let folder = sound();
    let options = OpenOptions { extra_probe: Some(probe), ..OpenOptions::default() };
    let origin = Origin { disk: Box::new(RealDisk), path: folder.path("log"), options };
    let log = origin.open(None, None).unwrap();
    let setting =
        Setting { origin: origin.into(), recover_command: String::new(), has_colour: true };
    let mut browser = driver::Driver::start((log, setting), LARGE);
    let screen = browser.settle().screen();
    for shown in ["<T8, put pears>", "<COMMIT T7>"] {
        assert!(screen.contains(shown), "{shown} is not in\n{screen}");
    }
}
