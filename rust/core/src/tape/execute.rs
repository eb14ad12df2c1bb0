//! The interpreter: one pass over a block for each instruction.

use std::mem::swap;

use super::op::{Value, scaled};
use super::{Instruction, Lookup, Op, Operand};
use crate::basis::Expand;
use crate::block::Block;
use crate::error::{Result, require};
use crate::math::sin_cos_block;
use crate::pieces::Evaluate;
use crate::simd::{Kernel, Level};
use crate::spline::Interpolate;

/// The working blocks of one block of samples.
///
/// An instruction writes to the spare block, which then trades places with its register. So
/// no kernel's output overlaps an input, and moving a value costs a swap of pointers.
#[allow(clippy::vec_box)]
pub struct Registers {
    pub blocks: Vec<Box<Block>>,
    spare: Box<Block>,
    second_spare: Box<Block>,
    in_transit: Vec<Box<Block>>,
}

impl Registers {
    pub fn new(count: usize) -> Self {
        let blocks = (0..count).map(|_| Block::boxed()).collect();
        Self { blocks, spare: Block::boxed(), second_spare: Block::boxed(), in_transit: Vec::new() }
    }

    /// Moves the values of the distinct registers `outputs` to the front, in that order.
    pub fn bring_to_front(&mut self, outputs: &[usize]) {
        if self.in_transit.len() < outputs.len() {
            self.in_transit.resize_with(outputs.len(), Block::boxed);
        }
        for (parked, &register) in self.in_transit.iter_mut().zip(outputs) {
            swap(parked, &mut self.blocks[register]);
        }
        self.blocks[..outputs.len()].swap_with_slice(&mut self.in_transit[..outputs.len()]);
    }
}

/// Runs instructions on one block of samples.
pub struct Execute<'a> {
    pub level: Level,
    pub instructions: &'a [Instruction],
    pub registers: &'a mut Registers,
    pub scheduled: &'a [f64],
    pub tables: &'a [&'a [f64]],
}

impl Kernel for Execute<'_> {
    type Output = ();

    #[inline(always)]
    fn run<const FMA: bool>(self) {
        let Registers { blocks, spare, second_spare, .. } = self.registers;
        for instruction in self.instructions {
            let value = |operand: &Operand| match *operand {
                Operand::Register(register) => Value::Block(&blocks[register]),
                Operand::Constant(number) => Value::Scalar(number),
                Operand::Scheduled(index) => Value::Scalar(self.scheduled[index]),
            };
            let to = match instruction {
                Instruction::Apply { op, operands: [a, b, c], to } => {
                    op.run::<FMA>([value(a), value(b), value(c)], spare);
                    to
                }
                Instruction::Scaled { scales, operands: [a, b, c], to } => {
                    scaled::<FMA>(*scales, [value(a), value(b), value(c)], spare);
                    to
                }
                Instruction::SinCos { from, to: [sines, cosines] } => {
                    sin_cos_block::<FMA>(&blocks[*from], spare, second_spare);
                    swap(second_spare, &mut blocks[*cosines]);
                    sines
                }
                Instruction::Read { table, lookup, registers, to } => {
                    let values: Vec<&Block> = registers.iter().map(|&r| &*blocks[r]).collect();
                    let (table, out) = (self.tables[*table], &mut **spare);
                    match lookup {
                        Lookup::Basis(terms) => {
                            let (start, factors) = (values[0], &values[1..]);
                            self.level.run(Expand { terms, factors, table, start, out });
                        }
                        Lookup::Splines(grid) => {
                            self.level.run(Interpolate { grid, table, arguments: &values, out });
                        }
                        Lookup::Pieces(pieces) => {
                            self.level.run(Evaluate { pieces, table, point: &values, out });
                        }
                    }
                    to
                }
            };
            swap(spare, &mut blocks[*to]);
        }
    }
}

impl Op {
    /// The operation on numbers, with the bits that a tape would give.
    pub fn apply(self, arguments: &[f64]) -> Result<f64> {
        require(arguments.len() == self.arity(), "wrong number of arguments for an operation")?;
        let operands = std::array::from_fn(|i| Operand::Constant(arguments[i % arguments.len()]));
        let (level, mut registers) = (Level::preferred(), Registers::new(1));
        level.run(Execute {
            level,
            instructions: &[Instruction::Apply { op: self, operands, to: 0 }],
            registers: &mut registers,
            scheduled: &[],
            tables: &[],
        });
        Ok(registers.blocks[0][0])
    }
}
