"""10,000 Black-Scholes calls from one model, offline work included, and the coverage of queries."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

from benchmarks.measuring import at_least, at_most, pool, race, verdict
from benchmarks.peers import numba_calls
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
SEEDS = range(8)
#: Smoothing turns these families into exact formulas, which would say nothing of the reduced basis.
_ROUGH = {"name": "auto", "smoothing": False}


def _queries(name: str, count: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return random points of a problem's box, and their true means."""
    source = np.random.default_rng(0)
    points = {
        key: source.uniform(*ends, count)
        for key, ends in case(name).tables["parametric"]["parameters"].items()
    }
    if name == "moving-trapezoid":
        return points, np.full(count, 0.3)
    spread, strike = points["s"] * np.sqrt(points["T"]), points["k"] * np.exp(-0.03 * points["T"])
    score = np.log(100 / strike) / spread + spread / 2
    return points, 100 * ndtr(score) - strike * ndtr(score - spread)


def _covered(name: str, algorithm: str, seed: int) -> np.ndarray:
    points, truth = _queries(name, 50)
    options: dict[str, Any] = {"algorithm": algorithm}
    if algorithm == "auto":
        options = {"algorithm": _ROUGH, "atol": 0.005 if name == "call-surface" else 1e-3}
    with warnings.catch_warnings(action="ignore"):
        low, high = case(name).solve(rng=seed, workers=1, **options)(points).interval
    return (low <= truth) & (truth <= high)


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    points, truth = _queries("call-surface", 10_000)

    def ours(atol: float, seed: int = 0, algorithm: Any = _ROUGH) -> tuple[np.ndarray, int]:
        model = case("call-surface").solve(atol=atol, rng=seed, algorithm=algorithm)
        return (result := model(points)).value, model.evaluations + result.evaluations

    def rmse(values: list[np.ndarray]) -> float:
        return float(np.sqrt(np.mean((np.array(values) - truth) ** 2)))

    some = {key: own[:500] for key, own in points.items()}
    sizes = 2 ** np.arange(12, 18)
    errors = [
        np.sqrt(
            np.mean([(numba_calls.prices(n, some, seed) - truth[:500]) ** 2 for seed in range(32)])
        )
        for n in sizes
    ]
    slope, level = np.polyfit(np.log(errors), np.log(sizes), 1)
    values, counts = zip(*(ours(0.005, seed) for seed in SEEDS), strict=True)
    error, count = rmse(list(values)), np.mean(counts)
    needed = 10_000 * np.exp(level) * error**slope
    yield ["RMSE at `atol=0.005`", f"{error:.2g}", "", *verdict(at_most(error, 0.003))]
    yield [
        "Its evaluations",
        f"{count:.2g} in {race(lambda: ours(0.005))[0]:.2f} s",
        f"common Sobol points {needed:.2g}",
        *at_least(needed / count, 5),
    ]
    # The peer is charged for just the points that it needs, though it can take only powers of two.
    loose, needed = 0.015, np.exp(level) * 0.003**slope
    # Our time depends on the seed, so it is taken on the same seeds as the error.
    runs = [functools.partial(ours, loose, seed) for seed in SEEDS]
    smoothed = functools.partial(ours, loose, algorithm="auto")
    peer, exact, *times = race(lambda: numba_calls.prices(8192, points), smoothed, *runs)
    peer, mine = peer * needed / 8192, float(np.median(times))
    reached = rmse([ours(loose, seed)[0] for seed in SEEDS])
    yield [
        "Time to RMSE 0.003",
        f"{mine:.3f} s, for {reached:.2g}",
        f"numba {peer:.2f} s",
        *at_least(peer / mine * (reached <= 0.003), 3),
    ]
    yield [
        f"The same, on the worst of {len(SEEDS)} seeds",
        f"{max(times):.3f} s",
        f"numba {peer:.2f} s",
        f"{peer / max(times):.3g}",
        "",
    ]
    yield [
        "The same, with smoothing",
        f"{exact:.3f} s, for {rmse([smoothed()[0]]):.2g}",
        f"numba {peer:.2f} s",
        *at_least(peer / exact, 3),
    ]
    for name in ("call-surface", "moving-trapezoid"):
        for algorithm in ("auto", "hmc"):
            shares = np.mean(
                list(pool().map(_covered, [name] * 200, [algorithm] * 200, range(200))), axis=0
            )
            yield [
                f"{name}, `{algorithm}`: mean coverage of 200 rebuilds",
                f"{shares.mean():.1%}",
                "",
                *verdict(at_least(shares.mean(), 0.92)),
            ]
            yield [
                "The same, at the worst of 50 points",
                f"{shares.min():.1%}",
                "",
                *verdict(at_least(shares.min(), 0.88)),
            ]
