//! The lines of a configuration file, as `guc-file.l` reads them.

/// `name = value`, with the name in lower case. `Ok(None)` is a blank line or a comment.
pub fn parse_line(line: &str) -> Result<Option<(String, String)>, SyntaxError> {
    let is_end = |rest: &str| rest.is_empty() || rest.starts_with('#');
    let line = skip_blanks(line);
    if is_end(line) {
        return Ok(None);
    }
    let (name, rest) = split_while(line, |it| is_letter(it) || it.is_ascii_digit() || it == '.');
    let rest = skip_blanks(rest);
    let rest = skip_blanks(rest.strip_prefix('=').unwrap_or(rest));
    let (value, rest) = match rest.strip_prefix('\'') {
        Some(quoted) => unquote(quoted)?,
        None => bare_value(rest)?,
    };
    match name.starts_with(is_letter) && is_end(skip_blanks(rest)) {
        true => Ok(Some((name.to_ascii_lowercase(), value))),
        false => Err(SyntaxError),
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct SyntaxError;

fn is_letter(it: char) -> bool {
    it.is_ascii_alphabetic() || it == '_' || !it.is_ascii()
}

fn skip_blanks(text: &str) -> &str {
    text.trim_start_matches([' ', '\t', '\r'])
}

fn split_while(text: &str, goes_on: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|it| !goes_on(it)).unwrap_or(text.len()))
}

/// A word, or a number with its unit.
fn bare_value(text: &str) -> Result<(String, &str), SyntaxError> {
    let is_word = text.starts_with(is_letter);
    let punctuation = if is_word { "-.:/" } else { "-+." };
    let (value, rest) =
        split_while(text, |it| is_letter(it) || it.is_ascii_digit() || punctuation.contains(it));
    let has_two_points = !is_word && value.matches('.').count() > 1;
    if value.is_empty() || has_two_points { Err(SyntaxError) } else { Ok((value.to_owned(), rest)) }
}

/// The string that `text` opens with, after its first quote, and what follows its last.
fn unquote(mut text: &str) -> Result<(String, &str), SyntaxError> {
    let mut value = String::new();
    loop {
        let (plain, rest) = split_while(text, |it| it != '\'' && it != '\\');
        value.push_str(plain);
        let mut rest = rest.chars();
        match (rest.next().ok_or(SyntaxError)?, rest.clone().next()) {
            ('\\', Some(_)) | ('\'', Some('\'')) => value.extend(rest.next().map(unescape)),
            ('\'', _) => return Ok((value, rest.as_str())),
            _ => return Err(SyntaxError),
        }
        text = rest.as_str();
    }
}

fn unescape(it: char) -> char {
    match it {
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        _ => it,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_read_as_the_server_reads_them() {
        let sound = [
            ("Wal_Level=logical", "wal_level", "logical"),
            ("\twork_mem 4MB # more\r", "work_mem", "4MB"),
            ("a.b = -1.5e+3", "a.b", "-1.5e+3"),
            ("timezone = Europe/Oslo", "timezone", "Europe/Oslo"),
            (r"x = 'it''s #\'\\'", "x", r"it's #'\"),
            ("x = ''", "x", ""),
        ];
        for (line, name, value) in sound {
            assert_eq!(parse_line(line), Ok(Some((name.into(), value.into()))), "{line}");
        }
        for line in ["", " \r", "# x = 'y"] {
            assert_eq!(parse_line(line), Ok(None));
        }
        for line in
            ["x", "x =", "x = a b", "x = 'a", "x = \"a\"", "x = /a", "x = 10.0.0.1", "\0", "= 1"]
        {
            assert_eq!(parse_line(line), Err(SyntaxError), "{line}");
        }
    }
}
