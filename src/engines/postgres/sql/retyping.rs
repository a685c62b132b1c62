//! Whether values from one definition of a table still mean the same under another.

use std::sync::Arc;

use crate::engines::postgres::definition::{Attribute, Definition};
use crate::engines::postgres::layout::Oid;

const INT8: Oid = 20;
const INT2: Oid = 21;
const INT4: Oid = 23;
const TEXT: Oid = 25;
const VARCHAR: Oid = 1043;
const NUMERIC: Oid = 1700;

/// Whether the two have the same name and the same columns.
pub fn is_same_table(one: &Arc<Definition>, other: &Arc<Definition>) -> bool {
    let is_same = |(one, other): (&Attribute, &Attribute)| {
        (one.number, &one.name, one.type_modifier)
            == (other.number, &other.name, other.type_modifier)
            && one.data_type.oid == other.data_type.oid
    };
    Arc::ptr_eq(one, other)
        || (&one.schema, &one.name, one.columns.len())
            == (&other.schema, &other.name, other.columns.len())
            && one.columns.iter().zip(&other.columns).all(is_same)
}

/// The log does not hold the USING clause of a change of type. Only a widening is taken to have had none.
pub fn keeps_meaning(old: &Attribute, new: &Attribute) -> bool {
    let (from, to) = (old.type_modifier, new.type_modifier);
    let is_unlimited = to == -1;
    match (old.data_type.oid, new.data_type.oid) {
        (INT2, INT4) | (INT2 | INT4, INT8) => true,
        (INT2 | INT4 | INT8, NUMERIC) | (TEXT, VARCHAR) | (VARCHAR, TEXT) => is_unlimited,
        (VARCHAR, VARCHAR) => is_unlimited || (0..=to).contains(&from),
        // The scale is in the low half, and the precision in the high one.
        (NUMERIC, NUMERIC) => is_unlimited || (0..=to).contains(&from) && from as u16 == to as u16,
        (old, new) => (old, from) == (new, to),
    }
}
