//! The limit for plain paths: Euler steps fused by hand, on the engine's own normals and sines.
//!
//! `fused_paths PROBLEM PATHS STEPS` prints the payoff's mean and the seconds taken.

#![allow(dead_code, unused_imports)]

#[path = "../src/block.rs"]
mod block;
#[path = "../src/error.rs"]
mod error;
#[path = "../src/math/mod.rs"]
mod math;
#[path = "../src/noise/random.rs"]
mod random;
#[path = "../src/simd.rs"]
mod simd;

use std::time::Instant;

use block::{Block, LANES};
use math::{cos, exp, mul_add, sin};
use random::{Draw, Fill, Generator};
use rayon::prelude::*;
use simd::{Kernel, Level};

/// One block of paths.
struct Paths {
    heston: bool,
    steps: usize,
    generator: Generator,
}

impl Kernel for Paths {
    type Output = f64;

    #[inline(always)]
    fn run<const FMA: bool>(mut self) -> f64 {
        let [mut x, mut v, mut first, mut second] =
            [0.0, 0.09, 0.0, 0.0].map(|x| Block([x; LANES]));
        let dt = 1.0 / self.steps as f64;
        let (root, generator, law) = (dt.sqrt(), &mut self.generator, Draw::Normal);
        for _ in 0..self.steps {
            Fill { generator, law, out: &mut first }.run::<FMA>();
            if self.heston {
                Fill { generator, law, out: &mut second }.run::<FMA>();
                heston::<FMA>(dt, &mut x, &mut v, &first, &second);
            } else {
                for i in 0..LANES {
                    let (s, c) = (sin::<FMA>(x[i]), cos::<FMA>(x[i]));
                    x[i] = mul_add::<FMA>(c * c, mul_add::<FMA>(root, first[i], -dt * s * c), x[i]);
                }
            }
        }
        let call = |&x: &f64| (-0.05f64).exp() * 100.0 * (exp::<FMA>(x) - 1.0).max(0.0);
        let wave = |&x: &f64| cos::<FMA>(x) + 3.0 * sin::<FMA>(2.0 * x);
        if self.heston { x.iter().map(call).sum() } else { x.iter().map(wave).sum() }
    }
}

#[inline(always)]
fn heston<const FMA: bool>(dt: f64, x: &mut Block, v: &mut Block, first: &Block, second: &Block) {
    for i in 0..LANES {
        let seen = v[i].max(0.0);
        let scale = (seen * dt).sqrt();
        let shock = mul_add::<FMA>(-0.15, first[i], 0.3 * 0.75f64.sqrt() * second[i]);
        x[i] = mul_add::<FMA>(scale, first[i], mul_add::<FMA>(-0.5 * dt, seen, x[i] + 0.05 * dt));
        v[i] = mul_add::<FMA>(scale, shock, mul_add::<FMA>(-2.0 * dt, seen, v[i] + 0.18 * dt));
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [problem, paths, steps] = arguments.as_slice() else {
        return Err("usage: fused_paths PROBLEM PATHS STEPS".into());
    };
    let (heston, paths, steps) =
        (problem == "heston-call", paths.parse::<usize>()?, steps.parse()?);
    let key = std::array::from_fn(|i| random::split_mix(1, i as u64));
    let started = Instant::now();
    let block = |number| Paths { heston, steps, generator: Generator::new(key, number as u64) };
    let total: f64 =
        (0..paths / LANES).into_par_iter().map(|n| Level::preferred().run(block(n))).sum();
    println!("{} {}", total / paths as f64, started.elapsed().as_secs_f64());
    Ok(())
}
