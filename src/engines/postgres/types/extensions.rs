//! citext, hstore and pgvector. Only a name points to these, so every byte is checked.

use super::printer::{Escape, Printer};
use super::{Base, require};
use crate::engines::postgres::unpack::Unpacker;

const HS_FLAG_NEWVERSION: u32 = 1 << 31;
const HENTRY_ISFIRST: u32 = 1 << 31;
const HENTRY_ISNULL: u32 = 1 << 30;
const HENTRY_POSMASK: u32 = HENTRY_ISNULL - 1;

impl Printer {
    pub fn citext(&mut self, datum: &[u8]) -> Option<()> {
        Base::Citext.stored_text(datum).map(|text| self.push(text))
    }

    pub fn hstore(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let pairs = rest.read::<u32>()?.checked_sub(HS_FLAG_NEWVERSION)?;
        let entries = rest.list::<u32>(pairs * 2)?;
        let mut start = 0;
        for (index, entry) in entries.iter().enumerate() {
            let (is_key, end) = (index % 2 == 0, (entry & HENTRY_POSMASK) as usize);
            let text = rest.0.get(start..end)?;
            require((entry & HENTRY_ISFIRST != 0) == (index == 0))?;
            self.separate(index, if is_key { ", " } else { "=>" });
            if entry & HENTRY_ISNULL == 0 {
                self.quoted(text, b'"', Escape::Backslash)?;
            } else {
                require(!is_key && text.is_empty())?;
                self.push("NULL");
            }
            start = end;
        }
        require(start == rest.0.len())
    }

    pub fn vector(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let (dimensions, unused): (u16, u16) = rest.read()?;
        let floats = rest.list::<f32>(dimensions.into())?;
        require(dimensions > 0 && unused == 0 && rest.0.is_empty())?;
        self.push("[");
        for (index, float) in floats.iter().enumerate() {
            require(float.is_finite())?;
            self.separate(index, ",");
            self.float(float);
        }
        self.push("]");
        Some(())
    }
}
