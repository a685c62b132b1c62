//! A table's columns and their types, at any moment.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::column_forms::{
    ForeignKey, FormDataPgAttribute, FormDataPgEnum, FormDataPgIndex, FormDataPgRange,
    FormDataPgType,
};
use super::forms::{PG_ATTRIBUTE, PG_CONSTRAINT, PG_ENUM, PG_INDEX, PG_RANGE, PG_TYPE};
use super::{Moment, Names, Relations, Rows};
use crate::engines::postgres::definition::{Attribute, Database, Definition, Name};
use crate::engines::postgres::encoding::Encoding;
use crate::engines::postgres::heap_page::HeapTuple;
use crate::engines::postgres::layout::Oid;
use crate::engines::postgres::types::tuple::Storage;
use crate::engines::postgres::types::{Base, Kind, Type};
use crate::engines::postgres::unpack::Unpacker;
use crate::record::Lsn;

/// Damaged catalogs could make a type part of itself.
const MAX_DEPTH: usize = 32;
/// These look like arrays in `pg_type`, but are printed otherwise.
const VECTOR_TYPES: [Oid; 2] = [22, 30];

/// The catalogs of one database that only values need.
pub struct Schema {
    attributes: Rows<(Oid, i16), FormDataPgAttribute>,
    types: Rows<Oid, FormDataPgType>,
    /// By type, and then by their own OID.
    labels: Rows<(Oid, Oid), FormDataPgEnum>,
    ranges: Rows<Oid, FormDataPgRange>,
    /// By table, and then by their own OID.
    pub indexes: Rows<(Oid, Oid), FormDataPgIndex>,
    pub foreign_keys: Rows<(Oid, Oid), ForeignKey>,
    pub depths: OnceLock<FxHashMap<Oid, i32>>,
}

/// A table's definition, with what it takes to read its tuples.
#[derive(Clone)]
pub struct Shape {
    pub definition: Arc<Definition>,
    /// One for each attribute. A dropped one still takes room in the tuples that had it.
    pub fields: Vec<Field>,
    pub file: u32,
    /// Where in the WAL it holds.
    pub span: Range<Lsn>,
}

#[derive(Clone)]
pub struct Field {
    pub storage: Storage,
    /// Its place among the definition's columns, if it is one.
    pub column: Option<usize>,
    /// Its value in a tuple that is too short to have it. `None` stands for NULL.
    pub missing: Option<Vec<u8>>,
}

/// Looks things up in one database, at one moment.
pub(super) struct View<'a> {
    pub relations: &'a Relations,
    pub schema: &'a Schema,
    pub moment: &'a Moment,
    database: Arc<Database>,
    types: FxHashMap<Oid, Arc<Type>>,
}

impl Names {
    pub(super) fn view<'a>(&'a self, database: Oid, moment: &'a Moment) -> Option<View<'a>> {
        let relations = self.relations(database)?;
        let schema = relations.schema.get_or_init(|| self.read_schema(database, relations));
        let nameless =
            || Arc::new(Database { oid: database, name: None, encoding: Encoding::SQL_ASCII });
        let database = self.databases().get(&database).cloned().unwrap_or_else(nameless);
        Some(View { relations, schema, moment, database, types: FxHashMap::default() })
    }

    /// `None` unless the catalogs have the table and all its columns at that moment.
    pub fn shape(&self, database: Oid, table: Oid, moment: &Moment) -> Option<Shape> {
        self.view(database, moment)?.shape(table)
    }

    /// `shape` with its types as they are now, where they still exist. They can have changed since its
    /// table was dropped.
    pub fn with_latest_types(&self, shape: &Shape) -> Option<Shape> {
        let (now, mut definition) = (Moment::at(Lsn::MAX - 1, false), (*shape.definition).clone());
        let mut view = self.view(definition.database.oid, &now)?;
        for column in &mut definition.columns {
            view.data_type(column.data_type.oid, 0).inspect(|it| column.data_type = it.clone());
        }
        Some(Shape { definition: Arc::new(definition), ..shape.clone() })
    }

    /// The end of the WAL and of the data directory; or, for a dropped table, just before that.
    pub fn last_moment(&self, database: Oid, table: Oid) -> Option<Moment> {
        Moment::last_of(self.relations(database)?.classes.get(&table)?)
    }

    /// What a column was given in the rows that its table had when it was added. A rewrite clears that
    /// from the catalog.
    pub fn initial_value(&self, database: Oid, table: Oid, column: &Attribute) -> Option<&[u8]> {
        let versions =
            self.relations(database)?.schema.get()?.attributes.get(&(table, column.number))?;
        let of_same_type =
            versions.iter().filter(|it| it.is_committed && it.row.atttypid == column.data_type.oid);
        of_same_type.filter_map(|it| it.row.attmissingval.as_deref()).next()
    }

    #[cold]
    fn read_schema(&self, database: Oid, relations: &Relations) -> Schema {
        let (version, class) =
            (self.version, |oid| relations.classes.get(&oid).into_iter().flatten());
        fn data<'a>(row: &HeapTuple<'a>) -> Unpacker<'a> {
            Unpacker(row.columns())
        }
        Schema {
            attributes: self.rows(database, PG_ATTRIBUTE, [], |row| {
                let form = FormDataPgAttribute::of(row, version).filter(|it| it.attnum > 0)?;
                Some(((form.attrelid, form.attnum), form))
            }),
            types: self.rows(database, PG_TYPE, [], |row| {
                data(row).read_with((version,)).map(|it: FormDataPgType| (it.oid, it))
            }),
            labels: self.rows(database, PG_ENUM, class(PG_ENUM), |row| {
                data(row).read().map(|it: FormDataPgEnum| ((it.enumtypid, it.oid), it))
            }),
            ranges: self.rows(database, PG_RANGE, class(PG_RANGE), |row| {
                data(row).read_with((version,)).map(|it: FormDataPgRange| (it.rngtypid, it))
            }),
            indexes: self.rows(database, PG_INDEX, class(PG_INDEX), |row| {
                FormDataPgIndex::of(row, version).map(|it| ((it.indrelid, it.indexrelid), it))
            }),
            foreign_keys: self.rows(database, PG_CONSTRAINT, class(PG_CONSTRAINT), |row| {
                ForeignKey::of(row, version).map(|it| ((it.conrelid, it.oid), it))
            }),
            depths: OnceLock::new(),
        }
    }
}

impl<'a> View<'a> {
    /// The rows in force whose key opens with `owner`.
    pub fn all_of<T>(
        &self,
        rows: &'a Rows<(Oid, Oid), T>,
        owner: Oid,
    ) -> impl Iterator<Item = &'a T> + use<'a, T> {
        let moment = self.moment;
        rows.range((owner, 0)..=(owner, Oid::MAX))
            .filter_map(move |(_, versions)| moment.pick(versions))
    }

    fn name(&self, bytes: &[u8]) -> Name {
        Name::new(bytes, self.database.encoding)
    }

    fn namespace(&self, oid: Oid) -> Option<Name> {
        let versions = self.relations.namespaces.get(&oid)?;
        Some(self.name(&self.moment.pick(versions)?.name.0))
    }

    fn attributes(&self, relation: Oid) -> Option<Vec<&'a FormDataPgAttribute>> {
        let class = self.moment.pick(self.relations.classes.get(&relation)?)?;
        (1..=class.relnatts)
            .map(|number| self.moment.pick(self.schema.attributes.get(&(relation, number))?))
            .collect()
    }

    pub fn shape(&mut self, table: Oid) -> Option<Shape> {
        let class = self.moment.pick(self.relations.classes.get(&table)?)?;
        let (mut columns, mut fields) = (Vec::new(), Vec::new());
        for form in self.attributes(table)? {
            let column = form.is_stored().then_some(columns.len());
            fields.push(Field {
                storage: form.storage(),
                column,
                missing: form.attmissingval.clone(),
            });
            if column.is_some() {
                columns.push(Attribute {
                    number: form.attnum,
                    name: self.name(&form.attname.0),
                    data_type: self
                        .data_type(form.atttypid, 0)
                        .filter(|it| it.storage.length == form.attlen)?,
                    type_modifier: form.atttypmod,
                    is_not_null: form.attnotnull,
                    has_default: form.atthasdef,
                    identity: form.attidentity,
                    is_generated: form.attgenerated != 0,
                });
            }
        }
        let primary = self.all_of(&self.schema.indexes, table).filter(|index| index.indisprimary);
        let primary_key =
            primary.filter_map(|index| places(&columns, &index.unique_columns)).last();
        let definition = Definition {
            database: self.database.clone(),
            oid: table,
            schema: self.namespace(class.relnamespace)?,
            name: self.name(&class.relname.0),
            relkind: class.relkind,
            is_unlogged: class.is_unlogged(),
            is_partition: class.relispartition != 0,
            columns,
            primary_key: primary_key.unwrap_or_default(),
        };
        Some(Shape {
            definition: Arc::new(definition),
            fields,
            file: class.relfilenode,
            span: self.moment.span(),
        })
    }

    fn data_type(&mut self, oid: Oid, depth: usize) -> Option<Arc<Type>> {
        if let Some(known) = self.types.get(&oid) {
            return Some(known.clone());
        }
        let form = self.moment.pick(self.schema.types.get(&oid)?).filter(|_| depth < MAX_DEPTH)?;
        let (storage, ranges) = (Storage::new(form.typlen, form.typalign), &self.schema.ranges);
        let kind = match form.typtype {
            b'd' => Kind::Domain(self.data_type(form.typbasetype, depth + 1)?),
            b'e' => Kind::Enum(
                self.all_of(&self.schema.labels, oid)
                    .map(|it| (it.oid, it.enumlabel.0.to_vec()))
                    .collect(),
            ),
            b'r' => Kind::Range(
                self.data_type(self.moment.pick(ranges.get(&oid)?)?.rngsubtype, depth + 1)?,
            ),
            b'm' => {
                let range = ranges.values().flatten().find(|it| it.row.rngmultitypid == oid)?;
                Kind::Multirange(self.data_type(range.row.rngtypid, depth + 1)?)
            }
            b'c' => {
                let attributes = self.attributes(form.typrelid)?;
                let field = |form: &FormDataPgAttribute| match form.attisdropped {
                    true => Some((form.storage(), None)),
                    false => {
                        Some((form.storage(), Some(self.data_type(form.atttypid, depth + 1)?)))
                    }
                };
                Kind::Composite(attributes.into_iter().map(field).collect::<Option<_>>()?)
            }
            _ if form.typelem != 0 && form.typlen == -1 && !VECTOR_TYPES.contains(&oid) => {
                Kind::Array(self.data_type(form.typelem, depth + 1)?)
            }
            _ => Kind::Base(Base::of(oid, &form.typname.0, storage)),
        };
        let data_type = Arc::new(Type {
            oid,
            schema: self.namespace(form.typnamespace)?,
            name: self.name(&form.typname.0),
            storage,
            is_by_value: form.typbyval,
            delimiter: form.typdelim,
            kind,
        });
        self.types.insert(oid, data_type.clone());
        Some(data_type)
    }
}

/// The places of the columns with these numbers. `None` if one is not there, or if there are none.
pub(super) fn places(columns: &[Attribute], numbers: &[i16]) -> Option<Vec<usize>> {
    let place = |&number: &i16| columns.iter().position(|column| column.number == number);
    numbers.iter().map(place).collect::<Option<Vec<_>>>().filter(|places| !places.is_empty())
}
