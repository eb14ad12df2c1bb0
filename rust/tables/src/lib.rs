//! The rows of delimited text, and numbers as people write them.
//!
//! [`Rows`] cuts text into cells, [`read`] says what number a cell is, and a [`Scan`] keeps only
//! the numbers of some columns, so that its memory does not depend on the length of the text.
//! Nothing here decides: a cell that could be two numbers is reported as such.

mod number;
mod rows;
mod scan;
mod totals;

pub use number::{CURRENCIES, Cell, Kind, Mark, read};
pub use rows::{Position, Rows, Text};
pub use scan::{Column, Scan};
pub use totals::running_totals;

/// Why a table cannot be read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A stray quote has joined rows into one cell.
    #[error(
        "Row {first} opens a quote that swallows the rows down to {last}. Remove the quote, or \
         write it twice inside a quoted cell, as in \"\"\"5 inch\". If the lines are one cell, \
         save the table as xlsx or Parquet."
    )]
    StrayQuote {
        /// The line with the quote.
        first: u64,
        /// The last line that it takes in.
        last: u64,
    },
    /// The numbers do not fit in memory.
    #[error("There is not enough memory for the numbers of this table. Read fewer of them.")]
    Memory,
}
