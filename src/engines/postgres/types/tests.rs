//! Against the bytes that a server stored and the text that it printed: see `testdata/postgres/values`.

use std::collections::{BTreeSet, HashMap};

use serde::Deserialize;

use super::*;

const SAMPLE: &[u8] = include_bytes!("../../../../testdata/postgres/values/values.jsonl.zst");
const OPAQUE: [&str; 8] =
    ["cube", "ean13", "int2vector", "jsonpath", "ltree", "money", "regclass", "seg"];

#[derive(Deserialize)]
struct Catalog {
    version: u8,
    types: HashMap<Oid, PgType>,
}

#[derive(Deserialize)]
struct PgType {
    schema: String,
    name: String,
    length: i16,
    align: char,
    is_by_value: bool,
    delimiter: char,
    kind: char,
    inner: Oid,
    labels: Vec<(Oid, String)>,
    fields: Vec<(i16, char, Oid)>,
}

impl Catalog {
    fn build(&self, oid: Oid) -> Arc<Type> {
        let row = &self.types[&oid];
        let name = |text: &str| Name::new(text.as_bytes(), Encoding::UTF8);
        let storage = Storage::new(row.length, row.align as u8);
        let field = |&(length, align, oid): &(i16, char, Oid)| {
            (Storage::new(length, align as u8), (oid != 0).then(|| self.build(oid)))
        };
        let kind = match row.kind {
            'a' => Kind::Array(self.build(row.inner)),
            'd' => Kind::Domain(self.build(row.inner)),
            'r' => Kind::Range(self.build(row.inner)),
            'm' => Kind::Multirange(self.build(row.inner)),
            'e' => Kind::Enum(row.labels.iter().map(|it| (it.0, it.1.clone().into())).collect()),
            'c' => Kind::Composite(row.fields.iter().map(field).collect()),
            _ => Kind::Base(Base::of(oid, row.name.as_bytes(), storage)),
        };
        let (schema, name) = (name(&row.schema), name(&row.name));
        let (is_by_value, delimiter) = (row.is_by_value, row.delimiter as u8);
        Arc::new(Type { oid, schema, name, storage, is_by_value, delimiter, kind })
    }

    fn named(&self, name: &str) -> Arc<Type> {
        self.build(*self.types.iter().find(|(_, row)| row.name == name).unwrap().0)
    }

    fn context(&self) -> Context {
        Context { encoding: Encoding::UTF8, version: Version(self.version) }
    }
}

struct Cell {
    /// The base type that its type is built on.
    table: String,
    of: Arc<Type>,
    bytes: Vec<u8>,
    printed: String,
}

fn sample() -> (Catalog, Vec<Cell>) {
    let decoder = ruzstd::decoding::StreamingDecoder::new(SAMPLE).unwrap();
    let text = std::io::read_to_string(decoder).unwrap();
    let (catalog, cells) = text.split_once('\n').unwrap();
    let catalog: Catalog = serde_json::from_str(catalog).unwrap();
    let cells = Vec::from_iter(cells.lines().map(|line| {
        let (table, oid, hex, printed): (_, _, &str, _) = serde_json::from_str(line).unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes = (0..hex.len()).step_by(2).map(byte).collect();
        Cell { table, of: catalog.build(oid), bytes, printed }
    }));
    (catalog, cells)
}

#[test]
fn each_value_is_what_the_server_printed() {
    let (catalog, cells) = sample();
    for Cell { table, of, bytes, printed } in &cells {
        let is_opaque = OPAQUE.contains(&table.as_str()) && of.name.text != "bool";
        let value = of.value(bytes, catalog.context());
        let is_right = match &value {
            Some(Value::Opaque { bytes: kept, .. }) => is_opaque && kept == bytes,
            Some(Value::Boolean(boolean)) => printed == if *boolean { "t" } else { "f" },
            Some(Value::Integer(integer)) => *printed == integer.to_string(),
            Some(Value::Real(real)) => {
                real.to_string() == printed.parse::<f64>().unwrap().to_string()
            }
            Some(Value::Blob(blob)) => *printed == format!("\\x{}", faster_hex::hex_string(blob)),
            Some(Value::Decimal(text) | Value::Text(text) | Value::Typed { text, .. }) => {
                text == printed
            }
            _ => false,
        };
        assert!(is_right, "{} {bytes:02x?}\nis {value:?}\nand not {printed:?}", of.name.text);
        assert_eq!(of.is_printable(), !is_opaque, "{}", of.name.text);
    }
    assert_eq!(BTreeSet::from_iter(cells.iter().map(|cell| &cell.table)).len(), 59);
}

#[test]
fn damaged_bytes_of_any_type_do_no_harm() {
    let (catalog, cells) = sample();
    let mut random = fastrand::Rng::with_seed(1);
    let (mut read, mut refused) = (0, 0);
    for Cell { of, bytes, .. } in cells.iter().flat_map(|cell| [cell; 8]) {
        let mut bytes = bytes.clone();
        let reach = bytes.len().min([12, 40, usize::MAX][random.usize(..3)]);
        let at = random.usize(..=reach);
        let (run, byte) = (random.usize(1..=8), random.u8(..));
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, byte),
            2 => bytes = cells[random.usize(..cells.len())].bytes.clone(),
            3 | 4 => bytes.iter_mut().skip(at).take(1).for_each(|it| *it ^= 1 << (byte % 8)),
            choice => {
                let byte = [0, 0xFF, byte][usize::from(choice - 5)];
                bytes.iter_mut().skip(at).take(run).for_each(|it| *it = byte);
            }
        }
        match of.value(&bytes, catalog.context()) {
            Some(Value::Text(text) | Value::Typed { text, .. }) => {
                assert!(!text.contains('\0'), "{} {bytes:02x?}", of.name.text);
                read += 1;
            }
            None => refused += 1,
            Some(_) => {}
        }
    }
    assert!(read > cells.len() && refused > cells.len(), "{read} read, {refused} refused");
}

#[test]
fn a_value_that_is_cut_short_is_refused() {
    let (catalog, cells) = sample();
    for Cell { of, bytes, .. } in &cells {
        let is_checked = matches!(of.kind, Kind::Composite(_))
            || matches!(of.kind, Kind::Base(Base::Jsonb | Base::Path | Base::Bit))
            || of.storage.length > 0;
        if is_checked && of.is_printable() {
            let cut = &bytes[..bytes.len().saturating_sub(4)];
            assert_eq!(of.value(cut, catalog.context()), None, "{} {cut:02x?}", of.name.text);
        }
    }
}

#[test]
fn an_extension_is_known_by_its_name_and_its_layout() {
    let (catalog, _) = sample();
    let varying = Storage::new(-1, b'i');
    assert_eq!(Base::of(9000, b"hstore", varying), Base::Other);
    assert_eq!(Base::of(20_000, b"vector", Storage::new(24, b'd')), Base::Other);
    for name in ["citext", "hstore", "vector"] {
        let (of, bytes) = (catalog.named(name), [1, 0, 0, 0, 7].as_slice());
        let type_name = format!("public.{name}").into();
        let expected = Value::Opaque { type_name, bytes: bytes.into() };
        assert_eq!(of.value(bytes, catalog.context()), Some(expected));
    }
}

#[test]
fn a_char_that_is_no_character_is_left_as_bytes_before_version_15() {
    let of = sample().0.named("char");
    let value = |encoding| of.value(&[0xE9], Context { encoding, version: Version(14) }).unwrap();
    assert_eq!(value(Encoding(8)), Value::Typed { type_name: "char".into(), text: "é".into() });
    assert!(matches!(value(Encoding::UTF8), Value::Opaque { .. }));
}

#[test]
fn a_label_that_is_not_known_is_not_guessed() {
    let (catalog, _) = sample();
    assert_eq!(catalog.named("mood").value(&7_u32.to_le_bytes(), catalog.context()), None);
}

#[test]
fn a_short_value_with_a_huge_text_is_left_as_bytes() {
    let (catalog, _) = sample();
    // An array of 1e131068, a thousand times.
    let words = [&[1, 0, 1700, 1000, 1][..], &[10 << 2, 0x7FFF << 16, 1].repeat(1000)].concat();
    let bytes = Vec::from_iter(words.into_iter().flat_map(u32::to_le_bytes));
    let expected = Value::Opaque { type_name: "_numeric".into(), bytes: bytes.clone().into() };
    assert_eq!(catalog.named("_numeric").value(&bytes, catalog.context()), Some(expected));
}
