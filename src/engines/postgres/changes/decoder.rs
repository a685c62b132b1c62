//! Turns a table's tuples into rows.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rustc_hash::FxHasher;

use super::toast::{Fetched, NOT_FOUND};
use crate::engines::postgres::catalog::{Field, Names, Shape};
use crate::engines::postgres::definition::{Attribute, Definition};
use crate::engines::postgres::heap::{Knowledge, Side};
use crate::engines::postgres::types::tuple::Columns;
use crate::engines::postgres::types::varlena::{Datum, VarattExternal, decompress};
use crate::engines::postgres::types::{Context, Kind, Type};
use crate::engines::postgres::version::Version;
use crate::error::Result;
use crate::rows::{Column, Row, Table, Value};

const MISSING: &str = "the WAL has no image of the page that held some rows, and no copy of that page has them; one in a base backup may (--from-backup)";
const DAMAGED: &str = "a page or a tuple is damaged, or does not fit the table's columns";
const DAMAGED_VALUE: &str = "a value is damaged, or is not of its column's type";
const KEY_ONLY: &str = "the WAL holds only the key of some old rows";

/// The columns that rows are given with.
pub struct Target {
    pub shape: Arc<Shape>,
    pub table: Arc<Table>,
}

impl Target {
    pub fn new(shape: Arc<Shape>) -> Self {
        let Definition { database, oid, columns, primary_key, .. } = &*shape.definition;
        let column = |(place, it): (usize, &Attribute)| Column {
            name: it.name.text.clone(),
            is_key: primary_key.contains(&place),
        };
        let table = Table {
            database: Some(database.name.clone().unwrap_or_else(|| database.oid.to_string())),
            id: super::table_id((database.oid, *oid)),
            columns: columns.iter().enumerate().map(column).collect(),
            ..Table::named(shape.definition.qualified_name())
        };
        Self { shape, table: Arc::new(table) }
    }
}

/// Reads the tuples that were written under one definition, as rows of the same or a later one.
pub struct Decoder {
    pub source: Arc<Shape>,
    pub target: Arc<Target>,
    /// For each field of the source: the type to read it as, if the target has it.
    types: Vec<Option<Arc<Type>>>,
    /// The values of the columns that the target has added since.
    added: Vec<Value<'static>>,
    context: Context,
}

/// A row whose long values have yet to be fetched.
pub struct Decoded<'a> {
    pub row: Row<'a>,
    /// Each with its place in the row.
    pub pointers: Vec<(usize, VarattExternal, &'a Type)>,
    /// A hash of its values in the columns that the target no longer has.
    pub left_out: u64,
    decoder: &'a Decoder,
}

impl Decoded<'_> {
    /// Whether the target has a new column that must be filled, and nothing to fill it with.
    pub fn lacks_a_value(&self) -> bool {
        let columns = self.decoder.target.shape.definition.columns.iter().rev();
        columns
            .zip(self.decoder.added.iter().rev())
            .any(|(column, value)| column.is_not_null && value.is_null())
    }

    /// `fetch` gives the bytes of a value's chunks. The same pointer in `later`, the row after an update,
    /// proves the value unchanged. It is then read once, and only if `is_needed` says so of its place.
    pub fn fetch_long_values(
        &mut self,
        mut later: Option<&mut Self>,
        is_needed: impl Fn(usize) -> bool,
        fetch: &mut dyn FnMut(&VarattExternal) -> Result<Fetched>,
    ) -> Result<()> {
        for (place, pointer, data_type) in std::mem::take(&mut self.pointers) {
            let twin = later.as_mut().and_then(|later| {
                let index =
                    later.pointers.iter().position(|it| (it.0, it.1) == (place, pointer))?;
                later.pointers.swap_remove(index);
                later.row.values.get_mut(place)
            });
            let value = match twin.is_some() && !is_needed(place) {
                true => Value::Omitted,
                false => match fetch(&pointer)? {
                    Ok(stored) => self.decoder.long_value(data_type, &pointer, stored),
                    Err(why) => unknown(why),
                },
            };
            twin.into_iter().for_each(|twin| *twin = value.clone());
            self.row.values[place] = value;
        }
        Ok(())
    }
}

impl Decoder {
    pub fn new(source: Arc<Shape>, target: Arc<Target>, names: &Names, version: Version) -> Self {
        let (old, new) = (&source.definition, &target.shape.definition);
        let context = Context { encoding: old.database.encoding, version };
        let type_of = |(index, field): (usize, &Field)| {
            let (old, place) =
                (&old.columns[field.column?], target.shape.fields.get(index)?.column?);
            // The later form of the same type has the labels and the attributes that a script will meet.
            let later =
                Some(&new.columns[place].data_type).filter(|it| it.oid == old.data_type.oid);
            Some(later.unwrap_or(&old.data_type).clone())
        };
        let types = source.fields.iter().enumerate().map(type_of).collect();
        let added_value = |column: &Attribute| {
            let initial = names.initial_value(new.database.oid, new.oid, column);
            let is_computed = column.has_default
                || column.identity != 0
                || matches!(column.data_type.kind, Kind::Domain(_));
            // Only a rewrite can have filled the column with anything else than its initial value.
            let may_be_filled = source.file != target.shape.file || column.is_not_null;
            match initial.and_then(|it| column.data_type.value(it, context)) {
                Some(value) => value.into_owned(),
                None if is_computed && may_be_filled => Value::Omitted,
                None => Value::Null,
            }
        };
        let added = new
            .columns
            .iter()
            .filter(|it| it.number as usize > source.fields.len())
            .map(added_value)
            .collect();
        Self { source, target, types, added, context }
    }

    /// The error says why there is no row.
    #[inline]
    pub fn decode<'a>(&'a self, side: &Side<'a>) -> std::result::Result<Decoded<'a>, &'static str> {
        match side.knowledge {
            Knowledge::Missing => Err(MISSING),
            Knowledge::Damaged => Err(DAMAGED),
            Knowledge::Certain | Knowledge::Uncertain | Knowledge::KeyOnly => {
                self.deform(side).ok_or(DAMAGED)
            }
        }
    }

    #[inline]
    fn deform<'a>(&'a self, side: &Side<'a>) -> Option<Decoded<'a>> {
        let mut columns = Columns::of(side.tail).filter(|it| it.count <= self.types.len())?;
        let (mut values, mut pointers) =
            (Vec::with_capacity(self.target.table.columns.len()), Vec::new());
        let mut left_out = FxHasher::default();
        for (index, (field, data_type)) in self.source.fields.iter().zip(&self.types).enumerate() {
            let datum = match index < columns.count {
                true => columns.next(field.storage)?,
                false => field.missing.as_deref().map(Datum::Plain),
            };
            let Some(data_type) = data_type else {
                field.column.inspect(|_| datum.hash(&mut left_out));
                continue;
            };
            values.push(match datum {
                None if side.knowledge == Knowledge::KeyOnly => unknown(KEY_ONLY),
                None => Value::Null,
                Some(Datum::Plain(bytes)) => {
                    data_type.value(bytes, self.context).unwrap_or(unknown(DAMAGED_VALUE))
                }
                Some(Datum::Compressed(bytes)) => self.owned_value(data_type, decompress(bytes)),
                Some(Datum::External(pointer)) => {
                    pointers.push((values.len(), pointer, &**data_type));
                    unknown(NOT_FOUND)
                }
            });
        }
        values.extend(self.added.iter().cloned());
        let is_sound = columns.is_at_end() && values.len() == self.target.table.columns.len();
        is_sound.then(|| Decoded {
            row: Row { table: &self.target.table, values },
            pointers,
            left_out: left_out.finish(),
            decoder: self,
        })
    }

    /// The value whose chunks have the bytes `stored`.
    fn long_value(
        &self,
        data_type: &Type,
        pointer: &VarattExternal,
        stored: Vec<u8>,
    ) -> Value<'static> {
        let raw = if pointer.is_compressed() { decompress(&stored) } else { Some(stored) };
        self.owned_value(data_type, raw.filter(|raw| raw.len() + 4 == pointer.va_rawsize as usize))
    }

    fn owned_value(&self, data_type: &Type, raw: Option<Vec<u8>>) -> Value<'static> {
        let value = raw.as_ref().and_then(|raw| data_type.value(raw, self.context));
        value.map_or(unknown(DAMAGED_VALUE), Value::into_owned)
    }
}

#[inline]
fn unknown(why: &'static str) -> Value<'static> {
    Value::Unknown(Cow::Borrowed(why))
}
