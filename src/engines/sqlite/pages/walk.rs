//! Follows every pointer from page 1: the header, the schema, the trees and the freelist.

use super::btree::take_u32;
use super::page_map::{Link, Owner, PageMap};
use super::record::Encoding;
use super::schema::SchemaRow;
use super::tree::{Entry, EntryCheck, Scope, Tree, TreeWalk};
use super::{Image, MIN_USABLE, PageOwners};
use crate::engines::sqlite::database::Header;
use crate::error::Result;
use crate::progress::Progress;
use crate::words;

/// Finds each page's owner. `None` if page 1 has no header that fits the image.
pub fn walk(image: &Image, scope: Scope) -> Result<Option<PageOwners>> {
    Walker::open(image, None, scope)?.ok().map(Walker::walk_all).transpose()
}

/// As [`walk`], and fills [`PageOwners::links`].
pub fn walk_with_links(image: &Image, scope: Scope) -> Result<Option<PageOwners>> {
    let Ok(mut walker) = Walker::open(image, None, scope)? else { return Ok(None) };
    walker.map.keep_links();
    walker.walk_all().map(Some)
}

pub struct Walker<'a> {
    pub header: Header,
    pub map: PageMap<'a>,
    scope: Scope,
}

impl<'a> Walker<'a> {
    /// The inner error says, as a clause, why no walk can start.
    pub fn open(
        image: &'a Image,
        progress: Option<&'a Progress>,
        scope: Scope,
    ) -> Result<Result<Self, &'static str>> {
        let Some(page) = image.page(1)? else { return Ok(Err("page 1 is missing")) };
        let Some(header) = Header::of(&page) else {
            return Ok(Err("page 1 has no valid database header"));
        };
        let usable = image.page_size as usize - usize::from(header.reserved_bytes);
        if header.page_size() != image.page_size {
            return Ok(Err("page 1 gives another page size than the log"));
        } else if usable < MIN_USABLE {
            return Ok(Err("page 1 reserves too much of each page"));
        }
        // SQLite ignores what lies past the length in the header.
        let declared = header.page_count().unwrap_or(image.page_count);
        let pages = declared.min(image.page_count).min(image.max_pages);
        let mut map = PageMap::new(image, progress, usable, pages);
        if pages < declared {
            let declared = words::count(declared.into(), "page");
            let clause = if pages == image.page_count {
                format!("the database should have {declared}, and has only {pages}")
            } else {
                format!("the database should have {declared}, more than its files hold")
            };
            map.fault(Owner::HEADER, clause);
        }
        progress.inspect(|progress| progress.begin(pages.into()));
        if header.has_pointer_maps() {
            map.claim_pointer_maps(scope == Scope::AllPages)?;
        }
        Ok(Ok(Self { header, map, scope }))
    }

    pub fn encoding(&self) -> Encoding {
        Encoding::from_header(self.header.text_encoding)
    }

    /// The rows of the schema, each with its tree. All roots are claimed here, so that a stray
    /// pointer in one tree cannot take another's.
    pub fn schema(&mut self) -> Result<Vec<(SchemaRow, Option<Tree>)>> {
        let (mut rows, mut fields, encoding) = (Vec::new(), Vec::new(), self.encoding());
        if self.map.claim(1, Owner::SCHEMA, Link::Root) {
            let tree = Tree { root: 1, owner: Owner::SCHEMA, has_rowids: Some(true) };
            TreeWalk::run(tree, &mut self.map, Scope::AllPages, |entry| {
                let row = SchemaRow::parse(entry.payload, entry.length, encoding, &mut fields);
                rows.push(row.ok_or("has a malformed row")?);
                Ok(())
            })?;
        }
        let with_tree = |row: SchemaRow| {
            let tree = row.has_tree().then(|| {
                let owner = self.map.add_owner(&row.name, row.indexed_table());
                Tree { root: row.root, owner, has_rowids: None }
            });
            (row, tree.filter(|tree| self.map.claim(tree.root, tree.owner, Link::Root)))
        };
        Ok(rows.into_iter().map(with_tree).collect())
    }

    pub fn tree(&mut self, tree: Tree, visit: impl FnMut(Entry<'_>) -> EntryCheck) -> Result<()> {
        TreeWalk::run(tree, &mut self.map, self.scope, visit)
    }

    fn walk_all(mut self) -> Result<PageOwners> {
        for tree in self.schema()?.into_iter().filter_map(|(_, tree)| tree) {
            self.tree(tree, |_| Ok(()))?;
        }
        self.finish()
    }

    /// Walks the freelist, once all trees are walked.
    pub fn finish(mut self) -> Result<PageOwners> {
        self.freelist()?;
        if self.scope == Scope::AllPages {
            self.map.find_unused();
        }
        Ok(self.map.finish())
    }

    /// Leaves are not read: they hold nothing, and may never have been written.
    fn freelist(&mut self) -> Result<()> {
        const OWNER: Owner = Owner::FREELIST;
        let (map, mut trunk) = (&mut self.map, self.header.first_freelist_trunk);
        let mut found = 0;
        while trunk != 0
            && let Some(page) = map.claim_and_read(trunk, OWNER, Link::Free)?
        {
            let mut rest = &page[..map.usable];
            let next = take_u32(&mut rest).unwrap_or(0);
            let count = take_u32(&mut rest).unwrap_or(0);
            match rest.as_chunks().0.get(..count as usize) {
                None => map.page_fault(trunk, OWNER, "lists more pages than it can hold"),
                Some(leaves) => leaves.iter().for_each(|&leaf| {
                    map.claim(u32::from_be_bytes(leaf), OWNER, Link::Free);
                }),
            }
            (trunk, found) = (next, found + 1 + u64::from(count));
        }
        let declared = self.header.freelist_pages;
        if found != u64::from(declared) && !map.has_fault(OWNER) {
            let found = words::count(found, "page");
            map.fault(OWNER, format_args!("the freelist has {found}, and page 1 says {declared}"));
        }
        Ok(())
    }
}
