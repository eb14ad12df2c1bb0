"""Tries a line's model again at other values of a prepared problem's parameters.

A model that was exact at the first values may lack a root at others, misplace one, or cease to
cross its jump. A sample shows none of that if it is rare, so points all along the line are tried
again.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from quietmc.kit import Expr, Floats, Program, Samples, Stage

#: The density changes by less than this factor between neighbouring points, so a piece that they
#: meet has mass <= _MARGIN * the mass of those points.
_MARGIN = 2


class Tried(NamedTuple):
    """What shows whether a model holds."""

    #: Each function less its model.
    residuals: Sequence[Expr]
    functions: Sequence[Expr]
    #: The mass that each root misplaces, if it is searched for. No point would meet it.
    misplaced: Sequence[Expr]
    #: Where the functions jump.
    edges: Sequence[Expr]


class Recheck:
    """Those figures, on points with the given masses."""

    def __init__(
        self, tried: Tried, points: Mapping[Expr, Floats], masses: Floats, reach: float
    ) -> None:
        groups = tried if tried.misplaced else tried._replace(functions=())
        outputs = [x for group in groups for x in group]
        self._program = Program(Stage(list(points), outputs), require_finite=False)
        self._samples = Samples(len(masses), list(points.values()), workers=1)
        self._ends = np.cumsum(list(map(len, groups)))[:-1]
        self._shares, self._reach = masses / masses.sum(), reach
        self._was_off = self._figures({})[1]

    def __call__(self, values: Mapping[Expr, float]) -> tuple[Floats, bool]:
        """Return a bound on what each model misses, and whether the line crosses each jump."""
        missed, is_off = self._figures(values)
        return missed, bool(np.isfinite(missed).all() and np.all(is_off <= self._was_off))

    def _figures(self, values: Mapping[Expr, float]) -> tuple[Floats, Any]:
        figures = self._program._at(values).values(self._samples)
        residuals, heights, misplaced, edges = np.split(figures, self._ends)
        missed = np.abs(residuals) @ self._shares
        if len(misplaced):
            missed += np.ptp(heights, axis=1) * misplaced.sum(axis=0).mean()
        return _MARGIN * missed, (np.abs(edges) >= self._reach).any(axis=1)
