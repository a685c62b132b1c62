//! The verdict on a server's own WAL.

use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::start::{self, Question};
pub use crate::engines::postgres::start::{Outcome, Start};
use crate::error::Result;
use crate::logs::Depth;

pub fn check(files: &WalFiles, is_deep: bool) -> Result<Start> {
    start::model(files, Question::Wal, if is_deep { Depth::Everything } else { Depth::Needed })
}
