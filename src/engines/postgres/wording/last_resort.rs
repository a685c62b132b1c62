//! The last resort, as the dry run reports it.

use serde_json::Value;

use crate::engines::postgres::last_resort::{LastResort, ResetCost};
use crate::logs::Log;
use crate::logs::forecast::Forecast;
use crate::logs::wording::Text;
use crate::words;

pub fn write_text(plan: &LastResort, forecast: &Forecast, _: &dyn Log, out: &mut dyn Text) {
    out.line(&summary(plan, forecast));
}

pub fn summary(plan: &LastResort, forecast: &Forecast) -> String {
    cost_of_reset(plan.cost, forecast.lost_count)
}

pub fn document(_: &LastResort, _: &dyn Log) -> Value {
    Value::Null
}

fn cost_of_reset(cost: ResetCost, lost: u64) -> String {
    let dropping = |bound: &str| {
        format!(
            "pg_resetwal -f would delete these segments, and with them {bound}{} and any in the damage. Some of their changes may already be in the data files, so tables and indexes would disagree, and lost rows could reappear later. Use it only on a copy, to dump what is left.",
            words::count(lost, "intact commit")
        )
    };
    match cost {
        ResetCost::CorruptsBackup => "This is a base backup, whose files agree with each other only after replay: pg_resetwal would leave it corrupt, and so would deleting backup_label.".to_owned(),
        ResetCost::CorruptsStandby => "This server can get the WAL again from its archive or its primary. pg_resetwal would leave it corrupt, and unable to follow either.".to_owned(),
        ResetCost::Nothing => "The last shutdown was clean, so the data files are complete. If the WAL cannot be mended, pg_resetwal without -f loses no commit. Copy the directory first. Standbys must then be rebuilt, and a new base backup taken.".to_owned(),
        ResetCost::LostCommits => dropping(""),
        ResetCost::AtMostLostCommits => dropping("up to "),
    }
}
