//! Regression on tabulated products, with a normal prior on each coefficient.
//!
//! With the design Ψ, the prior variances Λ and the noise σ², the targets have the covariance
//! K = ΨΛΨᵀ + σ²I. Everything is read from its Cholesky factor, so the work is linear in the terms,
//! which may far outnumber the rows.

use faer::linalg::matmul::triangular::BlockStructure::{Rectangular, TriangularLower};
use faer::linalg::matmul::triangular::matmul;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Accum, Mat, MatRef, Par, Side};
use ndarray::{Array2, ArrayView2, s};

use super::Condensed;
use super::qr::Triangle;
use crate::error::{Error, Result, require};

/// With this many rows for each term, it is quicker to condense them to a triangle first.
const ROWS_TO_CONDENSE: f64 = 1.2;
/// The rows that are condensed at a time, which bounds the memory.
const PANEL_ROWS: usize = 4096;
/// Noise too small for K to be positive in double precision is raised by this factor, so often.
const RAISE: f64 = 10.0;
const MOST_RAISES: usize = 30;

/// Functions at some rows, each a product of a few tabulated factors.
#[derive(Clone, Copy)]
pub struct Products<'a> {
    factors: &'a [f64],
    rows: usize,
    terms: ArrayView2<'a, i64>,
}

impl<'a> Products<'a> {
    /// Takes each factor at every row, and the numbers of each term's factors, padded with -1.
    pub fn new(factors: ArrayView2<'a, f64>, terms: ArrayView2<'a, i64>) -> Result<Self> {
        let (count, rows) = factors.dim();
        require(terms.iter().all(|&k| (-1..count as i64).contains(&k)), "a factor is missing")?;
        let scattered = || Error::Invalid("the factors must be in C order".to_owned());
        Ok(Self { factors: factors.to_slice().ok_or_else(scattered)?, rows, terms })
    }

    fn size(&self) -> usize {
        self.terms.nrows()
    }

    /// Writes one term at the rows from `first` on.
    fn fill(&self, term: usize, first: usize, out: &mut [f64]) {
        out.fill(1.0);
        for &factor in self.terms.row(term).iter().filter(|&&factor| factor >= 0) {
            let values = &self.factors[factor as usize * self.rows + first..];
            out.iter_mut().zip(values).for_each(|(product, value)| *product *= value);
        }
    }

    /// For each row of coefficients, the sum of the terms times those.
    pub fn sums(&self, coefficients: ArrayView2<f64>) -> Result<Array2<f64>> {
        require(coefficients.ncols() == self.size(), "each term needs a coefficient")?;
        let mut sums = Array2::zeros((coefficients.nrows(), self.rows));
        let mut column = vec![0.0; self.rows];
        for (term, own) in coefficients.columns().into_iter().enumerate() {
            self.fill(term, 0, &mut column);
            for (mut sum, &coefficient) in sums.rows_mut().into_iter().zip(own) {
                sum.scaled_add(coefficient, &ndarray::aview1(&column));
            }
        }
        Ok(sums)
    }

    /// For each term, the most of any residual's sum of squares that it alone would explain.
    pub fn explained(&self, residuals: ArrayView2<f64>) -> Result<Vec<f64>> {
        require(residuals.ncols() == self.rows, "a residual needs a value for each row")?;
        let mut column = vec![0.0; self.rows];
        let explained = |term| {
            self.fill(term, 0, &mut column);
            let values = ndarray::aview1(&column);
            let most = residuals.rows().into_iter().map(|own| own.dot(&values).powi(2));
            most.fold(0.0, f64::max) / values.dot(&values).max(f64::MIN_POSITIVE)
        };
        Ok((0..self.size()).map(explained).collect())
    }

    /// The terms and then the targets as columns, at the rows from `first` on.
    fn panel(&self, targets: ArrayView2<f64>, first: usize, count: usize) -> Mat<f64> {
        let mut panel = Mat::zeros(count, self.size() + targets.nrows());
        for term in 0..self.size() {
            self.fill(term, first, panel.col_as_slice_mut(term));
        }
        for (k, target) in targets.slice(s![.., first..first + count]).outer_iter().enumerate() {
            panel
                .col_as_slice_mut(self.size() + k)
                .iter_mut()
                .zip(target)
                .for_each(|(a, b)| *a = *b);
        }
        panel
    }
}

/// A design and its targets, ready for any prior.
pub struct Bayes {
    /// `[Ψ | Y]`, or fewer rows with the same sums of products with Ψ.
    table: Mat<f64>,
    size: usize,
    rows: usize,
}

/// What the rows say under one prior.
pub struct Posterior {
    /// ψᵀK⁻¹y, by target and term. Times the prior variance, it is the coefficient's mean.
    pub projections: Array2<f64>,
    /// ψᵀK⁻¹ψ by term. Times the prior variance, it is the share of that which the rows remove.
    pub norms: Vec<f64>,
    /// K⁻¹y by target and row. It is `None` if the rows were condensed, and is then accurate as
    /// the residual over the noise.
    pub duals: Option<Array2<f64>>,
    /// That of K⁻¹.
    pub trace: f64,
    /// As it was used.
    pub noise: f64,
}

impl Bayes {
    /// Takes a row for each target.
    pub fn new(products: Products, targets: ArrayView2<f64>) -> Result<Self> {
        let (size, rows) = (products.size(), products.rows);
        require(targets.ncols() == rows, "a target needs a value for each row")?;
        if (rows as f64) < ROWS_TO_CONDENSE * size as f64 {
            return Ok(Self { table: products.panel(targets, 0, rows), size, rows });
        }
        let mut triangle = Triangle::new(size, targets.nrows());
        for first in (0..rows).step_by(PANEL_ROWS) {
            triangle.absorb(products.panel(targets, first, PANEL_ROWS.min(rows - first)).as_ref());
        }
        Ok(Self { table: triangle.rows, size, rows })
    }

    /// Takes each term's prior variance, and that of the noise.
    pub fn posterior(&self, variances: &[f64], noise: f64) -> Result<Posterior> {
        require(variances.len() == self.size, "each term needs a prior variance")?;
        let (inverse, noise) = self.inverse_root(variances, noise)?;
        let mut whitened = Mat::zeros(self.table.nrows(), self.table.ncols());
        let (into, lower) = (whitened.as_mut(), TriangularLower);
        matmul(
            into,
            Rectangular,
            Accum::Replace,
            &inverse,
            lower,
            &self.table,
            Rectangular,
            1.0,
            Par::Seq,
        );
        let (design, targets) = whitened.split_at_col(self.size);
        let condensed = self.rows - self.table.nrows();
        let is_whole = (self.rows as f64) < ROWS_TO_CONDENSE * self.size as f64;
        Ok(Posterior {
            projections: as_array((targets.transpose() * design).as_ref()),
            norms: design.col_iter().map(|column| column.squared_norm_l2()).collect(),
            duals: is_whole.then(|| as_array((targets.transpose() * &inverse).as_ref())),
            trace: inverse.squared_norm_l2() + condensed as f64 / noise,
            noise,
        })
    }

    /// The inverse of K's Cholesky factor, and the noise in that K.
    fn inverse_root(&self, variances: &[f64], noise: f64) -> Result<(Mat<f64>, f64)> {
        let (height, roots) = (self.table.nrows(), variances.iter().map(|own| own.sqrt()));
        let mut scaled = self.table.subcols(0, self.size).to_owned();
        for (term, root) in roots.enumerate() {
            scaled.col_as_slice_mut(term).iter_mut().for_each(|value| *value *= root);
        }
        let mut covariance = Mat::zeros(height, height);
        let (into, right) = (covariance.as_mut(), scaled.transpose());
        matmul(
            into,
            TriangularLower,
            Accum::Replace,
            &scaled,
            Rectangular,
            right,
            Rectangular,
            1.0,
            Par::Seq,
        );
        let signal: Vec<f64> = (0..height).map(|i| covariance[(i, i)]).collect();
        for noise in std::iter::successors(Some(noise), |own| Some(RAISE * own)).take(MOST_RAISES) {
            (0..height).for_each(|i| covariance[(i, i)] = signal[i] + noise);
            if let Ok(factor) = covariance.llt(Side::Lower) {
                let mut inverse = Mat::zeros(height, height);
                invert_lower_triangular(inverse.as_mut(), factor.L(), Par::Seq);
                return Ok((inverse, noise));
            }
        }
        Err(Error::Invalid("the terms and their variances must be finite".to_owned()))
    }
}

fn as_array(matrix: MatRef<f64>) -> Array2<f64> {
    Array2::from_shape_fn(matrix.shape(), |place| matrix[place])
}
