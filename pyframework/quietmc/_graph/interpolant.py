"""`table`: a function that is known at the nodes of a grid."""

import functools
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quietmc._base.errors import InputError
from quietmc._base.frames import in_order_of
from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._base.validate import require_choice, require_numbers, require_room, shown
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, as_expr
from quietmc._graph.pieces import Pieces
from quietmc._graph.table import Table

#: By kind, one more than the degree between two knots.
_ORDERS = {"previous": 1, "linear": 2, "extended": 2, "cubic": 4}
_MOST_AXES = 3
_CALLED = ContextVar[set["Interpolant"] | None]("called", default=None)


@stored("interpolant", "axes", "values", "kind")
@dataclass(frozen=True, eq=False, repr=False)
class Interpolant:
    """What `quietmc.table` returns. Call it with a number, array or expression for each axis.

    Attributes
    ----------
    axes : tuple of ndarray
    values : ndarray
    kind : str

    Examples
    --------
    >>> isinstance(qm.table([0, 1], [2, 3]), Interpolant)
    True
    """

    axes: tuple[Floats, ...]
    values: Floats
    kind: str

    def __repr__(self) -> str:
        numbers = b"".join(array.tobytes() for array in (*self.axes, self.values))
        digest = hashlib.blake2b(numbers, digest_size=6).hexdigest()
        return f"<{self.kind} table of {' by '.join(map(str, self.values.shape))}, {digest}>"

    def __call__(self, *point: Any) -> Any:
        """Return its value at some points.

        Parameters
        ----------
        *point : float, array_like or Expr
            The coordinate along each axis. They are broadcast together.
        """
        if len(point) != len(self.axes):
            raise InputError(
                f"A table of {len(self.axes)} axes takes as many arguments, got {len(point)}."
            )
        if (called := _CALLED.get()) is not None:
            called.add(self)
        if any(isinstance(coordinate, Expr) for coordinate in point):
            return self._on_graph(*point)
        for coordinate in point:
            # A stand-in for an array, during a trace.
            if hasattr(type(coordinate), "mapped"):
                return coordinate.mapped(self._on_graph, point)
        return self._on_arrays(
            [require_numbers("A table's argument", coordinate) for coordinate in point]
        )[()]

    def _on_graph(self, *point: Operand) -> Expr:
        """Return its value at a point of the graph."""
        value = self._inside(*point)
        if self.kind == "extended":
            for inner, end in self._ends:
                gaps_beyond = fn.maximum((as_expr(point[0]) - end) / (end - inner), 0)
                value += (self._inside(end) - self._inside(inner)) * gaps_beyond
        return value

    @property
    def _ends(self) -> list[list[float]]:
        """The last two knots toward each end of its first axis."""
        return [self.axes[0][1::-1].tolist(), self.axes[0][-2:].tolist()]

    def _inside(self, *point: Operand) -> Expr:
        """Return its value at the nearest point of the grid's box."""
        numbers = [as_expr(coordinate).value for coordinate in point]
        if None in numbers:
            return self._pieces.at(point)
        return as_expr(float(self._inside_arrays(list(np.array(numbers)))))

    @property
    def _statement(self) -> object:
        return {"axes": self.axes, "values": self.values, "kind": self.kind}

    @functools.cached_property
    def _pieces(self) -> Pieces:
        coefficients = self.values
        for axis, knots in enumerate(self.axes):
            along = _polynomials(knots, np.moveaxis(coefficients, axis, 0), _ORDERS[self.kind])
            coefficients = np.moveaxis(along, 0, axis)
        knots_as_keys = tuple(tuple(axis_knots.tolist()) for axis_knots in self.axes)
        return Pieces(Table(coefficients), knots_as_keys, _ORDERS[self.kind], (0,) * len(self.axes))

    def _on_arrays(self, point: list[Floats]) -> Floats:
        values = self._inside_arrays(point)
        if self.kind == "extended":
            rises = self.values[[0, -1]] - self.values[[1, -2]]
            for (inner, end), rise in zip(self._ends, rises, strict=True):
                values += rise * np.maximum((point[0] - end) / (end - inner), 0)
        return values

    def _inside_arrays(self, point: list[Floats]) -> Floats:
        point = list(np.broadcast_arrays(*point))
        cells = [
            np.searchsorted(axis_knots, x, "right")
            for axis_knots, x in zip(self.axes, point, strict=True)
        ]
        values = self._pieces.coefficients.values[tuple(cells)]
        for knots, x, cell in reversed(list(zip(self.axes, point, cells, strict=True))):
            distance = np.clip(x, knots[0], knots[-1]) - knots[np.maximum(cell - 1, 0)]
            distance = np.expand_dims(distance, tuple(range(x.ndim, values.ndim - 1)))
            total = np.zeros(values.shape[:-1])
            for coefficient in np.moveaxis(values, -1, 0)[::-1]:
                total = total * distance + coefficient
            values = total
        return np.asarray(values)


@contextmanager
def tables_called() -> Iterator[set[Interpolant]]:
    """Yield a set that gathers the tables that Python code calls within the block."""
    token = _CALLED.set(called := set[Interpolant]())
    try:
        yield called
    finally:
        _CALLED.reset(token)


def _polynomials(knots: Floats, values: Floats, order: int) -> Floats:
    """Return each cell's coefficients along the first axis, with their powers along a new last."""
    cells = np.zeros((len(knots) + 1, *values.shape[1:], order))
    cells[0, ..., 0], cells[1:, ..., 0] = values[0], values
    if order == 2:
        cells[1:-1, ..., 1] = (np.diff(values, axis=0).T / np.diff(knots)).T
    elif order == 4 and len(knots) > 1:
        from scipy.interpolate import CubicSpline

        cells[1:-1] = np.moveaxis(CubicSpline(knots, values).c[::-1], 0, -1)
    return cells


def table(axes: ArrayLike, values: ArrayLike, kind: str = "linear") -> Interpolant:
    """Build a function from its values on a grid, such as a curve or a volatility surface.

    Give it among an SDE's `parameters`, and formulas can call it by that name. It can also be
    called on arrays, and inside a callable it runs natively. Beyond the ends of an axis it is flat,
    unless it is "extended".

    Parameters
    ----------
    axes : array_like, or a list of one to three
        The knots along each axis, which must rise.
    values : array_like
        With one dimension for each axis.
    kind : {"linear", "previous", "cubic", "extended"}
        Between knots it is a straight line, or the value at the last knot reached, or a cubic
        spline with the not-a-knot condition. "extended" is linear in one axis, and its first and
        last lines go on beyond the ends.

    Returns
    -------
    callable
        It takes one argument for each axis, and has the attributes `axes`, `values` and `kind`.

    Examples
    --------
    >>> vol = qm.table([[0, 1], [80, 120]], [[0.3, 0.2], [0.26, 0.22]])
    >>> vol(0.5, [60, 100]).round(3)
    array([0.28 , 0.245])
    """
    order = _ORDERS[require_choice("kind", kind, _ORDERS)]
    knots = [_knots(axis, number) for number, axis in enumerate(_listed(axes))]
    numbers, shape = require_numbers("A table's values", values).copy(), tuple(map(len, knots))
    if kind == "extended" and (len(shape) > 1 or shape[0] < 2):
        raise InputError(
            f"An extended table must have one axis of two knots or more, got the shape {shape}. "
            "Use kind='linear', which is flat beyond its ends."
        )
    if numbers.shape != shape:
        cure = "Transpose them." if numbers.shape[::-1] == shape else "Give one for each node."
        raise InputError(
            f"A table's values must have its axes' shape, {shape}, got {numbers.shape}. {cure}"
        )
    # A pandas object whose labels are the knots may have them in another order.
    for axis, (labels, axis_knots) in enumerate(
        zip(getattr(values, "axes", ()), knots, strict=False)
    ):
        numbers = numbers.take(in_order_of(list(labels), axis_knots.tolist()), axis)
    if not np.isfinite(numbers).all():
        place = np.argwhere(~np.isfinite(numbers))[0].tolist()
        raise InputError(
            f"A table's values must be finite, but values{place} is {numbers[tuple(place)]}. Fill "
            "it in."
        )
    require_room("The table", np.prod(np.add(shape, 1.0) * order), "Use fewer knots.")
    for array in (*knots, numbers):
        array.flags.writeable = False
    return Interpolant(tuple(knots), numbers, kind)


def _listed(axes: Any) -> list[Any]:
    """Return the axes as a list, whether one or several were given."""
    listed = list(axes) if np.iterable(axes) and not isinstance(axes, str) else []
    if listed and not any(map(np.iterable, listed)):
        return [listed]
    if not 1 <= len(listed) <= _MOST_AXES:
        raise InputError(
            f"axes must be a list of knots, or one to {_MOST_AXES} such lists, got {shown(axes)}."
        )
    return listed


def _knots(axis: object, number: int) -> Floats:
    name = f"Axis {number} of a table"
    knots = require_numbers(name, axis).copy()
    if knots.ndim != 1 or not knots.size or not np.isfinite(knots).all():
        raise InputError(f"{name} must be a list of finite numbers, got {shown(axis)}.")
    if len(falls := np.flatnonzero(np.diff(knots) <= 0)):
        raise InputError(
            f"{name} must rise, but {knots[falls[0]]:g} is followed by {knots[falls[0] + 1]:g}. "
            "Sort the knots together with their values, and give each once."
        )
    return knots
