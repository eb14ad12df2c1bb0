//! The Brownian bridge, which gives the first Sobol dimensions the largest say in a path.
//!
//! Only a skeleton of segments is laid out ahead, so memory does not grow with the steps. The
//! steps inside a segment are drawn as they come, conditioned on its total.

use super::skeleton::{Cut, Skeleton};
use crate::block::{Block, LANES};
use crate::math::mul_add;
use crate::simd::{Kernel, Level};

#[derive(Clone, Default)]
#[allow(clippy::vec_box)]
pub struct Bridge {
    /// By segment and then motion, the sum of the standard normals not yet handed out.
    totals: Vec<Box<Block>>,
}

impl Bridge {
    /// Draws the skeleton by halving, from `normal`'s blocks in order of importance.
    pub fn lay_out(&mut self, level: Level, plan: &Skeleton, mut normal: impl FnMut(&mut Block)) {
        let motions = plan.motions;
        self.totals.resize_with(plan.segments.len() * motions, Block::boxed);
        let (held, drawn) = self.totals.split_at_mut(usize::from(plan.holds_first));
        held.iter_mut().for_each(|block| block.fill(0.0));
        drawn.iter_mut().for_each(|block| normal(block));
        for (first, mirror) in plan.mirrors.iter().enumerate().rev() {
            level.run(Reflect { mirror, normals: &mut self.totals[first..] });
        }
        for total in &mut self.totals[..motions] {
            level.run(Scale((plan.steps as f64).sqrt(), total));
        }
        for (&Cut { parent, steps, early, .. }, made) in plan.cuts.iter().zip(1..) {
            let (old, new) = self.totals.split_at_mut(made * motions);
            for (total, out) in old[parent * motions..].iter_mut().zip(&mut new[..motions]) {
                level.run(Split { steps, early, total, out });
            }
        }
    }

    /// The steps from `step` to the end of its segment, and one motion's sum over them.
    pub fn remaining(
        &mut self,
        plan: &Skeleton,
        step: usize,
        motion: usize,
    ) -> (usize, &mut Box<Block>) {
        let (end, number) = plan.segments[plan.segments.partition_point(|&(end, _)| end <= step)];
        (end - step, &mut self.totals[number * plan.motions + motion])
    }
}

/// Householder's reflection of each lane's normals.
struct Reflect<'a> {
    mirror: &'a [f64],
    normals: &'a mut [Box<Block>],
}

impl Kernel for Reflect<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let mut along = Block([0.0; LANES]);
        for (&share, normal) in self.mirror.iter().zip(self.normals.iter()) {
            add_multiple::<FMA>(share, normal, &mut along);
        }
        for (&share, normal) in self.mirror.iter().zip(self.normals) {
            add_multiple::<FMA>(-share, &along, normal);
        }
    }
}

#[inline(always)]
fn add_multiple<const FMA: bool>(share: f64, from: &Block, to: &mut Block) {
    for i in 0..LANES {
        to[i] = mul_add::<FMA>(share, from[i], to[i]);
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::Directions;
    use super::*;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn the_paths_are_orthonormal_and_the_first_two_span_the_directions(
            steps in 2..40usize,
            motions in 1..4usize,
            weights in prop::collection::vec(-1.0..1.0f64, 240),
        ) {
            let size = steps * motions;
            let leading = vec![weights[..size].to_vec(), weights[120..][..size].to_vec()];
            let directions = Directions { leading, holds_first: false };
            let plan = Skeleton::new(steps, motions, &directions).expect("sound directions");
            // Lane k has its k-th normal 1, and the others 0.
            let (mut bridge, mut lane) = (Bridge::default(), 0);
            bridge.lay_out(Level::preferred(), &plan, |block| {
                block.fill(0.0);
                block[lane] = 1.0;
                lane += 1;
            });
            let mut entry = |k, i| bridge.remaining(&plan, i / motions, i % motions).1[k];
            let paths: Vec<Vec<f64>> =
                (0..size).map(|k| (0..size).map(|i| entry(k, i)).collect()).collect();
            let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(x, y)| x * y).sum::<f64>();
            for (j, k) in (0..size).flat_map(|j| (0..=j).map(move |k| (j, k))) {
                prop_assert!((dot(&paths[j], &paths[k]) - f64::from(j == k)).abs() < 1e-12);
            }
            for (count, direction) in (1..).zip(&directions.leading) {
                let within: f64 = paths[..count].iter().map(|own| dot(own, direction).powi(2)).sum();
                prop_assert!((within - dot(direction, direction)).abs() < 1e-10);
            }
        }
    }
}
