//! Every kernel against scalar code, and whole tapes against their graphs, at every level.

use proptest::prelude::*;

use super::*;
use crate::block::LANES;
use crate::simd::Level;
use crate::testing::config;

/// Runs a graph on up to a block of samples, given as one column an input.
fn run(level: Level, nodes: &[Node], outputs: &[usize], columns: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let tape = Tape::compile(columns.len(), nodes.to_vec(), outputs).expect("a sound graph");
    let mut registers = Registers::new(tape.registers);
    for (block, column) in registers.blocks.iter_mut().zip(columns) {
        block[..column.len()].copy_from_slice(column);
    }
    let instructions = &tape.segments[0].instructions;
    level.run(Execute {
        level,
        instructions,
        registers: &mut registers,
        scheduled: &[],
        gathered: &[],
        tables: &[],
    });
    registers.bring_to_front(&tape.moves);
    registers.blocks[..outputs.len()]
        .iter()
        .map(|block| block[..columns[0].len()].to_vec())
        .collect()
}

/// How many floating-point numbers lie between two. Zeros of unlike sign are far apart.
fn ulps(a: f64, b: f64) -> u64 {
    if a.is_nan() && b.is_nan() { 0 } else { a.to_bits().abs_diff(b.to_bits()) }
}

fn argument() -> impl Strategy<Value = f64> {
    let edges = vec![0.0, -0.0, 1.0, -1.0, 5e-324, 709.7, -745.0, 26.0, f64::MAX, f64::NAN];
    prop_oneof![
        4 => -2.0..2.0,
        4 => -30.0..30.0,
        1 => -800.0..800.0,
        1 => -2e6..2e6,
        1 => (1..100_000).prop_map(|turns| f64::from(turns) * std::f64::consts::FRAC_PI_2),
        2 => prop::num::f64::NORMAL | prop::num::f64::INFINITE,
        1 => prop::sample::select(edges),
    ]
}

/// An operation, its scalar counterpart, and the units in the last place allowed between them.
type Accuracy = (Op, fn(f64) -> f64, u64);

const ACCURACY: [Accuracy; 15] = [
    (Op::Exp, f64::exp, 1),
    (Op::Expm1, f64::exp_m1, 4),
    (Op::Log, f64::ln, 2),
    (Op::Log1p, f64::ln_1p, 2),
    (Op::Log2, f64::log2, 4),
    (Op::Log10, f64::log10, 4),
    (Op::Sin, f64::sin, 3),
    (Op::Cos, f64::cos, 3),
    (Op::Tan, f64::tan, 5),
    (Op::Atan, f64::atan, 3),
    (Op::Sinh, f64::sinh, 4),
    (Op::Cosh, f64::cosh, 3),
    (Op::Tanh, f64::tanh, 5),
    (Op::Erf, libm::erf, 3),
    (Op::Erfc, libm::erfc, 6),
];

/// Operations on small integers are exact, so fusing them changes nothing.
fn exactly(op: Op, x: &[f64]) -> f64 {
    match op {
        Op::Add => x[0] + x[1],
        Op::Sub => x[0] - x[1],
        Op::Mul => x[0] * x[1],
        Op::Min => x[0].min(x[1]),
        Op::Max => x[0].max(x[1]),
        Op::Less => f64::from(x[0] < x[1]),
        Op::Where => {
            if x[0] == 0.0 {
                x[2]
            } else {
                x[1]
            }
        }
        _ => -x[0],
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn elementary_functions_are_accurate(x in prop::collection::vec(argument(), 1..=LANES)) {
        for level in Level::available() {
            for (op, reference, allowed) in ACCURACY {
                let nodes = [Node::Input(0), Node::Apply(op, vec![0])];
                let ours = run(level, &nodes, &[1], std::slice::from_ref(&x)).remove(0);
                for (&x, y) in x.iter().zip(ours) {
                    let error = ulps(y, reference(x));
                    prop_assert!(error <= allowed, "{op:?}({x:e}) is {error} ulps out at {level:?}");
                }
            }
        }
    }

    #[test]
    fn powers_are_accurate(pairs in prop::collection::vec((argument(), argument()), 1..=LANES)) {
        let columns: (Vec<f64>, Vec<f64>) = pairs.iter().copied().unzip();
        let nodes = [Node::Input(0), Node::Input(1), Node::Apply(Op::Pow, vec![0, 1])];
        for level in Level::available() {
            let ours = run(level, &nodes, &[2], &[columns.0.clone(), columns.1.clone()]).remove(0);
            for (&(a, b), y) in pairs.iter().zip(ours) {
                prop_assert!(ulps(y, a.powf(b)) <= 64, "pow({a:e}, {b:e}) gave {y:e}");
            }
        }
    }

    #[test]
    fn fusing_changes_no_bit(
        x in prop::collection::vec(argument(), 1..=LANES),
        (p, q) in (argument(), argument()),
        (subtract, swapped) in any::<(bool, bool)>(),
    ) {
        let nodes = [
            Node::Input(0),
            Node::Constant(p),
            Node::Constant(q),
            Node::Apply(Op::Sin, vec![0]),
            Node::Apply(Op::Cos, vec![0]),
            Node::Apply(Op::Mul, vec![1, 3]),
            Node::Apply(Op::Mul, vec![2, 0]),
            Node::Apply(Op::Mul, vec![5, 4]),
            Node::Apply(if subtract { Op::Sub } else { Op::Add }, if swapped { vec![7, 6] } else { vec![6, 7] }),
        ];
        let bits = |values: &[f64]| values.iter().map(|y| (!y.is_nan()).then(|| y.to_bits())).collect::<Vec<_>>();
        for level in Level::available() {
            let first = |outputs: &[usize]| bits(&run(level, &nodes, outputs, std::slice::from_ref(&x))[0]);
            prop_assert_eq!(first(&[3]), first(&[3, 4]));
            prop_assert_eq!(first(&[4]), first(&[4, 3]));
            // A multiple that is also an output cannot be folded away.
            prop_assert_eq!(first(&[8, 6]), first(&[8, 6, 5]));
        }
    }

    #[test]
    fn a_tape_computes_its_graph(
        x in prop::collection::vec(-3..4, 1..=LANES),
        recipe in prop::collection::vec((0..8usize, any::<[usize; 3]>()), 1..30),
        picks in prop::collection::vec(any::<usize>(), 1..6),
    ) {
        let ops = [Op::Add, Op::Sub, Op::Mul, Op::Min, Op::Max, Op::Less, Op::Where, Op::Neg];
        let x: Vec<f64> = x.into_iter().map(f64::from).collect();
        let y: Vec<f64> = x.iter().rev().copied().collect();
        let mut nodes = vec![Node::Input(0), Node::Input(1), Node::Constant(2.0)];
        let mut values = vec![x.clone(), y.clone(), vec![2.0; x.len()]];
        for (op, choices) in recipe {
            let op = ops[op];
            let arguments: Vec<usize> = choices[..op.arity()].iter().map(|c| c % nodes.len()).collect();
            let at = |i: usize| arguments.iter().map(|&a| values[a][i]).collect::<Vec<f64>>();
            values.push((0..x.len()).map(|i| exactly(op, &at(i))).collect());
            nodes.push(Node::Apply(op, arguments));
        }
        prop_assume!(values.iter().flatten().all(|value| value.abs() < 1e15));
        let outputs: Vec<usize> = picks.iter().map(|pick| pick % nodes.len()).collect();
        let expected: Vec<Vec<f64>> = outputs.iter().map(|&output| values[output].clone()).collect();
        for level in Level::available() {
            prop_assert_eq!(&run(level, &nodes, &outputs, &[x.clone(), y.clone()]), &expected);
        }
    }
}

#[test]
fn unsound_graphs_are_refused() {
    let unsound = [
        Node::Input(1),
        Node::Apply(Op::Add, vec![0]),
        Node::Apply(Op::Neg, vec![1]),
        Node::Item { call: 0, index: 0 },
        Node::Call { function: 0, arguments: vec![0], results: 1 },
    ];
    for node in unsound {
        assert!(Tape::compile(1, vec![Node::Input(0), node], &[1]).is_err());
    }
}
