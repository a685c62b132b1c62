//! The undo of the marked transactions: its script, built in the background, and writing it.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::changes::key_of;
use super::prompt::Prompt;
use super::scroll::Scroll;
use super::{Browser, Notice};
use crate::advice::command;
use crate::disk::platform;
use crate::error::{Error, Result};
use crate::ops::changes;
use crate::record::{Fate, Finding, Severity};
use crate::rows::{Direction, OnConflict, Query, Script};
use crate::tui::command::{PromptKind, View};
use crate::tui::jobs::{Job, Worker};
use crate::tui::read::{ChangedTxn, kind_name};
use crate::tui::script_file;

#[derive(Default)]
pub struct Undo {
    /// The newest first, as the script takes them back. Empty until they can be chosen.
    pub txns: Vec<ChangedTxn>,
    /// Whether some of them have been counted only through a filter.
    pub may_hold_more: bool,
    pub on_conflict: OnConflict,
    /// Whether only the table and the operation that the filter chooses are taken back.
    pub is_partial: bool,
    /// `None` while it is being built.
    pub script: Option<Result<Built>>,
    /// Where this very script has been written.
    pub written: Option<PathBuf>,
    pub scroll: Scroll,
}

pub struct Built {
    pub script: Arc<Script>,
    /// The worst first.
    pub findings: Vec<Finding>,
}

impl Browser {
    pub(super) fn show_undo(&mut self) {
        self.undo = Undo { on_conflict: self.undo.on_conflict, ..Undo::default() };
        self.show(View::Undo);
    }

    /// Starts on the undo of the marked transactions, or else of the selected one.
    pub(super) fn schedule_undo(&mut self) {
        let changes = &self.changes;
        // Which transaction is the newest or the largest is known only at the end of the pass.
        let is_early = changes.marks.is_empty() && changes.list().is_unsettled();
        if is_early || !self.undo.txns.is_empty() {
            return;
        }
        let mut txns = Vec::from_iter(changes.marks.values().rev());
        txns.extend(changes.list().selected().filter(|_| changes.marks.is_empty()));
        // A filtered list counts only a part of each transaction.
        let whole = |txn: &ChangedTxn| {
            let (lsn, id) = key_of(txn);
            changes.all.find(id, lsn).map(|index| &changes.all.txns[index])
        };
        self.undo.may_hold_more = txns.iter().any(|txn| whole(txn).is_none());
        self.undo.txns = txns.into_iter().map(|txn| whole(txn).unwrap_or(txn).clone()).collect();
        if self.undo.txns.is_empty() {
            self.show(View::Changes);
            return self.notify("There is no transaction to take back.");
        }
        self.build_script();
    }

    pub(super) fn toggle_on_conflict(&mut self) {
        let fails = self.undo.on_conflict == OnConflict::Fail;
        self.undo.on_conflict = if fails { OnConflict::Skip } else { OnConflict::Fail };
        self.build_script();
    }

    /// Whether the filter chooses a part of a transaction that can be taken back alone.
    pub fn can_undo_part(&self) -> bool {
        self.changes.filter.table.is_some() || self.changes.filter.kind.is_some()
    }

    pub(super) fn toggle_partial_undo(&mut self) {
        if !self.can_undo_part() {
            return self.notify("First filter the list to a table or an operation.");
        }
        self.undo.is_partial = !self.undo.is_partial;
        self.build_script();
    }

    fn undo_query(&self) -> Query {
        let undo = &self.undo;
        let scope = if undo.is_partial { self.changes.filter.scope() } else { Query::default() };
        let txns = undo.txns.iter().rev().map(|txn| txn.transaction.id).collect();
        Query { txns, on_conflict: undo.on_conflict, ..scope }
    }

    fn build_script(&mut self) {
        // A query with no transactions would choose them all.
        if self.undo.txns.is_empty() {
            return;
        }
        (self.undo.script, self.undo.written) = (None, None);
        let query = self.undo_query();
        let read = move |worker: &Worker<Self>| {
            let query = Query { progress: Some(worker.progress.clone()), ..query };
            Ok(changes::script(&*worker.log, &query, Direction::Undo))
        };
        self.jobs.start(Job::Script, read, |browser, built| {
            browser.undo.script = Some(built.map(|(script, mut findings)| {
                // The notes on the log's files are in the findings view, and would bury the script's.
                let on_files = &browser.log.info().findings;
                findings.retain(|it| it.severity > Severity::Note || !on_files.contains(it));
                findings.sort_by_key(|finding| Reverse(finding.severity));
                Built { script: script.into(), findings }
            }));
        });
    }

    /// The command that prints the same script, in pieces that are best kept on one line each.
    pub fn undo_command(&self, on_conflict: OnConflict) -> Vec<String> {
        let query = self.undo_query();
        let name = |&txn| flag("--txn", &self.log.catalog().txn_name(txn));
        let mut words = vec![(self.settings.complete_command)(command!(changes))];
        words.extend(query.txns.iter().map(name));
        words.extend(changes::generation_flag(&*self.log));
        words.extend(query.tables.iter().map(|table| flag("--table", table)));
        words.extend(query.kinds.iter().map(|&kind| flag("--op", kind_name(kind))));
        words.push(flag("--sql", "undo"));
        words.extend((on_conflict == OnConflict::Skip).then(|| flag("--on-conflict", "skip")));
        words
    }

    /// The command that lists all the rows of `txn`.
    pub fn rows_command(&self, txn: &ChangedTxn) -> Vec<String> {
        let name = self.log.catalog().txn_name(txn.transaction.id);
        let changes = (self.settings.complete_command)(command!(changes));
        let pin = changes::generation_flag(&*self.log);
        [changes, flag("--txn", &name)].into_iter().chain(pin).chain(["--rows".into()]).collect()
    }

    /// The command that shows a recovery which stops before the oldest of the transactions.
    pub fn rewind_command(&self) -> Option<Vec<String>> {
        let oldest = self.undo.txns.last().filter(|_| self.log.capabilities().can_preview())?;
        let oldest = Some(oldest.transaction).filter(|it| it.fate == Fate::Committed)?;
        let name = self.log.catalog().txn_name(oldest.id);
        let recover = (self.settings.complete_command)(command!(recover "--dry-run"));
        Some(vec![recover, flag("--before-txn", &name)])
    }

    /// The script, if it has any statement.
    pub fn writable_script(&self) -> Option<&Arc<Script>> {
        let built = self.undo.script.as_ref()?.as_ref().ok()?;
        Some(&built.script).filter(|script| !script.is_empty())
    }

    pub(super) fn ask_for_script_name(&mut self) {
        let Some(newest) = self.undo.txns.first().filter(|_| self.writable_script().is_some())
        else {
            return self.notify("There is no script to write.");
        };
        let name = self.log.catalog().txn_name(newest.transaction.id);
        let name = String::from_iter(name.chars().filter(char::is_ascii_alphanumeric).take(40));
        let text = match self.undo.txns.len() - 1 {
            0 => format!("undo-{name}.sql"),
            more => format!("undo-{name}-and-{more}-more.sql"),
        };
        self.prompt = Some(Prompt { kind: PromptKind::ScriptName, text });
    }

    pub(super) fn write_script(&mut self, name: String) {
        let Some(script) = self.writable_script().filter(|_| !name.is_empty()).cloned() else {
            return;
        };
        let (disk, path) = (self.settings.script_disk.clone(), PathBuf::from(&name));
        let write = move |worker: &Worker<Self>| {
            let written = script_file::check_name(&*worker.log, &path)
                .and_then(|()| script_file::write(&*disk, &*worker.log, &script, &path));
            Ok(written.map(|()| path))
        };
        self.jobs.start(Job::WriteScript, write, |browser, written| match written {
            Ok(path) => {
                browser.undo.written = Some(path);
                browser.undo.scroll.set(0);
            }
            Err(error) => browser.ask_again(name, &error),
        });
    }

    fn ask_again(&mut self, text: String, error: &Error) {
        self.notice = Some(Notice { text: self.settings.word_error(error), is_error: true });
        self.deferred.clear();
        self.prompt = Some(Prompt { kind: PromptKind::ScriptName, text });
    }
}

/// A flag and its value, quoted for the shell.
fn flag(name: &str, value: &str) -> String {
    // Standing alone, such a value would be taken for a flag.
    let joint = if value.starts_with('-') { '=' } else { ' ' };
    format!("{name}{joint}{}", platform::quote(Path::new(value)))
}
