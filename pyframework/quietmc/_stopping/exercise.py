"""What the derivatives of a policy need to know of it."""

from typing import Any, NamedTuple, Protocol

from quietmc._base.types import Floats
from quietmc._diffusion.stepping.process import Process
from quietmc._graph.expr import Expr


class Restatable(Protocol):
    """What is read of a `Stopping`, which itself makes the policy."""

    process: Process
    dates: Floats
    reward: Expr
    steps: int | None
    _statement: dict[str, Any]

    def _restated(self, **changes: Any) -> "Restatable": ...


class Exercise(NamedTuple):
    """A problem, and when its policy stops: after a step, and at time 0."""

    problem: Restatable
    stops: Expr
    stops_at_once: bool
    #: Whether it stops at once, though the bracket allows that going on is better.
    is_close_call: bool = False
    #: For stopping at any time, the same on half the dates, and the order of their error.
    coarser: Any = None
    order: float = 0.0
