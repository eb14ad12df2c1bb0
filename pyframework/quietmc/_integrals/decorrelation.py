"""Takes the strong correlations out of the start of a Sobol sequence.

Until there are several times as many points as coordinates, some pairs of coordinates share their
first binary digit, and so correlate at 3/4. So the points are taken a block at a time.
Where a coordinate has come to correlate with an earlier one more than independent draws would, its
values in that block are shuffled.

Each coordinate keeps its values, and so stays evenly spread. A block depends only on those before
it, so the first points do not depend on how many follow.
"""

import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._laws.distribution import Distribution

#: The points in a block. The sequence must come in whole blocks.
BLOCK = 32
#: Up to this many coordinates, no pair correlates by 5 standard errors, which `runs` warns of. They
#: are left alone, since a shuffle can double the error of a plain mean on many points.
_FEW_COORDINATES = 16
#: A correlation is left alone up to this many of the standard errors of independent draws.
_MOST_ERRORS = 3
#: The number of shuffles that are tried, of which the best is taken.
_SHUFFLES = 32
#: Beyond this many coordinates, the core's draws are independent already.
_SOBOL_COORDINATES = 1024


def decorrelated(
    ranks: Floats, laws: Sequence[Distribution], source: np.random.Generator
) -> Floats:
    """Return ranks of shape (coordinates, points), with the values of some blocks reordered."""
    if len(ranks) <= _FEW_COORDINATES:
        return ranks
    ranks, scores = ranks.copy(), np.array(list(map(_scores, laws[:_SOBOL_COORDINATES], ranks)))
    sums = np.zeros((len(scores), len(scores)))
    for start in range(0, ranks.shape[1], BLOCK):
        block, most = scores[:, start : start + BLOCK], _MOST_ERRORS * math.sqrt(start + BLOCK)
        is_strong = np.abs(np.tril(sums + block @ block.T, -1)).max(axis=1) > most
        if is_strong.any():
            orders = source.permuted(np.tile(np.arange(BLOCK), (_SHUFFLES, 1)), axis=1)
            for k in range(int(np.argmax(is_strong)), len(scores)):
                if np.abs(sums[k, :k] + block[:k] @ block[k]).max() > most:
                    trials = np.abs(sums[k, :k] + block[k, orders] @ block[:k].T).max(axis=1)
                    best = orders[np.argmin(trials)]
                    block[k], ranks[k, start : start + BLOCK] = (
                        block[k, best],
                        ranks[k, start + best],
                    )
        sums += block @ block.T
    return ranks


def _scores(law: Distribution, ranks: Floats) -> Floats:
    """Return ranks with mean 0 and variance 1. Those of an atom are all put at their middle."""
    if not law.discrete:
        return (ranks - 0.5) * math.sqrt(12)
    chances = law.rule()[1]
    ends = np.cumsum(chances)
    middles = ends - chances / 2 - 0.5
    return np.asarray(
        middles[np.searchsorted(ends[:-1], ranks)] / (math.sqrt(chances @ middles**2) or 1)
    )
