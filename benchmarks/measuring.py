"""Clocks, memory and the wording of a verdict."""

import contextlib
import functools
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import distributions
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import quietmc as qm
from quietmc import _core
from quietmc._sampling.budget import PROGRAM_WORK
from quietmc.kit import Program, Samples
from quietmc.testing import case

_REPORTED = {"numpy", "scipy", "numba", "qmcpy", "quantlib", "openturns", "jax", "dask"}


@contextlib.contextmanager
def counted_work() -> Iterator[Callable[[], float]]:
    """Count the work of building and running programs, which is the same on any machine."""
    work, build, start = [PROGRAM_WORK], Program.__init__, Program.job

    def building(program: Program, *stages: Any, **options: Any) -> None:
        work.append(PROGRAM_WORK)
        build(program, *stages, **options)

    def starting(program: Program, samples: Samples) -> object:
        work.append(program.cost * samples.count)
        return start(program, samples)

    with mock.patch.multiple(Program, __init__=building, job=starting):
        yield lambda: sum(work)


def race(*contenders: Callable[[], object], rounds: int = 5) -> list[float]:
    """Return each one's median seconds. They are warmed up, and then take turns."""
    seconds = []
    for _ in range(rounds + 1):
        for contender in contenders:
            # A peer's threads may spin for a while after it returns.
            time.sleep(0.1)
            started = time.perf_counter()
            contender()
            seconds.append(time.perf_counter() - started)
    count = len(contenders)
    return [statistics.median(seconds[count + i :: count]) for i in range(count)]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return what one call returns, and its seconds."""
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def cpu_timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """Return what one call returns, and its CPU time."""
    started = time.process_time()
    return work(), time.process_time() - started


def in_new_process(script: str, **variables: str) -> str:
    """Return what a script prints, with these environment variables."""
    return subprocess.check_output(
        [sys.executable, "-c", script], text=True, env=os.environ | variables
    )


def peak_megabytes(script: str) -> float:
    """Return the most memory that a script holds."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return float(in_new_process(script + report).split()[-1]) / 1024


class Trials(NamedTuple):
    """What many seeds gave on a problem of the catalogue."""

    errors: np.ndarray
    half_widths: np.ndarray
    warned: np.ndarray
    seconds: np.ndarray
    slack: float

    @property
    def covered(self) -> np.ndarray:
        """Whether each interval holds the truth, as far as the reference is known."""
        return np.abs(self.errors) <= self.half_widths + self.slack

    @property
    def rmse(self) -> float:
        """The true root mean square error."""
        return float(np.sqrt(np.mean(self.errors**2)))


def trials(name: str, seeds: Iterable[int], **options: Any) -> Trials:
    """Solve a problem once for each seed, with a process on each core."""
    figures = list(pool().map(functools.partial(_trial, name, options), seeds, chunksize=2))
    return Trials(*map(np.array, zip(*figures, strict=True)), case(name).uncertainty)


@functools.cache
def pool() -> ProcessPoolExecutor:
    """Return a process for each core, each with one thread for BLAS."""
    with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):
        workers = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
        list(workers.map(time.sleep, [0.2] * (os.cpu_count() or 1)))
    return workers


def _trial(name: str, options: dict[str, Any], seed: int) -> tuple[float, float, bool, float]:
    problem, started = case(name), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        value, (low, high), converged = problem.answer(rng=seed, workers=1, **options)
    return value - problem.reference, (high - low) / 2, not converged, time.perf_counter() - started


def require_agreement(ours: float, theirs: float, within: float) -> None:
    """Stop unless two contenders solved the same problem."""
    if not abs(ours - theirs) <= within:
        raise SystemExit(f"The answers differ: {ours} and {theirs}, beyond {within}.")


def at_least(figure: float, target: float) -> list[str]:
    """Return the cells for a figure and its target."""
    return [_figure(figure), f"≥ {target:.3g}" + ("" if figure >= target else " **missed**")]


def at_most(figure: float, target: float) -> list[str]:
    """Return the cells for a figure and its limit."""
    return [_figure(figure), f"≤ {target:g}" + ("" if figure <= target else " **missed**")]


def between(figure: float, low: float, high: float) -> list[str]:
    """Return the cells for a figure and its range."""
    return [
        _figure(figure),
        f"{low:g} to {high:g}" + ("" if low <= figure <= high else " **missed**"),
    ]


def verdict(cells: list[str]) -> list[str]:
    """Return a figure and its target as the target's cell alone, where the figure is no ratio."""
    return ["", " ".join(cells)]


def unrated(figure: float) -> list[str]:
    """Return the cells for a figure with no target."""
    return [_figure(figure), ""]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def environment() -> str:
    """Describe the hardware and the versions."""
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    versions = {f"{d.name} {d.version}" for d in distributions() if d.name.lower() in _REPORTED}
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.processor()} "
        f"({_core.simd_level()}); Python {platform.python_version()}, "
        f"{', '.join(sorted(versions, key=str.lower))}."
    )
