"""The tables that a derivative is asked by, and the tables that formulas read in their place.

The two are usually one. But a model may work several tables out of the one that it was given, as
forward rates come from discount factors, and all of those must move with it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from quietmc._base.types import Floats, Nodes
from quietmc._graph.entries import Entry, FreeTable, VariedTable, entry_names
from quietmc._graph.expr import ONE, Expr, Operand, as_expr, substitute, variable
from quietmc._graph.gradients import pulled_back
from quietmc._graph.interpolant import Interpolant

#: From a table's entries, returns by name the entries of each table that follows from it.
Derivation: TypeAlias = Callable[[Nodes], Mapping[str, Sequence[Operand] | Nodes]]


class Source(NamedTuple):
    """A table, a variable for each of its entries, and the entries that follow from those."""

    table: Interpolant
    variables: tuple[Expr, ...]
    derived: Mapping[str, tuple[Expr, ...]]

    @classmethod
    def of(cls, name: str, table: Interpolant, derive: Derivation | None = None) -> "Source":
        """Return a source. By default nothing follows from it but the table of its own name."""
        variables = tuple(map(variable, entry_names(name, table)))
        entries = np.array(variables, dtype=object).reshape(table.values.shape)
        derived = derive(entries) if derive else {name: entries}
        flat = {key: tuple(map(as_expr, np.ravel(np.array(x)))) for key, x in derived.items()}
        return cls(table, variables, flat)

    def renamed(self, unknown: Callable[[str], Expr]) -> "Source":
        """Return it with the variables that a function makes from their names."""
        changes = {x: unknown(x.detail) for x in self.variables}
        derived = {
            key: tuple(substitute(entries, changes)) for key, entries in self.derived.items()
        }
        return Source(self.table, tuple(changes.values()), derived)

    @property
    def usual(self) -> dict[Expr, float]:
        """The value of each of its variables."""
        return dict(zip(self.variables, self.table.values.ravel().tolist(), strict=True))

    def shifts(self, change: Floats) -> dict[str, Floats]:
        """Return by how much the entries that follow from it move, if its own move by so much."""
        after = (self.table.values + change).ravel().tolist()
        ends = self.usual, dict(zip(self.variables, after, strict=True))
        return {
            name: np.diff([[x.value for x in substitute(entries, end)] for end in ends], axis=0)[0]
            for name, entries in self.derived.items()
        }

    def slopes(self, tables: Mapping[str, FreeTable]) -> list[dict[Entry, Expr]]:
        """Return for each of its entries the derivatives by it of the entries that it moves."""
        slopes: dict[Expr, dict[Entry, Expr]] = {x: {} for x in self.variables}
        for name, entries in self.derived.items():
            for number, entry in enumerate(entries):
                by_variable = {entry: ONE} if entry in slopes else self._gradient(entry)
                for x, slope in by_variable.items():
                    slopes[x][Entry(tables[name], number)] = slope
        return list(slopes.values())

    def _gradient(self, entry: Expr) -> dict[Expr, Expr]:
        gradient = pulled_back([(entry, ONE)], self.variables)
        return dict(zip(gradient, substitute(list(gradient.values()), self.usual), strict=True))


def freed_whole(
    sources: Sequence[Source], tables: Mapping[str, Interpolant]
) -> dict[str, FreeTable]:
    """Return each of the tables that some sources move, for a sweep to differentiate by."""
    moved = {name: tables[name] for source in sources for name in source.derived}
    return {name: FreeTable(table.axes, table.values, table.kind) for name, table in moved.items()}


def freed_by_entry(
    sources: Sequence[Source], tables: Mapping[str, Interpolant]
) -> dict[str, VariedTable]:
    """Return each of the tables that some sources move, in terms of their variables."""
    varied: dict[str, VariedTable] = {}
    for source in sources:
        for name, entries in source.derived.items():
            table = tables[name]
            if name in varied:
                terms = zip(varied[name].entries, entries, table.values.flat, strict=True)
                entries = tuple(earlier + (entry - float(usual)) for earlier, entry, usual in terms)
            varied[name] = VariedTable(table.axes, table.values, table.kind, entries)
    return varied
