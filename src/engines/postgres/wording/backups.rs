//! What `verify` adds about an archive's backups.

use serde_json::{Value, json};

use crate::engines::postgres::backup::{Backup, Backups, Reach};
use crate::engines::postgres::forecast::archive::Rollforward;
use crate::engines::postgres::layout::Position;
use crate::escape;
use crate::logs::Log;
use crate::logs::forecast::{Forecast, Outlook};
use crate::logs::wording::{Text, Wording};

impl Wording for Backups {
    fn write_text(&self, (): &(), _: &dyn Log, out: &mut dyn Text) {
        self.0.iter().for_each(|(backup, reach)| out.line(&reach_line(backup, *reach)));
    }

    fn fields(&self, (): &(), _: &dyn Log) -> Value {
        let backups = self.0.iter().map(|(backup, reach)| {
            let mut document = backup_document(backup);
            document["reach"] = json!(reach.map(|it| {
                json!({ "lsn": it.lsn, "timeline": it.timeline, "time": it.time.map(|it| it.to_string()), "end": it.is_end })
            }));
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

fn reach_line(backup: &Backup, reach: Option<Reach>) -> String {
    let name = backup_name(backup);
    let Some(reach) = reach else {
        return format!("Backup {name} cannot be restored from this log.");
    };
    let time = reach.time.map(|time| format!(", {time}")).unwrap_or_default();
    let extent = if reach.is_end { "to the end" } else { "only as far as the damage" };
    let (lsn, timeline) = (Position(reach.lsn), reach.timeline);
    format!("Backup {name} rolls forward {extent}: LSN {lsn} on timeline {timeline}{time}.")
}

pub fn write_rollforward(
    Rollforward { label }: &Rollforward,
    forecast: &Forecast,
    log: &dyn Log,
    out: &mut dyn Text,
) {
    if forecast.outlook() == Outlook::Safe {
        out.line(&format!(
            "This is a restore of the newest backup that leads to this timeline, `{}`. `walmend verify {}` says how far each backup can be rolled forward.",
            escape::text(label),
            escape::shell_word(&log.info().path)
        ));
    }
}

pub fn rollforward_document(restore: &Rollforward, _: &dyn Log) -> Value {
    json!({ "label": restore.label })
}
