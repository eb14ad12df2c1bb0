//! Programs: stages of draws and tapes, each feeding the next.

use crate::error::{Result, require};
use crate::noise::{Draw, Layout, Skeleton};
use crate::simd::Level;
use crate::tape::{Instruction, Loop, Tape};

/// About what one draw costs, in units of one addition.
const DRAW_COST: usize = 10;
/// And one addition to a sum that each lane picks for itself.
const DEPOSIT_COST: usize = 8;

/// How a repeat takes several passes, as a time step does that is cut at each jump.
#[derive(Clone, Copy, Debug)]
pub struct Passes {
    /// The tape runs again, on its own outputs and the same draws, while this output is positive
    /// for any sample. A pass must leave the other samples as they are.
    pub pending: usize,
    /// About how many passes a repeat takes.
    pub expected: f64,
}

/// What a stage of an adjoint sweep does besides running its tape.
#[derive(Clone, Copy, Debug, Default)]
pub struct Adjoint {
    /// An earlier stage, whose passes this one goes back through, the last first.
    pub reverses: Option<usize>,
    /// How many inputs that stage has. Each pass gets them as they were, after what it carries.
    pub recalled: usize,
    /// How many pairs of outputs come last. Each names one of the sample's sums, and adds to it.
    pub deposits: usize,
    /// For the last stage, how many such sums there are. It gets them after what it carries.
    pub sums: usize,
}

/// A tape whose inputs are the values carried in, followed by fresh draws.
#[derive(Clone, Debug)]
pub struct Stage {
    /// What it computes.
    pub tape: Tape,
    /// The laws of its last inputs.
    pub draws: Vec<Draw>,
    /// How often it runs, each time on its own outputs. A path has one repeat a time step.
    pub repeats: usize,
    /// Without them, a repeat is one pass.
    pub passes: Option<Passes>,
    /// For paths that may stop, which draw numbers of their own. If it lists any carried values,
    /// then once they are all 1, no repeat changes them or anything that later stages read.
    pub stops: Option<Vec<usize>>,
    /// By default it does none of this.
    pub adjoint: Adjoint,
    /// If the last stage has any, they give the outputs from those of its tape.
    pub loops: Vec<Loop>,
    /// The plan of the bridge, if it draws any normals.
    pub(crate) skeleton: Option<Skeleton>,
}

impl Stage {
    /// Takes the fields, and the layout of its normals.
    pub fn new(
        tape: Tape,
        draws: Vec<Draw>,
        repeats: usize,
        passes: Option<Passes>,
        layout: &Layout,
    ) -> Result<Self> {
        require(repeats > 0, "a stage must run at least once")?;
        let motions = draws.iter().filter(|&&law| law == Draw::Normal).count();
        require(motions > 0 || layout.leading.is_empty(), "a direction needs normal draws")?;
        let skeleton = (motions > 0).then(|| Skeleton::new(repeats, motions, layout));
        let adjoint = Adjoint::default();
        Ok(Self {
            tape,
            draws,
            repeats,
            passes,
            stops: None,
            adjoint,
            loops: Vec::new(),
            skeleton: skeleton.transpose()?,
        })
    }

    pub(crate) fn carried(&self) -> usize {
        self.tape.inputs - self.draws.len() - self.adjoint.recalled - self.adjoint.sums
    }

    /// Whether it is native, and some of its lanes may have nothing to do while others have.
    pub(crate) fn may_idle(&self) -> bool {
        let stops = self.repeats > 1 && self.stops.as_ref().is_some_and(|stops| !stops.is_empty());
        (stops || self.passes.is_some()) && !self.tape.calls_host() && self.adjoint.deposits == 0
    }

    /// How many draws a sample takes in all its repeats.
    pub(crate) fn all_draws(&self) -> usize {
        self.draws.len().saturating_mul(self.repeats)
    }

    /// The registers of the outputs that it hands on, and of its deposits.
    pub(crate) fn outputs(&self) -> (&[usize], &[usize]) {
        self.tape.outputs.split_at(self.tape.outputs.len() - 2 * self.adjoint.deposits)
    }

    /// The moves that bring what it hands on to the front.
    pub(crate) fn moves(&self) -> &[(usize, usize)] {
        let (moves, handed_on) = (&self.tape.moves, self.outputs().0.len());
        &moves[..moves.partition_point(|&(position, _)| position < handed_on)]
    }

    /// How many values it returns.
    pub(crate) fn results(&self) -> usize {
        match self.loops.as_slice() {
            [] => self.tape.outputs.len(),
            loops => loops.iter().map(|rows| rows.places.len()).sum(),
        }
    }

    fn tapes(&self) -> impl Iterator<Item = &Tape> {
        std::iter::once(&self.tape).chain(self.loops.iter().map(|rows| &rows.body))
    }

    /// About how many passes it takes in all.
    pub(crate) fn expected_passes(&self) -> f64 {
        self.repeats as f64 * self.passes.map_or(1.0, |passes| passes.expected)
    }
}

/// What a program reads besides its samples. It may change between jobs.
#[derive(Clone, Copy, Default)]
pub struct Bindings<'a> {
    /// For each stage, its scheduled scalars, one row a repeat.
    pub schedules: &'a [&'a [f64]],
    /// The coefficients of expansions.
    pub tables: &'a [&'a [f64]],
}

/// A function of data and random numbers, to be run on many samples.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) stages: Vec<Stage>,
}

impl Program {
    /// Chains stages. The first one's carried inputs are the job's data.
    pub fn new(stages: Vec<Stage>) -> Result<Self> {
        require(!stages.is_empty(), "a program needs a stage")?;
        for stage in &stages {
            let Adjoint { reverses, recalled, deposits, sums } = stage.adjoint;
            let given = stage.draws.len().saturating_add(recalled).saturating_add(sums);
            require(given <= stage.tape.inputs, "each draw and each sum must be an input")?;
            require(deposits <= stage.tape.outputs.len() / 2, "a deposit takes two outputs")?;
            let loops = stage.carried() == stage.outputs().0.len();
            let is_once = stage.repeats == 1 && reverses.is_none();
            require(is_once || loops, "a repeated stage must return what it carries")?;
            let is_carried = stage.stops.iter().flatten().all(|&k| loops && k < stage.carried());
            require(is_carried, "a stop must be among what a stage carries")?;
            if let Some(Passes { pending, .. }) = stage.passes {
                let (outputs, draws) = (&stage.tape.outputs, stage.carried()..stage.tape.inputs);
                let keeps_draws = !outputs.iter().any(|register| draws.contains(register));
                let is_sound = loops && pending < outputs.len() && keeps_draws;
                require(is_sound, "a pass must return what it carries, and no bare draw")?;
            }
        }
        let chained = stages.windows(2).all(|pair| pair[0].outputs().0.len() == pair[1].carried());
        require(chained, "a stage must return what the next one carries")?;
        let program = Self { stages };
        program.check_adjoints()?;
        program.check_loops()?;
        Ok(program)
    }

    fn check_loops(&self) -> Result<()> {
        for (number, stage) in self.stages.iter().enumerate() {
            let mut places: Vec<usize> =
                stage.loops.iter().flat_map(|rows| rows.places.iter().copied()).collect();
            places.sort_unstable();
            let is_closing =
                number + 1 == self.stages.len() && stage.repeats == 1 && stage.passes.is_none();
            require(places.is_empty() || is_closing, "only a last stage that runs once can loop")?;
            require(
                places.iter().copied().eq(0..places.len()),
                "loops must give each output once",
            )?;
            require(stage.tape.gathered == 0, "only a loop can gather")?;
        }
        Ok(())
    }

    fn check_adjoints(&self) -> Result<()> {
        let last = self.stages.len() - 1;
        for (number, stage) in self.stages.iter().enumerate() {
            let Adjoint { reverses, recalled, deposits, sums } = stage.adjoint;
            let is_closing = number == last && stage.repeats == 1 && stage.passes.is_none();
            require(sums == 0 || is_closing, "only a last stage that runs once can take sums")?;
            let is_read = number < last && self.sums() > 0;
            require(deposits == 0 || is_read, "a later stage must take the sums of deposits")?;
            let is_sound = reverses.map_or(recalled == 0, |earlier| {
                earlier < number
                    && number < last
                    && self.stages[earlier].tape.inputs == recalled
                    && self.stages[earlier].repeats == stage.repeats
                    && self.stages[earlier].adjoint.deposits == 0
                    && stage.passes.is_none()
                    && self.stages[earlier + 1..].iter().all(|own| own.draws.is_empty())
            });
            require(is_sound, "a reverse stage must match an earlier one, with no draws after")?;
        }
        let reversals = self.stages.iter().filter(|own| own.adjoint.reverses.is_some());
        require(reversals.count() <= 1, "only one stage can be reversed")
    }

    /// How many sums each sample has for deposits.
    pub(crate) fn sums(&self) -> usize {
        self.stages.last().map_or(0, |stage| stage.adjoint.sums)
    }

    /// The number of the stage that a later one goes back through.
    pub(crate) fn reversed(&self) -> Option<usize> {
        self.stages.iter().find_map(|stage| stage.adjoint.reverses)
    }

    /// The native work on one sample, in units of one addition.
    pub fn cost(&self) -> f64 {
        let whole = |stage: &Stage| {
            let Adjoint { reverses, recalled, deposits, sums } = stage.adjoint;
            let passes = reverses.map_or(stage, |earlier| &self.stages[earlier]).expected_passes();
            let a_pass = 1 + stage.tape.cost() + recalled + sums + DEPOSIT_COST * deposits;
            let drawing = DRAW_COST as f64 * stage.draws.len() as f64 * stage.repeats as f64;
            let turning = stage.skeleton.as_ref().map_or(0, Skeleton::cost);
            let looping: usize = stage.loops.iter().map(Loop::cost).sum();
            passes * a_pass as f64 + drawing + (turning + looping) as f64
        };
        self.stages.iter().map(whole).sum()
    }

    /// Tells each tape how often it is about to run on so many blocks.
    pub(crate) fn expect(&self, blocks: usize, level: Level) {
        for stage in &self.stages {
            let passed = stage.adjoint.reverses.map_or(stage, |earlier| &self.stages[earlier]);
            stage.tape.expect((blocks as f64 * passed.expected_passes()) as usize, level);
            for rows in &stage.loops {
                rows.body.expect(blocks.saturating_mul(rows.rows), level);
            }
        }
    }

    /// How many values the last stage returns.
    pub fn outputs(&self) -> usize {
        self.stages.last().map_or(0, Stage::results)
    }

    pub(crate) fn registers(&self) -> usize {
        self.stages.iter().flat_map(Stage::tapes).map(|tape| tape.registers).max().unwrap_or(0)
    }

    pub(crate) fn calls_host(&self) -> bool {
        self.stages.iter().any(|stage| stage.tape.calls_host())
    }

    /// Checks that running cannot read outside `bindings`.
    pub(crate) fn check(&self, bindings: Bindings) -> Result<()> {
        require(bindings.schedules.len() == self.stages.len(), "each stage needs a schedule")?;
        for (stage, schedule) in self.stages.iter().zip(bindings.schedules) {
            let expected = stage.repeats.checked_mul(stage.tape.scheduled);
            require(expected == Some(schedule.len()), "a schedule needs one row a repeat")?;
            for instruction in stage.tapes().flat_map(Tape::instructions) {
                if let Instruction::Read { table, lookup, .. } = instruction {
                    let length = bindings.tables.get(*table).map_or(0, |table| table.len());
                    require(length >= lookup.size(), "a table needs a coefficient for each term")?;
                }
            }
        }
        Ok(())
    }
}
