"""Has the core flatten a program's stages, and numbers the tables and callbacks that they share."""

import math
from collections.abc import Sequence
from typing import Any

from quietmc import _core
from quietmc._base.errors import PluginError
from quietmc._graph.expr import Expr, Operand


class Lowering:
    """That of one program."""

    def __init__(self) -> None:
        self.tables: dict[Any, int] = {}
        self.callbacks: dict[Any, int] = {}

    def flatten(
        self, inputs: Sequence[Expr], outputs: Sequence[Operand], *, may_loop: bool
    ) -> tuple[_core.Flat, list[Expr]]:
        """Return a stage's nodes, and the scheduled expressions.

        What depends only on the clock and on parameters is scheduled: computed once a step, and
        not once a sample.
        """
        try:
            return _core.lowered(inputs, outputs, may_loop, self._described)
        except KeyError as error:
            raise unbound(error.args[0]) from None

    def _described(self, op: str, detail: Any) -> object:
        if op == "call":
            return self.callbacks.setdefault(detail, len(self.callbacks)), math.prod(detail.shape)
        table, layout = detail
        return self.tables.setdefault(table, len(self.tables)), layout


def unbound(leaf: Expr) -> PluginError:
    """Return the error for a variable or a draw that a stage is not given."""
    return PluginError(f"A stage uses {leaf}, which is not among its inputs or draws.")
