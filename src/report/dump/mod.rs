//! The report of `dump`.

mod filter;
mod follow;
mod line;
mod moment;

use std::ops::RangeInclusive;

use serde_json::{Value, json};

pub use filter::Wanted;
pub use moment::Moment;

use self::filter::Filter;
use self::line::{LSN_WIDTH, LineWriter, Sheet, push_string};
use super::damage::Explainer;
use super::{Out, OutputFormat, Tone, findings};
use crate::error::Result;
use crate::format::{Images, Log, Scan, go_on_if};
use crate::record::{Entry, Finding, Lsn};
use crate::words;

/// What to list, and how.
#[derive(Debug, Clone, Default)]
pub struct Dump {
    pub format: OutputFormat,
    /// Also show what a logical truncation hides.
    pub all: bool,
    pub from: Option<Lsn>,
    pub to: Option<Lsn>,
    pub wanted: Wanted,
    pub tail: Option<u64>,
    pub reverse: bool,
    pub offsets: bool,
}

/// What a listing met.
#[derive(Debug, Clone, Default)]
struct Listed {
    records: u64,
    /// The advice of each kind of damage shown.
    advice: Vec<&'static str>,
    /// The damage at which it stopped, because it was told to.
    stopped_at: Option<Lsn>,
}

/// One chunk's output, with the damage to go between its lines.
#[derive(Default)]
struct Staged {
    sheet: Sheet,
    records: u64,
    damage: Vec<(usize, Finding)>,
}

impl Dump {
    /// Lists the log. Says whether it is damaged, as far as it was read.
    pub fn write(&self, log: &dyn Log, out: &mut Out) -> Result<bool> {
        let (first, last) = (self.first(log), self.to.unwrap_or(Lsn::MAX));
        let filter = Filter::new(log, &self.wanted, first, last)?;
        let first =
            self.tail.map_or(Ok(first), |count| filter.start_of_tail(count, first, last))?;
        self.write_header(log, out);
        let listed = self.list(log, &filter, first..=last, &|_| true, out)?;
        out.send_buffer();
        if !out.is_closed() {
            self.write_notes(log, &filter, &listed, out);
        }
        Ok(!listed.advice.is_empty() || log.info().findings.iter().any(Finding::is_error))
    }

    fn first(&self, log: &dyn Log) -> Lsn {
        self.from.unwrap_or(0).max(if self.all { 0 } else { log.info().mark })
    }

    fn write_header(&self, log: &dyn Log, out: &mut Out) {
        match self.format {
            OutputFormat::Text => out.line(format_args!("# method: {}", log.info().method)),
            OutputFormat::Yaml if self.all => write_yaml_header(log, out),
            _ => {}
        }
    }

    /// Lists a range, up to the first damage that `is_real` denies.
    fn list(
        &self,
        log: &dyn Log,
        filter: &Filter<'_>,
        range: RangeInclusive<Lsn>,
        is_real: &(dyn Fn(&Finding) -> bool + Sync),
        out: &mut Out,
    ) -> Result<Listed> {
        let writer = LineWriter::new(log, self.format, self.offsets);
        let shows_images = self.format != OutputFormat::Text || log.info().page_size.is_none();
        let scan = Scan::new(log).from(*range.start()).to(*range.end());
        let scan = scan.images(if shows_images { Images::Needed } else { Images::Optional });
        let (mut listed, explainer) = (Listed::default(), Explainer::new(log, *range.start()));
        if self.reverse { scan.backward() } else { scan }.run_staged(
            |mut entries, staged: &mut Staged| {
                staged.sheet.bytes.clear();
                staged.records = 0;
                // Borrowed where it was built: a copy would stall on those fresh stores.
                while let Some(entry) =
                    &if self.reverse { entries.next_back() } else { entries.next() }
                {
                    match *entry {
                        Entry::Record(ref record) if filter.admits(record) => {
                            writer.write(record, &mut staged.sheet);
                            staged.records += 1;
                        }
                        Entry::Record(_) => {}
                        // Whatever the filter: it may have cost records that match.
                        Entry::Damage(finding) => {
                            staged.damage.push((staged.sheet.bytes.len(), finding.clone()))
                        }
                    }
                }
                Ok(())
            },
            |_, staged| {
                let mut written = 0;
                for (at, finding) in staged.damage.drain(..) {
                    out.bytes(&staged.sheet.bytes[written..at]);
                    written = at;
                    if !is_real(&finding) {
                        listed.stopped_at = finding.lsn;
                        return go_on_if(false);
                    }
                    if !listed.advice.contains(&finding.advice) {
                        listed.advice.push(finding.advice);
                    }
                    self.write_damage(explainer.explain(&finding), out);
                }
                out.bytes(&staged.sheet.bytes[written..]);
                listed.records += staged.records;
                go_on_if(!out.is_closed())
            },
        )?;
        Ok(listed)
    }

    fn write_damage(&self, finding: &Finding, out: &mut Out) {
        let lsn = finding.lsn.unwrap_or(0);
        if self.format == OutputFormat::Text {
            let label = out.paint(Tone::Bad, "<DAMAGE>");
            let Finding { code, message, .. } = finding;
            return out.line(format_args!(
                "{lsn:<LSN_WIDTH$} {label}  # {code} at {}: {message}",
                finding.place()
            ));
        }
        let mut entry = json!({ "lsn": lsn, "type": "damage", "offset": finding.offset, "length": finding.length });
        if let (Value::Object(entry), Ok(Value::Object(rest))) =
            (&mut entry, serde_json::to_value(finding))
        {
            entry.extend(rest);
            entry.retain(|_, value| !value.is_null());
        }
        out.document(self.format, &entry);
    }

    fn write_notes(&self, log: &dyn Log, filter: &Filter<'_>, listed: &Listed, out: &mut Out) {
        let info = log.info();
        let hidden = info.mark.saturating_sub(info.first_lsn.max(self.from.unwrap_or(0)));
        if !self.all && hidden > 0 && self.tail.is_none_or(|count| listed.records < count) {
            let records = words::count(hidden, "record");
            out.note(format_args!(
                "Truncation hides {records} before LSN {}: --all shows them.",
                info.mark
            ));
        }
        filter.notes.iter().for_each(|note| out.note(note));
        if listed.records == 0 && filter.notes.is_empty() && self.tail != Some(0) {
            match info.last_lsn < info.first_lsn {
                true => out.note("The log holds no records."),
                false => out.note(format_args!(
                    "No record matches. The log holds {}.",
                    words::lsns(info.first_lsn, info.last_lsn)
                )),
            }
        }
        write_opening_findings(log, out);
        for advice in &listed.advice {
            let advice = out.advice(advice);
            out.note(format_args!("The log is damaged where the dump says so. {advice}"));
        }
    }
}

/// What opening the log found. Damage that has a spare copy is only a warning to one who looks.
pub fn opening_findings(log: &dyn Log) -> Vec<Finding> {
    let harmless = log.info().harmless_damage.iter().cloned().map(Finding::into_warning);
    log.info().findings.iter().cloned().chain(harmless).collect()
}

/// Writes [`opening_findings`] to standard error.
pub fn write_opening_findings(log: &dyn Log, out: &mut Out) {
    opening_findings(log).iter().for_each(|finding| findings::note(out, finding));
}

/// All that `import` needs beside the records. An entry takes one line, for editing by hand.
fn write_yaml_header(log: &dyn Log, out: &mut Out) {
    let (info, catalog) = (log.info(), log.catalog());
    out.line(format_args!(
        "---\ntype: header\nmethod: {}\nrole: {}",
        info.method,
        info.role.name()
    ));
    out.line(format_args!("first_lsn: {}\nmark: {}", info.first_lsn, info.mark));
    let entry = |out: &mut Out, name: &str, rest: std::fmt::Arguments<'_>| {
        let mut lead = b"- {name: ".to_vec();
        push_string(name, &mut lead);
        out.bytes(&lead);
        out.line(format_args!(", {rest}}}"));
    };
    out.line(if catalog.elements().len() == 0 { "elements: []" } else { "elements:" });
    for element in catalog.elements() {
        let (offset, length, value_type) =
            (element.offset, element.length, element.value_type.name());
        entry(
            out,
            element.name,
            format_args!("offset: {offset}, length: {length}, type: {value_type}"),
        );
    }
    out.line(if catalog.transactions().len() == 0 { "transactions: []" } else { "transactions:" });
    for (txn, name) in catalog.transactions() {
        entry(out, name, format_args!("number: {}", txn.0));
    }
}
