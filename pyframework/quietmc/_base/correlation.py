"""Correlation matrices: checking one, and taking its root."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.frames import columns_of, in_order_of
from quietmc._base.types import Floats
from quietmc._base.validate import shown

_ROUND_OFF = 1e-10
#: A variable adds something new if the others leave more than this of its variance.
_LEAST_PIVOT = 1e-13


def require_correlation(value: object, size: int, names: Sequence[str] = ()) -> Floats:
    """Return a correlation matrix. One number is the correlation of every pair.

    A data frame whose columns are the `names` is put in their order.
    """
    if (table := columns_of(value)) is not None:
        value = _by_labels(table, getattr(value, "index", ()), names)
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
    if _cholesky(matrix) is None and (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUND_OFF:
        raise InputError(
            f"correlation must be positive semidefinite, but it has the eigenvalue {least:.3g}. "
            "No variables can have these correlations: move them toward zero."
        )
    return matrix


def _by_labels(table: Mapping[Any, Any], index: Any, names: Sequence[str]) -> list[Any]:
    """Return a frame's columns, with its rows in their order. Its first column may label those."""
    labels = list(table)
    if len(labels) > 1 and set(np.ravel(table[labels[0]]).tolist()) == set(labels[1:]):
        index, labels = table[labels[0]], labels[1:]
    alike = {str(label).casefold() for label in labels} & {name.casefold() for name in names}
    if alike and len(labels) == len(names) and set(labels) != set(names):
        raise InputError(
            f"The labels of correlation must be {', '.join(names)} in any order, got "
            f"{', '.join(map(str, labels))}. Rename them, or give an array in that order."
        )
    labels = [labels[place] for place in in_order_of(labels, names)]
    rows = list(index)
    if set(rows) != set(labels):
        rows = [label for label in table if label in labels]
    order = in_order_of(rows, labels)
    return [
        column[order] if (column := np.asarray(table[label])).shape == (len(order),) else column
        for label in labels
    ]


def triangular_root(matrix: Floats) -> Floats:
    """Return Cholesky's factor, with a column of zeros where a variable adds nothing new."""
    if (root := _cholesky(matrix)) is not None:
        return root
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if rest[0] > _LEAST_PIVOT:
            root[j:, j] = rest / np.sqrt(rest[0])
    return root


def _cholesky(matrix: Floats) -> Floats | None:
    """Return Cholesky's factor if every variable adds something new."""
    if np.count_nonzero(matrix) == len(matrix) and np.all(np.diag(matrix) == 1):
        return matrix
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return np.asarray(root) if np.diag(root).min() ** 2 > _LEAST_PIVOT else None


def principal_root(correlation: Floats, widths: Floats) -> Floats:
    """Return a root whose columns are the principal components at these widths, largest first."""
    root = triangular_root(correlation)
    root = root[:, root.any(axis=0)]
    # Rotating a root keeps it exact, however unlike the widths are.
    rotated: Floats = root @ np.linalg.svd(widths[:, np.newaxis] * root, full_matrices=False)[2].T
    return rotated
