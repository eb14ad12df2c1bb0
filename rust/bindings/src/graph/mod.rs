//! The nodes of the expression graph, and the passes that visit every one.
//!
//! A run builds thousands of nodes before its first sample. In Python that took longer than the
//! sampling of an easy problem.

mod folding;
mod passes;

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyString, PyTuple, PyType, PyWeakrefMethods, PyWeakrefReference};
use pyo3::{PyTraverseError, PyVisit, intern};
use rustc_hash::{FxBuildHasher, FxHashMap};

pub use folding::folded;
pub use passes::{dependents, numbered, substitute, walk};

/// The table of shared nodes is swept of dead ones when it has doubled, from this size on.
const LEAST_SWEPT: usize = 1 << 14;

type Expr<'py> = Bound<'py, Node>;

/// The base of `quietmc.kit.Expr`, which describes the fields.
#[pyclass(frozen, subclass, weakref, get_all, module = "quietmc._core")]
pub struct Node {
    op: Py<PyString>,
    args: Py<PyTuple>,
    detail: Py<PyAny>,
    value: Option<f64>,
}

#[pymethods]
impl Node {
    #[new]
    #[pyo3(signature = (op, args = None, detail = None), text_signature = "(op, args=(), detail=None)")]
    fn new(
        op: Bound<PyString>,
        args: Option<Bound<PyTuple>>,
        detail: Option<Bound<PyAny>>,
    ) -> PyResult<Self> {
        let py = op.py();
        let detail = detail.unwrap_or_else(|| py.None().into_bound(py));
        let value = if op == "constant" { Some(detail.extract()?) } else { None };
        let args = args.unwrap_or_else(|| PyTuple::empty(py));
        Ok(Self { op: op.unbind(), args: args.unbind(), detail: detail.unbind(), value })
    }

    fn __traverse__(&self, visit: PyVisit) -> Result<(), PyTraverseError> {
        visit.call(&self.args)?;
        visit.call(&self.detail)
    }
}

fn arguments<'py>(expr: &Expr<'py>) -> PyResult<Vec<Expr<'py>>> {
    expr.get().args.bind(expr.py()).iter().map(|argument| Ok(argument.cast_into()?)).collect()
}

fn address<T>(object: &Bound<T>) -> usize {
    object.as_ptr() as usize
}

static CLASS: PyOnceLock<Py<PyType>> = PyOnceLock::new();

/// Names the subclass of which all shared nodes are made.
#[pyfunction]
pub fn make_nodes_as(class: Bound<PyType>) {
    CLASS.get_or_init(class.py(), || class.clone().unbind());
}

/// The hashes of an operation and its detail, and the addresses of its arguments. A live node
/// keeps its arguments alive, so no address in its key can have been reused.
type Key = (isize, u64, Vec<usize>);

struct Shared {
    nodes: FxHashMap<Key, Py<PyWeakrefReference>>,
    sweep_at: usize,
}

/// No Python code runs while this is held.
fn shared() -> MutexGuard<'static, Shared> {
    static SHARED: Mutex<Shared> =
        Mutex::new(Shared { nodes: FxHashMap::with_hasher(FxBuildHasher), sweep_at: LEAST_SWEPT });
    SHARED.lock().unwrap_or_else(PoisonError::into_inner)
}

fn interned<'py>(
    op: &Bound<'py, PyString>,
    args: &[Expr<'py>],
    detail: &Bound<'py, PyAny>,
    bits: Option<u64>,
) -> PyResult<Expr<'py>> {
    let py = op.py();
    let mark = if let Some(bits) = bits { bits } else { detail.hash()? as u64 };
    let key = (op.hash()?, mark, args.iter().map(address).collect());
    let known = shared().nodes.get(&key).and_then(|weak| weak.bind(py).upgrade());
    if let Some(known) = known {
        let known = known.cast_into::<Node>()?;
        let (own, other) = (known.get().op.bind(py), known.get().detail.bind(py));
        if own.as_any().eq(op)? && (bits.is_some() || other.is(detail) || other.eq(detail)?) {
            return Ok(known);
        }
    }
    let class = CLASS.get(py).ok_or_else(|| PyRuntimeError::new_err("nodes have no class"))?;
    let fresh = class.bind(py).call1((op, PyTuple::new(py, args)?, detail))?;
    let weak = PyWeakrefReference::new(&fresh)?.unbind();
    let mut table = shared();
    if table.nodes.len() >= table.sweep_at {
        table.nodes.retain(|_, weak| weak.bind(py).upgrade().is_some());
        table.sweep_at = LEAST_SWEPT.max(2 * table.nodes.len());
    }
    table.nodes.insert(key, weak);
    drop(table);
    Ok(fresh.cast_into()?)
}

/// The one node of a number. It is known by its bits, which tell the zeros apart and make NaN
/// equal itself.
#[pyfunction]
pub fn constant(py: Python, number: f64) -> PyResult<Expr> {
    let detail = number.into_pyobject(py)?.into_any();
    interned(intern!(py, "constant"), &[], &detail, Some(number.to_bits()))
}

/// The one node with this operation, arguments and detail.
#[pyfunction]
pub fn node<'py>(
    op: &Bound<'py, PyString>,
    args: Vec<Expr<'py>>,
    detail: &Bound<'py, PyAny>,
) -> PyResult<Expr<'py>> {
    if op == "constant" {
        return constant(op.py(), detail.extract()?);
    }
    interned(op, &args, detail, None)
}
