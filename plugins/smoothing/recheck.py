"""Tries a line's model again at other values of a prepared problem's parameters.

A model that was exact at the first values may lack a root at others, or may no longer cross its
jump. A sample shows neither if it is rare, so points all along the line are tried again.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc.kit import Expr, Floats, Program, Samples, Stage


class Recheck:
    """Some residuals and the edges of jumps, on points with the given masses."""

    def __init__(
        self,
        residuals: Sequence[Expr],
        edges: Sequence[Expr],
        points: Mapping[Expr, Floats],
        masses: Floats,
        reach: float,
    ) -> None:
        self._program = Program(Stage(list(points), [*residuals, *edges]), require_finite=False)
        self._samples = Samples(len(masses), list(points.values()), workers=1)
        self._shares, self._count, self._reach = masses / masses.sum(), len(residuals), reach
        self._was_off = self._figures({})[1]

    def __call__(self, values: Mapping[Expr, float]) -> tuple[Floats, bool]:
        """Return the mean size of each residual, and whether the line still crosses each jump."""
        missed, is_off = self._figures(values)
        return missed, bool(np.isfinite(missed).all() and np.all(is_off <= self._was_off))

    def _figures(self, values: Mapping[Expr, float]) -> tuple[Floats, Any]:
        residuals, edges = np.split(self._program._at(values).values(self._samples), [self._count])
        return np.abs(residuals) @ self._shares, (np.abs(edges) >= self._reach).any(axis=1)
