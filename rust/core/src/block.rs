//! A block: one variable's values on a run of consecutive samples.

use std::ops::{Deref, DerefMut};

/// Samples in a block. About thirty blocks fit a 32 KiB L1 cache.
///
/// Random numbers are laid out by block, so changing this changes what every seed gives.
pub const LANES: usize = 128;

/// Aligned so that no vector load straddles two cache lines.
#[derive(Clone, Debug)]
#[repr(align(64))]
pub struct Block(pub [f64; LANES]);

impl Block {
    pub fn boxed() -> Box<Self> {
        Box::new(Self([0.0; LANES]))
    }

    /// A bit for each lane in which a test holds.
    #[inline(always)]
    pub fn lanes_where(&self, test: impl Fn(f64) -> bool) -> u128 {
        let mut halves = [0u64; 2];
        for (half, values) in halves.iter_mut().zip(self.0.as_chunks::<64>().0) {
            for (lane, &x) in values.iter().enumerate() {
                *half |= u64::from(test(x)) << lane;
            }
        }
        u128::from(halves[1]) << 64 | u128::from(halves[0])
    }
}

/// The lanes whose bits are set.
#[inline(always)]
pub fn lanes_in(mut bits: u128) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(lane)
    })
}

impl Deref for Block {
    type Target = [f64; LANES];

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Block {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

/// Anything that has a value in each lane. A scalar has the same in all.
pub trait Lanes: Copy {
    fn lane(self, index: usize) -> f64;
}

impl Lanes for f64 {
    #[inline(always)]
    fn lane(self, _: usize) -> f64 {
        self
    }
}

impl Lanes for &Block {
    #[inline(always)]
    fn lane(self, index: usize) -> f64 {
        self.0[index]
    }
}
