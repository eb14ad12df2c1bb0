//! The error function, and the normal law's quantile.

use super::{exp, horner, leading_bits, log, mul_add, paired_horner, polynomials};
use crate::block::{Block, LANES, lanes_in};

/// Within the first, `exp(-x²)` is a normal number. Past the second, it is zero.
const ERF_LIMITS: [f64; 2] = [26.0, 27.5];

/// Whether `erfc(x)` is zero or a normal number. A smoothed payoff is often far out in a tail.
#[inline(always)]
pub fn has_ordinary_erfc(x: f64) -> bool {
    (x.abs() < ERF_LIMITS[0]) | (x.abs() > ERF_LIMITS[1])
}

/// Where `has_ordinary_erfc(x)`, with a small relative error in the tail too.
#[inline(always)]
pub fn erfc<const FMA: bool>(x: f64) -> f64 {
    let is_near = x.abs() < ERF_LIMITS[0];
    let size = if is_near { x.abs() } else { 0.0 };
    // Rounding x² would cost x² units in the last place, so its rounding error is put back.
    let square = size * size;
    let lost = if FMA {
        size.mul_add(size, -square)
    } else {
        let head = leading_bits(size);
        (head * head - square) + (size - head) * (size + head)
    };
    let decay = exp::<FMA>(-square);
    let flat = paired_horner::<FMA, _>((size - 4.0) / (size + 4.0), &polynomials::ERFC);
    let tail = mul_add::<FMA>(-lost, decay, decay) / mul_add::<FMA>(2.0, size, 1.0) * flat;
    let tail = if is_near { tail } else { 0.0 };
    if x < 0.0 { 2.0 - tail } else { tail }
}

/// Where `has_ordinary_erfc(x)`.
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

/// The normal quantile, where `is_central(u)`. A root and a ratio cost less than a logarithm would.
#[inline(always)]
pub fn ndtri<const FMA: bool>(u: f64) -> f64 {
    let ([above, below], root) = (&polynomials::NDTRI, (u * (1.0 - u)).sqrt());
    (u - 0.5) * horner::<FMA, _>(root, above) / horner::<FMA, _>(root, below)
}

/// The normal quantile outside the centre.
#[inline(always)]
pub fn ndtri_tail<const FMA: bool>(u: f64) -> f64 {
    let tail = u.min(1.0 - u);
    if tail.is_nan() || tail <= 0.0 {
        return if tail == 0.0 { f64::INFINITY.copysign(u - 0.5) } else { f64::NAN };
    }
    let square = -2.0 * libm::log(tail);
    let ratio = paired_horner::<FMA, _>(log::<FMA>(square) - 5.0, &polynomials::NDTRI_TAIL);
    (ratio * square.sqrt()).copysign(u - 0.5)
}

/// The normal quantile of a block of probabilities.
#[inline(always)]
pub fn ndtri_block<const FMA: bool>(u: &Block, out: &mut Block) {
    for i in 0..LANES {
        out[i] = ndtri::<FMA>(u[i]);
    }
    for i in lanes_in(u.lanes_where(|u| !is_central(u))) {
        out[i] = ndtri_tail::<FMA>(u[i]);
    }
}
