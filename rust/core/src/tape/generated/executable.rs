//! Executable memory, and calls into it. This is all the `unsafe` that generated code needs.

use memmap2::{Mmap, MmapMut};

use crate::block::{Block, LANES};
use crate::tape::Registers;

/// A loop. It takes the registers, the spare blocks, the scheduled numbers, the gathered registers,
/// the constants and room to spill. It returns whether it got to the end.
type Entry = unsafe extern "sysv64" fn(
    *const Box<Block>,
    *mut Box<Block>,
    *const f64,
    *const usize,
    *const u64,
    *mut Block,
) -> bool;

/// How many entries of each of those arrays the loops may touch.
#[derive(Debug, Default)]
pub struct Reach {
    pub blocks: usize,
    pub spares: usize,
    pub scheduled: usize,
    pub gathered: usize,
    pub spills: usize,
}

/// Some loops, in memory that was writable only before it became executable.
#[derive(Debug)]
pub struct Executable {
    memory: Mmap,
    entries: Vec<usize>,
    constants: Vec<u64>,
    reach: Reach,
}

impl Executable {
    /// Takes what the assembler has made: the code, where each loop starts, and what they read.
    pub(super) fn new(
        code: &[u8],
        entries: Vec<usize>,
        constants: Vec<u64>,
        reach: Reach,
    ) -> std::io::Result<Self> {
        let mut writable = MmapMut::map_anon(code.len())?;
        writable.copy_from_slice(code);
        Ok(Self { memory: writable.make_exec()?, entries, constants, reach })
    }

    /// Runs a loop, and says whether its results are now in the first spare blocks.
    #[inline]
    pub fn call(
        &self,
        number: usize,
        registers: &mut Registers,
        scheduled: &[f64],
        gathered: &[usize],
    ) -> bool {
        let (Registers { blocks, spares, spills, .. }, reach) = (registers, &self.reach);
        if spares.len() < reach.spares || spills.len() < reach.spills {
            spares.resize_with(reach.spares.max(spares.len()), Block::boxed);
            spills.resize(reach.spills.max(spills.len()), Block([0.0; LANES]));
        }
        let is_within = blocks.len() >= reach.blocks
            && scheduled.len() >= reach.scheduled
            && gathered.len() >= reach.gathered
            && gathered.iter().all(|&register| register < blocks.len());
        let start = self.memory[self.entries[number]..].as_ptr();
        // SAFETY: the assembler began a function of this type there, for a `Level` that this
        // processor has. It touches only aligned blocks and entries within `reach`, which was just
        // checked, and it writes only to the spares and the spills, which are borrowed mutably.
        is_within
            && unsafe {
                std::mem::transmute::<*const u8, Entry>(start)(
                    blocks.as_ptr(),
                    spares.as_mut_ptr(),
                    scheduled.as_ptr(),
                    gathered.as_ptr(),
                    self.constants.as_ptr(),
                    spills.as_mut_ptr(),
                )
            }
    }
}
