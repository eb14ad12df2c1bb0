//! The nodes of the expression graph, as Python sees them.

mod arena;
mod passes;

use ndarray::Array2;
use numpy::{IntoPyArray, IxDyn};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};
use quietmc_core::Matrix;
use quietmc_core::graph::{Foreign, Graph, Id, Kind};

pub use arena::make_nodes_as;
use arena::{HEAVY, Session, arena};
pub use passes::{
    dependents, functions_of_only, linked, lowered, rolled, substitute, unrolled, walk,
};

use crate::arrays::Input;
use crate::host::guard;

type Expr<'py> = Bound<'py, Node>;

const FOREIGN: [(&str, Foreign); 5] = [
    ("call", Foreign::Call),
    ("expand", Foreign::Expand),
    ("spline", Foreign::Spline),
    ("interpolate", Foreign::Interpolate),
    ("slope", Foreign::Slope),
];

fn foreign_name(kind: Foreign) -> &'static str {
    FOREIGN.iter().find(|pair| pair.1 == kind).map_or("", |pair| pair.0)
}

fn name(kind: &Kind) -> &'static str {
    match kind {
        Kind::Constant(_) => "constant",
        Kind::Variable(_) => "variable",
        Kind::Draw(_) => "draw",
        Kind::Apply(op) => op.name(),
        Kind::Foreign(kind, _) => foreign_name(*kind),
        Kind::Item(_) => "item",
        Kind::Column(_) => "column",
        Kind::Join => "join",
        Kind::Product(_) => "product",
        Kind::Entry(_) => "entry",
    }
}

/// The base of `quietmc.kit.Expr`, which describes the fields.
#[pyclass(frozen, subclass, weakref, module = "quietmc._core")]
pub struct Node {
    id: Id,
    #[pyo3(get)]
    op: Py<PyString>,
    #[pyo3(get)]
    value: Option<f64>,
    #[pyo3(get, name = "_size")]
    size: usize,
    /// A variable's name, or a draw's law.
    label: Option<Py<PyAny>>,
}

#[pymethods]
impl Node {
    /// Only `Session` calls this.
    #[new]
    fn new(py: Python, id: Id, label: Option<Py<PyAny>>) -> PyResult<Self> {
        let (op, value, size) =
            on_graph(|graph| Ok((name(graph.kind(id)), graph.value(id), graph.size(id))))?;
        Ok(Self { id, op: PyString::intern(py, op).unbind(), value, size, label })
    }

    #[getter]
    fn args<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let ids = arena().graph.arguments(self.id).to_vec();
        PyTuple::new(py, Session::new(py)?.objects(ids)?)
    }

    #[getter]
    fn detail<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let kind = arena().graph.kind(self.id).clone();
        Ok(match kind {
            Kind::Constant(bits) => Some(f64::from_bits(bits).into_pyobject(py)?.into_any()),
            Kind::Item(index) | Kind::Entry(index) => Some(index.into_pyobject(py)?.into_any()),
            Kind::Foreign(_, number) => arena().detail(number).map(|x| x.bind(py).clone()),
            Kind::Column(column) => Some(column.values().to_vec().into_pyarray(py).into_any()),
            Kind::Product(matrix) => {
                let (shape, values) = ((matrix.rows(), matrix.columns()), matrix.values());
                let array = Array2::from_shape_fn(shape, |(i, j)| values[i * shape.1 + j]);
                Some(array.into_pyarray(py).into_any())
            }
            _ => self.label.as_ref().map(|label| label.bind(py).clone()),
        })
    }

    /// The same operation on other arguments, folded.
    fn _on<'py>(&self, arguments: &Bound<'py, PyAny>) -> PyResult<Expr<'py>> {
        let session = Session::new(arguments.py())?;
        let ids = operands(arguments)?;
        session.object(on_graph(|graph| graph.folded(graph.kind(self.id).clone(), &ids))?)
    }
}

fn on_graph<T>(work: impl FnOnce(&mut Graph) -> quietmc_core::Result<T>) -> PyResult<T> {
    guard(|| work(&mut arena().graph))
}

/// The node of an expression or a number. A `Session` must be open.
fn operand(operand: &Bound<PyAny>) -> PyResult<Id> {
    match operand.cast::<Node>() {
        Ok(expr) => Ok(expr.get().id),
        Err(_) => operand.extract().map(|number| arena().graph.constant(number)),
    }
}

fn operands(iterable: &Bound<PyAny>) -> PyResult<Vec<Id>> {
    iterable.try_iter()?.map(|item| operand(&item?)).collect()
}

/// The one node of a number.
#[pyfunction]
pub fn constant(py: Python, number: f64) -> PyResult<Expr> {
    let session = Session::new(py)?;
    let id = arena().graph.constant(number);
    session.object(id)
}

/// An elementwise operation on nodes and numbers, shortened where that changes no finite result.
#[pyfunction]
#[pyo3(signature = (op, *arguments))]
pub fn folded<'py>(op: &str, arguments: &Bound<'py, PyTuple>) -> PyResult<Expr<'py>> {
    let session = Session::new(arguments.py())?;
    let ids = arguments.iter().map(|argument| operand(&argument)).collect::<PyResult<Vec<_>>>()?;
    session.object(on_graph(|graph| graph.apply(op.parse()?, &ids))?)
}

/// The one node with this operation, arguments and detail, or a new variable or draw.
#[pyfunction]
pub fn node<'py>(
    op: &str,
    arguments: &Bound<'py, PyAny>,
    detail: &Bound<'py, PyAny>,
) -> PyResult<Expr<'py>> {
    let session = Session::new(arguments.py())?;
    let ids = operands(arguments)?;
    let matrix = |columns: usize| -> PyResult<Matrix> {
        let numbers: Vec<f64> =
            detail.extract::<Input<f64, IxDyn>>()?.as_array().iter().copied().collect();
        arena().added_weight += HEAVY.min(numbers.len());
        guard(|| Matrix::new(numbers, columns))
    };
    let kind = match (op, FOREIGN.iter().find(|pair| pair.0 == op)) {
        ("variable" | "draw", _) => {
            let id = arena().graph.leaf(if op == "draw" { Kind::Draw } else { Kind::Variable });
            return session.labelled(id, Some(detail));
        }
        ("constant", _) => Kind::Constant(detail.extract::<f64>()?.to_bits()),
        ("item", _) => Kind::Item(detail.extract()?),
        ("entry", _) => Kind::Entry(detail.extract()?),
        ("column", _) => Kind::Column(matrix(1)?),
        ("product", _) => Kind::Product(matrix(ids.len())?),
        ("join", _) => Kind::Join,
        (_, Some(&(_, kind))) => Kind::Foreign(kind, session.number_of(detail)?),
        (op, None) => {
            let kind = Kind::Apply(guard(|| op.parse())?);
            return session.object(on_graph(|graph| graph.node(kind, &ids))?);
        }
    };
    session.object(on_graph(|graph| graph.folded(kind, &ids))?)
}

/// So many entries of a vector. A scalar stands for them all.
#[pyfunction]
pub fn entries<'py>(vector: &Expr<'py>, count: u32) -> PyResult<Vec<Expr<'py>>> {
    let (session, Node { id, size, .. }) = (Session::new(vector.py())?, vector.get());
    if ![0, count as usize].contains(size) {
        return Err(PyValueError::new_err(format!("the vector has {size} entries, not {count}")));
    }
    let each =
        |graph: &mut Graph| (0..count).map(|k| graph.folded(Kind::Entry(k), &[*id])).collect();
    session.objects(on_graph::<Vec<Id>>(each)?)
}
