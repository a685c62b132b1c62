//! The files that a command changed, and the way back.

use serde_json::{Value, json};

use super::Out;
use crate::disk::{Action, FileChange};
use crate::escape;
use crate::ops::recovery::Outcome;

/// How many files of a kind the text names.
const LISTED: usize = 20;

pub fn document(changes: &[FileChange]) -> Value {
    let describe =
        |it: &FileChange| json!({ "file": it.path.to_string_lossy(), "action": it.action.name() });
    changes.iter().map(describe).collect()
}

pub fn way_back_document(outcome: &Outcome) -> Value {
    outcome.way_back.iter().map(|rescue| rescue.to_string_lossy()).collect()
}

pub fn write_text(out: &mut Out, changes: &[FileChange]) {
    let actions = [Action::Written, Action::Replaced, Action::Removed, Action::Created];
    let lists = actions.into_iter().filter_map(|action| {
        let files = changes.iter().filter(|change| change.action == action);
        let mut files: Vec<String> = files.map(|change| escape::path(&change.path)).collect();
        if files.len() > LISTED + 1 {
            let more = files.split_off(LISTED).len();
            files.push(format!("and {more} more"));
        }
        (!files.is_empty()).then(|| format!("{}: {}", action.name(), files.join(", ")))
    });
    if let Some(lists) = lists.reduce(|one, next| format!("{one}; {next}")) {
        out.line(format_args!("Files {lists}."));
    }
}

pub fn write_way_back(out: &mut Out, outcome: &Outcome) {
    if let Some(command) = outcome.revert_command() {
        out.line(format_args!("To put everything back: {command}"));
    }
}
