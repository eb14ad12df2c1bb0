//! Run-time choice of vector instructions.
//!
//! Kernels are plain, branch-free loops marked `#[inline(always)]`. Each is inlined into one
//! function per instruction set, where the compiler vectorises it.

use std::sync::LazyLock;

/// A loop to be compiled for every instruction set.
pub trait Kernel {
    type Output;

    /// Must be `#[inline(always)]`. `FMA` says whether the CPU fuses a multiply and an add.
    fn run<const FMA: bool>(self) -> Self::Output;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InstructionSet {
    Baseline,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

/// An instruction set that this CPU is known to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level(InstructionSet);

impl Level {
    /// The levels this CPU can run, narrowest first.
    pub fn available() -> Vec<Self> {
        #[allow(unused_mut)]
        let mut levels = vec![Self(InstructionSet::Baseline)];
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            levels.push(Self(InstructionSet::Avx2));
            if is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl")
                && is_x86_feature_detected!("avx512bw")
            {
                levels.push(Self(InstructionSet::Avx512));
            }
        }
        levels
    }

    /// The level named by `QUIETMC_SIMD` if this CPU has it, and otherwise the widest.
    pub fn preferred() -> Self {
        static PREFERRED: LazyLock<Level> = LazyLock::new(|| {
            let wanted = std::env::var("QUIETMC_SIMD").unwrap_or_default();
            let levels = Level::available();
            let named = levels.iter().find(|level| level.name() == wanted);
            *named.unwrap_or(&levels[levels.len() - 1])
        });
        *PREFERRED
    }

    /// `"baseline"`, `"avx2"` or `"avx512"`.
    pub fn name(self) -> &'static str {
        match self.0 {
            InstructionSet::Baseline => "baseline",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => "avx512",
        }
    }

    /// How many numbers one of its vectors holds.
    pub(crate) fn lanes(self) -> usize {
        match self.0 {
            InstructionSet::Baseline => 2,
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => 4,
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => 8,
        }
    }

    #[inline]
    pub(crate) fn run<K: Kernel>(self, kernel: K) -> K::Output {
        match self.0 {
            InstructionSet::Baseline => baseline(kernel),
            // SAFETY: only `available` makes a `Level`, after detecting these features.
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2 => unsafe { avx2(kernel) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512 => unsafe { avx512(kernel) },
        }
    }
}

#[inline(never)]
fn baseline<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<{ cfg!(target_arch = "aarch64") }>()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma")]
fn avx2<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<true>()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma,avx512f,avx512dq,avx512vl,avx512bw")]
fn avx512<K: Kernel>(kernel: K) -> K::Output {
    kernel.run::<true>()
}
