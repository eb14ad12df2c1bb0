"""How much the time of `auto` varies with the seed, and whether a price jumps with a parameter.

The problems are the first of each family of `never_slower` that take from 0.1 s to 1 s.
"""

import functools
import itertools
import sys
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import quietmc as qm
from benchmarks.measuring import at_most, pool
from benchmarks.suites.never_slower import FAMILIES, timed_attempt, with_tolerances
from tests.generated import drawn, run_options

COLUMNS = ["Work", "Result", "Figure", "Target"]
_DRAW, _SEEDS, _TRIED = 2002, 30, 12
_HESTON = {"spot": 100, "variance": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.3, "rho": -0.7}
_RANGES = {
    "spot": (80, 120),
    "variance": (0.01, 0.16),
    "kappa": (0.5, 4),
    "theta": (0.02, 0.16),
    "xi": (0.1, 1),
    "rho": (-0.95, 0.5),
}
_VALUES, _NEIGHBOURS = 1000, 4


def _worst_over_median(family: str) -> float | None:
    for number in itertools.islice(with_tolerances(family, _DRAW), _TRIED):
        problem, options = drawn(family, _DRAW, number), run_options(_DRAW, number)
        # The first run of a kind fills caches and imports modules.
        if all(0.1 < timed_attempt(problem, **options).seconds < 1 for _ in range(2)):
            times = [timed_attempt(problem, **options | {"rng": k}).seconds for k in range(_SEEDS)]
            ratio = float(max(times) / np.median(times))
            print(f"{family} {_DRAW} {number}: {ratio:.1f}", file=sys.stderr)
            return ratio
    return None


def _price(name: str, value: float) -> tuple[float, float]:
    sde = qm.model("heston", **_HESTON | {name: value})
    result = qm.expect(sde, "max(s - 100, 0)", steps=16, budget=4096, rng=1, workers=1)
    return float(result.value), float(result.stderr)


def _largest_jump(name: str) -> tuple[float, float]:
    """Return the largest step that a cubic needs to fit some neighbours, and the usual error."""
    values = np.sort(np.random.default_rng(_DRAW).uniform(*_RANGES[name], _VALUES))
    prices, errors = np.transpose(list(pool().map(functools.partial(_price, name), values)))
    is_after = np.repeat([0, 1], _NEIGHBOURS)
    steps = [
        np.linalg.lstsq(np.column_stack([is_after, np.vander((x - x.mean()) / x.std(), 4)]), y)[0][
            0
        ]
        for x, y in zip(
            *(sliding_window_view(row, 2 * _NEIGHBOURS) for row in (values, prices)), strict=True
        )
    ]
    return float(np.abs(steps).max()), float(np.median(errors))


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    ratios = [ratio for ratio in pool().map(_worst_over_median, FAMILIES) if ratio]
    work = f"The slowest of {_SEEDS} seeds over the median, on {len(ratios)} problems"
    yield [work, f"{np.median(ratios):.1f} at the median", *at_most(max(ratios), 5)]
    for name in _RANGES:
        jump, error = _largest_jump(name)
        work = f"The Heston call's largest jump over {_VALUES:,} values of `{name}`, in errors"
        yield [work, f"{jump:.1g}, where the error is {error:.1g}", *at_most(jump / error, 0.01)]
