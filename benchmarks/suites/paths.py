"""Plain Euler paths: speed beside each peer, threads, memory, and how soon Ctrl-C is heard."""

import functools
import json
import os
import signal
import statistics
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import quietmc as qm
from benchmarks.measuring import (
    at_least,
    at_most,
    in_new_process,
    peak_megabytes,
    race,
    require_agreement,
    unrated,
    verdict,
)
from benchmarks.peers import array_paths, numba_paths, quantlib
from quietmc import _core
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
PATHS, STEPS = 2**19, 64
EULER = {"algorithm": "plain", "scheme": "euler", "steps": STEPS, "rng": 1}
KERNELS = {"heston-call": numba_paths.heston, "arctangent": numba_paths.arctangent}


def _ours(name: str, **changes: object) -> qm.Estimate:
    return case(name).solve(**{"budget": PATHS, **EULER, **changes})


def _a_step(seconds: float, paths: int = PATHS) -> float:
    return 1e9 * seconds / (paths * STEPS)


def against_numba(name: str) -> list[float]:
    """Return our nanoseconds a path-step, and the peer's."""
    theirs = functools.partial(numba_paths.simulate, KERNELS[name], PATHS, STEPS)
    require_agreement((result := _ours(name)).value, theirs()[0], 6 * result.stderr)
    return list(map(_a_step, race(lambda: _ours(name), theirs)))


def _against_fused(name: str) -> list[float]:
    command = [
        "cargo",
        "run",
        "--release",
        "--quiet",
        "-p",
        "quietmc-core",
        "--example",
        "fused_paths",
        name,
        str(PATHS),
        str(STEPS),
    ]
    seconds = []
    for _ in range(7):
        value, theirs = map(
            float, subprocess.check_output(command, cwd=Path(__file__).parent).split()
        )
        require_agreement((result := _ours(name)).value, value, 6 * result.stderr)
        seconds.append((result.seconds, theirs))
    return [_a_step(statistics.median(own)) for own in zip(*seconds, strict=True)]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name in KERNELS:
        mine, peer = against_numba(name)
        yield [
            f"{name}, a path-step",
            f"{mine:.2f} ns",
            f"numba {peer:.2f} ns",
            *at_least(peer / mine, 2),
        ]
        mine, peer = _against_fused(name)
        yield [
            f"{name}, a path-step",
            f"{mine:.2f} ns",
            f"hand-fused Rust {peer:.2f} ns",
            *at_least(peer / mine, 1 / 1.5),
        ]
        if _core.simd_level() != "avx512":
            continue
        script = (
            f"from benchmarks.suites.paths import against_numba; print(against_numba({name!r}))"
        )
        mine, peer = json.loads(
            in_new_process(
                script, QUIETMC_SIMD="avx2", NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=""
            )
        )
        yield [
            f"{name}, both on AVX2",
            f"{mine:.2f} ns",
            f"numba {peer:.2f} ns",
            *unrated(peer / mine),
        ]
    few = PATHS // 8
    for label, simulate in [
        ("NumPy", array_paths.numpy_euler),
        ("JAX", array_paths.jax_euler),
        ("QuantLib", quantlib.heston_call),
    ]:
        require_agreement(14.104, simulate(few, STEPS), 0.5)
        mine, peer = race(
            lambda: _ours("heston-call"), functools.partial(simulate, few, STEPS), rounds=3
        )
        mine, peer = _a_step(mine), _a_step(peer, few)
        yield [
            "heston-call, a path-step",
            f"{mine:.2f} ns",
            f"{label} {peer:.1f} ns",
            *unrated(peer / mine),
        ]
    yield from _callables()
    one, two = map(
        _a_step, race(*(functools.partial(_ours, "heston-call", workers=n) for n in (1, 2)))
    )
    yield ["Two threads", f"{two:.2f} ns", f"one thread {one:.2f} ns", *at_least(one / two, 1.8)]
    script = "from quietmc.testing import case; case('heston-call').solve(budget={}, **{})"
    less, more = (peak_megabytes(script.format(n, EULER | {"steps": 8})) for n in (10**6, 10**8))
    yield [
        "Peak memory, 10⁸ paths",
        f"{more:.1f} MB",
        f"10⁶ paths {less:.1f} MB",
        *verdict(at_most(more / less, 1.02)),
    ]
    delay = _interrupt_delay()
    yield ["Ctrl-C heard after", f"{1e3 * delay:.0f} ms", "", *verdict(at_most(delay, 1))]


def _callables() -> Iterator[list[str]]:
    def drift(t: float, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 0.05 - v / 2, 2 * (0.09 - v)

    def diffusion(t: float, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (root := np.sqrt(v)), 0.3 * root

    def solve(opaque: bool, paths: int) -> qm.Estimate:
        wrap = functools.partial(qm.blackbox, vectorized=True) if opaque else lambda f: f
        sde = qm.SDE(
            **case("heston-call").tables["sde"]
            | {"drift": wrap(drift), "diffusion": wrap(diffusion)}
        )
        return qm.expect(
            sde,
            wrap(lambda x, v: np.exp(-0.05) * np.maximum(100 * np.exp(x) - 100, 0)),
            budget=paths,
            **EULER,
        )

    require_agreement(solve(False, PATHS).value, _ours("heston-call").value, 1e-9)
    traced, formula = map(
        _a_step, race(lambda: solve(False, PATHS), lambda: _ours("heston-call"), rounds=9)
    )
    yield [
        "A traced callable",
        f"{traced:.2f} ns",
        f"the formula {formula:.2f} ns",
        *at_least(formula / traced, 1 / 1.1),
    ]
    few = PATHS // 4
    mine, peer = (
        _a_step(own, few)
        for own in race(lambda: solve(True, few), lambda: array_paths.numpy_euler(few, STEPS))
    )
    yield [
        "An untraceable callable",
        f"{mine:.1f} ns",
        f"blocked NumPy {peer:.1f} ns",
        *at_least(peer / mine, 0.8),
    ]


def _interrupt_delay() -> float:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sent = time.perf_counter() + 1
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    try:
        _ours("heston-call", budget=10**10)
    except KeyboardInterrupt:
        return time.perf_counter() - sent
    return float("inf")
