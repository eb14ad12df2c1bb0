"""Rows of a diffusion matrix that know where they are not zero."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, Operand


class DiffusionRow(tuple[Expr, ...]):
    """A state's coefficient of each Brownian motion. Of many motions, it seldom has more than one.

    Examples
    --------
    >>> DiffusionRow.sparse(3, {1: ZERO + 2}).loadings
    {1: <constant 2.0>}
    """

    #: By motion, in order, the entries that are not zero.
    loadings: Mapping[int, Expr]

    @classmethod
    def sparse(cls, motions: int, loadings: Mapping[int, Expr]) -> Self:
        """Return it from some of its entries, in the order of their motions."""
        entries = [ZERO] * motions
        for motion, entry in loadings.items():
            entries[motion] = entry
        row = cls(entries)
        row.loadings = {motion: entry for motion, entry in loadings.items() if entry.value != 0}
        return row

    @classmethod
    def of(cls, entries: Sequence[Expr]) -> "DiffusionRow":
        """Return all the entries as a row, if they are not one already."""
        return (
            entries
            if isinstance(entries, DiffusionRow)
            else cls.sparse(len(entries), dict(enumerate(entries)))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return DiffusionRow.sparse, (len(self), self.loadings)

    def dot(self, increments: Sequence[Operand]) -> Expr:
        """Return the sum of its products with something for each motion."""
        return fn.total(entry * increments[motion] for motion, entry in self.loadings.items())

    def refilled(self, entries: Iterator[Expr]) -> "DiffusionRow":
        """Return it with the next few of some entries in place of its loadings."""
        loadings = dict(zip(self.loadings, entries, strict=False))
        return self if loadings == self.loadings else DiffusionRow.sparse(len(self), loadings)


def loadings_of(rows: Iterable[DiffusionRow]) -> list[Expr]:
    """Return the entries that are not zero, a row at a time."""
    return [entry for row in rows for entry in row.loadings.values()]
