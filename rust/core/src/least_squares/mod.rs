//! Least squares on a program's outputs, without ever holding the design matrix.
//!
//! Rows are condensed panel by panel, first to the normal equations, which are fastest. If
//! those would lose too many digits, the program runs again into a QR factorisation, which
//! also reveals the rank.

mod bayes;
mod gram;
mod panel;
mod qr;

use faer::{Mat, MatRef};

use crate::basis::Terms;
use crate::error::{Error, Result, require};
use crate::job::Job;
use crate::machine::Host;
pub use bayes::{Bayes, Posterior, Products};
use panel::Panel;

/// How to read a program's outputs as rows: the cell, then the factors, then the targets.
#[derive(Clone, Copy)]
pub struct Design<'a> {
    /// The columns, as products of the factors.
    pub terms: &'a Terms,
    /// How many separate problems there are. A row whose cell is out of range is left out.
    pub cells: usize,
    /// How many right-hand sides.
    pub targets: usize,
    /// Whether to work out [`Fit::root`].
    pub with_root: bool,
}

/// The solution in one cell.
#[derive(Clone, Debug)]
pub struct Fit {
    /// One column a target. At short rank, those of least norm once columns are scaled to 1.
    pub coefficients: Mat<f64>,
    /// `R` with `R Rᵀ` an inverse of the Gram matrix, one column for each unit of rank.
    pub root: Mat<f64>,
    /// The rank of the design matrix.
    pub rank: usize,
    /// The rows in the cell.
    pub rows: usize,
}

impl Fit {
    fn of_nothing(columns: usize, targets: usize, rows: usize) -> Self {
        Self { coefficients: Mat::zeros(columns, targets), root: Mat::new(), rank: 0, rows }
    }
}

/// A small matrix that stands in for any number of rows of columns and targets.
trait Condensed: Send + Sized {
    fn new(columns: usize, targets: usize) -> Self;

    fn absorb(&mut self, rows: MatRef<f64>);

    fn merge(&mut self, other: Self);

    /// The solution on this many rows, unless it cannot be trusted.
    fn solve(&self, rows: usize, with_root: bool) -> Option<Fit>;
}

pub(crate) fn fit(job: &Job, design: Design, host: &mut dyn Host) -> Result<Vec<Fit>> {
    let outputs = design.targets.saturating_add(1 + design.terms.factor_count());
    require(job.program.outputs() == outputs, "the outputs do not match the design")?;
    require(design.cells > 0, "a design needs a cell")?;
    if let Some(fits) = attempt::<gram::Gram>(job, design, host)? {
        return Ok(fits);
    }
    attempt::<qr::Triangle>(job, design, host)?
        .ok_or_else(|| Error::Failed("least squares overflowed".to_owned()))
}

fn attempt<C: Condensed>(
    job: &Job,
    design: Design,
    host: &mut dyn Host,
) -> Result<Option<Vec<Fit>>> {
    let cells = job.reduce(Panel::<C>::new(design, job.level), host)?;
    let solve = |cell: usize| match cells.get(&cell) {
        Some((condensed, rows)) => condensed.solve(*rows, design.with_root),
        None => Some(Fit::of_nothing(design.terms.size(), design.targets, 0)),
    };
    Ok((0..design.cells).map(solve).collect())
}

/// The reciprocals of column norms. A column of zeros gets zero, and so no coefficient.
fn reciprocals(norms: impl Iterator<Item = f64>) -> Vec<f64> {
    norms.map(|norm| if norm >= f64::MIN_POSITIVE { norm.recip() } else { 0.0 }).collect()
}

fn scale_rows(matrix: MatRef<f64>, scales: &[f64]) -> Mat<f64> {
    Mat::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)] * scales[i])
}
