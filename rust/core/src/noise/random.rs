//! Random numbers, a block at a time.
//!
//! The bits come from Blackman and Vigna's xoshiro256++, several generators side by side.
//! Every block starts its own, from SplitMix64 sequences indexed by the block's number.

use std::f64::consts::FRAC_PI_2;
use std::str::FromStr;

use crate::block::{Block, LANES};
use crate::error::Error;
use crate::math::{flip_sign, log, mul_add, small_sin_cos};
use crate::simd::Kernel;

/// Generators side by side: one AVX-512 register's worth.
const WIDTH: usize = 8;

/// Names a stream of random numbers. The words must be well mixed, as from a hash.
pub type Key = [u64; 4];

/// The law of one random variable of a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Draw {
    /// Uniform, strictly inside (0, 1).
    Uniform,
    /// Standard normal.
    Normal,
    /// Standard normal, and of too little weight to be given a Sobol dimension.
    MinorNormal,
    /// ±1, each with probability 1/2.
    TwoPoint,
    /// ±√3, each with probability 1/6, and otherwise 0.
    ThreePoint,
}

impl FromStr for Draw {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        match name {
            "uniform" => Ok(Self::Uniform),
            "normal" => Ok(Self::Normal),
            "minor-normal" => Ok(Self::MinorNormal),
            "two-point" => Ok(Self::TwoPoint),
            "three-point" => Ok(Self::ThreePoint),
            _ => Err(Error::Invalid(format!("unknown law {name:?}"))),
        }
    }
}

/// The random numbers of one block.
#[derive(Clone, Default)]
#[repr(align(64))]
pub struct Generator {
    state: [[u64; WIDTH]; 4],
}

impl Generator {
    pub fn new(key: Key, block: u64) -> Self {
        let first = block.wrapping_mul(WIDTH as u64);
        let word = |seed| std::array::from_fn(|i| split_mix(seed, first.wrapping_add(i as u64)));
        Self { state: key.map(word) }
    }

    /// The next `LANES` words, taken from the generators in turn.
    #[inline(always)]
    fn words(&mut self) -> Words {
        let mut words = Words([0; LANES]);
        let [mut a, mut b, mut c, mut d] = self.state;
        // The generators are the outer loop, as that is the one the compiler vectorises once
        // it has unrolled the inner one.
        for i in 0..WIDTH {
            for round in 0..LANES / WIDTH {
                words.0[round * WIDTH + i] =
                    a[i].wrapping_add(d[i]).rotate_left(23).wrapping_add(a[i]);
                let shifted = b[i] << 17;
                c[i] ^= a[i];
                d[i] ^= b[i];
                b[i] ^= c[i];
                a[i] ^= d[i];
                c[i] ^= shifted;
                d[i] = d[i].rotate_left(45);
            }
        }
        self.state = [a, b, c, d];
        words
    }
}

#[derive(Clone)]
#[repr(align(64))]
struct Words([u64; LANES]);

/// Draws that each lane makes from a seed of its own, and so can take with it to another block.
#[derive(Clone, Default)]
pub struct OwnDraws {
    /// The seeds, and the second normal of the last pair.
    lanes: Option<Box<(Words, Block)>>,
    has_second: bool,
    /// How many words each lane has used.
    used: u64,
}

impl OwnDraws {
    pub fn start(&mut self, generator: &mut Generator) {
        let lanes = Some(Box::new((generator.words(), Block([0.0; LANES]))));
        *self = Self { lanes, has_second: false, used: 0 };
    }

    /// For each pair of lanes, lets the first go on as the second would have in another block.
    pub fn take_over(&mut self, other: &Self, lanes: impl Iterator<Item = [usize; 2]>) {
        if let (Some(ours), Some(theirs)) = (&mut self.lanes, &other.lanes) {
            for [to, from] in lanes {
                (ours.0.0[to], ours.1[to]) = (theirs.0.0[from], theirs.1[from]);
            }
        }
    }
}

/// Term `index` of the SplitMix64 sequence that starts from `seed`.
#[inline(always)]
pub fn split_mix(seed: u64, index: u64) -> u64 {
    let z = seed.wrapping_add(index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// The midpoint of the one of 2^52 equal cells of (0, 1) that the top bits of `word` name.
#[inline(always)]
pub fn uniform(word: u64) -> f64 {
    f64::from_bits(1f64.to_bits() | (word >> 12)) - (1.0 - f64::EPSILON / 2.0)
}

/// Term `index` of a sequence of independent uniforms, which the bits of `seed` name.
///
/// A path reads these in any order and any number, as it needs them for its jumps. So paths on
/// other steps or with other parameters can share them. The index is a whole number below 2^52.
#[inline(always)]
pub fn uniform_at(seed: f64, index: f64) -> f64 {
    // The sum has the index in its low bits, and takes no conversion that AVX2 lacks.
    uniform(split_mix(seed.to_bits(), (index + 1.0 / f64::EPSILON).to_bits()))
}

/// Box and Muller's transform, which needs no branch or table.
///
/// One loop would be a single chain of dependent operations, too long for the CPU to overlap
/// with the next. So it is cut into three.
#[inline(always)]
fn normals<const FMA: bool>(radial: &[u64], angular: &[u64], xs: &mut [f64], ys: &mut [f64]) {
    let (mut radii, count) = ([0.0; LANES], xs.len());
    for i in 0..count {
        radii[i] = -2.0 * log::<FMA>(uniform(radial[i]));
    }
    for i in 0..count {
        let angle = mul_add::<FMA>(uniform(angular[i]), FRAC_PI_2, -FRAC_PI_2 / 2.0);
        (xs[i], ys[i]) = small_sin_cos::<FMA>(angle);
    }
    for i in 0..count {
        // Two spare bits carry this quarter of the circle to any of the four.
        let (bits, sin, cos) = (angular[i], xs[i], ys[i]);
        let radius = flip_sign(radii[i].sqrt(), bits << 53);
        let (x, y) = if bits & (1 << 11) == 0 { (cos, sin) } else { (sin, cos) };
        (xs[i], ys[i]) = (radius * x, radius * y);
    }
}

/// Turns words into draws. Normals come in pairs, from a word in each half of the block.
#[inline(always)]
fn fill<const FMA: bool>(law: Draw, words: &[u64; LANES], out: &mut Block) {
    match law {
        Draw::Uniform => {
            for i in 0..LANES {
                out[i] = uniform(words[i]);
            }
        }
        Draw::Normal | Draw::MinorNormal => {
            let ((radial, angular), (xs, ys)) =
                (words.split_at(LANES / 2), out.split_at_mut(LANES / 2));
            normals::<FMA>(radial, angular, xs, ys);
        }
        Draw::TwoPoint => {
            for i in 0..LANES {
                out[i] = flip_sign(1.0, words[i]);
            }
        }
        Draw::ThreePoint => {
            for i in 0..LANES {
                let moves = uniform(words[i] << 1) < 1.0 / 3.0;
                out[i] = if moves { flip_sign(3f64.sqrt(), words[i]) } else { 0.0 };
            }
        }
    }
}

/// Fills a block with independent draws.
pub struct Fill<'a> {
    pub generator: &'a mut Generator,
    pub law: Draw,
    pub out: &'a mut Block,
}

impl Kernel for Fill<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        fill::<FMA>(self.law, &self.generator.words().0, self.out);
    }
}

/// The same from each lane's own seed. A pair of normals then serves two draws in turn.
pub struct FillOwn<'a> {
    pub own: &'a mut OwnDraws,
    pub law: Draw,
    pub out: &'a mut Block,
}

impl Kernel for FillOwn<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let OwnDraws { lanes: Some(lanes), has_second, used } = self.own else { return };
        let ((seeds, second), out) = (&mut **lanes, self.out);
        if !matches!(self.law, Draw::Normal | Draw::MinorNormal) {
            return fill::<FMA>(self.law, &next_words(seeds, used).0, out);
        }
        *has_second = !*has_second;
        if *has_second {
            let (radial, angular) = (next_words(seeds, used), next_words(seeds, used));
            normals::<FMA>(&radial.0, &angular.0, &mut out.0, &mut second.0);
        } else {
            out.0 = second.0;
        }
    }
}

#[inline(always)]
fn next_words(seeds: &Words, used: &mut u64) -> Words {
    let mut words = Words([0; LANES]);
    for i in 0..LANES {
        words.0[i] = split_mix(seeds.0[i], *used);
    }
    *used += 1;
    words
}

#[cfg(test)]
mod tests {
    use rand_xoshiro::rand_core::{RngCore, SeedableRng};
    use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

    use super::*;
    use crate::simd::Level;

    const KEY: Key = [0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344, 0xa409_3822_299f_31d0, 7];

    #[test]
    fn words_are_those_of_the_published_generators() {
        let mut reference = SplitMix64::seed_from_u64(KEY[0]);
        assert!((0..20).all(|index| split_mix(KEY[0], index) == reference.next_u64()));

        let mut ours = Generator::new(KEY, 5);
        let start = ours.state;
        let words: Vec<u64> = (0..3).flat_map(|_| ours.words().0).collect();
        for lane in 0..WIDTH {
            let seed = std::array::from_fn(|i| start[i / 8][lane].to_le_bytes()[i % 8]);
            let mut reference = Xoshiro256PlusPlus::from_seed(seed);
            assert!(words[lane..].iter().step_by(WIDTH).all(|&w| w == reference.next_u64()));
        }
    }

    #[test]
    fn indexed_uniforms_are_uncorrelated_along_and_across_sequences() {
        let side = 300;
        let at = |row: u64, column: u64| {
            uniform_at(uniform(split_mix(KEY[0], row)), column as f64) - 0.5
        };
        for (down, across, expected) in [(0, 0, 1.0), (0, 1, 0.0), (0, 16, 0.0), (1, 0, 0.0)] {
            let cells = (0..side).flat_map(|row| (0..side).map(move |column| (row, column)));
            let sum: f64 = cells.map(|(i, j)| 12.0 * at(i, j) * at(i + down, j + across)).sum();
            // The standard error is at most one over the side.
            assert!((sum / (side * side) as f64 - expected).abs() < 4.0 / side as f64);
        }
    }

    #[test]
    fn extreme_words_stay_inside_the_support() {
        assert!(uniform(0) > 0.0 && uniform(u64::MAX) < 1.0);
        assert_eq!(uniform(0), 1.0 - uniform(u64::MAX));
        for word in [0, u64::MAX] {
            let mut out = Block::boxed();
            fill::<false>(Draw::Normal, &[word; LANES], &mut out);
            assert!((0..LANES).all(|i| out[i].abs() < 9.0));
        }
    }

    #[test]
    fn every_level_draws_the_same_numbers() {
        for law in [Draw::Uniform, Draw::Normal, Draw::TwoPoint, Draw::ThreePoint] {
            let fill = |level: Level| {
                let mut out = Block::boxed();
                level.run(Fill { generator: &mut Generator::new(KEY, 1), law, out: &mut out });
                out
            };
            let blocks: Vec<_> = Level::available().into_iter().map(fill).collect();
            for block in &blocks {
                assert!((0..LANES).all(|i| (block[i] - blocks[0][i]).abs() < 1e-14));
            }
        }
    }
}
