"""How often the witness catches a technique that is wrong on purpose, and what it costs."""

import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import quietmc as qm
from benchmarks.measuring import pool
from quietmc._estimation.witness import Witness
from quietmc._sensitivities.witness import DerivativeWitness
from tests.faulty import CALLS, FAULTS, tried
from tests.generated import FAMILIES, drawn, run_options

COLUMNS = ["Fault", "Call", "Runs", "Caught", "Then covered"]
_SEEDS, _TIMED = 200, 4


def _trial(technique: object, call: str, seed: int) -> tuple[bool, bool]:
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        result, is_dropped = tried(technique, call, seed)
    low, high = result.interval
    return is_dropped, bool(low - 1e-12 <= CALLS[call][1] <= high + 1e-12)


def _added_time(task: tuple[str, int]) -> float:
    """Return the witness's time on a generated problem, over that of the rest of the run."""
    spent = [0.0]

    def timed(verdict: Any) -> Any:
        def run(*arguments: Any) -> Any:
            started = time.process_time()
            outcome = verdict(*arguments)
            spent[0] += time.process_time() - started
            return outcome

        return run

    with (
        mock.patch.object(Witness, "verdict", timed(Witness.verdict)),
        mock.patch.object(DerivativeWitness, "verdict", timed(DerivativeWitness.verdict)),
    ):
        seconds = drawn(task[0], 12, task[1]).attempt(**run_options(12, task[1])).seconds
    return spent[0] / (seconds - spent[0])


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for technique, calls in FAULTS.items():
        for call in calls:
            trials = list(pool().map(functools.partial(_trial, technique, call), range(_SEEDS)))
            shares = (f"{share:.1%}" for share in np.mean(trials, axis=0))
            yield [type(technique).__name__, call, str(_SEEDS), *shares]
    tasks = [(family, number) for family in FAMILIES for number in range(_TIMED)]
    added = [share for share in pool().map(_added_time, tasks) if share]
    words = f"adds {np.median(added):.1%} to the time at the median, and {max(added):.0%} at most"
    yield ["None", words, str(len(added)), "", ""]
