//! What `dump`, `info` and the browser work out about a log, apart from how it is shown.

mod damage;
mod family;
mod filter;
mod follow;
mod moment;
mod summary;
mod transactions;

pub use damage::Explainer;
pub use family::families_of;
pub use filter::{Filter, Wanted, last_stamp, stamp_at};
pub use follow::{FileWatcher, Position};
pub use moment::Moment;
pub use summary::Summary;
pub use transactions::{Listed, for_each_transaction};
