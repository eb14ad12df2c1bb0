//! The one graph of the process, and the Python objects that stand for some of its nodes.
//!
//! A node gets its object when Python first sees it, and keeps it, so that `is` compares nodes. A
//! sweep frees the nodes that no object in use leads to. No Python code runs under the lock.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::exceptions::PyRuntimeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyDict, PyType};
use quietmc_core::graph::{Graph, Id, Kind};

use super::{Expr, Node};

/// A sweep is due when the graph's weight has doubled, from this on. A node weighs 1.
const LEAST_SWEPT: usize = 1 << 15;
/// A table or a matrix may be large, so few of them should wait for a sweep.
pub const HEAVY: usize = 1 << 10;

#[derive(Default)]
pub struct Arena {
    pub graph: Graph,
    /// By node, its object if it has one.
    objects: Vec<Option<Py<Node>>>,
    /// By number, the details of foreign operations.
    details: Vec<Option<Py<PyAny>>>,
    unused_details: Vec<u32>,
    /// What has been added since the last sweep, besides nodes.
    pub added_weight: usize,
    swept_count: usize,
}

impl Arena {
    pub fn object(&self, id: Id) -> Option<&Py<Node>> {
        self.objects.get(id as usize)?.as_ref()
    }

    pub fn detail(&self, number: u32) -> Option<&Py<PyAny>> {
        self.details.get(number as usize)?.as_ref()
    }

    /// Frees what is unused, and returns the Python objects that go with it.
    fn sweep(&mut self, py: Python) -> (Vec<Py<Node>>, Vec<Py<PyAny>>) {
        let is_held = |object: &Py<Node>| references(object.bind(py)) > 1;
        let held = (0..).zip(&self.objects).filter(|(_, x)| x.as_ref().is_some_and(is_held));
        let is_kept = self.graph.sweep(held.map(|(id, _)| id));
        let mut is_used = vec![false; self.details.len()];
        for (id, _) in (0..).zip(&is_kept).filter(|(_, kept)| **kept) {
            if let Kind::Foreign(_, number) = self.graph.kind(id) {
                is_used[*number as usize] = true;
            }
        }
        let objects = released(&mut self.objects, &is_kept);
        self.objects.truncate(is_kept.len());
        let details = released(&mut self.details, &is_used);
        self.unused_details =
            (0..).zip(is_used).filter(|(_, used)| !used).map(|(k, _)| k).collect();
        (self.added_weight, self.swept_count) = (0, self.graph.count());
        (objects, details)
    }
}

fn released<T>(slots: &mut [Option<T>], is_kept: &[bool]) -> Vec<T> {
    slots
        .iter_mut()
        .zip(is_kept)
        .filter(|(_, kept)| !**kept)
        .filter_map(|(x, _)| x.take())
        .collect()
}

fn references(object: &Expr) -> isize {
    // SAFETY: the pointer is to a live object, and this thread is attached to the interpreter.
    unsafe { pyo3::ffi::Py_REFCNT(object.as_ptr()) }
}

/// Held while numbers of nodes are in hand, which a sweep could free.
pub struct Session<'py>(pub Python<'py>);

static SESSIONS: AtomicUsize = AtomicUsize::new(0);
static MAKER: PyOnceLock<(Py<PyAny>, Py<PyType>)> = PyOnceLock::new();

impl Drop for Session<'_> {
    fn drop(&mut self) {
        SESSIONS.fetch_sub(1, Ordering::SeqCst);
    }
}

pub fn arena() -> MutexGuard<'static, Arena> {
    static ARENA: std::sync::LazyLock<Mutex<Arena>> = std::sync::LazyLock::new(Mutex::default);
    ARENA.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Names the subclass of which all the nodes' objects are made.
#[pyfunction]
pub fn make_nodes_as(class: Bound<PyType>) -> PyResult<()> {
    let py = class.py();
    let new = py.get_type::<Node>().getattr(intern!(py, "__new__"))?;
    MAKER.get_or_init(py, || (new.unbind(), class.unbind()));
    Ok(())
}

impl<'py> Session<'py> {
    /// Begins one, after any sweep that is due.
    pub fn new(py: Python<'py>) -> PyResult<Self> {
        let (is_alone, session) = (SESSIONS.fetch_add(1, Ordering::SeqCst) == 0, Self(py));
        let mut arena = arena();
        let weight = arena.graph.count() + arena.added_weight;
        if is_alone && weight > LEAST_SWEPT.max(2 * arena.swept_count) {
            let (objects, details) = arena.sweep(py);
            let kept: Vec<_> = (0u32..)
                .zip(&arena.details)
                .filter_map(|(k, x)| Some((x.as_ref()?.clone_ref(py), k)))
                .collect();
            drop(arena);
            // It is emptied before any Python code can run, so that no thread finds a freed number.
            let numbers = session.detail_numbers();
            numbers.clear();
            kept.into_iter().try_for_each(|(detail, number)| numbers.set_item(detail, number))?;
            drop((objects, details));
        }
        Ok(session)
    }

    fn detail_numbers(&self) -> &Bound<'py, PyDict> {
        static NUMBERS: PyOnceLock<Py<PyDict>> = PyOnceLock::new();
        NUMBERS.get_or_init(self.0, || PyDict::new(self.0).unbind()).bind(self.0)
    }

    /// The number of a detail. Equal ones have the same.
    pub fn number_of(&self, detail: &Bound<'py, PyAny>) -> PyResult<u32> {
        if let Some(known) = self.detail_numbers().get_item(detail)? {
            return known.extract();
        }
        let mut arena = arena();
        let (count, owned) = (arena.details.len(), Some(detail.clone().unbind()));
        let number = arena.unused_details.pop().unwrap_or(count as u32);
        arena.details.resize_with(count.max(number as usize + 1), || None);
        arena.details[number as usize] = owned;
        arena.added_weight += HEAVY / 16;
        drop(arena);
        self.detail_numbers().set_item(detail, number)?;
        Ok(number)
    }

    /// The object of a node. A new leaf is given its `label`.
    pub fn labelled(&self, id: Id, label: Option<&Bound<'py, PyAny>>) -> PyResult<Expr<'py>> {
        let py = self.0;
        if let Some(known) = arena().object(id) {
            return Ok(known.bind(py).clone());
        }
        let (new, class) =
            MAKER.get(py).ok_or_else(|| PyRuntimeError::new_err("nodes have no class"))?;
        let fresh: Expr = new.bind(py).call1((class, id, label))?.cast_into()?;
        let mut arena = arena();
        let count = arena.objects.len().max(id as usize + 1);
        arena.objects.resize_with(count, || None);
        let object = arena.objects[id as usize].get_or_insert_with(|| fresh.clone().unbind());
        Ok(object.bind(py).clone())
    }

    pub fn object(&self, id: Id) -> PyResult<Expr<'py>> {
        self.labelled(id, None)
    }

    pub fn objects(&self, ids: impl IntoIterator<Item = Id>) -> PyResult<Vec<Expr<'py>>> {
        ids.into_iter().map(|id| self.object(id)).collect()
    }
}
