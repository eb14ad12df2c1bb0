"""Weighted least squares by conjugate gradients, in time that is linear in the basis.

On Christoffel samples the weighted design is nearly orthonormal, so a few rounds are enough. The
form is CGLS, from Hestenes and Stiefel's "Methods of conjugate gradients for solving linear
systems".
"""

from collections.abc import Sequence

import numpy as np

from quietmc.kit import Expr, Features, Floats, Program, Run, Stage, variable
from quietmc.plugins.fits.tuning import FIT


def conjugate_gradients(
    features: Features, inputs: Sequence[Expr], points: Floats, weighted: Floats, run: Run
) -> Floats:
    """Return the coefficients, with a row for each target.

    `weighted` has the root of each point's weight, and then each target times that.
    """
    weights, scales = weighted[0], np.abs(weighted[1:]).max(axis=1, keepdims=True) + 1e-300
    residuals = weighted[1:] / scales
    targets, table = [variable("target") for _ in residuals], features.table(len(residuals))
    sums = Program(Stage(inputs, [features.combination(table, k) for k in range(len(targets))]))
    coefficients, direction = np.zeros((2, len(targets), features.size))
    last = np.full((len(targets), 1), np.inf)
    for _ in range(FIT.most_rounds):
        samples = run.given([*(weights * residuals), *points])
        gradient = features.project(targets, samples, [*targets, *inputs]) * len(weights)
        size = _squares(gradient)
        direction, last = gradient + size / last * direction, size
        table.values[:, 0] = direction
        change = weights * sums.values(run.given(list(points)))
        step = size / _squares(change)
        coefficients += step * direction
        residuals = residuals - step * change
        if np.all(step * size <= FIT.least_gain * _squares(residuals)):
            break
    return np.asarray(coefficients * scales)


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.sum(rows * rows, axis=1, keepdims=True) + 1e-300)
