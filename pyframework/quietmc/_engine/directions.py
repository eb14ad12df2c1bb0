"""The directions in which some functions change most, from their slopes at some points."""

import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._graph.expr import Expr

#: The most functions that a pilot uses to stand for them all.
_MOST_FUNCTIONS = 16
#: A direction is kept if its slope > _LEAST_SLOPE * the first direction's slope.
_LEAST_SLOPE = 1e-3


def spaced(functions: Sequence[Expr]) -> list[Expr]:
    """Return few enough of some functions for a pilot to stand for them all."""
    return list(functions[:: math.ceil(len(functions) / _MOST_FUNCTIONS) or 1])


def leading_directions(slopes: Floats, most: int) -> Floats:
    """Return as rows the orthonormal directions in which some functions change most.

    `slopes` has the shape (functions, points, inputs), and each function counts alike. These are
    the principal components of the gradient, as in Liu and Owen's "Preintegration via active
    subspace".
    """
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    slopes = slopes / np.maximum(np.abs(slopes).max(axis=(1, 2), keepdims=True), 1e-300)
    sizes = np.sqrt(np.sum(slopes**2, axis=(1, 2), keepdims=True))
    rows = (slopes / np.maximum(sizes, 1e-300)).reshape(-1, slopes.shape[-1])
    squares, directions = np.linalg.eigh(rows.T @ rows)
    kept = np.count_nonzero(squares > _LEAST_SLOPE**2 * squares[-1])
    return np.asarray(directions.T[::-1][: min(kept, most)])
