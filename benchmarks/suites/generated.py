"""Coverage on problems that no rule was tuned on, drawn by the generator in the tests' support.

DRAW is the seed of the problems, and DRAWN how many there are of each family. After a change to any
rule, publish from a new seed. Every result that is off by more than three half-widths is listed.
"""

import os
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.measuring import pool
from tests.generated import FAMILIES, Outcome, drawn

COLUMNS = ["Family", "Problems", "Claimed", "Covered", "Off by 3", "Worst miss"]
#: The seed of the published table. Those below 1000 are for development.
_PUBLISHED, _EACH = 1010, 120
#: A run that has not met its tolerance by then claims nothing.
_MOST_SECONDS = 20
_LEAST_CLAIMED, _LEAST_COVERED, _MOST_GROSS, _GROSS = 0.9, 0.93, 0.002, 3


def _attempt(family: str, seed: int, number: int) -> Outcome:
    problem = drawn(family, seed, number)
    outcome = problem.attempt(rng=[seed, number], workers=1, max_seconds=_MOST_SECONDS)
    if outcome.converged and outcome.miss > _GROSS:
        print(f"{family} {number}: {outcome.remark}; {problem.text}", file=sys.stderr)
    return outcome


def _row(label: str, outcomes: Sequence[Outcome], *, is_total: bool = False) -> list[str]:
    misses = np.array([own.miss for own in outcomes if own.converged])
    claimed, covered, gross = (
        len(misses) / len(outcomes),
        np.mean(misses <= 1),
        sum(misses > _GROSS),
    )
    return [
        label,
        f"{len(outcomes):,}",
        f"{claimed:.1%}" + " **missed**" * (is_total and claimed < _LEAST_CLAIMED),
        f"{covered:.1%}" + " **missed**" * bool(covered < _LEAST_COVERED),
        str(gross) + " **missed**" * bool(is_total and gross >= _MOST_GROSS * len(misses)),
        f"{misses.max():.1f}",
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    seed, count = int(os.environ.get("DRAW", _PUBLISHED)), int(os.environ.get("DRAWN", _EACH))
    everything: list[Outcome] = []
    for family in FAMILIES:
        outcomes = list(pool().map(_attempt, [family] * count, [seed] * count, range(count)))
        everything += outcomes
        yield _row(family, outcomes)
    yield _row(f"**All, from the seed {seed}**", everything, is_total=True)
