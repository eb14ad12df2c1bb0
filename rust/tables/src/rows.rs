//! Cuts delimited text into rows of cells.
//!
//! Rows may differ in length, any of the three line ends will do, and spaces may stand before an
//! opening quote. Where the delimiter is a space, a run of them is one. A quote inside a quoted cell
//! is written twice, or between spaces or tabs it may follow a backslash, as R writes it.

use std::borrow::Cow;

use memchr::{memchr, memchr3, memchr3_iter};

use crate::Error;
use crate::number::{Mark, read};

/// A place in a file at which a row begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The bytes before it.
    pub offset: u64,
    /// Its line, from 1.
    pub line: u64,
}

/// A stretch of a file that begins with a row.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    /// Its last row may be cut short, unless it `is_last`.
    pub content: &'a str,
    /// Where it lies in the file.
    pub start: Position,
    /// An ASCII character.
    pub delimiter: u8,
    /// Whether the file ends with it.
    pub is_last: bool,
}

/// Reads the whole rows of a [`Text`], and passes over empty ones.
pub struct Rows<'a> {
    text: Text<'a>,
    /// Where the first row that has not been read begins.
    pub next: Position,
    /// The cells of the row last read.
    pub cells: Vec<Cow<'a, str>>,
    /// How many of them there are up to the last that is not blank.
    pub filled: usize,
    /// The places of those that were in quotes.
    quoted: Vec<usize>,
    has_open_quote: bool,
    has_text_after_quote: bool,
}

impl<'a> Rows<'a> {
    /// Starts before the first row.
    pub fn new(text: Text<'a>) -> Self {
        Self {
            text,
            next: text.start,
            cells: Vec::new(),
            filled: 0,
            quoted: Vec::new(),
            has_open_quote: false,
            has_text_after_quote: false,
        }
    }

    /// Reads a row, and returns where it began.
    pub fn advance(&mut self) -> Option<Position> {
        loop {
            let (start, from) = (self.next, self.index(self.next));
            let (end, inner_lines) = self.split(from)?;
            self.next.offset += (end - from) as u64;
            self.next.line += 1 + inner_lines;
            let last = self.cells.iter().rposition(|cell| !cell.trim_start().is_empty());
            // Programs quote the one cell of a row if it is empty, to show that the row is there.
            let is_one_empty_cell = || self.text.content[from..end].trim() == "\"\"";
            if last.is_some() || is_one_empty_cell() {
                self.filled = last.map_or(0, |last| last + 1);
                return Some(start);
            }
        }
    }

    /// The cells of the row last read that were in quotes.
    pub fn quoted(&self) -> impl Iterator<Item = &str> {
        self.quoted.iter().map(|&place| &*self.cells[place])
    }

    /// Refuses the row last read if a quote in it never closes, or if its lines look like rows.
    ///
    /// They do if the second has a number where the first has one, unless the quotes are well formed
    /// and the first or the last line has too few cells for a row. A note's lines share one row's.
    pub fn require_one_row(&self, start: Position) -> Result<(), Error> {
        if self.next.line == start.line + 1 {
            return Ok(());
        }
        let row = &self.text.content[self.index(start)..self.index(self.next)];
        let mut lines = row.split(['\r', '\n']).filter(|line| !line.trim().is_empty());
        let (Some(first), Some(second)) = (lines.next(), lines.next()) else { return Ok(()) };
        let delimiter = char::from(self.text.delimiter);
        let is_number = |cell| !read(cell, Mark::Point).value.is_nan();
        let mut pairs = first.split(delimiter).zip(second.split(delimiter));
        let is_short = |line: &str| line.split(delimiter).count() < self.cells.len();
        let is_note = !self.has_text_after_quote
            && (is_short(first) || is_short(lines.next_back().unwrap_or(second)));
        if self.has_open_quote || !is_note && pairs.any(|(a, b)| is_number(a) && is_number(b)) {
            let last = start.line + line_ends(row.trim_end());
            return Err(Error::StrayQuote { first: start.line, last });
        }
        Ok(())
    }

    fn index(&self, position: Position) -> usize {
        (position.offset - self.text.start.offset) as usize
    }

    /// Fills `cells`, and returns where the row ends and how many line ends its quotes hold.
    fn split(&mut self, mut at: usize) -> Option<(usize, u64)> {
        let Text { content, delimiter, is_last, .. } = self.text;
        let bytes = content.as_bytes();
        if at == bytes.len() {
            return None;
        }
        self.cells.clear();
        self.quoted.clear();
        self.has_text_after_quote = false;
        let mut inner_lines = 0;
        loop {
            let first = at + bytes[at..].iter().take_while(|&&byte| byte == b' ').count();
            let mut quoted = None;
            if bytes.get(first) == Some(&b'"') {
                let past_escapes = closing_quote_of_r(bytes, first + 1, delimiter);
                let closing = past_escapes.or_else(|| closing_quote(bytes, first + 1));
                let escape = if past_escapes.is_some() { "\\\"" } else { "\"\"" };
                self.has_open_quote = closing.is_none();
                quoted = Some((&content[first + 1..closing.unwrap_or(bytes.len())], escape));
                at = closing.map_or(bytes.len(), |place| place + 1);
            } else if delimiter == b' ' {
                at = first;
            }
            let length = memchr3(delimiter, b'\n', b'\r', &bytes[at..]);
            let end = length.map_or(bytes.len(), |length| at + length);
            match (quoted, &content[at..end]) {
                (None, "") if delimiter == b' ' => {}
                (None, bare) => self.cells.push(bare.into()),
                (Some((inner, escape)), after) => {
                    inner_lines += line_ends(inner);
                    self.has_text_after_quote |= !after.trim().is_empty();
                    self.quoted.push(self.cells.len());
                    self.cells.push(unquoted(inner, escape, after));
                }
            }
            match &bytes[end..] {
                [b'\r', b'\n', ..] => return Some((end + 2, inner_lines)),
                // A line feed may follow in the next stretch.
                [] | [b'\r'] => return is_last.then_some((bytes.len(), inner_lines)),
                [b'\r' | b'\n', ..] => return Some((end + 1, inner_lines)),
                _ => at = end + 1,
            }
        }
    }
}

fn closing_quote(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr(b'"', &bytes[at..])?;
        if bytes.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}

/// The end of a cell that holds `\"`. R leaves a backslash as it is, so a path may end in one too.
/// This reading is therefore taken only if it ends the cell, on the line where that began.
fn closing_quote_of_r(bytes: &[u8], from: usize, delimiter: u8) -> Option<usize> {
    if !delimiter.is_ascii_whitespace() {
        return None;
    }
    let marks = memchr3_iter(b'"', b'\n', b'\r', &bytes[from..]).map(|length| from + length);
    let (escapes, end) = marks.enumerate().find(|&(_, at)| bytes[at - 1..=at] != *b"\\\"")?;
    let ends_cell = bytes.get(end + 1).is_none_or(|next| [delimiter, b'\n', b'\r'].contains(next));
    (escapes > 0 && bytes[end] == b'"' && ends_cell).then_some(end)
}

fn unquoted<'a>(inner: &'a str, escape: &str, after: &str) -> Cow<'a, str> {
    if after.is_empty() && !inner.contains('"') {
        return inner.into();
    }
    (inner.replace(escape, "\"") + after).into()
}

fn line_ends(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let ends_line = |&at: &usize| bytes[at] == b'\n' || bytes.get(at + 1) != Some(&b'\n');
    memchr::memchr2_iter(b'\n', b'\r', bytes).filter(ends_line).count() as u64
}
