//! Numbered steps, with commands for a POSIX shell that can be pasted.

use std::path::Path;

use serde_json::{Value, json};

use crate::disk::platform;
use crate::escape;
use crate::logs::wording::Text;

#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    text: String,
    /// A line each.
    commands: Vec<String>,
}

impl Step {
    pub fn new(text: impl Into<String>, commands: impl IntoIterator<Item = String>) -> Self {
        Self { text: text.into(), commands: commands.into_iter().collect() }
    }
}

pub fn write_text(steps: &[Step], out: &mut dyn Text) {
    for (step, number) in steps.iter().zip(1..) {
        out.line(&format!("{number:>2}. {}", step.text));
        step.commands.iter().for_each(|command| out.line(&format!("      {command}")));
    }
}

/// Without numbers, where numbered steps may follow.
pub fn write_bullets(steps: &[Step], out: &mut dyn Text) {
    for step in steps {
        out.line(&format!("  - {}", step.text));
        step.commands.iter().for_each(|command| out.line(&format!("      {command}")));
    }
}

pub fn document(steps: &[Step]) -> Value {
    steps.iter().map(|step| json!({ "text": step.text, "commands": step.commands })).collect()
}

/// A path as one word of a command.
pub fn word(text: impl AsRef<Path>) -> String {
    escape::shell_word(text.as_ref())
}

/// As [`word`], for text that is no path, and so may begin with a hyphen.
pub fn quoted(text: &str) -> String {
    platform::quote(text.as_ref())
}

/// Copies a data directory with all that its links lead to.
pub fn copy_command(home: &Path, copy: &Path) -> String {
    let (home, copy) = (word(home), word(copy));
    format!("mkdir -m 700 {copy} && cp -pRL {home}/. {copy} && sync")
}
