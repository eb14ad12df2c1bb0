//! The Brownian bridge, which gives the first Sobol dimensions the largest say in a path.
//!
//! Only a skeleton of segments is laid out ahead, so memory does not grow with the steps. The
//! steps inside a segment are drawn as they come, conditioned on its total.

use std::mem::swap;

use super::skeleton::{Cut, Skeleton};
use crate::block::{Block, LANES};
use crate::math::mul_add;
use crate::simd::{Kernel, Level};

#[derive(Clone, Default)]
#[allow(clippy::vec_box)]
pub struct Bridge {
    /// By segment and then motion, the motion's change that is not yet handed out.
    pub(super) totals: Vec<Box<Block>>,
    /// The segment that the last step lay in, counted in order of time.
    segment: usize,
}

impl Bridge {
    /// Draws the skeleton by halving, from `normal`'s blocks in order of importance.
    pub fn lay_out(&mut self, level: Level, plan: &Skeleton, mut normal: impl FnMut(&mut Block)) {
        let motions = plan.motions;
        self.segment = 0;
        self.totals.resize_with(plan.segments.len() * motions, Block::boxed);
        let (held, drawn) = self.totals.split_at_mut(usize::from(plan.holds_first));
        held.iter_mut().for_each(|block| block.fill(0.0));
        drawn.iter_mut().for_each(|block| normal(block));
        for (first, mirror) in plan.mirrors.iter().enumerate().rev() {
            level.run(Reflect { mirror, normals: &mut self.totals[first..] });
        }
        for total in &mut self.totals[..motions] {
            level.run(Scale(plan.span(0, plan.steps()).sqrt(), total));
        }
        for (&Cut { parent, start, middle, end }, made) in plan.cuts.iter().zip(1..) {
            let (early, late) = (plan.span(start, middle), plan.span(middle, end));
            let (old, new) = self.totals.split_at_mut(made * motions);
            for (total, out) in old[parent * motions..].iter_mut().zip(&mut new[..motions]) {
                level.run(Split { early, late, total, out });
            }
        }
    }

    /// Hands out a motion's standard normal for each step in turn. `fresh` draws one if need be.
    pub fn step(
        &mut self,
        level: Level,
        plan: &Skeleton,
        (step, motion): (usize, usize),
        fresh: impl FnOnce(&mut Block),
        out: &mut Box<Block>,
    ) {
        self.segment += usize::from(plan.segments[self.segment].0 == step);
        let (end, number) = plan.segments[self.segment];
        let (total, early) =
            (&mut self.totals[number * plan.motions + motion], plan.span(step, step + 1));
        if step + 1 == end {
            swap(out, total);
        } else {
            fresh(out);
            level.run(Split { early, late: plan.span(step + 1, end), total, out });
        }
        if early != 1.0 {
            level.run(Scale(early.sqrt().recip(), out));
        }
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

/// Takes a motion's change over an `early` time out of its `total` over that and a `late` one.
struct Split<'a> {
    early: f64,
    late: f64,
    total: &'a mut Block,
    /// A fresh standard normal, which becomes that change.
    out: &'a mut Block,
}

impl Kernel for Split<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let share = self.early / (self.early + self.late);
        split::<FMA>(share, (share * self.late).sqrt(), self.total, self.out);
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

    use super::super::Layout;
    use super::*;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn the_paths_are_orthonormal_and_the_first_two_span_the_directions(
            steps in 2..40usize,
            motions in 1..4usize,
            weights in prop::collection::vec(-1.0..1.0f64, 240),
            is_even: bool,
        ) {
            let size = steps * motions;
            let leading = vec![weights[..size].to_vec(), weights[120..][..size].to_vec()];
            let time = |k: usize| weights[..k].iter().map(|weight| (4.0 * weight).exp()).sum();
            let times = if is_even { vec![] } else { (0..=steps).map(time).collect() };
            let layout = Layout { times, leading, holds_first: false };
            let plan = Skeleton::new(steps, motions, &layout).expect("sound directions");
            // Lane k has its k-th normal 1, and the others 0.
            let (mut bridge, mut lane) = (Bridge::default(), 0);
            bridge.lay_out(Level::preferred(), &plan, |block| {
                block.fill(0.0);
                block[lane] = 1.0;
                lane += 1;
            });
            let mut entries = vec![Block::boxed(); size];
            for (i, out) in entries.iter_mut().enumerate() {
                let place = (i / motions, i % motions);
                bridge.step(Level::preferred(), &plan, place, |_| unreachable!(), out);
            }
            let paths: Vec<Vec<f64>> =
                (0..size).map(|k| entries.iter().map(|entry| entry[k]).collect()).collect();
            let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(x, y)| x * y).sum::<f64>();
            for (j, k) in (0..size).flat_map(|j| (0..=j).map(move |k| (j, k))) {
                prop_assert!((dot(&paths[j], &paths[k]) - f64::from(j == k)).abs() < 1e-12);
            }
            for (count, direction) in (1..).zip(&layout.leading) {
                let within: f64 = paths[..count].iter().map(|own| dot(own, direction).powi(2)).sum();
                prop_assert!((within - dot(direction, direction)).abs() < 1e-10);
            }
        }
    }
}
