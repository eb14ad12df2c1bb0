"""The values that are the same for every sample: functions of a stage's clock and of parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._engine.job import Code
from quietmc._engine.lowering import Lowering, unbound
from quietmc._graph.expr import Expr, Parameter, parts_of, variable

_NOTHING = np.empty(0)


class Schedule:
    """Some such functions, on each of so many repeats."""

    def __init__(self, functions: Sequence[Expr], clock: Expr | None, repeats: int) -> None:
        self.parameters, self.tables, self._repeats = list[Expr](), [], repeats
        self._code: Code | None = None
        if not functions:
            return
        self.parameters = [x for x in parts_of(functions, ["variable"]) if x is not clock]
        for x in self.parameters:
            if not isinstance(x.detail, Parameter):
                raise unbound(x)
        lowering = Lowering()
        inputs = [variable("clock") if clock is None else clock, *self.parameters]
        nodes, _ = lowering.flatten(inputs, functions, may_loop=True)
        self._code = Code(
            [(len(inputs), nodes, [], 1, None, ([], [], False), None, None)], len(functions)
        )
        self.tables = list(lowering.tables)

    def values_of(self, values: Mapping[Expr, float]) -> list[float]:
        """Return each parameter's, which is its usual one unless it is among those given."""
        return [values.get(x, x.detail.usual) for x in self.parameters]

    def at(self, values: Mapping[Expr, float]) -> Floats:
        """Return the functions, repeat after repeat."""
        if self._code is None:
            return _NOTHING
        tables = [table.values.ravel() for table in self.tables]
        return _core.schedule(self._code.compiled, self._repeats, self.values_of(values), tables)
