"""The cross-entropy method: what each round's proposal is fitted to, and when the rounds end."""

import numpy as np

from quietmc.kit import Floats
from quietmc.kit._internal import effective_size

#: A level closes in on a target by keeping this share of a sample.
ELITE = 0.1
#: A fit rests on an effective sample of at least this share, or the weights are tempered.
_LEAST_EFFECTIVE = 0.03
_BISECTIONS = 20
#: There are at most MOST_ROUNDS rounds. They end after _IDLE_ROUNDS in a row that gain nothing.
MOST_ROUNDS, _IDLE_ROUNDS = 30, 2


class Progress:
    """How near the rounds have come. A round gains if it has `least_gain` times the best size."""

    def __init__(self, least_gain: float) -> None:
        self._least_gain, self._best_size, self._level = least_gain, 0.0, np.inf
        self._idle, self._has_best = 0, False

    def is_best(self, size: float, level: float, *, is_reached: bool) -> bool:
        """Take in a round's effective share and typical margin, and say whether to keep it."""
        gains = size > self._least_gain * self._best_size if is_reached else level < self._level
        self._idle, self._level = 0 if gains else self._idle + 1, min(self._level, level)
        # A sample that has hardly met the target can have even weights by luck.
        if not size or (self._has_best and is_reached and size <= self._best_size):
            return False
        self._best_size, self._has_best = size * is_reached, True
        return True

    @property
    def has_stalled(self) -> bool:
        """Whether the last rounds have gained nothing."""
        return self._idle >= _IDLE_ROUNDS


def tempered(weights: Floats, least: float) -> Floats:
    """Return the highest power of the weights, up to 1, that has at least an effective size."""
    weights, low, high = weights / (weights.max() or 1), 1e-3, 1.0
    for _ in range(_BISECTIONS if effective_size(weights) < least else 0):
        power = (low + high) / 2
        low, high = (power, high) if effective_size(weights**power) >= least else (low, power)
    return np.asarray(weights**high)


def next_target(ratios: Floats, margins: Floats, masses: Floats) -> tuple[Floats, bool]:
    """Return the weights to fit the next proposal to, and whether they are the target's own.

    While the target is out of reach, the samples with the least margins stand for it, as in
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
