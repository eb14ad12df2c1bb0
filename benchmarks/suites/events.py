"""Jumps, dated events and tables: their speed beside numba and beside formulas."""

import functools
import math
import runpy
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_least, at_most, race, require_agreement, unrated, verdict
from benchmarks.peers import numba_events, numba_paths

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
CALL = "exp(-r*t)*max(s - 100, 0)"
JUMPS = {"intensity": 1, "jump_mean": -0.1, "jump_sd": 0.15}
_SEEDS, _BASIS_POINT = range(10), 0.01


def autocallable() -> qm.SDE:
    """Return the note of the examples."""
    note: qm.SDE = runpy.run_path(str(Path(__file__).parents[2] / "examples/autocallable.py"))[
        "note"
    ]
    return note


def _times(sde: qm.SDE, payoff: str, **options: Any) -> list[float]:
    runs = (functools.partial(qm.expect, sde, payoff, rng=seed, **options) for seed in _SEEDS)
    return race(*runs, rounds=1)


def _beside_numba(work: str, sde: qm.SDE, payoff: str, peer: Any) -> Iterator[list[str]]:
    (mean, sd), paths = peer(), peer.args[1]
    ours = qm.expect(sde, payoff, atol=_BASIS_POINT, rng=0).value
    require_agreement(ours, mean, 4.5 * sd / math.sqrt(paths) + _BASIS_POINT)
    theirs = race(peer)[0] * (1.96 * sd / _BASIS_POINT) ** 2 / paths
    times = _times(sde, payoff, atol=_BASIS_POINT)
    mine, beside = statistics.median(times), f"numba {theirs:.3f} s"
    yield [f"{work} to 0.01", f"{mine:.3f} s", beside, *at_least(theirs / mine, 10)]
    worst = f"The same, on the worst of {len(_SEEDS)} seeds"
    yield [worst, f"{max(times):.3f} s", beside, *unrated(theirs / max(times))]
    none = qm.algorithm("auto", control="none")
    other = statistics.median(_times(sde, payoff, atol=_BASIS_POINT, algorithm=none))
    yield ["The same", f"{mine:.3f} s", f'`control="none"` {other:.3f} s', *unrated(other / mine)]


def _tables() -> Iterator[list[str]]:
    times, spots = np.linspace(0, 1, 20), np.geomspace(40, 250, 40)
    surface = 0.2 * (spots / 100) ** -0.3 * (1 + 0.1 * np.exp(-times[:, np.newaxis]))
    table, formula = (
        qm.model("local-volatility", spot=100, vol=vol, rate=0.05)
        for vol in (qm.table([times, spots], surface), "0.2*(s/100)^-0.3*(1 + 0.1*exp(-t))")
    )
    fixed: dict[str, Any] = {"algorithm": "plain", "steps": 76, "budget": 2**19, "rng": 1}
    mine, other = race(
        *(functools.partial(qm.expect, own, CALL, **fixed) for own in (table, formula))
    )
    work = "A volatility table of 20 by 40, on Euler paths"
    yield [work, f"{mine:.3f} s", f"its formula {other:.3f} s", *at_least(other / mine, 0.5)]
    mine, other = (statistics.median(_times(own, CALL, atol=1e-3)) for own in (table, formula))
    yield [
        "The same, to 0.001",
        f"{mine:.3f} s",
        f"its formula {other:.3f} s",
        *unrated(other / mine),
    ]


def _set_up(dates: int) -> None:
    fixing = qm.event(dates=dates, set={"total": "total + log(s/last)^2", "last": "s"})
    swap = qm.model("black-scholes", spot=100, vol=0.2)
    qm.expect(swap.with_events([fixing], states={"total": 0, "last": 100}), "total", budget=128)


def _claims(rate: float) -> None:
    claims = qm.event(rate=rate, draw={"size": "exponential(1)"}, set={"paid": "paid + size"})
    qm.simulate(qm.SDE({"paid": 0}, horizon=1, events=[claims]), 1, 256, rng=1)


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    merton = qm.model("merton", spot=100, vol=0.2, rate=0.05, **JUMPS)
    simulate = functools.partial(functools.partial, numba_paths.simulate)
    yield from _beside_numba("Merton's call", merton, CALL, simulate(numba_events.merton, 2**23, 1))
    peer = simulate(numba_events.autocallable, 2**22, 12)
    yield from _beside_numba("The autocallable", autocallable(), "paid", peer)
    yield from _tables()
    for dates in (252, 10_000):
        (seconds,) = race(functools.partial(_set_up, dates))
        work = f"A variance swap on {dates:,} dates, set up and run on 128 paths"
        yield [work, f"{seconds:.3f} s", "", *verdict(at_most(seconds, 0.2))]
    few, many = race(*(functools.partial(_claims, rate) for rate in (1e4, 1e5)), rounds=3)
    yield [
        "100,000 jumps a path",
        f"{many:.2f} s",
        f"10,000 jumps {few:.3f} s",
        *verdict(at_most(many / few, 12)),
    ]
