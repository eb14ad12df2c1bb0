//! Delimited text, and the numbers in cells.

use std::borrow::Cow;

use numpy::{IntoPyArray, Ix1, PyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyString;
use quietmc_core::Error;
use quietmc_tables::{self as tables, CURRENCIES, Cell, Mark, Position, Rows, Text, read};

use crate::arrays::Input;
use crate::host::guard;

type Vector<'py, T> = Bound<'py, PyArray1<T>>;
/// Its values, their kinds, and its currencies.
type Column<'py> = (Vector<'py, f64>, Vector<'py, u8>, Vec<&'static str>);
/// The lines, offsets, widths and filled widths of some rows.
type Layout<'py> = (Vector<'py, u64>, Vector<'py, u64>, Vector<'py, u32>, Vector<'py, u32>);
/// An offset and a line.
type Place = (u64, u64);
/// A row's line, and its cells.
type Row<'a> = (u64, Vec<Cow<'a, str>>);

fn mark_of(decimal: char) -> Mark {
    if decimal == ',' { Mark::Comma } else { Mark::Point }
}

fn invalid(error: tables::Error) -> Error {
    Error::Invalid(error.to_string())
}

/// The bytes are UTF-8, but may end in the middle of a character.
fn text_of(
    bytes: &[u8],
    (offset, line): Place,
    delimiter: char,
    is_last: bool,
) -> PyResult<Text<'_>> {
    let content = match str::from_utf8(bytes) {
        Err(error) if error.error_len().is_none() => str::from_utf8(&bytes[..error.valid_up_to()]),
        whole => whole,
    };
    let content = content.map_err(|_| PyValueError::new_err("The text must be UTF-8."))?;
    if !delimiter.is_ascii() {
        let message = format!("The delimiter must be an ASCII character, got {delimiter:?}.");
        return Err(PyValueError::new_err(message));
    }
    Ok(Text { content, start: Position { offset, line }, delimiter: delimiter as u8, is_last })
}

fn exported(py: Python, column: tables::Column) -> Column {
    let signs = (0..).zip(CURRENCIES).filter(|(bit, _)| column.currencies >> bit & 1 == 1);
    let signs = signs.map(|(_, sign)| sign).collect();
    (column.values.into_pyarray(py), column.kinds.into_pyarray(py), signs)
}

/// A cell is text, a number, or None. Anything else, such as a date, is not a number.
fn cell_of(cell: &Bound<PyAny>, mark: Mark) -> Cell {
    match cell.cast::<PyString>() {
        Ok(text) => read(&text.to_string_lossy(), mark),
        Err(_) => match cell.extract::<Option<f64>>() {
            Ok(number) => number.unwrap_or(f64::NAN).into(),
            Err(_) => Cell { kind: tables::Kind::Text, ..f64::NAN.into() },
        },
    }
}

/// Whether a cell is a finite number under either decimal mark.
#[pyfunction]
pub fn is_number(cell: &Bound<PyAny>) -> PyResult<bool> {
    guard(|| Ok(cell_of(cell, Mark::Point).value.is_finite()))
}

/// The numbers in some cells.
#[pyfunction]
pub fn read_cells<'py>(
    py: Python<'py>,
    cells: Vec<Bound<PyAny>>,
    decimal: char,
) -> PyResult<Column<'py>> {
    let mut column = tables::Column::default();
    guard(|| {
        cells.iter().for_each(|cell| column.push(cell_of(cell, mark_of(decimal))));
        Ok(())
    })?;
    Ok(exported(py, column))
}

/// The places at which a column holds the sum of all that is above.
#[pyfunction]
pub fn running_totals(values: Input<f64, Ix1>, tolerance: f64) -> PyResult<Vec<usize>> {
    let values = values.as_slice()?;
    guard(|| Ok(tables::running_totals(values, tolerance)))
}

/// Up to `most` whole rows, and where the next one begins.
#[pyfunction]
pub fn split_rows(
    bytes: &[u8],
    start: Place,
    delimiter: char,
    is_last: bool,
    most: usize,
    checks_quotes: bool,
) -> PyResult<(Vec<Row<'_>>, Place)> {
    let (mut rows, mut found) = (Rows::new(text_of(bytes, start, delimiter, is_last)?), Vec::new());
    guard(|| {
        while found.len() < most
            && let Some(start) = rows.advance()
        {
            if checks_quotes {
                rows.require_one_row(start).map_err(invalid)?;
            }
            found.push((start.line, rows.cells.clone()));
        }
        Ok((found, (rows.next.offset, rows.next.line)))
    })
}

/// The numbers of some columns, from text that comes a stretch at a time.
#[pyclass(module = "quietmc._core")]
pub struct Scan(tables::Scan);

#[pymethods]
impl Scan {
    #[new]
    fn new(places: Vec<usize>, decimal: char) -> Self {
        Self(tables::Scan::new(places, mark_of(decimal)))
    }

    /// Adds the whole rows, and returns where the next one begins.
    fn extend(
        &mut self,
        py: Python,
        bytes: &[u8],
        start: Place,
        delimiter: char,
        is_last: bool,
        threads: usize,
    ) -> PyResult<Place> {
        let text = text_of(bytes, start, delimiter, is_last)?;
        let next = py.detach(|| guard(|| self.0.extend(text, threads).map_err(invalid)))?;
        Ok((next.offset, next.line))
    }

    /// How many line ends the rows hold inside their quotes.
    #[getter]
    fn inner_lines(&self) -> u64 {
        self.0.inner_lines
    }

    /// Whether a cell of any column may be a number with a decimal comma, and is in quotes.
    #[getter]
    fn has_quoted_commas(&self) -> bool {
        self.0.has_quoted_commas
    }

    /// Hands over all that was read, with no copy.
    fn finish<'py>(&mut self, py: Python<'py>) -> (Vec<Column<'py>>, Layout<'py>) {
        let scan = std::mem::replace(&mut self.0, tables::Scan::new([], Mark::Point));
        let layout = (
            scan.lines.into_pyarray(py),
            scan.offsets.into_pyarray(py),
            scan.widths.into_pyarray(py),
            scan.filled.into_pyarray(py),
        );
        (scan.columns.into_iter().map(|own| exported(py, own)).collect(), layout)
    }
}
