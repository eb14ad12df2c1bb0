//! Means and variances that merge without cancellation, overflow or underflow.

use std::ops::Range;

use super::{Largest, Sink};
use crate::block::{Block, LANES};
use crate::math::mul_add;
use crate::noise::Source;
use crate::simd::{Kernel, Level};

/// Partial sums kept side by side, so that adding them up vectorises.
const WIDTH: usize = 16;
/// Sums of squares in this range lose no digit that matters, and a leaf of them stays finite.
const SAFE_SQUARES: Range<f64> = 1e-280..1e280;

/// A summary of a sample of one variable, which is not empty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moments {
    /// The size of the sample.
    pub count: u64,
    /// Its mean.
    pub mean: f64,
    /// The root of the sum of squared deviations, which is finite when the sum may not be.
    pub spread: f64,
    /// Its least value.
    pub min: f64,
    /// Its greatest value.
    pub max: f64,
}

impl Moments {
    /// The summary of both samples, by the update of Chan, Golub and LeVeque.
    pub fn merge(self, other: Self) -> Self {
        let count = self.count.saturating_add(other.count);
        let share = other.count as f64 / count as f64;
        let gap = other.mean - self.mean;
        let between = gap.abs() * (self.count as f64 * share).sqrt();
        let parts = [self.spread, other.spread, between];
        let unit = inverse_scale(parts.into_iter().fold(0.0, f64::max));
        Self {
            count,
            mean: self.mean + gap * share,
            spread: parts.iter().map(|part| (part * unit).powi(2)).sum::<f64>().sqrt() / unit,
            min: self.min.min(other.min),
            max: self.max.max(other.max),
        }
    }
}

/// A power of two that brings `size` near 1.
#[inline(always)]
fn inverse_scale(size: f64) -> f64 {
    let exponent = (size.to_bits() >> 52).clamp(1, 2045);
    f64::from_bits((2046 - exponent) << 52)
}

#[inline(always)]
fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// Folds `values` into `WIDTH` running results, and those into one.
#[inline(always)]
fn fold(
    values: &[f64],
    start: f64,
    step: impl Fn(f64, f64) -> f64,
    join: impl Fn(f64, f64) -> f64,
) -> f64 {
    let (chunks, rest) = values.as_chunks::<WIDTH>();
    let mut partial = [start; WIDTH];
    for chunk in chunks {
        for i in 0..WIDTH {
            partial[i] = step(partial[i], chunk[i]);
        }
    }
    rest.iter().copied().fold(partial.into_iter().fold(start, join), step)
}

/// Summarises a non-empty slice at any scale.
struct Summarise<'a>(&'a [f64]);

impl Kernel for Summarise<'_> {
    type Output = Moments;

    #[inline(always)]
    fn run<const FMA: bool>(self) -> Moments {
        let values = self.0;
        let add = |a, b| a + b;
        let (min, max) =
            (fold(values, values[0], lesser, lesser), fold(values, values[0], greater, greater));
        // Measured from one of the values, the mean of a constant is exact.
        let mean = values[0]
            + fold(values, 0.0, |sum, x| sum + (x - values[0]), add) / values.len() as f64;
        let unit = inverse_scale(max - min);
        let add_square = |sum, x| mul_add::<FMA>((x - mean) * unit, (x - mean) * unit, sum);
        let spread = fold(values, 0.0, add_square, add).sqrt() / unit;
        Moments { count: values.len() as u64, mean, spread, min, max }
    }
}

/// The sums of a slice's distances from a centre and of their squares, its least value and its
/// greatest, from one pass.
#[inline(always)]
fn scan<const FMA: bool>(values: &[f64], centre: f64) -> [f64; 4] {
    let (chunks, rest) = values.as_chunks::<WIDTH>();
    let [mut sums, mut squares, mut least, mut most] =
        [0.0, 0.0, centre, centre].map(|x| [x; WIDTH]);
    let mut take = |i: usize, x: f64| {
        sums[i] += x - centre;
        squares[i] = mul_add::<FMA>(x - centre, x - centre, squares[i]);
        (least[i], most[i]) = (lesser(x, least[i]), greater(x, most[i]));
    };
    for chunk in chunks {
        (0..WIDTH).for_each(|i| take(i, chunk[i]));
    }
    if !rest.is_empty() {
        // The centre is one of the sample's values, so more of it changes none of the four.
        let mut last = [centre; WIDTH];
        last[..rest.len()].copy_from_slice(rest);
        (0..WIDTH).for_each(|i| take(i, last[i]));
    }
    let add = |a, b| a + b;
    [
        by_halves(sums, add),
        by_halves(squares, add),
        by_halves(least, lesser),
        by_halves(most, greater),
    ]
}

#[inline(always)]
fn by_halves(all: [f64; WIDTH], join: impl Fn(f64, f64) -> f64) -> f64 {
    let eight: [f64; 8] = std::array::from_fn(|i| join(all[i], all[i + 8]));
    let four: [f64; 4] = std::array::from_fn(|i| join(eight[i], eight[i + 4]));
    join(join(four[0], four[2]), join(four[1], four[3]))
}

/// The sums of one output about its first value. A leaf is too short for them to cancel by much.
#[derive(Clone, Copy, Default)]
struct Sums {
    count: u64,
    centre: f64,
    sum: f64,
    squares: f64,
    min: f64,
    max: f64,
    /// The slices whose squares would have overflowed or underflowed.
    apart: Option<Moments>,
}

impl Sums {
    /// Takes a non-empty slice, and returns bounds on its least and greatest values if all are finite.
    #[inline(always)]
    fn take<const FMA: bool>(&mut self, level: Level, values: &[f64]) -> Option<[f64; 2]> {
        if self.count == 0 {
            (self.centre, self.min, self.max) = (values[0], values[0], values[0]);
        }
        let [sum, squares, min, max] = scan::<FMA>(values, self.centre);
        if !(SAFE_SQUARES.contains(&squares) || (min == max && squares == 0.0)) {
            return self.take_apart(level, values).then_some([min, max]);
        }
        self.count += values.len() as u64;
        (self.sum, self.squares) = (self.sum + sum, self.squares + squares);
        (self.min, self.max) = (lesser(min, self.min), greater(max, self.max));
        Some([min, max])
    }

    /// Takes a slice at any scale, and says whether it is finite.
    #[cold]
    fn take_apart(&mut self, level: Level, values: &[f64]) -> bool {
        let fresh = level.run(Summarise(values));
        self.apart = Some(self.apart.map_or(fresh, |old| old.merge(fresh)));
        values.iter().all(|x| x.is_finite())
    }

    fn moments(self) -> Moments {
        let Self { count, centre, sum, squares, min, max, apart } = self;
        let shift = sum / count as f64;
        let spread = (squares - shift * sum).max(0.0).sqrt();
        let usual = Moments { count, mean: centre + shift, spread, min, max };
        apart.map_or(usual, |apart| if count == 0 { apart } else { usual.merge(apart) })
    }
}

/// Keeps the moments of each output.
#[derive(Clone)]
pub struct Average<'a> {
    /// Consecutive replicates, from the number `first` on.
    replicates: Vec<Vec<Sums>>,
    first: usize,
    /// The position of the job's first sample, and the logarithm of the samples in a replicate.
    layout: (usize, u32),
    /// For each output, what keeps its extremes if it is watched.
    largest: &'a [Option<Box<[Largest; 2]>>],
    level: Level,
    has_seen_not_finite: bool,
}

impl<'a> Average<'a> {
    pub fn new(source: &Source, largest: &'a [Option<Box<[Largest; 2]>>], level: Level) -> Self {
        let bits = source.net.map_or(usize::BITS - 1, |net| net.points.trailing_zeros());
        let (replicates, layout) = (Vec::new(), (source.start, bits));
        Self { replicates, first: 0, layout, largest, level, has_seen_not_finite: false }
    }
}

/// Adds some values of one output to a replicate, which is at most one past the last so far.
struct Take<'s, 'a, Values: ?Sized> {
    sink: &'s mut Average<'a>,
    replicate: usize,
    output: usize,
    values: &'s Values,
}

impl<Values: AsRef<[f64]> + ?Sized> Kernel for Take<'_, '_, Values> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let (values, Self { sink, replicate, output, .. }) = (self.values.as_ref(), self);
        if replicate == sink.replicates.len() {
            sink.replicates.push(vec![Sums::default(); sink.largest.len()]);
        }
        match sink.replicates[replicate][output].take::<FMA>(sink.level, values) {
            Some([min, max]) => {
                if let Some([high, low]) = sink.largest[output].as_deref() {
                    high.offer(max, values.iter().copied());
                    low.offer(-min, values.iter().map(|x| -x));
                }
            }
            None => sink.has_seen_not_finite = true,
        }
    }
}

impl Sink for Average<'_> {
    /// Consecutive replicates, each with its number and the moments of each output.
    type Summary = Vec<(usize, Vec<Moments>)>;

    const TAKES_EACH: bool = true;
    const SEES_NOT_FINITE: bool = true;

    fn split(self, _: usize) -> (Self, Self) {
        (self.clone(), self)
    }

    #[inline]
    fn absorb_one(&mut self, _: usize, samples: Range<usize>, output: usize, block: &Block) {
        let (start, bits) = self.layout;
        let number = (start + samples.start) >> bits;
        if self.replicates.is_empty() {
            self.first = number;
        }
        let (level, replicate) = (self.level, number - self.first);
        if samples.len() == LANES && 1 << bits >= LANES {
            // The same as below, on a length that the compiler knows.
            return level.run(Take { sink: self, replicate, output, values: &block.0 });
        }
        for (replicate, values) in (replicate..).zip(block[..samples.len()].chunks(1 << bits)) {
            level.run(Take { sink: self, replicate, output, values });
        }
    }

    fn has_seen_not_finite(&self) -> bool {
        self.has_seen_not_finite
    }

    fn finish(self) -> Self::Summary {
        let moments = |sums: Vec<Sums>| sums.into_iter().map(Sums::moments).collect();
        (self.first..).zip(self.replicates.into_iter().map(moments)).collect()
    }

    fn merge(mut first: Self::Summary, second: Self::Summary) -> Self::Summary {
        for (number, moments) in second {
            match first.last_mut() {
                Some((last, earlier)) if *last == number => {
                    earlier.iter_mut().zip(moments).for_each(|(old, new)| *old = old.merge(new));
                }
                _ => first.push((number, moments)),
            }
        }
        first
    }

    fn cost(&self) -> f64 {
        3.0 * self.largest.len() as f64
    }

    fn leaf_cost(&self) -> f64 {
        300.0 * self.largest.len() as f64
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
        fn merged_pieces_match_two_passes_at_any_scale_and_offset(
            values in prop::collection::vec(-1.0..1.0f64, 2..300),
            piece in 1..130usize,
            scale in prop::sample::select(vec![1e-200, 1.0, 1e200]),
            offset in prop::sample::select(vec![0.0, 1e9]),
        ) {
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            let spread = values.iter().map(|x| (x - mean).powi(2)).sum::<f64>().sqrt();
            let moved: Vec<f64> = values.iter().map(|x| (x + offset) * scale).collect();
            for level in Level::available() {
                let leaves = moved.chunks(3 * piece).map(|leaf| {
                    let mut sums = Sums::default();
                    leaf.chunks(piece).for_each(|piece| _ = sums.take::<false>(level, piece));
                    sums.moments()
                });
                let ours = leaves.reduce(Moments::merge).expect("two values");
                let round_off = 1e-14 * (1.0 + offset);
                prop_assert_eq!(ours.count, values.len() as u64);
                prop_assert!((ours.mean / scale - offset - mean).abs() < round_off);
                prop_assert!((ours.spread / scale - spread).abs() < 10.0 * round_off);
                prop_assert_eq!(ours.min, moved.iter().copied().fold(f64::INFINITY, f64::min));
                prop_assert_eq!(ours.max, moved.iter().copied().fold(f64::NEG_INFINITY, f64::max));
            }
        }
    }

    #[test]
    fn a_constant_has_its_own_mean_and_no_spread() {
        let mut sums = Sums::default();
        sums.take::<false>(Level::preferred(), &[0.1; 77]);
        let piece = sums.moments();
        let all = piece.merge(piece).merge(piece);
        assert_eq!((all.mean, all.spread), (0.1, 0.0));
    }
}
