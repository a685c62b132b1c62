//! A format defined through the seam alone: a folder of files with sparse LSNs.
//!
//! Each line of a file is a record, `TXN WHAT`. Its LSN is the file's number times 0x10000 plus the
//! line's offset, written `FILE:OFFSET`. The records put, drop and rename the rows of one table.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use walmend::advice::{FixedAdvice, Part, SuggestedCommand};
use walmend::disk::{ReadDisk, Source};
use walmend::logs::{
    Capabilities, Chunk, Driver, Format, Images, Input, Located, Log, LogInfo, OpenOptions, Scan,
    Slot,
};
use walmend::record::{
    Body, Catalog, Code, Entry, Fate, Finding, Kind, Lsn, LsnNotation, Method, TxnId,
};
use walmend::rows::{
    Column, Dialect, Direction, Edit, Event, Frame, Op, Phase, Query, Row, RowChange, Rows,
    Section, Start, Stream, Table, Transaction, Value, Wrote,
};

const FILE_SPAN: Lsn = 0x10000;
const BAD_LINE: Code = Code::error(
    "bad-line",
    FixedAdvice {
        text: "Fetch the file again, then run `walmend verify`.",
        parts: &[
            Part::Words("Fetch the file again, then run "),
            Part::Command(SuggestedCommand { name: "verify", file: None, arguments: &[] }),
            Part::Words("."),
        ],
    },
);

// It borrows the name of a writable format, so that a guard that went by name would let it through.
static DRIVER: Driver = Driver {
    lsn_notation: LsnNotation::Custom {
        write: |lsn, out| out.extend(format!("{}:{}", lsn / FILE_SPAN, lsn % FILE_SPAN).bytes()),
        parse: |text| {
            let (file, offset) = text.split_once(':')?;
            Some(file.parse::<Lsn>().ok()? * FILE_SPAN + offset.parse::<Lsn>().ok()?)
        },
    },
    ..Driver::new(Format::Native, open)
};

pub fn probe(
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

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities { rows: Some(self), ..Capabilities::default() }
    }
}

impl Rows for Lines {
    fn feed(&self, _: &Query, stream: &mut Stream<'_>) -> walmend::Result<Vec<Finding>> {
        let columns = vec![Column { name: "name".into(), is_key: true }];
        let table = &Arc::new(Table { columns, ..Table::named("fruit") });
        let (mut begun, mut damage) = (HashSet::new(), Vec::new());
        Scan::new(self).for_each(|entry| {
            if let Entry::Damage(finding) = entry {
                damage.push(finding.clone());
            }
            let Entry::Record(record) = entry else { return Ok(()) };
            let (id, lsn) = (record.body.txn().unwrap(), record.lsn);
            if begun.insert(id) {
                stream.push(id, Event::Begin(Start::At(lsn)))?;
            }
            let Body::Operation(operation) = record.body else {
                let transaction = Transaction { id, fate: Fate::Committed, lsn, time: None };
                return stream.push(id, Event::End(transaction));
            };
            let (op, before, after) = match Vec::from_iter(operation.description.split(' '))[..] {
                ["put", name] => (Op::Insert, None, Some(name)),
                ["drop", name] => (Op::Delete, Some(name), None),
                ["rename", old, new] => (Op::Update, Some(old), Some(new)),
                _ => unreachable!("the tests write no other record"),
            };
            let [before, after] = [before, after].map(|name| {
                let value = match name? {
                    "?" => Value::Unknown("the line does not say".into()),
                    name => Value::Text(name.into()),
                };
                Some(Row { table, values: vec![value] })
            });
            stream.push(
                id,
                Event::Row(&RowChange { before, after, ..RowChange::counted(table, op, 1) }),
            )
        })?;
        Ok(damage)
    }

    fn dialect(&self, _: &Query, _: Direction) -> walmend::Result<Box<dyn Dialect>> {
        Ok(Box::new(PlainSql))
    }
}

struct PlainSql;

impl Dialect for PlainSql {
    fn row(
        &mut self,
        &Edit { from, to, .. }: &Edit<'_>,
        section: &mut Section,
    ) -> walmend::Result<Wrote> {
        let statement = match [from, to].map(|row| row.map(|row| &row.values[0])) {
            [Some(from), Some(to)] => format!("UPDATE fruit SET name = {to} WHERE name = {from};"),
            [Some(from), None] => format!("DELETE FROM fruit WHERE name = {from};"),
            [None, to] => format!("INSERT INTO fruit VALUES ({});", to.unwrap()),
        };
        section.add(Phase::Write, statement).map(|()| Wrote::All)
    }

    fn frame(&mut self) -> walmend::Result<Frame> {
        Ok(Frame { opening: "BEGIN;\n".into(), closing: "COMMIT;\n".into(), ..Frame::default() })
    }
}
