"""The values at which a problem has a kink of its own.

A correlation of 1 is one, and so is a start on its bound. The graph takes one branch there, whose
slope may be that of neither side.
"""

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.schedule import Schedule
from quietmc._graph.expr import Expr, Operand, parts_of, substitute
from quietmc._graph.recurrence import functions_of_only
from quietmc._graph.vectors import unrolled

#: Values are on an edge if a gap there <= _NEAR * that gap at the first values.
_NEAR = 1e-6
#: The first step is taken to be this share of the horizon, which no date is likely to be.
_SOME_SHARE = 0.0163

ON_AN_EDGE = (
    "These values lie on an edge of the problem, as a correlation of 1 or a start on its bound "
    "does, and a derivative along paths may be wrong there. Move them off it, as by giving an "
    "optimiser bounds that are a little inside."
)


class Edges:
    """The gaps that decide the kinks and the roots in which only parameters move."""

    def __init__(self, process: Process, parameters: list[Expr]) -> None:
        step = _SOME_SHARE * process.horizon
        first: dict[Expr, Operand] = dict(zip(process.state, process.start, strict=True))
        moves = substitute(process.next_state, {**first, process.time: 0.0, process.dt: step})
        whole = unrolled([*process.start, *moves, *process.payoffs])
        common = functions_of_only(whole, parameters)
        gaps = [
            part.args[0] - part.args[1] if part.args[1:] else part.args[0]
            for part in parts_of(whole, ["less", "less_equal", "min", "max", "abs", "sqrt"])
            if part in common
        ]
        self._parameters, self._gaps = parameters, Schedule(gaps, None, 1)
        self._least = _NEAR * np.abs(self._gaps.at({}))

    def hold(self, values: Floats) -> bool:
        """Say whether some values lie on one."""
        if not (is_near := np.abs(gaps := self._at(values)) <= self._least).any():
            return False
        # A gap that was clipped to zero stays so all around, and is no edge.
        nudge = _NEAR * np.where(values, values, 1) * np.sqrt(np.arange(2, len(values) + 2))
        return any((self._at(values + side * nudge) != gaps)[is_near].any() for side in (-1, 1))

    def _at(self, values: Floats) -> Floats:
        return self._gaps.at(dict(zip(self._parameters, values.tolist(), strict=True)))
