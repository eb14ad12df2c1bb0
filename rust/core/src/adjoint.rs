//! What an adjoint sweep keeps for one block of samples: the passes to go back through, and sums.
//!
//! The inputs of every pass are stored, up to a span of passes. A longer path also keeps a
//! checkpoint at the start of each span, and runs that span again when the sweep comes to it. That
//! costs one more forward run, and the memory grows as the root of the passes, as in Griewank and
//! Walther's "Evaluating derivatives".

use crate::block::Block;
use crate::noise::Noise;
use crate::program::Stage;

/// A span holds this many blocks, which is 8 MB, unless the checkpoints would then take more.
const STORED_BLOCKS: usize = 8192;

/// The passes in one span of a stage.
pub fn span(stage: &Stage) -> usize {
    let balanced = stage.expected_passes().sqrt() as usize;
    (STORED_BLOCKS / stage.tape.inputs.max(1)).max(balanced).max(1)
}

/// All that it takes to go on from the start of a pass.
#[allow(clippy::vec_box)]
pub struct Checkpoint {
    pub repeat: usize,
    pub inputs: Vec<Box<Block>>,
    pub noise: Noise,
}

/// The passes that have run and have not yet been gone back through.
#[derive(Default)]
#[allow(clippy::vec_box)]
pub struct AdjointStack {
    /// The start of each span, if the stage may take more than one.
    pub checkpoints: Vec<Checkpoint>,
    /// For each pass of the present span, its repeat.
    repeats: Vec<usize>,
    /// Their inputs, one pass after another. Any blocks after those are kept to be used again.
    inputs: Vec<Box<Block>>,
}

impl AdjointStack {
    pub fn clear(&mut self) {
        self.checkpoints.clear();
        self.repeats.clear();
    }

    /// Takes note of a pass that is about to run.
    pub fn record(&mut self, stage: &Stage, repeat: usize, inputs: &[Box<Block>], noise: &Noise) {
        let span = span(stage);
        if self.repeats.len() == span {
            self.repeats.clear();
        }
        if self.repeats.is_empty() && (stage.passes.is_some() || stage.repeats > span) {
            let (inputs, noise) = (inputs.to_vec(), noise.clone());
            self.checkpoints.push(Checkpoint { repeat, inputs, noise });
        }
        self.push(repeat, inputs);
    }

    /// The same within a span that is being run again.
    pub fn push(&mut self, repeat: usize, inputs: &[Box<Block>]) {
        let start = self.repeats.len() * inputs.len();
        if self.inputs.len() < start + inputs.len() {
            self.inputs.resize_with(start + inputs.len(), Block::boxed);
        }
        self.inputs[start..].iter_mut().zip(inputs).for_each(|(kept, input)| kept.0 = input.0);
        self.repeats.push(repeat);
    }

    /// Moves the inputs of the span's last pass out, and returns its repeat.
    pub fn pop(&mut self, inputs: &mut [Box<Block>]) -> Option<usize> {
        let repeat = self.repeats.pop()?;
        let start = self.repeats.len() * inputs.len();
        self.inputs[start..][..inputs.len()].swap_with_slice(inputs);
        Some(repeat)
    }
}

/// Adds each lane's amount to the sum that it names. A place out of range gives the last sum.
pub fn deposit(sums: &mut [Box<Block>], places: &Block, amounts: &Block) {
    let last = sums.len().saturating_sub(1);
    for (lane, (place, amount)) in places.iter().zip(amounts.iter()).enumerate() {
        // The sum has the place in its low bits, which is quicker than a saturating cast.
        let place = (place + 1.0 / f64::EPSILON).to_bits() as u32 as usize;
        sums[place.min(last)][lane] += amount;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::block::LANES;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config())]

        #[test]
        fn each_lane_adds_to_just_one_of_its_own_sums(
            places in prop::collection::vec(prop_oneof![(0..5u8).prop_map(f64::from), any::<f64>()], LANES),
        ) {
            let mut sums: Vec<_> = (0..5).map(|_| Block::boxed()).collect();
            let amounts = Block(std::array::from_fn(|lane| 1.0 + lane as f64));
            deposit(&mut sums, &Block(std::array::from_fn(|lane| places[lane])), &amounts);
            for (lane, &place) in places.iter().enumerate() {
                prop_assert_eq!(sums.iter().map(|sum| sum[lane]).sum::<f64>(), amounts[lane]);
                if (0.0..5.0).contains(&place) && place.fract() == 0.0 {
                    prop_assert_eq!(sums[place as usize][lane], amounts[lane]);
                }
            }
        }
    }
}
