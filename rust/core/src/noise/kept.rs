//! The draws of some samples, kept for the next job that runs on them.

use std::sync::OnceLock;

use super::{Noise, Source};
use crate::block::{Block, LANES};
use crate::program::Stage;
use crate::simd::Level;

/// Each block's draws for all the repeats of all the stages. They are made when first needed.
pub struct KeptDraws(Vec<OnceLock<Vec<Block>>>);

impl KeptDraws {
    /// Makes room for so many samples.
    pub fn new(samples: usize) -> Self {
        Self((0..samples.div_ceil(LANES)).map(|_| OnceLock::new()).collect())
    }

    /// Whether it can serve a job of so many samples, which each take so many draws.
    pub(crate) fn fits(&self, samples: usize, draws: usize) -> bool {
        self.0.len() == samples.div_ceil(LANES)
            && self.0.iter().filter_map(OnceLock::get).all(|kept| kept.len() == draws)
    }

    /// The draws of the block that starts at a job's sample number `sample`.
    pub(crate) fn of_block(
        &self,
        level: Level,
        source: &Source,
        stages: &[Stage],
        sample: usize,
    ) -> &[Block] {
        self.0[sample / LANES].get_or_init(|| {
            let mut noise = Noise::default();
            let mut all = Vec::with_capacity(stages.iter().map(Stage::all_draws).sum());
            noise.seek(source, sample);
            for stage in stages {
                let mut drawn: Vec<_> = stage.draws.iter().map(|_| Block::boxed()).collect();
                for repeat in 0..stage.repeats {
                    noise.draw(level, source, stage, repeat, &mut drawn);
                    all.extend(drawn.iter().map(|block| Block(block.0)));
                }
            }
            all
        })
    }
}
