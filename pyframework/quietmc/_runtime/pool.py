"""A `concurrent.futures.Executor`, as the dispatcher uses it."""

import threading
from collections.abc import Callable
from typing import Any

from quietmc._base.deadline import Deadline, OutOfTimeError, current_deadline, under
from quietmc._engine.samples import all_cores
from quietmc._runtime.failure import WorkerFailure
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
        return self.executor.submit(_run, task, payload, *arguments)

    def result(self, future: Any) -> Any:
        """Return what a task gave, or raise what it raised."""
        seconds = current_deadline().seconds_left
        try:
            outcome = future.result(max(seconds, 0) if seconds < threading.TIMEOUT_MAX else None)
        except TimeoutError:
            raise OutOfTimeError("waiting for the executor") from None
        if isinstance(outcome, WorkerFailure):
            raise outcome.error
        return outcome

    def abandon(self, future: Any) -> Any:
        """Give a task up. Return its result if it has one already, and otherwise None."""
        if future.cancel() or not future.done() or future.exception():
            return None
        return None if isinstance(future.result(), WorkerFailure) else future.result()


def _run(task: Callable[..., Any], *arguments: Any) -> Any:
    try:
        # A forked worker has the deadline of the run that started it, which may be long over.
        with under(Deadline()):
            return task(*arguments)
    except Exception as error:  # noqa: BLE001 - it is raised again in the driver
        return WorkerFailure(error)
