"""Hands tasks to an executor, a bounded number at a time."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from quietmc._base.deadline import OutOfTimeError, current_deadline
from quietmc._base.errors import InputError
from quietmc._base.validate import shown
from quietmc._engine.samples import all_cores

_Result = TypeVar("_Result")

#: Tasks in flight for each of the executor's threads: one running, and two so that it never waits.
_DEPTH = 3
#: A payload of fewer bytes is sent with each task, as Dask crowds tasks where their inputs are.
_MOST_INLINE = 2**14
#: Dask takes a wait of zero seconds for no limit.
_LEAST_WAIT = 1e-3


class SharedPayload:
    """What many tasks share. It is pickled once, by value, so that lambdas can travel."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @functools.cached_property
    def pickled(self) -> bytes:
        """The content, as it travels."""
        import cloudpickle

        return bytes(cloudpickle.dumps(self.content))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.pickled,)


def _unpickled(pickled: bytes) -> SharedPayload:
    import cloudpickle

    return SharedPayload(cloudpickle.loads(pickled))


def _same(payload: SharedPayload) -> SharedPayload:
    return payload


class Dispatcher:
    """A `concurrent.futures.Executor`, a Dask client, or with None this thread."""

    def __init__(self, executor: Any) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask client, got "
                f"{shown(executor)}."
            )
        self.executor, self._is_dask = executor, hasattr(executor, "scheduler_info")
        self._sent: dict[object, Any] = {}

    @property
    def slots(self) -> int:
        """How many tasks can run at once."""
        if self._is_dask:
            return max(sum(self.executor.nthreads().values()), 1)
        return (
            1 if self.executor is None else int(getattr(self.executor, "_max_workers", all_cores()))
        )

    def shared(self, key: object, content: Any) -> Any:
        """Return what tasks should be given for a `SharedPayload` of the content."""
        if key not in self._sent:
            payload = SharedPayload(content)
            # As a task it is sent once, and unlike scattered data it outlives a worker.
            is_sent = self._is_dask and len(payload.pickled) > _MOST_INLINE
            self._sent = dict(list(self._sent.items())[-15:])
            self._sent[key] = (
                self.executor.submit(_same, payload, pure=False) if is_sent else payload
            )
        return self._sent[key]

    def map(
        self,
        task: Callable[..., _Result],
        arguments: Iterable[tuple[Any, ...]],
        keep: Callable[[int, _Result], None],
    ) -> Iterator[_Result]:
        """Yield the tasks' results in order. `keep` gets all that end, even past a failure."""
        if self.executor is None:
            for number, own in enumerate(arguments):
                keep(number, result := task(*own))
                yield result
            return
        options = {"pure": False, "retries": 1} if self._is_dask else {}
        pending, most, waiting = (
            deque[tuple[int, Future[_Result]]](),
            _DEPTH * self.slots,
            enumerate(arguments),
        )
        try:
            while True:
                while len(pending) < most and (item := next(waiting, None)):
                    pending.append((item[0], self.executor.submit(task, *item[1], **options)))
                if not pending:
                    return
                result = _awaited(pending[0][1])
                keep(pending.popleft()[0], result)
                yield result
        finally:
            for number, future in pending:
                if not future.done():
                    future.cancel()
                elif not future.cancelled() and future.exception() is None:
                    keep(number, future.result())


def _awaited(future: Future[_Result]) -> _Result:
    seconds = current_deadline().seconds_left
    try:
        return future.result(max(seconds, _LEAST_WAIT) if seconds < math.inf else None)
    except TimeoutError:
        # The task itself may have raised it.
        if future.done():
            return future.result()
        raise OutOfTimeError("waiting for the executor") from None
