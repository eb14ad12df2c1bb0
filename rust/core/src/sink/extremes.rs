//! The largest values of a sample, which say how heavy its tail is.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

/// How many are kept.
pub const EXTREMES: usize = 256;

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
                let least = *kept.select_nth_unstable_by(EXTREMES - 1, |a, b| b.total_cmp(a)).1;
                kept.truncate(EXTREMES);
                self.threshold.store(least.to_bits(), Ordering::Relaxed);
            }
        }
    }

    /// In falling order, padded with minus infinity.
    pub fn finish(self) -> Vec<f64> {
        let mut kept = self.values.into_inner().unwrap_or_else(PoisonError::into_inner);
        kept.sort_unstable_by(|a, b| b.total_cmp(a));
        kept.resize(EXTREMES, f64::NEG_INFINITY);
        kept
    }
}
