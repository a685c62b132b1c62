//! The part of `info` that says what wrote a log.

use serde_json::{Value, json};

use super::{field, size};
use crate::inspect::{Share, Usage};
use crate::report::Out;
use crate::{escape, words};

/// How many of the largest the text lists.
const SHOWN: usize = 12;

pub fn document(usage: &Usage<'_>) -> Value {
    json!({ "total": usage.total, "by_relation": usage.by_relation(), "by_kind": usage.by_kind() })
}

pub fn write_text(out: &mut Out, usage: &Usage<'_>) {
    let Share { images, image_bytes, bytes, .. } = usage.total;
    let share = percent(image_bytes, bytes);
    field(
        out,
        "Full-page images",
        format_args!("{images} ({}), {share} of all bytes", size(image_bytes)),
    );
    let relations = usage.by_relation().into_iter();
    let relations = relations
        .map(|it| (it.name.map_or_else(|| it.relations.concat(), str::to_owned), it.share));
    write_shares(out, "By table or index", bytes, relations.collect());
    let kinds = usage.by_kind().into_iter().map(|it| (format!("{} {}", it.rmgr, it.op), it.share));
    write_shares(out, "By kind", bytes, kinds.collect());
}

fn write_shares(out: &mut Out, title: &str, total: u64, shares: Vec<(String, Share)>) {
    let names = Vec::from_iter(
        shares.iter().take(SHOWN).map(|(name, _)| format!("  {}", escape::text(name))),
    );
    let width = names.iter().map(|name| name.chars().count()).fold(title.len(), usize::max);
    let row = |[name, records, bytes, share, images]: [&str; 5]| {
        format!("{name:<width$} {records:>10} {bytes:>11} {share:>6} {images:>10}")
    };
    out.line("");
    out.line(row([title, "records", "size", "share", "in images"]));
    for (name, (_, it)) in names.iter().zip(&shares) {
        let (share, images) = (percent(it.bytes, total), percent(it.image_bytes, it.bytes));
        out.line(row([name, &it.records.to_string(), &size(it.bytes), &share, &images]));
    }
    if let more @ 1.. = shares.len() - names.len() {
        out.line(format_args!(
            "  ({}, in --format json)",
            words::count(more as u64, "smaller one")
        ));
    }
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64)
}
