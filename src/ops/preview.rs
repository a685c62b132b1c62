//! Says what recovery would do, be it walmend's or the server's own. It cannot write.

use std::sync::Arc;

use crate::advice::advice;
use crate::disk::ReadDisk;
use crate::engines::text::display;
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::logs::forecast::{Detail, Forecast, Foretell, RestoreTarget};
use crate::logs::wording::Worded;
use crate::logs::{Depth, Log};
use crate::ops::recovery::{self, Plan, RecoverOptions};

pub enum Preview {
    /// What walmend would do, and why it would refuse to.
    Plan { plan: Box<Plan>, refusal: Option<Error> },
    /// What the server will do.
    Forecast(Worded<Forecast>),
    /// How to make the server stop before a transaction.
    RestoreTarget(Worded<RestoreTarget>),
}

pub fn preview(
    disk: &dyn ReadDisk,
    log: &Arc<dyn Log>,
    options: &RecoverOptions,
    depth: Depth,
    detail: Detail,
) -> Result<Preview> {
    let Some(server) = foreteller(&**log, options)? else {
        if depth == Depth::Everything {
            let message = "--deep applies to a dry run only where a server recovers the log";
            return Err(Error::new(
                ErrorKind::Usage,
                message,
                advice!["Use ", [verify "--deep"], "."],
            ));
        }
        let plan = Box::new(recovery::prepare(disk, log.clone(), options)?);
        return Ok(Preview::Plan { refusal: recovery::refusal(&plan, options), plan });
    };
    let Some(name) = &options.before_txn else {
        return server.forecast(depth, detail).map(Preview::Forecast);
    };
    let txn = display::find_txn(log.catalog(), name).ok_or_else(|| {
        let message = format!("the log has no transaction called {}", escape::excerpt(name));
        Error::new(ErrorKind::Usage, message, advice![[changes], " lists them."])
    })?;
    server.restore_target(txn).map(Preview::RestoreTarget)
}

/// The log's own account of what its server will do, if it has one. It refuses `options` that only
/// a plan can follow.
pub fn foreteller<'a>(
    log: &'a dyn Log,
    options: &RecoverOptions,
) -> Result<Option<&'a dyn Foretell>> {
    let RecoverOptions { to, crash_at, output, backup, open, .. } = options;
    let needs_plan =
        to.or(*crash_at).is_some() || output.is_some() || backup.is_some() || open.salvage;
    match log.capabilities().forecast {
        Some(_) if needs_plan => Err(Error::new(
            ErrorKind::Usage,
            "only its own server recovers this log, so --to, --crash-at, --output, --from-backup and --salvage do not apply",
            "Leave them out. --before-txn gives the settings for a restore to an earlier state.",
        )),
        server => Ok(server),
    }
}
