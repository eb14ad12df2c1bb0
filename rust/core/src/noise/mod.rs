//! Where a block's random variables come from.

mod bridge;
mod kept;
mod random;
mod skeleton;
mod sobol;

pub use kept::KeptDraws;
pub(crate) use random::uniform_at;
pub use random::{Draw, Key};
pub use skeleton::{Layout, Skeleton};
pub use sobol::Net;

use crate::block::Block;
use crate::program::Stage;
use crate::simd::Level;
use bridge::Bridge;
use random::{Fill, FillOwn, Generator, OwnDraws};
use sobol::{Coordinate, DIMENSIONS};

/// Names the random numbers of a job.
#[derive(Clone, Copy, Debug)]
pub struct Source {
    /// The stream of random numbers.
    pub key: Key,
    /// The block of that stream at which position 0 lies.
    pub first_block: u64,
    /// The position of the job's first sample: a whole number of blocks.
    pub start: usize,
    /// Positions wrap round after this whole number of blocks, to give common random numbers.
    pub period: Option<usize>,
    /// Scrambled Sobol points, for as many draws as they serve.
    pub net: Option<Net>,
}

/// The draws of one block, in the order in which a program asks for them.
#[derive(Clone, Default)]
pub struct Noise {
    generator: Generator,
    /// What takes its place in a stage whose paths may stop.
    own: OwnDraws,
    position: usize,
    /// The Sobol dimensions used so far.
    dimension: usize,
    bridge: Bridge,
}

impl Noise {
    /// Moves to the block that starts at a job's sample number `sample`.
    pub fn seek(&mut self, source: &Source, sample: usize) {
        self.position = (source.start + sample) % source.period.unwrap_or(usize::MAX);
        let block = source.first_block.wrapping_add((self.position / crate::LANES) as u64);
        self.generator = Generator::new(source.key, block);
        self.dimension = 0;
    }

    /// For each pair of lanes, lets the first go on with the draws of the second in another block.
    pub fn take_over(&mut self, other: &Self, lanes: impl Iterator<Item = [usize; 2]> + Clone) {
        self.own.take_over(&other.own, lanes.clone());
        for (ours, theirs) in self.bridge.totals.iter_mut().zip(&other.bridge.totals) {
            lanes.clone().for_each(|[to, from]| ours[to] = theirs[from]);
        }
    }

    /// Fills `out` with the draws of one repeat of a stage.
    ///
    /// With a net, a single stage takes a dimension for each uniform or normal. A repeated one
    /// reads each normal as a Brownian motion, and lays its path out coarse to fine. So does any
    /// stage that has directions, with or without a net.
    #[allow(clippy::vec_box)]
    pub fn draw(
        &mut self,
        level: Level,
        source: &Source,
        stage: &Stage,
        repeat: usize,
        out: &mut [Box<Block>],
    ) {
        let Self { generator, own, position, dimension, bridge } = self;
        if stage.stops.is_some() && repeat == 0 {
            own.start(generator);
        }
        let is_path = source.net.is_some() && stage.repeats > 1;
        let plan = stage.skeleton.as_ref().filter(|plan| is_path || plan.is_turned());
        let mut next = |law: Draw, quasi: bool, out: &mut Block| match source.net {
            Some(net) if quasi && *dimension < DIMENSIONS => {
                let (key, position, normal) = (source.key, *position, law == Draw::Normal);
                level.run(Coordinate { net, key, dimension: *dimension, position, normal, out });
                *dimension += 1;
            }
            _ if stage.stops.is_some() => level.run(FillOwn { own, law, out }),
            _ => level.run(Fill { generator, law, out }),
        };
        if let Some(plan) = plan.filter(|_| repeat == 0) {
            bridge.lay_out(level, plan, |out| next(Draw::Normal, true, out));
        }
        let mut motion = 0;
        for (out, &law) in out.iter_mut().zip(&stage.draws) {
            if let Some(plan) = plan.filter(|_| law == Draw::Normal) {
                bridge.step(level, plan, (repeat, motion), |out| next(law, false, out), out);
                motion += 1;
            } else {
                next(law, stage.repeats == 1 && matches!(law, Draw::Uniform | Draw::Normal), out);
            }
        }
    }
}
