//! The error function, and the normal law's quantile.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use super::{exp, horner, leading_bits, log, mul_add, polynomials};
use crate::block::{Block, LANES};

/// Within this, `exp(-x²)` is a normal number.
pub const ERF_LIMIT: f64 = 26.0;

/// For `|x| < ERF_LIMIT`, with a small relative error in the tail too.
#[inline(always)]
pub fn erfc<const FMA: bool>(x: f64) -> f64 {
    let size = x.abs();
    // Rounding x² would cost x² units in the last place, so its rounding error is put back.
    let square = size * size;
    let lost = if FMA {
        size.mul_add(size, -square)
    } else {
        let head = leading_bits(size);
        (head * head - square) + (size - head) * (size + head)
    };
    let decay = exp::<FMA>(-square);
    let flat = horner::<FMA, _>((size - 4.0) / (size + 4.0), &polynomials::ERFC);
    let tail = mul_add::<FMA>(-lost, decay, decay) * flat / mul_add::<FMA>(2.0, size, 1.0);
    if x < 0.0 { 2.0 - tail } else { tail }
}

/// For `|x| < ERF_LIMIT`.
#[inline(always)]
pub fn erf<const FMA: bool>(x: f64) -> f64 {
    let near = x * horner::<FMA, _>(x * x, &polynomials::ERF);
    let far = (1.0 - erfc::<FMA>(x.abs())).copysign(x);
    if x.abs() <= 1.0 { near } else { far }
}

/// Whether `u` is further than about 0.0005 from 0 and 1.
#[inline(always)]
pub fn is_central(u: f64) -> bool {
    u * (1.0 - u) > 4.83e-4
}

/// The normal quantile, where `is_central(u)`. The change of variable is Giles's.
#[inline(always)]
pub fn ndtri<const FMA: bool>(u: f64) -> f64 {
    let depth = -3.125 - log::<FMA>(4.0 * u * (1.0 - u));
    // Two short chains of products overlap in the CPU, where one long one would stall it.
    let square = depth * depth;
    let even = horner::<FMA, _>(square, &polynomials::NDTRI_EVEN);
    (u - 0.5) * mul_add::<FMA>(depth, horner::<FMA, _>(square, &polynomials::NDTRI_ODD), even)
}

/// The normal quantile outside the centre, by Newton's method on the logarithm of the tail.
#[cold]
pub fn ndtri_tail(u: f64) -> f64 {
    let tail = u.min(1.0 - u);
    if tail.is_nan() || tail <= 0.0 {
        return if tail == 0.0 { f64::INFINITY.copysign(u - 0.5) } else { f64::NAN };
    }
    let depth = -2.0 * libm::log(tail);
    let mut z = (depth - libm::log(2.0 * PI * depth)).sqrt();
    for _ in 0..3 {
        if tail < 1e-290 {
            // Here `erfc` would underflow, and its asymptotic series is exact enough.
            let series = horner::<false, _>(1.0 / (z * z), &[105.0, -15.0, 3.0, -1.0, 1.0]);
            z = (depth - libm::log(2.0 * PI * z * z) + 2.0 * libm::log(series)).sqrt();
            continue;
        }
        let beyond = 0.5 * libm::erfc(z * FRAC_1_SQRT_2);
        z +=
            (libm::log(beyond) + depth / 2.0) * beyond * (2.0 * PI).sqrt() * libm::exp(z * z / 2.0);
    }
    z.copysign(u - 0.5)
}

/// The normal quantile of a block of probabilities.
#[inline(always)]
pub fn ndtri_block<const FMA: bool>(u: &Block, out: &mut Block) {
    let mut all_central = true;
    for i in 0..LANES {
        out[i] = ndtri::<FMA>(u[i]);
        all_central &= is_central(u[i]);
    }
    if !all_central {
        (0..LANES).filter(|&i| !is_central(u[i])).for_each(|i| out[i] = ndtri_tail(u[i]));
    }
}
