//! `walmend simulate`.

use super::{Context, Exit};
use crate::error::{Error, ErrorKind, Result};

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args, _: &mut Context) -> Result<Exit> {
    Err(Error::new(ErrorKind::Unsupported, "simulate is not built yet", "Use another command."))
}
