//! `info --transactions`: a line for each.

use std::collections::BTreeMap;

use serde::Serialize;

use super::fates::{Fates, Story};
use crate::error::Result;
use crate::format::{Images, Log, Scan, go_on_if};
use crate::record::{Entry, Finding, Findings, Lsn};
use crate::report::damage::Explainer;
use crate::report::dump::write_opening_findings;
use crate::report::{Out, OutputFormat, findings};
use crate::{escape, words};

#[derive(Serialize)]
struct Line<'a> {
    txn: &'a str,
    fate: &'static str,
    first_lsn: Lsn,
    last_lsn: Lsn,
    updates: u64,
    bytes: u64,
    has_start: bool,
    damaged: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    started: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ended: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    owners: &'a BTreeMap<&'a str, u64>,
}

/// Lists the transactions as they end, then those that do not. Says whether the log is damaged.
pub fn write(out: &mut Out, format: OutputFormat, log: &dyn Log) -> Result<bool> {
    if format == OutputFormat::Text {
        out.line(row(["TXN", "FATE", "FIRST", "LAST", "UPDATES", "BYTES", ""]).trim_end());
    }
    let mut fates = Fates::new(log.info().page_size.map(|_| log));
    let mut damage = Findings::default();
    Scan::new(log).images(Images::Optional).run(|entry| {
        if let Entry::Damage(finding) = entry {
            damage.push(finding.clone());
        }
        if let Some(story) = fates.visit(&entry)? {
            write_story(out, format, log, &story);
        }
        go_on_if(!out.is_closed())
    })?;
    fates.finish().iter().for_each(|story| write_story(out, format, log, story));
    let damage = damage.into_vec();
    out.send_buffer();
    if !out.is_closed() {
        write_opening_findings(log, out);
        let explainer = Explainer::new(log, 0);
        damage.iter().for_each(|finding| findings::note(out, explainer.explain(finding)));
    }
    Ok(!damage.is_empty() || log.info().findings.iter().any(Finding::is_error))
}

fn write_story(out: &mut Out, format: OutputFormat, log: &dyn Log, story: &Story<'_>) {
    let Story { first_lsn, last_lsn, updates, bytes, has_start, .. } = *story;
    let (txn, fate) = (&*log.catalog().txn_name(story.txn), story.fate.name());
    let [started, ended] =
        [story.started, story.ended].map(|time| time.map(|time| time.to_string()));
    if format != OutputFormat::Text {
        let (damaged, owners) = (story.is_damaged, &story.owners);
        let line = Line {
            txn,
            fate,
            first_lsn,
            last_lsn,
            updates,
            bytes,
            has_start,
            damaged,
            started,
            ended,
            owners,
        };
        return out.document(format, &line);
    }
    let mut owners: Vec<_> = story.owners.iter().collect();
    owners.sort_by_key(|(_, pages)| std::cmp::Reverse(**pages));
    let owners = owners.iter().map(|(owner, pages)| format!("{} {pages}", escape::text(owner)));
    let remarks = [
        ended.or(started.map(|time| format!("since {time}"))),
        (!story.owners.is_empty()).then(|| words::list(owners)),
        (!has_start).then(|| "no START in the log".to_owned()),
        story.is_damaged.then(|| "damage touches it".to_owned()),
    ];
    let remarks = remarks.into_iter().flatten().collect::<Vec<_>>().join("; ");
    let [first, last, updates, bytes] =
        [first_lsn, last_lsn, updates, bytes].map(|number| number.to_string());
    out.line(row([&escape::text(txn), fate, &first, &last, &updates, &bytes, &remarks]).trim_end());
}

fn row([txn, fate, first, last, updates, bytes, remarks]: [&str; 7]) -> String {
    format!("{txn:<9} {fate:<10} {first:>8} {last:>8} {updates:>8} {bytes:>9}  {remarks}")
}
