"""A grid over where paths go, and cubic splines on it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.model.dynamics import Limits
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, as_expr, node
from quietmc._graph.table import Table

#: The box reaches this share of the paths' range beyond them, on each side. A pilot of 1000 normal
#: paths spans 3.2 standard deviations each way, so the box spans 4.5, and 7 paths in a million
#: leave it. Those lose their control, and bring no bias.
_PADDING = 0.2
#: A less simple map is chosen only if it lowers the misfit by more than `_SIMPLICITY`, which is
#: about the noise in a pilot's misfit.
_SIMPLICITY = 0.1
#: The fewest nodes that a cubic needs.
_LEAST_NODES = 4
#: The numbers of splines that the core can read from one table.
_WIDTHS = (1, 4, 8)


def _asinh(y: Expr) -> Expr:
    return fn.sign(y) * fn.log(abs(y) + fn.sqrt(y * y + 1))


#: The maps in which an axis may be even: on the graph, on arrays, and back. The simplest are first.
_WARPS: list[tuple[Callable[[Expr], Expr], Callable[..., Any], Callable[..., Any]]] = [
    (lambda y: y, np.positive, np.positive),
    (lambda y: fn.sqrt(fn.maximum(y, 0)), np.sqrt, np.square),
    (lambda y: fn.log(fn.maximum(y, 1e-300)), np.log, np.exp),
    (_asinh, np.arcsinh, np.sinh),
]


class _Axis:
    """Nodes that are even under whichever map makes some values most like a normal sample."""

    def __init__(self, values: Floats, bounds: Limits, count: int) -> None:
        floor, self.count = bounds[0], count
        values = values if floor is None else np.maximum(values, floor)
        if 0 < np.ptp(values) < count and np.all(values == np.round(values)):
            self._on_whole_numbers(values)
            return
        quartile, middle, upper = np.quantile(values, [0.25, 0.5, 0.75]).tolist()
        frames: list[tuple[float, float]] = [(floor or 0.0, 1.0)] * 3 + [
            (middle, (upper - quartile) / 2 or np.nan)
        ]
        with np.errstate(all="ignore"):
            warped = [
                warp[1]((values - origin) / unit)
                for warp, (origin, unit) in zip(_WARPS, frames, strict=True)
            ]
            misfits = [_misfit(sample) + _SIMPLICITY * rank for rank, sample in enumerate(warped)]
        best = int(np.argmin(misfits))
        (self._warp, forward, backward), (self._origin, self._unit) = _WARPS[best], frames[best]
        low, high = float(warped[best].min()), float(warped[best].max())
        pad = _PADDING * (high - low or abs(high) or 1)
        if forward is np.sqrt or (floor is not None and forward is not np.log):
            low = max(low - pad, float(forward(((floor or 0.0) - self._origin) / self._unit))) + pad
        self._low, self._scale = low - pad, (count - 1) / (high - low + 2 * pad)
        self.nodes: Floats = self._origin + self._unit * backward(
            self._low + np.arange(count) / self._scale
        )

    def _on_whole_numbers(self, values: Floats) -> None:
        """Put a node on each value of a count or a flag, where splines are then exact."""
        low, span = float(values.min()), float(np.ptp(values))
        self.count = int(min(max(span * (1 + 2 * _PADDING) + 1, _LEAST_NODES), self.count))
        self._low = low - (self.count - 1 - span) // 2 if low else 0.0
        self._warp, self._origin, self._unit, self._scale = _WARPS[0][0], 0.0, 1.0, 1.0
        self.nodes = self._low + np.arange(self.count, dtype=np.float64)

    def position(self, x: Expr) -> Expr:
        warped = self._warp((x - self._origin) * (1 / self._unit))
        return warped * self._scale + (1 - self._low * self._scale)


def _misfit(values: Floats) -> float:
    """Return how far the tails reach beyond those of a normal, on a logarithmic scale."""
    if not np.isfinite(values).all():
        return math.inf
    low, quartile, middle, upper, high = np.quantile(values, [0.002, 0.2, 0.5, 0.8, 0.998])
    return math.log1p(max(high - middle, middle - low) / (upper - quartile or high - low or 1))


@functools.cache
def _to_coefficients(count: int) -> Floats:
    """Return the matrix from values at the nodes to B-spline coefficients, by not-a-knot."""
    system = sum(
        share * np.eye(count + 2, k=k) for k, share in ((-1, 1 / 6), (0, 2 / 3), (1, 1 / 6))
    )
    ends = np.zeros((2, count + 2))
    ends[0, :5] = ends[1, -5:] = 1, -4, 6, -4, 1
    return np.linalg.inv(np.vstack([ends[0], np.asarray(system)[1:-1], ends[1]]))[:, 1:-1].copy()


def table_widths(splines: int) -> list[int]:
    """Return the widths of the fewest tables that hold so many splines."""
    whole, rest = divmod(splines, _WIDTHS[-1])
    last = [next(width for width in _WIDTHS if width >= rest)] if rest else []
    return [_WIDTHS[-1]] * whole + last


class SplineGrid:
    """A grid in up to three states. Outside its box a spline keeps its value at the edge.

    Parameters
    ----------
    sample : ndarray, shape (states, n)
        States that paths reach.
    bounds : sequence of (low, high)
    counts : sequence of int
        The nodes along each state, at least 4. A state that takes a few whole values gets fewer.

    Examples
    --------
    >>> from quietmc.kit import evaluate, variable
    >>> grid, x = SplineGrid(np.array([[-1.0, 0.0, 1.0]]), [(None, None)], [8]), variable("x")
    >>> table = grid.table(rows=1, width=1)
    >>> table.values[0] = grid.coefficients(grid.points.T**3)
    >>> evaluate([grid.read(table, 0, [x], [1])], [x], [np.array([0.5])]).round(12)
    array([[0.125]])
    """

    def __init__(
        self,
        sample: Floats,
        bounds: Sequence[Limits],
        counts: Sequence[int],
    ) -> None:
        self._axes = list(map(_Axis, sample, bounds, counts))
        mesh = np.meshgrid(*(axis.nodes for axis in self._axes), indexing="ij")
        #: The nodes, with shape (states, nodes).
        self.points: Floats = np.reshape(mesh, (len(counts), -1))
        self._shape = tuple(axis.count + 2 for axis in self._axes)

    def _clipped(self, state: Sequence[Expr]) -> list[Expr]:
        """Return the nearest point of the box."""
        return [
            fn.minimum(fn.maximum(x, float(axis.nodes[0])), float(axis.nodes[-1]))
            for x, axis in zip(state, self._axes, strict=True)
        ]

    def table(self, rows: int, width: int) -> Table:
        """Return zero coefficients, with shape (rows, coefficients, width).

        Parameters
        ----------
        rows : int
            The number of sets of splines, such as one for each step.
        width : {1, 4, 8}
            The number of splines in each row.
        """
        return Table(np.zeros((rows, math.prod(self._shape), width)))

    def coefficients(self, values: Floats) -> Floats:
        """Return the coefficients of the splines that interpolate some values.

        Parameters
        ----------
        values : ndarray, shape (nodes, splines)
            At `points`.

        Returns
        -------
        ndarray, shape (coefficients, splines)
            For one row of the values of a `table`.
        """
        splines, done = values.shape[1], 1
        for axis in self._axes:
            values = _to_coefficients(axis.count) @ values.reshape(done, axis.count, -1)
            done *= axis.count + 2
        return values.reshape(done, splines)

    def read(
        self, table: Table, row: Operand, state: Sequence[Expr], weights: Sequence[Operand]
    ) -> Expr:
        """Return the sum of a row's splines at a state, each times its weight.

        Parameters
        ----------
        table : Table
            From `table`.
        row : Expr or int
        state : sequence of Expr
            One for each axis of the grid.
        weights : sequence of Expr or float
            At most one for each spline of the row. Any that are missing are zero.
        """
        width = table.values.shape[-1]
        positions = [axis.position(x) for axis, x in zip(self._axes, state, strict=True)]
        padded = map(as_expr, [*weights, *[0.0] * (width - len(weights))])
        return node(
            "spline", (table.offset([row]), *positions, *padded), (table, (self._shape, width))
        )
