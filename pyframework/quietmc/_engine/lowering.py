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
        self,
        inputs: Sequence[Expr],
        outputs: Sequence[Operand],
        clock: Expr | None,
        *,
        is_last: bool,
    ) -> tuple[_core.Flat, list[Expr]]:
        """Return a stage's nodes, and the scheduled expressions.

        What depends on the clock alone is scheduled: computed once a step, not once a sample.
        """
        try:
            return _core.lowered(inputs, outputs, clock, is_last, self._described)
        except KeyError as error:
            raise PluginError(
                f"A stage uses {error.args[0]}, which is not among its inputs or draws."
            ) from None

    def _described(self, op: str, detail: Any) -> object:
        if op == "call":
            return self.callbacks.setdefault(detail, len(self.callbacks)), math.prod(detail.shape)
        table, layout = detail
        return self.tables.setdefault(table, len(self.tables)), layout
