//! `numeric`, and floats as `extra_float_digits` of 1 or more prints them.

use std::fmt::LowerExp;
use std::str::FromStr;

use super::printer::Printer;
use super::require;
use crate::engines::postgres::unpack::Unpacker;

pub trait Float: zmij::Float + Into<f64> + FromStr + LowerExp + PartialEq + Copy {
    /// From this power of ten on, the server writes an exponent.
    const EXPONENT_FROM: i32;
    const MANTISSA_BITS: u32;
}

impl Float for f32 {
    const EXPONENT_FROM: i32 = 6;
    const MANTISSA_BITS: u32 = Self::MANTISSA_DIGITS;
}

impl Float for f64 {
    const EXPONENT_FROM: i32 = 15;
    const MANTISSA_BITS: u32 = Self::MANTISSA_DIGITS;
}

/// `digits` times ten to the `power`.
#[derive(Clone, Copy)]
struct Decimal {
    digits: u64,
    power: i32,
}

impl Decimal {
    /// The digits that the server prints for a finite `float`. They are the shortest, except that it
    /// never takes a number halfway between two floats: 1e23 is 9.999999999999999e+22.
    fn of<F: Float>(float: F) -> Self {
        let shortest = Self::parse(zmij::Buffer::new().format_finite(float));
        if !shortest.is_halfway::<F>() {
            return shortest;
        }
        let longer = (0..17).map(|precision| format!("{float:.precision$e}"));
        let exact = longer.filter(|text| text.parse().is_ok_and(|read: F| read == float));
        exact.map(|text| Self::parse(&text)).find(|it| !it.is_halfway::<F>()).unwrap_or(shortest)
    }

    /// Without its sign, and without zeros at its end.
    fn parse(text: &str) -> Self {
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let decimals = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        let digits = mantissa.bytes().filter(u8::is_ascii_digit);
        let mut digits = digits.fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
        let mut power = exponent.parse().unwrap_or(0) - decimals as i32;
        while digits != 0 && digits % 10 == 0 {
            (digits, power) = (digits / 10, power + 1);
        }
        Self { digits, power: if digits == 0 { 0 } else { power } }
    }

    /// Such a number needs just one bit more than a float has. Only a whole one is ever the shortest.
    fn is_halfway<F: Float>(self) -> bool {
        let fives = u32::try_from(self.power).ok().and_then(|power| 5_u64.checked_pow(power));
        let odd = self.digits.unbounded_shr(self.digits.trailing_zeros());
        fives.and_then(|it| it.checked_mul(odd)?.checked_ilog2()) == Some(F::MANTISSA_BITS)
    }
}

/// The number that the text of a `real` stands for, so that 0.1 stays 0.1.
pub fn widen(float: f32) -> f64 {
    if !float.is_finite() {
        return float.into();
    }
    let Decimal { digits, power } = Decimal::of(float);
    // Both operands are exact, so the one rounding is that of reading the text.
    let size = match 10_u32.checked_pow(power.unsigned_abs()).map(f64::from) {
        Some(scale) if power < 0 => digits as f64 / scale,
        Some(scale) => digits as f64 * scale,
        None => format!("{digits}e{power}").parse().unwrap_or(float.into()),
    };
    size.copysign(float.into())
}

impl Printer {
    pub fn float<F: Float>(&mut self, float: F) {
        let wide: f64 = float.into();
        if wide.is_nan() {
            return self.push("NaN");
        }
        self.push(if wide.is_sign_negative() { "-" } else { "" });
        if wide.is_infinite() {
            return self.push("Infinity");
        }
        let Decimal { digits, power } = Decimal::of(float);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(digits);
        let exponent = power + digits.len() as i32 - 1;
        let zeros = |count: i32| &"00000000000000"[..count as usize];
        if !(-4..F::EXPONENT_FROM).contains(&exponent) {
            self.with_point(digits, 1);
            self.push(if exponent < 0 { "e-" } else { "e+" });
            self.padded::<2>(exponent.unsigned_abs().into());
        } else if exponent < 0 {
            self.push("0.");
            self.push(zeros(-exponent - 1));
            self.push(digits);
        } else {
            self.with_point(digits, exponent as usize + 1);
            self.push(zeros(power.max(0)));
        }
    }

    /// With a point after `whole` digits, if more follow.
    fn with_point(&mut self, digits: &str, whole: usize) {
        let (whole, fraction) = digits.split_at(whole.min(digits.len()));
        self.push(whole);
        self.separate(fraction.len(), ".");
        self.push(fraction);
    }

    /// `get_str_from_var`.
    pub fn numeric(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let header: u16 = rest.read()?;
        let (is_negative, scale, weight) = match header >> 14 {
            0b11 => {
                self.push(match header {
                    0xC000 => "NaN",
                    0xD000 => "Infinity",
                    0xF000 => "-Infinity",
                    _ => return None,
                });
                // A NaN that pg_upgrade has brought from before 9.1 has a weight too.
                return require(matches!(rest.0, [] | [0, 0]));
            }
            0b10 => (header & 0x2000 != 0, header >> 7 & 0x3F, (header << 9).cast_signed() >> 9),
            sign => (sign == 1, header & 0x3FFF, rest.read()?),
        };
        let (groups, []) = rest.0.as_chunks() else { return None };
        require(groups.iter().all(|&group| u16::from_le_bytes(group) < 10_000))?;
        let group = |index: i32| {
            let group = usize::try_from(index).ok().and_then(|index| groups.get(index));
            group.map_or(0, |&group| u64::from(u16::from_le_bytes(group)))
        };
        let weight = i32::from(weight);
        self.push(if is_negative { "-" } else { "" });
        self.integer(if weight < 0 { 0 } else { group(0) });
        (1..=weight).for_each(|index| self.padded::<4>(group(index)));
        self.separate(scale.into(), ".");
        let end = self.text.len() + usize::from(scale);
        (1..=scale.div_ceil(4)).for_each(|it| self.padded::<4>(group(weight + i32::from(it))));
        self.text.truncate(end);
        Some(())
    }
}
