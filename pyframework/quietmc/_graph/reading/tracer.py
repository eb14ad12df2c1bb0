"""A stand-in for an array of samples, which records what NumPy code does to it.

Whatever it does not understand raises, and the callable then runs as a callback.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Nodes
from quietmc._graph.expr import Expr, as_expr
from quietmc._graph.interpolant import Interpolant, table
from quietmc._graph.reading.enumeration import as_steps, is_enumerated, searched
from quietmc._graph.reading.vocabulary import ELEMENTWISE, REDUCTIONS
from quietmc._graph.vectors import product

#: The first entry of a tracer's shape. Code that needs the number fails on it.
_SAMPLES = object()
_EVERYTHING = slice(None)
#: What an operator means when its result is a truth value.
_ON_BOOLEANS = {
    **dict.fromkeys(("add", "maximum", "bitwise_or"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "bitwise_and"), "logical_and"),
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


class UntraceableError(TypeError):
    """The callable did something that a graph cannot express."""


def _operator(name: str, operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: _elementwise(name, operation, *operands)


def _operators(name: str, operation: Callable[..., Any]) -> tuple[Callable[..., Any], ...]:
    """Return a binary operator, its reflection, and its form in place."""
    forward = _operator(name, operation)
    return forward, lambda a, b: forward(b, a), _in_place(forward)


def _in_place(operation: Callable[..., Tracer]) -> Callable[..., Any]:
    """Return an operator that writes through, so that every alias and view sees the change."""

    def update(target: Tracer, other: Any) -> Tracer:
        result = operation(target, other)
        if not target.is_array:
            return result
        target.nodes[...] = result.nodes
        return target

    return update


class _UntraceableAttributeError(UntraceableError, AttributeError):
    """A function read an attribute of an array. NumPy probes for some, and must be told no."""


class Tracer:
    """An array of shape (n, ...). `nodes` has shape (1, ...), as every sample is treated alike.

    One that `is_shared` is the same for the whole batch, as the time is, and has no axis for the
    samples. `kind` is the type of an entry. It is Python's own for what derives from plain floats
    alone, and that matters: Python's truth values add up to 2, where NumPy's add up to True.
    """

    def __init__(
        self, nodes: Nodes | Expr, kind: type = np.float64, *, is_shared: bool = False
    ) -> None:
        self.nodes, self.kind, self.is_shared = np.asarray(nodes, dtype=object), kind, is_shared
        #: Whether it can be written into, which a number cannot.
        self.is_array = self.nodes.ndim > 0
        if np.dtype(kind).kind not in "bi" and np.dtype(kind) != np.float64:
            raise UntraceableError(f"it computes with {np.dtype(kind)} values")

    @property
    def shape(self) -> tuple[object, ...]:
        return self.nodes.shape if self.is_shared else (_SAMPLES, *self.nodes.shape[1:])

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on its argument")

    def __iter__(self) -> Iterator[Tracer]:
        if not self.is_shared:
            raise UntraceableError("it loops over its argument")
        return map(self.__getitem__, range(len(self.nodes)))

    def __getitem__(self, index: Any) -> Tracer:
        first = index[0] if isinstance(index, tuple) else index
        whole = isinstance(first, slice) and first == _EVERYTHING
        if not (self.is_shared or whole or (first is Ellipsis and self.ndim > 1)):
            raise UntraceableError("it picks out samples")
        if np.ndim(nodes := self.nodes[index]) and is_enumerated(nodes):
            raise UntraceableError("it looks up an entry that varies")
        return self.holding(nodes)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise UntraceableError(f"it uses {ufunc.__name__}.{method} or its options")
        if ufunc is np.matmul:
            return _dot(*operands)
        return _elementwise(ufunc.__name__, ufunc, *operands)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            raise UntraceableError(f"it calls {function.__name__}")
        return _FUNCTIONS[function.__name__](*args, **options)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in (
            "sum",
            "prod",
            "mean",
            "max",
            "min",
            "clip",
            "dot",
            "copy",
            "cumsum",
            "cumprod",
        ):
            raise _UntraceableAttributeError(f"it uses .{name}")
        return functools.partial(_FUNCTIONS[name], self)

    def astype(self, dtype: Any) -> Tracer:
        if not np.can_cast(self.kind, dtype):
            raise UntraceableError(f"it converts to {np.dtype(dtype)}")
        return self.holding(self.nodes.copy(), np.dtype(dtype).type)

    def holding(self, nodes: Nodes | Expr, kind: type | None = None) -> Tracer:
        """Return what NumPy makes of it, with other nodes and perhaps another type."""
        return Tracer(nodes, kind or np.dtype(self.kind).type, is_shared=self.is_shared)

    @staticmethod
    def mapped(
        function: Callable[..., Expr], operands: Sequence[Any], kind: type = np.float64
    ) -> Tracer:
        """Return a function of expressions, applied to each entry of its broadcast operands."""
        tracers = list(map(_lifted, operands))
        nodes = np.frompyfunc(function, len(tracers), 1)(*(x.nodes for x in tracers))
        sampled = [x for x in tracers if not x.is_shared]
        if any(len(nodes) != 1 or x.ndim != nodes.ndim for x in sampled):
            raise UntraceableError("it broadcasts across samples")
        return Tracer(nodes, kind, is_shared=not sampled)

    __add__, __radd__, __iadd__ = _operators("add", operator.add)
    __sub__, __rsub__, __isub__ = _operators("subtract", operator.sub)
    __mul__, __rmul__, __imul__ = _operators("multiply", operator.mul)
    __truediv__, __rtruediv__, __itruediv__ = _operators("divide", operator.truediv)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators("floor_divide", operator.floordiv)
    __mod__, __rmod__, __imod__ = _operators("remainder", operator.mod)
    __pow__, __rpow__, __ipow__ = _operators("power", operator.pow)
    __and__, __rand__, __iand__ = _operators("bitwise_and", operator.and_)
    __or__, __ror__, __ior__ = _operators("bitwise_or", operator.or_)
    __xor__, __rxor__, __ixor__ = _operators("bitwise_xor", operator.xor)
    __neg__, __pos__ = _operator("negative", operator.neg), _operator("positive", operator.pos)
    __abs__, __invert__ = _operator("abs", abs), _operator("invert", operator.invert)
    __lt__, __le__ = _operator("less", operator.lt), _operator("less_equal", operator.le)
    __gt__, __ge__ = _operator("greater", operator.gt), _operator("greater_equal", operator.ge)
    __eq__, __ne__ = _operator("equal", operator.eq), _operator("not_equal", operator.ne)

    def __matmul__(self, other: Any) -> Any:
        return _dot(self, other)

    @property
    def T(self) -> Any:  # noqa: N802
        return self.holding(self.nodes.T) if self.is_shared or self.ndim < 2 else _Transposed(self)

    __imatmul__ = _in_place(__matmul__)


class TracedTable:
    """A stand-in for a table whose entries vary. Even at a plain number, a read is recorded."""

    def __init__(self, varied: Interpolant) -> None:
        self._table, self.axes, self.kind = varied, varied.axes, varied.kind

    def __call__(self, *point: Any) -> Any:
        return Tracer.mapped(self._table._on_graph, point)

    @property
    def values(self) -> Any:
        return self(*np.meshgrid(*self.axes, indexing="ij"))


def _lifted(operand: Any) -> Tracer:
    """Return an operand as a tracer, if it is not one already."""
    if isinstance(operand, Tracer):
        return operand
    numbers = np.asarray(operand)
    if numbers.dtype.kind not in "biuf":
        raise UntraceableError(f"it computes with {numbers.dtype} values")
    kind = np.float64 if numbers.dtype.kind in "uf" else numbers.dtype.type
    if is_enumerated(numbers):
        steps, is_shared = as_steps(numbers)
        return Tracer(steps if is_shared else np.array([steps]), kind, is_shared=is_shared)
    nodes = np.array([as_expr(float(x)) for x in numbers.flat], dtype=object)
    return Tracer(nodes.reshape(numbers.shape), kind, is_shared=True)


def _example(operand: Any) -> Any:
    """Return a 1 of an operand's type. What Python and NumPy make of it gives a result's type."""
    if isinstance(operand, Tracer):
        return operand.kind(1)
    is_python = type(operand) in (bool, int, float)
    return type(operand)(1) if is_python else np.asarray(operand).dtype.type(1)


def _elementwise(name: str, operation: Callable[..., Any], *operands: Any) -> Tracer:
    if name not in ELEMENTWISE and name not in _ON_BOOLEANS:
        raise UntraceableError(f"it calls {name}")
    example = operation(*map(_example, operands))
    kind = example.dtype.type if isinstance(example, np.ndarray) else type(example)
    if kind in (bool, np.bool_):
        name = _ON_BOOLEANS.get(name, name)
    if name not in ELEMENTWISE or len(operands) != ELEMENTWISE[name][1]:
        raise UntraceableError(f"it calls {name} on {len(operands)} numbers")
    result = Tracer.mapped(ELEMENTWISE[name][0], operands, kind)
    # Of numbers, `where` makes an array of no dimensions.
    result.is_array |= isinstance(example, np.ndarray)
    return result


def _reduce(name: str, x: Tracer, axis: int | None = None, *, keepdims: bool = False) -> Tracer:
    _require_within_a_sample(name, x, axis)
    rows = x.nodes.ravel() if axis is None else np.moveaxis(x.nodes, axis, -1)
    reduced = [REDUCTIONS[name](list(row)) for row in rows.reshape(-1, rows.shape[-1])]
    nodes = np.array(reduced, dtype=object).reshape(rows.shape[:-1])
    if keepdims:
        nodes = np.expand_dims(nodes, tuple(range(x.ndim)) if axis is None else axis)
    reduction = np.linalg.norm if name == "norm" else getattr(np, name)
    return x.holding(nodes, type(reduction([_example(x)])))


def _dot(left: Any, right: Any) -> Any:
    if isinstance(right, _Transposed):
        return _Transposed(_dot(right.T, _matrix(left)[0].T))
    if isinstance(right, Tracer) and right.is_shared and not isinstance(left, Tracer):
        return _dot(right, _matrix(left)[0].T)
    x, (weights, kind) = _lifted(left), _matrix(right)
    if x.ndim != (1 if x.is_shared else 2):
        raise UntraceableError("it takes a product across samples")
    if (kind := np.result_type(x.kind, kind).type) is np.bool_:
        raise UntraceableError("it takes a product of truth values")
    if len(weights) != x.nodes.size:
        raise UntraceableError("it takes a product of unlike lengths")
    sums = np.array(product(weights.reshape(len(weights), -1).T, list(x.nodes.flat)), dtype=object)
    return x.holding(sums.reshape(x.nodes.shape[:-1] + weights.shape[1:]), kind)


def _matrix(operand: Any) -> tuple[Any, type]:
    """Return the numbers or the nodes of an array that all samples share, and their type."""
    operand = operand.toarray() if hasattr(type(operand), "toarray") else operand
    if (
        isinstance(operand, np.ndarray)
        and operand.dtype.kind in "if"
        and not is_enumerated(operand)
    ):
        return np.asarray(operand, dtype=np.float64), operand.dtype.type
    if isinstance(operand, np.ndarray) and operand.dtype == object:
        return operand, np.float64
    if not (shared := _lifted(operand)).is_shared:
        raise UntraceableError("it takes a product across samples")
    return shared.nodes, shared.kind


class _Transposed:
    """An array with a column for each sample. A matrix may be applied to it, as in (A @ u.T).T."""

    __array_ufunc__ = None

    def __init__(self, upright: Tracer) -> None:
        self.T = upright

    def __rmatmul__(self, matrix: Any) -> Any:
        return _dot(matrix, self)


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    raised = np.copy(x) if a_min is None else np.maximum(x, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _accumulate(function: Any, x: Tracer, axis: int | None = None) -> Tracer:
    _require_within_a_sample(function.__name__, x, axis)
    return x.holding(function(x.nodes, axis), function(_example(x)).dtype.type)


def _roll(x: Tracer, shift: int, axis: int | None = None) -> Tracer:
    _require_within_a_sample("roll", x, axis)
    return x.holding(np.roll(x.nodes, shift, axis))


def _diff(x: Tracer, *, axis: int = -1) -> Tracer:
    _require_within_a_sample("difference", x, axis)
    if x.kind is np.bool_:
        raise UntraceableError("it takes differences of truth values")
    return x.holding(np.diff(x.nodes, axis=axis))


def _require_within_a_sample(name: str, x: Tracer, axis: int | None) -> None:
    if not x.is_shared and (axis is None or axis % x.ndim == 0):
        raise UntraceableError(f"it takes a {name} across samples")


def _interp(x: Tracer, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    curve = table([xp], fp)
    values = curve(x) if left is None else np.where(x < curve.axes[0][0], left, curve(x))
    return values if right is None else np.where(x > curve.axes[0][-1], right, values)


def _searchsorted(a: Any, v: Tracer, side: str = "left") -> Any:
    return searched(np.asarray(a, dtype=np.float64), v.nodes.item(), side, is_shared=v.is_shared)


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
        return _Stacked(map(_copy, parts))
    options = {} if axis is None else {"axis": axis}
    nodes = function([part.nodes for part in parts], **options)
    if len(nodes) != 1 or any(part.is_shared for part in parts):
        raise UntraceableError("it joins samples")
    return Tracer(nodes, np.result_type(*(part.kind for part in parts)).type)


def _copy(x: Tracer) -> Tracer:
    copy = x.holding(x.nodes.copy())
    copy.is_array = True
    return copy


def _filled(x: Tracer, fill_value: Any) -> Tracer:
    filled = _copy(x)
    value = fill_value.astype(x.kind) if isinstance(fill_value, Tracer) else x.kind(fill_value)
    filled.nodes[...] = _lifted(value).nodes
    return filled


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_reduce, name) for name in ("sum", "prod", "mean", "max", "min")},
    "amax": functools.partial(_reduce, "max"),
    "amin": functools.partial(_reduce, "min"),
    "norm": lambda x, *, axis: _reduce("norm", x, axis),
    "where": functools.partial(_elementwise, "where", np.where),
    "clip": _clip,
    "dot": _dot,
    "cumsum": functools.partial(_accumulate, np.cumsum),
    "cumprod": functools.partial(_accumulate, np.cumprod),
    "roll": _roll,
    "diff": _diff,
    "interp": _interp,
    "searchsorted": _searchsorted,
    "digitize": _digitize,
    "select": _select,
    "copy": _copy,
    "stack": functools.partial(_join, np.stack),
    "hstack": functools.partial(_join, np.hstack),
    "column_stack": functools.partial(_join, np.column_stack),
    "concatenate": functools.partial(_join, np.concatenate),
    "full_like": _filled,
    "zeros_like": lambda x: _filled(x, 0),
    "ones_like": lambda x: _filled(x, 1),
}


def traced_result(result: Any) -> list[Any]:
    """Return the nodes of what a callable returned, in row-major order."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        result = list(result.flat)
    if isinstance(result, list | tuple):
        return [expr for part in result for expr in traced_result(part)]
    return list(_lifted(result).nodes.flat)
