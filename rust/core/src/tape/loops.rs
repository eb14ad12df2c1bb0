//! Outputs that one short tape computes a row at a time, so that each is used while it is in cache.

use super::{Execute, Node, Registers, Tape};
use crate::block::Block;
use crate::error::{Result, require};
use crate::graph::Rows;
use crate::simd::Level;

/// A body, which runs after a stage's own tape and on the same registers.
#[derive(Clone, Debug)]
pub struct Loop {
    pub(crate) body: Tape,
    pub(crate) rows: usize,
    numbers: Vec<f64>,
    /// For each row, the registers that it gathers.
    registers: Vec<usize>,
    pub(crate) places: Vec<usize>,
}

impl Loop {
    /// Compiles a body, given as its nodes and its outputs, that follows `main`.
    pub fn compile(main: &Tape, rows: Rows<(Vec<Node>, Vec<usize>)>) -> Result<Self> {
        let Rows { body: (nodes, outputs), numbers, sources, places } = rows;
        let body = Tape::compile(main.registers, nodes, &outputs)?;
        let rows = places.len().checked_div(outputs.len()).unwrap_or(0);
        let fits = |all: usize, each: usize| all.is_multiple_of(rows) && all / rows >= each;
        let is_sound = rows > 0
            && places.len() == rows * outputs.len()
            && fits(numbers.len(), body.scheduled)
            && fits(sources.len(), body.gathered)
            && sources.iter().all(|&source| source < main.outputs.len())
            && !body.calls_host()
            && body.latches.is_empty();
        require(is_sound, "a loop needs a native body, and as much for each row as that reads")?;
        let registers = sources.iter().map(|&source| main.outputs[source]).collect();
        Ok(Self { body, rows, numbers, registers, places })
    }

    /// The native work on one sample, in units of one addition.
    pub(crate) fn cost(&self) -> usize {
        self.rows * self.body.cost()
    }

    /// Runs each row, and hands each of its outputs on with its place.
    pub(crate) fn run(
        &self,
        level: Level,
        registers: &mut Registers,
        tables: &[&[f64]],
        mut take: impl FnMut(usize, &Registers, &Block) -> Result<()>,
    ) -> Result<()> {
        let instructions = &self.body.segments[0].instructions;
        let (numbers, gathers) = (self.numbers.len() / self.rows, self.registers.len() / self.rows);
        for (row, places) in self.places.chunks(self.body.outputs.len()).enumerate() {
            let scheduled = &self.numbers[row * numbers..][..numbers];
            let gathered = &self.registers[row * gathers..][..gathers];
            self.body
                .run(0, Execute { level, instructions, registers, scheduled, gathered, tables });
            for (&place, &output) in places.iter().zip(&self.body.outputs) {
                take(place, registers, &registers.blocks[output])?;
            }
        }
        Ok(())
    }
}
