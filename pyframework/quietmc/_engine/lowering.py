"""Flattens a graph into the lists that the core compiles."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

from quietmc import _core
from quietmc._base.errors import PluginError
from quietmc._graph.expr import Expr
from quietmc._graph.hoisting import functions_of_only

FlatNode: TypeAlias = tuple[str, list[int], object]
_Key = TypeVar("_Key", bound=Hashable)


_NUMBERED = frozenset({"variable", "draw", "call", "expand", "spline", "interpolate"})


def _number(numbering: dict[_Key, int], key: _Key) -> int:
    return numbering.setdefault(key, len(numbering))


class Lowering:
    """Flattens the stages of one program, numbering the tables and callbacks they share."""

    def __init__(self) -> None:
        self.tables: dict[Any, int] = {}
        self.callbacks: dict[Any, int] = {}

    def flatten(
        self, inputs: Sequence[Expr], outputs: Sequence[Expr], clock: Expr | None
    ) -> tuple[list[FlatNode], list[int], list[Expr]]:
        """Return the nodes, the numbers of the outputs, and the scheduled expressions.

        What depends on the clock alone is scheduled: computed once a step, not once a sample.
        """
        places = {expr: place for place, expr in enumerate(inputs)}
        shared = functions_of_only(outputs, [clock]) if clock is not None else set()
        scheduled: dict[Expr, int] = {}
        order, nodes, numbers = _core.numbered(outputs, places.keys() | shared)
        for number, expr in enumerate(order):
            if expr in places:
                nodes[number] = "input", [], places[expr]
            elif expr in shared:
                nodes[number] = "scheduled", [], _number(scheduled, expr)
            elif expr.op in _NUMBERED:
                nodes[number] = expr.op, nodes[number][1], self._detail(expr)
        return nodes, numbers, list(scheduled)

    def _detail(self, expr: Expr) -> object:
        match expr.op:
            case "variable" | "draw":
                raise PluginError(f"A stage uses {expr}, which is not among its inputs or draws.")
            case "call":
                return _number(self.callbacks, expr.detail), math.prod(expr.detail.shape)
        table, layout = expr.detail
        return _number(self.tables, table), layout
