"""Weighted samples: their effective size, their tempering and their quantiles."""

from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats

#: A level closes in on a goal by keeping this share of a sample.
ELITE = 0.1
#: A fit rests on an effective sample of at least this share, or the weights are tempered.
_LEAST_EFFECTIVE = 0.03
_BISECTIONS = 20


class Sample(NamedTuple):
    """Outputs with shape (outputs, n), and the true density over the sampler's at each."""

    values: Floats
    ratios: Floats

    def beyond(self, output: int, sign: int, chance: float) -> float:
        """Return the value that is passed with a chance: upward if `sign` is 1, else downward."""
        order = np.argsort(-sign * self.values[output], kind="stable")
        place = np.searchsorted(np.cumsum(self.ratios[order]), chance * len(order), side="right")
        return float(self.values[output, order[min(int(place), len(order) - 1)]])


def effective_size(weights: Floats) -> float:
    """Return Kish's number of equal weights that would give as good a mean.

    Examples
    --------
    >>> effective_size(np.array([2.0, 2, 0]))
    2.0
    """
    scaled = weights / (weights.max(initial=0) or 1)
    return float(scaled.sum() ** 2 / (scaled @ scaled or 1))


def tempered(weights: Floats, least: float) -> Floats:
    """Return the highest power of the weights, up to 1, that has at least an effective size."""
    weights, low, high = weights / (weights.max() or 1), 1e-3, 1.0
    for _ in range(_BISECTIONS if effective_size(weights) < least else 0):
        power = (low + high) / 2
        low, high = (power, high) if effective_size(weights**power) >= least else (low, power)
    return np.asarray(weights**high)


def next_target(ratios: Floats, margins: Floats, masses: Floats) -> tuple[Floats, bool]:
    """Return the weights that the next sampler is fitted to, and whether they are the goal's own.

    While the goal is out of reach, the samples with the least margins stand for it, as in
    Rubinstein's "The cross-entropy method for combinatorial and continuous optimization".
    """
    count, weights = len(ratios), ratios * masses
    is_reached = effective_size(masses) >= ELITE * count / 2
    if is_reached or effective_size(weights) >= _LEAST_EFFECTIVE * count:
        return tempered(weights, _LEAST_EFFECTIVE * count), True
    level = np.partition(margins, int(ELITE * count))[int(ELITE * count)]
    is_elite = margins <= level if level < margins.max() else margins < level
    return tempered(ratios * is_elite, _LEAST_EFFECTIVE * count), False


def clustered(points: Floats, weights: Floats, most: int) -> Floats:
    """Return the centres of up to so many clusters of weighted columns, by Lloyd's algorithm."""
    kept = weights > 1e-3 * weights.max()
    points, weights = points[:, kept].T, weights[kept]
    centres = points[[np.argmax(weights)]]

    def distances() -> Floats:
        return np.asarray(((points[:, np.newaxis] - centres) ** 2).sum(axis=2))

    while len(centres) < min(most, len(points)):
        centres = np.vstack([centres, points[np.argmax(weights * distances().min(axis=1))]])
    for _ in range(_BISECTIONS):
        shares = weights * (distances().argmin(axis=1) == np.arange(len(centres))[:, np.newaxis])
        shares = shares[shares.any(axis=1)]
        centres = shares @ points / shares.sum(axis=1, keepdims=True)
    return centres
