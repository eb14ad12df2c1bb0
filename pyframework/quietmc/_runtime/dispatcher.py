"""Hands tasks to an executor, a bounded number at a time."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from quietmc._base.errors import InputError
from quietmc._base.validate import shown
from quietmc._runtime.cluster import Cluster
from quietmc._runtime.payload import SharedPayload
from quietmc._runtime.pool import Pool

_Result = TypeVar("_Result")

#: The most payloads that are kept, so that a later batch of the same job need not pickle its own.
_MOST_SHARED = 16


class Dispatcher:
    """A `concurrent.futures.Executor`, a Dask client, or with None this thread."""

    def __init__(self, executor: Any) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask client, got "
                f"{shown(executor)}."
            )
        self.executor = executor
        self._pool = Cluster(executor) if hasattr(executor, "scheduler_info") else Pool(executor)
        self._shared: dict[object, SharedPayload] = {}

    @property
    def slots(self) -> int:
        """How many tasks to plan for running at once."""
        return 1 if self.executor is None else self._pool.slots

    def shared(self, key: object, content: Any) -> SharedPayload:
        """Return the one payload for a key."""
        if key not in self._shared:
            self._shared = dict(list(self._shared.items())[1 - _MOST_SHARED :])
            self._shared[key] = SharedPayload(content)
        return self._shared[key]

    def map(
        self,
        task: Callable[..., _Result],
        payload: SharedPayload,
        arguments: Iterable[tuple[Any, ...]],
        keep: Callable[[int, _Result], None],
    ) -> Iterator[_Result]:
        """Yield ``task(payload, *args)`` in order.

        `keep` gets all that end, even past a failure.
        """
        if self.executor is None:
            for number, args in enumerate(arguments):
                keep(number, result := task(payload, *args))
                yield result
            return
        pool, waiting = self._pool, enumerate(arguments)
        pending, most = deque[tuple[int, Any]](), pool.most_in_flight
        try:
            while True:
                while len(pending) < most and (item := next(waiting, None)):
                    pending.append((item[0], pool.submit(task, payload, *item[1])))
                if not pending:
                    return
                result = pool.result(pending[0][1])
                keep(pending.popleft()[0], result)
                yield result
        finally:
            for number, future in pending:
                if (ended := pool.abandon(future)) is not None:
                    keep(number, ended)
