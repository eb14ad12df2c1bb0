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
