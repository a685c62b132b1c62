//! Reads a text log's lines into a [`Builder`].

use super::builder::Builder;
use super::grammar::{Item, Parsed, Parser, record_number};
use super::lexer::Lexer;
use super::lines::{Line, Lines};
use super::prose::{self, Mentions};
use super::raw::Location;
use super::tokens::ParseError;
use super::{TextLog, codes, directives};
use crate::disk::Source;
use crate::error::{Error, ErrorKind, Result};
use crate::escape::excerpt;
use crate::format::OpenOptions;
use crate::{limits, words};

/// Two images of the largest size in hex, and room for the rest of the record.
pub const MAX_RECORD_LEN: usize = 4 * limits::IMAGE.max as usize + (1 << 20);
/// A record that ends this close to the end of a piece may continue in the next piece.
const MARGIN: usize = 128;

pub fn read(source: &Source, options: &OpenOptions) -> Result<TextLog> {
    let mut reader = Reader {
        source,
        options,
        builder: Builder::default(),
        mentions: None,
        numbered_heading: None,
        crash_line: None,
        after_crash: 0,
        has_directive: false,
    };
    let mut lines = Lines::with_progress(source, options.progress.as_deref())?;
    while let Some(line) = lines.next_line()? {
        if let Some(rest) = reader.line(line)? {
            lines.resume_at(rest);
        }
    }
    if reader.builder.count() == 0 && !reader.has_directive && reader.crash_line.is_none() {
        let message = "this is not a log: it is text with no records in it";
        let advice = "Check the path. A text log has records such as <START T1>, <T1, A, 4, 5> and <COMMIT T1>.";
        return Err(Error::new(ErrorKind::NotALog, message, advice));
    }
    let findings = &mut reader.builder.findings;
    if let Some(line) = reader.crash_line.filter(|_| reader.after_crash > 0) {
        let records = words::count(reader.after_crash, "record");
        findings.push(codes::AFTER_CRASH.says(format!(
            "the log ends at the crash on line {line}, which leaves out {records} after it"
        )));
    }
    findings.extend(lines.legacy_note());
    let mut log = reader.builder.finish(source, options)?;
    log.info.details.push(("encoding", lines.encoding().name().into()));
    Ok(log)
}

struct Reader<'a> {
    source: &'a Source,
    options: &'a OpenOptions,
    builder: Builder,
    mentions: Option<Mentions>,
    /// The last line above the records that starts with a number.
    numbered_heading: Option<(u64, Location)>,
    crash_line: Option<u64>,
    after_crash: u64,
    has_directive: bool,
}

/// Turns byte positions in a line, which must not decrease, into locations in the file.
struct Locator<'a> {
    line: Line<'a>,
    at: usize,
    location: Location,
}

impl<'a> Locator<'a> {
    fn new(line: Line<'a>) -> Self {
        Self { line, at: 0, location: line.start }
    }

    #[inline]
    fn at(&mut self, at: usize) -> Location {
        let passed = &self.line.text[self.at..self.line.text.floor_char_boundary(at.max(self.at))];
        self.location.column += passed.chars().count() as u64;
        self.location.offset += self.line.encoding.len_of(passed) as u64;
        self.at += passed.len();
        self.location
    }
}

impl Reader<'_> {
    /// Reads a line. If it is only a piece of one, returns the location to continue from.
    fn line(&mut self, line: Line<'_>) -> Result<Option<Location>> {
        let (mut parser, mut locator) = (Parser::new(line.text), Locator::new(line));
        let mut used = 0;
        loop {
            let item = parser.next_item();
            if !line.is_whole && parser.reach() + MARGIN > line.text.len() {
                let rest = locator.at(used);
                if line.text.len() - used > MAX_RECORD_LEN {
                    return Err(rest.attach(limits::IMAGE.exceeded()));
                }
                return Ok(Some(rest));
            }
            let is_above_records = self.builder.count() == 0 && self.crash_line.is_none();
            match item {
                Ok(Item::Record(parsed)) => {
                    let length = line.encoding.len_of(&line.text[parsed.span.clone()]) as u32;
                    let location = Location { length, ..locator.at(parsed.span.start) };
                    if parsed.is_bare
                        && is_above_records
                        && self.is_heading(&parsed, line, parser.clone())?
                    {
                        return self.skip_line(line);
                    }
                    if is_above_records {
                        self.refuse_numbered_heading(&parsed)?;
                    }
                    self.record(&parsed, location)?;
                    used = parsed.span.end;
                }
                Ok(Item::Crash) => drop(self.crash_line.get_or_insert(line.start.line)),
                Ok(Item::End(comment)) => {
                    if used == 0 && !comment.is_empty() {
                        self.directive(&comment, locator.at(0))?;
                    }
                    return Ok(None);
                }
                Err(fault) => {
                    if used > 0 || !self.is_remark(line, is_above_records)? {
                        self.refuse(fault, &mut locator)?;
                    }
                    return self.skip_line(line);
                }
            }
        }
    }

    fn skip_line(&mut self, line: Line<'_>) -> Result<Option<Location>> {
        let numbered = record_number(&Lexer::new(line.text).next_token().text);
        self.numbered_heading = numbered.zip(Some(line.start)).or(self.numbered_heading);
        Ok(None)
    }

    /// Refuses a heading numbered one below the `first` record: it is a mistyped record.
    fn refuse_numbered_heading(&self, first: &Parsed<'_>) -> Result<()> {
        match self.numbered_heading {
            Some((number, location)) if first.record.number == Some(number.saturating_add(1)) => {
                let message = format!("expected a record after the number {number}");
                let advice = "Correct the record, or put # before the line if it is a heading.";
                Err(location.attach(Error::syntax(message, advice)))
            }
            _ => Ok(()),
        }
    }

    fn mentions(&mut self) -> Result<&Mentions> {
        let known = self.mentions.take().map_or_else(|| Mentions::of(self.source), Ok)?;
        Ok(self.mentions.insert(known))
    }

    fn directive(&mut self, text: &str, location: Location) -> Result<bool> {
        let read = directives::read(text, self.options, &mut self.builder.directives);
        let is_directive = read.map_err(|error| location.attach(error))?;
        self.has_directive |= is_directive;
        Ok(is_directive)
    }

    /// Whether a line that does not parse may be skipped.
    fn is_remark(&mut self, line: Line<'_>, is_above_records: bool) -> Result<bool> {
        let text = line.text.trim();
        // A directive may lack its `#`, or be a quoted cell of a spreadsheet.
        let unquoted = text.strip_prefix('"').and_then(|cell| Some(cell.rsplit_once('"')?.0));
        let is_quoted_comment = unquoted.is_some_and(|cell| cell.starts_with('#'));
        if self.directive(unquoted.unwrap_or(text), line.start)? || is_quoted_comment {
            return Ok(true);
        }
        let is_fence = text
            .strip_prefix("```")
            .is_some_and(|language| language.chars().all(char::is_alphanumeric));
        Ok(is_fence
            || is_above_records && !self.mentions()?.looks_like_record(line.text, line.start.line))
    }

    fn refuse(&self, fault: ParseError, locator: &mut Locator<'_>) -> Result<()> {
        // What follows a crash line is not part of the log. Often it is a question.
        match self.crash_line {
            Some(_) => Ok(()),
            None => Err(locator.at(fault.at).attach(fault.error)),
        }
    }

    /// Whether this line, which precedes all records, is a heading that happens to parse.
    fn is_heading(
        &mut self,
        parsed: &Parsed<'_>,
        line: Line<'_>,
        mut rest: Parser<'_>,
    ) -> Result<bool> {
        if self.directive(line.text, line.start)? {
            return Ok(true);
        }
        if rest.next_item().is_err() {
            return Ok(!self.mentions()?.looks_like_record(line.text, line.start.line));
        }
        if prose::is_plainly_record(&parsed.record.body) {
            return Ok(false);
        }
        let (mentions, place) = (self.mentions()?, (line.start.line, parsed.span.start));
        if parsed.record.body.txns().iter().all(|txn| mentions.has_after(txn, place)) {
            return Ok(false);
        }
        if line.text.contains(|c: char| c.is_ascii_digit())
            || prose::has_keyword(&parsed.record.body)
        {
            let text = excerpt(line.text.trim());
            let message = format!("line {}, `{text}`, is read as a heading", line.start.line);
            self.builder.findings.push(codes::HEADING.says(message));
        }
        Ok(true)
    }

    #[inline]
    fn record(&mut self, parsed: &Parsed<'_>, location: Location) -> Result<()> {
        let body = &parsed.record.body;
        if parsed.is_bare && self.builder.count() > 0 && !prose::may_introduce_txn(body) {
            let is_new =
                |txn: &&_| !prose::is_usual_txn(txn) && !self.builder.symbols.knows_txn(txn);
            if let Some(txn) = body.txns().iter().map(|txn| &**txn).find(is_new) {
                if self.crash_line.is_some() {
                    return Ok(());
                }
                let txn = excerpt(txn);
                let message =
                    format!("expected a record, but `{txn}` is not a transaction of this log");
                let advice = "If this is a record, put it in angle brackets. If it is a remark, put # before it.";
                return Err(location.attach(Error::syntax(message, advice)));
            }
        }
        if self.crash_line.is_some() {
            self.after_crash += 1;
            return Ok(());
        }
        self.builder.push(&parsed.record, location)
    }
}
