//! Elementary functions written without branches, so that loops over them vectorise.
//!
//! Each is valid on a stated range of ordinary arguments. The tape sends the rare argument
//! outside it, NaN included, to `libm`.

mod exponential;
mod gaussian;
pub mod polynomials;
mod trigonometric;

pub use exponential::*;
pub use gaussian::*;
pub use trigonometric::*;

/// Adding this rounds a small number to an integer, which then stands in the low bits.
pub const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;

/// `a * b + c`, with one rounding where the CPU can.
#[inline(always)]
pub fn mul_add<const FMA: bool>(a: f64, b: f64, c: f64) -> f64 {
    if FMA { a.mul_add(b, c) } else { a * b + c }
}

/// The larger argument, or NaN if either is, as in NumPy.
#[inline(always)]
pub fn maximum(a: f64, b: f64) -> f64 {
    if (a > b) | a.is_nan() { a } else { b }
}

/// The smaller argument, or NaN if either is, as in NumPy.
#[inline(always)]
pub fn minimum(a: f64, b: f64) -> f64 {
    if (a < b) | a.is_nan() { a } else { b }
}

/// A polynomial whose coefficients run from the highest power down.
#[inline(always)]
fn horner<const FMA: bool, const N: usize>(x: f64, coefficients: &[f64; N]) -> f64 {
    let mut sum = coefficients[0];
    for &coefficient in &coefficients[1..] {
        sum = mul_add::<FMA>(sum, x, coefficient);
    }
    sum
}

/// The same for an even `N`, by two short chains of products. They overlap in the CPU, where one
/// long one would stall it.
#[inline(always)]
fn paired_horner<const FMA: bool, const N: usize>(x: f64, coefficients: &[f64; N]) -> f64 {
    const { assert!(N.is_multiple_of(2)) };
    let (square, mut odd, mut even) = (x * x, coefficients[0], coefficients[1]);
    for k in 1..N / 2 {
        odd = mul_add::<FMA>(odd, square, coefficients[2 * k]);
        even = mul_add::<FMA>(even, square, coefficients[2 * k + 1]);
    }
    mul_add::<FMA>(odd, x, even)
}

/// `x` with the low half of its significand cleared, so that its square is exact.
#[inline(always)]
const fn leading_bits(x: f64) -> f64 {
    f64::from_bits(x.to_bits() & (u64::MAX << 27))
}
