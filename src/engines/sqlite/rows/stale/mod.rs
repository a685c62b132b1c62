//! Rows that the database no longer has, but that are still in its files: on its free pages, in the
//! free space of its other pages, and on the old pages of its log.

mod carve;
mod live;
mod old_schema;
mod owner;
mod profile;
mod reader;
mod remnants;
mod search;
mod undo;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use reader::{Origin, StalePage};

use self::old_schema::find_owners;
use self::owner::{Age, Owners};
use self::reader::Reader;
use self::remnants::Remnants;
use self::search::{Search, Tally, Versions};
use super::backup::counters;
use super::codes::{ERASED, OLDER_VERSIONS, UNSEARCHED};
use super::definitions::with_shadow_tables;
use super::history::{History, Location, Unknown};
use super::replay::Replay;
use super::schema::Schema;
use super::table::{Table, decoded, parse};
use crate::engines::sqlite::pages::Image;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::Field;
use crate::engines::sqlite::pages::schema::Dialect;
use crate::engines::sqlite::{SqliteLog, codes, journal};
use crate::error::Result;
use crate::record::Finding;
use crate::rows::{self, Column, Kind, Query, Stale, StaleRow, Standing, Value, VisitStale};
use crate::words;

/// What one search found.
pub struct StaleRows {
    /// With the shadow tables of the chosen ones.
    query: Query,
    latest: History,
    schema: Arc<Schema>,
    dialect: Dialect,
    cookie: u32,
    /// The AUTOINCREMENT counters, by the stored name of their table.
    counters: BTreeMap<Vec<u8>, i64>,
    owners: Owners,
    remnants: Remnants,
    findings: Vec<Finding>,
}

impl SqliteLog {
    pub(super) fn search_for_stale_rows(&self, query: &Query) -> Result<StaleRows> {
        let cold;
        let (history, pages) = match self.listing.as_ref().zip(self.history()?) {
            Some((listing, history)) => (Some(history), listing.stale_pages()?),
            None if self.info.findings.iter().any(|it| it.is(codes::COLD_JOURNAL)) => {
                let pages;
                (cold, pages) = journal::cold_pages(&self.source, &self.database)?;
                (Some(&cold), pages)
            }
            None => (None, Vec::new()),
        };
        let image = match history.filter(|it| it.steps.is_empty() && self.database.size().is_none())
        {
            Some(history) => {
                Image::new(&self.database, &self.source, history.page_size.max(512), 0, Vec::new())
            }
            None => self.recovered()?,
        };
        let latest = History::of_image(&self.source, image.clone());
        let pager = Pager::new(image.clone(), query.progress.clone())?
            .unwrap_or_else(|| Pager::assumed(image));
        let query = with_shadow_tables(&latest, 0..0, query)?;
        let mut replay = Replay::of_schema(&latest, 0, &query)?;
        let (schema, cookie, counters) =
            (replay.schema.clone(), replay.cookie, counters(&mut replay)?);
        drop(replay);

        let reader = Reader::new(&pager, history, pages)?;
        let owners = find_owners(&reader, &schema)?;
        let hides_changes =
            history.is_some_and(|it| !it.initial.is_empty() || it.elsewhere != Location::Database);
        let versions = if hides_changes { Versions::Listed } else { Versions::Never };
        let (remnants, tally) = Search::run(&reader, (&owners, &schema), &query, versions)?;
        let path = self.info.data_path.as_ref().unwrap_or(&self.info.path);
        let findings = findings(&pager, &schema, &owners, &tally)?
            .into_iter()
            .map(|it| it.in_file(path))
            .collect();
        let dialect = pager.geometry.dialect;
        Ok(StaleRows {
            query,
            latest,
            schema,
            dialect,
            cookie,
            counters,
            owners,
            remnants,
            findings,
        })
    }
}

fn findings(
    pager: &Pager,
    schema: &Schema,
    owners: &Owners,
    tally: &Tally,
) -> Result<Vec<Finding>> {
    let erased = match (tally.free, tally.erased) {
        _ if pager.header.is_none() => None,
        (0, _) => Some("the database has no free pages and no gaps between the chosen rows: either nothing was deleted, or a VACUUM, auto-vacuum or later writes have erased it".into()),
        (free, erased) if erased * 10 < free => None,
        (free, erased) => Some(format!("{erased} of the database's {free} free pages and gaps have been erased, as PRAGMA secure_delete does")),
    };
    let damaged = owners.all.iter().filter(|it| it.age == Age::Live && !it.profile.is_whole);
    let damaged = Vec::from_iter(damaged.map(|it| it.table.name()));
    let unsearched = match (schema.hole, &damaged[..], tally.unreadable_pages) {
        (Some(_), ..) if pager.image.is_encrypted()? => {
            Some("the database's pages are encrypted".into())
        }
        (Some(why), ..) => Some(format!("the schema is not known, because {why}")),
        (None, [_, ..], _) => {
            Some(format!("some pages of {} cannot be read", words::list(damaged)))
        }
        (None, [], 0) => None,
        (None, [], pages) => {
            Some(format!("{} cannot be read from the disk", words::count(pages, "old page")))
        }
    };
    let count = words::count(tally.cut_rows.len() as u64, "stale row");
    let cut = format!("left out: {count} whose overflow pages are gone, or may be another row's");
    let cut = (!tally.cut_rows.is_empty()).then(|| codes::CUT_STALE_ROWS.says(cut));
    Ok([erased.map(|it| ERASED.says(it)), unsearched.map(|it| UNSEARCHED.says(it)), cut]
        .into_iter()
        .flatten()
        .collect())
}

/// `None` if `payload` is no record.
fn row_of<'a>(
    table: &'a Table,
    rowid: Option<i64>,
    payload: &'a [u8],
    fields: &'a mut Vec<Field>,
) -> Option<rows::Row<'a>> {
    let values =
        table.columns().zip(table.values(rowid.unwrap_or(0), parse(payload, usize::MAX, fields)?));
    let values = values.map(|((place, _), value)| match value {
        _ if rowid.is_none() && table.rowid_alias() == Some(place) => {
            Value::Unknown("the rowid has been overwritten".into())
        }
        Some(value) => decoded(value, table.dialect.encoding),
        None => Value::Unknown(Unknown::Default.to_string().into()),
    });
    Some(rows::Row { table: &table.shared, values: values.collect() })
}

impl Stale for StaleRows {
    fn list(&self, visit: VisitStale<'_>) -> Result<Vec<Finding>> {
        let (mut fields, mut is_inferred, mut versions) = (Vec::new(), false, 0);
        let kinds = &self.query.kinds;
        for place in (0..self.owners.all.len()).map(Some).chain([None]) {
            let table = place.map(|place| &*self.owners.all[place].table);
            self.remnants.for_each(place, |remnant, payload| {
                let is_wanted = match remnant.standing {
                    Standing::VersionOfLiveRow if kinds.is_empty() => remnant.offers_versions,
                    Standing::VersionOfLiveRow => kinds.contains(&Kind::Update),
                    Standing::RowidIsLive if kinds.contains(&Kind::Update) => true,
                    _ => kinds.is_empty() || kinds.contains(&Kind::Delete),
                };
                if !is_wanted {
                    versions += u64::from(kinds.is_empty());
                    return Ok(());
                }
                is_inferred |= table.is_some() && remnant.origin != Origin::FreeSpace;
                let numbered;
                let row = match table {
                    Some(table) => row_of(table, remnant.rowid, payload, &mut fields),
                    None => {
                        let record = parse(payload, usize::MAX, &mut fields);
                        let values = record.into_iter().flat_map(|it| {
                            (0..it.field_count()).map_while(move |field| it.value(field))
                        });
                        let values = Vec::from_iter(
                            values.map(|value| decoded(value, self.dialect.encoding)),
                        );
                        let column =
                            |place: usize| Column { name: place.to_string(), is_key: false };
                        numbered = Arc::new(rows::Table {
                            columns: (1..=values.len()).map(column).collect(),
                            ..Default::default()
                        });
                        Some(rows::Row { table: &numbered, values })
                    }
                };
                row.map_or(Ok(()), |row| {
                    visit(&StaleRow {
                        table: table.map(Table::name),
                        rowid: remnant.rowid,
                        is_rowid_inferred: remnant.is_rowid_inferred,
                        row,
                        is_certain: remnant.is_certain,
                        standing: remnant.standing,
                        source: remnant.origin.name(),
                        offset: remnant.offset,
                    })
                })
            })?;
        }
        let inferred = is_inferred.then(|| {
            codes::INFERRED_TABLES.says("a stale page does not name its table, so that is inferred")
        });
        let says = format!("left out: {} of live rows", words::count(versions, "older version"));
        let versions = (versions > 0).then(|| OLDER_VERSIONS.says(says));
        Ok(self.findings.iter().cloned().chain(inferred).chain(versions).collect())
    }
}
