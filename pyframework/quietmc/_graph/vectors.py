"""Vectors on the graph: many like scalars as one expression, and products with a matrix.

An elementwise operation takes vectors as it takes scalars, and a scalar then stands for every
entry. So a pass that rewrites one vector rewrites all its entries at once.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, Operand, as_expr, node

#: A product is written out if its terms <= _TERMS_A_LINE * (rows + columns). The graph then shows
#: which entries read which, and still grows only as the vectors do.
_TERMS_A_LINE = 8
#: It is written out too if under one entry in this many is a term, since that then runs faster.
_SPARSE_ONE_IN = 8
#: The highest rank that is looked for.
_MOST_RANK = 24
#: Two factors stand for a matrix if they give each row to within this share of its size.
_ROUND_OFF = 1e-13


def column(numbers: Floats) -> Expr:
    """Return the vector of some numbers."""
    return node("column", (), np.ascontiguousarray(numbers, dtype=np.float64))


def vector_of(scalars: Iterable[Operand]) -> Expr:
    """Return the vector of some scalars."""
    return _core.node("join", scalars, None)


def entries_of(vector: Expr, count: int | None = None) -> list[Expr]:
    """Return a vector's entries, or a scalar so many times."""
    return _core.entries(vector, count or vector._size or 1)


def unrolled(functions: Iterable[Expr]) -> list[Expr]:
    """Return scalars with each entry of an elementwise vector written out."""
    return _core.unrolled(functions)


class Rolled(NamedTuple):
    """Some scalars as fewer functions, of which any may be a vector."""

    functions: list[Expr]
    #: For each function, the positions of its entries among the scalars.
    places: list[list[int]]

    @classmethod
    def of(cls, scalars: Sequence[Expr], variables: Iterable[Expr]) -> "Rolled":
        """Gather those that differ only in numbers and variables, and in no part of `variables`.

        Examples
        --------
        >>> from quietmc.kit import variable
        >>> s = variable("s")
        >>> len(Rolled.of([fn.maximum(s - k, 0) for k in range(1, 100)], [s]).functions)
        1
        """
        groups = _core.rolled(scalars, variables)
        return cls([function for _, function in groups], [places for places, _ in groups])

    def spread(self, functions: Iterable[Expr]) -> list[Expr]:
        """Return as scalars, in the first order, what a pass has made of each function."""
        scalars = [ZERO] * sum(map(len, self.places))
        for function, places in zip(functions, self.places, strict=True):
            for place, entry in zip(places, entries_of(function, len(places)), strict=True):
                scalars[place] = entry
        return scalars


def product(matrix: NDArray[Any], terms: Sequence[Operand]) -> list[Expr]:
    """Return the entries of a matrix times a vector. The matrix has numbers, or expressions.

    Examples
    --------
    >>> product(np.array([[1.0, 2], [0, 3]]), [10, 100])
    [<constant 210.0>, <constant 300.0>]
    """
    return multiplier(matrix)(terms)


def multiplier(matrix: NDArray[Any]) -> Callable[[Sequence[Operand]], list[Expr]]:
    """Return `product` for one matrix, in the form that suits it: sparse, of low rank or dense."""
    if matrix.dtype == object:
        return lambda terms: [fn.dot(row, terms) for row in matrix.tolist()]
    if is_sparse(matrix):
        return lambda terms: _written_out(matrix, terms)
    if factors := _thin_factors(matrix):
        left, right = factors
        return lambda terms: _dense(left, _dense(right, terms))
    return lambda terms: _dense(matrix, terms)


def is_sparse(matrix: Floats) -> bool:
    """Say whether a product with a matrix is best written out, term by term."""
    most = max(_TERMS_A_LINE * sum(matrix.shape), matrix.size / _SPARSE_ONE_IN)
    return bool(np.count_nonzero(matrix) <= most)


def _written_out(matrix: Floats, terms: Sequence[Operand]) -> list[Expr]:
    rows, columns = np.nonzero(matrix)
    sums, terms = [ZERO] * len(matrix), list(map(as_expr, terms))
    for i, j, weight in zip(
        *(x.tolist() for x in (rows, columns, matrix[rows, columns])), strict=True
    ):
        sums[i] += weight * terms[j]
    return sums


def _dense(matrix: Floats, terms: Sequence[Operand]) -> list[Expr]:
    numbers = np.ascontiguousarray(matrix, dtype=np.float64)
    return entries_of(_core.node("product", terms, numbers), len(matrix))


def _thin_factors(matrix: Floats) -> tuple[Floats, Floats] | None:
    """Return two factors that have under a quarter of a matrix's entries, if its rank is so low.

    A few random mixes of its rows span them all in that case, as in Halko, Martinsson and Tropp's
    "Finding structure with randomness".
    """
    most = min(_MOST_RANK, matrix.size // (4 * sum(matrix.shape)))
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    if not (most and np.isfinite(sizes).all()):
        return None
    units = matrix / np.where(sizes, sizes, 1)
    mixes = np.random.default_rng(0).standard_normal((most + 4, len(matrix))) @ units
    _, weights, rows = np.linalg.svd(mixes, full_matrices=False)
    right = rows[weights > _ROUND_OFF * weights[0]]
    if len(right) > most:
        return None
    left = matrix @ right.T
    return (left, right) if np.all(np.abs(left @ right - matrix) <= _ROUND_OFF * sizes) else None
