//! Names, values and CREATE statements as SQL that means just what the log held.

use std::fmt::{self, Display, Write};

use crate::engines::sqlite::pages::record::Encoding;
use crate::escape;
use crate::rows::Value;

/// A name in double quotes.
pub struct Name<'a>(pub &'a str);

impl Display for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.replace('"', "\"\""))
    }
}

/// An expression with exactly this value, on one line and with no control character.
pub struct Literal<'a>(pub &'a Value<'a>, pub Encoding);

/// `text` as a [`Literal`].
pub fn string(text: &str, encoding: Encoding) -> String {
    Literal(&Value::Text(text.into()), encoding).to_string()
}

impl Display for Literal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_to(f)
    }
}

impl Literal<'_> {
    /// As `Display`, and several times as fast into a string.
    #[inline]
    pub fn write_to(&self, f: &mut impl Write) -> fmt::Result {
        /// More pieces than this could pass SQLite's limit on the depth of an expression.
        const MAX_BREAKS: usize = 100;
        let is_break = |c: char| matches!(c, '\n' | '\r' | '\t');
        let hex = faster_hex::hex_string;
        match self.0 {
            Value::Text(text) if escape::is_plain(text, [b'\'']) => {
                ["'", text, "'"].into_iter().try_for_each(|it| f.write_str(it))
            }
            Value::Text(text)
                if text.chars().all(|c| is_break(c) || !escape::is_unsafe(c))
                    && text.matches(is_break).count() <= MAX_BREAKS =>
            {
                f.write_char('\'')?;
                text.chars().try_for_each(|c| match c {
                    '\'' => f.write_str("''"),
                    _ if is_break(c) => write!(f, "'||char({})||'", u32::from(c)),
                    _ => f.write_char(c),
                })?;
                f.write_char('\'')
            }
            Value::Text(text) | Value::Decimal(text) | Value::Typed { text, .. } => {
                write!(f, "(x'{}'||'')", hex(&self.1.encode(text)))
            }
            Value::InvalidText(text) => write!(f, "(x'{}'||'')", hex(text)),
            Value::Blob(blob) | Value::Opaque { bytes: blob, .. } => write!(f, "x'{}'", hex(blob)),
            Value::Integer(integer) => f.write_str(itoa::Buffer::new().format(*integer)),
            Value::Unsigned(integer) => write!(f, "{integer}"),
            Value::Boolean(boolean) => write!(f, "{}", u8::from(*boolean)),
            Value::Real(real) => write_real(*real, f),
            Value::Null => f.write_str("NULL"),
            Value::Omitted | Value::Unknown(_) => {
                unreachable!("the script writer gives a dialect no unknown value")
            }
        }
    }
}

/// Not every version of SQLite rounds a decimal fraction correctly, but all divide correctly.
fn write_real(real: f64, f: &mut impl Write) -> fmt::Result {
    const EXACT_BELOW: f64 = 1e15;
    if real.is_infinite() {
        return f.write_str(if real > 0.0 { "9e999" } else { "-9e999" });
    } else if real.fract() == 0.0 && real.abs() < EXACT_BELOW {
        return write!(f, "{real:.1}");
    }
    for scale in (1..=15).map(|digits| 10u64.pow(digits) as f64) {
        let scaled = (real * scale).round();
        if scaled.abs() < EXACT_BELOW && scaled / scale == real {
            let [mut scaled_digits, mut scale_digits] = [itoa::Buffer::new(); 2];
            let parts =
                [scaled_digits.format(scaled as i64), "/", scale_digits.format(scale as u64), ".0"];
            return parts.into_iter().try_for_each(|part| f.write_str(part));
        }
    }
    let (biased, fraction) = ((real.to_bits() >> 52) & 0x7ff, real.to_bits() & ((1 << 52) - 1));
    let mantissa = fraction | u64::from(biased != 0) << 52;
    let exponent = biased.max(1).cast_signed() - 1075;
    write!(f, "/* {real:?} */ {}{mantissa}*1.0", if real < 0.0 { "-" } else { "" })?;
    let mut left = exponent.unsigned_abs();
    while left > 0 {
        let shift = left.min(62);
        write!(f, "{}(1<<{shift})", if exponent < 0 { '/' } else { '*' })?;
        left -= shift;
    }
    Ok(())
}

/// A CREATE text as a script repeats it.
#[derive(Debug, PartialEq)]
pub struct Repeated {
    /// With its semicolon.
    pub statement: String,
    /// Whether a string or a name holds CR LF, which the shell reads as LF.
    pub has_quoted_crlf: bool,
}

/// `None` unless the sqlite3 shell, which splits its input by itself, reads `sql` as one statement.
pub fn one_statement(sql: &str) -> Option<Repeated> {
    let (mut rest, mut words, mut last) = (sql, Vec::new(), ["", ""]);
    let (mut ending, mut has_quoted_crlf) = (";", false);
    while let Some(first) = rest.chars().next() {
        let through =
            |from: usize, end: &str| rest[from..].find(end).map(|at| from + at + end.len());
        let is_word = |c: char| c.is_alphanumeric() || matches!(c, '_' | '$') || !c.is_ascii();
        let length = match first {
            '\'' | '"' | '`' => through(1, &rest[..1])?,
            '[' => through(1, "]")?,
            _ if rest.starts_with("/*") => through(2, "*/")?,
            _ if rest.starts_with("--") => rest.find('\n').unwrap_or(rest.len()),
            _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
            _ => first.len_utf8(),
        };
        let (token, after) = rest.split_at(length);
        rest = after;
        ending = if token.starts_with("--") { "\n;" } else { ";" };
        if token == "\n" && ends_statement_in_shell(rest) {
            return None;
        } else if first.is_ascii_whitespace() || token.starts_with("--") || token.starts_with("/*")
        {
            continue;
        }
        has_quoted_crlf |= token.contains("\r\n");
        // Only a trigger has semicolons, and it ends with "; END".
        if token == ";" && (!is_trigger(&words) || is_end(last)) {
            return None;
        }
        words.extend((words.len() < 2).then_some(token));
        last = [last[1], token];
    }
    let is_create = words.first().is_some_and(|word| word.eq_ignore_ascii_case("create"));
    (is_create && is_trigger(&words) == is_end(last))
        .then(|| Repeated { statement: format!("{sql}{ending}"), has_quoted_crlf })
}

fn is_trigger(first_words: &[&str]) -> bool {
    let kind = first_words.get(1).map(|word| word.to_ascii_lowercase());
    matches!(kind.as_deref(), Some("trigger" | "temp" | "temporary"))
}

fn is_end(last_tokens: [&str; 2]) -> bool {
    last_tokens[0] == ";" && last_tokens[1].eq_ignore_ascii_case("end")
}

/// The shell takes a line with only "go" or "/" for a semicolon.
fn ends_statement_in_shell(text: &str) -> bool {
    let line = text.lines().next().unwrap_or("").trim().to_ascii_lowercase();
    let rest = line.strip_prefix("go").or_else(|| line.strip_prefix('/')).map(str::trim);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with("--") || rest.starts_with("/*"))
}

#[cfg(test)]
mod tests {
    use super::one_statement;

    #[test]
    fn a_definition_is_repeated_only_if_it_is_one_statement() {
        let trigger =
            "CREATE TRIGGER g AFTER DELETE ON t BEGIN SELECT CASE 1 WHEN 1 THEN 2 END; END";
        for sql in ["CREATE TABLE t(a DEFAULT ';', [b;] /* ; */, \"\ngo\n\")", trigger] {
            assert_eq!(one_statement(sql).unwrap().statement, format!("{sql};"));
        }
        assert_eq!(
            one_statement("CREATE VIEW v AS SELECT 1 -- x").unwrap().statement,
            "CREATE VIEW v AS SELECT 1 -- x\n;"
        );
        for sql in [
            "CREATE TABLE t(a); DROP TABLE u",
            &format!("{trigger}; DROP TABLE u; END"),
            "CREATE VIEW v AS SELECT\ngo\n.a FROM go",
            "CREATE TABLE t(a) /*",
            "CREATE TABLE t('a)",
            "CREATE TRIGGER g AFTER DELETE ON t BEGIN SELECT 1",
            "DROP TABLE u",
        ] {
            assert_eq!(one_statement(sql), None, "{sql}");
        }
    }
}
