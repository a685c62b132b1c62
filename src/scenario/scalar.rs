//! Single values in a scenario. They may be quoted, and a number may have `_` between its digits.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

pub trait Scalar: FromStr {
    const EXPECTED: &'static str;
}

impl Scalar for i64 {
    const EXPECTED: &'static str = "a whole number that fits in 64 bits";
}

impl Scalar for u64 {
    const EXPECTED: &'static str = "a whole number, 0 or more, that fits in 64 bits";
}

impl Scalar for f64 {
    const EXPECTED: &'static str = "a number, such as 0.05";
}

impl Scalar for crate::record::Method {
    const EXPECTED: &'static str = "undo, redo or undo-redo";
}

pub struct Number<T>(pub T);

pub fn required<'de, D: Deserializer<'de>, T: Scalar>(input: D) -> Result<T, D::Error> {
    input.deserialize_str(ScalarVisitor(PhantomData))
}

pub fn optional<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    Ok(Option::deserialize(input)?.map(|Number(number)| number))
}

impl<'de, T: Scalar> Deserialize<'de> for Number<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        required(input).map(Self)
    }
}

struct ScalarVisitor<T>(PhantomData<T>);

impl<T: Scalar> Visitor<'_> for ScalarVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        let is_word = text.trim().starts_with(char::is_alphabetic);
        let plain = if is_word { text.trim().to_owned() } else { text.trim().replace('_', "") };
        plain.parse().map_err(|_| E::invalid_value(Unexpected::Str(text), &self))
    }
}
