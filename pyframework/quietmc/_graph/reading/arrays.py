"""Vectors and matrices that a user names, and the names of their entries."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_numbers, shown
from quietmc._graph.entries import entry_names
from quietmc._graph.expr import Expr, as_expr
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.vectors import product

#: The most entries of an array among the parameters, which is 32 MB.
MOST_ARRAY_ENTRIES = 2**22

_Value = TypeVar("_Value")


def is_array(value: object) -> bool:
    """Say whether a user's value is several numbers or formulas, and not one."""
    if isinstance(value, list | tuple | range):
        return True
    return len(getattr(value, "shape", ())) > 0


def require_array(what: str, value: Any) -> Floats:
    """Return a vector or a matrix of finite numbers, as a copy that cannot be written to."""
    if hasattr(value, "toarray") and np.prod(value.shape) <= MOST_ARRAY_ENTRIES:
        value = value.toarray()
    if (size := int(np.prod(getattr(value, "shape", 1)))) > MOST_ARRAY_ENTRIES:
        raise InputError(f"{what} may have {MOST_ARRAY_ENTRIES:,} entries, got {size:,}.")
    array = np.array(require_numbers(what, value))
    if not (array.size and array.ndim <= 2 and np.isfinite(array).all()):
        raise InputError(
            f"{what} must be a number, a table, or a vector or a matrix of finite numbers, got "
            f"{shown(value)}."
        )
    array.flags.writeable = False
    return array


def names_of_entries(name: str, shape: Sequence[int]) -> list[str]:
    """Return what each entry of an array is called, in C order.

    Examples
    --------
    >>> names_of_entries("a", (1, 2))
    ['a[0, 0]', 'a[0, 1]']
    """
    return [f"{name}{list(index)}" for index in itertools.product(*map(range, shape))]


def varied_names(name: str, varied: Interpolant | VariedArray) -> list[str]:
    """Return what each entry of a table or an array is called, in C order."""
    if isinstance(varied, VariedArray):
        return names_of_entries(name, varied.values.shape)
    return entry_names(name, varied)


def whole_name(name: str) -> str:
    """Return the name of the array that an entry is of, and any other name as it is."""
    return name.partition("[")[0]


def index_in(name: str) -> tuple[int, ...]:
    """Return the index that an entry's name ends in."""
    return tuple(map(int, name.partition("[")[2][:-1].split(",")))


def whole_names(names: Iterable[str]) -> list[str]:
    """Return some names with each array's once, in place of those of its entries."""
    return list(dict.fromkeys(map(whole_name, names)))


def gathered(named: Mapping[str, _Value]) -> dict[str, _Value | tuple[_Value, ...]]:
    """Return some values with each vector's entries as one tuple.

    Examples
    --------
    >>> gathered({"s": 1, "u[0]": 2, "u[1]": 3})
    {'s': 1, 'u': (2, 3)}
    """
    groups = itertools.groupby(named, whole_name)
    return {
        name: named[name] if name in named else tuple(map(named.__getitem__, entries))
        for name, entries in groups
    }


@dataclass(frozen=True, eq=False)
class VariedArray:
    """An array among the parameters, of which some entries are variables."""

    #: The usual values.
    values: Floats
    #: An expression for each, in C order.
    entries: tuple[Expr, ...]

    @classmethod
    def of(cls, values: Floats, variables: Mapping[tuple[int, ...], Expr]) -> VariedArray:
        """Return it from the variables at some indices."""
        pairs = np.ndenumerate(values)
        return cls(values, tuple(variables.get(index, as_expr(x)) for index, x in pairs))

    @property
    def nodes(self) -> NDArray[Any]:
        """The entries in its shape."""
        return np.array(self.entries, dtype=object).reshape(self.values.shape)


@dataclass(frozen=True, eq=False)
class Matrix:
    """A matrix in a formula: a sum of arrays, each times a scalar."""

    terms: tuple[tuple[Expr, NDArray[Any]], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.terms[0][1].shape

    @property
    def transposed(self) -> Matrix:
        return Matrix(tuple((factor, array.T) for factor, array in self.terms))

    def scaled(self, by: Expr) -> Matrix:
        """Return it times a scalar."""
        return Matrix(tuple((by * factor, array) for factor, array in self.terms))

    def times(self, vector: Sequence[Expr]) -> tuple[Expr, ...]:
        """Return its product with a vector."""
        each = ([factor * x for x in product(array, vector)] for factor, array in self.terms)
        return tuple(sum(rest, first) for first, *rest in zip(*each, strict=True))

    def row(self, number: int) -> tuple[Expr, ...]:
        """Return one of its rows."""
        each = ([factor * x for x in array[number].tolist()] for factor, array in self.terms)
        return tuple(sum(rest, first) for first, *rest in zip(*each, strict=True))
