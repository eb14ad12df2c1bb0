"""What a run has already paid for.

A run is a function of its seed, so to resume is to run again and look up each piece of work.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Integers
from quietmc._engine.job import Job
from quietmc._graph.reading.callback import Callback
from quietmc._runtime.first_release import migrated
from quietmc._runtime.identity import Identity
from quietmc._runtime.journal import Journal
from quietmc._runtime.paid_runs import PaidRuns


class Checkpoint:
    """The results of chunks of jobs by their digest, and of black boxes by their point."""

    def __init__(self, path: Path) -> None:
        self._journal = Journal(path)
        self.is_of_first_release = self.is_of_second_release = False
        self.chunks: dict[str, list[Floats]] = {}
        # Two functions may share a name, so the widths of the points and results join the key.
        self._runs: dict[tuple[str, int, int], PaidRuns] = {}

    def open(self, identity: Identity, algorithm: object, job: Job, seed: int | None) -> int | None:
        """Read the file if it is this problem's, and return its seed, or None if it has none.

        `job` samples the problem, and `seed` is the user's, if they gave one.
        """
        records = self._journal.records()
        work = [record for record in records if "problem" not in record[0]]
        label, probe_results = next(
            (record for record in records if "problem" in record[0]), (None, [])
        )
        callbacks = job.functions
        if label is not None:
            self._require_same(label, identity, algorithm, seed)
        elif not work:
            return None
        elif seed is None:
            raise InputError(
                f"The checkpoint {self._journal.path} has lost the record with its seed, and was "
                "left as it is. Give the seed of the run that wrote it, or name another file."
            )
        else:
            # The probes' results are lost too. Other callbacks are checked on their chunks.
            names = {record.get("function") for record, _ in work}
            callbacks = [callback for callback in callbacks if callback.what in names]
        paid: dict[str, list[list[Floats]]] = defaultdict(list)
        for record, arrays in work:
            if "chunk" in record:
                self.chunks[record["chunk"]] = arrays
            else:
                paid[record["function"]].append(arrays)
        try:
            is_unchanged = _are_unchanged(callbacks, probe_results, paid)
        except Exception as error:
            error.add_note(
                f"This was at a point from the checkpoint {self._journal.path}, which may belong "
                "to another problem. It was left as it is."
            )
            raise
        if not is_unchanged:
            raise self.refusal("another problem or algorithm")
        self._keep_runs(
            paid, {callback.what for callback in job.functions if callback.skips_failures}
        )
        return None if label is None else int(label["seed"])

    def _keep_runs(self, paid: Mapping[str, list[list[Floats]]], skipping: set[str]) -> None:
        alike: dict[tuple[str, int, int], list[tuple[Floats, Floats]]] = defaultdict(list)
        for function, batches in paid.items():
            for points, results in batches:
                # A failure may have been the simulator's passing fault, so it is tried again,
                # unless the user asked to go on past it.
                kept = np.isfinite(results).all(axis=1) | (function in skipping)
                key = function, points.shape[1], results.shape[1]
                alike[key].append((points[kept], results[kept]))
        for key, runs in alike.items():
            self._runs[key] = PaidRuns(*map(np.vstack, zip(*runs, strict=True)))

    def _require_same(
        self, label: Mapping[str, Any], identity: Identity, algorithm: object, seed: int | None
    ) -> None:
        named = label["problem"]
        stored = migrated(named, algorithm) if isinstance(named, str) else Identity(**named)
        self.is_of_first_release = isinstance(named, str)
        self.is_of_second_release = (stored.build or "").startswith("0.2.")
        if not identity.is_same_problem(stored):
            raise self.refusal("another problem or algorithm")
        if seed not in (None, label["seed"]):
            raise self.refusal(f"the seed {label['seed']}, and not {seed}")

    def start(self, identity: Identity, callbacks: Sequence[Callback], seed: int) -> None:
        """Write the record that names the problem. It is the first, unless that was lost."""
        self._journal.append(
            {"problem": dataclasses.asdict(identity), "seed": seed},
            [callback.probe_results() for callback in callbacks],
        )

    def keep_chunk(self, digest: str, arrays: Sequence[Floats]) -> None:
        """Record a chunk's result."""
        self._journal.append({"chunk": digest}, arrays)

    def keep_points(self, function: str, points: Floats, results: Floats) -> None:
        """Record a black box's results, with a row for each point."""
        self._journal.append({"function": function}, [points, results])

    def recall(self, function: str, points: Floats, results: Floats) -> Integers:
        """Fill in the results that are known, and return the numbers of the other rows."""
        missing = np.ones(len(points), dtype=bool)
        runs = self._runs.get((function, points.shape[1], results.shape[1]))
        for row, known in enumerate(runs.take(points) if runs else ()):
            if known is not None:
                results[row], missing[row] = known, False
        return np.flatnonzero(missing)

    def close(self) -> None:
        """Let go of the file."""
        self._journal.close()

    def refusal(self, owner: str) -> InputError:
        """Return the error for a file that is not this run's."""
        return InputError(
            f"The checkpoint {self._journal.path} belongs to {owner}, and was left as it is. Name "
            "another file, or delete that one."
        )


def _are_unchanged(
    callbacks: Sequence[Callback],
    probe_results: Sequence[Floats],
    paid: Mapping[str, list[list[Floats]]],
) -> bool:
    """Say whether the callbacks still give the results that a file holds for them.

    `paid` has a black box's batches of points and results. Other callbacks are known by their
    `probe_results`, the results on their probes.
    """
    if not callbacks:
        # A later version may trace what an earlier one called back, but never a black box.
        return not paid
    for number, callback in enumerate(callbacks):
        is_alone = sum(other.what == callback.what for other in callbacks) == 1
        if is_alone and callback.what in paid:
            points, results = (
                np.vstack(arrays).T for arrays in zip(*paid[callback.what], strict=True)
            )
        elif len(probe_results) == len(callbacks):
            points, results = callback.probes, probe_results[number]
        else:
            return False
        if len(points) != len(callback.probes) or not callback.matches(points, results):
            return False
    return True
