//! Means and variances that merge without cancellation, overflow or underflow.

use std::ops::Range;

use super::{Largest, Sink};
use crate::block::Block;
use crate::math::mul_add;
use crate::noise::Source;
use crate::simd::{Kernel, Level};

/// Partial sums kept side by side, so that adding them up vectorises.
const WIDTH: usize = 16;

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

/// Summarises a non-empty slice.
struct Summarise<'a>(&'a [f64]);

impl Kernel for Summarise<'_> {
    type Output = Moments;

    #[inline(always)]
    fn run<const FMA: bool>(self) -> Moments {
        let values = self.0;
        let (lesser, greater) =
            (|a, b| if a < b { a } else { b }, |a, b| if a > b { a } else { b });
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

/// What a job's outputs come to.
pub struct Summary {
    /// The moments of each output, for each scramble of the net or for all the samples.
    pub replicates: Vec<Vec<Moments>>,
    /// For each output, its greatest values and its least ones negated, in falling order.
    pub extremes: Vec<[Vec<f64>; 2]>,
}

/// Consecutive replicates, each with its number and the moments of each output.
type Replicates = Vec<(usize, Vec<Moments>)>;

/// Keeps the moments of each output.
#[derive(Clone)]
pub struct Average<'a> {
    replicates: Replicates,
    /// The position of the job's first sample, and the samples in a replicate.
    layout: (usize, usize),
    largest: &'a [[Largest; 2]],
    level: Level,
}

impl<'a> Average<'a> {
    pub fn new(source: &Source, largest: &'a [[Largest; 2]], level: Level) -> Self {
        let layout = (source.start, source.net.map_or(usize::MAX, |net| net.points));
        Self { replicates: Vec::new(), layout, largest, level }
    }
}

fn extend(replicates: &mut Replicates, number: usize, fresh: impl Iterator<Item = Moments>) {
    match replicates.last_mut() {
        Some((last, moments)) if *last == number => {
            moments.iter_mut().zip(fresh).for_each(|(old, new)| *old = old.merge(new));
        }
        _ => replicates.push((number, fresh.collect())),
    }
}

impl Sink for Average<'_> {
    type Summary = Replicates;

    fn split(self, _: usize) -> (Self, Self) {
        (self.clone(), self)
    }

    fn absorb(&mut self, _: usize, samples: Range<usize>, outputs: &[Box<Block>]) {
        let (start, length) = self.layout;
        for lane in (0..samples.len()).step_by(length) {
            let fresh = outputs.iter().zip(self.largest).map(|(block, [high, low])| {
                let values = &block[lane..samples.len().min(lane.saturating_add(length))];
                let moments = self.level.run(Summarise(values));
                high.offer(moments.max, values.iter().copied());
                low.offer(-moments.min, values.iter().map(|x| -x));
                moments
            });
            extend(&mut self.replicates, (start + samples.start + lane) / length, fresh);
        }
    }

    fn finish(self) -> Replicates {
        self.replicates
    }

    fn merge(mut first: Replicates, second: Replicates) -> Replicates {
        for (number, moments) in second {
            extend(&mut first, number, moments.into_iter());
        }
        first
    }

    fn cost(&self) -> f64 {
        6.0 * self.largest.len() as f64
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
                let pieces = moved.chunks(piece).map(|piece| level.run(Summarise(piece)));
                let ours = pieces.reduce(Moments::merge).expect("two values");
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
        let piece = Level::preferred().run(Summarise(&[0.1; 77]));
        let all = piece.merge(piece).merge(piece);
        assert_eq!((all.mean, all.spread), (0.1, 0.0));
    }
}
