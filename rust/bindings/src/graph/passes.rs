//! The passes over a whole graph. Only the nodes that Python asks for get objects.

use std::collections::hash_map::Entry;

use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyFrozenSet, PySet};
use quietmc_core::graph::{self, Graph, Id, Rows, Step};
use quietmc_core::{Error, Node as TapeNode};
use rustc_hash::FxHashMap;

use super::arena::{Session, arena};
use super::{Expr, foreign_name, name, on_graph, operand, operands};
use crate::flat::{self, Body, Flat};
use crate::host::guard;

/// Those of some nodes whose operation is among `ops`, or all of them.
fn having(mut ids: Vec<Id>, ops: Option<Bound<PyAny>>) -> PyResult<Vec<Id>> {
    if let Some(ops) = ops {
        let ops: Vec<String> = ops.try_iter()?.map(|op| op?.extract()).collect::<PyResult<_>>()?;
        let graph = &arena().graph;
        ids.retain(|&id| ops.iter().any(|op| op == name(graph.kind(id))));
    }
    Ok(ids)
}

/// Every node once, after its arguments, without looking inside those in `stop`.
#[pyfunction]
pub fn walk<'py>(
    roots: &Bound<'py, PyAny>,
    stop: &Bound<'py, PyAny>,
    ops: Option<Bound<'py, PyAny>>,
) -> PyResult<Vec<Expr<'py>>> {
    let (py, session) = (roots.py(), Session::new(roots.py())?);
    let roots = operands(roots)?;
    // Looking a node up in one of these runs no Python code.
    let is_hashed = stop.is_exact_instance_of::<PyDict>() || stop.is_exact_instance_of::<PySet>();
    let stop = match stop.is_truthy()? {
        false => None,
        true if is_hashed => Some(stop.clone()),
        true => Some(py.get_type::<PyFrozenSet>().call1((stop,))?),
    };
    let order = {
        let arena = arena();
        arena.graph.walk(&roots, |id| {
            let pair = stop.as_ref().zip(arena.object(id));
            pair.is_some_and(|(stop, object)| stop.contains(object).unwrap_or(false))
        })
    };
    session.objects(having(order, ops)?)
}

/// The roots with each key of `replacements` replaced by its node or number, all at once.
#[pyfunction]
pub fn substitute<'py>(
    roots: &Bound<'py, PyAny>,
    replacements: &Bound<'py, PyDict>,
) -> PyResult<Vec<Expr<'py>>> {
    let session = Session::new(roots.py())?;
    let pairs = replacements.iter().map(|(old, new)| Ok((operand(&old)?, operand(&new)?)));
    let (roots, changes) = (operands(roots)?, pairs.collect::<PyResult<_>>()?);
    session.objects(on_graph(|graph| graph.substitute(&roots, changes))?)
}

/// The sources, and the nodes that depend on any of them.
#[pyfunction]
pub fn dependents<'py>(
    roots: &Bound<'py, PyAny>,
    sources: &Bound<'py, PyAny>,
    ops: Option<Bound<'py, PyAny>>,
) -> PyResult<Vec<Expr<'py>>> {
    let session = Session::new(roots.py())?;
    let (roots, sources) = (operands(roots)?, operands(sources)?);
    let found = arena().graph.dependents(&roots, &sources);
    session.objects(having(found.into_iter().collect(), ops)?)
}

/// The sources, and the scalars that depend on those alone.
#[pyfunction]
pub fn functions_of_only<'py>(
    roots: &Bound<'py, PyAny>,
    sources: &Bound<'py, PyAny>,
) -> PyResult<Vec<Expr<'py>>> {
    let session = Session::new(roots.py())?;
    let (roots, sources) = (operands(roots)?, operands(sources)?);
    let found = arena().graph.functions_of_only(&roots, &sources);
    session.objects(found)
}

/// Those of some states that the `starts` read, or else that they move, in any number of steps.
/// Each state comes with one of its formulas, and may come again with another.
#[pyfunction]
pub fn linked<'py>(
    starts: &Bound<'py, PyAny>,
    states: &Bound<'py, PyAny>,
    formulas: &Bound<'py, PyAny>,
    are_read: bool,
) -> PyResult<Vec<Expr<'py>>> {
    let session = Session::new(starts.py())?;
    let (starts, states) = (operands(starts)?, operands(states)?);
    let links: Vec<_> = states.iter().copied().zip(operands(formulas)?).collect();
    let pass = if are_read { Graph::read_through } else { Graph::moved_through };
    let reached = pass(&arena().graph, &starts, &links);
    session.objects(states.into_iter().filter(|state| reached.contains(state)))
}

/// Groups of scalars that are alike, each as their positions and one vector. All that depends on
/// the `variables` is looked into.
#[pyfunction]
pub fn rolled<'py>(
    scalars: &Bound<'py, PyAny>,
    variables: &Bound<'py, PyAny>,
) -> PyResult<Vec<(Vec<usize>, Expr<'py>)>> {
    let session = Session::new(scalars.py())?;
    let (scalars, variables) = (operands(scalars)?, operands(variables)?);
    let groups = on_graph(|graph| graph.rolled(&scalars, &graph.dependents(&scalars, &variables)))?;
    groups.into_iter().map(|group| Ok((group.places, session.object(group.vector)?))).collect()
}

/// The roots with each entry of an elementwise vector written out.
#[pyfunction]
pub fn unrolled<'py>(roots: &Bound<'py, PyAny>) -> PyResult<Vec<Expr<'py>>> {
    let session = Session::new(roots.py())?;
    let roots = operands(roots)?;
    session.objects(on_graph(|graph| graph.unrolled(&roots))?)
}

/// A stage's nodes in order, and the expressions that it takes from its schedule.
///
/// `describe` takes an operation and its detail, and returns what a tape needs of that. A draw
/// that is not an input raises `KeyError`.
#[pyfunction]
pub fn lowered<'py>(
    inputs: &Bound<'py, PyAny>,
    outputs: &Bound<'py, PyAny>,
    may_loop: bool,
    describe: &Bound<'py, PyAny>,
) -> PyResult<(Flat, Vec<Expr<'py>>)> {
    let (py, session) = (inputs.py(), Session::new(inputs.py())?);
    let (inputs, outputs) = (operands(inputs)?, operands(outputs)?);
    let stage = match on_graph(|graph| Ok(graph.lowered(&inputs, &outputs, may_loop)))? {
        Err(Error::Unbound(id)) => return Err(PyKeyError::new_err(session.object(id)?.unbind())),
        outcome => guard(|| outcome)?,
    };
    let (mut known, mut described) = (FxHashMap::default(), Vec::new());
    let mut body = |graph::Flat { steps, outputs }| -> PyResult<Body> {
        let nodes = steps.into_iter().map(|step| match step {
            Step::Known(node) => Ok(node),
            Step::Foreign(kind, number, arguments) => {
                let op = foreign_name(kind);
                if let Entry::Vacant(vacant) = known.entry((kind, number)) {
                    let detail = arena().detail(number).map(|detail| detail.clone_ref(py));
                    let description = describe.call1((op, detail))?;
                    vacant.insert((flat::node(op, vec![], &description)?, description));
                }
                let (mut node, description) = known[&(kind, number)].clone();
                if let TapeNode::Read { arguments: none, .. }
                | TapeNode::Call { arguments: none, .. } = &mut node
                {
                    *none = arguments;
                }
                described.push((op.to_owned(), description.unbind()));
                Ok(node)
            }
        });
        Ok((nodes.collect::<PyResult<_>>()?, outputs))
    };
    let main = body(stage.main)?;
    let loops = stage.loops.into_iter().map(|Rows { body: flat, numbers, sources, places }| {
        Ok(Rows { body: body(flat)?, numbers, sources, places })
    });
    let loops = loops.collect::<PyResult<_>>()?;
    Ok((Flat { main, loops, described }, session.objects(stage.scheduled)?))
}
