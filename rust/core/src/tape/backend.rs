//! What runs a tape: the interpreter, until the tape has done enough work to pay for machine code.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};

#[cfg(target_arch = "x86_64")]
use super::generated::Generated;
use super::{Execute, Tape};
use crate::simd::Level;

/// Generating a tape's code takes about as long as this many of its passes over a block,
const PASSES_TO_GENERATE: usize = 256;
/// and mapping the memory as long as this many instructions on one.
const INSTRUCTIONS_TO_MAP: usize = 2048;

/// When code is generated. No result depends on it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Never,
    WhenItPays,
    Always,
}

static POLICY: LazyLock<Policy> = LazyLock::new(|| match std::env::var("QUIETMC_JIT").as_deref() {
    Ok("off" | "0") => Policy::Never,
    Ok("always") => Policy::Always,
    _ => Policy::WhenItPays,
});

/// The state of that choice for one tape.
#[derive(Debug, Default)]
pub struct Backend {
    /// The passes over a block that all its jobs have asked for.
    passes: AtomicUsize,
    pub(super) generated: OnceLock<Option<Generated>>,
}

impl Tape {
    /// Takes note of passes that are about to be run, and generates code once they pay for it.
    pub(crate) fn expect(&self, passes: usize, level: Level) {
        let passes =
            self.backend.passes.fetch_add(passes, Ordering::Relaxed).saturating_add(passes);
        let instructions = self.segments.iter().map(|segment| segment.instructions.len()).sum();
        let pays = passes.saturating_sub(PASSES_TO_GENERATE).saturating_mul(instructions)
            > INSTRUCTIONS_TO_MAP;
        if *POLICY == Policy::Always || (*POLICY == Policy::WhenItPays && pays) {
            self.backend.generated.get_or_init(|| Generated::new(self, level));
        }
    }

    /// Does what the interpreter would with the instructions of one of its segments.
    #[inline(always)]
    pub(crate) fn run(&self, segment: usize, execute: Execute) {
        match self.backend.generated.get() {
            Some(Some(generated)) => generated.run(segment, execute),
            _ => execute.level.run(execute),
        }
    }
}

/// Other processors have only the interpreter.
#[cfg(not(target_arch = "x86_64"))]
#[derive(Debug)]
pub enum Generated {}

#[cfg(not(target_arch = "x86_64"))]
impl Generated {
    fn new(_: &Tape, _: Level) -> Option<Self> {
        None
    }

    fn run(&self, _: usize, _: Execute) {}
}
