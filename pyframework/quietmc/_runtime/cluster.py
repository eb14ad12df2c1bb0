"""A Dask client, as the dispatcher uses it.

Each task travels as bytes inside a function that needs nothing of ours. So the scheduler need not
have quietmc, and every worker is checked on every task, however late it joins.
"""

import pickle
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from quietmc._base.deadline import OutOfTimeError, current_deadline
from quietmc._base.errors import Error, warn
from quietmc._runtime.payload import SharedPayload
from quietmc._runtime.pool import DEPTH, Pool
from quietmc._version import __version__

#: An adaptive cluster grows with the work that its scheduler can see. So however few workers it has
#: so far, the limit on tasks in flight is at least `_LEAST_IN_FLIGHT`, and work is cut for at least
#: `_LEAST_SLOTS` workers.
_LEAST_IN_FLIGHT, _LEAST_SLOTS = 512, 8
#: A payload is sent with each task if its bytes <= _MOST_INLINE, as Dask crowds tasks
#: where their inputs are.
_MOST_INLINE = 2**14
#: The most payloads that are kept on the cluster, of those too large to send with each task.
_MOST_SENT = 16
#: Seconds with no result before asking whether there is any worker. A local one starts sooner.
_PATIENCE = 10.0
#: Seconds for the scheduler to answer a question, even when the run's time is up.
_REPLY = 0.25


def _portable() -> Callable[..., tuple[str, Any]]:
    """Return the function that workers run. Being nested, it is pickled by value."""

    def quietmc_task(version: str, call: bytes, *sent: tuple[str, Any]) -> tuple[str, Any]:
        """Return what this worker lacks, or else the task's result."""
        import importlib
        import pickle
        import socket

        worker = f"A Dask worker on {socket.gethostname()}"
        cure = f"Install quietmc {version} for every worker, and start them again."
        try:
            package = importlib.import_module("quietmc")
        except ImportError as error:
            return f"{worker} cannot import quietmc ({error}). {cure}", None
        if (installed := getattr(package, "__version__", "of no version")) != version:
            return f"{worker} has quietmc {installed}, which would give other results. {cure}", None
        if sent and sent[0][0]:
            return sent[0]
        try:
            task, arguments = pickle.loads(call)
        except (ImportError, AttributeError) as error:
            cure = "Install its module for every worker, or send it with client.upload_file."
            return f"{worker} cannot load your function ({error}). {cure}", None
        return "", task(*(payload for _, payload in sent), *arguments)

    return quietmc_task


def _same(payload: SharedPayload) -> SharedPayload:
    return payload


class Cluster(Pool):
    """Starts tasks on a Dask client, and says plainly why one does not come back."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._task, self._has_warned = _portable(), False
        self._sent: dict[SharedPayload, Any] = {}

    @property
    def slots(self) -> int:
        """How many tasks to plan for running at once."""
        return max(self._threads() or 0, _LEAST_SLOTS)

    @property
    def most_in_flight(self) -> int:
        """How many tasks may have been started and not collected."""
        return max(DEPTH * self.slots, _LEAST_IN_FLIGHT)

    def submit(self, task: Callable[..., Any], payload: SharedPayload, *arguments: Any) -> Any:
        """Start a task, and return its future."""
        if len(payload.pickled) <= _MOST_INLINE:
            return self._submit(task, (payload, *arguments))
        if payload not in self._sent:
            self._sent = dict(list(self._sent.items())[1 - _MOST_SENT :])
            # As a task it is sent once, and unlike scattered data it outlives a worker.
            self._sent[payload] = self._submit(_same, (payload,))
        return self._submit(task, arguments, self._sent[payload])

    def _submit(self, task: Callable[..., Any], arguments: tuple[Any, ...], *sent: Any) -> Any:
        if self.executor.status != "running":
            raise self._lost()
        call = pickle.dumps((task, arguments))
        return self.executor.submit(self._task, __version__, call, *sent, pure=False, retries=1)

    def result(self, future: Any) -> Any:
        """Return what a task gave, or raise what it raised."""
        from distributed import KilledWorker

        try:
            while (outcome := self._outcome(future)) is None:
                self._explain_wait()
        except CancelledError:
            raise self._lost() from None
        except KilledWorker as error:
            raise Error(
                "A task killed each Dask worker that ran it. Your function may crash or run out "
                "of memory: see the workers' logs."
            ) from error
        lack, value = outcome
        if lack:
            raise Error(lack)
        return value

    def abandon(self, future: Any) -> Any:
        """Give a task up. Return its result if it has one already, and otherwise None."""
        try:
            is_kept = future.status == "finished" and self.executor.status == "running"
            return future.result()[1] if is_kept else None
        finally:
            # Unlike cancelling, this does not wait for the scheduler.
            future.release()

    def _outcome(self, future: Any) -> Any:
        """Wait a while for a task, and return None if it is not over."""
        # Dask takes a wait of zero seconds for no limit.
        seconds = min(max(current_deadline().seconds_left, 1e-3), _PATIENCE)
        try:
            return future.result(seconds)
        except TimeoutError:
            # The task itself may have raised it.
            return future.result() if future.done() else None

    def _explain_wait(self) -> None:
        threads, place = self._threads(), f"the Dask cluster at {self._address}"
        if threads is None:
            place, cure = f"{place}, which does not answer", "See that its scheduler runs."
        elif threads == 0:
            place, cure = f"{place}, which has no workers", "Start some with `dask worker`."
        if not threads and not self._has_warned:
            self._has_warned = True
            warn(f"Waiting for {place}. {cure}", UserWarning)
        if current_deadline().seconds_left <= 0:
            raise OutOfTimeError(f"waiting for {place}")

    def _threads(self) -> int | None:
        """Return the workers' threads, or None if the scheduler does not answer in time."""
        if self.executor.status != "running":
            raise self._lost()
        seconds = min(max(current_deadline().seconds_left, _REPLY), _PATIENCE)
        try:
            return sum(self.executor.nthreads(callback_timeout=seconds).values())
        except OSError:
            return None

    @property
    def _address(self) -> str:
        return str(getattr(self.executor.scheduler, "address", "its scheduler"))

    def _lost(self) -> Error:
        return Error(
            "The Dask client is closed, or has lost its scheduler. Connect a new one. With a "
            "checkpoint, the run then goes on from where it was."
        )
