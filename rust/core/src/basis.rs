//! Basis functions as products of factors: their table, and sums over them.
//!
//! A tape computes the factors, such as each variable's polynomials by their recurrence. The
//! many products of a multivariate basis are formed here and never occupy a register. Products
//! that differ only in their last factor share the rest, so a sum takes about one operation a term.

use std::collections::BTreeMap;
use std::ops::Range;

use ndarray::ArrayViewMut1;

use crate::block::{Block, LANES};
use crate::error::{Result, require};
use crate::math::mul_add;
use crate::simd::Kernel;

/// Lanes whose running product fits in vector registers.
const STRIP: usize = 32;

/// Which factors multiply to give each basis function. An empty product is 1.
#[derive(Clone, Debug)]
pub struct Terms {
    factor_count: usize,
    factors: Vec<u32>,
    spans: Vec<Range<usize>>,
    groups: Vec<Group>,
}

/// Terms whose factors are the same but for the last.
#[derive(Clone, Debug)]
struct Group {
    shared: Vec<u32>,
    /// Each term's number and its last factor, which an empty product lacks.
    members: Vec<(usize, Option<u32>)>,
}

/// What an empty product has for a factor.
static ONES: Block = Block([1.0; LANES]);

#[inline(always)]
fn factor_or_one<'a>(factors: &[&'a Block], number: Option<u32>) -> &'a Block {
    number.map_or(&ONES, |number| factors[number as usize])
}

impl Terms {
    /// Takes, for each basis function, the numbers of its factors out of `factor_count`.
    pub fn new<T: IntoIterator<Item = u32>>(
        factor_count: usize,
        terms: impl IntoIterator<Item = T>,
    ) -> Result<Self> {
        let (mut factors, mut spans) = (Vec::new(), Vec::new());
        for term in terms {
            let start = factors.len();
            factors.extend(term);
            spans.push(start..factors.len());
        }
        require(!spans.is_empty(), "a basis needs at least one function")?;
        let known = factors.iter().all(|&factor| (factor as usize) < factor_count);
        require(known, "a term names a factor that does not exist")?;
        let mut grouped = BTreeMap::<_, Vec<_>>::new();
        for (term, span) in spans.iter().enumerate() {
            let own = &factors[span.clone()];
            let shared = &own[..own.len().saturating_sub(1)];
            grouped.entry(shared.to_vec()).or_default().push((term, own.last().copied()));
        }
        let groups = grouped.into_iter().map(|(shared, members)| Group { shared, members });
        Ok(Self { factor_count, factors, spans, groups: groups.collect() })
    }

    /// The number of basis functions.
    pub fn size(&self) -> usize {
        self.spans.len()
    }

    /// The number of factors they are made from.
    pub fn factor_count(&self) -> usize {
        self.factor_count
    }

    /// The multiplications and additions in one sum over the basis.
    pub(crate) fn operations(&self) -> usize {
        self.groups.iter().map(|group| 2 * (group.members.len() + group.shared.len())).sum()
    }

    /// Basis function `term` on strip number `strip` of a block.
    #[inline(always)]
    fn product(&self, term: usize, factors: &[&Block], strip: usize) -> [f64; STRIP] {
        let values = |factor: u32| &factors[factor as usize].as_chunks::<STRIP>().0[strip];
        let Some((&first, rest)) = self.factors[self.spans[term].clone()].split_first() else {
            return [1.0; STRIP];
        };
        let mut product = *values(first);
        for &factor in rest {
            let values = values(factor);
            for i in 0..STRIP {
                product[i] *= values[i];
            }
        }
        product
    }

    /// Adds the sum over the basis on one strip, with a coefficient for each term and lane.
    #[inline(always)]
    fn add_sum<const FMA: bool>(
        &self,
        factors: &[&Block],
        strip: usize,
        coefficient: impl Fn(usize, usize) -> f64,
        out: &mut [f64; STRIP],
    ) {
        let on_strip = |number| &factor_or_one(factors, number).as_chunks::<STRIP>().0[strip];
        for Group { shared, members } in &self.groups {
            let mut sum = [0.0; STRIP];
            for &(term, last) in members {
                let values = on_strip(last);
                for i in 0..STRIP {
                    sum[i] = mul_add::<FMA>(coefficient(term, i), values[i], sum[i]);
                }
            }
            for &factor in shared {
                let values = on_strip(Some(factor));
                (0..STRIP).for_each(|i| sum[i] *= values[i]);
            }
            (0..STRIP).for_each(|i| out[i] += sum[i]);
        }
    }
}

/// Writes one basis function's values on a block.
pub struct Tabulate<'a> {
    pub terms: &'a Terms,
    pub term: usize,
    pub factors: &'a [&'a Block],
    pub out: &'a mut [f64; LANES],
}

impl Kernel for Tabulate<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        for (strip, out) in self.out.as_chunks_mut::<STRIP>().0.iter_mut().enumerate() {
            *out = self.terms.product(self.term, self.factors, strip);
        }
    }
}

/// Adds to each term's sum its products with a target, over the first `lanes` lanes.
pub struct Project<'a> {
    pub terms: &'a Terms,
    pub factors: &'a [&'a Block],
    pub target: &'a Block,
    pub lanes: usize,
    pub sums: ArrayViewMut1<'a, f64>,
}

impl Kernel for Project<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(mut self) {
        for Group { shared, members } in &self.terms.groups {
            let mut weighted = self.target.0;
            for &factor in shared {
                let values = self.factors[factor as usize];
                (0..LANES).for_each(|i| weighted[i] *= values[i]);
            }
            for &(term, last) in members {
                let values = factor_or_one(self.factors, last);
                self.sums[term] += dot::<FMA>(&weighted[..self.lanes], &values[..self.lanes]);
            }
        }
    }
}

#[inline(always)]
fn dot<const FMA: bool>(first: &[f64], second: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (first.as_chunks::<STRIP>(), second.as_chunks::<STRIP>());
    let mut sum = [0.0; STRIP];
    for (a, b) in a.iter().zip(b) {
        for i in 0..STRIP {
            sum[i] = mul_add::<FMA>(a[i], b[i], sum[i]);
        }
    }
    let eighths: [f64; 8] =
        std::array::from_fn(|i| (sum[i] + sum[i + 8]) + (sum[i + 16] + sum[i + 24]));
    let halves: [f64; 4] = std::array::from_fn(|i| eighths[i] + eighths[i + 4]);
    a_rest.iter().zip(b_rest).map(|(a, b)| a * b).chain(halves).sum()
}

/// Sums the basis against the coefficients that start at `table[start]`, lane by lane.
pub struct Expand<'a> {
    pub terms: &'a Terms,
    pub factors: &'a [&'a Block],
    /// At least as long as the basis.
    pub table: &'a [f64],
    pub start: &'a Block,
    pub out: &'a mut Block,
}

impl Kernel for Expand<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let Self { terms, factors, table, start, out } = self;
        // The cast saturates and sends NaN to zero, so every lane reads inside the table.
        let row = |start: f64| &table[(start as usize).min(table.len() - terms.size())..];
        let shared = start.iter().fold(true, |shared, &lane| shared & (lane == start[0]));
        out.fill(0.0);
        for (strip, out) in out.as_chunks_mut::<STRIP>().0.iter_mut().enumerate() {
            if shared {
                let row = row(start[0]);
                terms.add_sum::<FMA>(factors, strip, |term, _| row[term], out);
            } else {
                let rows: [&[f64]; STRIP] = std::array::from_fn(|i| row(start[strip * STRIP + i]));
                terms.add_sum::<FMA>(factors, strip, |term, lane| rows[lane][term], out);
            }
        }
    }
}
