//! Standard output and standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;

use anstyle::{AnsiColor, Style};
use indicatif::ProgressBar;
use serde::Serialize;

use crate::advice::{Advice, Complete};
use crate::error::{Error, ErrorKind, Result};
use crate::yaml;

/// The forms that a report can take.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, clap::ValueEnum)]
pub enum OutputFormat {
    #[default]
    Text,
    Json,
    Yaml,
}

/// What a piece of text should convey, where colour is allowed.
#[derive(Debug, Clone, Copy)]
pub enum Tone {
    Strong,
    Good,
    Doubtful,
    Bad,
}

/// Buffered standard output.
///
/// A write never returns an error, so that a closed pipe cannot hide a command's exit status. Long
/// reports poll [`Self::is_closed`]; [`Self::finish`] reports any other failure.
pub struct Out {
    buffer: Vec<u8>,
    colour: bool,
    failure: Option<io::Error>,
    /// Taken off the screen while anything else is written to it.
    bar: ProgressBar,
    shares_screen: bool,
    /// Turns a command that advice names into one that can be pasted.
    pub complete_command: Arc<Complete>,
    /// Lines go to standard error for now.
    is_diverted: bool,
}

impl Out {
    const LARGE: usize = 64 << 10;

    pub fn new(bar: ProgressBar) -> Self {
        let stdout = io::stdout();
        // This also turns escape sequences on in a Windows console.
        let choice = anstream::AutoStream::auto(io::stdout()).current_choice();
        let colour = choice == anstream::ColorChoice::AlwaysAnsi;
        Self {
            buffer: Vec::new(),
            colour,
            failure: None,
            bar,
            shares_screen: stdout.is_terminal(),
            complete_command: Arc::new(|command| command.to_string()),
            is_diverted: false,
        }
    }

    /// `text`, coloured if this is a terminal and `NO_COLOR` is not set.
    pub fn paint(&self, tone: Tone, text: impl Display) -> String {
        let style = match tone {
            _ if !self.colour => Style::new(),
            Tone::Strong => Style::new().bold(),
            Tone::Good => AnsiColor::Green.on_default().bold(),
            Tone::Doubtful => AnsiColor::Yellow.on_default().bold(),
            Tone::Bad => AnsiColor::Red.on_default().bold(),
        };
        format!("{style}{text}{style:#}")
    }

    /// Writes a line of text. The caller escapes whatever came from a log.
    pub fn line(&mut self, text: impl Display) {
        if self.is_diverted {
            return self.note(text);
        }
        let _ = writeln!(self.buffer, "{text}");
        self.bytes(&[]);
    }

    pub fn bytes(&mut self, bytes: &[u8]) {
        if bytes.len() >= Self::LARGE {
            self.send_buffer();
            self.send(bytes);
        } else {
            self.buffer.extend_from_slice(bytes);
            if self.buffer.len() >= Self::LARGE {
                self.send_buffer();
            }
        }
    }

    /// Writes a YAML document if `format` is YAML, else a line of JSON.
    pub fn document(&mut self, format: OutputFormat, value: &impl Serialize) {
        let written = match format {
            OutputFormat::Yaml => yaml::write_document(self, value),
            _ => crate::escape::write_json(&mut *self, value).map(|()| self.bytes(b"\n")),
        };
        self.failure = self.failure.take().or(written.err());
    }

    /// Writes a line to standard error, after all output so far.
    pub fn note(&mut self, text: impl Display) {
        self.send_buffer();
        // With standard error gone there is nowhere left to complain.
        self.bar.suspend(|| drop(writeln!(io::stderr(), "{text}")));
    }

    /// Sends the lines that `write` writes to standard error.
    pub fn on_stderr(&mut self, write: impl FnOnce(&mut Self)) {
        let colour = self.colour;
        (self.is_diverted, self.colour) = (true, colour && io::stderr().is_terminal());
        write(self);
        (self.is_diverted, self.colour) = (false, colour);
    }

    /// `advice` with the log's name and the user's flags added to each command that it suggests.
    pub fn advice(&self, advice: impl Into<Advice>) -> String {
        advice.into().worded(&*self.complete_command)
    }

    /// Whether output has nowhere to go any more.
    pub fn is_closed(&self) -> bool {
        self.failure.is_some()
    }

    /// Ends a long report early.
    pub fn stop_if_closed(&self) -> Result<()> {
        match self.is_closed() {
            true => Err(Error::new(ErrorKind::Cancelled, "the output was closed", "")),
            false => Ok(()),
        }
    }

    /// Writes out what is buffered.
    pub fn send_buffer(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        self.send(&buffer);
        buffer.clear();
        self.buffer = buffer;
    }

    fn send(&mut self, bytes: &[u8]) {
        if self.is_closed() || bytes.is_empty() {
            return;
        }
        let write = || io::stdout().write_all(bytes).and_then(|()| io::stdout().flush());
        self.failure = if self.shares_screen { self.bar.suspend(write) } else { write() }.err();
    }

    /// Writes out the rest, and fails if output was lost to anything but a closed pipe.
    pub fn finish(&mut self) -> Result<()> {
        self.send_buffer();
        match self.failure.take().filter(|cause| cause.kind() != io::ErrorKind::BrokenPipe) {
            Some(cause) => Err(Error::io("write to", Path::new("standard output"), cause)),
            None => Ok(()),
        }
    }
}

impl Write for Out {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes(bytes);
        // Lets a long document stop early.
        if self.is_closed() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
