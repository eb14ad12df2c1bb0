//! Generated code against the interpreter, bit for bit, on random programs.

use ndarray::Array3;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{RngCore, SeedableRng};

use super::allocation::Allocation;
use super::*;
use crate::graph::Rows;
use crate::tape::{Loop, Node, Op, Registers};
use crate::{Bindings, Column, Host, Job, Layout, Matrix, Program, Result, Source, Stage};

const SCHEDULED: usize = 3;
const EDGES: [f64; 14] = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    700.0,
    -700.0,
    5e-324,
    f64::MIN_POSITIVE,
    f64::MAX,
    f64::MIN,
    f64::INFINITY,
    f64::NEG_INFINITY,
    f64::NAN,
    -f64::NAN,
];
const INLINED: &str = "copy add add sub sub mul mul mul div neg abs floor ceil sqrt min max less \
    less_equal equal not_equal where exp expm1 log";
const CALLED: &str = "sign sin cos tanh pow mod ndtr ndtri log1p uniform_at atan2";

/// Draws the parts of one program. One number in `rarity` is an edge.
struct Dice {
    source: Xoshiro256PlusPlus,
    rarity: usize,
}

impl Dice {
    fn new(seed: u64) -> Self {
        let rarity = [3, 50, 5000][seed as usize % 3];
        Self { source: Xoshiro256PlusPlus::seed_from_u64(seed), rarity }
    }

    fn below(&mut self, end: usize) -> usize {
        (self.source.next_u64() % end as u64) as usize
    }

    fn number(&mut self) -> f64 {
        match (self.below(self.rarity), self.below(4)) {
            (0, _) => EDGES[self.below(EDGES.len())],
            (_, 0) => self.below(4) as f64,
            _ => self.source.next_u64() as f64 / 2f64.powi(62) - 1.0,
        }
    }

    fn numbers(&mut self, count: usize) -> Vec<f64> {
        (0..count).map(|_| self.number()).collect()
    }

    fn op(&mut self, names: &str) -> Op {
        let names: Vec<&str> = names.split(' ').collect();
        names[self.below(names.len())].parse().expect("an operation")
    }

    /// Adds random nodes after some leaves, and returns those that have a value.
    fn grow(&mut self, nodes: &mut Vec<Node>, may_call: bool) -> Vec<usize> {
        let mut values: Vec<usize> = (0..nodes.len()).collect();
        // Arguments from far back keep many values alive at once.
        let (most, reach) = ([8, 60, 400][self.below(3)], [3, 40, 1000][self.below(3)]);
        for _ in 0..=self.below(most) {
            let near = &values[values.len().saturating_sub(reach)..];
            let arguments: Vec<usize> = (0..3).map(|_| near[self.below(near.len())]).collect();
            let node = match self.below(100) {
                0..12 => Node::Constant(self.number()),
                12 if may_call => Node::Call { function: 0, arguments, results: 1 },
                13 => Node::Product(Matrix::new(self.numbers(3), 3).expect("a row"), arguments),
                kind => {
                    let op = self.op(if kind < 17 { CALLED } else { INLINED });
                    Node::Apply(op, arguments[..op.arity()].to_vec())
                }
            };
            let has_item = matches!(node, Node::Call { .. } | Node::Product(..));
            nodes.push(node);
            nodes.extend(has_item.then(|| Node::Item { call: nodes.len() - 1, index: 0 }));
            values.push(nodes.len() - 1);
        }
        values
    }

    fn outputs(&mut self, values: &[usize], count: usize) -> Vec<usize> {
        (0..count)
            .map(|_| values[values.len() - 1 - self.below(values.len().min(2 * count))])
            .collect()
    }

    /// A stage that repeats and has a latch, or one that ends in a loop.
    fn stage(&mut self, inputs: usize) -> Stage {
        let mut nodes: Vec<Node> = (0..inputs).map(Node::Input).collect();
        nodes.extend((0..SCHEDULED).map(Node::Scheduled));
        let (values, repeats) = (self.grow(&mut nodes, true), 1 + self.below(3));
        let mut outputs = self.outputs(&values, inputs);
        if repeats > 1 {
            nodes.push(Node::Latch(1.0, [inputs, outputs[0], 0]));
            outputs[0] = nodes.len() - 1;
        }
        let tape = Tape::compile(inputs, nodes, &outputs).expect("a sound graph");
        let mut stage =
            Stage::new(tape, vec![], repeats, None, &Layout::default()).expect("a stage");
        if repeats == 1 && self.below(2) == 0 {
            let mut nodes = vec![Node::Gathered(0), Node::Gathered(1), Node::Scheduled(0)];
            let values = self.grow(&mut nodes, false);
            let (body, numbers) = ((nodes, self.outputs(&values, 2)), self.numbers(3));
            let sources = (0..6).map(|_| self.below(inputs)).collect();
            let rows = Rows { body, numbers, sources, places: (0..6).collect() };
            stage.loops.push(Loop::compile(&stage.tape, rows).expect("a sound loop"));
        }
        stage
    }
}

struct FirstArgument;

impl Host for FirstArgument {
    fn poll(&mut self) -> Result<()> {
        Ok(())
    }

    fn call(&mut self, _: usize, arguments: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
        Ok(arguments[..1].to_vec())
    }
}

/// The bits of a random program's outputs. Rust leaves those of a NaN open, so all are one here.
fn bits(seed: u64, level: Level, is_generated: bool) -> Vec<Option<u64>> {
    let mut dice = Dice::new(seed);
    let (most, samples) = ([2, 10, 80][dice.below(3)], 1 + dice.below(300));
    let inputs = 1 + dice.below(most);
    let stage = dice.stage(inputs);
    for tape in std::iter::once(&stage.tape).chain(stage.loops.iter().map(|rows| &rows.body)) {
        let code = is_generated.then(|| Generated::new(tape, level).expect("executable memory"));
        tape.backend.generated.set(code).expect("a fresh tape");
    }
    let schedule = dice.numbers(stage.repeats * stage.tape.scheduled);
    let data: Vec<Vec<f64>> = (0..inputs).map(|_| dice.numbers(samples)).collect();
    let program = Program::new(vec![stage]).expect("a sound program");
    let job = Job {
        program: &program,
        bindings: Bindings { schedules: &[&schedule], tables: &[] },
        data: &data.iter().map(|x| Column { values: x.into(), stride: 1 }).collect::<Vec<_>>(),
        source: Source { key: [0; 4], first_block: 0, start: 0, period: None, net: None },
        kept: None,
        samples,
        require_finite: false,
        workers: 1,
        level,
    };
    let mut out = Array3::zeros((1, program.outputs(), samples));
    job.collect(out.view_mut(), &mut FirstArgument).expect("a sound job");
    out.iter().map(|x| (!x.is_nan()).then(|| x.to_bits())).collect()
}

fn wide_levels() -> impl Iterator<Item = Level> {
    Level::available().into_iter().filter(|level| level.lanes() >= 4)
}

fn compare(seeds: Range<u64>) {
    for (seed, level) in seeds.flat_map(|seed| wide_levels().map(move |level| (seed, level))) {
        assert!(bits(seed, level, true) == bits(seed, level, false), "seed {seed} at {level:?}");
    }
}

#[test]
fn random_programs_give_the_interpreter_s_bits() {
    compare(0..3000);
}

#[test]
#[ignore = "it takes a minute"]
fn a_hundred_thousand_more_do() {
    compare(3000..103_000);
}

#[test]
fn a_loop_gives_up_only_outside_a_kernel_s_range() {
    let edges = [(Op::Exp, 700f64.next_down(), 700.0), (Op::Log, f64::MIN_POSITIVE, 1e-310)];
    for (level, (op, inside, outside)) in wide_levels().flat_map(|x| edges.map(|edge| (x, edge))) {
        let tape = Tape::compile(1, vec![Node::Input(0), Node::Apply(op, vec![0])], &[1]);
        let code = Generated::new(&tape.expect("a sound graph"), level).expect("executable memory");
        let mut registers = Registers::new(2);
        registers.blocks[0].fill(inside);
        assert!(code.executable.call(0, &mut registers, &[], &[]));
        registers.blocks[0][127] = outside;
        assert!(!code.executable.call(0, &mut registers, &[], &[]));
    }
}

#[test]
fn some_of_the_random_programs_have_more_live_values_than_registers() {
    let spills = |seed: u64| {
        let tape = Dice::new(seed).stage(60).tape;
        let all = &tape.segments[0].instructions;
        let piece = all.first().and_then(|_| Steps::of(&all[..length_of_piece(all)], |_| false));
        piece.is_some_and(|steps| Allocation::new(&steps.all, 32).spills > 0)
    };
    assert!((0..300).any(spills));
}
