//! Cuts delimited text into rows of cells.
//!
//! Rows may differ in length, any of the three line ends will do, and spaces may stand before an
//! opening quote. Where the delimiter is a space, a run of them is one.

use std::borrow::Cow;

use memchr::{memchr, memchr3};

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
    has_open_quote: bool,
}

impl<'a> Rows<'a> {
    /// Starts before the first row.
    pub fn new(text: Text<'a>) -> Self {
        Self { text, next: text.start, cells: Vec::new(), filled: 0, has_open_quote: false }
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

    /// Refuses the row last read if a quote in it never closes, or if its second line has numbers
    /// where its first does. A note of several lines does neither.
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
        if self.has_open_quote || pairs.any(|(a, b)| is_number(a) && is_number(b)) {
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
        let mut inner_lines = 0;
        loop {
            let first = at + bytes[at..].iter().take_while(|&&byte| byte == b' ').count();
            let mut quoted = None;
            if bytes.get(first) == Some(&b'"') {
                let closing = closing_quote(bytes, first + 1);
                self.has_open_quote = closing.is_none();
                quoted = Some(&content[first + 1..closing.unwrap_or(bytes.len())]);
                at = closing.map_or(bytes.len(), |place| place + 1);
            } else if delimiter == b' ' {
                at = first;
            }
            let length = memchr3(delimiter, b'\n', b'\r', &bytes[at..]);
            let end = length.map_or(bytes.len(), |length| at + length);
            match (quoted, &content[at..end]) {
                (None, "") if delimiter == b' ' => {}
                (None, bare) => self.cells.push(bare.into()),
                (Some(inner), after) => {
                    inner_lines += line_ends(inner);
                    self.cells.push(unquoted(inner, after));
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

fn unquoted<'a>(inner: &'a str, after: &str) -> Cow<'a, str> {
    if after.is_empty() && !inner.contains('"') {
        return inner.into();
    }
    (inner.replace("\"\"", "\"") + after).into()
}

fn line_ends(text: &str) -> u64 {
    let bytes = text.as_bytes();
    let ends_line = |&at: &usize| bytes[at] == b'\n' || bytes.get(at + 1) != Some(&b'\n');
    memchr::memchr2_iter(b'\n', b'\r', bytes).filter(ends_line).count() as u64
}
