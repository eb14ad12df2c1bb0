//! Basis functions as products of factors: their table, and sums over them.
//!
//! A tape computes the factors, such as each variable's polynomials by their recurrence. The
//! many products of a multivariate basis are formed here and never occupy a register.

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
        Ok(Self { factor_count, factors, spans })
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
        self.factors.len() + self.size()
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
        let (whole, rest) = self.target[..self.lanes].as_chunks::<STRIP>();
        for (term, total) in self.sums.iter_mut().enumerate() {
            let mut sum = [0.0; STRIP];
            for (strip, target) in whole.iter().enumerate() {
                let product = self.terms.product(term, self.factors, strip);
                for i in 0..STRIP {
                    sum[i] = mul_add::<FMA>(product[i], target[i], sum[i]);
                }
            }
            if !rest.is_empty() {
                // Every index is fixed, so that the sums stay in vector registers.
                let product = self.terms.product(term, self.factors, whole.len());
                let target = &self.target.as_chunks::<STRIP>().0[whole.len()];
                for i in 0..STRIP {
                    let added = mul_add::<FMA>(product[i], target[i], sum[i]);
                    sum[i] = if i < rest.len() { added } else { sum[i] };
                }
            }
            let eighths: [f64; 8] =
                std::array::from_fn(|i| (sum[i] + sum[i + 8]) + (sum[i + 16] + sum[i + 24]));
            *total += eighths.iter().sum::<f64>();
        }
    }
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
        for (strip, out) in out.as_chunks_mut::<STRIP>().0.iter_mut().enumerate() {
            let mut sum = [0.0; STRIP];
            if shared {
                for (term, &coefficient) in row(start[0])[..terms.size()].iter().enumerate() {
                    let product = terms.product(term, factors, strip);
                    for i in 0..STRIP {
                        sum[i] = mul_add::<FMA>(coefficient, product[i], sum[i]);
                    }
                }
                *out = sum;
            } else {
                let rows: [&[f64]; STRIP] = std::array::from_fn(|i| row(start[strip * STRIP + i]));
                out.fill(0.0);
                for term in 0..terms.size() {
                    let product = terms.product(term, factors, strip);
                    for ((out, row), product) in out.iter_mut().zip(rows).zip(product) {
                        *out = mul_add::<FMA>(row[term], product, *out);
                    }
                }
            }
        }
    }
}
