//! The JSON and YAML fields of a record that its format describes.

use super::line::{key, push_string};
use crate::format::describe::{Describe, Description};
use crate::format::display::push_number;
use crate::record::Record;

#[inline]
pub fn fields<const YAML: bool>(
    describer: &dyn Describe,
    description: &Description,
    record: &Record<'_>,
    out: &mut Vec<u8>,
) {
    if let Some(txn) = record.body.txn() {
        if description.writer == Some(txn) {
            key!(out, "txn");
        } else {
            key!(out, "prepared_txn");
        }
        out.push(b'"');
        push_number(txn.0, out);
        out.push(b'"');
    }
    key!(out, "rmgr");
    push_string(description.manager, out);
    key!(out, "op");
    push_string(description.operation, out);
    key!(out, "total_length");
    push_number(record.length, out);
    // A list in JSON is also one in YAML.
    key!(out, "blocks");
    out.push(b'[');
    describer.for_each_block(record, &mut |block| {
        if out.last() != Some(&b'[') {
            out.push(b',');
        }
        out.extend_from_slice(b"{\"relation\":\"");
        block.relation.push_to(out);
        out.push(b'"');
        if let Some(name) = block.name {
            out.extend_from_slice(b",\"name\":");
            push_string(name, out);
        }
        out.extend_from_slice(b",\"fork\":\"");
        out.extend_from_slice(block.fork.as_bytes());
        out.extend_from_slice(b"\",\"block\":");
        push_number(block.number, out);
        out.extend_from_slice(match block.image_length {
            Some(_) => b",\"image\":true}",
            None => b",\"image\":false}",
        });
    });
    out.push(b']');
}
