//! The rows of a damaged database, for a new one.

use crate::advice::advice;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Log;
use crate::rows::{Account, Output, Query};

pub fn extract(log: &dyn Log, query: &Query, output: Output<'_>) -> Result<Account> {
    let Some(database) = log.capabilities().extract else {
        let message = "walmend cannot read this log's data row by row, as it can a SQLite database";
        let advice = advice![[verify], " says what can be done for it."];
        return Err(Error::new(ErrorKind::Unsupported, message, advice).in_file(&log.info().path));
    };
    database.extract(query, output)
}
