//! Which pages each row needs, by SQLite's `dbstat`.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rusqlite::Connection;

use crate::database::{Database, Settings};
use crate::rows::{self, select, text};
use crate::seeds::{assert_none, for_seeds};
use crate::shapes::{DOCUMENTS, ORDERS, STOCK};

/// Where a row is stored.
#[derive(Debug, Clone)]
pub struct Place {
    /// The pages above its own, from the root down.
    pub ancestors: Vec<usize>,
    pub page: usize,
    pub overflow: Vec<usize>,
}

impl Place {
    pub fn is_on(&self, pages: &BTreeSet<usize>) -> bool {
        pages.contains(&self.page) || self.overflow.iter().any(|it| pages.contains(it))
    }

    pub fn is_below(&self, pages: &BTreeSet<usize>) -> bool {
        self.ancestors.iter().any(|it| pages.contains(it))
    }
}

#[derive(Debug, Default)]
pub struct Tree {
    pub root: usize,
    pub is_index: bool,
    /// With the root, unless that is a leaf.
    pub interior: Vec<usize>,
    pub leaves: Vec<usize>,
    /// One for each row, in the order of the keys.
    pub places: Vec<Place>,
}

/// A tree's pages by their `dbstat` path: the number, the count of cells, and whether it is a leaf.
type Paths = HashMap<String, (usize, usize, bool)>;

impl Tree {
    fn walk(&mut self, paths: &Paths, path: &str, ancestors: &[usize], has_rowids: bool) {
        let (page, cells, is_leaf) = paths[path];
        if is_leaf { &mut self.leaves } else { &mut self.interior }.push(page);
        for cell in 0..=cells {
            if !is_leaf {
                let above = [ancestors, &[page]].concat();
                self.walk(paths, &format!("{path}{cell:03x}/"), &above, has_rowids);
            }
            if cell < cells && (is_leaf || !has_rowids) {
                let nth = |n: usize| Some(paths.get(&format!("{path}{cell:03x}+{n:06x}"))?.0);
                let overflow = (0..).map_while(nth).collect();
                self.places.push(Place { ancestors: ancestors.to_vec(), page, overflow });
            }
        }
    }
}

/// Every b-tree by name, with `sqlite_schema`.
pub fn trees(db: &Connection) -> BTreeMap<String, Tree> {
    let mut paths = BTreeMap::<String, Paths>::new();
    for it in select(db, "SELECT name, path, pageno, ncell, pagetype FROM dbstat") {
        let [page, cells] = [2, 3].map(|at| it[at].as_u64().unwrap() as usize);
        paths.entry(text(&it[0])).or_default().insert(text(&it[1]), (page, cells, it[4] == "leaf"));
    }
    let tree = |(name, paths): (String, Paths)| {
        let kind = select(db, &format!("SELECT wr FROM pragma_table_list('{name}')"));
        let mut tree = Tree { root: paths["/"].0, is_index: kind.is_empty(), ..Tree::default() };
        tree.walk(&paths, "/", &[], kind == [[0]]);
        (name, tree)
    };
    paths.into_iter().map(tree).collect()
}

/// The freelist's trunk pages, which `dbstat` does not list.
pub fn trunks(file: &[u8], page_size: usize) -> Vec<usize> {
    let link = |at: usize| {
        let page = u32::from_be_bytes(file[at..at + 4].try_into().unwrap()) as usize;
        (page != 0).then_some(page)
    };
    std::iter::successors(link(32), |trunk| link((trunk - 1) * page_size)).collect()
}

#[test]
fn sqlite_cannot_read_just_the_rows_that_are_placed_on_or_below_a_zeroed_page() {
    for_seeds(0..18, |seed| {
        let shape = [&ORDERS, &STOCK, &DOCUMENTS][seed as usize % 3];
        let settings = Settings { page_size: 512, rows: 600, ..Settings::USUAL };
        let mut database = Database::new(seed, settings, &[shape]);
        let (table, trees) = (&database.tables()[shape.name], trees(&database.connect()));
        let places = &trees[shape.name].places;
        assert_eq!(places.len(), table.rows.len());
        let place = &places[database.rng.usize(..places.len())];
        let pages = [&place.ancestors[..], &[place.page], &place.overflow].concat();
        let page = pages[pages.len().saturating_sub(1 + seed as usize / 3 % 3)];
        database.zero(page);

        let (db, zeroed) = (rows::open(&database.folder.path("db")), BTreeSet::from([page]));
        let is_misplaced = |(row, place): &(&rows::Row, &Place)| {
            let key =
                Vec::from_iter(table.key(row).iter().map(|it| it.to_string().replace('"', "'")));
            let condition = format!("({}) = ({})", table.key_names().join(", "), key.join(", "));
            let sql = format!("SELECT * FROM {} WHERE {condition}", shape.name);
            let is_read = db.query_row(&sql, [], |_| Ok(())).is_ok()
                && select(&db, &sql) == [row.values.clone()];
            // A search for a key in an interior page may go on to the leaf beside it.
            let is_inside = trees[shape.name].interior.contains(&place.page) && place.page != page;
            !is_inside && is_read == (place.is_on(&zeroed) || place.is_below(&zeroed))
        };
        assert_none("misplaced", table.rows.iter().zip(places).filter(is_misplaced).map(|it| it.0));
    });
}
