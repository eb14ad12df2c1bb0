"""What each tuning constant does, measured on generated problems by moving it four times each way.

A survey first notes which problems read which constants. Every constant that any problem reads is
listed on stderr, with what moving it did. TUNED names the classes, if not all are wanted.
"""

import contextlib
import dataclasses
import functools
import importlib
import itertools
import os
import pkgutil
import signal
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import quietmc
from benchmarks.measuring import counted_work, pool
from tests.generated import FAMILIES, drawn, run_options

COLUMNS = ["Module", "Constants", "Read", "Change a result", "Work", "Lose an answer"]
_SEED, _SURVEYED, _TRIED, _FACTOR = 11, 12, 6, 4
#: Only problems this quick are used, and a moved constant that takes far longer loses the answer.
_QUICK_SECONDS, _MOST_SECONDS = 0.8, 4

Task = tuple[str, int]


class Solved(NamedTuple):
    """What one run gave and took."""

    words: str
    work: float
    #: Whether it converged, and lies within one and a half of its half-widths.
    holds: bool
    seconds: float


@functools.cache
def tunings() -> dict[str, Any]:
    """Return each module's frozen record of numbers, by the module and the class."""
    names = [info.name for info in pkgutil.walk_packages(quietmc.__path__, "quietmc.")]
    records = {}
    for name in (name for name in names if not name.endswith("__main__")):
        for value in vars(importlib.import_module(name)).values():
            is_record = dataclasses.is_dataclass(value) and type(value).__module__ == name
            if is_record and all(isinstance(x, int | float | tuple) for x in vars(value).values()):
                records[f"{name.removeprefix('quietmc.')}.{type(value).__name__}"] = value
    return records


def _solved(task: Task) -> Solved:
    def stop(*_: object) -> None:
        raise TimeoutError

    problem = functools.cache(drawn)(task[0], _SEED, task[1])
    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_SECONDS)
    with counted_work() as work:
        outcome = problem.attempt(**run_options(_SEED, task[1]) | {"max_seconds": None})
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return Solved(outcome.remark, work(), outcome.converged and outcome.miss < 1.5, outcome.seconds)


def _surveyed(task: Task) -> tuple[Solved, set[tuple[str, str]]]:
    read = set()

    def noting(label: str) -> object:
        def attribute(record: object, name: str) -> object:
            read.add((label, name))
            return object.__getattribute__(record, name)

        return attribute

    with contextlib.ExitStack() as stack:
        for label, record in tunings().items():
            stack.enter_context(mock.patch.object(type(record), "__getattribute__", noting(label)))
        _solved(task)
    return _solved(task), read


def _moved(label: str, field: str, factor: float, task: Task) -> Solved:
    record = tunings()[label]
    old = getattr(record, field)
    # A share stays a share: its odds move instead.
    new = old * factor / (1 + old * (factor - 1)) if 0 < old < 1 else old * factor
    with mock.patch.dict(vars(record), {field: max(round(new), 1) if type(old) is int else new}):
        return _solved(task)


def _effect(label: str, field: str, before: dict[Task, Solved]) -> tuple[bool, float, bool]:
    """Return whether a result changed, the worse ratio of work, and whether an answer was lost."""
    changed, ratios, lost = False, [], False
    for factor in (1 / _FACTOR, _FACTOR):
        after = pool().map(functools.partial(_moved, label, field, factor), before)
        pairs = list(zip(before.values(), after, strict=True))
        changed |= any(old[:2] != new[:2] for old, new in pairs)
        lost |= any(old.holds and not new.holds for old, new in pairs)
        ratios.append(np.exp(np.mean([np.log(new.work / old.work) for old, new in pairs])))
    remark = f"work {ratios[0]:.2f} and {ratios[1]:.2f}" if changed else "no change"
    print(f"{label}.{field}: {remark}{', an answer lost' * lost}", file=sys.stderr)
    return changed, max(ratios), lost


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    tasks = [(family, number) for number in range(_SURVEYED) for family in FAMILIES]
    readers = defaultdict[tuple[str, str], dict[Task, Solved]](dict)
    for task, (solved, read) in zip(tasks, pool().map(_surveyed, tasks), strict=True):
        for constant in read if solved.seconds < _QUICK_SECONDS else ():
            readers[constant][task] = solved
    for label, record in tunings().items():
        if not any(name in label for name in os.environ.get("TUNED", "").split(",")):
            continue
        effects = []
        for field in vars(record):
            # The longest runs take the most decisions.
            longest = sorted(readers[label, field].items(), key=lambda pair: -pair[1].work)
            if longest and not isinstance(getattr(record, field), tuple):
                effects.append(_effect(label, field, dict(itertools.islice(longest, _TRIED))))
        changed, work, lost = np.reshape(effects, (-1, 3)).T
        counts = len(vars(record)), len(effects), int(changed.sum())
        yield [f"`{label}`", *map(str, counts), f"{work.max(initial=1):.1f}", f"{lost.sum():.0f}"]
