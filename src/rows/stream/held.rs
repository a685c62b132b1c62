//! The events of a transaction that has not ended yet.
//!
//! Rows are many, so they are encoded and can go to disk. Definitions and gaps are few, and stay in
//! memory: the encoding refers to them by number.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::record::Lsn;
use crate::rows::spool::{Spool, garbled};
use crate::rows::{Event, Gap, Op, Row, RowChange, SchemaChange, Start, Table, Value};

#[derive(Default)]
pub struct Held {
    pub first_lsn: Lsn,
    /// The earlier events. Each part holds whole ones.
    spooled: Vec<Range<u64>>,
    latest: Vec<u8>,
    tables: Vec<Arc<Table>>,
    /// Places in `tables`, by address.
    places: FxHashMap<usize, usize>,
    schema_changes: Vec<SchemaChange>,
    gaps: Vec<Gap>,
}

#[derive(Serialize, Deserialize)]
enum EncodedEvent<'a> {
    Schema(usize),
    Gap(usize),
    Row {
        table: usize,
        #[serde(with = "EncodedOp")]
        op: Op,
        rowid: Option<i64>,
        count: u64,
        is_certain: Option<bool>,
        why_missing: Option<&'a str>,
        #[serde(borrow)]
        sides: [Option<(usize, Vec<Encoded<'a>>)>; 2],
    },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Op")]
enum EncodedOp {
    Insert,
    Update,
    Delete,
    Found,
}

#[derive(Serialize, Deserialize)]
struct Encoded<'a>(#[serde(borrow, with = "EncodedValue")] Value<'a>);

/// It keeps serde out of the public type.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Value")]
enum EncodedValue<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Unsigned(u64),
    Real(f64),
    Decimal(#[serde(borrow)] Cow<'a, str>),
    Text(#[serde(borrow)] Cow<'a, str>),
    Typed {
        #[serde(borrow)]
        type_name: Cow<'a, str>,
        #[serde(borrow)]
        text: Cow<'a, str>,
    },
    InvalidText(#[serde(borrow)] Cow<'a, [u8]>),
    Blob(#[serde(borrow)] Cow<'a, [u8]>),
    Opaque {
        #[serde(borrow)]
        type_name: Cow<'a, str>,
        #[serde(borrow)]
        bytes: Cow<'a, [u8]>,
    },
    Omitted,
    Unknown(#[serde(borrow)] Cow<'a, str>),
}

impl Held {
    /// Gives how many bytes more it now keeps in memory.
    pub fn add(&mut self, event: Event<'_>) -> Result<usize> {
        let encoded = match event {
            Event::Begin(Start::At(lsn)) => {
                self.first_lsn = lsn;
                return Ok(0);
            }
            Event::Begin(Start::Foretold(_)) | Event::End(_) => return Ok(0),
            Event::Schema(change) => {
                self.schema_changes.push(change.clone());
                EncodedEvent::Schema(self.schema_changes.len() - 1)
            }
            Event::Gap(gap) => {
                // An engine may report the same gap for each of many rows.
                if self.gaps.last() == Some(gap) {
                    return Ok(0);
                }
                self.gaps.push(gap.clone());
                EncodedEvent::Gap(self.gaps.len() - 1)
            }
            Event::Row(&RowChange {
                table,
                op,
                rowid,
                ref before,
                ref after,
                count,
                is_certain,
                why_missing,
            }) => {
                let sides = [before, after].map(|side| {
                    let Row { table, values } = side.as_ref()?;
                    Some((self.place_of(table), values.iter().cloned().map(Encoded).collect()))
                });
                EncodedEvent::Row {
                    table: self.place_of(table),
                    op,
                    rowid,
                    count,
                    is_certain,
                    why_missing,
                    sides,
                }
            }
        };
        let before = self.latest.len();
        let bytes = postcard::to_extend(&encoded, std::mem::take(&mut self.latest));
        self.latest = bytes.map_err(|_| garbled())?;
        Ok(self.latest.len() - before)
    }

    fn place_of(&mut self, table: &Arc<Table>) -> usize {
        *self.places.entry(Arc::as_ptr(table).addr()).or_insert_with(|| {
            self.tables.push(table.clone());
            self.tables.len() - 1
        })
    }

    pub fn in_memory(&self) -> usize {
        self.latest.len()
    }

    pub fn move_to(&mut self, spool: &mut Spool) -> Result<()> {
        if !self.latest.is_empty() {
            self.spooled.push(spool.append(&std::mem::take(&mut self.latest))?);
        }
        Ok(())
    }

    /// Visits the events in the order in which they came.
    pub fn replay(
        &self,
        spool: &Spool,
        visit: &mut dyn FnMut(Event<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut bytes = Vec::new();
        for part in &self.spooled {
            bytes.clear();
            spool.read(part.clone(), &mut bytes)?;
            self.decode(&bytes, visit)?;
        }
        self.decode(&self.latest, visit)
    }

    fn decode(
        &self,
        mut bytes: &[u8],
        visit: &mut dyn FnMut(Event<'_>) -> Result<()>,
    ) -> Result<()> {
        let table_at = |place: usize| self.tables.get(place).ok_or_else(garbled);
        while !bytes.is_empty() {
            let encoded;
            (encoded, bytes) = postcard::take_from_bytes(bytes).map_err(|_| garbled())?;
            match encoded {
                EncodedEvent::Schema(place) => {
                    visit(Event::Schema(self.schema_changes.get(place).ok_or_else(garbled)?))?;
                }
                EncodedEvent::Gap(place) => {
                    visit(Event::Gap(self.gaps.get(place).ok_or_else(garbled)?))?;
                }
                EncodedEvent::Row { table, op, rowid, count, is_certain, why_missing, sides } => {
                    let [before, after] = sides.map(|side| {
                        let (table, values) = side?;
                        let values = values.into_iter().map(|Encoded(value)| value).collect();
                        Some(table_at(table).map(|table| Row { table, values }))
                    });
                    let (before, after) = (before.transpose()?, after.transpose()?);
                    let table = table_at(table)?;
                    visit(Event::Row(&RowChange {
                        table,
                        op,
                        rowid,
                        before,
                        after,
                        count,
                        is_certain,
                        why_missing,
                    }))?;
                }
            }
        }
        Ok(())
    }
}
