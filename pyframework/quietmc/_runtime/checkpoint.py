"""What a run has already paid for.

A run is a function of its seed, so to resume is to run again and look up each piece of work.
"""

from collections import defaultdict, deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from quietmc._errors import InputError
from quietmc._graph.callback import Callback
from quietmc._runtime.journal import Journal
from quietmc._types import Floats, Integers


class Checkpoint:
    """The results of chunks of jobs by their digest, and of black boxes by their point."""

    def __init__(self, path: Path) -> None:
        self._journal = Journal(path)
        self.chunks: dict[str, list[Floats]] = {}
        # A random simulator gives a point that comes twice two results, each used once.
        self._points: dict[tuple[str, bytes], deque[Floats]] = defaultdict(deque)

    def open(
        self, problem: str, callbacks: Sequence[Callback], seed: int, *, seed_is_fixed: bool
    ) -> int:
        """Read the file if it is this problem's, or start it. Return the seed to run on."""
        records = self._journal.records()
        label, witnesses = next(records, (None, []))
        if label is None:
            self._journal.append(
                {"problem": problem, "seed": seed}, [own.witness() for own in callbacks]
            )
            return seed
        if label["problem"] != problem:
            raise self._refusal("another problem or algorithm")
        if seed_is_fixed and seed != label["seed"]:
            raise self._refusal(f"the seed {label['seed']}, and not {seed}")
        paid: dict[str, list[list[Floats]]] = defaultdict(list)
        for record, arrays in records:
            if "chunk" in record:
                self.chunks[record["chunk"]] = arrays
            else:
                paid[record["function"]].append(arrays)
                for point, result in zip(*arrays, strict=True):
                    self._points[record["function"], point.tobytes()].append(result)
        for callback, witness in zip(callbacks, witnesses, strict=True):
            is_alone = sum(own.what == callback.what for own in callbacks) == 1
            known = [[callback.probes.T, witness.T], *paid[callback.what] * is_alone]
            if not callback.matches(*(np.vstack(same).T for same in zip(*known, strict=True))):
                raise self._refusal("another problem or algorithm")
        return int(label["seed"])

    def keep_chunk(self, digest: str, arrays: Sequence[Floats]) -> None:
        """Record a chunk's result."""
        self._journal.append({"chunk": digest}, arrays)

    def keep_points(self, function: str, points: Floats, results: Floats) -> None:
        """Record a black box's results, with a row for each point."""
        self._journal.append({"function": function}, [points, results])

    def recall(self, function: str, points: Floats, results: Floats) -> Integers:
        """Fill in the results that are known, and return the numbers of the other rows."""
        missing = np.ones(len(points), dtype=bool)
        for row, point in enumerate(points if self._points else ()):
            if known := self._points.get((function, point.tobytes())):
                results[row], missing[row] = known.popleft(), False
        return np.flatnonzero(missing)

    def close(self) -> None:
        """Let go of the file."""
        self._journal.close()

    def _refusal(self, owner: str) -> InputError:
        return InputError(
            f"The checkpoint {self._journal.path} belongs to {owner}, and was left as it is. Name "
            "another file, or delete that one."
        )
