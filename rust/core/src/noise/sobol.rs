//! Sobol points under Owen's nested scramble.
//!
//! The scramble is a hash in which each digit depends on the earlier ones alone, after Laine
//! and Karras, and Burley's "Practical hash-based Owen scrambling". Digits are kept reversed,
//! so that "earlier" is "lower", which is the way that carries and products run.

use std::sync::LazyLock;

use super::random::{Key, split_mix, uniform};
use crate::block::{Block, LANES};
use crate::math;
use crate::simd::Kernel;

/// The dimensions that have direction numbers. Later draws are pseudo-random.
pub const DIMENSIONS: usize = 1024;
const DIGITS: usize = 32;

/// Independent scrambles of one stretch of the sequence, laid end to end.
#[derive(Clone, Copy, Debug)]
pub struct Net {
    /// The length of the stretch: a power of two.
    pub points: usize,
    /// Where it starts in the sequence: a multiple of its length.
    pub first_point: usize,
}

impl Net {
    pub(crate) fn is_sound(self) -> bool {
        let end = self.first_point.saturating_add(self.points) as u64;
        self.points.is_power_of_two()
            && self.first_point.is_multiple_of(self.points)
            && end <= 1 << DIGITS
    }
}

struct Directions {
    numbers: [u32; DIGITS],
    /// The first block of points, from which every other differs by one XOR.
    first_points: [u32; LANES],
}

impl Directions {
    fn new(polynomial: u32, initial: &[u32]) -> Self {
        let degree = initial.len();
        let mut numbers = [0; DIGITS];
        for k in 0..DIGITS {
            numbers[k] = match initial.get(k) {
                Some(number) => number.reverse_bits() >> (DIGITS - 1 - k),
                None => (1..=degree)
                    .filter(|lag| polynomial >> (degree - lag) & 1 == 1)
                    .fold(numbers[k - degree] << degree, |sum, lag| sum ^ numbers[k - lag]),
            };
        }
        Self { numbers, first_points: std::array::from_fn(|index| point(&numbers, index)) }
    }
}

#[inline(always)]
fn point(numbers: &[u32; DIGITS], mut index: usize) -> u32 {
    let mut digits = 0;
    while index != 0 {
        digits ^= numbers[index.trailing_zeros() as usize % DIGITS];
        index &= index - 1;
    }
    digits
}

static DIRECTIONS: LazyLock<Vec<Directions>> = LazyLock::new(|| {
    let lines = include_str!("../../data/sobol.txt").lines().filter(|line| !line.starts_with('#'));
    let parsed = lines.map(|line| {
        let numbers: Vec<u32> = line.split(' ').filter_map(|word| word.parse().ok()).collect();
        Directions::new(numbers[0], &numbers[1..])
    });
    std::iter::once(Directions::new(0, &[1; DIGITS])).chain(parsed).collect()
});

/// The digits of a scrambled point, leading digit first, followed by 32 random ones.
#[inline(always)]
fn scramble(reversed: u32, [first, second]: [u64; 2]) -> [u32; 2] {
    // Each step is one to one, so adding a uniform word makes every single point uniform.
    let mut x = reversed.wrapping_add(first as u32);
    x ^= x.wrapping_mul((first >> 32) as u32 & !3 | 2);
    x = x.wrapping_add(second as u32).wrapping_mul((second >> 32) as u32 | 1);
    x ^= x.wrapping_mul(0x6c50_b47c);
    x ^= x.wrapping_mul(0xb82f_1e52);
    let tail = (x ^ (x >> 15) ^ first as u32).wrapping_mul(0x9e37_79b9);
    [x.reverse_bits(), tail]
}

/// Fills a block with one coordinate of the points from `position` on.
pub struct Coordinate<'a> {
    pub net: Net,
    pub key: Key,
    pub dimension: usize,
    pub position: usize,
    /// Whether to map the uniforms to standard normals.
    pub normal: bool,
    pub out: &'a mut Block,
}

impl Kernel for Coordinate<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let Self { net, key, dimension, position, normal, out } = self;
        let Directions { numbers, first_points } = &DIRECTIONS[dimension];
        let (first, within) =
            (position >> net.points.trailing_zeros(), position & (net.points - 1));
        let start = point(numbers, net.first_point + within);
        let seeds = |replicate: usize| {
            let label = (replicate * DIMENSIONS + dimension) as u64;
            // The complements keep these seeds apart from the generators' own.
            [split_mix(!key[0], label), split_mix(!key[1], label)]
        };
        let mut uniforms = Block([0.0; LANES]);
        if net.points >= LANES {
            // The same as below, on a length that the compiler knows.
            scrambled(start, first_points, seeds(first), &mut uniforms.0);
        } else {
            for (replicate, values) in (first..).zip(uniforms.chunks_mut(net.points)) {
                scrambled(start, first_points, seeds(replicate), values);
            }
        }
        if normal {
            math::ndtri_block::<FMA>(&uniforms, out);
        } else {
            *out = uniforms;
        }
    }
}

#[inline(always)]
fn scrambled(start: u32, offsets: &[u32; LANES], seeds: [u64; 2], out: &mut [f64]) {
    // Digits and numbers differ in width, so each has a loop that fills its vectors.
    let (mut digits, mut tails) = ([0; LANES], [0; LANES]);
    for i in 0..out.len() {
        [digits[i], tails[i]] = scramble(start ^ offsets[i], seeds);
    }
    for i in 0..out.len() {
        out[i] = uniform(u64::from(digits[i]) << 32 | u64::from(tails[i]));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::config;

    #[test]
    fn every_dimension_has_its_numbers() {
        assert_eq!(DIRECTIONS.len(), DIMENSIONS);
    }

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn a_scramble_keeps_just_the_leading_digits_that_two_points_share(
            a: u32, b: u32, shared in 0..32u32, seeds: [u64; 2],
        ) {
            let b = a ^ (b | 1) << shared;
            prop_assert_eq!((scramble(a, seeds)[0] ^ scramble(b, seeds)[0]).leading_zeros(), shared);
        }
    }
}
