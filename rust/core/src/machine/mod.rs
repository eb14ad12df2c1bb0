//! Runs a program on a batch of blocks, in step with each other.
//!
//! A native program takes one block at a time and stays in the L1 cache. One that calls the
//! host takes many, so that each call is worth its overhead. So does one whose lanes can be packed.

mod packing;

use std::mem::swap;
use std::ops::Range;

use crate::adjoint::{AdjointStack, deposit, span};
use crate::block::{Block, LANES};
use crate::error::{Error, NotFinite, Result, require};
use crate::job::Job;
use crate::noise::Noise;
use crate::program::Stage;
use crate::simd::{Kernel, Level};
use crate::sink::Sink;
use crate::tape::{Call, Execute, Registers};

/// Passes between two polls of the host.
const POLL_EVERY: usize = 8;

/// Whoever started a job. It is only ever called on the thread that did.
pub trait Host {
    /// Called many times a second. An error stops the job.
    fn poll(&mut self) -> Result<()>;

    /// Applies a function of the host to columns of equal length, giving more such columns.
    fn call(&mut self, function: usize, arguments: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>>;
}

/// One block of samples in flight.
#[allow(clippy::vec_box)]
struct BlockState {
    registers: Registers,
    /// Those of a reverse stage, while the stage that it reverses runs again.
    parked: Registers,
    noise: Noise,
    stack: AdjointStack,
    sums: Vec<Box<Block>>,
    /// Counted from the job's first sample. The last block of a job may be short.
    samples: Range<usize>,
}

/// Which outputs are searched for values that are not finite, if the job minds them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Checks {
    /// Those at the end of each stage but the last, whose own are searched by the sink.
    EarlierStages,
    Stages,
    Passes,
}

/// The workspace of one thread.
#[allow(clippy::vec_box)]
pub struct Machine<'j, 'a> {
    job: &'j Job<'a>,
    states: Vec<BlockState>,
    /// The outputs of loops, for a sink that takes them all at once.
    held: Vec<Box<Block>>,
    /// The working registers of a stage whose lanes are packed.
    shared: Registers,
    /// How many passes have run.
    passes: usize,
    checks: Checks,
}

impl<'j, 'a> Machine<'j, 'a> {
    pub fn new(job: &'j Job<'a>) -> Self {
        let packed = job.program.stages.iter().filter(|stage| stage.may_idle());
        let shared = Registers::new(packed.map(|stage| stage.tape.registers).max().unwrap_or(0));
        let (states, held) = (Vec::new(), Vec::new());
        Self { job, states, held, shared, passes: 0, checks: Checks::Stages }
    }

    /// Runs the program on `samples`, which start at the start of a block.
    pub fn run<S: Sink>(
        &mut self,
        samples: Range<usize>,
        sink: &mut S,
        host: &mut dyn Host,
    ) -> Result<()> {
        // What the host has computed may have been dear, and is not asked for again if avoidable.
        let is_left = S::SEES_NOT_FINITE && !self.job.program.calls_host();
        let checks = if is_left { Checks::EarlierStages } else { Checks::Stages };
        // Checking every step would slow every path, so only a failed batch pays for it.
        match self.attempt(samples.clone(), sink, host, checks) {
            Err(Error::NotFinite(late)) if !self.is_first_pass(&late) => {
                self.attempt(samples, sink, host, Checks::Passes).and(Err(Error::NotFinite(late)))
            }
            Ok(()) if self.job.require_finite && sink.has_seen_not_finite() => {
                self.attempt(samples, sink, host, Checks::Passes)
            }
            outcome => outcome,
        }
    }

    /// Whether the outputs of a stage's pass are searched.
    fn is_checked(&self, number: usize, is_last_pass: bool) -> bool {
        self.job.require_finite
            && match self.checks {
                Checks::EarlierStages => is_last_pass && number + 1 < self.job.program.stages.len(),
                Checks::Stages => is_last_pass,
                Checks::Passes => true,
            }
    }

    fn poll(&mut self, host: &mut dyn Host) -> Result<()> {
        self.passes += 1;
        if self.passes % POLL_EVERY == 1 { host.poll() } else { Ok(()) }
    }

    fn is_first_pass(&self, failure: &NotFinite) -> bool {
        let stage = &self.job.program.stages[failure.stage];
        failure.repeat == 0 && stage.passes.is_none() && stage.adjoint.reverses.is_none()
    }

    fn attempt<S: Sink>(
        &mut self,
        samples: Range<usize>,
        sink: &mut S,
        host: &mut dyn Host,
        checks: Checks,
    ) -> Result<()> {
        self.load(samples);
        self.checks = checks;
        let (program, mut frame) = (self.job.program, 0);
        for (number, stage) in program.stages.iter().enumerate() {
            if let Some(earlier) = stage.adjoint.reverses {
                self.reverse(number, earlier, host)?;
                continue;
            }
            for BlockState { registers, sums, .. } in &mut self.states {
                let taken = stage.adjoint.sums;
                registers.blocks[stage.carried()..][..taken].swap_with_slice(&mut sums[..taken]);
            }
            let is_reversed = program.reversed() == Some(number);
            let is_watched = is_reversed || sink.wants_every_frame() || checks == Checks::Passes;
            if stage.may_idle() && !is_watched && number + 1 < program.stages.len() {
                self.run_packed(number, host)?;
                continue;
            }
            for repeat in 0..stage.repeats {
                let stage_ends = repeat + 1 == stage.repeats;
                self.draw(number, repeat);
                if !stage.loops.is_empty() {
                    return self.close_with_loops(number, frame, sink, host);
                }
                let mut is_pending = true;
                while is_pending {
                    for BlockState { registers, stack, noise, .. } in &mut self.states {
                        if is_reversed {
                            stack.record(
                                stage,
                                repeat,
                                &registers.blocks[..stage.tape.inputs],
                                noise,
                            );
                        }
                    }
                    is_pending = self.advance(number, repeat, stage_ends, host)?;
                }
                let program_ends = stage_ends && number + 1 == program.stages.len();
                for BlockState { registers, samples, .. } in &self.states {
                    let outputs = &registers.blocks[..stage.tape.outputs.len()];
                    if program_ends || sink.wants_every_frame() {
                        sink.absorb(frame, samples.clone(), outputs);
                    }
                }
                frame += usize::from(sink.wants_every_frame());
            }
        }
        Ok(())
    }

    /// Takes one pass, moves its outputs to the front, and says whether its repeat needs another.
    fn advance(
        &mut self,
        number: usize,
        repeat: usize,
        is_last_repeat: bool,
        host: &mut dyn Host,
    ) -> Result<bool> {
        let stage = &self.job.program.stages[number];
        if stage.tape.calls_host() { host.poll() } else { self.poll(host) }?;
        self.pass(number, repeat, host)?;
        let is_pending = self.is_pending(stage);
        if self.is_checked(number, is_last_repeat && !is_pending) {
            self.check_finite(number, repeat)?;
        }
        for BlockState { registers, sums, .. } in &mut self.states {
            for &[places, amounts] in stage.outputs().1.as_chunks().0 {
                deposit(sums, &registers.blocks[places], &registers.blocks[amounts]);
            }
            registers.bring_to_front(stage.moves());
        }
        Ok(is_pending)
    }

    /// Runs a last stage that has loops, and hands the sink each output as it is made.
    fn close_with_loops<S: Sink>(
        &mut self,
        number: usize,
        frame: usize,
        sink: &mut S,
        host: &mut dyn Host,
    ) -> Result<()> {
        let (job, stage) = (self.job, &self.job.program.stages[number]);
        host.poll()?;
        self.pass(number, 0, host)?;
        let (is_checked, held) = (self.is_checked(number, true), &mut self.held);
        held.resize_with(if S::TAKES_EACH { 0 } else { stage.results() }, Block::boxed);
        for BlockState { registers, samples, .. } in &mut self.states {
            for rows in &stage.loops {
                rows.run(job.level, registers, job.bindings.tables, |place, registers, block| {
                    if is_checked
                        && let Some(lane) = first_not_finite(job.level, block, samples.len())
                    {
                        let inputs = registers.blocks[..stage.tape.inputs].iter().map(|x| x[lane]);
                        let mut outputs = vec![0.0; stage.results()];
                        outputs[place] = block[lane];
                        let (inputs, repeat) = (inputs.collect(), 0);
                        return Err(Error::NotFinite(NotFinite {
                            stage: number,
                            repeat,
                            inputs,
                            outputs,
                        }));
                    }
                    match held.get_mut(place) {
                        Some(copy) => copy.0 = block.0,
                        None => sink.absorb_one(frame, samples.clone(), place, block),
                    }
                    Ok(())
                })?;
            }
            if !S::TAKES_EACH {
                sink.absorb(frame, samples.clone(), held);
            }
        }
        Ok(())
    }

    /// Runs a stage once for each pass of an earlier one, the last first, on that pass's inputs.
    fn reverse(&mut self, number: usize, earlier: usize, host: &mut dyn Host) -> Result<()> {
        let stage = &self.job.program.stages[number];
        // The last span is still stored, so it needs no checkpoint.
        self.states.iter_mut().for_each(|state| drop(state.stack.checkpoints.pop()));
        loop {
            let mut repeat = None;
            for BlockState { registers, stack, .. } in &mut self.states {
                repeat = stack.pop(&mut registers.blocks[stage.carried()..stage.tape.inputs]);
            }
            if let Some(repeat) = repeat {
                self.advance(number, repeat, repeat == 0, host)?;
            } else if !self.replay(earlier, host)? {
                return Ok(());
            }
        }
    }

    /// Runs a span of a stage again from the last checkpoint, and says whether there was one.
    fn replay(&mut self, number: usize, host: &mut dyn Host) -> Result<bool> {
        let (stage, mut repeat) = (&self.job.program.stages[number], 0);
        for BlockState { registers, parked, noise, stack, .. } in &mut self.states {
            let Some(mut checkpoint) = stack.checkpoints.pop() else { return Ok(false) };
            parked.blocks.resize_with(registers.blocks.len(), Block::boxed);
            swap(registers, parked);
            registers.blocks[..stage.tape.inputs].swap_with_slice(&mut checkpoint.inputs);
            (*noise, repeat) = (checkpoint.noise, checkpoint.repeat);
        }
        for left in (0..span(stage)).rev() {
            for BlockState { registers, stack, .. } in &mut self.states {
                stack.push(repeat, &registers.blocks[..stage.tape.inputs]);
            }
            if left > 0 && !self.advance(number, repeat, false, host)? {
                repeat += 1;
                self.draw(number, repeat);
            }
        }
        self.states.iter_mut().for_each(|state| swap(&mut state.registers, &mut state.parked));
        Ok(true)
    }

    fn load(&mut self, samples: Range<usize>) {
        let job = self.job;
        self.states.resize_with(samples.len().div_ceil(LANES), || BlockState {
            registers: Registers::new(job.program.registers()),
            parked: Registers::new(0),
            noise: Noise::default(),
            stack: AdjointStack::default(),
            sums: (0..job.program.sums()).map(|_| Block::boxed()).collect(),
            samples: 0..0,
        });
        for (state, start) in self.states.iter_mut().zip(samples.clone().step_by(LANES)) {
            state.samples = start..samples.end.min(start + LANES);
            state.noise.seek(&job.source, start);
            state.stack.clear();
            state.sums.iter_mut().for_each(|sum| sum.fill(0.0));
            for (register, column) in state.registers.blocks.iter_mut().zip(job.data) {
                column.load(job.source.start + start, state.samples.len(), register);
            }
        }
    }

    fn draw(&mut self, number: usize, repeat: usize) {
        let stage = &self.job.program.stages[number];
        for BlockState { registers, noise, samples, .. } in &mut self.states {
            let out = &mut registers.blocks[stage.carried()..][..stage.draws.len()];
            self.job.draw(number, repeat, noise, samples.start, out);
        }
    }

    /// Runs a stage's tape once.
    fn pass(&mut self, number: usize, repeat: usize, host: &mut dyn Host) -> Result<()> {
        let (job, stage) = (self.job, &self.job.program.stages[number]);
        let (level, tables, scheduled) =
            (job.level, job.bindings.tables, job.scheduled(number, repeat));
        for (number, segment) in stage.tape.segments.iter().enumerate() {
            let instructions = &segment.instructions;
            for BlockState { registers, .. } in &mut self.states {
                stage.tape.run(
                    number,
                    Execute { level, instructions, registers, scheduled, gathered: &[], tables },
                );
            }
            if let Some(call) = &segment.call {
                self.call(call, host)?;
            }
        }
        for BlockState { registers, .. } in &mut self.states {
            registers.latch(&stage.tape.latches, scheduled);
        }
        Ok(())
    }

    /// Whether the pass that has just run left any sample short of the repeat's end.
    fn is_pending(&self, stage: &Stage) -> bool {
        stage.passes.is_some_and(|passes| {
            self.states.iter().any(|BlockState { registers, samples, .. }| {
                let flags = &registers.blocks[stage.tape.outputs[passes.pending]][..samples.len()];
                flags.iter().fold(false, |any, &flag| any | (flag > 0.0))
            })
        })
    }

    fn call(&mut self, call: &Call, host: &mut dyn Host) -> Result<()> {
        let count = self.states.iter().map(|state| state.samples.len()).sum();
        let gather = |&register: &usize| {
            let mut column = Vec::with_capacity(count);
            for BlockState { registers, samples, .. } in &self.states {
                column.extend_from_slice(&registers.blocks[register][..samples.len()]);
            }
            column
        };
        let results = host.call(call.function, call.arguments.iter().map(gather).collect())?;
        let whole = results.len() == call.results.len() && results.iter().all(|r| r.len() == count);
        require(whole, "a callback must return one value a sample for each of its results")?;
        for (column, &register) in results.iter().zip(&call.results) {
            for (state, values) in self.states.iter_mut().zip(column.chunks(LANES)) {
                state.registers.blocks[register][..values.len()].copy_from_slice(values);
            }
        }
        Ok(())
    }

    fn check_finite(&self, stage: usize, repeat: usize) -> Result<()> {
        let tape = &self.job.program.stages[stage].tape;
        for BlockState { registers: Registers { blocks, .. }, samples, .. } in &self.states {
            for &output in &tape.outputs {
                if let Some(lane) = first_not_finite(self.job.level, &blocks[output], samples.len())
                {
                    let inputs = blocks[..tape.inputs].iter().map(|block| block[lane]).collect();
                    let outputs = tape.outputs.iter().map(|&output| blocks[output][lane]).collect();
                    return Err(Error::NotFinite(NotFinite { stage, repeat, inputs, outputs }));
                }
            }
        }
        Ok(())
    }
}

fn first_not_finite(level: Level, block: &Block, lanes: usize) -> Option<usize> {
    let suspects = if level.run(AllFinite(block)) { 0 } else { lanes };
    block[..suspects].iter().position(|x| !x.is_finite())
}

struct AllFinite<'a>(&'a Block);

impl Kernel for AllFinite<'_> {
    type Output = bool;

    #[inline(always)]
    fn run<const FMA: bool>(self) -> bool {
        self.0.iter().fold(true, |all, x| all & x.is_finite())
    }
}
