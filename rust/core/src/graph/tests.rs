//! Passes against plain evaluation.

use proptest::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::*;
use crate::testing::config;

const OPS: [Op; 5] = [Op::Add, Op::Sub, Op::Mul, Op::Max, Op::Min];

/// One entry of a node, where the variable of number k is 1 / (k + 1).
fn evaluated(graph: &Graph, id: Id, row: usize) -> f64 {
    let argument = |k: usize, row: usize| evaluated(graph, graph.arguments(id)[k], row);
    match *graph.kind(id) {
        Kind::Constant(bits) => f64::from_bits(bits),
        Kind::Variable(number) => 1.0 / (number + 1) as f64,
        Kind::Column(ref column) => column.values()[row],
        Kind::Join => argument(row, 0),
        Kind::Entry(index) => argument(0, index as usize),
        Kind::Apply(Op::Neg) => -argument(0, row),
        Kind::Apply(Op::Add) => argument(0, row) + argument(1, row),
        Kind::Apply(Op::Sub) => argument(0, row) - argument(1, row),
        Kind::Apply(Op::Mul) => argument(0, row) * argument(1, row),
        Kind::Apply(Op::Max) => argument(0, row).max(argument(1, row)),
        Kind::Apply(Op::Min) => argument(0, row).min(argument(1, row)),
        ref other => unreachable!("{other:?} is never made"),
    }
}

/// Scalars that follow one recipe, each with its own number and one of a few variables.
fn book(graph: &mut Graph, recipe: &[(usize, usize, usize)], rows: &[(i8, usize)]) -> Vec<Id> {
    let variables: Vec<Id> = (0..4).map(|_| graph.leaf(Kind::Variable)).collect();
    let scalar = |&(number, variable): &(i8, usize)| {
        let mut parts = vec![variables[3], variables[variable], graph.constant(number.into())];
        for &(op, a, b) in recipe {
            let arguments = [parts[a % parts.len()], parts[b % parts.len()]];
            parts.push(graph.apply(OPS[op], &arguments).expect("two scalars"));
        }
        parts[parts.len() - 1]
    };
    rows.iter().map(scalar).collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn rolling_hoisting_and_unrolling_keep_every_entry(
        recipe in prop::collection::vec((0..OPS.len(), 0..9usize, 0..9usize), 1..7),
        rows in prop::collection::vec((-3..9i8, 0..3usize), 1..40),
    ) {
        let mut graph = Graph::default();
        let scalars = book(&mut graph, &recipe, &rows);
        let groups = graph.rolled(&scalars, &FxHashSet::default())?;
        prop_assert_eq!(groups.iter().map(|group| group.places.len()).sum::<usize>(), rows.len());
        for group in groups {
            let hoisted = graph.hoisted(&[group.vector])?[0];
            for (row, &place) in group.places.iter().enumerate() {
                let entry = graph.folded(Kind::Entry(row as u32), &[group.vector])?;
                let unrolled = graph.unrolled(&[entry])?[0];
                let plain = evaluated(&graph, scalars[place], 0);
                for form in [group.vector, hoisted, unrolled] {
                    prop_assert_eq!(evaluated(&graph, form, row), plain);
                }
            }
        }
    }

    #[test]
    fn a_sweep_frees_what_is_not_reached_and_the_rest_is_still_shared(
        recipe in prop::collection::vec((0..OPS.len(), 0..9usize, 0..9usize), 1..7),
        rows in prop::collection::vec((-3..9i8, 0..3usize), 2..20),
    ) {
        let mut graph = Graph::default();
        let kept = book(&mut graph, &recipe, &rows)[0];
        let (before, parts) = (evaluated(&graph, kept, 0), graph.walk(&[kept], |_| false));
        graph.sweep([kept]);
        prop_assert_eq!(graph.count(), parts.len());
        book(&mut graph, &recipe, &rows);
        prop_assert_eq!(evaluated(&graph, kept, 0), before);
        let (kind, arguments) = (graph.kind(kept).clone(), graph.arguments(kept).to_vec());
        prop_assert_eq!(graph.node(kind, &arguments)?, kept);
    }
}

#[test]
fn a_substitution_reaches_into_a_vector() -> Result<()> {
    let mut graph = Graph::default();
    let (x, strikes) = (graph.leaf(Kind::Variable), graph.column(vec![1.0, 2.0])?);
    let (gaps, five) = (graph.apply(Op::Sub, &[x, strikes])?, graph.constant(5.0));
    let known = graph.substitute(&[gaps], FxHashMap::from_iter([(x, five)]))?[0];
    assert_eq!([0, 1].map(|row| evaluated(&graph, known, row)), [4.0, 3.0]);
    Ok(())
}

#[test]
fn vectors_of_unlike_lengths_are_refused() -> Result<()> {
    let mut graph = Graph::default();
    let (two, three) = (graph.column(vec![1.0, 2.0])?, graph.column(vec![1.0, 2.0, 3.0])?);
    assert!(graph.apply(Op::Add, &[two, three]).is_err());
    assert!(graph.folded(Kind::Entry(2), &[two]).is_err());
    Ok(())
}
