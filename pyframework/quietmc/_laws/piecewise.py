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
    """

    def __init__(
        self,
        function: Callable[[Floats], Floats],
        edges: Floats,
        allowance: Callable[[Floats, Floats], Floats],
    ) -> None:
        lows, highs, kept = edges[:-1], edges[1:], list[Floats]()
        for depth in range(_DEEPEST + 1):
            middles, radii = (lows + highs) / 2, (highs - lows) / 2
            # The ends are checked too, as a kink could hide between an end and the last node.
            points = middles[:, np.newaxis] + np.outer(radii, [-1, *_NODES, 1])
            values = function(points)
            series = values[:, 1:-1] @ _TO_COEFFICIENTS
            ends = chebyshev.chebval(np.array([-1.0, 1.0]), series.T) - values[:, [0, -1]]
            good = np.abs(np.hstack([ends, series[:, -1:]])).max(axis=1) <= allowance(
                points, values
            )
            good |= depth == _DEEPEST or sum(map(len, kept)) + 2 * len(good) > _MOST_PIECES
            kept.append(np.column_stack([lows, middles, 1 / radii, series])[good])
            lows, highs = (
                np.append(lows[~good], middles[~good]),
                np.append(middles[~good], highs[~good]),
            )
            if not len(lows):
                break
        rows = np.vstack(kept)
        self._rows = Table(rows[np.argsort(rows[:, 0])])
        self.edges: Floats = np.append(self._rows.values[:, 0], edges[-1])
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
