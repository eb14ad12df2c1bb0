"""What ten times the states, outputs, dates or table entries cost, in CPU time on one thread.

Set-up is a whole call on one block of paths. Memory is the most that the process holds, less what
the same call takes at a size of 2.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_most, cpu_timed, in_new_process

COLUMNS = ["Work", "Size", "Plain set-up", "`auto`", "`auto` at a tenth", "Memory", "Target"]
_HESTON = {"spot": 100, "variance": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.3, "rho": -0.7}
_SET_UP = {"algorithm": "plain", "scheme": "euler", "steps": 8, "budget": 128}
_MOST_SET_UP = 0.2


def _states(size: int, **options: Any) -> qm.Estimate:
    ring = qm.SDE({"u": np.ones(size)}, "roll(u, 1) - 2*u + roll(u, -1)", 1, 1)
    return qm.expect(ring, "u[0]^2", **options)


def _outputs(size: int, **options: Any) -> qm.Estimate:
    calls = qm.payoff("max(s - k, 0)", data={"k": np.linspace(70, 130, size)})
    return qm.expect(qm.model("heston", **_HESTON), calls, **options)


def _dates(size: int, **options: Any) -> qm.Estimate:
    dates = np.arange(1, size + 1) / size
    return qm.expect(qm.model("heston", **_HESTON), "max(s - 100, 0)", at=dates, **options)


def _entries(size: int, **options: Any) -> qm.Estimate:
    side = max(round(size**0.5), 2)
    axes = [np.linspace(0, 1, side), np.linspace(50, 200, side)]
    parameters = {"v": qm.table(axes, np.full((side, side), 0.2))}
    sde = qm.SDE({"s": 100}, 0, "v(t, s)*s", 1, parameters=parameters)
    return qm.sensitivities(sde, "max(s - 100, 0)", "v", **{"steps": 50} | options)


_WORK: dict[str, tuple[Callable[..., qm.Estimate], int]] = {
    "Coupled states in a ring": (_states, 1000),
    "Strikes on one date": (_outputs, 10_000),
    "Dates of one call": (_dates, 1000),
    "Vegas of a table's entries": (_entries, 10_000),
}


def measured(work: str) -> list[float]:
    """Return the seconds of the set-up and of two sizes, and the megabytes that those added."""

    def seconds(size: int, **options: Any) -> float:
        return cpu_timed(lambda: solve(size, rng=1, workers=1, **options))[1]

    def megabytes() -> float:
        with open("/proc/self/status", encoding="ascii") as status:
            return float(status.read().split("VmHWM:")[1].split()[0]) / 1024

    solve, size = _WORK[work]
    seconds(2, budget=4096)
    before = megabytes()
    tenth, whole = (seconds(own, budget=4096) for own in (size // 10, size))
    return [seconds(size, **_SET_UP), whole, tenth, megabytes() - before]


def rows() -> Iterator[list[str]]:
    """Yield the table. `auto` has a budget of 4,096 paths."""
    for work, (_, size) in _WORK.items():
        script = f"import {__name__} as suite; print(suite.measured({work!r}))"
        *times, memory = json.loads(in_new_process(script, OPENBLAS_NUM_THREADS="1"))
        cells = [f"{seconds:.2f} s" for seconds in times]
        yield [work, f"{size:,}", *cells, f"{memory:.0f} MB", at_most(times[0], _MOST_SET_UP)[1]]
