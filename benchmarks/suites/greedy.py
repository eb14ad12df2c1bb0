"""The published greedy algorithms on the paper's first two cases: medians of five runs."""

import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import at_most, between, pool
from quietmc.plugins.greedy.reproduce import CASES

COLUMNS = ["Case 1 at n = 30, and case 2 at n = 70", "Measured", "Target"]


def _figures(number: int, seed: int) -> list[float]:
    case = CASES[number]
    with warnings.catch_warnings(action="ignore"):
        heuristic, ideal, stopped = (
            case.build("hmc", seed),
            case.build("imc", seed),
            case.build("hmc", seed, size=None),
        )
    found, theta = heuristic.diagnostics(np.linspace(0, case.end, 100)), ideal.history[-1]["theta"]
    return [
        heuristic.history[-1]["samples"],
        theta,
        heuristic.history[-1]["theta"] / theta,
        found["relative_error"].max(),
        np.median(np.log10(found["plain_samples"])),
        stopped.size,
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for number, samples, theta, error, plain, stop in [
        (1, (60, 5000), (7.5e-3, 9.5e-3), 0.01, (6, 8), (10, 30)),
        (2, (2000, 40_000), (7e-7, 1.4e-6), 1e-6, (14.5, 16.5), (3, 5)),
    ]:
        medians = np.median(list(pool().map(_figures, [number] * 5, range(5))), axis=0)
        yield [f"{number}: M_n of `hmc`", *between(medians[0], *samples)]
        yield [f"{number}: θ_n of `imc`", *between(medians[1], *theta)]
        yield [f"{number}: θ_n of `hmc` over that", *at_most(medians[2], 1.4)]
        yield [f"{number}: largest e_n", *at_most(medians[3], error)]
        yield [f"{number}: median log₁₀ M_MC", *between(medians[4], *plain)]
        yield [f"{number}: n where the rule stops", *between(medians[5], *stop)]
