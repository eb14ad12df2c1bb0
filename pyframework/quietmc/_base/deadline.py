"""The moment by which the work in hand must stop, for code that is far below the run.

Native jobs, callbacks, executors and tables of laws all ask here, and raise `OutOfTimeError`.
Whoever has an earlier result to fall back on catches it, with `Budget.attempt`.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from quietmc._base.errors import InputError


class OutOfTimeError(InputError):
    """`max_seconds` has passed."""

    def __init__(self, doing: str) -> None:
        super().__init__(
            f"max_seconds ran out while {doing}, before there was any result. Raise it."
        )
        self._doing = doing

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self._doing,)


@dataclass
class Deadline:
    """A moment on `time.perf_counter`, and how fast the run's callbacks have been."""

    moment: float = math.inf
    #: By callback, the seconds that a point takes.
    paces: dict[object, float] = field(default_factory=dict)

    #: Whether the passes over graphs stop too. They do not once there is a result to write out.
    stops_building: bool = True

    @property
    def seconds_left(self) -> float:
        return self.moment - time.perf_counter()

    def require_time(self, doing: str) -> None:
        """Raise `OutOfTimeError` if the moment has passed."""
        if time.perf_counter() > self.moment:
            raise OutOfTimeError(doing)


_current: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


def current_deadline() -> Deadline:
    """Return the deadline of the run that this thread is in."""
    return _current.get() or Deadline()


def require_time_to_build() -> None:
    """Raise `OutOfTimeError` if a pass over a graph is not to be begun."""
    if (deadline := _current.get()) and deadline.stops_building:
        deadline.require_time("setting the problem up")


@contextmanager
def under(deadline: Deadline) -> Iterator[None]:
    """Make a deadline the current one."""
    token = _current.set(deadline)
    try:
        yield
    finally:
        _current.reset(token)
