//! Operations on nodes, shortened wherever that changes no finite result.

use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};
use quietmc_core::Op;

use super::{Expr, Node, arguments, constant, interned};
use crate::host::guard;

/// Whole and half powers up to this are products, which are faster and more accurate.
const MOST_POWER: f64 = 32.0;

/// An elementwise operation on nodes and numbers.
#[pyfunction]
#[pyo3(signature = (op, *operands))]
pub fn folded<'py>(
    op: &Bound<'py, PyString>,
    operands: &Bound<'py, PyTuple>,
) -> PyResult<Expr<'py>> {
    let py = op.py();
    let as_node = |operand: Bound<'py, PyAny>| match operand.cast_into::<Node>() {
        Ok(expr) => Ok(expr),
        Err(other) => constant(py, other.into_inner().extract()?),
    };
    apply(op, &operands.iter().map(as_node).collect::<PyResult<Vec<_>>>()?)
}

pub(super) fn apply<'py>(op: &Bound<'py, PyString>, args: &[Expr<'py>]) -> PyResult<Expr<'py>> {
    let (py, name) = (op.py(), op.to_str()?);
    let numbers: Option<Vec<f64>> = args.iter().map(value).collect();
    // A whole power of a number is exact as a product.
    if (numbers.is_none() || name == "pow")
        && let Some(shorter) = shortcut(name, args)?
    {
        return Ok(shorter);
    }
    match numbers {
        Some(numbers) => constant(py, guard(|| name.parse::<Op>()?.apply(&numbers))?),
        None => interned(op, args, py.None().bind(py), None),
    }
}

fn value(expr: &Expr) -> Option<f64> {
    expr.get().value
}

/// The argument of a node, if it applies the function of this name.
fn inside<'py>(expr: &Expr<'py>, name: &str) -> PyResult<Option<Expr<'py>>> {
    let applies = expr.get().op.bind(expr.py()) == name;
    Ok(if applies { arguments(expr)?.pop() } else { None })
}

fn of<'py>(name: &str, args: &[&Expr<'py>]) -> PyResult<Expr<'py>> {
    let owned: Vec<_> = args.iter().map(|&argument| argument.clone()).collect();
    apply(&PyString::intern(args[0].py(), name), &owned)
}

fn shortcut<'py>(name: &str, args: &[Expr<'py>]) -> PyResult<Option<Expr<'py>>> {
    match (name, args) {
        ("add", [a, b]) => add(a, b),
        ("sub", [a, b]) => subtract(a, b),
        ("mul", [a, b]) => multiply(a, b),
        ("div", [a, b]) => divide(a, b),
        ("pow", [a, b]) => match value(b) {
            Some(n) if (2.0 * n).fract() == 0.0 && n.abs() <= MOST_POWER => power(a, n).map(Some),
            _ => Ok(None),
        },
        ("where", [condition, a, b]) => Ok(match value(condition) {
            Some(0.0) => Some(b.clone()),
            Some(_) => Some(a.clone()),
            None => a.is(b).then(|| a.clone()),
        }),
        ("neg", [a]) => inside(a, "neg"),
        // ndtri(ndtr(z)) is z, but computing it would round the upper tail's chances to 1.
        ("ndtri", [u]) => inside(u, "ndtr"),
        ("ndtr", [z]) => Ok(inside(z, "ndtri")?.filter(|u| u.get().op.bind(u.py()) == "draw")),
        _ => Ok(None),
    }
}

fn add<'py>(a: &Expr<'py>, b: &Expr<'py>) -> PyResult<Option<Expr<'py>>> {
    if value(b).is_some() {
        return of("add", &[b, a]).map(Some);
    }
    if value(a) == Some(0.0) {
        return Ok(Some(b.clone()));
    }
    if let Some(negated) = inside(b, "neg")? {
        return of("sub", &[a, &negated]).map(Some);
    }
    inside(a, "neg")?.map(|negated| of("sub", &[b, &negated])).transpose()
}

fn subtract<'py>(a: &Expr<'py>, b: &Expr<'py>) -> PyResult<Option<Expr<'py>>> {
    if value(b) == Some(0.0) {
        return Ok(Some(a.clone()));
    }
    if value(a) == Some(0.0) {
        return of("neg", &[b]).map(Some);
    }
    inside(b, "neg")?.map(|negated| of("add", &[a, &negated])).transpose()
}

fn multiply<'py>(a: &Expr<'py>, b: &Expr<'py>) -> PyResult<Option<Expr<'py>>> {
    if value(b).is_some() {
        return of("mul", &[b, a]).map(Some);
    }
    let Some(factor) = value(a) else { return Ok(None) };
    if let Some(negated) = inside(b, "neg")? {
        return of("mul", &[&constant(a.py(), -factor)?, &negated]).map(Some);
    }
    match factor {
        0.0 => constant(a.py(), 0.0).map(Some),
        1.0 => Ok(Some(b.clone())),
        -1.0 => of("neg", &[b]).map(Some),
        _ => Ok(None),
    }
}

fn divide<'py>(a: &Expr<'py>, b: &Expr<'py>) -> PyResult<Option<Expr<'py>>> {
    // Only a power of two has an exact reciprocal, and its fraction has no bits.
    if let Some(divisor) = value(b).filter(|x| x.is_normal() && x.to_bits() << 12 == 0) {
        return of("mul", &[a, &constant(a.py(), 1.0 / divisor)?]).map(Some);
    }
    (value(a) == Some(0.0)).then(|| constant(a.py(), 0.0)).transpose()
}

fn power<'py>(base: &Expr<'py>, exponent: f64) -> PyResult<Expr<'py>> {
    let one = constant(base.py(), 1.0)?;
    if exponent < 0.0 {
        return of("div", &[&one, &power(base, -exponent)?]);
    }
    if exponent.fract() != 0.0 {
        return of("mul", &[&power(base, exponent - 0.5)?, &of("sqrt", &[base])?]);
    }
    if exponent < 2.0 {
        return Ok(if exponent == 0.0 { one } else { base.clone() });
    }
    let half = power(base, (exponent / 2.0).floor())?;
    let square = of("mul", &[&half, &half])?;
    if exponent % 2.0 == 0.0 { Ok(square) } else { of("mul", &[&square, base]) }
}
