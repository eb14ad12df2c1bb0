"""Whether `auto` ever costs far more than a named algorithm, or on one seed than on the others."""

import functools
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_most, pool
from benchmarks.suites.calibration import settings
from quietmc.testing import case, cases
from tests.generated import drawn

COLUMNS = [
    "Over the problems",
    "Problems",
    "Past 3 times, or 5 for seeds",
    "Median",
    "Most",
    "Target",
]
_NAMED = {"integrate": ["sobol", "least-squares", "plain"], "expect": ["sobol", "mlmc", "plain"]}
#: The generator's families that call `integrate` or `expect`, and a seed that is for this alone.
_FAMILIES = (
    "smooth kinked discontinuous tail ridge gaussian lognormal fixings dated-barrier barrier "
    "extremes jumps populations dated-events walls tables affine two-assets bent-motions"
).split()
_DRAW, _GENERATED, _SEEDS, _NAMED_SEEDS = 2004, 200, 30, 3
#: Shorter runs are not compared. Longer ones are left out, and a seed is cut off at the third.
_LEAST_SECONDS, _MOST_SECONDS, _CUT_OFF = 0.1, 2, 12
_MOST_BEHIND, _MOST_UNLUCKY = 3, 5


class _Cliffs(NamedTuple):
    """A problem's median cost over the best named algorithm's, and its worst over its median."""

    behind: float
    unlucky: float
    is_black_box: bool


def _problem(task: tuple[str, int]) -> tuple[Callable[..., Any], str] | None:
    """Return how to solve a problem, and the name of its call, if it has a tolerance."""
    name, number = task
    if number < 0:
        own = case(name)
        return functools.partial(own.solve, **settings(own)["tight"]), own.call
    problem = drawn(name, _DRAW, number)
    call = repr(problem.call()).removeprefix("qm.").partition("(")[0]
    if "budget" in problem.options or call not in _NAMED:
        return None
    return lambda **options: problem.run(**options)["result"], call


def _run(solve: Callable[..., Any], seconds: float, **options: Any) -> tuple[float, Any]:
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
            result = solve(workers=1, max_seconds=seconds, **options)
    except qm.InputError:
        return math.inf, None
    return time.process_time() - started, result


def _measured(task: tuple[str, int]) -> _Cliffs | None:
    if (found := _problem(task)) is None:
        return None
    solve, call = found
    seconds, first = min((_run(solve, _MOST_SECONDS, rng=0) for _ in range(2)), key=lambda x: x[0])
    if seconds < _LEAST_SECONDS or not (first and first.converged):
        return None

    def cost(limit: float, cut_off: float, **options: Any) -> float:
        spent, result = _run(solve, limit, **options)
        if not (result and result.converged):
            return cut_off
        return spent if first.native else result.evaluations

    ceiling = _CUT_OFF if first.native else first.evaluations * _CUT_OFF / seconds
    costs = [cost(_CUT_OFF, ceiling, rng=seed) for seed in range(_SEEDS)]
    best = min(
        np.median([cost(seconds, math.inf, algorithm=name, rng=k) for k in range(_NAMED_SEEDS)])
        for name in _NAMED[call]
    )
    middle = np.median(costs)
    cliffs = _Cliffs(float(middle / best), float(max(costs) / middle), not first.native)
    if cliffs.behind > _MOST_BEHIND or cliffs.unlucky > _MOST_UNLUCKY:
        print(f"{task}: {cliffs}, median {middle:.3g}", file=sys.stderr)
    return cliffs


def _tasks() -> list[tuple[str, int]]:
    generated = ((name, number) for number in itertools.count() for name in _FAMILIES)
    chosen = itertools.islice(filter(_problem, generated), _GENERATED)
    return [*((own.name, -1) for own in cases() if own.call in _NAMED), *chosen]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    measured = [own for own in pool().map(_measured, _tasks()) if own]
    for is_black_box, kind in ((False, "in CPU time"), (True, "black boxes, in evaluations")):
        chosen = np.array([own[:2] for own in measured if own.is_black_box == is_black_box])
        for label, ratios, most in [
            ("`auto` over the best named algorithm", chosen[:, 0], _MOST_BEHIND),
            (f"The worst of {_SEEDS} seeds over the median", chosen[:, 1], _MOST_UNLUCKY),
        ]:
            median = np.median(ratios)
            yield [
                f"{label}, {kind}",
                str(len(ratios)),
                str(np.sum(ratios > most)),
                f"{median:.2g}" if median else "under 1",
                *at_most(ratios.max(), most),
            ]
