//! Matrices of numbers, and their products with blocks of samples.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxBuildHasher;

use crate::block::{Block, LANES};
use crate::error::{Result, require};
use crate::math::mul_add;
use crate::simd::{Kernel, Level};

/// The rows that are multiplied together. With two vectors of lanes each, their sums and the
/// operands just fill the 16 registers of AVX2.
const TILE: usize = 6;

/// Numbers by row, which are cheap to copy, to hash and to compare with a copy.
#[derive(Clone, Debug)]
pub struct Matrix(Arc<Numbers>);

#[derive(Debug)]
struct Numbers {
    values: Vec<f64>,
    columns: usize,
    hash: u64,
}

impl Matrix {
    /// Takes the rows one after another.
    pub fn new(values: Vec<f64>, columns: usize) -> Result<Self> {
        let is_whole = !values.is_empty() && columns > 0 && values.len().is_multiple_of(columns);
        require(is_whole, "a matrix needs whole rows, and at least one")?;
        let mut hasher = FxBuildHasher.build_hasher();
        values.iter().for_each(|value| hasher.write_u64(value.to_bits()));
        Ok(Self(Arc::new(Numbers { values, columns, hash: hasher.finish() })))
    }

    /// The rows, one after another.
    pub fn values(&self) -> &[f64] {
        &self.0.values
    }

    /// How many it has.
    pub fn rows(&self) -> usize {
        self.0.values.len() / self.0.columns
    }

    /// How many it has.
    pub fn columns(&self) -> usize {
        self.0.columns
    }

    fn bits(&self) -> impl Iterator<Item = u64> {
        self.values().iter().map(|value| value.to_bits())
    }

    pub(crate) fn is_uniform(&self) -> bool {
        self.bits().all(|bits| bits == self.values()[0].to_bits())
    }

    pub(crate) fn times(&self, vector: &[f64]) -> Vec<f64> {
        let dot = |row: &[f64]| row.iter().zip(vector).fold(0.0, |sum, (a, x)| sum + a * x);
        self.values().chunks(self.columns()).map(dot).collect()
    }
}

impl PartialEq for Matrix {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (self.columns() == other.columns() && self.bits().eq(other.bits()))
    }
}

impl Eq for Matrix {}

impl Hash for Matrix {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

/// A matrix in tiles of rows, each without the zeros at its sides. A triangle so costs half.
#[derive(Clone, Debug)]
pub(crate) struct Tiles(Vec<(Range<usize>, Vec<[f64; TILE]>)>);

impl Tiles {
    pub fn new(matrix: &Matrix) -> Self {
        let width = matrix.columns();
        let tile = |rows: &[f64]| {
            let column = |k: usize| -> [f64; TILE] {
                std::array::from_fn(|row| rows.get(row * width + k).copied().unwrap_or(0.0))
            };
            let is_used = |&k: &usize| column(k) != [0.0; TILE];
            let start = (0..width).find(is_used).unwrap_or(0);
            let span = start..(0..width).rfind(is_used).map_or(0, |last| last + 1);
            (span.clone(), span.map(column).collect())
        };
        Self(matrix.values().chunks(TILE * width).map(tile).collect())
    }

    /// The work on one sample, in additions. Its operands stay in registers, unlike theirs.
    pub fn cost(&self) -> usize {
        self.0.iter().map(|(span, _)| TILE * span.len()).sum::<usize>().div_ceil(3)
    }

    /// Writes each row's product to a register. No register may be among both.
    pub fn multiply(&self, level: Level, blocks: &mut [Box<Block>], from: &[usize], to: &[usize]) {
        match level.lanes() {
            8 => level.run(Multiply::<32> { tiles: self, blocks, from, to }),
            4 => level.run(Multiply::<8> { tiles: self, blocks, from, to }),
            _ => level.run(Multiply::<4> { tiles: self, blocks, from, to }),
        }
    }
}

/// Takes `WIDTH` lanes at a time. The sums are in one order whatever that is.
struct Multiply<'a, const WIDTH: usize> {
    tiles: &'a Tiles,
    blocks: &'a mut [Box<Block>],
    from: &'a [usize],
    to: &'a [usize],
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Strip<const WIDTH: usize>([f64; WIDTH]);

impl<const WIDTH: usize> Strip<WIDTH> {
    #[inline(always)]
    fn add<const FMA: bool>(&mut self, weight: f64, other: &Self) {
        for lane in 0..WIDTH {
            self.0[lane] = mul_add::<FMA>(weight, other.0[lane], self.0[lane]);
        }
    }
}

impl<const WIDTH: usize> Kernel for Multiply<'_, WIDTH> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let mut strips = vec![Strip([0.0; WIDTH]); self.from.len()];
        for lane in (0..LANES).step_by(WIDTH) {
            for (strip, &register) in strips.iter_mut().zip(self.from) {
                strip.0.copy_from_slice(&self.blocks[register][lane..][..WIDTH]);
            }
            for ((span, columns), to) in self.tiles.0.iter().zip(self.to.chunks(TILE)) {
                // Each row is named, since a loop over them would keep the sums in memory.
                let [mut a, mut b, mut c, mut d, mut e, mut f] = [Strip([0.0; WIDTH]); TILE];
                for (column, strip) in columns.iter().zip(&strips[span.clone()]) {
                    a.add::<FMA>(column[0], strip);
                    b.add::<FMA>(column[1], strip);
                    c.add::<FMA>(column[2], strip);
                    d.add::<FMA>(column[3], strip);
                    e.add::<FMA>(column[4], strip);
                    f.add::<FMA>(column[5], strip);
                }
                for (sum, &register) in [a, b, c, d, e, f].iter().zip(to) {
                    self.blocks[register][lane..][..WIDTH].copy_from_slice(&sum.0);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn a_product_of_any_shape_matches_one_sample_at_a_time(
            (width, values) in (1..15usize, 1..15usize).prop_flat_map(|(rows, width)| {
                let entry = prop_oneof![Just(0.0), -1.0..1.0f64];
                (Just(width), prop::collection::vec(entry, rows * width))
            }),
        ) {
            let matrix = Matrix::new(values, width).expect("whole rows");
            let at = |register: usize, lane: usize| ((register * 131 + lane * 17) % 23) as f64 - 11.0;
            let all: Vec<usize> = (0..width + matrix.rows()).collect();
            for level in Level::available() {
                let block = |&register: &usize| Box::new(Block(std::array::from_fn(|i| at(register, i))));
                let mut blocks: Vec<_> = all.iter().map(block).collect();
                Tiles::new(&matrix).multiply(level, &mut blocks, &all[..width], &all[width..]);
                for lane in 0..LANES {
                    let sample: Vec<f64> = (0..width).map(|register| at(register, lane)).collect();
                    for (block, plain) in blocks[width..].iter().zip(matrix.times(&sample)) {
                        prop_assert!((block[lane] - plain).abs() < 1e-12);
                    }
                }
            }
        }
    }
}
