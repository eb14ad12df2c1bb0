//! The error function and its complement.

use super::{exp, horner, leading_bits, mul_add, polynomials};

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
