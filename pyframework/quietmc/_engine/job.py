"""A compiled program with all that it reads, and its samples: what the core takes."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from quietmc import _core
from quietmc._base.deadline import current_deadline
from quietmc._base.types import Floats
from quietmc._engine.moments import Moments
from quietmc._engine.samples import Samples
from quietmc._graph.reading.callback import Callback

#: No job is stopped sooner, so that the small ones that finish a result run even when time is up.
_LEAST_SECONDS = 0.03


class Code:
    """Flattened stages and their compiled form, which a copy compiles again."""

    def __init__(self, stages: Sequence[Any], outputs: int) -> None:
        self.stages, self.outputs, self.compiled = stages, outputs, _core.Program(stages)
        self._digest = b""

    def __reduce__(self) -> tuple[Any, ...]:
        return Code, (self.stages, self.outputs)

    def digest(self) -> bytes:
        """Return a hash that is the same in any process."""
        if not self._digest:
            digest = hashlib.blake2b()
            for inputs, flat, *rest, passes, directions, adjoint, stops in self.stages:
                nodes, outputs, loops = flat.__getnewargs__()
                for op, arguments, detail in itertools.chain(nodes, *(rows[0] for rows in loops)):
                    if op == "expand":
                        digest.update(detail[1].__getnewargs__()[1].tobytes())
                    digest.update(
                        repr((op, arguments, detail[0] if op == "expand" else detail)).encode()
                    )
                # A stage with none of these has the hash that the first release gave it.
                stopping = None if stops is None else {"stops": stops}
                extras = passes, directions, adjoint, [rows[1:] for rows in loops], stopping
                digest.update(repr((inputs, [outputs, *rest, *filter(None, extras)])).encode())
            self._digest = digest.digest()
        return self._digest


class Job(NamedTuple):
    """One piece of work."""

    code: Code
    schedules: Sequence[Floats]
    tables: Sequence[Floats]
    functions: Sequence[Callback]
    samples: Samples
    require_finite: bool
    cost: float
    #: The outputs whose extremes a summary keeps, in rising order. None is all of them.
    watched: tuple[int, ...] | None = None
    #: Where its draws are kept for the next job on these samples, if they are.
    kept: _core.KeptDraws | None = None

    @property
    def program(self) -> _core.Program:
        return self.code.compiled

    @property
    def workers(self) -> int:
        return self.samples.workers

    @property
    def seconds(self) -> float:
        return max(current_deadline().seconds_left, _LEAST_SECONDS)

    @property
    def callbacks(self) -> Sequence[Callable[[list[Floats]], list[Floats]]]:
        runner = self.samples.runner
        return list(map(runner.wrapped, self.functions)) if runner else self.functions

    def values(self) -> Floats:
        """Return the outputs, with shape (outputs, samples)."""
        out = np.empty((1, self.code.outputs, self.samples.count))
        _core.collect(self, out)
        return out.reshape(out.shape[1:])

    def summary(self) -> list[Floats]:
        """Return the arrays of `Moments`. With every output's extremes, the ends are left out."""
        moments = summarised([self])[1]
        return [moments.table, moments.extremes, *([] if self.watched is None else [moments._ends])]

    def digest(self) -> str:
        """Return a hash of all but which stretch of the stream it runs on."""
        samples, digest = self.samples, hashlib.blake2b(self.code.digest(), digest_size=16)
        for array in [*self.schedules, *self.tables, *samples.data]:
            digest.update(np.ascontiguousarray(array).data)
            digest.update(b"%d" % len(array))
        bound = [(callback.what, callback.function.constants) for callback in self.functions]
        digest.update(repr((list(samples.key), list(samples.strides), bound)).encode())
        digest.update(b"" if self.watched is None else repr(self.watched).encode())
        return digest.hexdigest()


def summarised(jobs: Sequence[Job]) -> tuple[list[Floats], Moments]:
    """Return the table of each of some jobs of one program, and the summary of them all."""
    watched = jobs[0].watched
    tables, *tails = _core.moments(
        jobs, range(jobs[0].code.outputs) if watched is None else watched
    )
    whole = functools.reduce(_core.merge, tables)
    return tables, Moments._of([whole, *tails[: 1 if watched is None else 2]], watched)
