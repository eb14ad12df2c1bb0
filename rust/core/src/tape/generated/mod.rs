//! Machine code for a tape, which keeps values in vector registers from one operation to the next.
//!
//! A segment is cut into pieces. A piece is either left to the interpreter, or is one generated
//! loop over the lanes of a block. That loop writes only to spare blocks, and gives up when it meets
//! an argument outside a fast kernel's range. The interpreter then runs the piece from the same
//! inputs. So rare arguments have one implementation, and the two ways give the same bits.

mod allocation;
mod executable;
mod steps;
#[cfg(test)]
mod tests;
mod x86;

use std::mem::swap;
use std::ops::Range;

use super::{Execute, Instruction, Operand, Tape};
use crate::simd::Level;
use executable::Executable;
use steps::Steps;
use x86::Assembler;

/// A piece ends once it has this many steps. Its loop then fits the cache of decoded instructions,
/// and works along few enough blocks for the processor to fetch them ahead.
const MOST_STEPS: usize = 160;

/// Some consecutive instructions of a segment.
#[derive(Debug)]
struct Piece {
    instructions: Range<usize>,
    /// If it has a loop: the number of that, and the register that takes each of its results.
    code: Option<(usize, Vec<usize>)>,
}

/// The pieces of each of a tape's segments.
#[derive(Debug)]
pub struct Generated {
    segments: Vec<Vec<Piece>>,
    executable: Executable,
}

impl Generated {
    /// There is none on other processors, or where the system refuses executable memory.
    pub fn new(tape: &Tape, level: Level) -> Option<Self> {
        let (mut assembler, last_reads) = (Assembler::new(level)?, last_reads(tape));
        let (mut segments, mut first) = (Vec::new(), 0);
        for segment in &tape.segments {
            let (all, mut pieces, mut start) = (&segment.instructions, Vec::new(), 0);
            while start < all.len() {
                let end = start + length_of_piece(&all[start..]);
                let is_read_later = |place: usize| last_reads[first + start + place] >= first + end;
                let code = match Steps::of(&all[start..end], is_read_later) {
                    Some(steps) => Some((assembler.add(&steps).ok()?, steps.results)),
                    None => None,
                };
                pieces.push(Piece { instructions: start..end, code });
                start = end;
            }
            first += all.len();
            segments.push(pieces);
        }
        Some(Self { segments, executable: assembler.finish().ok()? })
    }

    /// Does what `whole` would, which must have the instructions of that segment.
    #[inline]
    pub fn run(&self, segment: usize, whole: Execute) {
        let Execute { level, instructions, registers, scheduled, gathered, tables } = whole;
        for Piece { instructions: span, code } in &self.segments[segment] {
            if let Some((number, results)) = code
                && self.executable.call(*number, registers, scheduled, gathered)
            {
                for (spare, &register) in registers.spares.iter_mut().zip(results) {
                    swap(spare, &mut registers.blocks[register]);
                }
            } else {
                let instructions = &instructions[span.clone()];
                level.run(Execute { level, instructions, registers, scheduled, gathered, tables });
            }
        }
    }
}

/// How many instructions go together: all with code or all without, and not too many.
fn length_of_piece(instructions: &[Instruction]) -> usize {
    let mut steps = Steps::default();
    if steps.add(&instructions[0]).is_none() {
        return instructions.iter().take_while(|x| steps.add(x).is_none()).count();
    }
    let joins = |x: &&Instruction| steps.all.len() < MOST_STEPS && steps.add(x).is_some();
    1 + instructions[1..].iter().take_while(joins).count()
}

/// For each instruction, the number of the last one that reads its result. A call counts as the
/// instruction after it, and the outputs as one after all the others.
fn last_reads(tape: &Tape) -> Vec<usize> {
    let (mut writers, mut last) = (vec![None; tape.registers], Vec::new());
    let read = |last: &mut Vec<usize>, writer: Option<usize>| {
        if let Some(writer) = writer {
            last[writer] = last.len();
        }
    };
    for segment in &tape.segments {
        for instruction in &segment.instructions {
            let (from, to) = registers_of(instruction);
            from.into_iter().for_each(|register| read(&mut last, writers[register]));
            to.iter().for_each(|&register| writers[register] = Some(last.len()));
            last.push(0);
        }
        if let Some(call) = &segment.call {
            call.arguments.iter().for_each(|&register| read(&mut last, writers[register]));
            call.results.iter().for_each(|&register| writers[register] = None);
        }
    }
    let latched = tape.latches.iter().flat_map(|group| &group.copies).map(|copy| &copy.1);
    tape.outputs.iter().chain(latched).for_each(|&register| read(&mut last, writers[register]));
    last
}

/// Those that an instruction reads, and those that it writes.
fn registers_of(instruction: &Instruction) -> (Vec<usize>, &[usize]) {
    let register = |operand: &Operand| match *operand {
        Operand::Register(register) => Some(register),
        _ => None,
    };
    match instruction {
        Instruction::Apply { operands, to, .. } | Instruction::Scaled { operands, to, .. } => {
            (operands.iter().filter_map(register).collect(), std::slice::from_ref(to))
        }
        Instruction::SinCos { from, to } => (vec![*from], to),
        Instruction::Read { registers, to, .. } => (registers.clone(), std::slice::from_ref(to)),
        Instruction::Product { from, to, .. } => (from.clone(), to),
    }
}
