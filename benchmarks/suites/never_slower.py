"""The time of `auto` beside the better of `sobol` and `plain`, on generated problems of all sizes.

Each problem has a tolerance. Times are of the CPU on one thread, and a black box's cost is its
evaluations. DRAW and DRAWN are as for the suite `generated`. Each miss is listed on stderr.
"""

import gc
import itertools
import os
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import pool
from tests.generated import Outcome, Problem, drawn, run_options

COLUMNS = ["Family", "Problems", "Median gain", "Within twice", "Worst"]
FAMILIES = [
    *("smooth", "kinked", "discontinuous", "ridge", "linear", "nonlinear", "affine"),
    *("populations", "odes", "statements", "gaussian", "lognormal", "fixings", "barrier"),
    *("jumps", "walls", "tables", "many-assets", "many-states", "many-inputs"),
]
_PUBLISHED, _EACH = 2001, 50
#: The time that `auto` may take beyond its multiple of the other's.
_ALLOWANCE = 0.02
#: Another method is stopped once it has taken this many times as long as `auto`.
_PATIENCE = 4


def with_tolerances(family: str, seed: int) -> Iterator[int]:
    """Yield the numbers of the problems that have no budget."""
    return (k for k in itertools.count() if "budget" not in drawn(family, seed, k).options)


def timed_attempt(problem: Problem, **options: object) -> Outcome:
    """Solve a problem, with no garbage left from the last."""
    # A full collection takes 0.1 s, and would fall on whichever run came next.
    gc.collect()
    gc.freeze()
    return problem.attempt(**options)


def _costs(family: str, seed: int, number: int) -> tuple[float, float]:
    """Return the gain of `auto`, and its cost less the allowance over the other's."""
    problem, options = drawn(family, seed, number), run_options(seed, number)
    # The first run of a kind fills caches and imports modules.
    if (ours := timed_attempt(problem, **options)).seconds < 1:
        ours = timed_attempt(problem, **options)
    options["max_seconds"] = min(max(_PATIENCE * ours.seconds, 0.5), options["max_seconds"])
    others = [timed_attempt(problem, **options, algorithm=name) for name in ("sobol", "plain")]
    if not (done := [other for other in others if other.converged and other.miss < 3]):
        return (_PATIENCE if ours.converged else 1.0), 0.0
    best = min(other.seconds for other in done)
    gain, ratio = best / ours.seconds, (ours.seconds - _ALLOWANCE) / best
    if "blackbox" in problem.script():
        ratio = ours.evaluations / min(other.evaluations for other in done)
        gain = 1 / ratio
    if ratio > 2:
        figures = f"{ratio:.1f} times, in {ours.seconds:.3f} s beside {best:.3f} s"
        print(f"python -m tests.generated {family} {seed} {number}  # {figures}", file=sys.stderr)
    return gain, ratio


def _row(label: str, costs: list[tuple[float, float]]) -> list[str]:
    gains, ratios = np.transpose(costs)
    figures = f"{np.median(gains):.2f}", f"{np.mean(ratios <= 2):.1%}", f"{ratios.max():.1f}"
    return [label, f"{len(costs):,}", *figures]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    seed, count = int(os.environ.get("DRAW", _PUBLISHED)), int(os.environ.get("DRAWN", _EACH))
    everything: list[tuple[float, float]] = []
    for family in os.environ.get("FAMILIES", ",".join(FAMILIES)).split(","):
        numbers = list(itertools.islice(with_tolerances(family, seed), count))
        costs = list(pool().map(_costs, [family] * count, [seed] * count, numbers))
        everything += costs
        yield _row(family, costs)
    yield _row(f"**All, from the seed {seed}**", everything)
