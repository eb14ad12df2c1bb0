//! Sums of targets times basis functions: a projection, in time linear in the basis.

use std::ops::Range;

use ndarray::Array2;

use super::Sink;
use crate::basis::{Project, Terms};
use crate::block::{Block, LANES};
use crate::simd::Level;

/// Reads outputs as the factors of `terms`, followed by the targets.
#[derive(Clone)]
pub struct Projection<'a> {
    terms: &'a Terms,
    level: Level,
    /// By target and term.
    sums: Array2<f64>,
}

impl<'a> Projection<'a> {
    pub fn new(terms: &'a Terms, targets: usize, level: Level) -> Self {
        Self { terms, level, sums: Array2::zeros((targets, terms.size())) }
    }
}

impl Sink for Projection<'_> {
    type Summary = Array2<f64>;

    fn split(self, _: usize) -> (Self, Self) {
        (self.clone(), self)
    }

    fn absorb(&mut self, _: usize, samples: Range<usize>, outputs: &[Box<Block>]) {
        let (factors, targets) = outputs.split_at(self.terms.factor_count());
        let factors: Vec<&Block> = factors.iter().map(|block| &**block).collect();
        for (sums, target) in self.sums.rows_mut().into_iter().zip(targets) {
            let (terms, lanes) = (self.terms, samples.len());
            self.level.run(Project { terms, factors: &factors, target, lanes, sums });
        }
    }

    fn finish(self) -> Array2<f64> {
        self.sums
    }

    fn merge(first: Array2<f64>, second: Array2<f64>) -> Array2<f64> {
        first + second
    }

    fn cost(&self) -> f64 {
        (self.terms.operations() * self.sums.nrows()) as f64
    }

    fn least_leaf(&self) -> usize {
        2 * LANES
    }
}
