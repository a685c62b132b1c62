//! What the log's own server will do with it, in the words of `recover --dry-run`.

use crate::advice::{Advice, Complete, SuggestedCommand};
use crate::error::Result;
use crate::logs::forecast::Detail;
use crate::logs::wording::{Text, Worded};
use crate::logs::{Depth, Log};
use crate::record::{Finding, Severity};

/// Each line, with the severity of the finding that it states.
pub type ForecastLines = Vec<(String, Option<Severity>)>;

pub fn read_forecast(log: &dyn Log, complete: &Complete) -> Result<ForecastLines> {
    let mut report = Report { lines: Vec::new(), complete };
    if let Some(server) = log.capabilities().forecast {
        let Worded { facts, wording } = server.forecast(Depth::Needed, Detail::Brief)?;
        wording.write_text(&facts, log, &mut report);
    }
    Ok(report.lines)
}

struct Report<'a> {
    lines: ForecastLines,
    complete: &'a Complete,
}

impl Text for Report<'_> {
    fn line(&mut self, text: &str) {
        self.lines.extend(text.split('\n').map(|line| (line.to_owned(), None)));
    }

    fn findings(&mut self, findings: &[Finding]) {
        for run in findings.chunk_by(|one, next| one.advice == next.advice) {
            for finding in run {
                let label = format!("{}[{}]", finding.severity.name(), finding.code);
                self.lines.push((finding.sentence(&label), Some(finding.severity)));
            }
            let advice = Advice::from(run[0].typed_advice()).worded(self.complete);
            self.line(&format!("  {advice}"));
        }
    }

    fn alarming(&self, text: &str) -> String {
        text.to_owned()
    }

    fn command(&self, command: SuggestedCommand<'_>) -> String {
        (self.complete)(command)
    }

    fn size(&self, bytes: u64) -> String {
        indicatif::BinaryBytes(bytes).to_string()
    }

    fn is_dry_run(&self) -> bool {
        true
    }

    fn lists_all(&self) -> bool {
        false
    }
}
