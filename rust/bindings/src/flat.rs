//! A stage's nodes in order. They reach Python as lists only to be hashed or sent elsewhere.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyList;
use quietmc_core::graph::Rows;
use quietmc_core::{Grid, Lookup, Matrix, Node, Pieces};

use crate::host::guard;
use crate::program::Terms;

/// Some nodes, and the numbers of the outputs.
pub type Body = (Vec<Node>, Vec<usize>);
/// A node: its kind or operation, its arguments, and whatever else that kind needs.
type Row<'py> = (String, Vec<usize>, Bound<'py, PyAny>);
/// A loop: its nodes and its outputs, and the other fields of `Rows`.
type LoopParts<'py> = (Vec<Row<'py>>, Vec<usize>, Vec<f64>, Vec<usize>, Vec<usize>);
type Parts<'py> = (Vec<Row<'py>>, Vec<usize>, Vec<LoopParts<'py>>);

/// A stage's own nodes, and any loops that follow them.
#[pyclass(frozen, module = "quietmc._core")]
pub struct Flat {
    pub main: Body,
    pub loops: Vec<Rows<Body>>,
    /// The operation and the detail of each node that Python described, in their order.
    pub described: Vec<(String, Py<PyAny>)>,
}

#[pymethods]
impl Flat {
    #[new]
    fn new(rows: Vec<Row>, outputs: Vec<usize>, loops: Vec<LoopParts>) -> PyResult<Self> {
        let mut described = Vec::new();
        let mut nodes = |rows: Vec<Row>| -> PyResult<Vec<Node>> {
            let built = rows.into_iter().map(|(op, arguments, detail)| {
                let node = node(&op, arguments, &detail)?;
                described.extend(is_described(&node).then(|| (op, detail.unbind())));
                Ok(node)
            });
            built.collect()
        };
        let main = (nodes(rows)?, outputs);
        let loops = loops.into_iter().map(|(rows, outputs, numbers, sources, places)| {
            Ok(Rows { body: (nodes(rows)?, outputs), numbers, sources, places })
        });
        Ok(Self { main, loops: loops.collect::<PyResult<_>>()?, described })
    }

    /// What it could be made from, for copies and for hashes.
    fn __getnewargs__<'py>(&self, py: Python<'py>) -> PyResult<Parts<'py>> {
        let mut described = self.described.iter();
        let mut rows = |nodes: &[Node]| -> PyResult<Vec<Row<'py>>> {
            let listed = nodes.iter().map(|node| {
                let (op, detail) = match is_described(node).then(|| described.next()).flatten() {
                    Some((op, detail)) => (op.as_str(), detail.bind(py).clone()),
                    None => description(py, node)?,
                };
                Ok((op.to_owned(), node.arguments().to_vec(), detail))
            });
            listed.collect()
        };
        let main = rows(&self.main.0)?;
        let loops = self.loops.iter().cloned().map(|Rows { body, numbers, sources, places }| {
            Ok((rows(&body.0)?, body.1, numbers, sources, places))
        });
        Ok((main, self.main.1.clone(), loops.collect::<PyResult<_>>()?))
    }
}

fn is_described(node: &Node) -> bool {
    matches!(node, Node::Read { .. } | Node::Call { .. })
}

fn description<'py>(py: Python<'py>, node: &Node) -> PyResult<(&'static str, Bound<'py, PyAny>)> {
    let whole = |number: &usize| number.into_pyobject(py).map(Bound::into_any);
    let real = |number: &f64| number.into_pyobject(py).map(Bound::into_any);
    Ok(match node {
        Node::Input(index) => ("input", whole(index)?),
        Node::Scheduled(index) => ("scheduled", whole(index)?),
        Node::Gathered(index) => ("gathered", whole(index)?),
        Node::Item { index, .. } => ("item", whole(index)?),
        Node::Constant(number) => ("constant", real(number)?),
        Node::Latch(number, _) => ("latch", real(number)?),
        Node::Product(matrix, _) => ("product", PyList::new(py, matrix.values())?.into_any()),
        Node::Apply(op, _) => (op.name(), py.None().into_bound(py)),
        Node::Scaled(..) | Node::Read { .. } | Node::Call { .. } => ("", py.None().into_bound(py)),
    })
}

/// The node that Python describes.
pub fn node(op: &str, arguments: Vec<usize>, detail: &Bound<PyAny>) -> PyResult<Node> {
    Ok(match (op, arguments.as_slice()) {
        ("input", _) => Node::Input(detail.extract()?),
        ("constant", _) => Node::Constant(detail.extract()?),
        ("scheduled", _) => Node::Scheduled(detail.extract()?),
        ("gathered", _) => Node::Gathered(detail.extract()?),
        ("item", &[call]) => Node::Item { call, index: detail.extract()? },
        ("latch", &[key, new, kept]) => Node::Latch(detail.extract()?, [key, new, kept]),
        ("product", _) => {
            let values = detail.extract()?;
            Node::Product(guard(|| Matrix::new(values, arguments.len()))?, arguments)
        }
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
