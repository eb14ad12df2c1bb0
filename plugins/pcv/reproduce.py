"""Sections 4.1 and 4.2 of the paper."""

from collections.abc import Iterable, Iterator

import numpy as np

import quietmc as qm
from quietmc.kit import Floats, Plate, reproduction


def _payoff(w: Floats) -> Floats:
    return np.asarray(np.exp(-((w**2).sum(axis=1) + 0.5 * w[:, 0] * w[:, 1:].sum(axis=1)) / 2))


def _truth(x: Floats) -> Floats:
    if x.shape[1] == 1:
        return np.asarray(np.exp(-(x[:, 0] ** 2) / 4) / np.sqrt(2))
    return np.asarray(
        4 / np.sqrt(63) * np.exp(-(31 * (x**2).sum(axis=1) + 8 * x.prod(axis=1)) / 126)
    )


def squared_error(
    dimension: int, rows: int, algorithm: str, hats: int, seeds: Iterable[int]
) -> float:
    """Return the mean squared error at the rows themselves, over some runs."""
    basis = (
        qm.basis("polynomial", degree=9)
        if dimension == 1
        else qm.basis("hats", count=13, low=-3, high=3)
    )
    errors = []
    for seed in seeds:
        w1, w2 = np.random.default_rng(seed).standard_normal((2, rows, dimension)).cumsum(axis=0)
        controls = (
            qm.controls("brownian-hats", count=hats, start=1, end=2)(w1, w2) if hats else None
        )
        fit = qm.regress(w1, _payoff(w2), basis=basis, controls=controls, algorithm=algorithm)
        errors.append(np.mean((fit(w1) - _truth(w1)) ** 2))
    return float(np.mean(errors))


def plates(runs: int, seed: int) -> Iterator[Plate]:
    """Ben Zineb and Gobet's Figures 1 and 2: squared error against the number of rows."""
    seeds = range(seed, seed + runs)
    for dimension, counts, sizes, printed in [
        (1, (3, 5, 11, 21), (500, 1000, 2000, 5000, 10_000, 30_000, 100_000), 50),
        (2, (3, 5, 7), (1000, 2000, 5000, 10_000, 50_000), 25),
    ]:
        methods = [("plain", 0), *(("pcv", count) for count in counts), ("joint", 5)]
        rows = {
            n: [squared_error(dimension, n, *method, seeds) for method in methods] for n in sizes
        }
        yield Plate(
            f"Section 4.{dimension}. At 2000 rows, 5 hats a dimension are worth "
            f"{rows[2000][0] / rows[2000][2]:.0f} times the rows (printed: {printed}).",
            ["rows", "plain", *(f"{name}, {count} hats" for name, count in methods[1:])],
            [[n, *errors] for n, errors in rows.items()],
            axes=tuple(range(len(methods) + 1)),
        )


command = reproduction("pcv", plates, runs=10)
