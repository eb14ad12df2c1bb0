//! The elementwise operations: their names, costs and kernels.

use std::f64::consts::{FRAC_1_SQRT_2, LOG2_E, LOG10_E};
use std::str::FromStr;

use crate::block::{Block, LANES, Lanes};
use crate::error::{Error, Result};
use crate::math::{self, ANGLE_LIMIT, EXP_LIMIT, has_ordinary_erfc, has_ordinary_log, mul_add};
use crate::noise::uniform_at;

/// An operand at run time.
#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Scalar(f64),
    Block(&'a Block),
}

/// Compiles `$body` once for every mix of scalars and blocks among the named values.
macro_rules! specialise {
    ([] $body:expr) => { $body };
    ([$first:ident $($rest:ident)*] $body:expr) => {
        match $first {
            Value::Scalar($first) => specialise!([$($rest)*] $body),
            Value::Block($first) => specialise!([$($rest)*] $body),
        }
    };
}

/// Sets every lane of `$out` to `$fast`, then mends the lanes where `$valid` does not hold.
macro_rules! lanewise {
    ($out:ident, [$($x:ident)+], $fast:expr) => {
        specialise!([$($x)+] for i in 0..LANES {
            $(let $x = $x.lane(i);)+
            $out[i] = $fast;
        })
    };
    ($out:ident, [$($x:ident)+], $fast:expr, $valid:expr, $exact:expr) => {
        specialise!([$($x)+] {
            let mut all_valid = true;
            for i in 0..LANES {
                $(let $x = $x.lane(i);)+
                $out[i] = $fast;
                all_valid &= $valid;
            }
            if !all_valid {
                // The test can cost as much as the kernel, so it too is vectorised.
                let mut valid = [0u64; LANES];
                for i in 0..LANES {
                    $(let $x = $x.lane(i);)+
                    valid[i] = u64::from($valid);
                }
                for i in lanes_without(&valid) {
                    $(let $x = $x.lane(i);)+
                    $out[i] = $exact;
                }
            }
        })
    };
}

/// Declares each operation once: `Variant "name" cost (arguments) => kernel;`.
macro_rules! operations {
    ($($op:ident $name:literal $cost:literal ($($x:ident),+)
        => $fast:expr $(, if $valid:expr, else $exact:expr)?;)+) => {
        /// An elementwise operation. A truth value is 1 or 0, and any number but 0 is true.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Op {
            $(#[doc = concat!("`", $name, "(", stringify!($($x),+), ")`")] $op,)+
        }

        impl FromStr for Op {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self> {
                match name {
                    $($name => Ok(Self::$op),)+
                    _ => Err(Error::Invalid(format!("unknown operation {name:?}"))),
                }
            }
        }

        impl Op {
            /// What the host calls it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$op => $name,)+ }
            }

            pub(crate) fn arity(self) -> usize {
                match self { $(Self::$op => [$(stringify!($x)),+].len(),)+ }
            }

            /// Roughly the time it takes, in units of one addition.
            pub(crate) fn cost(self) -> usize {
                match self { $(Self::$op => $cost,)+ }
            }

            #[inline(always)]
            pub(crate) fn run<const FMA: bool>(self, values: [Value; 3], out: &mut Block) {
                match self {
                    $(Self::$op => {
                        let [$($x,)+ ..] = values;
                        lanewise!(out, [$($x)+], $fast $(, $valid, $exact)?)
                    })+
                }
            }
        }
    };
}

operations! {
    Copy "copy" 1 (a) => a;
    Frozen "frozen" 1 (a) => a;
    InStep "in_step" 1 (time) => time;
    Add "add" 1 (a, b) => a + b;
    Sub "sub" 1 (a, b) => a - b;
    Mul "mul" 1 (a, b) => a * b;
    Div "div" 8 (a, b) => a / b;
    Neg "neg" 1 (a) => -a;
    MulAdd "mul_add" 1 (a, b, c) => mul_add::<FMA>(a, b, c);
    MulSub "mul_sub" 1 (a, b, c) => mul_add::<FMA>(a, b, -c);
    NegMulAdd "neg_mul_add" 1 (a, b, c) => mul_add::<FMA>(-a, b, c);

    Abs "abs" 1 (a) => a.abs();
    Sign "sign" 1 (a) => if a.abs() > 0.0 { 1f64.copysign(a) } else { a.abs() };
    Floor "floor" 1 (a) => a.floor();
    Ceil "ceil" 1 (a) => a.ceil();
    FloorDivide "floor_divide" 12 (a, b) => (a / b).floor(),
        if is_far_from_whole(a / b), else floored_division(a, b).0;
    Mod "mod" 13 (a, b) => mul_add::<FMA>(-(a / b).floor(), b, a),
        if FMA & is_far_from_whole(a / b), else floored_division(a, b).1;
    Min "min" 1 (a, b) => math::minimum(a, b);
    Max "max" 1 (a, b) => math::maximum(a, b);
    Less "less" 1 (a, b) => truth(a < b);
    LessEqual "less_equal" 1 (a, b) => truth(a <= b);
    Equal "equal" 1 (a, b) => truth(a == b);
    NotEqual "not_equal" 1 (a, b) => truth(a != b);
    Where "where" 1 (condition, a, b) => if condition != 0.0 { a } else { b };
    UniformAt "uniform_at" 6 (seed, index)
        => if seed.is_nan() | index.is_nan() { f64::NAN } else { uniform_at(seed, index) };

    Sqrt "sqrt" 10 (a) => a.sqrt();
    Exp "exp" 8 (a) => math::exp::<FMA>(a), if a.abs() < EXP_LIMIT, else libm::exp(a);
    Expm1 "expm1" 9 (a) => math::expm1::<FMA>(a), if a.abs() < EXP_LIMIT, else libm::expm1(a);
    Log "log" 10 (a) => math::log::<FMA>(a), if has_ordinary_log(a), else libm::log(a);
    Log1p "log1p" 18 (a) => math::log1p::<FMA>(a), if has_ordinary_log(1.0 + a), else libm::log1p(a);
    Log2 "log2" 12 (a) => LOG2_E * math::log::<FMA>(a),
        if has_ordinary_log(a) & is_far_from_whole(LOG2_E * math::log::<FMA>(a)), else libm::log2(a);
    Log10 "log10" 12 (a) => LOG10_E * math::log::<FMA>(a),
        if has_ordinary_log(a) & is_far_from_whole(LOG10_E * math::log::<FMA>(a)), else libm::log10(a);
    Pow "pow" 25 (a, b) => power::<FMA>(a, b),
        if has_mild_power::<FMA>(a, b) & is_far_from_whole(power::<FMA>(a, b)), else libm::pow(a, b);

    Sin "sin" 10 (a) => math::sin::<FMA>(a), if a.abs() < ANGLE_LIMIT, else libm::sin(a);
    Cos "cos" 10 (a) => math::cos::<FMA>(a), if a.abs() < ANGLE_LIMIT, else libm::cos(a);
    Tan "tan" 14 (a) => math::tan::<FMA>(a), if a.abs() < ANGLE_LIMIT, else libm::tan(a);
    Atan "atan" 12 (a) => math::atan::<FMA>(a);
    Sinh "sinh" 14 (a) => math::sinh::<FMA>(a), if a.abs() < EXP_LIMIT, else libm::sinh(a);
    Cosh "cosh" 14 (a) => math::cosh::<FMA>(a), if a.abs() < EXP_LIMIT, else libm::cosh(a);
    Tanh "tanh" 14 (a) => math::tanh::<FMA>(a), if a.abs() < EXP_LIMIT / 2.0, else libm::tanh(a);
    Erf "erf" 30 (a) => math::erf::<FMA>(a), if has_ordinary_erfc(a), else libm::erf(a);
    Erfc "erfc" 25 (a) => math::erfc::<FMA>(a), if has_ordinary_erfc(a), else libm::erfc(a);
    Ndtr "ndtr" 26 (a) => 0.5 * math::erfc::<FMA>(-FRAC_1_SQRT_2 * a),
        if has_ordinary_erfc(FRAC_1_SQRT_2 * a), else 0.5 * libm::erfc(-FRAC_1_SQRT_2 * a);
    Ndtri "ndtri" 22 (a) => math::ndtri::<FMA>(a),
        if math::is_central(a), else math::ndtri_tail::<FMA>(a);

    Hypot "hypot" 12 (a, b) => (a * a + b * b).sqrt(),
        if (1e-280..1e280).contains(&(a * a + b * b)), else libm::hypot(a, b);
    Cbrt "cbrt" 150 (a) => libm::cbrt(a);
    Asin "asin" 150 (a) => libm::asin(a);
    Acos "acos" 150 (a) => libm::acos(a);
    Atan2 "atan2" 200 (a, b) => libm::atan2(a, b);
    Asinh "asinh" 200 (a) => libm::asinh(a);
    Acosh "acosh" 200 (a) => if a >= 1.0 { libm::acosh(a) } else { f64::NAN };
    Atanh "atanh" 200 (a) => libm::atanh(a);
}

/// `(p a) b + q c`.
#[inline(always)]
pub(crate) fn scaled<const FMA: bool>([p, q]: [f64; 2], [a, b, c]: [Value; 3], out: &mut Block) {
    lanewise!(out, [a b c], mul_add::<FMA>(p * a, b, q * c));
}

/// The lanes whose flag is 0, found without a branch on each.
#[inline(always)]
fn lanes_without(flags: &[u64; LANES]) -> impl Iterator<Item = usize> {
    let (mut lanes, mut count) = ([0u8; LANES], 0);
    for (lane, &flag) in flags.iter().enumerate() {
        lanes[count % LANES] = lane as u8;
        count += usize::from(flag == 0);
    }
    lanes.into_iter().take(count).map(usize::from)
}

#[inline(always)]
fn truth(holds: bool) -> f64 {
    if holds { 1.0 } else { 0.0 }
}

/// Whether no error of a fast kernel could carry `x` across a whole number. A result that should be
/// whole, as on a discrete input, must be so exactly, or a floor or a comparison of it goes wrong.
#[inline(always)]
fn is_far_from_whole(x: f64) -> bool {
    (x - (x + 0.5).floor()).abs() > 1e-13 * x.abs()
}

/// The quotient and the remainder as NumPy defines them, on the exact values of `a` and `b`.
fn floored_division(a: f64, b: f64) -> (f64, f64) {
    let toward_zero = libm::fmod(a, b);
    if b == 0.0 {
        return (a / b, toward_zero);
    }
    let quotient = ((a - toward_zero) / b).round().copysign(a / b);
    if toward_zero == 0.0 {
        (quotient, 0f64.copysign(b))
    } else if (toward_zero < 0.0) == (b < 0.0) {
        (quotient, toward_zero)
    } else {
        (quotient - 1.0, toward_zero + b)
    }
}

#[inline(always)]
fn power<const FMA: bool>(a: f64, b: f64) -> f64 {
    math::exp::<FMA>(b * math::log::<FMA>(a))
}

/// `exp(b ln a)` loses about `|b ln a|` units in the last place, so only mild powers take it.
#[inline(always)]
fn has_mild_power<const FMA: bool>(a: f64, b: f64) -> bool {
    has_ordinary_log(a) & ((b * math::log::<FMA>(a)).abs() < 20.0)
}
