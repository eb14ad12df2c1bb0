//! Instructions as steps that a processor has: the kernels of `op.rs`, rounding for rounding.

use std::f64::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::math::{EXP_LIMIT, LN_2_HEAD, LN_2_TAIL, ROUNDER, polynomials};
use crate::tape::{Instruction, Op, Operand};

const SIGN: u64 = 1 << 63;

/// What a step does with its arguments `a`, `b`, `c` and `d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Given(Given),
    Add,
    Sub,
    Mul,
    Div,
    Sqrt,
    Floor,
    Ceil,
    /// `if a < b { a } else { b }`.
    Lesser,
    /// `if a > b { a } else { b }`.
    Greater,
    And,
    Or,
    Xor,
    /// The sum of the bits, as integers.
    AddBits,
    /// Shifts the lowest bits to where a number's exponent is.
    ToExponent,
    FromExponent,
    MulAdd,
    MulSub,
    NegMulAdd,
    /// `c` where the test holds of `a` and `b`, and elsewhere `d`.
    Select(Test),
    /// Ends the loop if the test holds in any lane.
    GiveUpIf(Test),
    /// Makes `a` the result with this number.
    Store(usize),
}

/// A value that a piece finds in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Given {
    Register(usize),
    Gathered(usize),
    Scheduled(usize),
    /// Its bits.
    Constant(u64),
}

/// A comparison, with the number that x86 has for it. Those that begin with "not" hold for NaN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Equal = 0,
    Less = 1,
    LessEqual = 2,
    NotOrdered = 3,
    NotEqual = 4,
    NotLess = 5,
    NotLessEqual = 6,
}

/// Its arguments are the numbers of earlier steps.
#[derive(Clone, Debug)]
pub struct Step {
    pub action: Action,
    pub arguments: SmallVec<[usize; 4]>,
}

/// Those of one piece.
#[derive(Default)]
pub struct Steps {
    pub all: Vec<Step>,
    /// The register that each result is for.
    pub results: Vec<usize>,
    /// The step that has the present value of each operand.
    known: FxHashMap<Given, usize>,
}

impl Steps {
    /// Those of some instructions, if all have any. Only what `is_read_later` is stored.
    pub fn of(instructions: &[Instruction], is_read_later: impl Fn(usize) -> bool) -> Option<Self> {
        let mut steps = Self::default();
        for (place, instruction) in instructions.iter().enumerate() {
            let (value, register) = steps.add(instruction)?;
            if is_read_later(place) {
                steps.step(Action::Store(steps.results.len()), &[value]);
                steps.results.push(register);
            }
        }
        Some(steps)
    }

    /// Adds an instruction if it is worth inlining, and returns its last step and its register.
    pub fn add(&mut self, instruction: &Instruction) -> Option<(usize, usize)> {
        let (value, to) = match *instruction {
            Instruction::Apply { op, operands, to } => {
                let operands = operands.map(|operand| self.operand(operand));
                (self.apply(op, operands)?, to)
            }
            Instruction::Scaled { scales: [p, q], operands, to } => {
                let [a, b, c] = operands.map(|operand| self.operand(operand));
                let (a, c) = (self.times(p, a), self.times(q, c));
                (self.step(Action::MulAdd, &[a, b, c]), to)
            }
            _ => return None,
        };
        self.known.insert(Given::Register(to), value);
        Some((value, to))
    }

    fn apply(&mut self, op: Op, [a, b, c]: [usize; 3]) -> Option<usize> {
        Some(match op {
            Op::Copy | Op::Frozen | Op::InStep => a,
            Op::Add => self.step(Action::Add, &[a, b]),
            Op::Sub => self.step(Action::Sub, &[a, b]),
            Op::Mul => self.step(Action::Mul, &[a, b]),
            Op::Div => self.step(Action::Div, &[a, b]),
            Op::Neg => self.with_bits(Action::Xor, a, SIGN),
            Op::MulAdd => self.step(Action::MulAdd, &[a, b, c]),
            Op::MulSub => self.step(Action::MulSub, &[a, b, c]),
            Op::NegMulAdd => self.step(Action::NegMulAdd, &[a, b, c]),
            Op::Abs => self.with_bits(Action::And, a, !SIGN),
            Op::Floor => self.step(Action::Floor, &[a]),
            Op::Ceil => self.step(Action::Ceil, &[a]),
            Op::Sqrt => self.step(Action::Sqrt, &[a]),
            Op::Min => self.extreme(Action::Lesser, a, b),
            Op::Max => self.extreme(Action::Greater, a, b),
            Op::Less => self.truth(Test::Less, a, b),
            Op::LessEqual => self.truth(Test::LessEqual, a, b),
            Op::Equal => self.truth(Test::Equal, a, b),
            Op::NotEqual => self.truth(Test::NotEqual, a, b),
            Op::Where => {
                let zero = self.number(0.0);
                self.step(Action::Select(Test::NotEqual), &[a, zero, b, c])
            }
            Op::Exp => {
                let (scale, excess) = self.split_exp(a);
                self.step(Action::MulAdd, &[scale, excess, scale])
            }
            Op::Expm1 => self.expm1(a),
            Op::Log => self.log(a),
            _ => return None,
        })
    }

    /// `math::minimum` or `math::maximum`. The processor's own gives `b` for NaN and for a tie.
    fn extreme(&mut self, action: Action, a: usize, b: usize) -> usize {
        match (self.value(a), self.value(b)) {
            (Some(x), _) if !x.is_nan() => self.step(action, &[a, b]),
            // Only zeros can tie and yet differ.
            (_, Some(x)) if !x.is_nan() && x != 0.0 => self.step(action, &[b, a]),
            (_, Some(0.0)) => {
                let [low, high] = if action == Action::Greater { [a, b] } else { [b, a] };
                self.step(Action::Select(Test::NotLessEqual), &[low, high, a, b])
            }
            _ => {
                let usual = self.step(action, &[a, b]);
                self.step(Action::Select(Test::NotOrdered), &[a, a, a, usual])
            }
        }
    }

    fn truth(&mut self, test: Test, a: usize, b: usize) -> usize {
        let (one, zero) = (self.number(1.0), self.number(0.0));
        self.step(Action::Select(test), &[a, b, one, zero])
    }

    fn split_exp(&mut self, x: usize) -> (usize, usize) {
        let (size, limit) = (self.with_bits(Action::And, x, !SIGN), self.number(EXP_LIMIT));
        self.step(Action::GiveUpIf(Test::NotLess), &[size, limit]);
        let rounder = self.number(ROUNDER);
        let shifted = self.plus_multiple(rounder, LOG2_E, x);
        let power = self.step(Action::Sub, &[shifted, rounder]);
        let r = self.plus_multiple(x, -LN_2_HEAD, power);
        let r = self.plus_multiple(r, -LN_2_TAIL, power);
        let exponent = self.step(Action::ToExponent, &[shifted]);
        let scale = self.with_bits(Action::AddBits, exponent, 1f64.to_bits());
        let rest = self.horner(r, &polynomials::EXP);
        let square = self.step(Action::Mul, &[r, r]);
        (scale, self.step(Action::MulAdd, &[square, rest, r]))
    }

    fn expm1(&mut self, x: usize) -> usize {
        let (scale, excess) = self.split_exp(x);
        let less = self.with_bits(Action::Sub, scale, 1f64.to_bits());
        let value = self.step(Action::MulAdd, &[scale, excess, less]);
        let size = self.with_bits(Action::And, value, !SIGN);
        let sign = self.with_bits(Action::And, x, SIGN);
        self.step(Action::Or, &[size, sign])
    }

    fn log(&mut self, x: usize) -> usize {
        let (least, most) = (self.number(f64::MIN_POSITIVE), self.number(f64::INFINITY));
        self.step(Action::GiveUpIf(Test::Less), &[x, least]);
        self.step(Action::GiveUpIf(Test::NotLess), &[x, most]);
        let (one, root_half) = (1f64.to_bits(), FRAC_1_SQRT_2.to_bits());
        let bits = self.with_bits(Action::AddBits, x, one - root_half);
        let power = self.step(Action::FromExponent, &[bits]);
        let power = self.with_bits(Action::Or, power, ROUNDER.to_bits());
        let power = self.with_bits(Action::Sub, power, (ROUNDER + 1023.0).to_bits());
        let m = self.with_bits(Action::And, bits, u64::MAX >> 12);
        let m = self.with_bits(Action::AddBits, m, root_half);
        let (f, sum) = (self.with_bits(Action::Sub, m, one), self.with_bits(Action::Add, m, one));
        let s = self.step(Action::Div, &[f, sum]);
        let square = self.step(Action::Mul, &[s, s]);
        let rest = self.horner(square, &polynomials::ATANH);
        let rest = self.step(Action::MulSub, &[square, rest, f]);
        let log_m = self.step(Action::MulAdd, &[s, rest, f]);
        self.plus_multiple(log_m, LN_2, power)
    }

    fn horner(&mut self, x: usize, coefficients: &[f64]) -> usize {
        let mut sum = self.number(coefficients[0]);
        for &coefficient in &coefficients[1..] {
            let coefficient = self.number(coefficient);
            sum = self.step(Action::MulAdd, &[sum, x, coefficient]);
        }
        sum
    }

    fn plus_multiple(&mut self, sum: usize, factor: f64, x: usize) -> usize {
        let factor = self.number(factor);
        self.step(Action::MulAdd, &[x, factor, sum])
    }

    fn times(&mut self, factor: f64, x: usize) -> usize {
        if factor == 1.0 { x } else { self.with_bits(Action::Mul, x, factor.to_bits()) }
    }

    fn with_bits(&mut self, action: Action, x: usize, bits: u64) -> usize {
        let constant = self.given(Given::Constant(bits));
        self.step(action, &[x, constant])
    }

    fn value(&self, step: usize) -> Option<f64> {
        match self.all[step].action {
            Action::Given(Given::Constant(bits)) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    fn number(&mut self, value: f64) -> usize {
        self.given(Given::Constant(value.to_bits()))
    }

    fn operand(&mut self, operand: Operand) -> usize {
        self.given(match operand {
            Operand::Register(register) => Given::Register(register),
            Operand::Gathered(index) => Given::Gathered(index),
            Operand::Scheduled(index) => Given::Scheduled(index),
            Operand::Constant(value) => Given::Constant(value.to_bits()),
        })
    }

    fn given(&mut self, given: Given) -> usize {
        if let Some(&step) = self.known.get(&given) {
            return step;
        }
        self.known.insert(given, self.all.len());
        self.step(Action::Given(given), &[])
    }

    fn step(&mut self, action: Action, arguments: &[usize]) -> usize {
        self.all.push(Step { action, arguments: arguments.into() });
        self.all.len() - 1
    }
}
