//! The SQL that builds the new database, as one transaction.

use std::fmt::Write as _;
use std::io::Write;
use std::path::Path;

use super::codes::{ALTERED_DEFINITION, OMITTED_DEFINITION};
use super::gate::Saved;
use super::insert::Inserter;
use super::plan::{Making, Plan, Target};
use super::row_set::{RowSet, SavedRow};
use crate::engines::sqlite::database::Header;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::record::Encoding;
use crate::engines::sqlite::pages::schema::{
    SchemaRow, check_plain_create, custom_functions, without_custom_collations,
};
use crate::engines::sqlite::rows::full_text::Content;
use crate::engines::sqlite::rows::sql::text::{Name, one_statement, string};
use crate::engines::sqlite::rows::table::Table;
use crate::error::{Error, Result};
use crate::parallel::{default_threads, fill_in_parallel, go_on_if};
use crate::record::Finding;
use crate::words;

/// By just these two lines, newer sqlite3 shells know a dump, and let it write to the schema of an
/// empty database.
const BEGINNING: &str = "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\n";
/// The shell goes on after an error, but not on the same line. Without the row that says that the
/// tables are new, the integer overflows, and so the connection stays read-only.
const READ_ONLY_UNLESS_NEW: &str = "PRAGMA query_only=ON;\nSELECT 1 FROM (SELECT count(*) AS n FROM temp.walmend) WHERE abs(n - 9223372036854775807 - 1) < 0; PRAGMA query_only=OFF;";
/// A full disk rolls all back, and takes the temporary table along. The shell then skips the rest of
/// each line that begins with this, which would otherwise run outside the transaction.
const STILL_OPEN: &str = "DELETE FROM temp.walmend WHERE 0; ";
/// About so many bytes of rows are written at once.
const BATCH: u64 = 512 << 10;

pub struct ScriptWriter<'a> {
    out: &'a mut (dyn Write + Send),
    plan: &'a Plan<'a>,
    text: String,
    encoding: Encoding,
    /// The one that the settings are taken from.
    header: Option<Header>,
    inserter: Inserter,
    /// In lower case, the tables that were created without their constraints.
    bare_tables: Vec<String>,
    pub findings: Vec<Finding>,
}

impl<'a> ScriptWriter<'a> {
    /// Writes all that comes before the rows.
    pub fn begin(
        out: &'a mut (dyn Write + Send),
        plan: &'a Plan<'a>,
        pager: &Pager,
        header: Option<Header>,
    ) -> Self {
        let encoding = pager.geometry.dialect.encoding;
        let mut writer = Self {
            out,
            plan,
            text: BEGINNING.into(),
            encoding,
            header,
            inserter: Inserter::default(),
            bare_tables: Vec::new(),
            findings: Vec::new(),
        };
        writer.write_settings(pager);
        let tables = plan.tables().filter(|(_, target)| matches!(target, Target::Table));
        let tables = Vec::from_iter(tables.map(|(it, _)| &*it.table));
        let names =
            tables.iter().map(|table| table.name()).chain(plan.virtual_tables.keys().copied());
        let names = Vec::from_iter(names.map(|name| string(name, encoding))).join(", ");
        let _ = writeln!(
            writer.text,
            "CREATE TEMP TABLE walmend (is_new CONSTRAINT \"the database has such tables already, so nothing is changed\" CHECK (is_new));\n\
             INSERT INTO temp.walmend SELECT count(*) = 0 FROM main.sqlite_master WHERE type <> 'trigger' AND name COLLATE NOCASE IN ({names});\n\
             {READ_ONLY_UNLESS_NEW}\nPRAGMA ignore_check_constraints=ON;"
        );
        tables.into_iter().for_each(|table| writer.create_table(table));
        let created =
            plan.virtual_tables.values().filter(|(_, making)| !matches!(making, Making::Copied));
        created.for_each(|(row, _)| writer.create(row));
        writer
    }

    fn write_settings(&mut self, pager: &Pager) {
        let encoding = match self.encoding {
            Encoding::Utf8 => "UTF-8",
            Encoding::Utf16Le => "UTF-16le",
            Encoding::Utf16Be => "UTF-16be",
        };
        let is_incremental = self.header.is_some_and(|header| header.incremental_vacuum != 0);
        let auto_vacuum = u8::from(pager.geometry.has_pointer_maps) << u8::from(is_incremental);
        let _ = writeln!(
            self.text,
            "PRAGMA page_size={};\nPRAGMA encoding='{encoding}';\nPRAGMA auto_vacuum={auto_vacuum};",
            pager.image.page_size
        );
    }

    /// If the shell could not create it, its stored columns are kept, and nothing else.
    fn create_table(&mut self, table: &Table) {
        let functions = custom_functions(table.row.sql.as_deref().unwrap_or_default());
        if functions.is_empty() {
            return self.create(&table.row);
        }
        let is_counted = table.definition.as_ref().is_some_and(|it| it.is_autoincrement);
        let key =
            if is_counted { " INTEGER PRIMARY KEY AUTOINCREMENT" } else { " INTEGER PRIMARY KEY" };
        let columns =
            table.columns().filter(|(_, column)| !column.is_generated).map(|(place, column)| {
                format!(
                    "{}{}",
                    Name(&column.name),
                    if table.rowid_alias() == Some(place) { key } else { "" }
                )
            });
        let sql =
            format!("CREATE TABLE {} ({})", Name(table.name()), Vec::from_iter(columns).join(", "));
        self.create(&SchemaRow { sql: Some(sql), ..SchemaRow::clone(&table.row) });
        self.bare_tables.push(table.name().to_ascii_lowercase());
        let (name, functions) = (table.name(), words::list(functions));
        self.findings.push(ALTERED_DEFINITION.says(format!("{name} has no types, constraints, generated columns or indexes, since only the application has {functions}")));
    }

    fn create(&mut self, row: &SchemaRow) {
        let (sql, collations) = without_custom_collations(row.sql.as_deref().unwrap_or_default());
        let repeated = check_plain_create(row).and_then(|()| {
            custom_functions(&sql)
                .is_empty()
                .then_some(())
                .ok_or("calls a function that only the application has")?;
            one_statement(&sql).ok_or("would not be read as one statement by the sqlite3 shell")
        });
        let name = &row.name;
        match repeated {
            Err(why) => self
                .findings
                .push(OMITTED_DEFINITION.says(format!("{name} is left out: its definition {why}"))),
            Ok(repeated) => {
                self.text.extend([STILL_OPEN, &repeated.statement, "\n"]);
                let change = match (collations.is_empty(), repeated.has_quoted_crlf) {
                    (true, false) => return,
                    (true, true) => "the sqlite3 shell drops a carriage return in it".to_owned(),
                    (false, _) => format!(
                        "it sorts by BINARY, since only the application has {}",
                        words::list(collations)
                    ),
                };
                self.findings.push(
                    ALTERED_DEFINITION.says(format!("the definition of {name} changes: {change}")),
                );
            }
        }
    }

    pub fn write(
        &mut self,
        saved: Saved<'_>,
        target: Target<'_>,
        source: (&Pager, &Table),
    ) -> Result<()> {
        match saved {
            Saved::Table(table) => {
                self.create(&table.row);
                Ok(())
            }
            Saved::Row(row) if std::ptr::eq(row.table, source.1) => self.write_row(&row, target),
            Saved::Row(rejected) => {
                Inserter::default().write(&rejected, Target::Table, self.plan, &mut self.text);
                self.flush()
            }
            Saved::Rows(rows) if rows.heaviest_page > BATCH => {
                rows.for_each_row(source, rows.all(), |row| self.write_row(row, target))
            }
            Saved::Rows(rows) => self.write_in_parallel(rows, target, source),
        }
    }

    fn write_row(&mut self, row: &SavedRow<'_>, target: Target<'_>) -> Result<()> {
        self.inserter.write(row, target, self.plan, &mut self.text);
        if self.text.len() as u64 >= BATCH { self.flush() } else { Ok(()) }
    }

    fn write_in_parallel(
        &mut self,
        rows: &RowSet,
        target: Target<'_>,
        source: (&Pager, &Table),
    ) -> Result<()> {
        self.flush()?;
        let (plan, pages) = (self.plan, (BATCH / rows.heaviest_page.max(512)) as usize);
        let fill = |job, text: &mut String| {
            let (first, mut inserter) = (job as usize * pages, Inserter::default());
            rows.for_each_row(source, first..rows.pages.len().min(first + pages), |row| {
                inserter.write(row, target, plan, text);
                Ok(())
            })
        };
        fill_in_parallel(rows.pages.len().div_ceil(pages) as u64, default_threads(), fill, |text| {
            send(self.out, text).and_then(|()| go_on_if(true))
        })
    }

    /// Ends the rows of one table.
    pub fn end_table(&mut self) {
        self.inserter = Inserter::default();
    }

    /// Writes all that comes after the rows. Triggers come last, so that none of them fires.
    pub fn end(&mut self) -> Result<()> {
        let (plan, encoding) = (self.plan, self.encoding);
        let bare = std::mem::take(&mut self.bare_tables);
        let indexes =
            plan.objects("index").filter(|row| !bare.contains(&row.table.to_ascii_lowercase()));
        indexes.chain(plan.objects("view")).for_each(|row| self.create(row));
        for (row, making) in plan.virtual_tables.values() {
            match making {
                Making::Rebuilt(index) if matches!(&index.content, Content::External(it) if plan.has(it)) =>
                {
                    let _ = writeln!(
                        self.text,
                        "INSERT INTO {0}({0}) VALUES('rebuild');",
                        Name(&row.name)
                    );
                }
                Making::Copied if check_plain_create(row).is_ok() => {
                    let [name, sql] = [&row.name, row.sql.as_deref().unwrap_or_default()]
                        .map(|it| string(it, encoding));
                    let _ = writeln!(
                        self.text,
                        "PRAGMA writable_schema=ON;\n{STILL_OPEN}INSERT INTO main.sqlite_master VALUES('table', {name}, {name}, 0, {sql});\nPRAGMA writable_schema=RESET;"
                    );
                }
                Making::Copied => self.create(row),
                Making::Rebuilt(_) | Making::Empty => {}
            }
        }
        plan.objects("trigger").for_each(|row| self.create(row));
        if let Some(header) = self.header {
            let (version, application) = (header.user_version, header.application_id);
            let _ = writeln!(
                self.text,
                "{STILL_OPEN}PRAGMA user_version={version}; PRAGMA application_id={application};"
            );
        }
        self.text
            .extend([STILL_OPEN, "ANALYZE main;\n"].into_iter().filter(|_| plan.has_statistics()));

        self.text += "PRAGMA ignore_check_constraints=OFF;\nDROP TABLE temp.walmend; COMMIT;";
        let is_wal = self.header.is_some_and(|header| header.prefix.is_wal());
        self.text += if is_wal { " PRAGMA journal_mode=WAL;\n" } else { "\n" };
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        send(self.out, &mut self.text)
    }
}

fn send(out: &mut dyn Write, text: &mut String) -> Result<()> {
    let written = out.write_all(text.as_bytes());
    text.clear();
    written.map_err(|cause| Error::io("write", Path::new("the script"), cause))
}
