"""What is known of a function besides its sample, and bears on the error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quietmc._base.types import Floats
from quietmc._sampling.account import Applied

#: Far points vouch for a tail if they came at least `_SHARE_REACHED` of the way to the sample's
#: extreme, and found at most `_SHARE_BEYOND` of the variance beyond it.
_SHARE_REACHED, _SHARE_BEYOND = 0.5, 0.1
#: A count under this is too skewed for its own spread to serve as its error.
_FEW = 20


class Outliers(NamedTuple):
    """The plain outputs of paths that have a far draw, and the mass of each."""

    values: Floats
    masses: Floats

    def error(self, ranked: Callable[[list[int]], Floats], count: int) -> Floats:
        """Return the error from those of which a sample has met too few to know their rate.

        They lie outside the range of all but its few extremes, widened by itself, since a tail that
        merely goes on is in the sample's own error. The error is the mean of that excess while none
        is expected, and then its standard error. `ranked` gives the sample's extremes by rank.
        """
        inner = ranked([min(_FEW, count // _FEW)])[..., 0]
        limits = (inner + inner.sum(axis=0))[..., np.newaxis]
        excess = np.maximum(np.array([self.values, -self.values]) - limits, 0).max(axis=0)
        noise = np.hypot.reduce(excess * np.sqrt(self.masses / count), axis=1)
        return np.asarray(np.minimum(excess @ self.masses, noise))


@dataclass(frozen=True)
class Evidence:
    """What a `Tally` is told. Extremes are a pair of rows: the greatest, and the least negated."""

    #: An error that no sampling removes, as a share of the plain standard deviation.
    systematic: float = 0.0
    #: The standard error of a mean that was taken as known.
    control_mean_error: Floats | float = 0.0
    #: Round-off beyond the usual, as a share of the size of the function.
    rounding: float = 0.0
    #: Whether the samples are exact means of the plain ones over a line, and so see all along it.
    is_smoothed: bool = False
    #: The program's outputs at points that reach further than the sample, and the mass of each.
    far_values: Floats | None = None
    masses: Floats | None = None
    outliers: Outliers | None = None
    #: The outputs that are changes from one step size to the next, in which outliers cancel.
    changes: slice | None = None
    #: For an output that has too seldom varied, a bound on what the sample has missed, or else 0.
    missed: Floats | float = 0.0
    #: A callback is taken to jump once its plain range is over this.
    continuous_within: Floats | float = 0.0
    #: The techniques that made the samples, for a summary.
    applied: tuple[Applied, ...] = ()

    def unseen(self, outputs: slice, extremes: Floats) -> Floats | float:
        """Return the mean distance by which some outputs lie outside the sample's extremes."""
        if self.far_values is None or self.masses is None:
            return 0.0
        return np.asarray(self._excess(outputs, extremes).max(axis=0) @ self.masses)

    def has_light_tail(
        self, outputs: slice, extremes: Floats, mean: Floats, sd: Floats
    ) -> NDArray[np.bool_]:
        """Say, by side and output, whether the far points met that tail and saw it end."""
        if self.far_values is None or self.masses is None:
            return np.zeros(extremes.shape, dtype=bool)
        centres, values = np.array([mean, -mean]), self.far_values[outputs]
        reached = np.fmax.reduce([values, -values], axis=-1) - centres
        beyond = self._excess(outputs, extremes) ** 2 @ self.masses
        return np.asarray(
            (reached >= _SHARE_REACHED * (extremes - centres)) & (beyond <= _SHARE_BEYOND * sd**2)
        )

    def _excess(self, outputs: slice, extremes: Floats) -> Floats:
        values = np.asarray(self.far_values)[outputs]
        return np.asarray(np.fmax(np.array([values, -values]) - extremes[..., np.newaxis], 0))
