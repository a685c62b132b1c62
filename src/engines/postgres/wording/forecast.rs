//! The report of `recover --dry-run`.

use serde_json::{Value, json};

use super::transactions::{txn_document, txn_line};
use super::{backups, last_resort, salvage, steps};
use crate::advice::command;
use crate::engines::postgres::codes::NEEDS_REDO;
use crate::engines::postgres::forecast::{Ending, Setting, StartFacts, Subject};
use crate::logs::Log;
use crate::logs::forecast::{Forecast, Outlook, TxnChanges};
use crate::logs::wording::{Text, Wording};
use crate::{escape, words};

/// How many transactions of a kind the text lists without `--all-steps`.
const SHOWN: usize = 10;

impl Setting {
    fn salvage(&self) -> Option<&salvage::Salvage> {
        self.start.as_ref()?.salvage.as_ref()
    }
}

impl Wording<Forecast> for Setting {
    fn write_text(&self, forecast: &Forecast, log: &dyn Log, out: &mut dyn Text) {
        let (info, engine) = (log.info(), &forecast.engine);
        let path = escape::path(&info.path);
        if !forecast.will_start {
            out.line(&format!("{path}: {engine} {}.", out.alarming("will not start")));
        }
        let subject = if forecast.will_start {
            format!("{path}: {engine}")
        } else {
            "Once it can, it".to_owned()
        };
        match &forecast.replayed {
            Some(lsns) => {
                out.line(&format!(
                    "{subject} will replay {}.",
                    info.lsns(*lsns.start(), *lsns.end())
                ));
                out.line(&format!("It keeps {}.", words::count(forecast.kept_count, "commit")));
            }
            None if forecast.will_start => {
                out.line(&format!("{subject} has nothing here to replay."))
            }
            None => {}
        }
        self.start.iter().for_each(|start| write_ending(start, forecast, out));
        let Forecast { abandoned, prepared, lost, .. } = forecast;
        let count = |txns: &[TxnChanges]| words::count(txns.len() as u64, "transaction");
        let heading = match self.start.as_ref().map(|it| it.ending) {
            Some(Ending::StandsBy | Ending::Fetches) => {
                format!("It has no commit so far for {}:", count(abandoned))
            }
            _ => format!("It abandons {} with no commit before then:", count(abandoned)),
        };
        write_list(&heading, abandoned, log, out);
        let heading = format!("It leaves {} prepared, with locks held:", count(prepared));
        write_list(&heading, prepared, log, out);
        if self.is_brief {
            out.line("--all-steps also names their tables.");
        }
        let commits = out.alarming(&words::count(forecast.lost_count, "intact commit"));
        write_list(
            &format!("It does not reach {commits}, nor any in the damage itself:"),
            lost,
            log,
            out,
        );
        if let Some(salvage) = self.salvage() {
            out.line(salvage::HEADING);
            steps::write_bullets(&salvage.steps(forecast), out);
        }

        out.findings(&Vec::from_iter(
            forecast.findings.iter().filter(|it| !it.is(NEEDS_REDO)).cloned(),
        ));
        if let Some(restore) = self.start.as_ref().and_then(|it| it.restore.as_ref()) {
            backups::write_replacement(restore, out);
        }
        if let Some(start) = self.start.as_ref().filter(|it| !it.steps.is_empty()) {
            out.line("What to do, as the server's user unless a step says otherwise:");
            steps::write_text(&start.steps, out);
            out.line(&format!("Then look again: {}", out.command(command!(recover "--dry-run"))));
        }
        if let Some(plan) = &self.last_resort {
            last_resort::write_text(plan, forecast, log, out);
        }
        if let Some(start) = &self.start {
            out.line(&format!("Not checked: {}.", start.not_checked.join("; ")));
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
            "then": self.start.as_ref().filter(|_| forecast.stops_at.is_some()).map(|it| ending_name(it.ending)),
            "fetched_from": self.start.as_ref().and_then(|it| Some(it.fetched_from.as_ref()?.to_string_lossy())),
            "steps": steps::document(self.start.as_ref().map_or(&[], |it| &it.steps)),
            "salvage": steps::document(&self.salvage().map(|it| it.steps(forecast)).unwrap_or_default()),
            "checked": self.start.as_ref().map_or(&[][..], |it| &it.mirrored),
            "not_checked": self.start.as_ref().map_or(&[][..], |it| &it.not_checked),
            "restore": match &self.subject {
                Subject::Backup(restore) => Some(restore),
                _ => self.start.as_ref().and_then(|it| it.restore.as_ref()),
            }.map(|restore| backups::rollforward_document(restore, log)),
            "reset": self.last_resort.as_ref().map(|plan| last_resort::document(plan, forecast)),
        })
    }
}

fn write_ending(start: &StartFacts, forecast: &Forecast, out: &mut dyn Text) {
    if let Some(folder) = &start.fetched_from {
        out.line(&format!(
            "This takes in what restore_command would fetch from {}.",
            escape::path(folder)
        ));
    }
    match start.ending {
        _ if forecast.stops_at.is_none() => {}
        Ending::Opens => {}
        Ending::StopsAtTarget => {
            out.line("It stops at the recovery target, and leaves out all that follows.")
        }
        Ending::Fetches => out.line("It goes on with what restore_command fetches."),
        Ending::StandsBy => out.line("It stays a standby, and waits for more WAL."),
    }
}

fn ending_name(ending: Ending) -> &'static str {
    match ending {
        Ending::Opens => "opens",
        Ending::StopsAtTarget => "stops-at-target",
        Ending::Fetches => "fetches",
        Ending::StandsBy => "stands-by",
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
