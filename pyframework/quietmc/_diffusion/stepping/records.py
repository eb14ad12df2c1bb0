"""States that keep what another state was on a date, so that a payoff can be taken on that date.

A record is written by every step that leads up to its date, and by no other. The core knows that
form of a step, and spends nothing on a record between times.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from quietmc._base.types import Floats
from quietmc._diffusion.model.dates import dates_passed
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, apply, parts_of


class Recording(NamedTuple):
    """The state that a record follows, and the condition under which a step writes it."""

    source: Expr
    is_due: Expr

    def move(self, kept: Expr, moves: Mapping[Expr, Expr]) -> Expr:
        """Return the next value of the state that keeps it, from those of the others."""
        return fn.where(self.is_due, moves[self.source], kept)


def conditions(dates: Floats, time: Expr, horizon: float) -> list[Expr]:
    """Return for each date the condition that it is the next one."""
    passed = dates_passed(dates, apply("in_step", time), horizon)
    return [fn.equal(passed, k) if date else ZERO for k, date in enumerate(dates.tolist())]


def records_among(state: Sequence[Expr], next_state: Sequence[Expr]) -> dict[Expr, Recording]:
    """Return each state that is a record."""
    sources, records = (
        dict(zip(next_state[::-1], state[::-1], strict=True)),
        dict[Expr, Recording](),
    )
    marks: dict[Expr, bool] = {}
    for x, move in zip(state, next_state, strict=True):
        if move.op == "where" and (args := move.args)[2] is x and args[0].op == "equal":
            if (key := args[0].args[0]) not in marks:
                marks[key] = bool(parts_of([key], ["in_step"]))
            if marks[key] and args[1] in sources:
                records[x] = Recording(sources[args[1]], args[0])
    return records
