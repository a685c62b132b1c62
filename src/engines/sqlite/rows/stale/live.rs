//! The rows that the database has now, which must not be offered as deleted.

use crate::engines::sqlite::pages::btree::{Coverage, Node, sound_node};
use crate::engines::sqlite::pages::pager::Pager;

use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;

pub type VisitPage<'a> = &'a mut dyn FnMut(u32, &[u8], &Node<'_>) -> Result<()>;

/// Visits each sound page of `table`. Says whether all were.
pub fn for_each_page(pager: &Pager, table: &Table, visit: VisitPage<'_>) -> Result<bool> {
    let (mut pending, mut seen) = (vec![table.row.root], pager.empty_set());
    let (mut is_whole, mut coverage) = (true, Coverage::default());
    while let Some(number) = pending.pop() {
        let page = if seen.insert(number) { pager.read(number)?.ok() } else { None };
        let node = page.as_ref().and_then(|page| sound_node(number, page, &mut coverage));
        let Some((page, node)) =
            page.as_ref().zip(node.filter(|it| it.is_table() == table.has_rowids))
        else {
            is_whole = false;
            continue;
        };
        if node.right_child().is_some() {
            let start = pending.len();
            pending.extend(node.children());
            pending[start..].reverse();
        }
        visit(number, page, &node)?;
    }
    Ok(is_whole)
}
