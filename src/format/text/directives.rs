//! `# method:`, `# values:` and `# disk:`.

use super::builder::Stated;
use super::cursor::{Cursor, Parse, excerpt};
use super::draft::{Literal, Subject};
use super::lexer::{Gap, Sort};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{OpenOptions, ValueOrder};
use crate::record::Method;

type DiskValues = Vec<(Subject<'static>, Literal<'static>)>;

/// Takes note of `comment` if it is a directive, and says whether it is.
pub fn read(comment: &str, options: &OpenOptions, stated: &mut Stated) -> Result<bool> {
    let Some((name, value)) = comment.split_once([':', '：']) else { return Ok(false) };
    // A spreadsheet pads the row with empty cells.
    let value = value.trim_end_matches(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|'));
    let setting = || value.split(['#', '(']).next().unwrap_or_default().trim().to_lowercase();
    let unknown = |what: &str, advice| {
        Error::new(ErrorKind::Syntax, format!("`{}` is not {what}", excerpt(value.trim())), advice)
    };
    match name.trim_start_matches('#').trim().to_ascii_lowercase().as_str() {
        "method" if options.method.is_none() => {
            let method = setting().trim_end_matches(" logging").parse::<Method>();
            let method =
                method.map_err(|_| unknown("a logging method", "Use undo, redo or undo-redo."))?;
            set_once(&mut stated.method, method)?;
        }
        "values" if options.value_order.is_none() => match setting().as_str() {
            "old-new" => set_once(&mut stated.value_order, ValueOrder::OldNew)?,
            "new-old" => set_once(&mut stated.value_order, ValueOrder::NewOld)?,
            // An ordinary remark, such as `# values: in euros`.
            _ => return Ok(false),
        },
        "disk" if options.disk_values.is_none() => {
            let values = disk_values(value).map_err(|fault| fault.error.with_advice(DISK_FORM))?;
            stated.disk.get_or_insert_default().extend(values);
        }
        "method" | "values" | "disk" => {}
        _ => return Ok(false),
    }
    Ok(true)
}

const DISK_FORM: &str =
    "Write what the data file holds as A=16, B=8, with quotes around text that has commas.";

/// The values that `--disk` gives.
pub fn disk_flag(flag: &str) -> Result<DiskValues> {
    disk_values(flag).map_err(|fault| {
        Error::new(ErrorKind::Usage, format!("in --disk: {}", fault.error.message()), DISK_FORM)
    })
}

fn disk_values(text: &str) -> Parse<DiskValues> {
    let (mut cursor, mut values) = (Cursor::new(text), Vec::new());
    let bracket = cursor.open();
    while !matches!(cursor.token.sort, Sort::End | Sort::Close(_)) {
        let subject = cursor.subject(true)?;
        if !(cursor.eat(Sort::Equals) || cursor.eat(Sort::Colon)) {
            return Err(cursor.expected("`=`"));
        }
        if cursor.token.gap > Gap::Space {
            return Err(cursor.fault(format!("{} has no value", excerpt(&subject.text)), DISK_FORM));
        }
        values.push((subject.into_owned(), cursor.literal(true, "a value")?.into_owned()));
    }
    cursor.close(bracket)?;
    if cursor.token.sort == Sort::End { Ok(values) } else { Err(cursor.expected("an element")) }
}

fn set_once<T: PartialEq + Copy>(setting: &mut Option<T>, value: T) -> Result<()> {
    if *setting.get_or_insert(value) == value {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::Syntax,
        "this line contradicts an earlier one",
        "Delete one of them.",
    ))
}
