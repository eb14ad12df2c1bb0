"""Exercise at any time, and under a random rate, beside QuantLib's grids."""

import functools
import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import quietmc as qm
from benchmarks.kinked import asset, heston
from benchmarks.measuring import at_most, race, timed
from benchmarks.peers import quantlib

COLUMNS = [
    "Problem",
    "Half-width",
    "Covered",
    "QuantLib's grid",
    "Worst seed",
    "Median, in seconds",
    "Target",
]
SEEDS = range(20)
_MOST_SECONDS = 5


def _row(
    name: str, solve: Callable[..., Any], atol: float, truth: float, peer: Callable[[int], float]
) -> list[str]:
    runs = (timed(functools.partial(solve, atol=atol, rng=seed)) for seed in SEEDS)
    results, seconds = zip(*runs, strict=True)
    held = sum(own.converged and own.interval[0] <= truth <= own.interval[1] for own in results)
    # The peer has no error bar, so it is given the coarsest grid that is right.
    nodes = next(own for own in (25 * 2**k for k in range(8)) if abs(peer(own) - truth) <= atol)
    (theirs,) = race(lambda: peer(nodes), rounds=3)
    times = f"{max(seconds):.2f} s", *at_most(float(np.median(seconds)), _MOST_SECONDS)
    return [
        name,
        f"{atol:g}",
        f"{held} of {len(SEEDS)}",
        f"{theirs:.3f} s on {nodes} nodes",
        *times,
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    put = functools.partial(
        qm.optimal_stopping, payoff="max(100 - s, 0)", dates="continuous", rate="r"
    )
    mild = functools.partial(put, heston(0.04, 2, 0.3, -0.7, 0.05, 1))
    swaption = runpy.run_path(str(Path(__file__).parents[2] / "examples/swaption.py"))["price"]
    yield _row(
        "An American put",
        functools.partial(put, asset()),
        0.002,
        6.09037,
        quantlib.american_on_grid,
    )
    yield _row(
        "The same under Heston's model", mild, 0.01, 6.0334, quantlib.heston_american_on_grid
    )
    yield _row("A Bermudan swaption", swaption, 0.002, 4.68820, quantlib.swaption_on_grid)
