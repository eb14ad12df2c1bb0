//! Piecewise polynomials on uneven knots: users' tables, and their derivatives.
//!
//! An axis with n knots has n + 1 cells, since one lies beyond each end. A cell's polynomial is in
//! the distance from its lower knot. The two outer cells are constant.

use crate::block::{Block, LANES};
use crate::error::{Result, require};
use crate::math::mul_add;
use crate::simd::Kernel;

const MOST_AXES: usize = 3;
/// An axis uses at most this many even buckets, which stay in the L1 cache.
const BUCKETS: usize = 2048;

/// The knots along one axis, with an index that finds a cell in one or two reads.
#[derive(Clone, Debug)]
struct Axis {
    /// By cell, its lower knot. The first knot stands in for the first cell's, and NaN follows
    /// the last, so that a search never passes it.
    origins: Vec<f64>,
    cells: usize,
    ends: [f64; 2],
    buckets_a_unit: f64,
    /// By bucket, the cell in which it starts.
    first_cells: Box<[u32; BUCKETS]>,
    /// The halvings that find a cell among those of the fullest bucket.
    depth: u32,
    /// How often the polynomials are differentiated along it.
    derivative: usize,
}

impl Axis {
    fn new(knots: &[f64], derivative: usize) -> Result<Self> {
        let is_sound = knots.iter().all(|x| x.is_finite()) && knots.is_sorted_by(|a, b| a < b);
        require(is_sound && (1..1 << 30).contains(&knots.len()), "an axis's knots must rise")?;
        let ends = [knots[0], knots[knots.len() - 1]];
        let narrowest = knots.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::MAX, f64::min);
        let buckets = (1.5 * (ends[1] - ends[0]) / narrowest).clamp(1.0, BUCKETS as f64 - 2.0);
        let buckets_a_unit = (buckets / (ends[1] - ends[0])).min(f64::MAX);
        let mut held = vec![0u32; BUCKETS];
        for knot in knots {
            held[bucket(knot - ends[0], buckets_a_unit)] += 1;
        }
        let depth = u32::BITS - held.iter().max().map_or(0, |most| most.leading_zeros());
        let mut first_cells = Box::new([0; BUCKETS]);
        for k in 1..BUCKETS {
            first_cells[k] = first_cells[k - 1] + held[k - 1];
        }
        let padding = std::iter::repeat_n(f64::NAN, 1 << depth);
        Ok(Self {
            origins: [ends[0]].into_iter().chain(knots.iter().copied()).chain(padding).collect(),
            cells: knots.len() + 1,
            ends,
            buckets_a_unit,
            first_cells,
            depth,
            derivative,
        })
    }

    /// Finds each point's cell, and its distance from that cell's knot, which is NaN for NaN.
    ///
    /// Each read has a loop of its own, so that those of different points overlap.
    #[inline(always)]
    fn locate<const N: usize>(&self, x: &[f64; N]) -> ([u32; N], [f64; N]) {
        let ([low, high], origins) = (self.ends, self.origins.as_slice());
        let (mut cells, mut distances) = ([0; N], [0.0; N]);
        for i in 0..N {
            let raised = if x[i] < low { low } else { x[i] };
            distances[i] = if raised > high { high } else { raised };
            cells[i] = bucket(distances[i] - low, self.buckets_a_unit) as u32;
        }
        for cell in &mut cells {
            *cell = self.first_cells[*cell as usize % BUCKETS];
        }
        for step in (0..self.depth).rev().map(|level| 1 << level) {
            for i in 0..N {
                cells[i] += step * u32::from(x[i] >= origins[(cells[i] + step) as usize]);
            }
        }
        for i in 0..N {
            distances[i] -= origins[cells[i] as usize];
        }
        (cells, distances)
    }
}

/// The bucket at a distance from the first knot. Any rising function would serve, and this rounds
/// by an addition, since a conversion to an integer is not vectorised.
#[inline(always)]
fn bucket(distance: f64, buckets_a_unit: f64) -> usize {
    (distance * buckets_a_unit + 1.0 / f64::EPSILON).to_bits() as usize % BUCKETS
}

/// The shape of a table of polynomials. Its coefficients are indexed by cell, and then by power.
#[derive(Clone, Debug)]
pub struct Pieces {
    axes: Vec<Axis>,
    /// The coefficients along each axis of a cell: one more than the degree.
    order: usize,
}

impl Pieces {
    /// Takes each axis's knots, an order of 1, 2 or 4, and the derivative along each axis.
    pub fn new(knots: &[Vec<f64>], order: usize, derivatives: &[usize]) -> Result<Self> {
        require((1..=MOST_AXES).contains(&knots.len()), "a table has one to three axes")?;
        require(matches!(order, 1 | 2 | 4), "a table is constant, linear or cubic in a cell")?;
        let fits = derivatives.len() == knots.len() && derivatives.iter().all(|&own| own < order);
        require(fits, "each axis needs a derivative that is not zero everywhere")?;
        let size = knots.iter().map(|own| own.len() as f64 + 1.0).product::<f64>();
        require(size < f64::from(1 << 30), "a table is too large")?;
        let axes = knots.iter().zip(derivatives).map(|(own, &times)| Axis::new(own, times));
        Ok(Self { axes: axes.collect::<Result<_>>()?, order })
    }

    pub(crate) fn axes(&self) -> usize {
        self.axes.len()
    }

    /// How many coefficients it has.
    pub(crate) fn size(&self) -> usize {
        self.axes.iter().map(|axis| axis.cells * self.order).product()
    }

    /// About the work of one evaluation, in units of one addition.
    pub(crate) fn cost(&self) -> usize {
        let searches: usize = self.axes.iter().map(|axis| 6 + 3 * axis.depth as usize).sum();
        searches + 2 * self.order.pow(self.axes.len() as u32)
    }
}

/// Evaluates the polynomials at a point in each lane.
pub struct Evaluate<'a> {
    pub pieces: &'a Pieces,
    /// At least as long as `pieces` needs.
    pub table: &'a [f64],
    /// The coordinate along each axis.
    pub point: &'a [&'a Block],
    pub out: &'a mut Block,
}

impl Kernel for Evaluate<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        match (self.pieces.axes.len(), self.pieces.order) {
            (1, 1) => self.sum::<FMA, 1, 1, 1>(),
            (1, 2) => self.sum::<FMA, 1, 2, 2>(),
            (1, _) => self.sum::<FMA, 1, 4, 4>(),
            (2, 1) => self.sum::<FMA, 2, 1, 1>(),
            (2, 2) => self.sum::<FMA, 2, 2, 4>(),
            (2, _) => self.sum::<FMA, 2, 4, 16>(),
            (_, 1) => self.sum::<FMA, 3, 1, 1>(),
            (_, 2) => self.sum::<FMA, 3, 2, 8>(),
            (_, _) => self.sum::<FMA, 3, 4, 64>(),
        }
    }
}

impl Evaluate<'_> {
    #[inline(always)]
    fn sum<const FMA: bool, const AXES: usize, const ORDER: usize, const TERMS: usize>(self) {
        let Self { pieces, table, point, out } = self;
        let (mut cells, mut distances) = ([0; LANES], [[0.0; LANES]; AXES]);
        for ((axis, x), distances) in pieces.axes.iter().zip(point).zip(&mut distances) {
            let own;
            // The time is the same in every lane, and is then looked up once.
            (own, *distances) = if x.iter().fold(true, |shared, &lane| shared & (lane == x[0])) {
                let ([cell], [distance]) = axis.locate(&[x[0]]);
                ([cell; LANES], [distance; LANES])
            } else {
                axis.locate(x)
            };
            for i in 0..LANES {
                cells[i] = cells[i] * axis.cells as u32 + own[i];
            }
        }
        let polynomials = table.as_chunks::<TERMS>().0;
        let mut terms = [[0.0; LANES]; TERMS];
        for i in 0..LANES {
            let own = &polynomials[cells[i] as usize];
            (0..TERMS).for_each(|k| terms[k][i] = own[k]);
        }
        // The last axis is summed out first, as its powers lie side by side.
        for axis in (0..AXES).rev() {
            let derivative = pieces.axes[axis].derivative;
            for line in 0..ORDER.pow(axis as u32) {
                let powers = &terms[line * ORDER..][..ORDER];
                terms[line] = horner::<FMA>(powers, &distances[axis], derivative);
            }
        }
        out.0 = terms[0];
    }
}

/// A derivative of a polynomial in each lane. Even a constant one is NaN at NaN.
#[inline(always)]
fn horner<const FMA: bool>(
    coefficients: &[[f64; LANES]],
    x: &[f64; LANES],
    derivative: usize,
) -> [f64; LANES] {
    let mut sum = [0.0; LANES];
    for power in (derivative..coefficients.len()).rev() {
        let factor = (power + 1 - derivative..=power).product::<usize>() as f64;
        for i in 0..LANES {
            sum[i] = mul_add::<FMA>(sum[i], x[i], factor * coefficients[power][i]);
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::simd::Level;
    use crate::testing::config;

    /// Rising knots whose gaps differ by up to nine orders of magnitude.
    fn knots() -> impl Strategy<Value = Vec<f64>> {
        prop::collection::vec(-7.0..2.0f64, 1..60).prop_map(|powers| {
            let onward = |knot: &mut f64, power: &f64| {
                *knot += 10f64.powf(*power);
                Some(*knot)
            };
            powers.iter().scan(-30.0, onward).collect()
        })
    }

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn a_cell_is_the_count_of_knots_at_or_below_a_point(knots in knots(), x in -40.0..400.0) {
            let axis = Axis::new(&knots, 0).expect("rising knots");
            let beside = knots.iter().flat_map(|knot| [knot.next_down(), *knot, knot.next_up()]);
            for x in beside.chain([x, f64::INFINITY, f64::NEG_INFINITY]) {
                prop_assert_eq!(axis.locate(&[x]).0[0] as usize, knots.partition_point(|&knot| knot <= x));
            }
            prop_assert!(axis.locate(&[f64::NAN]).1[0].is_nan());
        }

        #[test]
        fn values_and_derivatives_are_those_of_the_cell_s_polynomial(
            knots in [knots(), knots()],
            derivatives in [0..4usize, 0..4usize],
        ) {
            let pieces = Pieces::new(&knots, 4, &derivatives).expect("a sound table");
            let table: Vec<f64> = (0..pieces.size()).map(|k| (k as f64).sin()).collect();
            let point = [0.7, 1.9].map(|step| Block(std::array::from_fn(|i| step * i as f64 - 35.0)));
            for level in Level::available() {
                let mut out = Block::boxed();
                let point = [&point[0], &point[1]];
                level.run(Evaluate { pieces: &pieces, table: &table, point: &point, out: &mut out });
                for i in 0..LANES {
                    let [([row], [a]), ([column], [b])] = [0, 1].map(|k| pieces.axes[k].locate(&[point[k][i]]));
                    let power = |x: f64, k: usize, times: usize| {
                        let factor: f64 = (0..times).map(|j| k as f64 - j as f64).product();
                        factor * x.powi(k.saturating_sub(times) as i32)
                    };
                    let own = &table[16 * (row as usize * pieces.axes[1].cells + column as usize)..];
                    let terms = (0..16).map(|k| {
                        own[k] * power(a, k / 4, derivatives[0]) * power(b, k % 4, derivatives[1])
                    });
                    let size: f64 = terms.clone().map(f64::abs).sum();
                    prop_assert!((out[i] - terms.sum::<f64>()).abs() <= 1e-14 * size);
                }
            }
        }
    }

    #[test]
    fn knots_that_do_not_rise_are_refused() {
        for knots in [vec![], vec![1.0, 1.0], vec![0.0, f64::NAN], vec![0.0, f64::INFINITY]] {
            assert!(Pieces::new(&[knots], 2, &[0]).is_err());
        }
    }
}
