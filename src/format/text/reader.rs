//! Reads a text log's lines into a [`Builder`].

use super::builder::Builder;
use super::cursor::{Fault, excerpt};
use super::draft::Spot;
use super::grammar::{Item, Parsed, Parser};
use super::lines::{Line, Lines};
use super::prose::{self, Mentions};
use super::{TextLog, codes, directives};
use crate::disk::Source;
use crate::error::{Error, ErrorKind, Result};
use crate::format::OpenOptions;
use crate::{limits, words};

/// Two images of the largest size in hex, and room for the rest of the record.
pub const LONGEST_RECORD: usize = 4 * limits::IMAGE.max as usize + (1 << 20);
/// What ends closer than this to the end of a piece may go on in the next.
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
    let named = |error: Error| error.in_file(source.path());
    while let Some(line) = lines.next_line()? {
        if let Some(rest) = reader.line(line).map_err(named)? {
            lines.resume_at(rest.offset, rest.column - 1);
        }
    }
    if reader.builder.count() == 0 && !reader.has_directive && reader.crash_line.is_none() {
        return Err(named(Error::new(
            ErrorKind::NotALog,
            "this is not a log: it is text with no records in it",
            "Check the path. A text log has records such as <START T1>, <T1, A, 4, 5> and <COMMIT T1>.",
        )));
    }
    let findings = &mut reader.builder.findings;
    if let Some(line) = reader.crash_line.filter(|_| reader.after_crash > 0) {
        let records = words::count(reader.after_crash, "record");
        findings.push(codes::AFTER_CRASH.says(format!(
            "the log ends at the crash on line {line}, which leaves out {records} after it"
        )));
    }
    findings.extend(lines.legacy_note());
    let mut log = reader.builder.finish(source, options).map_err(named)?;
    log.info.details.push(("encoding", lines.encoding().name().into()));
    Ok(log)
}

struct Reader<'a> {
    source: &'a Source,
    options: &'a OpenOptions,
    builder: Builder,
    mentions: Option<Mentions>,
    /// The last line above the records that starts with a number.
    numbered_heading: Option<(u64, Spot)>,
    crash_line: Option<u64>,
    after_crash: u64,
    has_directive: bool,
}

/// Turns rising positions in a line into places in the file.
struct Places<'a> {
    line: Line<'a>,
    at: usize,
    spot: Spot,
}

impl<'a> Places<'a> {
    fn new(line: Line<'a>) -> Self {
        let spot =
            Spot { line: line.number, column: line.column + 1, offset: line.offset, length: 0 };
        Self { line, at: 0, spot }
    }

    #[inline]
    fn at(&mut self, at: usize) -> Spot {
        let passed = &self.line.text[self.at..self.line.text.floor_char_boundary(at.max(self.at))];
        self.spot.column += passed.chars().count() as u64;
        self.spot.offset += self.line.encoding.len_of(passed) as u64;
        self.at += passed.len();
        self.spot
    }
}

impl Reader<'_> {
    /// Reads a line. Of a piece of one, it gives the place from which it needs more.
    fn line(&mut self, line: Line<'_>) -> Result<Option<Spot>> {
        let (mut parser, mut places) = (Parser::new(line.text), Places::new(line));
        let mut used = 0;
        loop {
            let item = parser.next_item();
            if !line.is_whole && parser.reach() + MARGIN > line.text.len() {
                let rest = places.at(used);
                if line.text.len() - used > LONGEST_RECORD {
                    return Err(rest.blame(limits::IMAGE.exceeded()));
                }
                return Ok(Some(rest));
            }
            let is_above_records = self.builder.count() == 0 && self.crash_line.is_none();
            match item {
                Ok(Item::Record(parsed)) => {
                    let length = line.encoding.len_of(&line.text[parsed.span.clone()]) as u32;
                    let spot = Spot { length, ..places.at(parsed.span.start) };
                    if parsed.is_bare
                        && is_above_records
                        && self.is_heading(&parsed, line, parser.clone())?
                    {
                        return self.pass_over(line);
                    }
                    if is_above_records {
                        self.refuse_lost_first(&parsed)?;
                    }
                    self.record(&parsed, spot)?;
                    used = parsed.span.end;
                }
                Ok(Item::Crash) => drop(self.crash_line.get_or_insert(line.number)),
                Ok(Item::End(comment)) => {
                    if used == 0 && !comment.is_empty() {
                        self.directive(&comment, places.at(0))?;
                    }
                    return Ok(None);
                }
                Err(fault) => {
                    if used > 0 || !self.is_remark(line, is_above_records)? {
                        self.refuse(fault, &mut places)?;
                    }
                    return self.pass_over(line);
                }
            }
        }
    }

    fn pass_over(&mut self, line: Line<'_>) -> Result<Option<Spot>> {
        let numbered =
            prose::leading_number(line.text).map(|number| (number, Places::new(line).at(0)));
        self.numbered_heading = numbered.or(self.numbered_heading);
        Ok(None)
    }

    /// Refuses a heading that is numbered as the record before the `first`.
    fn refuse_lost_first(&self, first: &Parsed<'_>) -> Result<()> {
        match self.numbered_heading {
            Some((number, spot)) if first.draft.number == Some(number.saturating_add(1)) => {
                let message = format!("expected a record after the number {number}");
                let advice = "Correct the record, or put # before the line if it is a heading.";
                Err(spot.blame(Error::new(ErrorKind::Syntax, message, advice)))
            }
            _ => Ok(()),
        }
    }

    fn mentions(&mut self) -> Result<&Mentions> {
        let known = self.mentions.take().map_or_else(|| Mentions::of(self.source), Ok)?;
        Ok(self.mentions.insert(known))
    }

    fn directive(&mut self, text: &str, spot: Spot) -> Result<bool> {
        let read = directives::read(text, self.options, &mut self.builder.stated);
        let is_directive = read.map_err(|error| spot.blame(error))?;
        self.has_directive |= is_directive;
        Ok(is_directive)
    }

    /// Whether a line that is no record may be passed over.
    fn is_remark(&mut self, line: Line<'_>, is_above_records: bool) -> Result<bool> {
        let text = line.text.trim();
        // A directive may lack its `#`, or be a quoted cell of a spreadsheet.
        let unquoted = text.strip_prefix('"').and_then(|cell| Some(cell.rsplit_once('"')?.0));
        let is_quoted_comment = unquoted.is_some_and(|cell| cell.starts_with('#'));
        if self.directive(unquoted.unwrap_or(text), Places::new(line).at(0))? || is_quoted_comment {
            return Ok(true);
        }
        let is_fence = text
            .strip_prefix("```")
            .is_some_and(|language| language.chars().all(char::is_alphanumeric));
        Ok(is_fence
            || is_above_records && !self.mentions()?.looks_like_record(line.text, line.number))
    }

    fn refuse(&self, fault: Fault, places: &mut Places<'_>) -> Result<()> {
        // What follows a crash is no part of the log: often it is the exercise.
        match self.crash_line {
            Some(_) => Ok(()),
            None => Err(places.at(fault.at).blame(fault.error)),
        }
    }

    /// Whether the line that starts with `parsed`, above all records, only has the shape of one.
    fn is_heading(
        &mut self,
        parsed: &Parsed<'_>,
        line: Line<'_>,
        mut rest: Parser<'_>,
    ) -> Result<bool> {
        if self.directive(line.text, Places::new(line).at(0))? {
            return Ok(true);
        }
        if rest.next_item().is_err() {
            return Ok(!self.mentions()?.looks_like_record(line.text, line.number));
        }
        if prose::is_plainly_record(&parsed.draft.body) {
            return Ok(false);
        }
        let (mentions, place) = (self.mentions()?, (line.number, parsed.span.start));
        if parsed.draft.body.txns().iter().all(|txn| mentions.has_after(txn, place)) {
            return Ok(false);
        }
        if line.text.contains(|c: char| c.is_ascii_digit())
            || prose::has_keyword(&parsed.draft.body)
        {
            let message = format!(
                "line {}, `{}`, is read as a heading",
                line.number,
                excerpt(line.text.trim())
            );
            self.builder.findings.push(codes::HEADING.says(message));
        }
        Ok(true)
    }

    #[inline]
    fn record(&mut self, parsed: &Parsed<'_>, spot: Spot) -> Result<()> {
        let body = &parsed.draft.body;
        if parsed.is_bare && self.builder.count() > 0 && !prose::may_introduce(body) {
            let is_new =
                |txn: &&_| !prose::is_usual_txn(txn) && !self.builder.symbols.knows_txn(txn);
            if let Some(txn) = body.txns().iter().map(|txn| &**txn).find(is_new) {
                if self.crash_line.is_some() {
                    return Ok(());
                }
                return Err(spot.blame(Error::new(
                    ErrorKind::Syntax,
                    format!("expected a record, but `{}` is no transaction of this log", excerpt(txn)),
                    "If this is a record, put it in angle brackets. If it is a remark, put # before it.",
                )));
            }
        }
        if self.crash_line.is_some() {
            self.after_crash += 1;
            return Ok(());
        }
        self.builder.push(&parsed.draft, spot)
    }
}
