"""Ridge regression on a table that is held in memory."""

import numpy as np

from quietmc._base.types import Floats

#: Each coefficient is penalised by this share of its column's sum of squares. Columns that repeat
#: each other then share their weight, and the normal equations lose at most six digits more than
#: the number of columns costs. A column that stands alone is shrunk by a millionth.
_PENALTY = 1e-6


def ridge(columns: Floats, target: Floats) -> Floats:
    """Return the coefficients of a ridge regression with no constant. A zero column gets 0.

    Parameters
    ----------
    columns : ndarray, shape (k, n)
        A row for each explanatory variable. Their scales do not matter.
    target : ndarray, shape (n,)

    Examples
    --------
    >>> ridge(np.array([[1.0, 2.0], [10.0, 20.0], [0.0, 0.0]]), np.array([2.0, 4.0])).round(4)
    array([1. , 0.1, 0. ])
    """
    norms = np.hypot.reduce(np.abs(columns), axis=1)
    norms[norms == 0] = np.inf
    unit = columns / norms[:, np.newaxis]
    gram = unit @ unit.T + _PENALTY * np.eye(len(unit))
    return np.asarray(np.linalg.solve(gram, unit @ target) / norms)
