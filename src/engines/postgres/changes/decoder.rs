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
use crate::rows::{Column, Keys, Row, Table, Value};

const MISSING: &str = "the WAL has no image of the page that held some rows, and no copy of that page has them; one in a base backup may (--from-backup)";
const DAMAGED: &str = "a page or a tuple is damaged, or does not fit the table's columns";
const DAMAGED_VALUE: &str = "a value is damaged, or is not of its column's type";
const KEY_ONLY: &str = "the WAL holds only the key of some old rows";

/// The columns that rows are given with.
pub struct Target {
    pub shape: Arc<Shape>,
    pub table: Arc<Table>,
    /// The latest keys, which restored rows must respect. Only an undo's target has them.
    pub keys: Keys,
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
        Self { shape, table: Arc::new(table), keys: Keys::default() }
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

/// What a tuple has beyond the values of its row.
#[derive(Default)]
pub struct Rest<'a> {
    /// The long values that have yet to be fetched.
    pub pointers: Vec<Pointer<'a>>,
    /// A hash of its values in the columns that the target no longer has.
    pub left_out: u64,
}

pub struct Pointer<'a> {
    /// In the row.
    place: usize,
    external: VarattExternal,
    data_type: &'a Type,
    decoder: &'a Decoder,
}

/// Fills in the old and the new row of a change. `fetch` gives the bytes of a value's chunks. The same
/// pointer in both proves the value unchanged. It is then read once, and only if `is_needed` says so of
/// its place.
pub fn fetch_long_values(
    rows: [&mut Option<Row<'_>>; 2],
    rests: &mut [Rest<'_>; 2],
    is_needed: impl Fn(usize) -> bool,
    fetch: &mut dyn FnMut(&VarattExternal) -> Result<Fetched>,
) -> Result<()> {
    for side in 0..2 {
        for Pointer { place, external, data_type, decoder } in
            std::mem::take(&mut rests[side].pointers)
        {
            let later = &mut rests[1].pointers;
            let twin = later.iter().position(|it| (it.place, it.external) == (place, external));
            let has_twin = twin.map(|index| later.swap_remove(index)).is_some();
            let value = match has_twin && !is_needed(place) {
                true => Value::Omitted,
                false => match fetch(&external)? {
                    Ok(stored) => decoder.long_value(data_type, &external, stored),
                    Err(why) => unknown(why),
                },
            };
            if has_twin {
                rows[1].iter_mut().for_each(|row| row.values[place] = value.clone());
            }
            if let Some(row) = rows[side] {
                row.values[place] = value;
            }
        }
    }
    Ok(())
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
        let is_added = |column: &Attribute| column.number as usize > source.fields.len();
        let new_keys = || {
            target
                .keys
                .unique
                .iter()
                .filter(|key| key.iter().all(|part| is_added(&new.columns[part.column])))
        };
        let added_value = |(place, column): (usize, &Attribute)| {
            // Where all rows must differ in the new columns, the value that all got at first cannot serve.
            let is_unique = new_keys().flatten().any(|part| part.column == place);
            let initial =
                names.initial_value(new.database.oid, new.oid, column).filter(|_| !is_unique);
            let is_computed = column.has_default
                || column.identity != 0
                || matches!(column.data_type.kind, Kind::Domain(_));
            // Only a rewrite can have filled the column with anything else than its initial value.
            let may_be_filled = source.file != target.shape.file || column.is_not_null || is_unique;
            match initial.and_then(|it| column.data_type.value(it, context)) {
                Some(value) => value.into_owned(),
                None if is_computed && may_be_filled => Value::Omitted,
                None => Value::Null,
            }
        };
        let added =
            new.columns.iter().enumerate().filter(|it| is_added(it.1)).map(added_value).collect();
        Self { source, target, types, added, context }
    }

    /// Whether the target has a new column that must be filled, and nothing to fill it with.
    pub fn lacks_a_value(&self) -> bool {
        let columns = self.target.shape.definition.columns.iter().rev();
        columns
            .zip(self.added.iter().rev())
            .any(|(column, value)| column.is_not_null && value.is_null())
    }

    /// Sets `row` and `rest`, or says why there is no row. Returning them would copy each twice.
    /// `old` is a tuple that this decoder has read, with its row. What the two share is not read again.
    #[inline]
    pub fn decode<'a>(
        &'a self,
        side: &Side<'a>,
        old: Option<(&Side<'a>, &Row<'a>)>,
        row: &mut Option<Row<'a>>,
        rest: &mut Rest<'a>,
    ) -> std::result::Result<(), &'static str> {
        match side.knowledge {
            Knowledge::Missing => return Err(MISSING),
            Knowledge::Damaged => return Err(DAMAGED),
            Knowledge::Certain | Knowledge::Uncertain | Knowledge::KeyOnly => {}
        }
        let table = &self.target.table;
        let values = table.columns.iter().map(|_| Value::Null).collect();
        let new = row.insert(Row { table, values });
        self.deform(side, old, &mut new.values, rest).ok_or_else(|| {
            (*row, *rest) = (None, Rest::default());
            DAMAGED
        })
    }

    #[inline]
    fn deform<'a>(
        &'a self,
        side: &Side<'a>,
        old: Option<(&Side<'a>, &Row<'a>)>,
        values: &mut [Value<'a>],
        rest: &mut Rest<'a>,
    ) -> Option<()> {
        let mut columns = Columns::of(side.tail).filter(|it| it.count <= self.types.len())?;
        let (mut values, mut left_out) = (values.iter_mut().enumerate(), FxHasher::default());
        let mut old = old.and_then(|(side, row)| Some((Columns::of(side.tail)?, &row.values)));
        for (index, (field, data_type)) in self.source.fields.iter().zip(&self.types).enumerate() {
            let earlier = old
                .as_mut()
                .filter(|it| index < it.0.count)
                .and_then(|(columns, values)| Some((columns.next(field.storage)??, *values)));
            let datum = match index < columns.count {
                true => columns.next(field.storage)?,
                false => field.missing.as_deref().map(Datum::Plain),
            };
            let Some(data_type) = data_type else {
                field.column.inspect(|_| datum.hash(&mut left_out));
                continue;
            };
            let (place, value) = values.next()?;
            match datum {
                None if side.knowledge == Knowledge::KeyOnly => *value = unknown(KEY_ONLY),
                None => {}
                Some(datum @ (Datum::Plain(_) | Datum::Compressed(_)))
                    if let Some((_, values)) =
                        earlier.filter(|it| !data_type.is_number() && it.0 == datum) =>
                {
                    *value = values[place].clone()
                }
                Some(Datum::Plain(bytes)) => data_type
                    .read_into(value, bytes, self.context)
                    .unwrap_or_else(|| *value = unknown(DAMAGED_VALUE)),
                Some(Datum::Compressed(bytes)) => {
                    *value = self.owned_value(data_type, decompress(bytes))
                }
                Some(Datum::External(external)) => {
                    *value = unknown(NOT_FOUND);
                    rest.pointers.push(Pointer { place, external, data_type, decoder: self });
                }
            }
        }
        let is_sound = columns.is_at_end() && values.len() == self.added.len();
        values.zip(&self.added).for_each(|((_, value), added)| *value = added.clone());
        rest.left_out = left_out.finish();
        is_sound.then_some(())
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
