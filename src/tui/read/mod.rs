//! What the browser's jobs read from a log and its data file. Every result is bounded in size.

mod changes;
mod detail;
mod filter;
mod forecast;
pub mod labels;
mod origin;
mod page_rows;
mod preview;
mod rows;
mod spans;
mod timeline;
mod txn_rows;

pub use crate::logs::analysis::Fate;
pub use changes::{ChangeFilter, ChangedTxn, has_values, kind_name, read_changes};
pub use detail::{Detail, Excerpt, with_record};
pub use filter::{Filter, Pattern, WholeTxn};
pub use forecast::{ForecastLines, read_forecast};
pub use origin::Origin;
pub use page_rows::{row_lister, rows_on_page};
pub use preview::{DataPreview, PlannedWrite, Values};
pub use rows::{ListLine, LogPos, Query};
pub use spans::{NearSpans, Span, SpanIndex, SpanOwner, spans_near};
pub use timeline::{Phase, ReplayStep, ReplayTimeline};
pub use txn_rows::{Cell, Grid, GridRow, RowKind, TxnRows};
