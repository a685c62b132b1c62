//! Tells, without writing, whether `revert` could use a rescue file.

use super::codes::{BROKEN_RESCUE, OUTDATED_RESCUE};
use super::contents::RescueContents;
use super::current::{CurrentFile, changed_since};
use crate::advice::advice;
use crate::disk::{ReadDisk, Source};
use crate::error::{ErrorKind, Result};
use crate::escape;
use crate::progress::Progress;
use crate::record::Finding;

/// Replaces advice to recover, which does not apply to a rescue file.
pub fn advise_on_rescue(findings: &mut [Finding]) {
    let advice = advice![
        "`revert` cannot use this rescue file. Use another copy of it if there is one; otherwise only a backup leads back."
    ];
    let needs_other_advice =
        |it: &&mut Finding| it.is_error() && it.typed_advice().suggests("recover");
    findings.iter_mut().filter(needs_other_advice).for_each(|finding| finding.advise(advice));
}

/// What stands in the way of reverting `rescue`, whose own records are sound.
pub fn obstacle_to_revert(
    disk: &dyn ReadDisk,
    rescue: &Source,
    progress: Option<&Progress>,
) -> Result<Option<Finding>> {
    let contents = RescueContents::read(rescue)?;
    let is_on_disk = matches!(Source::open_if_present(disk, rescue.path()), Ok(Some(_)));
    if !is_on_disk {
        let says = "it came through a pipe, so the files that it needs are not checked";
        return Ok(Some(OUTDATED_RESCUE.says(says)));
    }
    if contents.has_server_run(disk)? {
        return Ok(Some(OUTDATED_RESCUE.says("a server has run since, so `revert` would refuse")));
    }
    let files = match CurrentFile::read(disk, &contents, progress) {
        Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Refused) => {
            let link = super::linked_log(rescue.path());
            let fault =
                if error.kind() == ErrorKind::Damaged { "has changed" } else { "is missing" };
            let says = format!("{}, which keeps the removed log, {fault}", escape::path(&link));
            return Ok(Some(BROKEN_RESCUE.says(says)));
        }
        files => files?,
    };
    Ok(changed_since(disk, &contents, &files, progress)?.map(|file| {
        let file = escape::path(file);
        OUTDATED_RESCUE.says(format!("{file} has changed or moved since, so `revert` would refuse"))
    }))
}
