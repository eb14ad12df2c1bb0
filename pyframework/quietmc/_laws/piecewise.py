"""Any function of one variable as a native piecewise polynomial."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from quietmc._base.types import Floats
from quietmc._engine.features import Features
from quietmc._graph import fn
from quietmc._graph.expr import Expr
from quietmc._graph.table import Table, search

_TERMS = 12
_NODES = chebyshev.chebpts1(_TERMS)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
#: Enough halvings to shut in a jump, and enough pieces to shut in dozens.
_DEEPEST, _MOST_PIECES = 48, 4096
#: A piece is halved only if its error / allowance > _NEAR_THE_WORST * that of the worst piece.
#: Noise, which no halving mends, would otherwise use up the pieces before a jump is shut in.
_NEAR_THE_WORST = 1e-3
#: The columns of a piece's row while the table is built.
_LOW, _HIGH, _ERROR, _EXCESS, _SERIES = range(5)


class Piecewise:
    """Chebyshev interpolants on pieces, halved until each is within its allowance.

    Parameters
    ----------
    function : callable
        On arrays.
    edges : ndarray
        The pieces to start from. Outside them the value is that at the nearer end.
    allowance : callable
        The error allowed, from the function's arguments and values, one row a piece.
    most_pieces : int, optional

    Attributes
    ----------
    edges, errors, series : ndarray
        The pieces' ends, the greatest error seen on each, and its Chebyshev coefficients.
    """

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        edges: Floats,
        allowance: Callable[[Floats, Floats], Floats],
        most_pieces: int = _MOST_PIECES,
    ) -> None:
        lows, highs, pieces = edges[:-1], edges[1:], np.empty((0, _SERIES + _TERMS))
        narrowest = np.diff(edges).min() * 0.5**_DEEPEST
        while len(lows):
            pieces = np.vstack([pieces, _fitted(function, lows, highs, allowance)])
            least = np.maximum(narrowest, 4 * np.spacing(np.abs(pieces[:, _LOW])))
            excess = np.where(pieces[:, _HIGH] - pieces[:, _LOW] > least, pieces[:, _EXCESS], 0)
            worst = np.argsort(-excess)[: max(most_pieces - len(pieces), 0)]
            split = worst[excess[worst] > max(1, _NEAR_THE_WORST * excess.max())]
            ends = pieces[split, _LOW], pieces[split, _HIGH]
            middles, pieces = (ends[0] + ends[1]) / 2, np.delete(pieces, split, axis=0)
            lows, highs = np.append(ends[0], middles), np.append(middles, ends[1])
        pieces = pieces[np.argsort(pieces[:, _LOW])]
        lows, highs = pieces[:, _LOW], pieces[:, _HIGH]
        self.edges: Floats = np.append(lows, edges[-1])
        self.errors: Floats = pieces[:, _ERROR]
        self.series: Floats = pieces[:, _SERIES:]
        self._rows = Table(
            np.column_stack([lows, (lows + highs) / 2, 2 / (highs - lows), self.series])
        )
        self._known: dict[Expr, Expr] = {}

    def __call__(self, x: Expr) -> Expr:
        # Each search makes a table, so asking twice must give the same nodes.
        if x not in self._known:
            inside = fn.clip(x, float(self.edges[0]), float(self.edges[-1]))
            piece = search(self.edges[1:-1], inside)
            local = (inside - self._rows[piece, 1]) * self._rows[piece, 2]
            self._known[x] = Features(fn.chebyshev(local, _TERMS - 1)).combination(
                self._rows, piece, 3
            )
        return self._known[x]


def _fitted(
    function: Callable[[Floats], Floats],
    lows: Floats,
    highs: Floats,
    allowance: Callable[[Floats, Floats], Floats],
) -> Floats:
    """Return a row for each piece."""
    # The ends are checked too, as a kink could hide between an end and the last node.
    points = (lows + highs)[:, np.newaxis] / 2 + np.outer((highs - lows) / 2, [-1, *_NODES, 1])
    values = function(points)
    series = values[:, 1:-1] @ _TO_COEFFICIENTS
    ends = chebyshev.chebval(np.array([-1.0, 1.0]), series.T) - values[:, [0, -1]]
    errors = np.abs(np.hstack([ends, series[:, -1:]])).max(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.nan_to_num(errors / allowance(points, values))
    return np.column_stack([lows, highs, errors, excess, series])
