"""A stand-in for an array of samples, which records what NumPy code does to it.

Whatever it does not understand raises, and the callable then runs as a callback.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Nodes
from quietmc._graph import fn
from quietmc._graph.enumeration import as_steps, is_enumerated, searched
from quietmc._graph.expr import Expr, as_expr
from quietmc._graph.interpolant import table
from quietmc._graph.vocabulary import ELEMENTWISE, REDUCTIONS

#: The first entry of a tracer's shape. Code that needs the number fails on it.
_SAMPLES = object()
_EVERYTHING = slice(None)
_PREDICATES = frozenset(
    {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "isfinite"}
    | {"logical_and", "logical_or", "logical_xor", "logical_not"}
)
#: What NumPy's operators mean when every operand is boolean.
_ON_BOOLEANS = {
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


class UntraceableError(TypeError):
    """The callable did something that a graph cannot express."""


def _operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[..., Any]:
    return lambda *operands: ufunc(*(operands[::-1] if reflected else operands))


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    """Return an operator that writes through, so that every alias and view sees the change."""

    def update(target: Tracer, other: Any) -> Any:
        result = ufunc(target, other)
        if target.scalar:
            return result
        target.nodes[...] = result.nodes
        return target

    return update


class Tracer:
    """An array of shape (n, ...). `nodes` has shape (1, ...), as every sample is treated alike.

    A `scalar` one stands for a float that the batch shares, such as the time.
    """

    def __init__(self, nodes: Nodes, *, boolean: bool = False, scalar: bool = False) -> None:
        self.nodes, self.boolean, self.scalar = nodes, boolean, scalar

    @property
    def shape(self) -> tuple[object, ...]:
        return (_SAMPLES, *self.nodes.shape[1:])

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on its argument")

    def __iter__(self) -> None:
        raise UntraceableError("it loops over its argument")

    def __getitem__(self, index: Any) -> Tracer:
        first = index[0] if isinstance(index, tuple) else index
        whole = isinstance(first, slice) and first == _EVERYTHING
        if not (whole or (first is Ellipsis and self.ndim > 1)):
            raise UntraceableError("it picks out samples")
        return Tracer(self.nodes[index], boolean=self.boolean)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise UntraceableError(f"it uses {ufunc.__name__}.{method} or its options")
        return _dot(*operands) if ufunc is np.matmul else _elementwise(ufunc.__name__, *operands)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            raise UntraceableError(f"it calls {function.__name__}")
        return _FUNCTIONS[function.__name__](*args, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in ("sum", "prod", "mean", "max", "min", "clip", "dot", "copy"):
            raise AttributeError(f"it uses .{name}")
        return functools.partial(_FUNCTIONS[name], self)

    def astype(self, dtype: Any) -> Tracer:
        if not (np.dtype(dtype) == np.float64 or (self.boolean and np.dtype(dtype).kind in "if")):
            raise UntraceableError(f"it converts to {np.dtype(dtype)}")
        return Tracer(self.nodes.copy())

    @staticmethod
    def mapped(function: Callable[..., Expr], operands: Sequence[Any]) -> Tracer:
        """Return a function of expressions, applied to each entry of its broadcast operands."""
        nodes = np.frompyfunc(function, len(operands), 1)(*map(_nodes, operands))
        tracers = [x for x in operands if isinstance(x, Tracer)]
        if len(nodes) != 1 or any(x.ndim != nodes.ndim for x in tracers):
            raise UntraceableError("it broadcasts across samples")
        return Tracer(nodes, scalar=all(x.scalar for x in tracers))

    __add__, __radd__ = _operator(np.add), _operator(np.add, reflected=True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, reflected=True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, reflected=True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, reflected=True)
    __mod__, __floordiv__ = _operator(np.remainder), _operator(np.floor_divide)
    __neg__, __pos__, __abs__ = _operator(np.negative), _operator(np.positive), _operator(np.abs)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __and__, __or__ = _operator(np.bitwise_and), _operator(np.bitwise_or)
    __xor__, __invert__ = _operator(np.bitwise_xor), _operator(np.invert)
    __matmul__ = _operator(np.matmul)
    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __imod__, __ifloordiv__ = _in_place(np.remainder), _in_place(np.floor_divide)
    __iand__, __ior__ = _in_place(np.bitwise_and), _in_place(np.bitwise_or)
    __ixor__, __ipow__ = _in_place(np.bitwise_xor), _in_place(np.power)
    __imatmul__ = _in_place(np.matmul)


def _nodes(operand: Any) -> Nodes:
    if isinstance(operand, Tracer):
        return operand.nodes
    numbers = np.asarray(operand)
    if numbers.dtype.kind not in "biuf":
        raise UntraceableError(f"it computes with {numbers.dtype} values")
    if is_enumerated(numbers):
        return np.array([as_steps(numbers)], dtype=object)
    return np.array([as_expr(float(x)) for x in numbers.flat], dtype=object).reshape(numbers.shape)


def _is_boolean(operand: Any) -> bool:
    return operand.boolean if isinstance(operand, Tracer) else np.asarray(operand).dtype == bool


def _elementwise(name: str, *operands: Any) -> Tracer:
    if all(map(_is_boolean, operands)):
        name = _ON_BOOLEANS.get(name, name)
    if name not in ELEMENTWISE:
        raise UntraceableError(f"it calls {name}")
    function, arity = ELEMENTWISE[name]
    if len(operands) != arity:
        raise UntraceableError(f"it calls {name} on {len(operands)} arguments")
    result = Tracer.mapped(function, operands)
    result.boolean = name in _PREDICATES or (
        name == "where" and all(map(_is_boolean, operands[1:]))
    )
    # Of floats NumPy makes a float, except that `where` makes an array of no dimensions.
    result.scalar &= name != "where"
    return result


def _reduce(name: str, x: Tracer, axis: int | None = None, *, keepdims: bool = False) -> Tracer:
    if axis is None or axis % x.ndim == 0:
        raise UntraceableError(f"it takes a {name} across samples")
    rows = np.moveaxis(x.nodes, axis, -1)
    reduced = [REDUCTIONS[name](list(row)) for row in rows.reshape(-1, rows.shape[-1])]
    nodes = np.array(reduced, dtype=object).reshape(rows.shape[:-1])
    boolean = x.boolean and name in ("max", "min")
    return Tracer(np.expand_dims(nodes, axis) if keepdims else nodes, boolean=boolean)


def _dot(x: Tracer, weights: Any) -> Tracer:
    if x.ndim != 2 or isinstance(weights, Tracer):
        raise UntraceableError("it takes a product across samples")
    if x.boolean and _is_boolean(weights):
        raise UntraceableError("it takes a product of truth values")
    matrix = _nodes(weights)
    sums = [fn.dot(column, x.nodes[0]) for column in matrix.reshape(len(matrix), -1).T]
    return Tracer(np.array(sums, dtype=object).reshape(1, *matrix.shape[1:]))


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    raised = np.copy(x) if a_min is None else np.maximum(x, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _cumsum(x: Tracer, axis: int) -> Tracer:
    if axis % x.ndim == 0:
        raise UntraceableError("it accumulates across samples")
    return Tracer(np.cumsum(x.nodes, axis))


def _interp(x: Tracer, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    curve = table([xp], fp)
    values = curve(x) if left is None else np.where(x < curve.axes[0][0], left, curve(x))
    return values if right is None else np.where(x > curve.axes[0][-1], right, values)


def _searchsorted(a: Any, v: Tracer, side: str = "left") -> Any:
    return searched(np.asarray(a, dtype=np.float64), v.nodes.item(), side)


def _digitize(x: Tracer, bins: Any, right: bool = False) -> Any:
    return _searchsorted(bins, x, "left" if right else "right")


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


class _Stacked(tuple[Tracer, ...]):
    """Rows that NumPy would hold as one array. They may be returned, and not computed with."""

    __add__ = __mul__ = __rmul__ = None  # type: ignore[assignment]


def _join(function: Callable[..., Nodes], parts: Any, axis: int | None = None) -> Any:
    if function is np.stack and not axis:
        return _Stacked(map(_FUNCTIONS["copy"], parts))
    options = {} if axis is None else {"axis": axis}
    nodes = function([part.nodes for part in parts], **options)
    if len(nodes) != 1:
        raise UntraceableError("it joins samples")
    return Tracer(nodes, boolean=all(part.boolean for part in parts))


def _filled(x: Tracer, fill_value: float) -> Tracer:
    value = as_expr(bool(fill_value) if x.boolean else fill_value)
    return Tracer(np.full(x.nodes.shape, value, dtype=object), boolean=x.boolean)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_reduce, name) for name in ("sum", "prod", "mean", "max", "min")},
    "amax": functools.partial(_reduce, "max"),
    "amin": functools.partial(_reduce, "min"),
    "norm": lambda x, *, axis: _reduce("norm", x, axis),
    "where": functools.partial(_elementwise, "where"),
    "clip": _clip,
    "dot": _dot,
    "cumsum": _cumsum,
    "interp": _interp,
    "searchsorted": _searchsorted,
    "digitize": _digitize,
    "select": _select,
    "copy": lambda x: Tracer(x.nodes.copy(), boolean=x.boolean),
    "stack": functools.partial(_join, np.stack),
    "column_stack": functools.partial(_join, np.column_stack),
    "concatenate": functools.partial(_join, np.concatenate),
    "full_like": _filled,
    "zeros_like": lambda x: _filled(x, 0),
    "ones_like": lambda x: _filled(x, 1),
}


def traced_result(result: Any) -> list[Any]:
    """Return the nodes of what a callable returned, in row-major order."""
    if isinstance(result, Tracer):
        return list(result.nodes.flat)
    if isinstance(result, np.ndarray) and result.dtype == object:
        result = list(result.flat)
    if isinstance(result, list | tuple):
        return [expr for part in result for expr in traced_result(part)]
    return list(_nodes(result).flat)
