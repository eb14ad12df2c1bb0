"""Carries the warnings of a fitted model over to a result that is computed from it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from quietmc._sampling.run import Run

_heir: ContextVar[Run | None] = ContextVar("heir", default=None)


@contextmanager
def inheriting_doubts(run: Run) -> Iterator[None]:
    """Have a run warn of any unconverged model that is called within.

    A user's function is tried at a few points as it is taken in, so a model shows itself there
    however it is wrapped. A control is taken in elsewhere, since a poor one adds no bias.
    """
    token = _heir.set(run)
    try:
        yield
    finally:
        _heir.reset(token)


def pass_on(warnings: Sequence[str]) -> None:
    """Give the warnings of a model that is being called to the run that inherits them, if any."""
    if warnings and (run := _heir.get()):
        run.warn(
            "The function calls a fitted model that did not converge. The result is for that "
            f"model, and leaves out its error. The fit said: {warnings[0]}"
        )
