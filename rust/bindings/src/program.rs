//! Programs, from their description in Python lists.

use std::sync::Arc;

use numpy::{Ix2, PyArray2};
use pyo3::prelude::*;
use quietmc_core::{
    self as engine, Adjoint, Directions, Grid, Lookup, Node, Passes, Pieces, Skeleton, Stage, Tape,
};

use crate::arrays::Input;
use crate::host::guard;

/// A basis as products of factors: one row of factor numbers a function, padded with -1.
#[pyclass(frozen, module = "quietmc._core")]
pub struct Terms(pub Arc<engine::Terms>, Py<PyArray2<i64>>);

#[pymethods]
impl Terms {
    #[new]
    fn new(factor_count: usize, array: Input<i64, Ix2>) -> PyResult<Self> {
        let terms = array.as_array();
        let factor =
            |&number: &i64| (number >= 0).then(|| u32::try_from(number).unwrap_or(u32::MAX));
        let rows = terms.rows().into_iter().map(|row| row.into_iter().filter_map(factor));
        let compiled = guard(|| engine::Terms::new(factor_count, rows))?;
        Ok(Self(Arc::new(compiled), (**array).clone().unbind()))
    }

    /// What it was made from, for copies and files.
    fn __getnewargs__(&self, py: Python) -> (usize, Py<PyArray2<i64>>) {
        (self.0.factor_count(), self.1.clone_ref(py))
    }
}

/// A node: its kind or operation, its arguments, and whatever else that kind needs.
type NodeParts<'py> = (String, Vec<usize>, Bound<'py, PyAny>);
/// A stage: its count of inputs, its nodes, its outputs, the laws it draws, its repeats, any pending
/// output with the expected passes, any directions with whether the first is held, and any fields of
/// `Adjoint`.
type StageParts<'py> = (
    usize,
    Vec<NodeParts<'py>>,
    Vec<usize>,
    Vec<String>,
    usize,
    Option<(usize, f64)>,
    Option<(Vec<Vec<f64>>, bool)>,
    Option<(Option<usize>, usize, usize, usize)>,
);

fn node((kind, arguments, detail): NodeParts) -> PyResult<Node> {
    Ok(match (kind.as_str(), arguments.as_slice()) {
        ("input", _) => Node::Input(detail.extract()?),
        ("constant", _) => Node::Constant(detail.extract()?),
        ("scheduled", _) => Node::Scheduled(detail.extract()?),
        ("item", &[call]) => Node::Item { call, index: detail.extract()? },
        ("call", _) => {
            let (function, results) = detail.extract()?;
            Node::Call { function, arguments, results }
        }
        ("expand", _) => {
            let (table, terms): (usize, Bound<Terms>) = detail.extract()?;
            Node::Read { table, lookup: Lookup::Basis(terms.get().0.clone()), arguments }
        }
        ("spline", _) => {
            let (table, (nodes, width)) = detail.extract()?;
            Node::Read { table, lookup: Lookup::Splines(Grid { nodes, width }), arguments }
        }
        ("interpolate", _) => {
            let (table, (knots, order, derivatives)): (_, (Vec<Vec<f64>>, _, Vec<usize>)) =
                detail.extract()?;
            let pieces = Arc::new(guard(|| Pieces::new(&knots, order, &derivatives))?);
            Node::Read { table, lookup: Lookup::Pieces(pieces), arguments }
        }
        (op, _) => Node::Apply(guard(|| op.parse())?, arguments),
    })
}

fn stage(parts: StageParts) -> PyResult<Stage> {
    let (inputs, nodes, outputs, draws, repeats, passes, directions, adjoint) = parts;
    let (reverses, recalled, deposits, sums) = adjoint.unwrap_or_default();
    let (leading, holds_first) = directions.unwrap_or_default();
    let nodes = nodes.into_iter().map(node).collect::<PyResult<_>>()?;
    guard(|| {
        let draws = draws.iter().map(|law| law.parse()).collect::<engine::Result<_>>()?;
        let passes = passes.map(|(pending, expected)| Passes { pending, expected });
        let tape = Tape::compile(inputs, nodes, &outputs)?;
        let directions = Directions { leading, holds_first };
        let mut stage = Stage::new(tape, draws, repeats, passes, &directions)?;
        stage.adjoint = Adjoint { reverses, recalled, deposits, sums };
        Ok(stage)
    })
}

/// The steps at which the segments of a bridge end. A direction is constant on each.
#[pyfunction]
pub fn segment_ends(steps: usize, motions: usize) -> PyResult<Vec<usize>> {
    guard(|| Skeleton::new(steps, motions, &Directions::default())).map(|plan| plan.ends())
}

/// Compiled stages.
#[pyclass(frozen)]
pub struct Program(pub engine::Program);

#[pymethods]
impl Program {
    #[new]
    fn new(stages: Vec<StageParts>) -> PyResult<Self> {
        let stages = stages.into_iter().map(stage).collect::<PyResult<_>>()?;
        guard(|| engine::Program::new(stages)).map(Self)
    }

    #[getter]
    fn cost(&self) -> f64 {
        self.0.cost()
    }
}
