//! The report of `recover --dry-run --before-txn`.

use serde_json::{Map, Value, json};

use super::backups::{backup_document, backup_name};
use super::recipe;
use super::steps::word;
use super::transactions::{txn_document, txn_line};
use crate::advice::command;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::restore::Restore;
use crate::logs::Log;
use crate::logs::forecast::RestoreTarget;
use crate::logs::wording::{Text, Wording};
use crate::words;

const UNDO_FIRST: &str = "First try to take back this transaction alone, which needs no restore and keeps all later work";

impl Wording<RestoreTarget> for Restore {
    fn write_text(&self, target: &RestoreTarget, log: &dyn Log, out: &mut dyn Text) {
        let later = words::count(target.later_commits, "later commit");
        if let Some(undo) = undo_command(self, target, &out.command(command!(changes))) {
            out.line(&format!("{UNDO_FIRST}:\n  {undo}\n"));
        }
        out.line(&format!(
            "To leave out this transaction, and {later}:\n  {}",
            txn_line(log, &target.before)
        ));
        out.line("restore a backup with these lines in postgresql.conf:\n");
        target.settings.iter().for_each(|(name, value)| out.line(&format!("{name} = '{value}'")));
        out.line("");
        steps(self, target).iter().for_each(|step| out.line(step));
        for backup in &self.backups {
            out.line(&format!("Backup {} will do.", backup_name(backup)));
        }
        out.findings(&target.findings);
        self.recipe.iter().for_each(|it| recipe::write_text(it, out));
    }

    fn fields(&self, target: &RestoreTarget, log: &dyn Log) -> Value {
        let settings = target.settings.iter().map(|(name, value)| (name.to_string(), json!(value)));
        json!({
            "before": txn_document(log, &target.before),
            "later_commits": target.later_commits,
            "undo": undo_command(self, target, &format!("walmend changes {}", word(&log.info().path))),
            "settings": Map::from_iter(settings),
            "backups": Vec::from_iter(self.backups.iter().map(backup_document)),
            "steps": ([steps(self, target), self.recipe.as_ref().map(recipe::steps).unwrap_or_default()].concat()),
            "restore": self.recipe.as_ref().map(recipe::document),
        })
    }
}

/// `changes` is the command so far. No script brings back a database or a tablespace.
fn undo_command(restore: &Restore, target: &RestoreTarget, changes: &str) -> Option<String> {
    let data = if restore.knows_data_directory { "" } else { " --data DATA_DIRECTORY" };
    let id = target.before.transaction.id.0;
    (!restore.removes_files_first)
        .then(|| format!("{changes}{data} --txn {id} --sql undo > undo.sql"))
}

/// What to do with the settings. Each is a paragraph.
fn steps(restore: &Restore, target: &RestoreTarget) -> Vec<String> {
    let (id, mut steps) = (target.before.transaction.id.0, Vec::new());
    if let Some(asked) = restore.subtransaction {
        steps.push(format!("Transaction {asked} is part of transaction {id}, and can only be left out with all of that."));
    }
    if restore.removes_files_first {
        steps.push(
            "The transaction removes files before it commits, so the target is its first record."
                .to_owned(),
        );
    }
    steps.extend(restore.recipe.is_none().then(|| format!(
        "Restore a base backup that ended before {} into a new directory. Add the lines above and your restore_command to its postgresql.conf, create an empty recovery.signal in it, and start it. For a trial, also set archive_mode = off, so that it writes nothing to the archive.",
        Position(target.lsn)
    )));
    if let Some(segment) = restore.last_own_segment {
        steps.push(format!("Do not put these lines in this server's own directory: it cannot go back. The restore needs the WAL up to segment {segment}; copy what is not archived yet into the new directory's pg_wal."));
    }
    if restore.stays_prepared {
        steps.push("The transaction will be left prepared, and holding its locks: find it in pg_prepared_xacts, and end it with ROLLBACK PREPARED.".to_owned());
    }
    steps
}
