//! What is to be said of an extraction as a whole.

use super::codes::*;
use super::indexes::Agreement;
use super::plan::{Making, Plan};
use super::survey::Survey;
use super::tree::LOST_ROOT;
use crate::advice::advice;
use crate::record::Finding;
use crate::rows::{RangeStatus, TableAccount};
use crate::words;

pub fn about_definitions(survey: &Survey, plan: &Plan<'_>, has_backup: bool) -> Vec<Finding> {
    let (catalog, mut findings) = (&survey.catalog, Vec::new());
    findings.extend(match (catalog.is_whole, has_backup, catalog.assumed.is_empty()) {
        (true, ..) => None,
        (false, false, _) => {
            Some(LOST_SCHEMA.says("the schema is damaged, so definitions may be missing"))
        }
        (false, true, true) => Some(
            ASSUMED_SCHEMA
                .says("the schema is damaged, and the backup has no definition that it lacks"),
        ),
        (false, true, false) => Some(ASSUMED_SCHEMA.says(format!(
            "the schema is damaged, so the backup gave the definitions of {}",
            words::list(&catalog.assumed)
        ))),
    });
    if survey.pager.header.is_none() {
        let source = if has_backup { "are the backup's" } else { "are lost" };
        findings.push(
            LOST_SETTINGS
                .says(format!("the header is damaged, so the database's settings {source}")),
        );
    }
    if !catalog.repeated.is_empty() {
        findings.push(
            REPEATED_DEFINITION.says(format!(
                "the schema has two definitions of {}",
                words::list(&catalog.repeated)
            )),
        );
    }
    let indexes = plan.tables().flat_map(|(table, _)| &table.indexes.all);
    let faulty = indexes.filter(|it| {
        it.root != LOST_ROOT && !matches!(it.agreement, Agreement::Agrees | Agreement::Unknown)
    });
    let faulty = Vec::from_iter(faulty.map(|index| &index.name));
    if !faulty.is_empty() {
        findings.push(REBUILT_INDEXES.says(format!(
            "these indexes were damaged or out of step, and are built anew like all others: {}",
            words::list(faulty)
        )));
    }
    for (row, making) in plan.virtual_tables.values() {
        let fate = match making {
            Making::Empty => "is created empty",
            Making::Copied if plan.shadows_of(row).any(|it| !it.found.holes.is_empty()) => {
                "is copied with its damage"
            }
            Making::Copied | Making::Rebuilt(_) => continue,
        };
        let says = format!(
            "the virtual table {} has lost pages, and {fate}: SQLite alone cannot rebuild it",
            row.name
        );
        findings.push(DAMAGED_VIRTUAL_TABLE.says(says));
    }
    findings
}

pub fn about_rows(survey: &Survey, tables: &[TableAccount], has_backup: bool) -> Vec<Finding> {
    let with = |status| {
        let tables =
            tables.iter().filter(|table| table.ranges.iter().any(|range| range.status == status));
        Some(words::list(tables.map(|table| &table.name))).filter(|names| !names.is_empty())
    };
    let lost = with(RangeStatus::Lost).map(|names| {
        let finding = LOST_ROWS.says(format!("rows were or may be lost from {names}"));
        if has_backup {
            finding
                .advising(advice!["Keep the damaged file. The backup has no rows in those ranges."])
        } else {
            finding
        }
    });
    let assumed = with(RangeStatus::Assumed)
        .map(|names| ASSUMED_ROWS.says(format!("some rows of {names} are assumed")));
    let strays = (survey.stray_rows > 0).then(|| {
        let rows = words::count(survey.stray_rows, "row");
        STRAY_ROWS.says(format!(
            "left out: {rows} on pages whose table is not certain, or that may be free"
        ))
    });
    [lost, assumed, strays].into_iter().flatten().collect()
}
