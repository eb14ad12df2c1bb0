//! Programs, from their description in Python lists.

use std::sync::Arc;

use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use quietmc_core::{self as engine, Node, Stage, Tape};

use crate::host::guard;

/// A basis as products of factors: one row of factor numbers a function, padded with -1.
#[pyclass(frozen)]
pub struct Terms(pub Arc<engine::Terms>);

#[pymethods]
impl Terms {
    #[new]
    fn new(factor_count: usize, terms: PyReadonlyArray2<i64>) -> PyResult<Self> {
        let terms = terms.as_array();
        let factor =
            |&number: &i64| (number >= 0).then(|| u32::try_from(number).unwrap_or(u32::MAX));
        let rows = terms.rows().into_iter().map(|row| row.into_iter().filter_map(factor));
        guard(|| engine::Terms::new(factor_count, rows)).map(|terms| Self(Arc::new(terms)))
    }
}

/// A node: its kind or operation, its arguments, and whatever else that kind needs.
type NodeParts<'py> = (String, Vec<usize>, Bound<'py, PyAny>);
/// A stage: its count of inputs, its nodes, its outputs, the laws it draws, and its repeats.
type StageParts<'py> = (usize, Vec<NodeParts<'py>>, Vec<usize>, Vec<String>, usize);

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
            Node::Expand { table, terms: terms.get().0.clone(), arguments }
        }
        (op, _) => Node::Apply(guard(|| op.parse())?, arguments),
    })
}

fn stage((inputs, nodes, outputs, draws, repeats): StageParts) -> PyResult<Stage> {
    let nodes = nodes.into_iter().map(node).collect::<PyResult<_>>()?;
    guard(|| {
        let draws = draws.iter().map(|law| law.parse()).collect::<engine::Result<_>>()?;
        Ok(Stage { tape: Tape::compile(inputs, nodes, &outputs)?, draws, repeats })
    })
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
