"""The greedy choice on a table that is held whole."""

from collections.abc import Iterator

import numpy as np

from quietmc.kit import Floats

#: A row's residual is round-off if `residual <= ROUND_OFF * largest value`.
ROUND_OFF = 1e-13


def pivots(rows: Floats, floor: float) -> Iterator[tuple[int, float]]:
    """Yield the row that those before leave most of, with the norm of that, down to `floor`.

    Examples
    --------
    >>> list(pivots(np.array([[1.0, 0.0], [3.0, 0.0], [1.0, 2.0]]), floor=1e-9))
    [(1, 3.0), (2, 2.0)]
    """
    unit = max(float(np.abs(rows).max()), 1e-300)
    rows, span = rows / unit, np.empty((0, rows.shape[1]))
    squares = np.einsum("pn,pn->p", rows, rows)
    trusted = 1e-8 * squares.max()
    while len(span) < min(rows.shape):
        # Subtracting squares loses digits, so now and then the rows themselves are reduced.
        if squares.max() < trusted:
            rows = rows - rows @ span.T @ span
            squares = np.einsum("pn,pn->p", rows, rows)
            trusted = 1e-8 * squares.max()
        best = int(np.argmax(squares))
        rest = beyond(rows[best], span)[1]
        if (size := float(np.linalg.norm(rest))) * unit <= floor:
            return
        yield best, size * unit
        span = np.vstack([span, rest / size])
        squares -= np.einsum("pn,n->p", rows, span[-1]) ** 2


def beyond(row: Floats, span: Floats) -> tuple[Floats, Floats]:
    """Return a row's coordinates on orthonormal rows, and what is left. Twice is enough."""
    first = span @ row
    rest = row - first @ span
    second = span @ rest
    return first + second, rest - second @ span
