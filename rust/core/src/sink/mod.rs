//! What becomes of a program's outputs.

mod collect;
mod extremes;
mod moments;
mod project;

use std::ops::Range;

pub use collect::Collect;
pub use extremes::{EXTREMES, Extremes, Largest};
pub use moments::{Average, Moments};
pub use project::Projection;

use crate::block::Block;

/// Folds the outputs on a range of samples into a summary that can be merged with the next.
pub trait Sink: Send + Sized {
    type Summary: Send;

    /// Whether `absorb_one` serves, so that outputs need not all be held at once.
    const TAKES_EACH: bool = false;

    /// Whether `has_seen_not_finite` serves, so that the outputs need no search of their own.
    const SEES_NOT_FINITE: bool = false;

    /// Two sinks, for the first `samples` of this one's range and for the rest.
    fn split(self, samples: usize) -> (Self, Self);

    /// Takes the outputs on one block, of which only the first `samples.len()` lanes count.
    fn absorb(&mut self, frame: usize, samples: Range<usize>, outputs: &[Box<Block>]) {
        for (output, block) in outputs.iter().enumerate() {
            self.absorb_one(frame, samples.clone(), output, block);
        }
    }

    /// Takes one of them.
    fn absorb_one(
        &mut self,
        _frame: usize,
        _samples: Range<usize>,
        _output: usize,
        _block: &Block,
    ) {
    }

    /// Whether any value so far was NaN or an infinity.
    fn has_seen_not_finite(&self) -> bool {
        false
    }

    fn finish(self) -> Self::Summary;

    fn merge(first: Self::Summary, second: Self::Summary) -> Self::Summary;

    /// The work on one sample, in units of one addition.
    fn cost(&self) -> f64;

    /// The work of starting and merging one summary.
    fn leaf_cost(&self) -> f64 {
        0.0
    }

    /// The fewest samples that are worth a summary of their own.
    fn least_leaf(&self) -> usize {
        1
    }

    /// Whether it takes the outputs of every repeat of every stage, and not just the last.
    fn wants_every_frame(&self) -> bool {
        false
    }
}
