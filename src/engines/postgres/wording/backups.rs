//! What `verify` and the dry run add about an archive's backups.

use serde_json::{Value, json};

use super::recipe;
use crate::engines::postgres::archive::backups::Backup;
use crate::engines::postgres::archive::branch::{Obstacle, Reach};
use crate::engines::postgres::archive::timelines::DefaultRestore;
use crate::engines::postgres::archive::{Backups, Prospect};
use crate::engines::postgres::forecast::archive::Rollforward;
use crate::engines::postgres::layout::Position;
use crate::escape;
use crate::logs::Log;
use crate::logs::forecast::{Forecast, Outlook};
use crate::logs::wording::{Text, Wording};

impl Wording for Backups {
    fn write_text(&self, (): &(), _: &dyn Log, out: &mut dyn Text) {
        self.0.iter().for_each(|prospect| write_prospect(prospect, out));
    }

    fn fields(&self, (): &(), _: &dyn Log) -> Value {
        let backups = self.0.iter().map(|Prospect { backup, reach, default }| {
            let mut document = backup_document(backup);
            document["reach"] = json!(reach.map(reach_document));
            document["default"] = json!(default.map(default_document));
            document
        });
        json!({ "backups": Vec::from_iter(backups) })
    }
}

pub fn backup_name(backup: &Backup) -> String {
    format!("`{}` (from LSN {})", escape::text(&backup.label), Position(backup.start))
}

pub fn backup_document(Backup { file, label, start, stop, .. }: &Backup) -> Value {
    json!({ "file": file.to_string_lossy(), "label": label, "start": start, "stop": stop })
}

fn write_prospect(Prospect { backup, reach, default }: &Prospect, out: &mut dyn Text) {
    let name = backup_name(backup);
    let Some(reach) = reach else {
        return out.line(&format!("Backup {name} cannot be restored from this log."));
    };
    let extent = match reach.stop.obstacle {
        None => "to the end",
        Some(Obstacle::Damage) => "only as far as the damage",
        Some(Obstacle::Retention) => "only as far as its WAL was kept",
        Some(Obstacle::MinimalWal) => "only until wal_level was minimal",
    };
    out.line(&format!("Backup {name} rolls forward {extent}: {}.", place(reach)));
    if let Some(DefaultRestore { timeline, reach }) = default {
        let outcome = match reach {
            Some(reach) => format!("ends at {}", place(reach)),
            None => out.alarming("refuses to open"),
        };
        out.line(&format!(
            "  That needs recovery_target_timeline. By default the server follows timeline {timeline}, and {outcome}."
        ));
    }
}

fn place(reach: &Reach) -> String {
    let time = reach.time.map(|time| format!(", {time}")).unwrap_or_default();
    format!("LSN {} on timeline {}{time}", Position(reach.lsn), reach.timeline)
}

fn reach_document(reach: Reach) -> Value {
    json!({
        "lsn": reach.lsn,
        "timeline": reach.timeline,
        "time": reach.time.map(|time| time.to_string()),
        "end": reach.stop.obstacle.is_none(),
        "stopped_by": reach.stop.obstacle.map(|obstacle| match obstacle {
            Obstacle::Damage => "damage",
            Obstacle::Retention => "retention",
            Obstacle::MinimalWal => "minimal-wal",
        }),
    })
}

fn default_document(default: DefaultRestore) -> Value {
    json!({ "timeline": default.timeline, "ends_at": default.reach.map(|reach| reach.lsn) })
}

pub fn write_rollforward(
    Rollforward { prospect, recipe }: &Rollforward,
    forecast: &Forecast,
    log: &dyn Log,
    out: &mut dyn Text,
) {
    let Some(recipe) = recipe else { return };
    match &recipe.backup {
        Some(_) => {
            out.line(&format!(
                "This is a restore of the newest backup that leads to this timeline. `walmend verify {}` says how far each backup can be rolled forward.",
                escape::shell_word(&log.info().path)
            ));
            write_prospect(prospect, out);
        }
        None => out.line(
            "This is what a server would replay from these files, given a base backup from their start.",
        ),
    }
    if forecast.outlook() != Outlook::Safe {
        out.line("Read the findings first. These commands get what the archive can give as it is.");
    }
    recipe::write_text(recipe, out);
}

pub fn write_replacement(Rollforward { prospect, recipe }: &Rollforward, out: &mut dyn Text) {
    let Some(recipe) = recipe else { return };
    out.line("With a backup, the way out is a restore, which leaves this directory as it is.");
    if recipe.backup.is_some() {
        write_prospect(prospect, out);
    }
    recipe::write_text(recipe, out);
}

pub fn rollforward_document(Rollforward { prospect, recipe }: &Rollforward, _: &dyn Log) -> Value {
    let Some(recipe) = recipe else { return Value::Null };
    let mut document = recipe::document(recipe);
    document["default"] = json!(prospect.default.map(default_document));
    document
}
