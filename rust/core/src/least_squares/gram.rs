//! The normal equations: the fast route, for a well-conditioned design.

use faer::linalg::matmul::triangular::BlockStructure::{Rectangular, TriangularLower};
use faer::linalg::matmul::{matmul, triangular};
use faer::linalg::solvers::{Llt, Solve};
use faer::{Accum, Mat, MatRef, Par, Side};

use super::{Condensed, Fit, reciprocals, scale_rows};

/// Below this eigenvalue of the scaled Gram matrix, fewer than eight digits would be left.
const LEAST_EIGENVALUE: f64 = 1e-8;
/// Below this sum of squares, underflow may have cost digits.
const LEAST_SQUARES_SUM: f64 = 1e-280;

/// `Aᵀ [A | Y]`. Only the lower triangle of `AᵀA` is kept.
pub struct Gram(Mat<f64>);

impl Condensed for Gram {
    fn new(columns: usize, targets: usize) -> Self {
        Self(Mat::zeros(columns, columns + targets))
    }

    fn absorb(&mut self, rows: MatRef<f64>) {
        let columns = self.0.nrows();
        let (design, targets) = rows.split_at_col(columns);
        let (gram, projections) = self.0.split_at_col_mut(columns);
        let (left, add) = (design.transpose(), Accum::Add);
        triangular::matmul(
            gram,
            TriangularLower,
            add,
            left,
            Rectangular,
            design,
            Rectangular,
            1.0,
            Par::Seq,
        );
        matmul(projections, add, left, targets, 1.0, Par::Seq);
    }

    fn merge(&mut self, other: Self) {
        self.0 += other.0;
    }

    fn solve(&self, rows: usize, with_root: bool) -> Option<Fit> {
        let columns = self.0.nrows();
        let (gram, projections) = self.0.split_at_col(columns);
        if !self.0.is_all_finite() || (0..columns).any(|i| gram[(i, i)] < LEAST_SQUARES_SUM) {
            return None;
        }
        let scales = reciprocals((0..columns).map(|i| gram[(i, i)].sqrt()));
        let scaled = Mat::from_fn(columns, columns, |i, j| gram[(i, j)] * scales[i] * scales[j]);
        let factor = scaled.llt(Side::Lower).ok()?;
        (least_eigenvalue(&factor) >= LEAST_EIGENVALUE).then(|| {
            let solution = factor.solve(scale_rows(projections, &scales));
            let mut root = Mat::identity(columns, if with_root { columns } else { 0 });
            factor.L().transpose().solve_upper_triangular_in_place(&mut root);
            let [coefficients, root] = [solution, root].map(|x| scale_rows(x.as_ref(), &scales));
            Fit { coefficients, root, rank: columns, rows }
        })
    }
}

/// An estimate by inverse iteration, which finds an eigenvalue near zero at once.
fn least_eigenvalue(factor: &Llt<f64>) -> f64 {
    // Any start that follows no pattern will do.
    let mut vector = Mat::from_fn(factor.L().nrows(), 1, |i, _| libm::sin(1.0 + (i * i) as f64));
    for _ in 0..3 {
        vector = factor.solve(&vector / vector.norm_l2());
    }
    vector.norm_l2().recip()
}
