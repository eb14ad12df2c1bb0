//! The largest values of a sample, which say how heavy its tail is.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use crate::error::{Result, require};

/// How many are kept.
pub const EXTREMES: usize = 256;

/// Both tails of some of a program's outputs, over any number of jobs.
pub struct Extremes(pub(crate) Vec<Option<Box<[Largest; 2]>>>);

impl Extremes {
    /// Watches some of so many outputs.
    pub fn new(outputs: usize, watched: &[usize]) -> Result<Self> {
        let is_listed = watched.is_sorted_by(|a, b| a < b) && watched.iter().all(|&k| k < outputs);
        require(is_listed, "the watched outputs must exist, and be in rising order")?;
        let mut largest: Vec<_> = (0..outputs).map(|_| None).collect();
        watched.iter().for_each(|&output| largest[output] = Some(Box::default()));
        Ok(Self(largest))
    }

    /// For each of those, its greatest values and its least ones negated, in falling order.
    pub fn finish(self) -> Vec<[Vec<f64>; 2]> {
        self.0.into_iter().flatten().map(|sides| sides.map(Largest::finish)).collect()
    }
}

/// Threads share one, as the set does not depend on the order of arrival.
pub struct Largest {
    values: Mutex<Vec<f64>>,
    /// The bits of a value that enough others are known to reach.
    threshold: AtomicU64,
}

impl Default for Largest {
    fn default() -> Self {
        Self { values: Mutex::default(), threshold: AtomicU64::new(f64::NEG_INFINITY.to_bits()) }
    }
}

impl Largest {
    /// Takes `values`, the greatest of which is `greatest`.
    pub fn offer(&self, greatest: f64, values: impl Iterator<Item = f64>) {
        let threshold = f64::from_bits(self.threshold.load(Ordering::Relaxed));
        if greatest > threshold {
            let mut kept = self.values.lock().unwrap_or_else(PoisonError::into_inner);
            kept.extend(values.filter(|&value| value > threshold));
            if kept.len() >= 2 * EXTREMES {
                keep_greatest(&mut kept);
                self.threshold.store(kept[EXTREMES - 1].to_bits(), Ordering::Relaxed);
            }
        }
    }

    /// In falling order, padded with minus infinity.
    pub fn finish(self) -> Vec<f64> {
        let mut kept = self.values.into_inner().unwrap_or_else(PoisonError::into_inner);
        keep_greatest(&mut kept);
        kept.sort_unstable_by(|a, b| b.total_cmp(a));
        kept.resize(EXTREMES, f64::NEG_INFINITY);
        kept
    }
}

/// Drops all but the greatest `EXTREMES`. If there were more, the least of those comes last.
fn keep_greatest(values: &mut Vec<f64>) {
    if values.len() > EXTREMES {
        values.select_nth_unstable_by(EXTREMES - 1, |a, b| b.total_cmp(a));
        values.truncate(EXTREMES);
    }
}
