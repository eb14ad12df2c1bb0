"""Quantiles from a density alone, with relative accuracy in both tails."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from quietmc._base.types import Floats
from quietmc._laws.piecewise import Piecewise

#: The density is integrated over a level: the logarithm of the distance from each finite end, or
#: else the inverse sinh. Pieces start even for |level| <= _EVEN_REACH, and widen out to `_REACH`,
#: the last level whose value is finite.
_EVEN_REACH, _REACH = 40, 700
#: The number of even pieces on the first try, and on the second. The second finds a peak whose
#: width is a thousandth of its distance.
_FIRST_PIECES = (160, 5120)
#: The most pieces beyond the number of even ones. They are enough for dozens of kinks, and the
#: limit keeps a noisy density from taking long.
_MORE_PIECES = 2000
#: A piece's mass m may be off by _ACCURACY * √m, which leaves the rarest draw six digits.
_ACCURACY = 1e-14
#: No peak was missed if |total mass - 1| <= MOST_MISSING.
MOST_MISSING = 1e-7


class InvertedDensity:
    """The integral of a density, on Chebyshev pieces.

    Attributes
    ----------
    missing : float
        How far the total is from 1. The quantiles are those of the law that is scaled to 1.
    """

    def __init__(
        self,
        density: Callable[[Floats], Floats],
        support: tuple[float, float],
        centre: float,
        width: float,
    ) -> None:
        self._support, self._centre, self._width = support, centre, width

        def in_levels(levels: Floats) -> Floats:
            with np.errstate(all="ignore"):
                values, slopes = self._values(levels)
                return np.nan_to_num(density(values) * slopes, posinf=0, neginf=0)

        def allowance(levels: Floats, heights: Floats) -> Floats:
            widths = np.ptp(levels, axis=1)
            masses = np.abs(heights).max(axis=1) * widths
            return np.asarray(_ACCURACY * np.sqrt(masses + 1e-30) / widths)

        far = np.geomspace(_EVEN_REACH, _REACH, 16)
        for count in _FIRST_PIECES:
            edges = np.union1d(np.linspace(-_EVEN_REACH, _EVEN_REACH, count + 1), [*far, *-far])
            table = Piecewise(in_levels, edges, allowance, count + _MORE_PIECES)
            self._edges, radii = table.edges, np.diff(table.edges) / 2
            self._integrals = chebyshev.chebint(table.series.T, lbnd=-1) * radii
            self._masses = np.maximum(chebyshev.chebval(1.0, self._integrals), 0)
            self.missing = abs(float(self._masses.sum()) - 1)
            if self.missing <= MOST_MISSING:
                break

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Return the values that leave these chances in one tail."""
        masses = self._masses[::-1] if upper else self._masses
        before, wanted = np.append(0, np.cumsum(masses)), chances * masses.sum()
        passed = np.clip(np.searchsorted(before, wanted) - 1, 0, len(masses) - 1)
        piece, inside = len(masses) - 1 - passed if upper else passed, wanted - before[passed]
        below = self._masses[piece] - inside if upper else inside
        series, local = self._integrals[:, piece], np.zeros(len(chances))
        for step in 0.5 ** np.arange(1, 54):
            local += np.where(chebyshev.chebval(local, series, tensor=False) < below, step, -step)
        levels = self._edges[piece] + (local + 1) / 2 * np.diff(self._edges)[piece]
        return np.where(chances > 0, self._values(levels)[0], self._support[upper])

    def _values(self, levels: Floats) -> tuple[Floats, Floats]:
        """Return the values at some levels, and their slopes."""
        low, high = self._support
        if math.isfinite(low) and math.isfinite(high):
            rising, falling = 1 / (1 + np.exp(-levels)), 1 / (1 + np.exp(levels))
            values = np.where(
                levels < 0, low + (high - low) * rising, high - (high - low) * falling
            )
            return values, (high - low) * rising * falling
        if math.isfinite(low) or math.isfinite(high):
            distances = self._width * np.exp(levels if math.isfinite(low) else -levels)
            return low + distances if math.isfinite(low) else high - distances, distances
        return self._centre + self._width * np.sinh(levels), self._width * np.cosh(levels)
