//! The report of `recover --dry-run`.

use serde_json::{Value, json};

use super::transactions::{txn_document, txn_line};
use super::{backups, last_resort};
use crate::engines::postgres::codes::NEEDS_REDO;
use crate::engines::postgres::forecast::{Setting, Subject};
use crate::logs::Log;
use crate::logs::forecast::{Forecast, Outlook, TxnChanges};
use crate::logs::wording::{Text, Wording};
use crate::{escape, words};

/// How many transactions of a kind the text lists without `--all-steps`.
const SHOWN: usize = 10;

impl Wording<Forecast> for Setting {
    fn write_text(&self, forecast: &Forecast, log: &dyn Log, out: &mut dyn Text) {
        let (info, engine) = (log.info(), &forecast.engine);
        let path = escape::path(&info.path);
        match &forecast.replayed {
            _ if !forecast.will_start => {
                out.line(&format!("{path}: {engine} {}.", out.alarming("will not start")));
            }
            Some(lsns) => {
                out.line(&format!(
                    "{path}: {engine} will replay {}.",
                    info.lsns(*lsns.start(), *lsns.end())
                ));
                out.line(&format!(
                    "It keeps {}.",
                    words::count(forecast.kept.len() as u64, "commit")
                ));
            }
            None => out.line(&format!("{path}: {engine} has nothing here to replay.")),
        }
        let Forecast { abandoned, prepared, lost, .. } = forecast;
        let count = |txns: &[TxnChanges]| words::count(txns.len() as u64, "transaction");
        let heading = format!("It abandons {} with no commit before then:", count(abandoned));
        write_list(&heading, abandoned, log, out);
        let heading = format!("It leaves {} prepared, with locks held:", count(prepared));
        write_list(&heading, prepared, log, out);
        let commits = out.alarming(&words::count(forecast.lost_count, "intact commit"));
        write_list(
            &format!("It does not reach {commits}, nor any in the damage itself:"),
            lost,
            log,
            out,
        );

        out.findings(&Vec::from_iter(
            forecast.findings.iter().filter(|it| !it.is(NEEDS_REDO)).cloned(),
        ));
        if let Some(plan) = &self.last_resort {
            last_resort::write_text(plan, forecast, log, out);
        }
        out.line("Dry run: nothing was changed.");
        if let Subject::Backup(restore) = &self.subject {
            backups::write_rollforward(restore, forecast, log, out);
        } else if forecast.outlook() == Outlook::Safe {
            next_step(&self.subject).inspect(|step| out.line(step));
        }
    }

    fn fields(&self, forecast: &Forecast, log: &dyn Log) -> Value {
        let list =
            |txns: &[TxnChanges]| Vec::from_iter(txns.iter().map(|txn| txn_document(log, txn)));
        json!({
            "engine": forecast.engine,
            "will_start": forecast.will_start,
            "checkpoint": self.checkpoint,
            "redo_from": forecast.replayed.as_ref().map(|lsns| lsns.start()),
            "redo_to": forecast.replayed.as_ref().map(|lsns| lsns.end()),
            "stops_at": forecast.stops_at,
            "kept": Vec::from_iter(forecast.kept.iter().map(|&txn| log.catalog().txn_name(txn))),
            "abandoned": list(&forecast.abandoned),
            "prepared": list(&forecast.prepared),
            "commits_lost": forecast.lost_count,
            "lost": list(&forecast.lost),
            "last_resort": self.last_resort.as_ref().map(|plan| last_resort::summary(plan, forecast)),
            "restore": match &self.subject {
                Subject::Backup(restore) => backups::rollforward_document(restore, log),
                _ => Value::Null,
            },
        "reset": self.last_resort.as_ref().map(|plan| last_resort::document(plan, log)),
        })
    }
}

fn write_list(heading: &str, txns: &[TxnChanges], log: &dyn Log, out: &mut dyn Text) {
    let Some(last) = txns.last() else { return };
    out.line(heading);
    let shown = if out.lists_all() { txns.len() } else { SHOWN };
    txns.iter().take(shown).for_each(|txn| out.line(&format!("  {}", txn_line(log, txn))));
    if txns.len() > shown {
        out.line(&format!("  ... (--all-steps lists them all)\n  {}", txn_line(log, last)));
    }
}

fn next_step(subject: &Subject) -> Option<String> {
    Some(match subject {
        Subject::RunningServer => "The server is running: this is what would happen if it crashed now.".to_owned(),
        Subject::StoppedServer(home) => format!(
            "Start the server as usual, for example with: pg_ctl start -D {}",
            escape::shell_word(home)
        ),
        Subject::Backup(_) => return None,
        Subject::Segments => "This is what a server would replay from these files, given a base backup from their start.".to_owned(),
    })
}
