"""Correlation matrices: checking one, and taking its root."""

from collections.abc import Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.frames import columns_of
from quietmc._base.types import Floats
from quietmc._base.validate import shown

_ROUND_OFF = 1e-10


def require_correlation(value: object, size: int, names: Sequence[str] = ()) -> Floats:
    """Return a correlation matrix. One number is the correlation of every pair.

    A data frame whose columns are the `names` is put in their order.
    """
    if (table := columns_of(value)) is not None:
        value, labels = [table[key] for key in table], list(table)
        if len(labels) == size and set(labels) == set(names):
            order = [labels.index(name) for name in names]
            return require_correlation(value, size)[np.ix_(order, order)]
    try:
        matrix = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(
            f"correlation must be a {size} by {size} matrix of numbers, got {shown(value)}."
        )
    if (
        np.abs(matrix - matrix.T).max() > _ROUND_OFF
        or np.abs(np.diag(matrix) - 1).max() > _ROUND_OFF
    ):
        raise InputError(
            f"correlation must be symmetric with ones on its diagonal, got {shown(value)}."
        )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUND_OFF:
        raise InputError(
            f"correlation must be positive semidefinite, but it has the eigenvalue {least:.3g}. "
            "No variables can have these correlations: move them toward zero."
        )
    return matrix


def triangular_root(matrix: Floats) -> Floats:
    """Return Cholesky's factor, with a column of zeros where a variable adds nothing new."""
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if rest[0] > 1e-14:
            root[j:, j] = rest / np.sqrt(rest[0])
    return root


def principal_root(correlation: Floats, widths: Floats) -> Floats:
    """Return a root whose columns are the principal components at these widths, largest first."""
    root = triangular_root(correlation)
    root = root[:, root.any(axis=0)]
    # Rotating a root keeps it exact, however unlike the widths are.
    rotated: Floats = root @ np.linalg.svd(widths[:, np.newaxis] * root, full_matrices=False)[2].T
    return rotated
