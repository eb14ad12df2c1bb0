//! Jobs: map a program over samples, and merge along a tree that threads cannot change.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use ndarray::{Array2, ArrayViewMut3};

use crate::basis::Terms;
use crate::block::{Block, LANES};
use crate::column::Column;
use crate::error::{Error, Result, require};
use crate::least_squares::{self, Design, Fit};
use crate::machine::{Host, Machine};
use crate::noise::{KeptDraws, Noise, Source};
use crate::program::{Bindings, Program, Stage};
use crate::simd::Level;
use crate::sink::{Average, Collect, Extremes, Moments, Projection, Sink};
use crate::threads::{StopFlag, supervise};

/// Samples in one call to the host: enough to hide its overhead, and still within the L2 cache.
const CALLBACK_BATCH: usize = 64 * LANES;
/// Tables with more numbers than this outgrow the cache, so this many samples take each step
/// together, and share the fetching of its part.
const CACHED_NUMBERS: usize = 1 << 17;
const TABLE_BATCH: usize = 8 * LANES;
/// Samples whose lanes are packed together, unless their states would fill half of that cache. The
/// slowest of them keeps one block going, so the more there are, the less each pays for that.
const PACKED_BATCH: usize = 16 * LANES;
/// A job that is cut at multiples of a power of two no less than this, and merged by halves,
/// gives the same moments as the whole.
pub const LARGEST_LEAF: usize = CALLBACK_BATCH;
/// Work, in additions, that makes a leaf of the tree worth handing to another thread.
const LEAF_COST: f64 = 4e5;
/// Starting and merging a leaf's summary takes at most one part in this many of its work.
const LEAVES_OWN_ONE_IN: f64 = 32.0;

/// A program, and the samples to run it on.
pub struct Job<'a> {
    /// What to run.
    pub program: &'a Program,
    /// Its schedules and tables.
    pub bindings: Bindings<'a>,
    /// The first stage's carried inputs.
    pub data: &'a [Column<'a>],
    /// The random numbers.
    pub source: Source,
    /// Where its draws are kept, if they are. Earlier jobs must have drawn from the same source.
    pub kept: Option<&'a KeptDraws>,
    /// How many samples.
    pub samples: usize,
    /// Whether NaN or an infinity at the end of a stage is an error.
    pub require_finite: bool,
    /// How many threads. A program that calls the host runs on the caller's thread alone.
    pub workers: usize,
    /// Which vector instructions.
    pub level: Level,
}

impl Job<'_> {
    /// The moments of each output on each scramble of the net. `extremes` is shown the values.
    pub fn moments(&self, extremes: &Extremes, host: &mut dyn Host) -> Result<Vec<Vec<Moments>>> {
        require(extremes.0.len() == self.program.outputs(), "extremes are of other outputs")?;
        let groups = self.reduce(Average::new(&self.source, &extremes.0, self.level), host)?;
        Ok(groups.into_iter().map(|(_, moments)| moments).collect())
    }

    /// By target and term, the sum of their products. The outputs are factors, then targets.
    pub fn project(&self, terms: &Terms, host: &mut dyn Host) -> Result<Array2<f64>> {
        let outputs = self.program.outputs();
        require(outputs >= terms.factor_count(), "the outputs lack a factor")?;
        self.reduce(Projection::new(terms, outputs - terms.factor_count(), self.level), host)
    }

    /// Writes the outputs to `out[frame, output, sample]`.
    ///
    /// There is either one frame, for the last stage, or one for each repeat of each stage.
    /// Outputs past the array's last are left out.
    pub fn collect(&self, out: ArrayViewMut3<f64>, host: &mut dyn Host) -> Result<()> {
        let (frames, outputs, samples) = out.dim();
        let stages = &self.program.stages;
        let every_frame = self.program.reversed().is_none()
            && stages.iter().all(|stage| stage.results() >= outputs)
            && stages.iter().try_fold(0usize, |sum, stage| sum.checked_add(stage.repeats))
                == Some(frames);
        let last_frame = frames == 1 && outputs <= self.program.outputs();
        require(
            (last_frame || every_frame) && samples == self.samples,
            "the array has the wrong shape",
        )?;
        self.reduce(Collect::new(out), host)
    }

    /// The least-squares fit, in each cell, of the outputs that `design` describes.
    pub fn fit(&self, design: Design, host: &mut dyn Host) -> Result<Vec<Fit>> {
        least_squares::fit(self, design, host)
    }

    /// Fills `out` with a repeat's draws, for the block that starts at the sample number `sample`.
    pub(crate) fn draw(
        &self,
        number: usize,
        repeat: usize,
        noise: &mut Noise,
        sample: usize,
        out: &mut [Box<Block>],
    ) {
        let Self { program: Program { stages }, source, level, .. } = self;
        // Draws are kept by block, and a path that may stop does not stay in its own.
        if let Some(kept) = self.kept.filter(|_| stages.iter().all(|stage| stage.stops.is_none())) {
            let all = kept.of_block(*level, source, stages, sample);
            let earlier: usize = stages[..number].iter().map(Stage::all_draws).sum();
            let draws = &all[earlier + repeat * out.len()..];
            out.iter_mut().zip(draws).for_each(|(out, draw)| out.0 = draw.0);
        } else {
            noise.draw(*level, source, &stages[number], repeat, out);
        }
    }

    /// The scalars of one repeat of a stage.
    pub(crate) fn scheduled(&self, number: usize, repeat: usize) -> &[f64] {
        let width = self.program.stages[number].tape.scheduled;
        &self.bindings.schedules[number][repeat * width..][..width]
    }

    /// The samples that go through the program together.
    fn batch(&self) -> usize {
        if self.program.calls_host() {
            return CALLBACK_BATCH;
        }
        let numbers: usize = self.bindings.tables.iter().map(|table| table.len()).sum();
        let packed = self.program.stages.iter().filter(|stage| stage.may_idle()).map(|stage| {
            let blocks = (CACHED_NUMBERS / 2 / LANES / stage.tape.inputs).max(1);
            (LANES << blocks.ilog2()).min(PACKED_BATCH)
        });
        packed.fold(if numbers > CACHED_NUMBERS { TABLE_BATCH } else { LANES }, usize::max)
    }

    pub(crate) fn reduce<S: Sink>(&self, sink: S, host: &mut dyn Host) -> Result<S::Summary> {
        self.program.check(self.bindings)?;
        require(self.workers > 0, "a job needs a worker")?;
        require(self.data.len() == self.program.stages[0].carried(), "an input lacks its data")?;
        let readable = |column: &Column| column.stride > 0 && !column.values.is_empty();
        require(self.samples == 0 || self.data.iter().all(readable), "a column is empty")?;
        let Source { start, period, net, .. } = self.source;
        let whole = |samples: usize| samples.is_multiple_of(LANES);
        require(whole(start) && period.is_none_or(|p| p > 0 && whole(p)), "a block is split")?;
        require(net.is_none_or(|net| net.is_sound()), "a net must be an aligned power of two")?;
        let draws = self.program.stages.iter().map(Stage::all_draws).sum();
        let fits = self.kept.is_none_or(|kept| kept.fits(self.samples, draws));
        require(fits, "the kept draws are those of another job")?;

        self.program.expect(self.samples.div_ceil(LANES), self.level);
        let batch = self.batch();
        let least_work = LEAF_COST.max(LEAVES_OWN_ONE_IN * sink.leaf_cost());
        let worthwhile = (least_work / (self.program.cost() + sink.cost())) as usize;
        let leaf = worthwhile.clamp(batch, LARGEST_LEAF).max(sink.least_leaf()).next_power_of_two();
        let tree = Tree { batch, leaf };
        if self.program.calls_host() || self.workers == 1 || self.samples <= leaf {
            return tree.in_turn(0..self.samples, sink, &mut Machine::new(self), host);
        }
        let idle = Mutex::new(Vec::new());
        supervise(self.workers, host, |stop| {
            tree.in_parallel(0..self.samples, sink, self, &idle, stop)
        })
    }
}

/// Splits samples at powers of two, down to leaves that one thread takes in order.
#[derive(Clone, Copy)]
struct Tree {
    batch: usize,
    leaf: usize,
}

impl Tree {
    fn halves(self, samples: &Range<usize>) -> Option<(Range<usize>, Range<usize>)> {
        let middle = samples.start + samples.len().next_power_of_two() / 2;
        (samples.len() > self.leaf).then_some((samples.start..middle, middle..samples.end))
    }

    fn in_turn<S: Sink>(
        self,
        samples: Range<usize>,
        mut sink: S,
        machine: &mut Machine,
        host: &mut dyn Host,
    ) -> Result<S::Summary> {
        if let Some((early, late)) = self.halves(&samples) {
            let (first, second) = sink.split(early.len());
            let first = self.in_turn(early, first, machine, host)?;
            return Ok(S::merge(first, self.in_turn(late, second, machine, host)?));
        }
        for start in samples.clone().step_by(self.batch) {
            machine.run(start..samples.end.min(start + self.batch), &mut sink, host)?;
        }
        Ok(sink.finish())
    }

    fn in_parallel<'j, 'a, S: Sink>(
        self,
        samples: Range<usize>,
        sink: S,
        job: &'j Job<'a>,
        idle: &Mutex<Vec<Machine<'j, 'a>>>,
        mut stop: StopFlag,
    ) -> Result<S::Summary> {
        stop.poll()?;
        let Some((early, late)) = self.halves(&samples) else {
            let machines = || idle.lock().unwrap_or_else(PoisonError::into_inner);
            let mut machine = machines().pop().unwrap_or_else(|| Machine::new(job));
            let summary = self.in_turn(samples, sink, &mut machine, &mut stop);
            machines().push(machine);
            return summary.inspect_err(|_| stop.raise());
        };
        let (first, second) = sink.split(early.len());
        match rayon::join(
            || self.in_parallel(early, first, job, idle, stop),
            || self.in_parallel(late, second, job, idle, stop),
        ) {
            (Ok(first), Ok(second)) => Ok(S::merge(first, second)),
            // A branch that was merely told to stop must not hide the one that failed.
            (Ok(_) | Err(Error::Stopped), Err(error)) | (Err(error), _) => Err(error),
        }
    }
}
