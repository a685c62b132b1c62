//! The last resort, as the dry run reports it.

use serde_json::{Value, json};

use super::{reset_steps, steps};
use crate::engines::postgres::last_resort::distrust::{Distrusted, Kind, Reason};
use crate::engines::postgres::last_resort::{LastResort, Reset, Route};
use crate::engines::postgres::layout::Position;
use crate::logs::Log;
use crate::logs::forecast::Forecast;
use crate::logs::wording::Text;
use crate::{escape, words};

pub fn write_text(plan: &LastResort, forecast: &Forecast, _: &dyn Log, out: &mut dyn Text) {
    let LastResort::Reset(reset) = plan else { return out.line(&summary(plan, forecast)) };
    out.line("The last resort, only if the damage cannot be mended, and no archive, standby or backup has a copy:");
    out.line(&summary(plan, forecast));
    caveats(reset).iter().for_each(|caveat| out.line(caveat));
    write_distrusted(&reset.distrusted, out);
    if !reset.is_ready {
        return out.line("Put the other findings right first, since the server could not start after a reset either. Then look again for the steps.");
    }
    out.line("With the server stopped, run these as the server's user. Stop if one fails, unless its step says otherwise.");
    steps::write_text(&reset_steps::steps(reset, forecast), out);
}

pub fn summary(plan: &LastResort, forecast: &Forecast) -> String {
    match plan {
        LastResort::CorruptsBackup => "This is a base backup, whose files agree with each other only after replay: pg_resetwal would leave it corrupt, and so would deleting backup_label.".to_owned(),
        LastResort::CorruptsStandby => "This server can get the WAL again from its archive or its primary. pg_resetwal would leave it corrupt, and unable to follow either.".to_owned(),
        LastResort::Reset(reset) => cost(reset, forecast),
    }
}

fn cost(reset: &Reset, forecast: &Forecast) -> String {
    const CLEAN: &str = "The last shutdown was clean, so the data files are complete";
    const IN_PART: &str = "Parts of the lost transactions may be in the data files already, so rows may be missing or doubled, and indexes wrong.";
    let lost = match reset.commits_lost {
        0 => "any commits in what is damaged or missing".to_owned(),
        count => format!("{} and any in the damage", words::count(count, "intact commit")),
    };
    let alone = match reset.complete_to.map(Position) {
        Some(lsn) => format!(
            "pg_resetwal -f would delete these segments, and with them {lost}: all that followed the checkpoint at {lsn}. {IN_PART}"
        ),
        None => format!(
            "pg_resetwal -f would delete these segments, and with them {lost}, unless they were saved. No checkpoint survives to say what the data files have, so distrust every table and index. {IN_PART}"
        ),
    };
    match reset.route {
        Route::Lossless if reset.counters.is_none() => {
            format!("{CLEAN}, and pg_resetwal without -f loses no commit.")
        }
        Route::Lossless => format!(
            "{CLEAN}. With the values below, which replace those of pg_control, pg_resetwal -f loses no commit."
        ),
        Route::ResetAlone => alone,
        Route::ResetInPlaceOfReplay => format!(
            "A reset without a start is the lesser evil: the data files are as of a checkpoint behind the break, and replay would put older pages over them. {alone}"
        ),
        Route::ReplayThenReset => format!(
            "A start followed by a reset is the lesser evil. The start keeps {} before the break at {}, which a reset alone would lose too. The reset then keeps lost rows from reappearing, as they could after a start alone. Either way, {lost} are lost. {IN_PART}",
            words::count(forecast.kept_count, "commit"),
            Position(reset.complete_to.unwrap_or(0))
        ),
    }
}

fn caveats(reset: &Reset) -> Vec<String> {
    let mut caveats = Vec::new();
    if reset.preparation.has_broken_link {
        caveats.push(
            "pg_wal is a link that leads nowhere. If its volume can be mounted, do only that."
                .to_owned(),
        );
    }
    let has_pages_ahead = reset.distrusted.iter().any(|it| it.reason == Reason::PagesAhead);
    if reset.route == Route::ReplayThenReset && has_pages_ahead {
        caveats.push("Replay takes back some of the pages that are ahead of the break, so an old row that a lost transaction updated may go missing. A reset alone may keep such rows. To compare, delete the segments from a second copy, and ask walmend about that.".to_owned());
    }
    if !reset.prepared_lost.is_empty() {
        caveats.push(format!(
            "These prepared transactions are rolled back, whatever their coordinator decides: {}.",
            words::list(reset.prepared_lost.iter().map(u32::to_string))
        ));
    }
    if reset.preparation.lacks_control {
        let checksums =
            if reset.has_checksums { ", and forgets that it has data checksums" } else { "" };
        caveats.push(format!(
            "Without pg_control the cluster gets a new system identifier{checksums}."
        ));
    }
    if let Some(counters) = reset.counters.as_ref().filter(|it| it.is_epoch_guessed) {
        caveats.push(format!(
            "The epoch is taken to be {}. If the xids have wrapped around more often, pg_current_xact_id() will give old values.",
            counters.epoch
        ));
    }
    if reset.has_unread_files {
        caveats.push("Some data files could not be read, so only a margin covers the ids in them, and the list of what to distrust may be short.".to_owned());
    }
    caveats
}

fn write_distrusted(all: &[Distrusted], out: &mut dyn Text) {
    if !all.is_empty() {
        out.line("Distrust these, and every index of these tables:");
    }
    for database in all.chunk_by(|one, next| one.database_oid == next.database_oid) {
        let place = match (&database[0].database, database[0].database_oid) {
            (_, 0) => "all databases".to_owned(),
            (Some(name), _) => format!("database {}", escape::text(name)),
            (None, oid) => format!("database {oid}"),
        };
        for reason in [Reason::Damaged, Reason::PagesAhead, Reason::Unlogged, Reason::LacksChanges]
        {
            let chosen = || database.iter().filter(move |it| it.reason == reason);
            let name = |it: &Distrusted| format!("{} {}", kind(it), escape::text(&it.name));
            let catalogs = chosen().filter(|it| it.is_catalog()).count() as u64;
            let names = match out.lists_all() {
                true => Vec::from_iter(chosen().map(name)).join(", "),
                false => words::list(
                    (catalogs > 0)
                        .then(|| words::count(catalogs, "catalog file"))
                        .into_iter()
                        .chain(chosen().filter(|it| !it.is_catalog()).map(name)),
                ),
            };
            if !names.is_empty() {
                out.line(&format!("  in {place}, {}: {names}", wording(reason).1));
            }
        }
    }
}

fn kind(relation: &Distrusted) -> &'static str {
    match relation.kind {
        Some(Kind::Table) => "table",
        Some(Kind::Index) => "index",
        Some(Kind::Sequence) => "sequence",
        None => "relation",
    }
}

/// For JSON, and for people.
fn wording(reason: Reason) -> (&'static str, &'static str) {
    match reason {
        Reason::LacksChanges => ("lacks-changes", "without their last changes"),
        Reason::PagesAhead => ("pages-ahead", "with parts of lost changes"),
        Reason::Unlogged => ("unlogged", "unlogged, and not emptied as after a crash"),
        Reason::Damaged => ("damaged", "with damaged or unreadable pages"),
    }
}

pub fn document(plan: &LastResort, forecast: &Forecast) -> Value {
    let LastResort::Reset(reset) = plan else { return Value::Null };
    let distrusted = reset.distrusted.iter().map(|it| {
        json!({
            "database": it.database,
            "database_oid": it.database_oid,
            "name": it.name,
            "oid": it.oid,
            "kind": kind(it),
            "reason": wording(it.reason).0,
        })
    });
    let counters = reset.counters.as_ref().map(|it| {
        json!({
            "epoch": it.epoch,
            "next_xid": it.next_xid,
            "oldest_xid": it.oldest_xid,
            "next_multixact": it.next_multi,
            "oldest_multixact": it.oldest_multi,
            "next_multixact_offset": it.next_offset,
            "next_oid": it.next_oid,
        })
    });
    json!({
        "route": match reset.route {
            Route::Lossless => "lossless",
            Route::ResetAlone | Route::ResetInPlaceOfReplay => "reset",
            Route::ReplayThenReset => "replay-then-reset",
        },
        "arguments": reset_steps::arguments(reset),
        "counters": counters,
        "first_segment": reset.first_segment.to_string(),
        "complete_to": reset.complete_to,
        "commits_lost": reset.commits_lost,
        "prepared_lost": Vec::from_iter(reset.prepared_lost.iter().map(u32::to_string)),
        "distrust": Vec::from_iter(distrusted),
        "caveats": caveats(reset),
        "steps": steps::document(&if reset.is_ready { reset_steps::steps(reset, forecast) } else { Vec::new() }),
    })
}
