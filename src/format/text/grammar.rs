//! Tokens to records.
//!
//! ```text
//! line   = { [number] (record | crash) }
//! record = open fields close | fields
//! fields = keyword arguments | transaction keyword arguments | transaction element values
//! ```

use std::borrow::Cow;
use std::ops::Range;

use super::cursor::{Cursor, Fault, Parse};
use super::draft::{Draft, DraftBody, Literal, parse_time};
use super::lexer::{Bracket, Gap, Sort};
use super::vocabulary::{self, digits, is_any, is_number, is_surely_txn};
use crate::limits;
use crate::record::Kind;

/// The advice for an entry of a dump that stands for lost records.
pub const DAMAGE_ADVICE: &str = "Write the lost records in its place, or delete it to accept their loss. `walmend repair` and `walmend recover --salvage` may do better on the log itself.";

pub enum Item<'a> {
    Record(Parsed<'a>),
    Crash,
    /// Nothing but this comment, which may be empty, is left.
    End(Cow<'a, str>),
}

pub struct Parsed<'a> {
    pub draft: Draft<'a>,
    pub span: Range<usize>,
    /// Whether it has no brackets, and so could be prose.
    pub is_bare: bool,
}

#[derive(Clone)]
pub struct Parser<'a> {
    cursor: Cursor<'a>,
    /// Whether a bracket says where the current record ends.
    is_closed: bool,
    has_records: bool,
}

impl<'a> Parser<'a> {
    pub fn new(line: &'a str) -> Self {
        Self { cursor: Cursor::new(line), is_closed: false, has_records: false }
    }

    /// How far into the line it has looked.
    pub fn reach(&self) -> usize {
        self.cursor.token.end
    }

    pub fn next_item(&mut self) -> Parse<Item<'a>> {
        let mut number = self.numbering()?;
        let start = self.cursor.token.start;
        if self.is_at_crash() {
            while self.cursor.token.sort != Sort::End {
                self.cursor.advance();
                if self.cursor.token.gap == Gap::Semicolon {
                    break;
                }
            }
            // A rule such as `--- crash ---` is a comment to the lexer.
            self.cursor.advance_past_comment();
            return Ok(Item::Crash);
        }
        if self.cursor.token.sort == Sort::End {
            return Ok(Item::End(self.cursor.token.text.clone()));
        }
        let follows_brackets = self.is_closed;
        let (body, is_bare) = match self.quoted_cell()? {
            Some(found) => found,
            None => self.record(&mut number)?,
        };
        // As in `<START T1>  T1 begins`, which says one thing twice.
        if is_bare && follows_brackets && !body.txns().is_empty() {
            let advice =
                "If it is a record, put it in brackets too. If it is a remark, put # before it.";
            let fault =
                self.cursor.fault("expected a record in brackets, as the one before it is", advice);
            return Err(Fault { at: start, ..fault });
        }
        self.has_records = true;
        let comment = &self.cursor.token;
        let time = (comment.sort == Sort::End)
            .then(|| comment.text.trim_start().split([' ', ',']).next())
            .flatten()
            .filter(|word| word.starts_with(|c: char| c.is_ascii_digit()))
            .and_then(parse_time);
        let span = start..self.cursor.previous_end;
        Ok(Item::Record(Parsed { draft: Draft { body, number, time }, span, is_bare }))
    }

    fn is_at_crash(&self) -> bool {
        vocabulary::is_crash(&self.cursor.line[self.cursor.token.start..])
    }

    /// Passes bullets, rules and the record's number.
    fn numbering(&mut self) -> Parse<Option<u64>> {
        let mut number = None;
        loop {
            let cursor = &mut self.cursor;
            match cursor.token.sort {
                Sort::Word | Sort::Quoted => {
                    let text = &cursor.token.text;
                    if let Some(found) = record_number(text).filter(|_| number.is_none()) {
                        if self.has_records && cursor.ahead().sort == Sort::End {
                            return Err(cursor.expected("the end of the record"));
                        }
                        number = Some(found);
                    } else if !is_ornament(cursor) {
                        break;
                    }
                }
                Sort::Open(bracket @ (Bracket::Round | Bracket::Square)) if number.is_none() => {
                    let mut inside = cursor.clone();
                    inside.advance();
                    let Some(found) = record_number(&inside.advance()) else { break };
                    if inside.token.sort != Sort::Close(bracket) {
                        break;
                    }
                    (*cursor, number) = (inside, Some(found));
                }
                Sort::Close(Bracket::Round) if number.is_some() || !self.has_records => {}
                // A quoted mail, a table's rule, or the colon after a number.
                Sort::Close(Bracket::Angle) if !self.has_records => {}
                Sort::Colon | Sort::Equals => {}
                _ => break,
            }
            cursor.advance();
        }
        Ok(number)
    }

    /// A whole record in quotes, as a spreadsheet saves a cell that has commas.
    fn quoted_cell(&mut self) -> Parse<Option<(DraftBody<'a>, bool)>> {
        let token = &self.cursor.token;
        let Cow::Borrowed(cell) = token.text else { return Ok(None) };
        if token.sort != Sort::Quoted {
            return Ok(None);
        }
        let mut inside = Parser::new(cell);
        match inside.record(&mut None) {
            Ok(found) if inside.cursor.token.sort == Sort::End => {
                self.cursor.advance();
                Ok(Some(found))
            }
            Err(mut fault) if cell.starts_with(['<', '⟨', '[']) => {
                fault.at += token.end - cell.len() - 1;
                Err(fault)
            }
            _ => Ok(None),
        }
    }

    fn record(&mut self, number: &mut Option<u64>) -> Parse<(DraftBody<'a>, bool)> {
        let bracket = self.cursor.open();
        self.is_closed = bracket.is_some();
        if let Some(found) = digits(self.cursor.word())
            && number.is_none()
            && is_surely_txn(&self.cursor.ahead().text)
        {
            *number = Some(found);
            self.cursor.advance();
        }
        let body = self.fields()?;
        self.cursor.close(bracket)?;
        Ok((body, !self.is_closed))
    }

    fn fields(&mut self) -> Parse<DraftBody<'a>> {
        if let Some(kind) = self.keyword() {
            return self.arguments(kind, None);
        }
        if let Some(body) = self.dump_entry()? {
            return Ok(body);
        }
        let txn = self.cursor.txn()?;
        self.cursor.eat(Sort::Colon);
        if self.cursor.keyword().is_some() && !self.keyword_names_element() {
            let misplaced = self.cursor.clone();
            return match self.keyword() {
                Some(Kind::Checkpoint | Kind::CheckpointStart | Kind::CheckpointEnd) | None => {
                    Err(misplaced.expected("an element's name, or a word such as COMMIT"))
                }
                Some(kind) => self.arguments(kind, Some(txn)),
            };
        }
        self.update(txn)
    }

    /// Whether the keyword here is followed by two numbers, as in `<T1, end, 4, 5>`.
    fn keyword_names_element(&self) -> bool {
        let mut ahead = self.cursor.clone();
        ahead.advance();
        self.cursor.keyword() != Some(Kind::Resize) && (0..2).all(|_| is_number(&ahead.advance()))
    }

    /// Reads a keyword, which may be two words.
    fn keyword(&mut self) -> Option<Kind> {
        let first = self.cursor.keyword()?;
        self.cursor.advance();
        let is_adjacent = self.is_closed || self.cursor.token.gap <= Gap::Space;
        let whole = match (first, self.cursor.keyword().filter(|_| is_adjacent)) {
            (Kind::Start, Some(Kind::Checkpoint)) | (Kind::Checkpoint, Some(Kind::Start)) => {
                Kind::CheckpointStart
            }
            (Kind::End, Some(Kind::Checkpoint)) | (Kind::Checkpoint, Some(Kind::End)) => {
                Kind::CheckpointEnd
            }
            // Where cells or commas split every word, these two cannot stand alone.
            (Kind::Start, _) if self.cursor.keyword() == Some(Kind::Checkpoint) => {
                Kind::CheckpointStart
            }
            (Kind::End, _) if self.cursor.keyword() == Some(Kind::Checkpoint) => {
                Kind::CheckpointEnd
            }
            _ if self.cursor.word().eq_ignore_ascii_case("transaction") => first,
            _ => return Some(first),
        };
        self.cursor.advance();
        Some(whole)
    }

    /// The two entries that only a dump has.
    fn dump_entry(&mut self) -> Parse<Option<DraftBody<'a>>> {
        let cursor = &mut self.cursor;
        if cursor.word() == "DAMAGE" && matches!(cursor.ahead().sort, Sort::Close(_)) {
            return Err(cursor.fault("this entry stands for records lost to damage", DAMAGE_ADVICE));
        }
        if cursor.word() != "OTHER" || digits(&cursor.ahead().text).is_none() {
            return Ok(None);
        }
        cursor.advance();
        let kind = cursor.number("the record's kind")?;
        Ok(Some(DraftBody::Other { kind, payload: cursor.literal(false, "0x bytes")? }))
    }

    /// What follows a keyword, in brackets of its own or not.
    fn arguments(&mut self, kind: Kind, txn: Option<Cow<'a, str>>) -> Parse<DraftBody<'a>> {
        let is_marker = matches!(kind, Kind::Start | Kind::Commit | Kind::Abort | Kind::End);
        if is_marker && let Some(txn) = txn {
            return Ok(DraftBody::Marker(kind, txn));
        }
        self.cursor.eat(Sort::Colon);
        let token = &self.cursor.token;
        let is_next_record = token.gap > Gap::Space && token.sort != Sort::Open(Bracket::Curly)
            || token.sort == Sort::Open(Bracket::Angle);
        let bracket = if self.is_closed || !is_next_record { self.cursor.open() } else { None };
        self.is_closed |= bracket.is_some();
        let body = match kind {
            Kind::CheckpointEnd => DraftBody::Checkpoint(kind, Vec::new()),
            Kind::Checkpoint | Kind::CheckpointStart => DraftBody::Checkpoint(kind, self.list()?),
            _ => {
                let txn = txn.map_or_else(|| self.cursor.txn(), Ok)?;
                match kind {
                    Kind::Update => self.update(txn)?,
                    Kind::Read => self.read(txn)?,
                    Kind::Resize => {
                        let old = self.cursor.number("the old length")?;
                        let new = self.cursor.number("the new length")?;
                        DraftBody::Resize { txn, lengths: [old, new] }
                    }
                    _ => DraftBody::Marker(kind, txn),
                }
            }
        };
        self.cursor.close(bracket)?;
        Ok(body)
    }

    fn list(&mut self) -> Parse<Vec<Cow<'a, str>>> {
        // As in `start_checkpoint({T1, T2})`.
        let inner = if self.is_closed { self.cursor.open() } else { None };
        let mut active = Vec::new();
        while self.cursor.is_field() && (self.is_closed || self.bare_list_goes_on()) {
            if active.len() as u64 == limits::OPEN_TRANSACTIONS.max {
                let error = limits::OPEN_TRANSACTIONS.exceeded();
                return Err(Fault { at: self.cursor.token.start, error });
            }
            active.push(self.cursor.txn()?);
        }
        self.cursor.close(inner)?;
        Ok(active)
    }

    fn bare_list_goes_on(&self) -> bool {
        let ahead = self.cursor.ahead();
        // After a separator, a name that has more than names beside it starts the next record.
        let has_more = ahead.sort != Sort::End && !is_surely_txn(&ahead.text);
        let starts_record = match self.cursor.token.gap {
            Gap::Semicolon => has_more || ahead.sort != Sort::End && ahead.gap < Gap::Semicolon,
            Gap::Comma | Gap::Cell => {
                has_more && ahead.sort == Sort::Word && ahead.gap == Gap::Space
            }
            Gap::None | Gap::Space => false,
        };
        !starts_record && self.cursor.keyword().is_none() && !is_number(self.cursor.word())
    }

    fn read(&mut self, txn: Cow<'a, str>) -> Parse<DraftBody<'a>> {
        let subject = self.cursor.subject(false)?;
        let mut length = None;
        if self.cursor.word() == "length" && self.cursor.ahead().sort == Sort::Equals {
            self.cursor.advance();
            self.cursor.advance();
            length = Some(self.cursor.number("a length")?);
        } else if self.is_closed && self.cursor.is_field() {
            // Some books note the value that was read. It has no bearing on recovery.
            self.cursor.advance();
        }
        Ok(DraftBody::Read { txn, subject, length })
    }

    fn update(&mut self, txn: Cow<'a, str>) -> Parse<DraftBody<'a>> {
        let mut widest = self.cursor.token.gap;
        let subject = self.cursor.subject(self.joins())?;
        let _ = self.cursor.eat(Sort::Colon) || self.cursor.eat(Sort::Equals);
        widest = widest.max(self.cursor.token.gap);
        let joins = self.joins();
        let first_label = self.label();
        let first = self.cursor.literal(joins, "a value")?;
        let mut values = [None, None];
        if self.has_second_value(widest) {
            self.refuse_grouped_digits(&first, widest)?;
            let (before_label, joins) = (self.cursor.clone(), self.joins());
            match (first_label, self.label()) {
                (None, None) | (Some(0), Some(1)) | (Some(1), Some(0)) => {}
                (None, _) => return Err(before_label.expected("both values labelled, or neither")),
                (Some(0), _) => return Err(before_label.expected("`new=`")),
                _ => return Err(before_label.expected("`old=`")),
            }
            values[1 - first_label.unwrap_or(0)] = Some(self.cursor.literal(joins, "a value")?);
        }
        values[first_label.unwrap_or(0)] = Some(first);
        Ok(DraftBody::Update { txn, subject, values, is_labelled: first_label.is_some() })
    }

    /// Whether the field here ends at a separator, so that it may have spaces in it.
    fn joins(&self) -> bool {
        match (self.cursor.token.gap, self.is_closed) {
            (Gap::Cell, false) | (Gap::Comma, true) => true,
            (Gap::Comma | Gap::Semicolon, false) => self.is_csv_text(),
            _ => false,
        }
    }

    /// Whether the field here is text as CSV has it: tight to its separator, with no record behind.
    fn is_csv_text(&self) -> bool {
        let cursor = &self.cursor;
        let starts_record = |word: &str| vocabulary::keyword(word).is_some() || is_surely_txn(word);
        cursor.token.start == cursor.previous_end + 1
            && cursor.word().starts_with(char::is_alphabetic)
            && !starts_record(&cursor.ahead().text)
    }

    /// Reads `old=` as 0 and `new=` as 1.
    fn label(&mut self) -> Option<usize> {
        const LABELS: [[&str; 3]; 2] =
            [["old", "before", "old_value"], ["new", "after", "new_value"]];
        let side = LABELS.iter().position(|labels| is_any(self.cursor.word(), labels))?;
        matches!(self.cursor.ahead().sort, Sort::Equals | Sort::Colon).then(|| {
            self.cursor.advance();
            self.cursor.advance();
            side
        })
    }

    /// Without brackets, a separator stronger than the record's own ends it, as does a keyword.
    fn has_second_value(&self, widest: Gap) -> bool {
        let cursor = &self.cursor;
        if self.is_closed || !cursor.is_field() {
            return cursor.is_field();
        }
        let ahead = cursor.ahead();
        let is_last = ahead.sort == Sort::End || ahead.gap > cursor.token.gap;
        let starts_record = cursor.keyword().is_some() || is_surely_txn(cursor.word());
        match cursor.token.gap {
            gap if gap <= widest => is_last || !starts_record,
            Gap::Comma => is_last || ahead.sort == Sort::Equals,
            _ => false,
        }
    }

    /// `<T1, A, 1,000>` is one value to its writer and two to the grammar.
    fn refuse_grouped_digits(&self, first: &Literal<'_>, widest: Gap) -> Parse<()> {
        let cursor = &self.cursor;
        let is_tight = cursor.token.start == cursor.previous_end + 1;
        let is_padded = matches!(cursor.word().as_bytes(), [b'0', b'0'..=b'9', ..]);
        if is_tight
            && cursor.token.gap == Gap::Comma
            && (widest > Gap::Comma || is_padded)
            && is_number(&first.text)
            && is_number(cursor.word())
        {
            return Err(cursor.fault(
                format!("`{},{}` could be one number or two", first.text, cursor.word()),
                "Write a number without grouping and with a decimal point, or put a space after the comma.",
            ));
        }
        Ok(())
    }
}

/// The number in `7`, `07`, `7.`, `7.0` or `LSN7`.
#[inline]
pub fn record_number(word: &str) -> Option<u64> {
    let unlabelled = match word.split_at_checked(3) {
        Some((label, rest)) if label.eq_ignore_ascii_case("lsn") => rest.trim_start_matches('_'),
        _ => word,
    };
    digits(unlabelled.strip_suffix('.').or(unlabelled.strip_suffix(".0")).unwrap_or(unlabelled))
}

/// Whether the word here is a bullet, a rule, or the label of a number or of the log.
fn is_ornament(cursor: &Cursor<'_>) -> bool {
    let word = cursor.word();
    if cursor.token.sort == Sort::Quoted {
        return cursor.token.text.is_empty();
    }
    !word.contains(char::is_alphanumeric)
        || is_any(word, &["lsn", "step"]) && record_number(&cursor.ahead().text).is_some()
        || is_any(word, &["log"]) && cursor.ahead().sort == Sort::Colon
        || word.len() == 1 && cursor.line[cursor.token.end..].starts_with(')')
}
