//! Flags that several commands share.

use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};

use super::Context;
use crate::advice::advice;
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::logs::{OpenOptions, ValueOrder};
use crate::ops::recovery::RescueFile;
use crate::record::{Lsn, LsnNotation, Method};
use crate::report::OutputFormat;

#[derive(clap::Args)]
pub struct FormatFlag {
    /// How to write the result
    #[arg(long, value_enum, default_value_t, help_heading = None::<&str>)]
    pub format: OutputFormat,
}

#[derive(clap::Args)]
pub struct RescueFlag {
    /// Write no rescue file: faster on large files, but the change cannot be reverted
    #[arg(long)]
    no_rescue: bool,
}

impl RescueFlag {
    pub fn choice(&self) -> RescueFile {
        if self.no_rescue { RescueFile::Skip } else { RescueFile::Write }
    }
}

#[derive(clap::Args)]
pub struct CheckFlag {
    /// Do not walk a SQLite database to check the result: faster on a huge one, but unchecked
    #[arg(long)]
    pub no_check: bool,
}

#[derive(clap::Args)]
pub struct TimelineFlag {
    /// The timeline to follow [default: the one that the server would]
    #[arg(long, value_name = "N", help_heading = "PostgreSQL")]
    pub timeline: Option<u32>,
}

#[derive(clap::Args)]
pub struct ArchiveFlag {
    /// A WAL archive, or a standby's pg_wal, with copies of damaged or missing segments
    #[arg(long, value_name = "DIR", help_heading = "PostgreSQL")]
    pub archive: Option<PathBuf>,
}

/// An LSN as it was typed. Only the log knows how to read it.
#[derive(Clone)]
pub struct LsnArg(String);

impl From<String> for LsnArg {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl LsnArg {
    pub fn read(&self, flag: &str, notation: LsnNotation) -> Result<Lsn> {
        notation.parse(&self.0).ok_or_else(|| {
            let message = format!("invalid value '{}' for {flag}", escape::excerpt(&self.0));
            let advice = advice!["Give an LSN as ", [dump], " shows them."];
            Error::new(ErrorKind::Usage, message, advice)
        })
    }
}

/// Refuses `-` for a command that writes.
pub fn file_to_change(path: &Path) -> Result<&Path> {
    if path != "-" {
        return Ok(path);
    }
    let message = "standard input can only be read, and this command would change it";
    Err(Error::new(ErrorKind::Usage, message, "Name the file, or add --dry-run."))
}

/// The name of a file or folder to create. `-` would make one of that name.
pub fn new_path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match path == Path::new("-") {
        true => Err("this cannot go to standard output: name a file"),
        false => Ok(path),
    })
}

/// What a text log may leave unsaid.
#[derive(clap::Args)]
#[command(next_help_heading = "Text logs")]
pub struct TextFlags {
    /// The logging method of a text log, where its updates carry one value
    #[arg(long, value_parser = method_parser(), ignore_case = true)]
    pub method: Option<Method>,

    /// The order of the two values in a text log's updates [default: old-new]
    #[arg(long, value_name = "ORDER", value_parser = order_parser())]
    pub values: Option<ValueOrder>,

    /// A text log's data file at the crash, in place of its `# disk:` line
    #[arg(long, value_name = "A=16,B=8")]
    pub disk: Option<String>,
}

impl TextFlags {
    pub fn options(&self, context: &Context) -> OpenOptions {
        OpenOptions {
            method: self.method,
            value_order: self.values,
            disk_values: self.disk.clone(),
            progress: Some(context.progress.clone()),
            extra_probe: context.extra_probe,
            ..OpenOptions::default()
        }
    }
}

pub fn method_parser() -> impl TypedValueParser<Value = Method> {
    let both = PossibleValue::new("undo-redo").alias("undo/redo");
    PossibleValuesParser::new(["undo".into(), "redo".into(), both]).try_map(|name| name.parse())
}

fn order_parser() -> impl TypedValueParser<Value = ValueOrder> {
    PossibleValuesParser::new(["old-new", "new-old"])
        .map(|name| if name == "old-new" { ValueOrder::OldNew } else { ValueOrder::NewOld })
}
