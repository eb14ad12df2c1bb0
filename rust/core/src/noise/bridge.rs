//! The Brownian bridge, which gives the first Sobol dimensions the largest say in a path.
//!
//! Only a skeleton of segments is laid out ahead, so memory does not grow with the steps. The
//! steps inside a segment are drawn as they come, conditioned on its total.

use crate::block::{Block, LANES};
use crate::math::mul_add;
use crate::simd::{Kernel, Level};

/// The skeleton of all the motions together has at most this many blocks, or one a motion.
const SKELETON: usize = 128;

#[derive(Default)]
#[allow(clippy::vec_box)]
pub struct Bridge {
    /// For each segment in order of time, the step at which it ends and its number in `totals`.
    segments: Vec<(usize, usize)>,
    /// By segment and then motion, the sum of the standard normals not yet handed out.
    totals: Vec<Box<Block>>,
    motions: usize,
}

impl Bridge {
    /// Draws the skeleton by halving, from `normal`'s blocks in order of importance.
    pub fn lay_out(
        &mut self,
        level: Level,
        steps: usize,
        motions: usize,
        mut normal: impl FnMut(&mut Block),
    ) {
        let count = (SKELETON / motions).clamp(1, steps);
        self.motions = motions;
        self.totals.resize_with(count * motions, Block::boxed);
        for total in &mut self.totals[..motions] {
            normal(total);
            level.run(Scale((steps as f64).sqrt(), total));
        }
        let mut spans = vec![(0, steps)];
        let mut queue = std::collections::VecDeque::from([0]);
        while let Some(parent) = queue.pop_front().filter(|_| spans.len() < count) {
            let (start, end) = spans[parent];
            let (steps, early) = (end - start, (end - start) / 2);
            if early > 0 {
                let (old, new) = self.totals.split_at_mut(spans.len() * motions);
                for (total, out) in old[parent * motions..].iter_mut().zip(&mut new[..motions]) {
                    normal(out);
                    level.run(Split { steps, early, total, out });
                }
                queue.extend([spans.len(), parent]);
                spans[parent].0 += early;
                spans.push((start, start + early));
            }
        }
        self.segments = spans.iter().enumerate().map(|(number, span)| (span.1, number)).collect();
        self.segments.sort_unstable();
    }

    /// The steps from `step` to the end of its segment, and one motion's sum over them.
    pub fn remaining(&mut self, step: usize, motion: usize) -> (usize, &mut Box<Block>) {
        let (end, number) = self.segments[self.segments.partition_point(|&(end, _)| end <= step)];
        (end - step, &mut self.totals[number * self.motions + motion])
    }
}

struct Scale<'a>(f64, &'a mut Block);

impl Kernel for Scale<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        self.1.iter_mut().for_each(|x| *x *= self.0);
    }
}

/// Takes the sum of the `early` steps out of a `total` of `steps` standard normals.
pub struct Split<'a> {
    pub steps: usize,
    pub early: usize,
    pub total: &'a mut Block,
    /// A fresh standard normal, which becomes that sum.
    pub out: &'a mut Block,
}

impl Kernel for Split<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let share = self.early as f64 / self.steps as f64;
        split::<FMA>(
            share,
            (share * (self.steps - self.early) as f64).sqrt(),
            self.total,
            self.out,
        );
    }
}

/// As arguments, the two blocks are known not to overlap.
#[inline(always)]
fn split<const FMA: bool>(share: f64, spread: f64, total: &mut Block, out: &mut Block) {
    for i in 0..LANES {
        out[i] = mul_add::<FMA>(share, total[i], spread * out[i]);
        total[i] -= out[i];
    }
}
