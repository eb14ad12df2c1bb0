"""The long run of the differential suite, on problems that no rule was tuned on.

DRAW is the seed of the problems, and DRAWN how many there are of each family. After a change to any
rule, publish from a new seed. Each failure is listed, with the command that shrinks it to a script.
"""

import os
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.measuring import pool
from tests.generated import FAMILIES, GROSS, Outcome, drawn, run_options

COLUMNS = [
    "Family",
    "Problems",
    "Claimed",
    "Covered",
    "Off by 3",
    "Worst miss",
    "Escaped",
    "Alarms",
]
#: The seed of the published table. Those below 1000 are for development.
_PUBLISHED, _EACH = 1023, 210
#: The least share of all problems that converge, and of each family's intervals that then hold.
_LEAST_CLAIMED, _LEAST_COVERED = 0.95, 0.94


def _attempt(family: str, seed: int, number: int) -> Outcome:
    outcome = drawn(family, seed, number).attempt(**run_options(seed, number))
    if outcome.failure or outcome.is_alarmed:
        command = f"python -m tests.generated {family} {seed} {number}"
        print(f"{command}  # {outcome.failure or 'alarm'}: {outcome.remark}", file=sys.stderr)
    return outcome


def _row(label: str, outcomes: Sequence[Outcome], least_claimed: float = 0) -> list[str]:
    def marked(text: str, is_missed: object) -> str:
        return f"{text} **missed**" if is_missed else text

    misses = np.array([outcome.miss for outcome in outcomes if outcome.converged])
    claimed, covered = len(misses) / len(outcomes), np.mean(misses <= 1)
    gross, escaped = np.sum(~(misses <= GROSS)), sum(bool(outcome.escaped) for outcome in outcomes)
    return [
        label,
        f"{len(outcomes):,}",
        marked(f"{claimed:.1%}", claimed < least_claimed),
        marked(f"{covered:.1%}", covered < _LEAST_COVERED),
        marked(str(gross), gross),
        f"{misses.max():.1f}",
        marked(str(escaped), escaped),
        str(sum(outcome.is_alarmed for outcome in outcomes)),
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    seed, count = int(os.environ.get("DRAW", _PUBLISHED)), int(os.environ.get("DRAWN", _EACH))
    everything: list[Outcome] = []
    for family in FAMILIES:
        outcomes = list(pool().map(_attempt, [family] * count, [seed] * count, range(count)))
        everything += outcomes
        yield _row(family, outcomes)
    yield _row(f"**All, from the seed {seed}**", everything, _LEAST_CLAIMED)
