"""Sets of multi-indices: one row a basis function, and one column a variable."""

from collections.abc import Sequence

import numpy as np

from quietmc._types import Integers


def total_degree(
    degree: int, limits: Sequence[int], weights: Sequence[int] | None = None
) -> Integers:
    """Return the multi-indices whose sum is at most `degree`, lowest sum first.

    Parameters
    ----------
    degree : int
    limits : sequence of int
        The highest degree of each variable.
    weights : sequence of int, optional
        What one degree of each variable counts toward the sum.

    Examples
    --------
    >>> total_degree(2, limits=[2, 1]).tolist()
    [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1]]
    """
    indices, sums = np.zeros((1, 0), dtype=np.int64), np.zeros(1, dtype=np.int64)
    for limit, weight in zip(limits, weights or [1] * len(limits), strict=True):
        extended = sums + weight * np.arange(min(limit, degree) + 1)[:, np.newaxis]
        new, old = np.nonzero(extended <= degree)
        indices, sums = np.column_stack([indices[old], new]), extended[new, old]
    return indices[np.argsort(sums, kind="stable")]
