//! Cubic B-splines on a regular grid: the value functions of the learned controls.
//!
//! Several splines share a grid, with their coefficients side by side at each node. So one
//! vector load serves them all, where a gather would fetch each number alone.

use crate::block::{Block, LANES};
use crate::math::mul_add;
use crate::simd::Kernel;

/// The most axes of a grid.
const MOST_AXES: usize = 3;

/// The nodes along each axis, and the splines at each node.
#[derive(Clone, Debug)]
pub struct Grid {
    /// One to three axes, each of at least four nodes.
    pub nodes: Vec<usize>,
    /// 1, 4 or 8.
    pub width: usize,
}

impl Grid {
    pub(crate) fn is_sound(&self) -> bool {
        (1..=MOST_AXES).contains(&self.nodes.len())
            && self.nodes.iter().all(|count| (4..1 << 16).contains(count))
            && matches!(self.width, 1 | 4 | 8)
    }

    /// How many coefficients it has.
    pub(crate) fn size(&self) -> usize {
        self.nodes.iter().product::<usize>() * self.width
    }

    /// About the work of one evaluation, in units of one addition.
    pub(crate) fn cost(&self) -> usize {
        let reads = 4usize.pow(self.nodes.len() as u32);
        12 * self.nodes.len() + if self.width == 1 { 8 + reads } else { 24 + 4 * reads }
    }
}

/// Sums the splines times their weights, at positions counted in nodes and clipped to the grid.
pub struct Interpolate<'a> {
    pub grid: &'a Grid,
    /// At least as long as the grid.
    pub table: &'a [f64],
    /// The place in the table of the first coefficient, the positions, and the weights.
    pub arguments: &'a [&'a Block],
    pub out: &'a mut Block,
}

impl Kernel for Interpolate<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        match (self.grid.nodes.len(), self.grid.width) {
            (1, 1) => self.sum::<FMA, 1, 1>(),
            (1, 4) => self.sum::<FMA, 1, 4>(),
            (1, _) => self.sum::<FMA, 1, 8>(),
            (2, 1) => self.sum::<FMA, 2, 1>(),
            (2, 4) => self.sum::<FMA, 2, 4>(),
            (2, _) => self.sum::<FMA, 2, 8>(),
            (_, 1) => self.sum::<FMA, 3, 1>(),
            (_, 4) => self.sum::<FMA, 3, 4>(),
            (_, _) => self.sum::<FMA, 3, 8>(),
        }
    }
}

impl Interpolate<'_> {
    #[inline(always)]
    fn sum<const FMA: bool, const AXES: usize, const WIDTH: usize>(self) {
        let Self { grid, table, arguments, out } = self;
        let mut strides = [WIDTH; AXES];
        for axis in (1..AXES).rev() {
            strides[axis - 1] = strides[axis] * grid.nodes[axis];
        }
        // `max` and `min` drop NaN, so every lane reads inside the table.
        let last_start = (table.len() - grid.size()) as f64;
        let mut corners = arguments[0].map(|start| start.max(0.0).min(last_start));
        let mut bumps = [[[0.0; LANES]; 4]; AXES];
        for axis in 0..AXES {
            let (end, stride) = ((grid.nodes[axis] - 2) as f64, strides[axis] as f64);
            for i in 0..LANES {
                let position = arguments[1 + axis][i].max(1.0).min(end);
                let cell = position.floor().min(end - 1.0);
                corners[i] += (cell - 1.0) * stride;
                let values = bump::<FMA>(position - cell);
                (0..4).for_each(|k| bumps[axis][k][i] = values[k]);
            }
        }
        let mut sums = [[0.0; WIDTH]; LANES];
        for (i, sum) in sums.iter_mut().enumerate() {
            let (corner, last) = (corners[i] as usize, &bumps[AXES - 1]);
            // Four neighbours along the last axis lie together, and are summed side by side.
            let mut lines = [[0.0; WIDTH]; 4];
            for line in 0..4usize.pow(AXES as u32 - 1) {
                let (mut start, mut weight) = (corner, 1.0);
                for axis in 0..AXES - 1 {
                    let k = line >> (2 * axis) & 3;
                    start += k * strides[axis];
                    weight *= bumps[axis][k][i];
                }
                let values = &table[start..][..4 * WIDTH];
                for (total, &value) in lines.as_flattened_mut().iter_mut().zip(values) {
                    *total = mul_add::<FMA>(weight, value, *total);
                }
            }
            for (w, total) in sum.iter_mut().enumerate() {
                let early = mul_add::<FMA>(lines[0][w], last[0][i], lines[1][w] * last[1][i]);
                *total = early + mul_add::<FMA>(lines[2][w], last[2][i], lines[3][w] * last[3][i]);
            }
        }
        out.fill(0.0);
        for w in 0..WIDTH {
            for i in 0..LANES {
                out[i] = mul_add::<FMA>(sums[i][w], arguments[1 + AXES + w][i], out[i]);
            }
        }
    }
}

/// The four B-splines that cover a cell, at a fraction of the way across it.
#[inline(always)]
fn bump<const FMA: bool>(t: f64) -> [f64; 4] {
    let s = 1.0 - t;
    let inner = |x: f64| mul_add::<FMA>(x * x, mul_add::<FMA>(x, 0.5, -1.0), 2.0 / 3.0);
    [s * s * s * (1.0 / 6.0), inner(t), inner(s), t * t * t * (1.0 / 6.0)]
}
