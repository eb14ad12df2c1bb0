"""A `concurrent.futures.Executor`, as the dispatcher uses it."""

import math
from collections.abc import Callable
from typing import Any

from quietmc._base.deadline import OutOfTimeError, current_deadline
from quietmc._engine.samples import all_cores
from quietmc._runtime.payload import SharedPayload

#: Tasks in flight for each of the executor's threads: one running, and two so that it never waits.
DEPTH = 3


class Pool:
    """Starts tasks, and waits for them within the run's deadline."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    @property
    def slots(self) -> int:
        """How many tasks to plan for running at once."""
        return int(getattr(self.executor, "_max_workers", all_cores()))

    @property
    def most_in_flight(self) -> int:
        """How many tasks may have been started and not collected."""
        return DEPTH * self.slots

    def submit(self, task: Callable[..., Any], payload: SharedPayload, *arguments: Any) -> Any:
        """Start a task, and return its future."""
        return self.executor.submit(task, payload, *arguments)

    def result(self, future: Any) -> Any:
        """Return what a task gave, or raise what it raised."""
        seconds = current_deadline().seconds_left
        try:
            return future.result(max(seconds, 0) if seconds < math.inf else None)
        except TimeoutError:
            # The task itself may have raised it.
            if future.done():
                return future.result()
            raise OutOfTimeError("waiting for the executor") from None

    def abandon(self, future: Any) -> Any:
        """Give a task up. Return its result if it has one already, and otherwise None."""
        if future.cancel() or not future.done() or future.exception():
            return None
        return future.result()
