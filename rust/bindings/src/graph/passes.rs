//! Passes over a whole graph. None recurses, so a long chain cannot overflow the stack.

use pyo3::prelude::*;
use pyo3::types::{PyDict, PySet, PyString};
use rustc_hash::{FxHashMap, FxHashSet};

use super::folding::apply;
use super::{Expr, address, arguments, node};

fn listed<'py>(iterable: &Bound<'py, PyAny>) -> PyResult<Vec<Expr<'py>>> {
    iterable.try_iter()?.map(|item| Ok(item?.cast_into()?)).collect()
}

fn ordered<'py>(roots: Vec<Expr<'py>>, stop: &Bound<'py, PyAny>) -> PyResult<Vec<Expr<'py>>> {
    let may_stop = stop.is_truthy()?;
    let (mut order, mut seen) = (Vec::new(), FxHashSet::default());
    let mut pending = vec![(None, roots.into_iter())];
    while let Some((_, rest)) = pending.last_mut() {
        let Some(expr) = rest.next() else {
            order.extend(pending.pop().and_then(|(finished, _)| finished));
            continue;
        };
        if seen.insert(address(&expr)) {
            let inner = arguments(&expr)?;
            if inner.is_empty() || (may_stop && stop.contains(&expr)?) {
                order.push(expr);
            } else {
                pending.push((Some(expr), inner.into_iter()));
            }
        }
    }
    Ok(order)
}

/// Every node once, after its arguments, without looking inside those in `stop`.
#[pyfunction]
pub fn walk<'py>(roots: &Bound<'py, PyAny>, stop: &Bound<'py, PyAny>) -> PyResult<Vec<Expr<'py>>> {
    ordered(listed(roots)?, stop)
}

/// The roots with each key of `replacements` replaced by its node, all at once.
#[pyfunction]
pub fn substitute<'py>(
    roots: &Bound<'py, PyAny>,
    replacements: &Bound<'py, PyDict>,
) -> PyResult<Vec<Expr<'py>>> {
    let (py, roots) = (roots.py(), listed(roots)?);
    let mut new = FxHashMap::<usize, Expr>::default();
    let current = |new: &FxHashMap<usize, Expr<'py>>, old: &Expr<'py>| {
        new.get(&address(old)).unwrap_or(old).clone()
    };
    for expr in ordered(roots.clone(), replacements)? {
        if let Some(replacement) = replacements.get_item(&expr)? {
            new.insert(address(&expr), replacement.cast_into()?);
            continue;
        }
        let old = arguments(&expr)?;
        let args: Vec<_> = old.iter().map(|argument| current(&new, argument)).collect();
        if old.iter().zip(&args).any(|(a, b)| !a.is(b)) {
            let (op, detail) = (expr.get().op.bind(py), expr.get().detail.bind(py));
            let rebuilt = if detail.is_none() { apply(op, &args) } else { node(op, args, detail) };
            new.insert(address(&expr), rebuilt?);
        }
    }
    Ok(roots.iter().map(|root| current(&new, root)).collect())
}

/// Adds to `found` each node that has an argument in it. If `wholly`, the node's other arguments
/// must be in it too, or be constants, and it must not be a call, which may be random.
#[pyfunction]
pub fn dependents(roots: &Bound<PyAny>, found: &Bound<PySet>, wholly: bool) -> PyResult<()> {
    let py = roots.py();
    let mut inside: FxHashSet<usize> = found.iter().map(|expr| address(&expr)).collect();
    for expr in ordered(listed(roots)?, py.None().bind(py))? {
        let args = arguments(&expr)?;
        let is_inside = |argument: &Expr| inside.contains(&address(argument));
        let is_whole = || {
            expr.get().op.bind(py) != "call"
                && args.iter().all(|own| is_inside(own) || own.get().value.is_some())
        };
        if args.iter().any(is_inside) && (!wholly || is_whole()) {
            inside.insert(address(&expr));
            found.add(expr)?;
        }
    }
    Ok(())
}

type Row<'py> = (Bound<'py, PyString>, Vec<usize>, Bound<'py, PyAny>);

/// The nodes of `walk`; a row for each, of its operation, the numbers of its arguments and its
/// detail; and the numbers of the roots.
#[pyfunction]
pub fn numbered<'py>(
    roots: &Bound<'py, PyAny>,
    stop: &Bound<'py, PyAny>,
) -> PyResult<(Vec<Expr<'py>>, Vec<Row<'py>>, Vec<usize>)> {
    let (py, roots) = (roots.py(), listed(roots)?);
    let order = ordered(roots.clone(), stop)?;
    let places: FxHashMap<usize, usize> = order.iter().map(address).zip(0..).collect();
    let numbers = |exprs: &[Expr]| -> Vec<usize> {
        exprs.iter().filter_map(|expr| places.get(&address(expr)).copied()).collect()
    };
    let row = |expr: &Expr<'py>| {
        let own = expr.get();
        Ok((own.op.bind(py).clone(), numbers(&arguments(expr)?), own.detail.bind(py).clone()))
    };
    let rows = order.iter().map(row).collect::<PyResult<_>>()?;
    Ok((order, rows, numbers(&roots)))
}
