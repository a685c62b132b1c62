//! The tables that the databases are made of, and their values.

use fastrand::Rng;
use rusqlite::types::Value;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// Unique, and never updated.
    Name,
    Uuid,
    Shop,
    Count,
    Price,
    /// So long that a page of 4,096 bytes holds about 24 rows.
    Words,
    LongText,
    LongBlob,
    /// A small value of any type.
    Any,
}
use Kind::*;

#[derive(Debug, PartialEq)]
pub struct Shape {
    pub name: &'static str,
    /// What follows the name in CREATE TABLE.
    pub definition: &'static str,
    /// The column that numbers the rows from 1. No number is used twice.
    pub number: &'static str,
    /// The other columns. The first is the one to index, and any but a name or key is updated.
    pub columns: &'static [(&'static str, Kind)],
    /// The definitions of the last columns, which are added when half of the rows are there.
    pub added: &'static [&'static str],
}

const fn shape(
    name: &'static str,
    definition: &'static str,
    columns: &'static [(&'static str, Kind)],
) -> Shape {
    Shape { name, definition, number: "rowid", columns, added: &[] }
}

pub const ORDERS: Shape = shape(
    "orders",
    "(id INTEGER PRIMARY KEY, code TEXT, customer INTEGER, total REAL, note TEXT)",
    &[("customer", Count), ("code", Name), ("total", Price), ("note", Words)],
);
pub const TWIN: Shape = Shape { name: "twin", ..ORDERS };
pub const USERS: Shape = shape(
    "users",
    "(uuid TEXT PRIMARY KEY, name TEXT, logins INTEGER, motto TEXT)",
    &[("logins", Count), ("name", Name), ("uuid", Uuid), ("motto", Words)],
);
pub const STOCK: Shape = Shape {
    number: "item",
    ..shape(
        "stock",
        "(label TEXT, shop TEXT, item INTEGER, price REAL, note TEXT, PRIMARY KEY (shop, item)) WITHOUT ROWID",
        &[("price", Price), ("label", Name), ("shop", Shop), ("note", Words)],
    )
};
pub const DOCUMENTS: Shape = shape(
    "documents",
    "(id INTEGER PRIMARY KEY, title TEXT, views INTEGER, body TEXT)",
    &[("views", Count), ("title", Name), ("body", LongText)],
);
pub const PEOPLE: Shape = Shape {
    added: &["city TEXT DEFAULT 'nowhere'", "visits INTEGER"],
    ..shape(
        "people",
        "(id INTEGER PRIMARY KEY, name TEXT, about TEXT, score REAL)",
        &[("about", Words), ("name", Name), ("score", Price), ("city", Shop), ("visits", Count)],
    )
};
pub const EVENTS: Shape = shape(
    "events",
    "(id INTEGER PRIMARY KEY, at INTEGER, who TEXT, what TEXT)",
    &[("at", Count), ("who", Name), ("what", Name)],
);
pub const FILES: Shape = shape(
    "files",
    "(id INTEGER PRIMARY KEY, name TEXT, size INTEGER, content BLOB)",
    &[("name", Name), ("size", Count), ("content", LongBlob)],
);
pub const SINGLES: Shape = shape("singles", "(a)", &[("a", Any)]);
pub const PAIRS: Shape = shape("pairs", "(id INTEGER PRIMARY KEY, n INTEGER)", &[("n", Count)]);
pub const TRIPLES: Shape = shape("triples", "(a, b, c)", &[("a", Any), ("b", Any), ("c", Any)]);
/// A full-text table, whose rows are stored in `search_content`.
pub const SEARCH: Shape = shape(
    "search",
    "USING fts5(title, summary, body)",
    &[("title", Name), ("summary", Words), ("body", Words)],
);

/// Tables as most applications have them.
pub const USUAL: [&Shape; 7] = [&PEOPLE, &ORDERS, &TWIN, &USERS, &STOCK, &DOCUMENTS, &EVENTS];
/// Tables whose rows are hard to recognise.
pub const AWKWARD: [&Shape; 4] = [&FILES, &SINGLES, &PAIRS, &TRIPLES];

impl Shape {
    pub fn column(&self, kind: Kind) -> Option<&'static str> {
        self.columns.iter().find(|it| it.1 == kind).map(|it| it.0)
    }

    pub fn overflows(&self) -> bool {
        self.column(LongText).or(self.column(LongBlob)).is_some()
    }
}

fn words(rng: &mut Rng, bytes: usize) -> String {
    const WORDS: [&str; 12] = [
        "paid ",
        "late ",
        "it's ",
        "parcel ",
        "café ",
        "返品 ",
        "north ",
        "again;\n",
        "🙂 ",
        "blue ",
        "of ",
        "delivery ",
    ];
    let mut text = String::new();
    while text.len() < bytes {
        text += WORDS[rng.usize(..WORDS.len())];
    }
    text
}

impl Kind {
    pub fn value(self, rng: &mut Rng, page_size: usize) -> Value {
        let (short, long) = (rng.usize(70..190), rng.usize(page_size * 5 / 4..page_size * 3));
        match self {
            Name => format!("name-{:012x}", rng.u64(..1 << 48)).into(),
            Uuid => format!("{:036x}", rng.u128(..)).into(),
            // Each encoding sorts these in another order.
            Shop => format!("{}-{}", ["Oslo", "Łódź", "Évry", "東京"][rng.usize(..4)], rng.u8(..9))
                .into(),
            Count => (rng.i64(0..1 << 24) >> rng.u8(..24)).into(),
            // Few digits, so that any JSON parser reads them exactly.
            Price => (f64::from(rng.u32(..100_000)) / 20.0).into(),
            Words => words(rng, short).into(),
            LongText => words(rng, long).into(),
            // No zeros, since a blob that ends in a page of them is rightly suspect.
            LongBlob => Vec::from_iter((0..long).map(|_| rng.u8(1..))).into(),
            Any => match rng.u8(..6) {
                0 => Value::Null,
                1 => rng.i64(-1..3).into(),
                2 => rng.i64(..).into(),
                3 => Price.value(rng, page_size),
                4 => words(rng, short % 8).into(),
                _ => Vec::from_iter((0..short % 6).map(|_| rng.u8(..))).into(),
            },
        }
    }
}
