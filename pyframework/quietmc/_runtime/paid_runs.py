"""The runs of a black box that a checkpoint holds, looked up by their points."""

import functools
from collections import defaultdict, deque
from typing import Any

import numpy as np

from quietmc._base.types import Floats

#: Another processor, or another NumPy, computes the same point with other last bits. Two points are
#: one if, in each input, |difference| <= _ROUND_OFF * min(its size, its range in the file). The
#: size keeps 1e-20 apart from 1e-30, and the range keeps apart the draws of a very narrow law.
_ROUND_OFF = 1e-11


class PaidRuns:
    """One function's results, with a row for each of its points. Each is given out once.

    A point may come twice, with two results from a random simulator.
    """

    def __init__(self, points: Floats, results: Floats) -> None:
        self._unused: dict[bytes, deque[Floats]] = defaultdict(deque)
        for point, result in zip(points, results, strict=True):
            self._unused[point.tobytes()].append(result)
        self._points = points[np.isfinite(points).all(axis=1)]

    def take(self, points: Floats) -> list[Floats | None]:
        """Return a result for each point, or None where none is left."""
        results = [self._pop(point) for point in points]
        is_missing = np.array([result is None for result in results], dtype=bool)
        rows = np.flatnonzero(is_missing & np.isfinite(points).all(axis=1))
        if len(rows) and len(self._points):
            for row, point in zip(rows, self._as_stored(points[rows]), strict=True):
                results[row] = self._pop(point)
        return results

    def _pop(self, point: Floats) -> Floats | None:
        results = self._unused.get(point.tobytes())
        return results.popleft() if results else None

    def _as_stored(self, points: Floats) -> Floats:
        """Return points with each replaced by a stored one that differs only by round-off."""
        _, rows = self._tree.query(points / self._ranges, p=np.inf, distance_upper_bound=_ROUND_OFF)
        is_found = rows < len(self._points)
        nearest = self._points[rows * is_found]
        is_found &= np.isclose(points, nearest, rtol=_ROUND_OFF, atol=0).all(axis=1)
        return np.where(is_found[:, np.newaxis], nearest, points)

    @functools.cached_property
    def _ranges(self) -> Floats:
        ranges = np.ptp(self._points, axis=0)
        return np.where(ranges > 0, ranges, 1)

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._points / self._ranges)
