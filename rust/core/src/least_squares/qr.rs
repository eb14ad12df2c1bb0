//! Streaming QR: the route for a design that is ill-conditioned or short of rank.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::householder::{
    apply_block_householder_sequence_transpose_on_the_left_in_place_scratch as reflect_scratch,
    apply_block_householder_sequence_transpose_on_the_left_in_place_with_conj as reflect,
};
use faer::linalg::qr::no_pivoting::factor::{qr_in_place, recommended_block_size};
use faer::{Conj, Mat, MatRef, Par};

use super::{Condensed, Fit, reciprocals, scale_rows};

/// A singular value below this fraction of the largest counts as zero.
const RANK_CUT: f64 = 1e-11;

/// `[R | QᵀY]`, with as many rows as the rank so far.
pub struct Triangle {
    columns: usize,
    pub rows: Mat<f64>,
}

impl Condensed for Triangle {
    fn new(columns: usize, targets: usize) -> Self {
        Self { columns, rows: Mat::zeros(0, columns + targets) }
    }

    fn absorb(&mut self, rows: MatRef<f64>) {
        let (height, width) = (self.rows.nrows() + rows.nrows(), rows.ncols());
        if rows.nrows() == 0 {
            return;
        }
        let mut stacked = Mat::zeros(height, width);
        let (mut top, mut bottom) = stacked.split_at_row_mut(self.rows.nrows());
        top.copy_from(&self.rows);
        bottom.copy_from(rows);

        let block = recommended_block_size::<f64>(height, self.columns);
        let mut factor = Mat::zeros(block, height.min(self.columns));
        let mut memory = MemBuffer::new(reflect_scratch::<f64>(height, block, width));
        let stack = MemStack::new(&mut memory);
        let (mut design, targets) = stacked.split_at_col_mut(self.columns);
        // faer passes over a column that depends on earlier ones, and leaves an echelon form.
        let rank =
            qr_in_place(design.as_mut(), factor.as_mut(), Par::Seq, stack, Default::default()).rank;
        let reflectors = design.as_ref().subcols(0, factor.ncols());
        reflect(reflectors, factor.as_ref(), Conj::No, targets, Par::Seq, stack);
        self.rows = Mat::from_fn(rank, width, |i, j| if i <= j { stacked[(i, j)] } else { 0.0 });
    }

    fn merge(&mut self, other: Self) {
        self.absorb(other.rows.as_ref());
    }

    fn solve(&self, rows: usize, _: bool) -> Option<Fit> {
        let (triangle, targets) = self.rows.split_at_col(self.columns);
        if self.rows.nrows() == 0 {
            return Some(Fit::of_nothing(self.columns, targets.ncols(), rows));
        }
        if !self.rows.is_all_finite() {
            return None;
        }
        let scales = reciprocals(triangle.col_iter().map(|column| column.norm_l2()));
        // Decomposing the transpose swaps the roles of U and V.
        let svd = scale_rows(triangle.transpose(), &scales).thin_svd().ok()?;
        let values: Vec<f64> = svd.S().column_vector().iter().copied().collect();
        let rank = values.iter().take_while(|&&value| value > RANK_CUT * values[0]).count();
        let rotated = svd.V().subcols(0, rank).transpose() * targets;
        let root = Mat::from_fn(self.columns, rank, |i, j| scales[i] * svd.U()[(i, j)] / values[j]);
        Some(Fit { coefficients: &root * rotated, root, rank, rows })
    }
}
