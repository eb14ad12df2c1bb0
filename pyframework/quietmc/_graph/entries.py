"""Tables whose entries are to be differentiated by.

A read of a table is a weighted sum of a few numbers, called its slots here. The slots of a
broken line or a step function are its entries. Those of a cubic spline are its value and its slope
at each knot, and the slopes are in turn sums of all the entries.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats, Nodes
from quietmc._graph import fn
from quietmc._graph.calculus import derivative
from quietmc._graph.expr import ONE, ZERO, Expr, Operand, substitute, variable, walk
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.pieces import Pieces
from quietmc._graph.table import Table

#: Knots are even if the range of their gaps < _EVEN * the mean gap. Their cells need no search.
_EVEN = 1e-13


class _Coefficients(Table):
    """Those of a `FreeTable`, by which its reads are known."""


def is_free_read(part: Expr) -> bool:
    """Say whether a node reads a `FreeTable`, and so must not be replaced by its number."""
    return part.op == "interpolate" and isinstance(part.detail[0], _Coefficients)


@dataclass(frozen=True, eq=False, repr=False)
class FreeTable(Interpolant):
    """A table whose every read stays on the graph, for an adjoint sweep to find."""

    def _inside(self, *point: Operand) -> Expr:
        return self._free.at(point)

    @functools.cached_property
    def _free(self) -> Pieces:
        return self._pieces._replace(coefficients=_Coefficients(self._pieces.coefficients.values))

    def reads(self, functions: Iterable[Expr]) -> list[Expr]:
        """Return the parts of some functions that read it, or one of its derivatives."""
        coefficients = self._free.coefficients
        return [
            part
            for part in walk(functions)
            if is_free_read(part) and part.detail[0] is coefficients
        ]

    @property
    def slots(self) -> int:
        """How many it has."""
        return math.prod(self._slot_shape)

    @property
    def _slot_shape(self) -> tuple[int, ...]:
        return tuple(len(knots) * (2 if self._is_spline(knots) else 1) for knots in self.axes)

    def _is_spline(self, knots: Floats) -> bool:
        return self.kind == "cubic" and len(knots) > 1

    def weights(self, read: Expr) -> list[tuple[Expr, Expr]]:
        """Return the number of each slot that a read uses, with its weight."""
        along = []
        for (x, first, weights), at, order in zip(
            self._weights, read.args, Pieces.of(read).derivatives, strict=True
        ):
            for _ in range(order):
                weights = [derivative(weight, x) for weight in weights]
            first, *weights = substitute([first, *weights], {x: at})
            along.append([(first + k, weight) for k, weight in enumerate(weights)])
        strides = [math.prod(self._slot_shape[axis + 1 :]) for axis in range(len(self.axes))]
        return [
            (fn.dot(strides, [k for k, _ in corner]), fn.product(weight for _, weight in corner))
            for corner in itertools.product(*along)
        ]

    @functools.cached_property
    def _weights(self) -> list[tuple[Expr, Expr, list[Expr]]]:
        """For each axis, a variable for the coordinate, its first slot and the slots' weights."""
        return [(x := variable("x"), *self._along(knots, x)) for knots in self.axes]

    def _along(self, knots: Floats, x: Expr) -> tuple[Expr, list[Expr]]:
        if len(knots) == 1:
            return ZERO, [ONE]
        numbers = np.arange(float(len(knots)))
        if self.kind == "previous":
            return Interpolant((knots,), numbers, "previous")._on_graph(x), [ONE]
        position, gaps = Interpolant((knots,), numbers, "linear")._on_graph(x), np.diff(knots)
        if np.ptp(gaps) < _EVEN * gaps.mean():
            position = fn.clip((x - float(knots[0])) * float(1 / gaps.mean()), 0, len(gaps))
        cell = fn.minimum(fn.floor(position), len(knots) - 2)
        ahead = position - cell
        behind = 1 - ahead
        if self.kind != "cubic":
            return cell, [behind, ahead]
        rise, bend = ahead * ahead * (3 - 2 * ahead), Table(gaps)[cell] * ahead * behind
        return 2 * cell, [1 - rise, bend * behind, rise, -bend * ahead]

    def by_entry(self, by_slot: Sequence[Expr]) -> list[Expr]:
        """Return the derivatives by the entries in C order, from those by the slots."""
        derivatives: Nodes = np.array(by_slot, dtype=object).reshape(self._slot_shape)
        for axis, knots in enumerate(self.axes):
            if self._is_spline(knots):
                derivatives = np.apply_along_axis(
                    _through_spline, axis, derivatives, _spline_slopes(knots)
                )
        return list(derivatives.flat)


class Entry(NamedTuple):
    """One entry of a table, counted in C order."""

    table: FreeTable
    number: int


def _spline_slopes(knots: Floats) -> list[list[float]]:
    """Return for each entry what it adds to a spline's slope at every knot."""
    from scipy.interpolate import CubicSpline

    return list(CubicSpline(knots, np.eye(len(knots)))(knots, 1).T.tolist())


def _through_spline(slots: Nodes, slopes: list[list[float]]) -> Nodes:
    pairs = zip(slots[::2], slopes, strict=True)
    return np.array(
        [by_value + fn.dot(row, list(slots[1::2])) for by_value, row in pairs], dtype=object
    )


@dataclass(frozen=True, eq=False, repr=False)
class VariedTable(Interpolant):
    """A table with an expression for each entry. A read then costs one more for each."""

    entries: tuple[Expr, ...]

    def _on_graph(self, *point: Operand) -> Expr:
        terms = zip(self.entries, self.values.ravel().tolist(), self._units, strict=True)
        changes = fn.total((x - usual) * unit._on_graph(*point) for x, usual, unit in terms)
        return super()._on_graph(*point) + changes

    @functools.cached_property
    def _units(self) -> list[Interpolant]:
        rows = np.eye(self.values.size).reshape(-1, *self.values.shape)
        return [Interpolant(self.axes, row, self.kind) for row in rows]


def entry_names(name: str, table: Interpolant) -> list[str]:
    """Return what each entry of a table is called, in C order.

    Examples
    --------
    >>> entry_names("vol", qm.table([[0.5], [80, 120]], [[0.3, 0.2]]))
    ['vol(0.5, 80)', 'vol(0.5, 120)']
    """
    knots = ([f"{knot:.10g}" for knot in axis] for axis in table.axes)
    return [f"{name}({', '.join(point)})" for point in itertools.product(*knots)]
