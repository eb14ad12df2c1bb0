"""Least squares on 100000 points and 252 polynomials."""

import functools
from collections.abc import Iterator

import numpy as np

import quietmc as qm
from benchmarks.measuring import (
    at_least,
    at_most,
    peak_megabytes,
    race,
    require_agreement,
    timed,
    verdict,
)
from benchmarks.peers.fits import numpy_fit, openturns_fit

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]


def data(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points in five inputs, and a smooth function of them."""
    x = np.random.default_rng(0).uniform(-1, 1, (count, 5))
    return x, np.exp(x.mean(axis=1)) * np.cos(x[:, 0] * x[:, 1])


def fit(x: np.ndarray, y: np.ndarray, workers: int | None = None) -> object:
    """Return our fit."""
    return qm.regress(x, y, basis=qm.basis("polynomial", degree=5), workers=workers)


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    x, y = data(100_000)
    model, ours = fit(x, y), functools.partial(fit, x, y)
    require_agreement(np.abs(model(x[:100]) - numpy_fit(x, y, 5)).max(), 0, 1e-9)
    mine, peer, alone = race(ours, lambda: numpy_fit(x, y, 5), lambda: ours(workers=1), rounds=25)
    yield ["The fit", f"{mine:.3f} s", f"blocked NumPy {peer:.3f} s", *at_least(peer / mine, 1.3)]
    yield [
        "Two threads",
        f"{mine:.3f} s",
        f"one thread {alone:.3f} s",
        *at_least(alone / mine, 1.8),
    ]
    openturns_fit(*data(1000), 5)
    theirs, peer = timed(lambda: openturns_fit(x, y, 5))
    yield ["The fit", f"{mine:.3f} s", f"OpenTURNS {peer:.1f} s", *at_least(peer / mine, 30)]
    require_agreement(np.abs(model(x[:100]) - np.ravel(theirs(x[:100]))).max(), 0, 1e-9)
    mine, peer = race(lambda: model(x), lambda: theirs(x), rounds=3)
    yield ["Evaluating it", f"{mine:.4f} s", f"OpenTURNS {peer:.2f} s", *at_least(peer / mine, 50)]
    usual, tenfold = race(ours, functools.partial(fit, *data(10**6)), rounds=3)
    yield [
        "Ten times the rows",
        f"{tenfold:.2f} s",
        f"100,000 rows {usual:.3f} s",
        *verdict(at_most(tenfold / usual, 12)),
    ]
    less, more = (
        peak_megabytes(f"from benchmarks.suites.fits import *; fit(*data({n}))")
        for n in (10**5, 10**6)
    )
    yield [
        "Their memory",
        f"{more - less:.0f} MB more",
        "43 MB of data, which the model copies",
        *verdict(at_most((more - less) / 43.2, 2.5)),
    ]
