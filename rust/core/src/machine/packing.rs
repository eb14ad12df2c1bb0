//! Runs a stage on only the lanes that have work to do, which it keeps side by side.
//!
//! A path idles for good once it has stopped, and for the rest of a repeat once it has no more
//! passes to take. Neither changes any more, so lanes can trade places between the blocks of a batch,
//! and a block of idle lanes is passed over. Every trade is undone, and no result shows any of it.

use std::cmp::Reverse;

use super::{BlockState, Host, Machine, first_not_finite};
use crate::block::{Block, LANES, lanes_in};
use crate::error::{Error, NotFinite, Result};
use crate::program::Stage;
use crate::simd::{Kernel, Level};
use crate::tape::Execute;

/// Lanes are packed once they would fit in this many quarters of the blocks that they take. So
/// blocks stay three quarters full, and a lane seldom moves twice.
const QUARTERS: usize = 3;

/// A block, and a lane of it.
type Place = (usize, usize);

/// The lanes that are at work.
#[derive(Default)]
struct Packing {
    /// Each block that has any, with a bit for each of them.
    busy: Vec<(usize, u128)>,
    /// The idle place and the busy one of each trade so far.
    trades: Vec<[Place; 2]>,
}

impl Packing {
    /// Empties the emptiest blocks if that pays, and returns the trades that it takes.
    fn pack(&mut self) -> &[[Place; 2]] {
        self.busy.retain(|&(_, lanes)| lanes != 0);
        let count: u32 = self.busy.iter().map(|(_, lanes)| lanes.count_ones()).sum();
        let (needed, before) = ((count as usize).div_ceil(LANES), self.trades.len());
        if 4 * needed <= QUARTERS * self.busy.len() {
            self.busy.sort_by_key(|&(_, lanes)| Reverse(lanes.count_ones()));
            let (kept, emptied) = self.busy.split_at_mut(needed);
            let mut moving = emptied.iter().flat_map(|&(block, lanes)| places(block, lanes));
            for (block, lanes) in kept {
                for (idle, busy) in places(*block, !*lanes).zip(&mut moving) {
                    *lanes |= 1 << idle.1;
                    self.trades.push([idle, busy]);
                }
            }
            drop(moving);
            self.busy.truncate(needed);
        }
        &self.trades[before..]
    }

    /// Puts every lane back where it began.
    fn undo(&mut self, states: &mut [BlockState], registers: usize) {
        self.trades.reverse();
        trade(states, registers, &self.trades);
        self.trades.clear();
    }
}

fn places(block: usize, lanes: u128) -> impl Iterator<Item = Place> {
    lanes_in(lanes).map(move |lane| (block, lane))
}

/// Each run of trades between one pair of blocks.
fn by_blocks(trades: &[[Place; 2]]) -> impl Iterator<Item = ([usize; 2], &[[Place; 2]])> {
    let blocks = |trade: &[Place; 2]| trade.map(|place| place.0);
    trades.chunk_by(move |a, b| blocks(a) == blocks(b)).map(move |run| (blocks(&run[0]), run))
}

fn trade(states: &mut [BlockState], registers: usize, trades: &[[Place; 2]]) {
    for (blocks, run) in by_blocks(trades) {
        let Ok([first, second]) = states.get_disjoint_mut(blocks) else { continue };
        for (a, b) in
            first.registers.blocks[..registers].iter_mut().zip(&mut second.registers.blocks)
        {
            run.iter().for_each(|[(_, i), (_, j)]| std::mem::swap(&mut a[*i], &mut b[*j]));
        }
    }
}

impl Machine<'_, '_> {
    /// Runs all the repeats of a native stage, and leaves its outputs in front.
    pub(super) fn run_packed(&mut self, number: usize, host: &mut dyn Host) -> Result<()> {
        let (level, stage) = (self.job.level, &self.job.program.stages[number]);
        let (mut paths, mut passing) = (Packing::default(), Packing::default());
        let samples = self.states.iter().map(|state| u128::MAX >> (LANES - state.samples.len()));
        paths.busy.extend(samples.enumerate());
        for repeat in 0..stage.repeats {
            passing.busy.clone_from(&paths.busy);
            let mut is_first = true;
            while !passing.busy.is_empty() {
                for (block, lanes) in &mut passing.busy {
                    self.poll(host)?;
                    self.pass_on(*block, number, repeat, is_first);
                    let blocks = &self.states[*block].registers.blocks;
                    *lanes &= stage.passes.map_or(0, |passes| {
                        level.run(Lanes(&blocks[passes.pending], |flag| flag > 0.0))
                            & !stopped(level, stage, blocks)
                    });
                }
                trade(&mut self.states, stage.tape.inputs, passing.pack());
                is_first = false;
            }
            passing.undo(&mut self.states, stage.carried());
            for (block, lanes) in &mut paths.busy {
                *lanes &= !stopped(level, stage, &self.states[*block].registers.blocks);
            }
            let trades = paths.pack();
            trade(&mut self.states, stage.carried(), trades);
            for (blocks, run) in by_blocks(trades) {
                let Ok([idle, busy]) = self.states.get_disjoint_mut(blocks) else { continue };
                idle.noise.take_over(&busy.noise, run.iter().map(|trade| trade.map(|x| x.1)));
            }
            if paths.busy.is_empty() {
                break;
            }
        }
        paths.undo(&mut self.states, stage.carried());
        let fails = |state: &BlockState| {
            let mut carried = state.registers.blocks[..stage.carried()].iter();
            carried.any(|block| first_not_finite(level, block, state.samples.len()).is_some())
        };
        if self.job.require_finite && self.states.iter().any(fails) {
            // The batch is then run again in step, which finds the place.
            let (repeat, inputs, outputs) = (stage.repeats - 1, Vec::new(), Vec::new());
            return Err(Error::NotFinite(NotFinite { stage: number, repeat, inputs, outputs }));
        }
        Ok(())
    }

    /// Takes one pass on one block. All blocks work in the same registers, which so stay in cache.
    fn pass_on(&mut self, block: usize, number: usize, repeat: usize, is_first: bool) {
        let (job, state, registers) = (self.job, &mut self.states[block], &mut self.shared);
        let (stage, level, tables) = (&job.program.stages[number], job.level, job.bindings.tables);
        let held = if stage.passes.is_some() { stage.tape.inputs } else { stage.carried() };
        registers.blocks[..held].swap_with_slice(&mut state.registers.blocks[..held]);
        if is_first {
            let out = &mut registers.blocks[stage.carried()..stage.tape.inputs];
            job.draw(number, repeat, &mut state.noise, state.samples.start, out);
        }
        let (scheduled, tape) = (job.scheduled(number, repeat), &stage.tape);
        let instructions = &tape.segments[0].instructions;
        tape.run(0, Execute { level, instructions, registers, scheduled, gathered: &[], tables });
        registers.latch(&tape.latches, scheduled);
        registers.bring_to_front(&tape.moves);
        registers.blocks[..held].swap_with_slice(&mut state.registers.blocks[..held]);
    }
}

/// The lanes in which every one of a stage's stops is 1, if it has any.
fn stopped(level: Level, stage: &Stage, carried: &[Box<Block>]) -> u128 {
    let each = stage.stops.iter().flatten().map(|&k| level.run(Lanes(&carried[k], |x| x == 1.0)));
    each.reduce(|all, next| all & next).unwrap_or(0)
}

/// A bit for each lane in which a test holds.
struct Lanes<'a, Test>(&'a Block, Test);

impl<Test: Fn(f64) -> bool> Kernel for Lanes<'_, Test> {
    type Output = u128;

    #[inline(always)]
    fn run<const FMA: bool>(self) -> u128 {
        self.0.lanes_where(self.1)
    }
}
