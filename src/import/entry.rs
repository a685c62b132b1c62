//! The entries of a dump in JSON or YAML, and what each adds to a log.

use std::borrow::Cow;
use std::fmt;

use serde::de::{IgnoredAny, Visitor};
use serde::{Deserialize, Deserializer};

use crate::error::{Error, ErrorKind, Result};
use crate::format::Role;
use crate::format::text::{
    Builder, DAMAGE_ADVICE, Draft, DraftBody, Literal, Spot, excerpt, parse_time, vocabulary,
};
use crate::record::{Element, Kind, Lsn, Method, Time, TxnId, ValueType};
use crate::{limits, yaml};

/// One entry. A field that is not known is refused: misspelt, it would be lost in silence.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a record, with its `type` and other fields")]
pub struct Entry {
    lsn: Option<Lsn>,
    #[serde(rename = "type")]
    kind_name: String,
    txn: Option<String>,
    element: Option<String>,
    /// Whether an `element` such as `@5` is a name, and not an offset.
    named: Option<bool>,
    before: Option<String>,
    after: Option<String>,
    old_length: Option<u64>,
    new_length: Option<u64>,
    element_length: Option<u64>,
    active: Option<Vec<String>>,
    kind: Option<u64>,
    payload: Option<String>,
    time: Option<String>,
    #[serde(default)]
    inert: bool,

    // The header.
    method: Option<String>,
    role: Option<String>,
    first_lsn: Option<Lsn>,
    mark: Option<Lsn>,
    elements: Option<Vec<ElementEntry>>,
    transactions: Option<Vec<TransactionEntry>>,

    // What a dump adds for its reader.
    #[serde(rename = "offset")]
    _offset: Option<IgnoredAny>,
    #[serde(rename = "length")]
    _length: Option<IgnoredAny>,
    #[serde(rename = "page")]
    _page: Option<IgnoredAny>,
    #[serde(rename = "owner")]
    _owner: Option<IgnoredAny>,
}

/// Only the `type` of an entry.
#[derive(Deserialize)]
pub struct Typed {
    #[serde(rename = "type")]
    name: String,
}

impl Typed {
    /// The refusal, if the entry stands for lost records.
    pub fn damage(&self, spot: Spot) -> Option<Error> {
        (self.name == "damage").then(|| lost_to_damage(spot))
    }
}

fn lost_to_damage(spot: Spot) -> Error {
    spot.blame(wrong("this entry stands for records lost to damage", DAMAGE_ADVICE))
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct ElementEntry {
    name: String,
    offset: u64,
    length: u64,
    #[serde(rename = "type")]
    value_type: String,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct TransactionEntry {
    name: String,
    #[serde(deserialize_with = "saturating")]
    number: u64,
}

/// A number too large for 64 bits is still one that a limit can refuse by name.
fn saturating<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    struct Number;
    impl Visitor<'_> for Number {
        type Value = u64;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a whole number, 0 or more")
        }

        fn visit_u64<E>(self, number: u64) -> Result<u64, E> {
            Ok(number)
        }

        fn visit_u128<E>(self, number: u128) -> Result<u64, E> {
            Ok(number.try_into().unwrap_or(u64::MAX))
        }

        fn visit_f64<E: serde::de::Error>(self, number: f64) -> Result<u64, E> {
            let fault = || E::invalid_type(serde::de::Unexpected::Float(number), &self);
            (number >= u64::MAX as f64).then_some(u64::MAX).ok_or_else(fault)
        }
    }
    input.deserialize_any(Number)
}

/// What a dump's header says of the log itself.
#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub role: Role,
    pub mark: Option<Lsn>,
}

/// Gathers a dump's entries.
#[derive(Default)]
pub struct Gatherer {
    pub builder: Builder,
    pub header: Option<Header>,
}

impl Gatherer {
    pub fn add(&mut self, mut entry: Entry, spot: Spot) -> Result<()> {
        if entry.kind_name == "damage" {
            return Err(lost_to_damage(spot));
        }
        if entry.kind_name.trim().eq_ignore_ascii_case("header") {
            return self.add_header(entry).map_err(|error| spot.blame(error));
        }
        let is_named = entry.element.as_ref().is_some_and(|element| {
            let is_declared = || self.builder.symbols.is_declared(element);
            vocabulary::offset(element).is_none() || entry.named.take().unwrap_or_else(is_declared)
        });
        let draft = entry.take_draft(is_named).map_err(|error| spot.blame(error))?;
        if self.builder.count() == 0 {
            let stated = &mut self.builder.stated;
            stated.first_lsn = stated.first_lsn.or(draft.number.filter(|&lsn| lsn > 0));
        }
        self.builder.push(&draft, spot)
    }

    fn add_header(&mut self, mut entry: Entry) -> Result<()> {
        if self.header.is_some() || self.builder.count() > 0 {
            return Err(wrong(
                "a header stands after other entries",
                "Keep one header, at the start.",
            ));
        }
        let Builder { stated, symbols, .. } = &mut self.builder;
        let method = entry.method.take().map(|name| name.parse::<Method>()).transpose();
        stated.method = method.map_err(|error| wrong(error.message(), error.advice()))?;
        stated.first_lsn = entry.first_lsn.take().filter(|&lsn| lsn > 0);
        let roles = [Role::Live, Role::Archive, Role::Rescue];
        let role = entry
            .role
            .take()
            .map_or(Ok(Role::Live), |name| choose(&name, "a role", roles, Role::name))?;
        self.header = Some(Header { role, mark: entry.mark.take() });
        for ElementEntry { name, offset, length, value_type } in
            entry.elements.take().unwrap_or_default()
        {
            let types = [ValueType::Integer, ValueType::Text, ValueType::Bytes];
            let value_type = choose(&value_type, "a type of element", types, ValueType::name)?;
            let length = u32::try_from(length).unwrap_or(u32::MAX);
            symbols.declare_element(Element { name: &name, offset, length, value_type })?;
        }
        for txn in entry.transactions.take().unwrap_or_default() {
            symbols.declare_txn(TxnId(txn.number), &txn.name)?;
        }
        entry.refuse_leftovers()
    }
}

impl Entry {
    /// The entry in a YAML document that starts on `line`, unless the document is empty.
    pub fn from_yaml(document: &mut String, line: u64) -> Result<Option<Self>> {
        if !yaml::has_too_many_nodes(document) {
            return yaml::parse_document_at(document, line);
        }
        let elements = yaml::take_list(document, line, "elements", limits::CATALOG)?;
        let transactions = yaml::take_list(document, line, "transactions", limits::CATALOG)?;
        let active = yaml::take_list(document, line, "active", limits::OPEN_TRANSACTIONS)?;
        let entry: Self = yaml::parse_document_at(document, line)?;
        Ok(Some(Self {
            elements: put_back(entry.elements, elements, line)?,
            transactions: put_back(entry.transactions, transactions, line)?,
            active: put_back(entry.active, active, line)?,
            ..entry
        }))
    }

    /// `is_named` says whether the entry's element is a name, and not an offset.
    fn take_draft(&mut self, is_named: bool) -> Result<Draft<'static>> {
        if self.inert {
            return Err(wrong(
                "this record is inert: its own engine passes over it, and a native log would apply it",
                "Delete the record, or its `inert` field to have it applied.",
            ));
        }
        let kind = choose(&self.kind_name, "a type of record", Kind::ALL, Kind::name)?;
        let missing = |field: &str| {
            wrong(format!("a record of type {} needs `{field}`", kind.name()), "Add the field.")
        };
        let name = |name: Option<String>, field| {
            name.filter(|name| !name.is_empty()).map(Cow::Owned).ok_or_else(|| missing(field))
        };
        let literal = |text: Cow<'static, str>| Literal { text, is_quoted: false };
        let subject = |text| Literal { text, is_quoted: is_named };
        let body = match kind {
            Kind::Start | Kind::Commit | Kind::Abort | Kind::End => {
                DraftBody::Marker(kind, name(self.txn.take(), "txn")?)
            }
            Kind::Update if self.before.is_none() && self.after.is_none() => {
                return Err(missing("before` or `after"));
            }
            Kind::Update => DraftBody::Update {
                txn: name(self.txn.take(), "txn")?,
                subject: subject(name(self.element.take(), "element")?),
                values: [self.before.take(), self.after.take()]
                    .map(|value| value.map(|text| value_of(text, is_named))),
                is_labelled: true,
            },
            Kind::Resize => DraftBody::Resize {
                txn: name(self.txn.take(), "txn")?,
                lengths: [
                    self.old_length.take().ok_or_else(|| missing("old_length"))?,
                    self.new_length.take().ok_or_else(|| missing("new_length"))?,
                ],
            },
            Kind::Read => DraftBody::Read {
                txn: name(self.txn.take(), "txn")?,
                subject: subject(name(self.element.take(), "element")?),
                length: self.element_length.take(),
            },
            Kind::Checkpoint | Kind::CheckpointStart => {
                let active = self.active.take().unwrap_or_default().into_iter();
                DraftBody::Checkpoint(
                    kind,
                    active.map(|txn| name(Some(txn), "active")).collect::<Result<_>>()?,
                )
            }
            Kind::CheckpointEnd => DraftBody::Checkpoint(kind, Vec::new()),
            Kind::Operation => {
                return Err(wrong(
                    "only the engine that wrote this operation can apply it, so no native log can hold it",
                    "Read the original log with the other commands.",
                ));
            }
            Kind::Other => DraftBody::Other {
                kind: self.kind.take().ok_or_else(|| missing("kind"))?,
                payload: literal(name(self.payload.take(), "payload")?),
            },
        };
        let is_timed = !matches!(kind, Kind::Update | Kind::Resize | Kind::Read);
        let time = self.time.take_if(|_| is_timed).map(|stamp| {
            parse_time(&stamp).or_else(|| stamp.parse().ok().map(Time)).ok_or_else(|| {
                wrong(
                    format!("`{}` is not a time", excerpt(&stamp)),
                    "Write it as 2026-03-01T14:02:05.000Z.",
                )
            })
        });
        self.refuse_leftovers()?;
        Ok(Draft { body, number: self.lsn, time: time.transpose()? })
    }

    fn refuse_leftovers(&self) -> Result<()> {
        macro_rules! first_present {
            ($($field:ident),*) => { None$(.or(self.$field.as_ref().map(|_| stringify!($field))))* };
        }
        let field = first_present!(
            txn,
            element,
            named,
            before,
            after,
            old_length,
            new_length,
            element_length,
            active,
            kind,
            payload,
            time,
            method,
            role,
            first_lsn,
            mark,
            elements,
            transactions
        );
        field.map_or(Ok(()), |field| {
            Err(wrong(
                format!("an entry of type {} has no `{field}`", self.kind_name),
                "Delete the field, or correct the type.",
            ))
        })
    }
}

/// The list that was `taken` from a document, unless the parser found no empty one `left` there:
/// then those lines were part of some text.
fn put_back<T>(left: Option<Vec<T>>, taken: Option<Vec<T>>, line: u64) -> Result<Option<Vec<T>>> {
    if taken.is_some() && !left.as_ref().is_some_and(Vec::is_empty) {
        return Err(
            Spot { line, column: 1, ..Spot::default() }.blame(limits::YAML_NODES.exceeded())
        );
    }
    Ok(taken.or(left))
}

/// All values are strings here. One that a dump would write only for text stays text.
fn value_of(text: String, is_named: bool) -> Literal<'static> {
    let is_text = text.starts_with('+') || text.bytes().any(|byte| byte.is_ascii_uppercase());
    Literal { is_quoted: is_named && is_text, text: text.into() }
}

fn choose<T: Copy, const N: usize>(
    name: &str,
    what: &str,
    choices: [T; N],
    name_of: fn(T) -> &'static str,
) -> Result<T> {
    choices
        .into_iter()
        .find(|&choice| name_of(choice).eq_ignore_ascii_case(name.trim()))
        .ok_or_else(|| {
            wrong(
                format!("`{}` is not {what}", excerpt(name)),
                format!("Use one of: {}.", choices.map(name_of).join(", ")),
            )
        })
}

fn wrong(message: impl Into<String>, advice: impl Into<String>) -> Error {
    Error::new(ErrorKind::Syntax, message, advice)
}
