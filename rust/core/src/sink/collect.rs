//! Keeps every output, in the caller's array.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayViewMut3, Axis, s};

use super::Sink;
use crate::block::Block;

pub struct Collect<'a> {
    /// Indexed by frame, output and sample.
    out: ArrayViewMut3<'a, f64>,
    first_sample: usize,
}

impl<'a> Collect<'a> {
    pub fn new(out: ArrayViewMut3<'a, f64>) -> Self {
        Self { out, first_sample: 0 }
    }
}

impl Sink for Collect<'_> {
    type Summary = ();

    const TAKES_EACH: bool = true;

    fn split(self, samples: usize) -> (Self, Self) {
        let (first, second) = self.out.split_at(Axis(2), samples);
        let first_sample = self.first_sample;
        (
            Self { out: first, first_sample },
            Self { out: second, first_sample: first_sample + samples },
        )
    }

    fn absorb_one(&mut self, frame: usize, samples: Range<usize>, output: usize, block: &Block) {
        let here = samples.start - self.first_sample..samples.end - self.first_sample;
        if output < self.out.dim().1 {
            let mut row = self.out.slice_mut(s![frame, output, here]);
            row.assign(&ArrayView1::from(&block[..samples.len()]));
        }
    }

    fn finish(self) {}

    fn merge((): (), (): ()) {}

    fn cost(&self) -> f64 {
        4.0 * self.out.dim().0 as f64 * self.out.dim().1 as f64
    }

    fn wants_every_frame(&self) -> bool {
        self.out.dim().0 > 1
    }
}
