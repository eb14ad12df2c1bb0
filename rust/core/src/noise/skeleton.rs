//! The plan of a Brownian bridge: where it halves a path, and how it turns the normals first.
//!
//! The bridge is an orthogonal map from normals, coarse to fine, to the steps of some motions. A few
//! reflections before it put chosen directions first, at a cost that is linear in the steps, as in
//! Irrgeher and Leobacher's "Fast orthogonal transforms for pricing derivatives with quasi-Monte
//! Carlo".

use std::collections::VecDeque;

use crate::error::{Result, require};

/// The skeleton of all the motions together has at most this many blocks, or one a motion.
const MOST_BLOCKS: usize = 128;
/// A direction is passed over if the earlier ones leave under this share of its length.
const LEAST_NEW: f64 = 1e-6;

/// How a stage's normal draws make up Brownian paths.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// When each repeat starts, and then when the last ends. It is empty if they are equally long.
    pub times: Vec<f64>,
    /// The directions that the first normals should move the paths in. Each has a weight by repeat,
    /// and then by normal draw. Only its mean drift on each of the skeleton's segments counts.
    pub leading: Vec<Vec<f64>>,
    /// Whether the paths have no noise at all along the first.
    pub holds_first: bool,
}

/// The cut of one segment in two. The earlier part is the next new segment.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    pub parent: usize,
    pub start: usize,
    pub middle: usize,
    pub end: usize,
}

/// The segments that are laid out before the first step is taken.
#[derive(Clone, Debug)]
pub struct Skeleton {
    times: Vec<f64>,
    pub(super) motions: usize,
    pub(super) cuts: Vec<Cut>,
    /// For each segment in order of time, the step at which it ends and its number.
    pub(super) segments: Vec<(usize, usize)>,
    /// Householder's vectors, of length √2. Each starts one normal later than the last.
    pub(super) mirrors: Vec<Vec<f64>>,
    pub(super) holds_first: bool,
}

impl Skeleton {
    /// Plans the bridge for so many steps of so many motions.
    pub fn new(steps: usize, motions: usize, layout: &Layout) -> Result<Self> {
        require(steps > 0 && motions > 0, "a bridge needs a step and a motion")?;
        let times = layout.times.clone();
        let rises = times.len() == steps + 1 && times.is_sorted_by(|a, b| a < b);
        require(times.is_empty() || rises, "a bridge needs a rising time for each step's ends")?;
        let count = (MOST_BLOCKS / motions).clamp(1, steps);
        let (mut spans, mut cuts, mut queue) = (vec![(0, steps)], vec![], VecDeque::from([0]));
        while let Some(parent) = queue.pop_front().filter(|_| spans.len() < count) {
            let (start, end) = spans[parent];
            if end - start > 1 {
                let middle = middle_of(&times, start, end);
                cuts.push(Cut { parent, start, middle, end });
                queue.extend([spans.len(), parent]);
                spans[parent].0 = middle;
                spans.push((start, middle));
            }
        }
        let mut segments: Vec<_> = spans.iter().map(|span| span.1).zip(0..).collect();
        segments.sort_unstable();
        let holds_first = layout.holds_first;
        let mut skeleton = Self { times, motions, cuts, segments, mirrors: vec![], holds_first };
        for direction in &layout.leading {
            let is_sound = Some(direction.len()) == steps.checked_mul(motions)
                && direction.iter().all(|weight| weight.is_finite());
            require(is_sound, "a direction needs a finite weight for each normal of each repeat")?;
            skeleton.put_next(direction);
            require(!skeleton.mirrors.is_empty(), "the first direction must not be zero")?;
        }
        require(!holds_first || !skeleton.mirrors.is_empty(), "there is no direction to hold")?;
        Ok(skeleton)
    }

    /// The step at which each segment ends.
    pub fn ends(&self) -> Vec<usize> {
        self.segments.iter().map(|&(end, _)| end).collect()
    }

    /// How long some steps take together. Equal steps each take 1.
    pub(super) fn span(&self, start: usize, end: usize) -> f64 {
        if self.times.is_empty() {
            (end - start) as f64
        } else {
            self.times[end] - self.times[start]
        }
    }

    pub(super) fn steps(&self) -> usize {
        self.segments[self.segments.len() - 1].0
    }

    pub(crate) fn is_turned(&self) -> bool {
        !self.mirrors.is_empty()
    }

    /// The work of the reflections, in units of one addition.
    pub(crate) fn cost(&self) -> usize {
        self.mirrors.iter().map(|mirror| 2 * mirror.len()).sum()
    }

    /// Adds the reflection that gives the next normal what is new in a direction.
    fn put_next(&mut self, direction: &[f64]) {
        let mut rest = self.normals_of(direction);
        let whole = length(&rest);
        for mirror in &self.mirrors {
            let along: f64 = mirror.iter().zip(&rest).map(|(m, x)| m * x).sum();
            rest = mirror.iter().zip(&rest).skip(1).map(|(m, x)| x - along * m).collect();
        }
        let new = length(&rest);
        if new > LEAST_NEW * whole {
            rest[0] += new.copysign(rest[0]);
            let scale = std::f64::consts::SQRT_2 / length(&rest);
            self.mirrors.push(rest.iter().map(|x| scale * x).collect());
        }
    }

    /// The normals from which the bridge makes the nearest path to a direction.
    fn normals_of(&self, direction: &[f64]) -> Vec<f64> {
        let drift = |motion: usize, start: usize, end: usize| {
            let rise = |k: usize| direction[k * self.motions + motion] * self.span(k, k + 1).sqrt();
            (start..end).map(rise).sum::<f64>() / self.span(start, end)
        };
        let steps = self.steps();
        let totals = (0..self.motions).map(|k| self.span(0, steps).sqrt() * drift(k, 0, steps));
        let contrasts = self.cuts.iter().flat_map(|&Cut { start, middle, end, .. }| {
            let (early, late) = (self.span(start, middle), self.span(middle, end));
            let spread = (early * late / self.span(start, end)).sqrt();
            (0..self.motions)
                .map(move |k| spread * (drift(k, start, middle) - drift(k, middle, end)))
        });
        totals.chain(contrasts).collect()
    }
}

/// The end of a step inside a span that lies nearest to half way through it.
fn middle_of(times: &[f64], start: usize, end: usize) -> usize {
    if times.is_empty() {
        return start.midpoint(end);
    }
    let half = times[start].midpoint(times[end]);
    let after = start + times[start..end].partition_point(|&time| time < half);
    let nearest = if times[after] - half < half - times[after - 1] { after } else { after - 1 };
    nearest.clamp(start + 1, end - 1)
}

fn length(vector: &[f64]) -> f64 {
    vector.iter().map(|x| x * x).sum::<f64>().sqrt()
}
