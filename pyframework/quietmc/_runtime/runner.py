"""Cuts jobs into pieces that can be sent away or looked up, without changing a bit."""

import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from quietmc import _core
from quietmc._base.deadline import current_deadline
from quietmc._base.types import Floats
from quietmc._engine.job import Job
from quietmc._engine.moments import Moments
from quietmc._graph.reading.callback import Callback
from quietmc._runtime.checkpoint import Checkpoint
from quietmc._runtime.dispatcher import Dispatcher
from quietmc._runtime.payload import SharedPayload

#: A chunk has about `_CHUNK_WORK` of work, which is 0.1 s and dwarfs a task's overhead of 3 ms.
#: Chunks are made larger if a job would have more than about `_MOST_CHUNKS` of them.
_CHUNK_WORK, _MOST_CHUNKS = 1e9, 4096
#: The most numbers that a chunk of whole paths returns, which is 8 MB.
_MOST_RETURNED = 2**20
#: Less work than this is quicker done than sent or looked up.
_LEAST_WORK = 2e7
#: How long a batch of single points should take, in seconds, and the most that it may hold.
_BATCH_SECONDS, _LARGEST_BATCH = 0.1, 256
#: Several batches for each worker even out their ends. With one worker, an array is still cut up,
#: so that a crash loses only a part of it.
_BATCHES_A_SLOT, _BATCHES_ALONE = 4, 8
#: A chunk's sum agrees with that from another machine if
#: |difference| <= _AGREEMENT * |sum| + _ROUND_OFF * the largest |sum|.
_AGREEMENT, _ROUND_OFF = 1e-7, 1e-13


class Runner:
    """A run's executor and checkpoint."""

    def __init__(self, dispatcher: Dispatcher, checkpoint: Checkpoint | None) -> None:
        self.dispatcher, self.checkpoint = dispatcher, checkpoint
        self._pace = math.inf
        #: The digests of the jobs with callbacks whose stored chunks have been checked.
        self._confirmed: set[str] = set()

    def takes(self, job: Job) -> bool:
        """Say whether to cut a job up. One with a black box shares out only its points."""
        if any(callback.marked for callback in job.functions):
            return False
        return bool(job.functions) or job.cost * job.samples.count >= _LEAST_WORK

    def moments(self, job: Job) -> Moments:
        """Return the moments, merged along the tree that the core itself would use."""
        size, count, net = _chunk_size(job), job.samples.count, job.samples.net
        results = self._chunks(_moments, job, size, keeps=True)

        def merged(start: int, end: int) -> Moments:
            if end - start <= size:
                return Moments._of(next(results), job.watched)
            middle = start + (1 << (end - start - 1).bit_length()) // 2
            return merged(start, middle).followed_by(
                merged(middle, end), same_scramble=not net or middle % net[0] > 0
            )

        return merged(0, count)

    def values(self, job: Job) -> Floats:
        """Return the outputs. Native ones are not recorded, as they are large and cheap."""
        return np.hstack(
            [
                part
                for (part,) in self._chunks(
                    _values, job, _chunk_size(job), keeps=bool(job.functions)
                )
            ]
        )

    def record(self, job: Job, out: Floats) -> None:
        """Write the outputs of every repeat to an array, whose last axis is the samples."""
        frames, outputs, count = out.shape
        task = functools.partial(_record, frames, outputs)
        most = max(_MOST_RETURNED // (frames * outputs * _core.LANES), 1) * _core.LANES
        size = min(_chunk_size(job), most)
        for start, (part,) in zip(
            range(0, count, size), self._chunks(task, job, size, keeps=False), strict=True
        ):
            out[..., start : start + size] = part

    def _chunks(
        self, task: Callable[[Job], list[Floats]], job: Job, size: int, *, keeps: bool
    ) -> Iterator[list[Floats]]:
        samples, checkpoint, digest = job.samples, self.checkpoint if keeps else None, job.digest()
        spans = [
            (start, min(size, samples.count - start)) for start in range(0, samples.count, size)
        ]
        stretch = (
            getattr(task, "__name__", ""),
            digest,
            samples.first_block,
            samples.net,
            samples.period,
        )
        keys = [
            hashlib.blake2b(repr((stretch, span)).encode(), digest_size=16).hexdigest()
            for span in spans
        ]
        known = checkpoint.chunks if checkpoint else {}
        missing = [(key, span) for key, span in zip(keys, spans, strict=True) if key not in known]
        place = {
            "first_block": samples.first_block,
            "net": samples.net,
            "period": samples.period,
            "workers": samples.workers if self.dispatcher.executor is None else 1,
        }
        stored = next(
            ((key, span) for key, span in zip(keys, spans, strict=True) if key in known), None
        )
        if checkpoint and stored and job.functions and digest not in self._confirmed:
            key, (start, count) = stored
            if not _repeats(task, job, place | {"start": start, "count": count}, known[key]):
                raise checkpoint.refusal("another problem, whose callback gave other results")
            self._confirmed.add(digest)
        shared = self.dispatcher.shared(digest, job._replace(samples=samples.detached()))

        def keep(number: int, result: list[Floats] | tuple[Any, ...]) -> None:
            if checkpoint and isinstance(result, list):
                checkpoint.keep_chunk(missing[number][0], result)

        fresh = self.dispatcher.map(
            _chunk,
            shared,
            ((task, place | {"start": start, "count": count}) for _, (start, count) in missing),
            keep,
        )
        for key in keys:
            result = known[key] if key in known else next(fresh)
            if isinstance(result, tuple):
                raise _core.NotFiniteError(*result)
            yield result

    def black_box(self, callback: Callback, columns: list[Floats]) -> list[Floats]:
        """Return a black box's results, calling it only on points that are not yet paid for."""
        points = np.column_stack(columns)
        results = np.empty((len(points), math.prod(callback.shape)))
        missing = (
            self.checkpoint.recall(callback.what, points, results)
            if self.checkpoint
            else np.arange(len(points))
        )
        shared, batches, slots = (
            self.dispatcher.shared(callback, callback),
            list[Any](),
            self.dispatcher.slots,
        )

        if self._pace == math.inf:
            # The probe has timed it, so that a cluster is not sent single points of a quick one.
            self._pace = current_deadline().paces.get(callback) or math.inf

        def arguments() -> Iterator[tuple[Floats]]:
            alone = callback.vectorized and slots == 1
            start, even = (
                0,
                math.ceil(len(missing) / (_BATCHES_ALONE if alone else _BATCHES_A_SLOT * slots)),
            )
            while start < len(missing):
                # The clock may size a batch, since no result depends on which one a point is in.
                size = (
                    even
                    if callback.vectorized
                    else min(even, int(_BATCH_SECONDS / self._pace) + 1, _LARGEST_BATCH)
                )
                batches.append(missing[start : start + size])
                start += size
                yield (points[batches[-1]],)

        def keep(number: int, outcome: tuple[Floats, float]) -> None:
            rows = batches[number]
            results[rows], self._pace = outcome[0], max(outcome[1] / len(rows), 1e-7)
            if self.checkpoint:
                self.checkpoint.keep_points(callback.what, points[rows], outcome[0])

        began = time.perf_counter()
        for _ in self.dispatcher.map(_evaluate, shared, arguments(), keep):
            pass
        # Points that are shared out or recalled come sooner than the callback itself can tell.
        current_deadline().paces[callback] = (time.perf_counter() - began) / len(points)
        return list(results.T)

    def wrapped(self, callback: Callback) -> Callable[[list[Floats]], list[Floats]]:
        """Return what the core should call for a callback."""
        return functools.partial(self.black_box, callback) if callback.marked else callback


def _chunk_size(job: Job) -> int:
    worthwhile = 1 if job.functions else _CHUNK_WORK / job.cost
    return (
        1
        << int(max(worthwhile, job.samples.count / _MOST_CHUNKS, _core.LARGEST_LEAF)).bit_length()
        - 1
    )


def _chunk(
    payload: SharedPayload, task: Callable[[Job], list[Floats]], place: dict[str, Any]
) -> list[Floats] | tuple[Any, ...]:
    """Return a chunk's arrays, or where it was not finite, which only the driver can explain."""
    job: Job = payload.content
    try:
        return task(job._replace(samples=dataclasses.replace(job.samples, **place)))
    except _core.NotFiniteError as error:
        return error.args


def _repeats(
    task: Callable[[Job], list[Floats]], job: Job, place: dict[str, Any], stored: list[Floats]
) -> bool:
    """Say whether a chunk still gives its stored result, or is random and so cannot be checked.

    A hash cannot see into a callback, and a few probes can miss an edit that a chunk's thousands of
    samples show.
    """

    def agree(first: Sequence[Any], second: Sequence[Any]) -> bool:
        if not isinstance(first, list):
            return False
        for now, then in zip(first, second, strict=True):
            scale = np.abs(then[np.isfinite(then)]).max(initial=0)
            if not np.allclose(now, then, _AGREEMENT, _ROUND_OFF * scale, equal_nan=True):
                return False
        return True

    again = functools.partial(_chunk, SharedPayload(job), task, place)
    if agree(now := again(), stored):
        return True
    return isinstance(now, list) and not agree(again(), now)


def _moments(job: Job) -> list[Floats]:
    return job.summary()


def _values(job: Job) -> list[Floats]:
    return [job.values()]


def _record(frames: int, outputs: int, job: Job) -> list[Floats]:
    _core.collect(job, out := np.empty((frames, outputs, job.samples.count)))
    return [out]


def _evaluate(payload: SharedPayload, points: Floats) -> tuple[Floats, float]:
    started = time.perf_counter()
    return np.transpose(payload.content(list(points.T.copy()))), time.perf_counter() - started
