//! The undo of some transactions: what it takes back, what is in its way, and how to get its script.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::text::{Pager, offer_more, rule, styled};
use super::{changes, theme};
use crate::advice::{Advice, SuggestedCommand};
use crate::error::{Error, ErrorKind};
use crate::record::Finding;
use crate::rows::{OnConflict, Script};
use crate::tui::command::{Command, Direction, Stride};
use crate::tui::jobs::Job;
use crate::tui::keys::key_for;
use crate::tui::layout::cut_top;
use crate::tui::read::{ChangedTxn, kind_name, labels};
use crate::tui::state::Browser;
use crate::{escape, words};

pub fn draw(browser: &Browser, area: Rect, buffer: &mut Buffer) {
    let undo = &browser.undo;
    let names = undo.txns.iter().map(|txn| labels::txn(&*browser.log, txn.transaction.id));
    let mut inner = area;
    rule(buffer, cut_top(&mut inner, 1), format!("Undo {}", words::list(names)).trim_end());
    // There is no margin, since a command must be copied from the screen as it stands.
    if Pager::draw(buffer, inner, &undo.scroll, |pager| write(pager, browser)) {
        offer_more(buffer, area, Command::Move(Direction::Forward, Stride::Page));
    }
}

fn field(pager: &mut Pager, name: &str, text: &str, style: Style) {
    pager.labelled(styled(format!(" {name:12}"), theme::FAINT), text, style);
}

fn write(pager: &mut Pager, browser: &Browser) {
    const LISTED: usize = 5;
    let undo = &browser.undo;
    if undo.txns.is_empty() {
        let back = key_for(Command::Back);
        let text = format!(
            "the top line of the list, once all is read. To choose now, press {back} and move the cursor."
        );
        return field(pager, "takes back", &text, theme::PLAIN);
    }
    for (place, txn) in undo.txns.iter().take(LISTED).enumerate() {
        field(
            pager,
            if place == 0 { "takes back" } else { "" },
            &summary(browser, txn),
            theme::PLAIN,
        );
    }
    if let more @ 1.. = undo.txns.len().saturating_sub(LISTED) {
        field(pager, "", &format!("and {more} more"), theme::PLAIN);
    }
    if undo.may_hold_more && !undo.is_partial {
        field(pager, "", "and all else that a filter hid from these counts", theme::DOUBTFUL);
    }
    write_scope(pager, browser);
    match &undo.script {
        None => {
            let done = browser.jobs.progress(Job::Script).unwrap_or_default();
            field(
                pager,
                "conflicts",
                &format!("looking for later work on these rows: {done}"),
                theme::FAINT,
            );
            write_command(pager, browser);
        }
        Some(Err(error)) => write_refusal(pager, browser, error),
        Some(Ok(built)) => {
            write_script(pager, browser, &built.script);
            write_command(pager, browser);
            write_findings(pager, browser, &built.findings);
        }
    }
}

/// "T3 at 14:02:05: orders; 1 inserted, 30 deleted".
fn summary(browser: &Browser, txn: &ChangedTxn) -> String {
    let name = labels::txn(&*browser.log, txn.transaction.id);
    let time =
        txn.transaction.time.map(|it| format!(" at {}", changes::clock(&browser.changes.all, it)));
    let counts = [(txn.inserted, "inserted"), (txn.updated, "updated"), (txn.deleted, "deleted")];
    let counts = counts.into_iter().filter(|it| it.0 > 0).map(|(n, what)| format!("{n} {what}"));
    let counts = Vec::from_iter(counts).join(", ");
    let joint = if counts.is_empty() { "" } else { "; " };
    let (tables, notes) = (&txn.tables, changes::notes(txn));
    format!("{name}{}: {tables}{notes}{joint}{counts}", time.unwrap_or_default())
}

/// A filter does not narrow the undo unless the user says so.
fn write_scope(pager: &mut Pager, browser: &Browser) {
    if !browser.can_undo_part() {
        return;
    }
    let (filter, key) = (&browser.changes.filter, key_for(Command::TogglePartialUndo));
    let kind = filter.kind.map_or("changes".to_owned(), |it| format!("{} changes", kind_name(it)));
    let table = filter.table.as_ref().map(|table| format!(" to {table}")).unwrap_or_default();
    match browser.undo.is_partial {
        true => field(
            pager,
            "of that",
            &format!("only the {kind}{table} ({key}: everything)"),
            theme::DOUBTFUL,
        ),
        false => field(
            pager,
            "of that",
            &format!("everything ({key}: only the {kind}{table})"),
            theme::PLAIN,
        ),
    }
}

fn write_script(pager: &mut Pager, browser: &Browser, script: &Script) {
    if script.is_empty() {
        let why = match () {
            () if script.is_partial() => "none, because the changes cannot be read",
            () if script.conflicts() > 0 => "none, because later work is in the way: see below",
            () => "none, because these changes need no statement",
        };
        return field(pager, "script", why, theme::DOUBTFUL);
    }
    let (undo, key) = (&browser.undo, key_for(Command::ToggleOnConflict));
    let rows = words::count(script.conflicts(), "row");
    let (conflicts, style) = match (script.conflicts(), undo.on_conflict) {
        (0, _) => ("the log showed none when it was opened".to_owned(), theme::GOOD),
        (_, OnConflict::Fail) => {
            (format!("{rows}, so this script would change nothing"), theme::BAD)
        }
        (_, OnConflict::Skip) => (format!("{rows}, which this script leaves out"), theme::DOUBTFUL),
    };
    field(pager, "conflicts", &conflicts, style);
    let choice = match undo.on_conflict {
        OnConflict::Fail => {
            format!("fail: change nothing ({key}: skip those rows, and restore the rest)")
        }
        OnConflict::Skip => format!("skip those rows, and restore the rest ({key}: fail)"),
    };
    field(pager, "on conflict", &choice, theme::PLAIN);
    if script.is_partial() {
        field(pager, "incomplete", "the script lacks some of the changes: see below", theme::BAD);
    }
    let (state, style) = match &undo.written {
        _ if browser.jobs.is_active(Job::WriteScript) => {
            ("being written…".to_owned(), theme::STRONG)
        }
        Some(path) => (
            format!(
                "written to {}. The database has not been changed: read the script and any notes below, then run it.",
                escape::path(path)
            ),
            theme::GOOD.bold(),
        ),
        None => (
            format!("not written yet: {} writes it to a new file", key_for(Command::WriteScript)),
            theme::STRONG,
        ),
    };
    field(pager, "script", &state, style);
}

fn write_command(pager: &mut Pager, browser: &Browser) {
    pager.blank();
    pager.line(|| {
        styled(" The same on the command line, where it prints the script:", theme::FAINT)
    });
    pager.command(&browser.undo_command(browser.undo.on_conflict));
}

fn write_refusal(pager: &mut Pager, browser: &Browser, error: &Error) {
    if error.kind() != ErrorKind::Unsupported {
        field(pager, "no script", &browser.settings.word_error(error), theme::BAD);
        return write_command(pager, browser);
    }
    // Its advice is about flags, which the user has not given.
    field(pager, "no script", &format!("{}.", error.message()), theme::DOUBTFUL);
    if let Some(command) = browser.rewind_command() {
        pager.blank();
        let text =
            "This command shows how to go back to the state before that, without any later work:";
        pager.labelled(styled(" ", theme::FAINT), text, theme::FAINT);
        pager.command(&command);
    }
}

/// Gives a piece of advice once for a run of findings that share it.
fn write_findings(pager: &mut Pager, browser: &Browser, findings: &[Finding]) {
    // Advice to skip the conflicts is about this undo, which no flag of the browser's own command chose.
    let complete = |command: SuggestedCommand<'_>| match command.arguments {
        ["--on-conflict", "skip"] => browser.undo_command(OnConflict::Skip).join(" "),
        _ => (browser.settings.complete_command)(command),
    };
    let mut runs = Vec::from_iter(findings.chunk_by(|one, next| one.advice == next.advice));
    if browser.undo.written.is_some() {
        // What to do before running the script must not lie below a long list of conflicts.
        runs.sort_by_key(|run| run.len() > 2);
    }
    for run in runs {
        pager.blank();
        for finding in run {
            let style = theme::of_severity(finding.severity).not_bold();
            field(pager, finding.severity.name(), &format!("{}.", finding.message), style);
        }
        field(pager, "to do", &Advice::from(run[0].typed_advice()).worded(&complete), theme::PLAIN);
    }
}
