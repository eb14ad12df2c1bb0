"""How far a fit is from the conditional mean, from the residuals of neighbouring rows.

A residual is noise plus what the basis misses. The noise of two rows is independent, and what is
missed is alike at rows that are near each other. So the mean product of neighbours' residuals
estimates the mean square of what is missed, and falls short of it as far as they are apart.

In many variables no rows are near in all of them. So neighbours are also sought at equal values of
the fit, along the few directions in which it rises or bends, and along those in which the
residuals bend.
"""

import math
from collections.abc import Iterator

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.features import Fit
from quietmc._regression.design import Design

#: The most rows that are compared. They show a misfit of a ten-thousandth of the noise's variance
#: if it is smooth.
_MOST_ROWS = 2**17
#: The most directions in which neighbours are sought. In more, a k-d tree compares most pairs.
_MOST_DIRECTIONS = 8
#: The number of nearest rows that each row is paired with.
_NEAREST = 3
#: The most rows in the search for neighbours, which is the most expensive step.
_MOST_SEARCHED = 2**15
#: Wider groups of rows show a smaller and smoother misfit. Each is this many times the last.
_WIDENING = 4
#: A mean product counts as far as it is over this many standard errors. The largest of some forty
#: is taken, so a fit that misses nothing is then seldom widened.
_SURE_ERRORS = 3
#: A slope is a difference over this share of a variable's standard deviation.
_STEP = 0.1
#: The most rows at which slopes are taken.
_SLOPE_ROWS = 256
#: No table that grows as the square of the variables has more numbers than this, which is 32 MB.
_MOST_NUMBERS = 2**22


def misfit(design: Design, fit: Fit, output: int, residuals: Floats) -> float:
    """Return the mean square of the part of an output's residuals that neighbours share."""
    every = math.ceil(len(residuals) / _MOST_ROWS)
    points, residuals = design.points[:, ::every], residuals[::every]
    variables = len(points)
    centred = points - points.mean(axis=1, keepdims=True)
    spreads = np.hypot.reduce(np.abs(centred), axis=1) / math.sqrt(len(residuals))
    scores = centred.T / np.maximum(spreads, 1e-300)
    views = [(scores, residuals)] if variables <= _MOST_DIRECTIONS else []
    # A direction that is learned from some residuals must be tried on the others.
    learned, tried = ((scores[half::2], residuals[half::2]) for half in (0, 1))
    if variables > 1:
        views.append((design._fitted(fit, output, points)[:, np.newaxis], residuals))
        views.append((tried[0][:, [_leading_variable(*learned)]], tried[1]))
    if 1 < variables**2 <= _MOST_NUMBERS:
        slopes = _slopes(design, fit, output, _STEP * spreads)
        views.append((scores @ _main_directions(slopes), residuals))
        views.append((scores @ _main_directions(slopes - slopes.mean(axis=0)), residuals))
        views.append((tried[0] @ _main_bend(*learned), tried[1]))
    return max(_sure_mean(products) for view in views for products in _products(*view))


def _slopes(design: Design, fit: Fit, output: int, steps: Floats) -> Floats:
    """Return the fit's change over a step in each variable, with shape (some rows, variables)."""
    variables, count = design.points.shape
    rows = min(_SLOPE_ROWS, _MOST_NUMBERS // variables**2)
    sample = design.points[:, :: math.ceil(count / rows), np.newaxis]
    shifts = np.diag(steps)[:, np.newaxis]
    ahead, behind = (
        design._fitted(fit, output, moved.reshape(variables, -1))
        for moved in (sample + shifts, sample - shifts)
    )
    return (ahead - behind).reshape(-1, variables)


def _main_directions(changes: Floats) -> Floats:
    """Return as columns the directions of the largest changes, each as long as it matters."""
    _, sizes, directions = np.linalg.svd(changes, full_matrices=False)
    return np.asarray(directions.T * (sizes / (sizes[0] or 1)))[:, :_MOST_DIRECTIONS]


def _leading_variable(scores: Floats, residuals: Floats) -> int:
    """Return the variable along which the residuals slope or curve most."""
    return int(np.argmax(np.hypot(residuals @ scores, residuals @ (scores**2 - 1))))


def _main_bend(scores: Floats, residuals: Floats) -> Floats:
    """Return as a column the residuals' principal Hessian direction, in which they curve most."""
    sizes, directions = np.linalg.eigh((scores.T * (residuals - residuals.mean())) @ scores)
    return np.asarray(directions[:, [np.argmax(np.abs(sizes))]])


def _products(places: Floats, residuals: Floats) -> Iterator[Floats]:
    """Yield uncorrelated products of neighbours' residuals, for neighbourhoods of each size."""
    from scipy.spatial import KDTree

    # A k-d tree puts its rows in an order that keeps most of them near to those just before.
    ordered = residuals[KDTree(places, leafsize=1).indices]
    sums, width = np.append(0, np.cumsum(ordered)), 1
    while width < len(ordered):
        yield ordered[width:] * (sums[width:-1] - sums[: -width - 1]) / width
        width *= _WIDENING
    if places.shape[1] > 1 and len(places) > _NEAREST:
        every = math.ceil(len(places) / _MOST_SEARCHED)
        places, residuals = places[::every], residuals[::every]
        # A row is among its own nearest. Any within twice the least distance will do.
        nearest = KDTree(places).query(places, _NEAREST + 1, eps=1)[1]
        ends = np.sort([nearest.ravel(), np.arange(len(places)).repeat(_NEAREST + 1)], axis=0)
        first, second = np.divmod(np.unique(ends[0] * len(places) + ends[1]), len(places))
        yield (residuals[first] * residuals[second])[first < second]


def _sure_mean(products: Floats) -> float:
    """Return as much of the mean as chance would not give."""
    return max(float(products.sum() - _SURE_ERRORS * np.linalg.norm(products)), 0) / len(products)
