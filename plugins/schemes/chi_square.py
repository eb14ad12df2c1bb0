"""The quantiles of the noncentral chi-square law, as a table in its spread and a normal score.

One normal then draws a square-root factor's next value from all but its true law, and the value
rises with that normal, as Sobol points and coupled step sizes need. Each row is scaled to the mean
1, and filed under the standard deviation that it then has. So the table's own errors reach only the
higher moments, and fade with the step as any scheme's do.
"""

import functools
import math
from typing import NamedTuple, cast

import numpy as np

from quietmc import table
from quietmc.kit import Expr, Floats, Interpolant, evaluate, fn, variable

#: The knots of the score. The mass beyond them is 1e-15.
_SCORES = np.linspace(-8, 8, 129)
#: The table's rows, one for each spread. Between two rows, the variance falls short by about 3e-4
#: of itself at most. They are closest at small spreads, which short steps have, so that the error
#: in the skew fades too.
_ROWS = 128
#: The floor on the degrees of freedom. At the floor, the spread is at most 32 times the mean.
LEAST_FREEDOM = 0.002
#: The knots of the table for degrees of freedom that vary. It has three axes, so each is coarser.
_SHARES = np.linspace(0, 1, 48) ** 3
#: Its planes are twice as close where most models have their freedom.
_FREEDOMS = np.union1d(np.geomspace(LEAST_FREEDOM, 1 / 16, 12), np.geomspace(1 / 16, 2, 24))
#: The table has two more planes, at `(1 ± _CLOSE) * usual degrees of freedom`.
_CLOSE = 0.02
#: A blend's variance is made right at this many points in each gap, which leaves 1/36 of its lack.
_PARTS = 6
#: Past this noncentrality, the square of one normal has the first three moments to 0.3%.
_MOST_NONCENTRALITY = 100
#: The number of terms summed in the Poisson mixture of gamma laws.
_TERMS = 340
#: The values of x/2 at which the chi-square distribution function of x is computed.
_HALVES = np.concatenate(
    [np.geomspace(1e-30, 0.05, 100)[:-1], np.linspace(0.05**0.5, 14, 300) ** 2]
)


@functools.lru_cache(maxsize=32)
def excess_over_mean(freedom: float) -> Interpolant:
    """Return the quantile over the mean, less 1, by the spread over the mean and the score."""
    freedom = max(freedom, LEAST_FREEDOM)
    spreads = np.expm1(np.linspace(0, 1, _ROWS)[1:] ** 2 * math.log1p(math.sqrt(2 / freedom)))
    rows = _excesses(freedom, spreads)
    actual_spreads = np.sqrt(_mean_of_power(rows, 2))
    return table([np.append(0, actual_spreads), _SCORES], np.vstack([np.zeros(len(_SCORES)), rows]))


class StandardQuantiles(NamedTuple):
    """The quantile less the mean, over the greatest spread that the freedom allows.

    Its axes are the root of the degrees of freedom, the spread as a share of that greatest, and the
    score. The least value is linear along both, so that no blend of rows falls below the bound.
    """

    blended: Interpolant
    #: A blend has too little variance. This is the share to read it at, so that it has enough.
    wider: Interpolant

    def at(self, root: Expr, share: Expr, score: Expr) -> Expr:
        """Return it at a point of those axes."""
        return cast("Expr", self.blended(root, self.wider(root, share), score))


@functools.lru_cache(maxsize=4)
def standard_quantiles(usual: float) -> StandardQuantiles:
    """Return the tables. What a blend still lacks has a slope, which would bias a derivative.

    So the `usual` degrees of freedom lie midway between two close planes, where that slope is zero.
    """
    beside = usual * np.array([1 - _CLOSE, 1 + _CLOSE])
    apart = _FREEDOMS[np.abs(_FREEDOMS - usual) > 2 * _CLOSE * usual]
    freedoms = np.union1d(apart, beside) if LEAST_FREEDOM < usual < _FREEDOMS[-1] else _FREEDOMS
    roots, planes = np.sqrt(freedoms), np.array(list(map(_plane, freedoms.tolist())))
    return StandardQuantiles(table([roots, _SHARES, _SCORES], planes), _wider(roots, planes))


def _wider(roots: Floats, planes: Floats) -> Interpolant:
    """Return for each root and share the share at which a blend of planes has that spread."""
    ends, half = map(_blended_variances, (planes, (planes[:-1] + planes[1:]) / 2))
    shares, within = _cut(_SHARES), _parabolas(ends[:-1], half, ends[1:]).swapaxes(1, 2)
    rows = [*within.reshape(-1, len(shares)), ends[-1]]
    return table([_cut(roots), shares], [np.interp(shares, np.sqrt(row), shares) for row in rows])


def _cut(knots: Floats) -> Floats:
    """Return some knots with each gap cut into `_PARTS`."""
    places = np.arange(_PARTS * (len(knots) - 1) + 1) / _PARTS
    return np.asarray(np.interp(places, np.arange(len(knots)), knots))


def _blended_variances(planes: Floats) -> Floats:
    """Return each plane's variance at `_PARTS` shares from each of its rows to the next."""
    ends, half = (
        _mean_of_power(rows.reshape(-1, len(_SCORES)), 2).reshape(len(planes), -1)
        for rows in (planes, (planes[:, :-1] + planes[:, 1:]) / 2)
    )
    within = _parabolas(ends[:, :-1], half, ends[:, 1:])
    return np.hstack([within.reshape(len(planes), -1), ends[:, -1:]])


def _parabolas(early: Floats, half: Floats, late: Floats) -> Floats:
    """Return a blend's variance at `_PARTS` weights, from that at its ends and in its middle."""
    w = np.arange(_PARTS) / _PARTS
    weights = np.array([(1 - w) * (1 - 2 * w), 4 * w * (1 - w), w * (2 * w - 1)])
    return np.asarray(np.stack([early, half, late], axis=-1) @ weights)


@functools.lru_cache(maxsize=2 * len(_FREEDOMS))
def _plane(freedom: float) -> Floats:
    widest = math.sqrt(2 / freedom)
    return np.vstack([np.zeros(len(_SCORES)), _excesses(freedom, _SHARES[1:] * widest) / widest])


def _excesses(freedom: float, spreads: Floats) -> Floats:
    """Return a row of quantiles over their mean, less 1, for each of some rising spreads."""
    means = (2 + np.sqrt(np.maximum(4 - 2 * freedom * spreads**2, 0))) / spreads**2
    noncentralities = np.maximum(means - freedom, 1e-300)
    is_far = noncentralities > _MOST_NONCENTRALITY
    rows = np.vstack(
        [
            (np.sqrt(means[is_far, np.newaxis] - 1) + _SCORES) ** 2,
            _quantiles(freedom, noncentralities[~is_far]),
        ]
    )
    return rows / _mean_of_power(rows, 1)[:, np.newaxis] - 1


def _quantiles(freedom: float, noncentralities: Floats) -> Floats:
    """Return a row of quantiles at the scores for each noncentrality, up to a factor."""
    # The gamma law of shape a + j has the distribution function that is the sum of these from j on.
    terms = _poisson_terms(freedom / 2, _HALVES)
    below = _poisson_terms(0, noncentralities / 2).T @ np.cumsum(terms[::-1], axis=0)[::-1]
    chance = variable("chance")
    clipped = np.clip(below, 1e-300, 1 - 1e-13).ravel()
    scores = evaluate([fn.normal_quantile(chance)], [chance], [clipped]).reshape(below.shape)
    rows = np.exp([np.interp(_SCORES, row, np.log(_HALVES)) for row in scores])
    # Near zero they grow as an exponential, and a chord lies above that by a twelfth of the second
    # difference on average. So each knot is lowered by as much.
    rows[:, 1:-1] *= np.exp(-np.diff(rows, 2).clip(0) / (12 * rows[:, 1:-1]))
    return np.asarray(np.maximum.accumulate(rows, axis=1))


def _poisson_terms(shift: float, means: Floats) -> Floats:
    """Return m^k exp(-m)/k!, with a row for each k from the shift on, and a column for each m."""
    counts = shift + np.arange(_TERMS)
    factorials = np.array([math.lgamma(k + 1) for k in counts])[:, np.newaxis]
    # Exponentials that underflow are slow.
    return np.asarray(
        np.exp(np.maximum(np.outer(counts, np.log(means)) - means - factorials, -300))
    )


def _mean_of_power(rows: Floats, power: int) -> Floats:
    """Return the mean power of each broken line at a normal score, by Gauss's rule on each cell."""
    points, weights = np.polynomial.legendre.leggauss(4)
    shares = (points + 1) / 2
    scores = _SCORES[:-1, np.newaxis] + np.diff(_SCORES)[:, np.newaxis] * shares
    masses = weights * np.exp(-(scores**2) / 2)
    values = rows[:, :-1, np.newaxis] + np.diff(rows)[..., np.newaxis] * shares
    return np.asarray((values**power * masses).sum(axis=(1, 2)) / masses.sum())
