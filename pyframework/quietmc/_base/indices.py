"""Sets of multi-indices: one row a basis function, and one column a variable."""

from collections.abc import Callable, Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Integers

#: The most entries in one set. It is checked as the set is built.
_MOST_ENTRIES = 5 * 10**7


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
    return _up_to(
        degree, limits, lambda axis, level, k: level + (weights[axis] if weights else 1) * k
    )


def tensor(degree: int, limits: Sequence[int]) -> Integers:
    """Return the multi-indices whose entries are each at most `degree`, lowest largest first.

    Parameters
    ----------
    degree : int
    limits : sequence of int
        The highest degree of each variable.

    Returns
    -------
    ndarray of int, shape (size, variables)

    Examples
    --------
    >>> tensor(1, limits=[9, 9]).tolist()
    [[0, 0], [1, 0], [0, 1], [1, 1]]
    """
    return _up_to(degree, limits, lambda _, level, k: np.maximum(level, k))


def hyperbolic_cross(degree: int, limits: Sequence[int]) -> Integers:
    """Return the multi-indices k for which the product of k + 1 is at most `degree` + 1."""
    return _up_to(degree, limits, lambda _, level, k: (level + 1) * (k + 1) - 1)


def _up_to(
    degree: int, limits: Sequence[int], level_with: Callable[[int, Integers, Integers], Integers]
) -> Integers:
    levels = np.zeros(1, dtype=np.int64)
    steps = []
    for axis, limit in enumerate(limits):
        extended = level_with(axis, levels, np.arange(min(limit, degree) + 1)[:, np.newaxis])
        new, old = np.nonzero(extended <= degree)
        if len(new) * max(len(limits), degree) > _MOST_ENTRIES:
            raise InputError(
                f"Degree {degree} in {len(limits)} variables gives over {len(new):,} basis "
                "functions, which is too many. Lower the degree."
            )
        levels = extended[new, old]
        steps.append((new, old))
    rows, columns = np.argsort(levels, kind="stable"), []
    for new, old in reversed(steps):
        columns.append(new[rows])
        rows = old[rows]
    return np.array(columns[::-1], dtype=np.int64).reshape(len(limits), len(levels)).T


INDEX_SETS: dict[str, Callable[[int, Sequence[int]], Integers]] = {
    "total-degree": total_degree,
    "tensor": tensor,
    "hyperbolic-cross": hyperbolic_cross,
}
