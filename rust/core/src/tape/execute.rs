//! The interpreter: one pass over a block for each instruction.

use std::mem::swap;

use super::op::{Value, scaled};
use super::{Instruction, Latches, Lookup, Op, Operand};
use crate::basis::Expand;
use crate::block::{Block, LANES};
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
    /// More of those, for the results of generated code and for values on their way to the front.
    pub(super) spares: Vec<Box<Block>>,
    /// Where generated code keeps values for which the processor has no room.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    pub(super) spills: Vec<Block>,
}

impl Registers {
    pub fn new(count: usize) -> Self {
        let blocks = (0..count).map(|_| Block::boxed()).collect();
        let (spare, second_spare) = (Block::boxed(), Block::boxed());
        Self { blocks, spare, second_spare, spares: Vec::new(), spills: Vec::new() }
    }

    /// Makes some of a tape's `moves`, which bring its outputs to the front in their order.
    pub fn bring_to_front(&mut self, moves: &[(usize, usize)]) {
        if self.spares.len() < moves.len() {
            self.spares.resize_with(moves.len(), Block::boxed);
        }
        for (parked, &(_, register)) in self.spares.iter_mut().zip(moves) {
            swap(parked, &mut self.blocks[register]);
        }
        for (parked, &(position, _)) in self.spares.iter_mut().zip(moves) {
            swap(parked, &mut self.blocks[position]);
        }
    }

    /// Makes the copies whose number is their key's on this repeat.
    pub(crate) fn latch(&mut self, latches: &[Latches], scheduled: &[f64]) {
        for Latches { key, copies } in latches {
            let now = scheduled[*key];
            let due = copies[copies.partition_point(|copy| copy.0 < now)..].iter();
            for &(_, from, to) in due.take_while(|copy| copy.0 == now) {
                self.blocks[to].0 = self.blocks[from].0;
            }
        }
    }
}

/// Runs instructions on one block of samples.
pub struct Execute<'a> {
    pub level: Level,
    pub instructions: &'a [Instruction],
    pub registers: &'a mut Registers,
    pub scheduled: &'a [f64],
    pub gathered: &'a [usize],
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
                Operand::Gathered(index) => Value::Block(&blocks[self.gathered[index]]),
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
                Instruction::Product { tiles, from, to } => {
                    tiles.multiply(self.level, blocks, from, to);
                    continue;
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
    /// The operation on columns of numbers, with the bits that a tape would give.
    pub fn on_columns(self, columns: &[Vec<f64>]) -> Result<Vec<f64>> {
        require(columns.len() == self.arity(), "wrong number of arguments for an operation")?;
        let count = columns.iter().map(Vec::len).min().unwrap_or(0);
        let mut results = Vec::with_capacity(count);
        for start in (0..count).step_by(LANES) {
            let lanes = (count - start).min(LANES);
            // The lanes left over repeat a real value, so that they take the fast path if it does.
            let operands = std::array::from_fn(|k| {
                let column = &columns[k % columns.len()][start..];
                let mut block = Block([column[0]; LANES]);
                block[..lanes].copy_from_slice(&column[..lanes]);
                block
            });
            results.extend(&Level::preferred().run(Once(self, &operands))[..lanes]);
        }
        Ok(results)
    }
}

struct Once<'a>(Op, &'a [Block; 3]);

impl Kernel for Once<'_> {
    type Output = Block;

    #[inline(always)]
    fn run<const FMA: bool>(self) -> Block {
        let ([a, b, c], mut out) = (self.1, Block([0.0; LANES]));
        self.0.run::<FMA>([Value::Block(a), Value::Block(b), Value::Block(c)], &mut out);
        out
    }
}
