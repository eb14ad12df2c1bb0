"""A test that each control has mean zero given x. One that has not biases the fit."""

import numpy as np

from quietmc.kit import Floats, Observations, Run

#: The chance of a false alarm, over all the controls.
_LEVEL = 1e-4
#: These keep the test cheaper than the fit. `_MOST_ROWS` rows show a mean of 2% of a control's
#: spread.
_MOST_ROWS, _MOST_VARIABLES = 100_000, 30
#: A skewed control varies little wherever its rare large values have not yet shown, and would seem
#: off centre there. So this share of its overall variance is added everywhere.
_VARIANCE_FLOOR = 0.3
#: The share of the variance that its skew implies which is added too. A whole one would count that
#: variance twice on a sample that has its usual number of large values.
_IMPLIED_SHARE = 0.5


def uncentred(problem: Observations, run: Run, consequence: str) -> list[int]:
    """Warn of the controls that smooth functions of x predict, and return their numbers."""
    if problem.is_centred or not len(problem.controls):
        return []
    from scipy.special import chdtri

    rows = slice(None, None, -(-problem.points.shape[1] // _MOST_ROWS))
    tests = _test_functions(problem.points[:_MOST_VARIABLES, rows])
    limit = chdtri(tests.shape[1], _LEVEL / len(problem.controls))
    failed = [
        k for k, control in enumerate(problem.controls) if _score(tests, control[rows]) > limit
    ]
    if failed:
        names = ", ".join(problem.control_names[k] for k in failed[:10])
        run.warn(
            f"A control must have mean zero given x, and the data say that {names} does not. "
            f"{consequence}. Subtract its conditional mean, or drop the column."
        )
    return failed


def _test_functions(points: Floats) -> Floats:
    """Return orthonormal cubics in the ranks, which no outlier can sway, and their products."""
    ranks = np.array([2 * np.searchsorted(np.sort(x), x) / len(x) - 1 for x in points])
    pairs = [a * b for i, a in enumerate(ranks[:5]) for b in ranks[:i]]
    raw = np.column_stack([np.ones(points.shape[1]), *ranks, *ranks**2, *ranks**3, *pairs])
    left, values, _ = np.linalg.svd(raw, full_matrices=False)
    return left[:, values > 1e-9 * values[0]]


def _score(tests: Floats, control: Floats) -> float:
    """Return a statistic that is at most chi-squared if the control is centred.

    Its covariance follows uneven noise, with a floor for where a rare event has not yet shown.
    """
    if not control.any():
        return 0.0
    unit = control / control[np.argmax(np.abs(control))]
    # If it is centred, its many small values on one side are offset by rare large ones on the
    # other. They show what variance those bring, where a sample that has too few of them does not.
    implied = (1 + min(unit.min(), 0)) * np.maximum(-unit, 0)
    variances = unit**2 + _IMPLIED_SHARE * implied + _VARIANCE_FLOOR * np.mean(unit**2)
    total, covariance = unit @ tests, tests.T @ (variances[:, np.newaxis] * tests)
    return float(total @ np.linalg.solve(covariance, total))
