//! Checks what the user has chosen against the cluster.

use crate::engines::postgres::catalog::Names;
use crate::error::{Error, ErrorKind, Result};
use crate::{escape, words};

/// A database whose name is not known goes by its OID.
pub fn check_database(names: &Names, wanted: &str) -> Result<()> {
    let known = names.database_names();
    let is_unnamed = wanted.parse().is_ok_and(|oid| names.database_name(oid).is_none());
    if is_unnamed || known.contains(wanted) {
        return Ok(());
    }
    let wanted = escape::excerpt(wanted);
    if known.is_empty() {
        let message = format!("the WAL alone does not say which database is called {wanted}");
        let advice = "Add --data DIR, where DIR is the data directory, or give the database's OID.";
        return Err(Error::new(ErrorKind::Usage, message, advice));
    }
    let known = words::list(known.iter().map(|name| escape::text(name).into_owned()));
    let message = format!("the cluster has no database called {wanted}");
    Err(Error::new(ErrorKind::Usage, message, format!("Choose one of these: {known}.")))
}
