//! Numbers in a scenario: quoted or not, and with `_` between digits if that helps.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use serde::de::{Error, Unexpected, Visitor};
use serde::{Deserialize, Deserializer};

pub trait Numeric: FromStr {
    const EXPECTED: &'static str;
}

impl Numeric for i64 {
    const EXPECTED: &'static str = "a whole number that fits in 64 bits";
}

impl Numeric for u64 {
    const EXPECTED: &'static str = "a whole number, 0 or more, that fits in 64 bits";
}

impl Numeric for f64 {
    const EXPECTED: &'static str = "a number, such as 0.05";
}

pub struct Number<T>(pub T);

pub fn required<'de, D: Deserializer<'de>, T: Numeric>(input: D) -> Result<T, D::Error> {
    input.deserialize_str(Digits(PhantomData))
}

pub fn optional<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    Ok(Option::deserialize(input)?.map(|Number(number)| number))
}

impl<'de, T: Numeric> Deserialize<'de> for Number<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        required(input).map(Self)
    }
}

struct Digits<T>(PhantomData<T>);

impl<T: Numeric> Visitor<'_> for Digits<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        let fault = |_| E::invalid_value(Unexpected::Str(text), &self);
        text.trim().replace('_', "").parse().map_err(fault)
    }
}
