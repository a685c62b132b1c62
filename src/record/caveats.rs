//! Warnings about the files that a command made.

use super::Finding;
use super::codes::{LOST_ATTRIBUTES, SPLIT_HARD_LINK};
use crate::disk::FileChange;
use crate::words;

/// What `changes` could not keep of the files' ownership and names.
pub fn caveats(changes: &[FileChange]) -> Vec<Finding> {
    let mut findings = Vec::new();
    for change in changes {
        if !change.lost_attributes.is_empty() {
            let lost = change.lost_attributes.join(", ");
            let message = format!("the new file could not be given its original's {lost}");
            findings.push(LOST_ATTRIBUTES.says(message).in_file(&change.path));
        }
        if change.split_links > 0 {
            let links = words::count(change.split_links, "other hard link");
            let message = format!("the file was replaced, which left {links} with the old content");
            findings.push(SPLIT_HARD_LINK.says(message).in_file(&change.path));
        }
    }
    findings
}
