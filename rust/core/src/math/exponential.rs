//! Exponentials, logarithms and the hyperbolic functions.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use super::{ROUNDER, horner, leading_bits, mul_add, polynomials};

/// Within this, an exponential is a normal number.
pub const EXP_LIMIT: f64 = 700.0;

pub const LN_2_HEAD: f64 = leading_bits(LN_2);
/// The last term is what `LN_2` itself loses to rounding.
pub const LN_2_TAIL: f64 = (LN_2 - LN_2_HEAD) + 2.319_046_813_846_299_6e-17;

/// Splits `exp(x)` into `scale * (1 + excess)`, where `scale` is a power of two.
#[inline(always)]
fn split_exp<const FMA: bool>(x: f64) -> (f64, f64) {
    let shifted = mul_add::<FMA>(x, LOG2_E, ROUNDER);
    let power = shifted - ROUNDER;
    let r = mul_add::<FMA>(power, -LN_2_TAIL, mul_add::<FMA>(power, -LN_2_HEAD, x));
    let scale = f64::from_bits((shifted.to_bits() << 52).wrapping_add(1f64.to_bits()));
    (scale, mul_add::<FMA>(r * r, horner::<FMA, _>(r, &polynomials::EXP), r))
}

/// For `|x| < EXP_LIMIT`.
#[inline(always)]
pub fn exp<const FMA: bool>(x: f64) -> f64 {
    let (scale, excess) = split_exp::<FMA>(x);
    mul_add::<FMA>(scale, excess, scale)
}

/// For `|x| < EXP_LIMIT`.
#[inline(always)]
pub fn expm1<const FMA: bool>(x: f64) -> f64 {
    let (scale, excess) = split_exp::<FMA>(x);
    mul_add::<FMA>(scale, excess, scale - 1.0).copysign(x)
}

/// Whether `x` is positive, finite and not subnormal.
#[inline(always)]
#[expect(clippy::manual_range_contains, reason = "`contains` may branch, and this must vectorise")]
pub fn has_ordinary_log(x: f64) -> bool {
    (x >= f64::MIN_POSITIVE) & (x < f64::INFINITY)
}

/// Where `has_ordinary_log(x)`.
#[inline(always)]
pub fn log<const FMA: bool>(x: f64) -> f64 {
    // x = 2^power * m, with m between 1/√2 and √2.
    let offset = 1f64.to_bits() - FRAC_1_SQRT_2.to_bits();
    let bits = x.to_bits().wrapping_add(offset);
    let power = f64::from_bits(ROUNDER.to_bits() | (bits >> 52)) - (ROUNDER + 1023.0);
    let m = f64::from_bits((bits & (u64::MAX >> 12)) + FRAC_1_SQRT_2.to_bits());
    // ln m = 2 atanh(s), and 2s = f - fs keeps the leading term exact.
    let f = m - 1.0;
    let s = f / (m + 1.0);
    let square = s * s;
    let rest = mul_add::<FMA>(square, horner::<FMA, _>(square, &polynomials::ATANH), -f);
    mul_add::<FMA>(power, LN_2, mul_add::<FMA>(s, rest, f))
}

/// Where `has_ordinary_log(1 + x)`.
#[inline(always)]
pub fn log1p<const FMA: bool>(x: f64) -> f64 {
    let rounded = 1.0 + x;
    (log::<FMA>(rounded) + (x - (rounded - 1.0)) / rounded).copysign(x)
}

/// For `|x| < EXP_LIMIT`.
#[inline(always)]
pub fn sinh<const FMA: bool>(x: f64) -> f64 {
    let grown = expm1::<FMA>(x.abs());
    (0.5 * (grown + grown / (grown + 1.0))).copysign(x)
}

/// For `|x| < EXP_LIMIT`.
#[inline(always)]
pub fn cosh<const FMA: bool>(x: f64) -> f64 {
    let grown = exp::<FMA>(x.abs());
    mul_add::<FMA>(0.5, grown, 0.5 / grown)
}

/// For `|x| < EXP_LIMIT / 2`.
#[inline(always)]
pub fn tanh<const FMA: bool>(x: f64) -> f64 {
    let grown = expm1::<FMA>(2.0 * x.abs());
    (grown / (grown + 2.0)).copysign(x)
}
