//! The circular functions.

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, SQRT_2};

use super::{ROUNDER, horner, leading_bits, mul_add, polynomials};
use crate::block::{Block, LANES};

/// Within this, a multiple of any leading part of π/2 is exact.
pub const ANGLE_LIMIT: f64 = 1e6;

const QUARTER_TURN_HEAD: f64 = leading_bits(FRAC_PI_2);
const QUARTER_TURN_MIDDLE: f64 = FRAC_PI_2 - QUARTER_TURN_HEAD;
/// What `FRAC_PI_2` loses to rounding.
const QUARTER_TURN_LOST: f64 = 6.123_233_995_736_766e-17;
const QUARTER_TURN_TAIL: f64 = leading_bits(QUARTER_TURN_LOST);
/// The last term is what `QUARTER_TURN_LOST` loses in turn.
const QUARTER_TURN_TIP: f64 = (QUARTER_TURN_LOST - QUARTER_TURN_TAIL) - 1.497_384_904_859_169_8e-33;

/// The sine and cosine of an angle within ±π/4.
#[inline(always)]
pub fn small_sin_cos<const FMA: bool>(angle: f64) -> (f64, f64) {
    let square = angle * angle;
    let sin = angle * mul_add::<FMA>(square, horner::<FMA, _>(square, &polynomials::SIN), 1.0);
    let cos = mul_add::<FMA>(square, horner::<FMA, _>(square, &polynomials::COS), 1.0);
    (sin, cos)
}

/// Flips the sign of `x` if the top bit of `bits` is set.
#[inline(always)]
pub fn flip_sign(x: f64, bits: u64) -> f64 {
    f64::from_bits(x.to_bits() ^ (bits & (1 << 63)))
}

/// The nearest number of quarter turns (in the low bits), and the sine and cosine of the rest.
#[inline(always)]
fn quarter_turns<const FMA: bool>(x: f64) -> (u64, f64, f64) {
    let shifted = mul_add::<FMA>(x, FRAC_2_PI, ROUNDER);
    let turns = shifted - ROUNDER;
    let rest = mul_add::<FMA>(turns, -QUARTER_TURN_HEAD, x);
    let rest = mul_add::<FMA>(turns, -QUARTER_TURN_MIDDLE, rest);
    let rest = mul_add::<FMA>(turns, -QUARTER_TURN_TAIL, rest);
    let (sin, cos) = small_sin_cos::<FMA>(mul_add::<FMA>(turns, -QUARTER_TURN_TIP, rest));
    (shifted.to_bits(), sin, cos)
}

/// For `|x| < ANGLE_LIMIT`.
#[inline(always)]
pub fn sin<const FMA: bool>(x: f64) -> f64 {
    let (turns, sin, cos) = quarter_turns::<FMA>(x);
    flip_sign(if turns & 1 == 0 { sin } else { cos }, turns << 62)
}

/// For `|x| < ANGLE_LIMIT`.
#[inline(always)]
pub fn cos<const FMA: bool>(x: f64) -> f64 {
    let (turns, sin, cos) = quarter_turns::<FMA>(x);
    flip_sign(if turns & 1 == 0 { cos } else { sin }, turns.wrapping_add(1) << 62)
}

/// For `|x| < ANGLE_LIMIT`.
#[inline(always)]
pub fn tan<const FMA: bool>(x: f64) -> f64 {
    let (turns, sin, cos) = quarter_turns::<FMA>(x);
    let (above, below) = if turns & 1 == 0 { (sin, cos) } else { (-cos, sin) };
    above / below
}

/// The sine and cosine of a block, for little more than the cost of one.
#[inline(always)]
pub fn sin_cos_block<const FMA: bool>(x: &Block, sines: &mut Block, cosines: &mut Block) {
    let mut all_valid = true;
    for i in 0..LANES {
        (sines[i], cosines[i]) = (sin::<FMA>(x[i]), cos::<FMA>(x[i]));
        all_valid &= x[i].abs() < ANGLE_LIMIT;
    }
    if !all_valid {
        for i in (0..LANES).filter(|&i| x[i].is_nan() || x[i].abs() >= ANGLE_LIMIT) {
            (sines[i], cosines[i]) = (libm::sin(x[i]), libm::cos(x[i]));
        }
    }
}

/// For any `x`.
#[inline(always)]
pub fn atan<const FMA: bool>(x: f64) -> f64 {
    let size = x.abs();
    let (base, above, below) = if size > SQRT_2 + 1.0 {
        (FRAC_PI_2, -1.0, size)
    } else if size > SQRT_2 - 1.0 {
        (FRAC_PI_4, size - 1.0, size + 1.0)
    } else {
        (0.0, size, 1.0)
    };
    let r = above / below;
    let square = r * r;
    let angle = mul_add::<FMA>(r * square, horner::<FMA, _>(square, &polynomials::ATAN), r);
    (base + angle).copysign(x)
}
