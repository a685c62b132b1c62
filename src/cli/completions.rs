//! `walmend completions`.

use super::{Context, Exit};
use crate::error::Result;

const AFTER_HELP: &str = "\
Exit status:
  0  done
  2  wrong usage

Examples:
  walmend completions bash > ~/.local/share/bash-completion/completions/walmend
  walmend completions zsh > ~/.zfunc/_walmend
  walmend completions fish > ~/.config/fish/completions/walmend.fish";

/// Print a shell's tab-completion script
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The shell to write the script for
    shell: clap_complete::Shell,
}

pub fn run(args: Args, context: &mut Context) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::definition(), "walmend", &mut script);
    context.out.bytes(&script);
    Ok(Exit::Done)
}
