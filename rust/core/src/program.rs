//! Programs: stages of draws and tapes, each feeding the next.

use crate::error::{Result, require};
use crate::noise::{Directions, Draw, Skeleton};
use crate::tape::{Instruction, Tape};

/// About what one draw costs, in units of one addition.
const DRAW_COST: usize = 10;

/// How a repeat takes several passes, as a time step does that is cut at each jump.
#[derive(Clone, Copy, Debug)]
pub struct Passes {
    /// The tape runs again, on its own outputs and the same draws, while this output is positive
    /// for any sample. A pass must leave the other samples as they are.
    pub pending: usize,
    /// About how many passes a repeat takes.
    pub expected: f64,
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
    /// The plan of the bridge, if it draws any normals.
    pub(crate) skeleton: Option<Skeleton>,
}

impl Stage {
    /// Takes the fields, and the directions for the first normals.
    pub fn new(
        tape: Tape,
        draws: Vec<Draw>,
        repeats: usize,
        passes: Option<Passes>,
        directions: &Directions,
    ) -> Result<Self> {
        require(repeats > 0, "a stage must run at least once")?;
        let motions = draws.iter().filter(|&&law| law == Draw::Normal).count();
        require(motions > 0 || directions.leading.is_empty(), "a direction needs normal draws")?;
        let skeleton = (motions > 0).then(|| Skeleton::new(repeats, motions, directions));
        Ok(Self { tape, draws, repeats, passes, skeleton: skeleton.transpose()? })
    }

    pub(crate) fn carried(&self) -> usize {
        self.tape.inputs - self.draws.len()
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
            require(stage.draws.len() <= stage.tape.inputs, "each draw must be an input")?;
            let loops = stage.carried() == stage.tape.outputs.len();
            require(stage.repeats == 1 || loops, "a repeated stage must return what it carries")?;
            if let Some(Passes { pending, .. }) = stage.passes {
                let (outputs, draws) = (&stage.tape.outputs, stage.carried()..stage.tape.inputs);
                let keeps_draws = !outputs.iter().any(|register| draws.contains(register));
                let is_sound = loops && pending < outputs.len() && keeps_draws;
                require(is_sound, "a pass must return what it carries, and no bare draw")?;
            }
        }
        let chained = stages.windows(2).all(|pair| pair[0].tape.outputs.len() == pair[1].carried());
        require(chained, "a stage must return what the next one carries")?;
        Ok(Self { stages })
    }

    /// The native work on one sample, in units of one addition.
    pub fn cost(&self) -> f64 {
        let once = |stage: &Stage| {
            let passes = stage.passes.map_or(1.0, |passes| passes.expected);
            passes * (1 + stage.tape.cost()) as f64 + (DRAW_COST * stage.draws.len()) as f64
        };
        let turning = |stage: &Stage| stage.skeleton.as_ref().map_or(0, Skeleton::cost) as f64;
        self.stages.iter().map(|stage| once(stage) * stage.repeats as f64 + turning(stage)).sum()
    }

    /// How many values the last stage returns.
    pub fn outputs(&self) -> usize {
        self.stages.last().map_or(0, |stage| stage.tape.outputs.len())
    }

    pub(crate) fn registers(&self) -> usize {
        self.stages.iter().map(|stage| stage.tape.registers).max().unwrap_or(0)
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
            for instruction in stage.tape.instructions() {
                if let Instruction::Read { table, lookup, .. } = instruction {
                    let length = bindings.tables.get(*table).map_or(0, |table| table.len());
                    require(length >= lookup.size(), "a table needs a coefficient for each term")?;
                }
            }
        }
        Ok(())
    }
}
