"""What a prepared call costs beside its sampling, and how right it is at other values."""

import runpy
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import integrate

import quietmc as qm
from benchmarks.kinked import CALL
from benchmarks.measuring import at_least, at_most, cpu_timed, pool
from benchmarks.workloads import WORKLOADS
from quietmc import _core

COLUMNS = ["Work", "Figure", "Target"]
_CALLS, _DRAWS, _POINTS = 200, 20, 20
_NAMES = ["v", "kappa", "theta", "xi", "rho"]
_LOW, _HIGH = [0.04, 1, 0.04, 0.2, -0.75], [0.12, 3, 0.12, 0.6, -0.3]


def _overhead(name: str) -> list[str]:
    arguments, varied = WORKLOADS[name]()
    options = {"algorithm": "plain", "scheme": "euler", "budget": 1024, "rng": 1, "workers": 1}
    price, sampling, moments = qm.prepare(**arguments, vary=varied, **options), [], _core.moments

    def timed_moments(*given: Any) -> Any:
        started = time.perf_counter()
        summary = moments(*given)
        sampling.append(time.perf_counter() - started)
        return summary

    whole = []
    with mock.patch.object(_core, "moments", timed_moments):
        for values in np.outer(np.linspace(0.8, 1.2, _CALLS), price.first):
            started = time.perf_counter()
            price(values)
            whole.append(time.perf_counter() - started)
    more = 1e3 * float(np.median(np.subtract(whole, sampling)))
    work = f"{name}: milliseconds a call beyond its {1e3 * np.median(sampling):.2f} of sampling"
    return [work, *at_most(more, 0.3)]


def _calibration() -> list[list[str]]:
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/calibration.py"))
    quotes = example["read_quotes"]()
    (fit, first), *later = (cpu_timed(lambda: example["calibrate"](*quotes)) for _ in range(6))
    error = 100 * np.abs(fit.x / [0.04, 1.5, 0.05, 0.6, -0.7] - 1).max()
    return [
        ["`examples/calibration.py`: seconds", *at_most(np.median([s for _, s in later]), 0.5)],
        ["`examples/calibration.py`: seconds the first time in a process", f"{first:.2f}", ""],
        ["`examples/calibration.py`: the worst parameter's error, in %", *at_most(error, 2)],
    ]


def _by_fourier(v: float, kappa: float, theta: float, xi: float, rho: float) -> float:
    """Lewis's formula for a call at the money of 100, over a year at no interest."""

    def integrand(frequency: float) -> float:
        drag = kappa - 1j * rho * xi * (frequency - 0.5j)
        root = np.sqrt(drag**2 + xi**2 * (frequency**2 + 0.25))
        ratio, decay = (drag - root) / (drag + root), np.exp(-root)
        level = kappa * theta * (drag - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        start = v * (drag - root) * (1 - decay) / (1 - ratio * decay)
        return float(np.exp((level + start) / xi**2).real / (frequency**2 + 0.25))

    return float(100 - 100 / np.pi * integrate.quad(integrand, 0, 1000, limit=500)[0])


def _away(seed: int) -> list[float]:
    """Return the intervals that held, those that held or warned, and the derivatives' worst gap."""
    rng = np.random.default_rng(seed)
    v, *shape = first = rng.uniform(_LOW, _HIGH)
    sde = qm.model("heston", spot=100, variance=v, **dict(zip(_NAMES[1:], shape, strict=True)))
    price = qm.prepare(sde, CALL, _NAMES, atol=5e-3, rng=seed, workers=1)
    points = first * rng.uniform(0.7, 1.3, (_POINTS, len(first)))
    results = list(map(price, points))
    held = [
        x.interval[0] <= _by_fourier(*at) <= x.interval[1]
        for x, at in zip(results, points, strict=True)
    ]
    at, slopes = points[0], price.sensitivities(points[0]).value
    quotients = [
        (price(at + h).value - price(at - h).value) / (2 * h.sum()) for h in np.diag(1e-7 * at)
    ]
    gap = np.max(np.abs(quotients - slopes) / np.maximum(np.abs(slopes), 1))
    return [float(np.mean(held)), float(np.mean([x.converged for x in results])), float(gap)]


def _rows() -> list[list[str]]:
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        rows = [*map(_overhead, WORKLOADS), *_calibration()]
        held, converged, gaps = np.transpose(list(map(_away, range(_DRAWS))))
    work = f"Heston calls at {_DRAWS * _POINTS} sets of values up to 30% from the first"
    return [
        *rows,
        [f"{work}: % of intervals that held the truth", *at_least(100 * held.mean(), 94)],
        [f"{work}: % within the tolerance", f"{100 * converged.mean():.0f}", ""],
        ["The largest gap between a derivative and a difference", *at_most(gaps.max(), 1e-6)],
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table. The pool's processes have one thread for BLAS."""
    yield from pool().submit(_rows).result()
