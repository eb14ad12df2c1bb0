//! The numbers of some columns, and the shape of every row.

use std::thread;

use crate::Error;
use crate::number::{Cell, Kind, Mark, read};
use crate::rows::{Position, Rows, Text};

/// A thread is worth starting for this many bytes.
const LEAST_PART: usize = 1 << 18;

/// One column, with an entry for each row.
#[derive(Clone, Debug, Default)]
pub struct Column {
    /// Which cell of a row it is, from 0.
    pub place: usize,
    /// NaN where the cell is not a number.
    pub values: Vec<f64>,
    /// The bits of each cell's [`Kind`].
    pub kinds: Vec<u8>,
    /// A bit for each of the [`CURRENCIES`](crate::CURRENCIES) that it has.
    pub currencies: u32,
}

/// What has been read of a table, with an entry for each row that is not empty.
#[derive(Clone, Debug)]
pub struct Scan {
    mark: Mark,
    /// Those that were asked for, in that order.
    pub columns: Vec<Column>,
    /// The `line` of each row's [`Position`].
    pub lines: Vec<u64>,
    /// Its `offset`.
    pub offsets: Vec<u64>,
    /// How many cells it has.
    pub widths: Vec<u32>,
    /// How many it has up to the last that is not blank.
    pub filled: Vec<u32>,
    /// How many line ends the rows hold inside their quotes.
    pub inner_lines: u64,
    /// Whether a cell of any column may be a number with a decimal comma, and is in quotes.
    pub has_quoted_commas: bool,
}

impl Scan {
    /// Starts with no rows. A cell that could be two numbers will be read under `mark`.
    pub fn new(places: impl IntoIterator<Item = usize>, mark: Mark) -> Self {
        let columns = places.into_iter().map(|place| Column { place, ..Column::default() });
        Self {
            mark,
            columns: columns.collect(),
            lines: Vec::new(),
            offsets: Vec::new(),
            widths: Vec::new(),
            filled: Vec::new(),
            inner_lines: 0,
            has_quoted_commas: false,
        }
    }

    /// Adds the whole rows of a text, and returns where the next one begins.
    ///
    /// Each thread takes a part that begins after a line feed. That may lie inside a quoted cell,
    /// which shows when the part before it ends in half a row. The rest is then read in one piece.
    pub fn extend(&mut self, text: Text, threads: usize) -> Result<Position, Error> {
        let parts = parts(text.content, threads.min(text.content.len() / LEAST_PART));
        let blank = &Self::new(self.columns.iter().map(|column| column.place), self.mark);
        let alone = move |content| {
            let (mut scan, start) = (blank.clone(), Position::default());
            let end = scan.add_rows(Text { content, start, is_last: false, ..text }).ok()?;
            (end.offset == content.len() as u64).then_some((scan, end))
        };
        let mut next = text.start;
        thread::scope(|scope| {
            let spawn = |part| thread::Builder::new().spawn_scoped(scope, move || alone(part));
            for running in parts.into_iter().map(spawn).collect::<Vec<_>>() {
                let Some((scan, length)) = running.ok().and_then(|own| own.join().ok()?) else {
                    break;
                };
                self.append(&scan, next)?;
                next.offset += length.offset;
                next.line += length.line;
            }
            Ok(())
        })?;
        let content = &text.content[(next.offset - text.start.offset) as usize..];
        let mut rest = blank.clone();
        let end = rest.add_rows(Text { content, start: next, ..text })?;
        self.append(&rest, Position::default())?;
        Ok(end)
    }

    fn add_rows(&mut self, text: Text) -> Result<Position, Error> {
        let mut rows = Rows::new(text);
        while let Some(start) = rows.advance() {
            rows.require_one_row(start)?;
            for column in &mut self.columns {
                column.push(read(rows.cells.get(column.place).map_or("", |own| own), self.mark));
            }
            self.lines.push(start.line);
            self.offsets.push(start.offset);
            self.widths.push(rows.cells.len() as u32);
            self.filled.push(rows.filled as u32);
            self.inner_lines += rows.next.line - start.line - 1;
            self.has_quoted_commas =
                self.has_quoted_commas || rows.quoted().any(may_have_decimal_comma);
        }
        Ok(rows.next)
    }

    /// Adds the rows of another scan, whose positions count from `origin`.
    fn append(&mut self, other: &Self, origin: Position) -> Result<(), Error> {
        for (column, more) in self.columns.iter_mut().zip(&other.columns) {
            grow(&mut column.values, more.values.iter().copied())?;
            grow(&mut column.kinds, more.kinds.iter().copied())?;
            column.currencies |= more.currencies;
        }
        self.inner_lines += other.inner_lines;
        self.has_quoted_commas |= other.has_quoted_commas;
        grow(&mut self.lines, other.lines.iter().map(|line| origin.line + line))?;
        grow(&mut self.offsets, other.offsets.iter().map(|offset| origin.offset + offset))?;
        grow(&mut self.widths, other.widths.iter().copied())?;
        grow(&mut self.filled, other.filled.iter().copied())
    }
}

impl Column {
    /// Adds a cell.
    #[inline]
    pub fn push(&mut self, cell: Cell) {
        self.values.push(cell.value);
        self.kinds.push(cell.kind as u8);
        self.currencies |= cell.currency.map_or(0, |place| 1 << place);
    }
}

fn may_have_decimal_comma(cell: &str) -> bool {
    cell.contains(',') && matches!(read(cell, Mark::Comma).kind, Kind::Comma | Kind::OpenComma)
}

/// A failure to allocate would otherwise abort the process.
fn grow<T>(all: &mut Vec<T>, more: impl ExactSizeIterator<Item = T>) -> Result<(), Error> {
    let count = more.len();
    all.try_reserve(count).or_else(|_| all.try_reserve_exact(count)).map_err(|_| Error::Memory)?;
    all.extend(more);
    Ok(())
}

/// Up to `count` parts of about one length, from the start of a text. Each ends in a line feed.
fn parts(mut rest: &str, count: usize) -> Vec<&str> {
    let mut parts = Vec::new();
    for left in (1..=count).rev() {
        let Some(end) = memchr::memrchr(b'\n', &rest.as_bytes()[..rest.len() / left]) else {
            break;
        };
        parts.push(&rest[..=end]);
        rest = &rest[end + 1..];
    }
    parts
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn scanned(content: &str, delimiter: u8, threads: usize, cut: usize) -> Result<Scan, Error> {
        let mut scan = Scan::new([0, 2], Mark::Point);
        let start = Position { offset: 0, line: 1 };
        let head = Text { content: &content[..cut], start, delimiter, is_last: false };
        let start = scan.extend(head, threads)?;
        let content = &content[start.offset as usize..];
        scan.extend(Text { content, start, is_last: true, ..head }, threads)?;
        Ok(scan)
    }

    fn summary(scan: Scan) -> impl PartialEq + std::fmt::Debug {
        let bits = |own: &Column| own.values.iter().map(|x| x.to_bits()).collect::<Vec<_>>();
        (scan.columns.iter().map(bits).collect::<Vec<_>>(), scan.lines, scan.offsets, scan.widths)
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn where_a_text_is_cut_changes_nothing(text in "[1.,\" a\r\n]{0,40}", cut in 0..40_usize) {
            let scanned = |cut| scanned(&text, b',', 1, cut).map(summary);
            prop_assert_eq!(scanned(cut.min(text.len())), scanned(0));
        }

        #[test]
        fn nor_does_it_between_spaces(text in r#"[1\\" a\n]{0,40}"#, cut in 0..40_usize) {
            let scanned = |cut| scanned(&text, b' ', 1, cut).map(summary);
            prop_assert_eq!(scanned(cut.min(text.len())), scanned(0));
        }

        #[test]
        fn no_cell_panics(text in "[-+(1.,e%$€ ’٣)]{0,9}|.{0,9}") {
            let cell = read(&text, Mark::Comma);
            prop_assert_eq!(cell.value.is_finite(), (cell.kind as u8) < Kind::Missing as u8);
        }
    }

    #[test]
    fn threads_change_nothing_even_if_a_part_begins_inside_quotes() {
        for note in ["plain", "\"a\nb\nc\nd\ne\nf\ng\""] {
            let text: String = (0..80_000).map(|k| format!("{k},{note},{k}.5\r\n")).collect();
            let one = scanned(&text, b',', 1, 0).map(summary);
            assert!(one.is_ok());
            assert!((2..6).all(|threads| scanned(&text, b',', threads, 1000).map(summary) == one));
        }
    }
}
