//! A plan as an explanation.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use rustc_hash::FxHashSet;

use super::Report;
use crate::engines::text::display;
use crate::error::Result;
use crate::logs::Images;
use crate::ops::recovery::{Effect, Loss, Op, Plan, Step};
use crate::record::{Body, Entry, Lsn, TxnId};
use crate::report::table::Table;
use crate::report::{Mode, Out, Tone, files, findings};
use crate::{escape, words};

/// Longer lists are cut short unless every step is asked for.
const SHOWN: u64 = 20;
const MAX_NAMES: usize = 200;

pub fn write(out: &mut Out, report: &Report<'_>) -> Result<()> {
    let plan = report.plan;
    if report.lists_steps() {
        write_heading(out, plan);
        write_transactions(out, report)?;
        write_steps(out, report)?;
        out.line("");
    }
    if report.refusal.is_some() {
        let refuses = report.mode.choose("`recover` would refuse this plan", "Refused");
        let write = |out: &mut Out| {
            write_findings(out, plan);
            out.line(format_args!("{}. Nothing was changed.", out.paint(Tone::Bad, refuses)));
        };
        // A script that keeps only standard error should still learn why.
        if report.mode == Mode::Real {
            out.on_stderr(write)
        } else {
            write(out)
        }
        return Ok(());
    }
    write_findings(out, plan);
    write_summary(out, report)?;
    files::write_text(out, &report.outcome.changes);
    if report.mode == Mode::DryRun {
        out.line(match plan.log().capabilities().recover {
            _ if !plan.has_work() && !plan.needs_output() => "Dry run: nothing was changed.",
            None => "Dry run: nothing was changed. To carry it out, `walmend import` the log first.",
            _ if plan.data().is_none() => "Dry run: nothing was changed. To carry it out, name the data file with --data.",
            _ if plan.is_what_if() => "Dry run: nothing was changed. The data file is still that of the real crash.",
            _ if plan.needs_output() => "Dry run: nothing was changed. To carry it out, use --output NEW in place of --dry-run.",
            _ => "Dry run: nothing was changed. To carry it out, leave out --dry-run.",
        });
    }
    Ok(())
}

/// What was mended, what was found, and what a salvage loses.
pub fn write_findings(out: &mut Out, plan: &Plan) {
    if !plan.mended().is_empty() {
        out.line(out.paint(Tone::Good, "Mended without loss"));
        findings::write_mended(out, plan.mended());
    }
    findings::write_text(out, plan.findings());
    if let Some(loss) = plan.loss() {
        write_loss(out, plan, loss);
    }
}

fn write_heading(out: &mut Out, plan: &Plan) {
    let info = plan.log().info();
    let records = match plan.needs_output() && plan.last_lsn() < info.last_lsn {
        true => format!(
            "{}, as of LSN {}",
            info.records_up_to(info.last_lsn),
            info.lsn(plan.last_lsn())
        ),
        false => info.records_up_to(plan.last_lsn()),
    };
    let data = match (plan.data(), &info.data_path) {
        _ if plan.rebuilds_data() => "data rebuilt from the log alone".to_owned(),
        (Some(_), None) => "data as the log describes it".to_owned(),
        (Some(data), _) => format!("data file {}", escape::path(data.path())),
        (None, Some(missing)) => format!("data file {} not found", escape::path(missing)),
        (None, None) => "no data file".to_owned(),
    };
    let file = out.paint(Tone::Strong, escape::path(&info.path));
    out.line(format_args!("{file}: {} log, {records}, {data}", info.method));
    if info.driver.has_checkpoints {
        out.line(escape::text(&plan.explain_checkpoint()));
        out.line(escape::text(&plan.explain_scan_from()));
    }
}

fn write_transactions(out: &mut Out, report: &Report<'_>) -> Result<()> {
    let plan = report.plan;
    let mut table = Table::new(["action", "transaction", "because it"]);
    for op in [Some(Op::Undo), Some(Op::Redo), None] {
        let (action, mut count) = (op.map_or("leave", Op::name), 0);
        let visit = |txn| {
            count += 1;
            if count <= SHOWN || report.all_steps {
                let reason = plan.explain_action(op == Some(Op::Undo), txn);
                table.row(out, [action, &plan.catalog().txn_name(txn), &reason]);
            }
            if out.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        match op {
            Some(op) => plan.for_each_transaction(op, visit)?,
            None => _ = plan.left_alone().into_iter().try_for_each(visit),
        }
        if count > SHOWN && !report.all_steps {
            table.remark(out, format!("and {} more to {action}", count - SHOWN));
        }
    }
    table.finish(out);
    Ok(())
}

fn write_steps(out: &mut Out, report: &Report<'_>) -> Result<()> {
    let plan = report.plan;
    let mut table = Table::new(["step", "LSN", "txn", "element", "now", "write"]);
    for op in [Op::Undo, Op::Redo] {
        let total = plan.step_count(op);
        let mut left = if report.all_steps { total } else { total.min(SHOWN) };
        let hidden = total - left;
        plan.pass(op).run_here(|entry| {
            if let Entry::Record(record) = entry
                && let Some(step) = plan.step(op, &record)
            {
                let [element, now, written] = describe(report, &step)?;
                let name = plan.log().catalog().txn_name(step.txn);
                let lsn = plan.log().info().lsn(step.lsn).to_string();
                table.row(out, [op.name(), &lsn, &name, &element, &now, &written]);
                left -= 1;
            }
            crate::logs::go_on_if(left > 0 && !out.is_closed())
        })?;
        if hidden > 0 {
            table
                .remark(out, format!("and {hidden} more to {}: --all-steps lists them", op.name()));
        }
    }
    table.finish(out);
    Ok(())
}

/// What `step` changes, what is there now, and what it writes.
fn describe(report: &Report<'_>, step: &Step<'_>) -> Result<[String; 3]> {
    let log = &**report.plan.log();
    let (offset, bytes) = match step.effect {
        Effect::Write { offset, bytes } => (offset, bytes),
        Effect::Resize { length } => {
            let size = report
                .plan
                .data()
                .filter(|_| report.is_untouched())
                .map(|data| data.size())
                .transpose()?;
            let now = size.map_or("?".to_owned(), |size| size.to_string());
            return Ok(["(length)".to_owned(), now, length.to_string()]);
        }
    };
    let page = report.is_untouched().then(|| log.page_at(offset, step.lsn)).flatten();
    let now = match report.current(step)? {
        None => "?".to_owned(),
        Some(now) if now.len() < bytes.len() => "(past the end)".to_owned(),
        Some(now) if page.is_some() => {
            match now.iter().zip(bytes).filter(|(a, b)| a != b).count() {
                0 => "the same".to_owned(),
                1 => "1 byte differs".to_owned(),
                differing => format!("{differing} bytes differ"),
            }
        }
        Some(now) => log.catalog().value(offset, &now).brief(),
    };
    let image = if step.op == Op::Undo { "old page" } else { "new page" }.to_owned();
    Ok(match page {
        Some(page) => [page.to_string(), now, image],
        None => {
            let element = log.catalog().range_name(offset, bytes.len() as u32).into_owned();
            [element, now, log.catalog().value(offset, bytes).brief()]
        }
    })
}

fn write_loss(out: &mut Out, plan: &Plan, loss: &Loss) {
    let catalog = plan.log().catalog();
    let names = |txns: &[TxnId]| words::list(txns.iter().map(|&txn| catalog.txn_name(txn)));
    out.line(out.paint(Tone::Bad, "Something was, or may have been, lost to the faults above."));
    let records = match loss.lost_records {
        0 => String::new(),
        count => format!("{count}, which may have held whole transactions"),
    };
    let overwritten = match &loss.overwritten[..] {
        all if all.len() <= MAX_NAMES => all.join(", "),
        all => format!("{} (--format json names them all)", words::list(all)),
    };
    let commits = match loss.lost.len() as u64 {
        0 => String::new(),
        count => format!("{} ({})", names(&loss.lost), words::count(count, "commit")),
    };
    let rows = [
        ("Committed, but left out", commits),
        ("In doubt", names(&loss.in_doubt)),
        ("Elements to check", words::list(&loss.elements)),
        ("Older values written over what may be newer", overwritten),
        ("Records destroyed", records),
    ];
    for (label, items) in rows.into_iter().filter(|(_, items)| !items.is_empty()) {
        out.line(format_args!("  {label}: {}", escape::text(&items)));
    }
}

/// What recovery does or did, in one sentence.
fn write_summary(out: &mut Out, report: &Report<'_>) -> Result<()> {
    let (plan, mode) = (report.plan, report.mode);
    let (has_pages, mut parts) = (plan.log().has_pages(), Vec::new());
    for op in [Op::Undo, Op::Redo].into_iter().filter(|&op| plan.step_count(op) > 0) {
        let verb = match (op, has_pages) {
            (Op::Undo, false) => mode.choose("undoes", "undid"),
            (Op::Redo, false) => mode.choose("redoes", "redid"),
            (Op::Undo, true) => mode.choose("rolls back", "rolled back"),
            (Op::Redo, true) => mode.choose("rolls forward", "rolled forward"),
        };
        let what = match has_pages {
            true => count_pages(report, op)?,
            false => words::count(plan.step_count(op), "change"),
        };
        parts.push(format!("{verb} {what}"));
    }
    if let Some(output) = report.output {
        let what =
            if plan.is_malformed() { "a copy that is still malformed" } else { "the result" };
        parts.push(format!(
            "{} {what} to {}",
            mode.choose("writes", "wrote"),
            escape::path(output)
        ));
    } else if plan.has_work() && !plan.needs_output() {
        parts.extend(closing(plan, mode));
    }
    if plan.is_malformed() && report.output.is_none() && !parts.is_empty() {
        parts.push(format!("{} the database malformed", mode.choose("leaves", "left")));
    }
    match parts.is_empty() {
        true if plan.is_malformed() => {
            out.line("There is no log to apply, so the database is still malformed.")
        }
        true => out.line("There is nothing to recover."),
        false => out.line(format_args!("Recovery {}.", escape::text(&parts.join("; ")))),
    }
    Ok(())
}

fn closing(plan: &Plan, mode: Mode) -> Option<String> {
    let (info, catalog) = (plan.log().info(), plan.log().catalog());
    if plan.log().capabilities().closes_by_removal() {
        // A database with no log stands in for one, and is not removed.
        let removes = mode.choose("removes", "removed");
        return info.needs_closing.then(|| format!("{removes} {}", escape::path(&info.path)));
    }
    let aborts =
        words::list(plan.aborts().iter().map(|&txn| display::text(catalog, &Body::Abort(txn))));
    let verb = match plan.is_salvaged() {
        true => mode.choose("starts the log afresh with", "started the log afresh with"),
        false => mode.choose("appends", "appended"),
    };
    Some(format!("{verb} {aborts}{}<CKPT>", if aborts.is_empty() { "" } else { " and " }))
}

/// "41 pages: orders 37, schema 4". Owners are looked up only for a dry run: that walks the database.
fn count_pages(report: &Report<'_>, op: Op) -> Result<String> {
    let plan = report.plan;
    let mut seen = FxHashSet::default();
    let mut owners: BTreeMap<&str, u64> = BTreeMap::new();
    plan.pass(op).images(Images::Optional).for_each(|entry| {
        if let Entry::Record(record) = entry
            && let Body::Update(update) = record.body
            && plan.acts_on(op, &record)
            && seen.insert(update.offset)
            && report.mode == Mode::DryRun
        {
            let owner = plan.log().page_at(update.offset, Lsn::MAX).and_then(|page| page.owner);
            *owners.entry(owner.unwrap_or_default()).or_default() += 1;
        }
        Ok(())
    })?;
    let unknown = owners.remove("").filter(|_| !owners.is_empty());
    let mut owners: Vec<_> = owners.into_iter().collect();
    owners.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    owners.extend(unknown.map(|count| ("other", count)));
    let owners = words::list(owners.iter().map(|(owner, count)| format!("{owner} {count}")));
    Ok(format!(
        "{}{}{owners}",
        words::count(seen.len() as u64, "page"),
        if owners.is_empty() { "" } else { ": " }
    ))
}
