"""Plain Euler paths: speed beside libraries, threads, memory, and how soon Ctrl-C is heard."""

import functools
import os
import signal
import threading
import time
from collections.abc import Iterator

import numpy as np

import quietmc as qm
from benchmarks.measuring import (
    at_least,
    at_most,
    peak_megabytes,
    race,
    require_agreement,
    unrated,
    verdict,
)
from benchmarks.peers import array_paths, quantlib
from quietmc.testing import case

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
PATHS, STEPS = 2**19, 64
EULER = {"algorithm": "plain", "scheme": "euler", "steps": STEPS, "rng": 1}


def _ours(name: str, **changes: object) -> qm.Estimate:
    return case(name).solve(**{"budget": PATHS, **EULER, **changes})


def _a_step(seconds: float, paths: int = PATHS) -> float:
    return 1e9 * seconds / (paths * STEPS)


def rows() -> Iterator[list[str]]:
    """Yield the table."""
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
    # A longer run, so that the set-up, which has one thread, is a small part of it.
    long = functools.partial(_ours, "heston-call", budget=16 * PATHS)
    seconds = race(*(functools.partial(long, workers=n) for n in (1, 2)))
    one, two = (_a_step(own, 16 * PATHS) for own in seconds)
    yield ["Two threads", f"{two:.2f} ns", f"one thread {one:.2f} ns", *at_least(one / two, 1.85)]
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
