"""Many derivatives beside a price and JAX, derivatives to a tolerance, and a calibration."""

import functools
import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

import quietmc as qm
from benchmarks.kinked import CALL, DIGITAL, asset, heston
from benchmarks.measuring import at_least, at_most, race, require_agreement, timed, verdict
from benchmarks.suites.events import autocallable
from tests.generated.affine import heston_prices

COLUMNS = ["Work", "quietmc", "Beside", "Ratio", "Target"]
SEEDS = range(10)
_PATHS, _STEPS, _ASSETS = 2**19, 100, 50
_PLAIN = {"algorithm": "plain", "budget": _PATHS, "rng": 1}


def _all_at_once(
    work: str, greeks: Callable[..., Any], price: Callable[[], Any], peer: Callable[[int], Any]
) -> Iterator[list[str]]:
    found = greeks()
    excess = np.abs(found.value - peer(_PATHS)) / np.maximum(found.stderr, found.stderr.mean())
    require_agreement(excess.max(), 0, 7)
    ours, alone, theirs = race(greeks, price, lambda: peer(_PATHS), rounds=3)
    yield [work, f"{ours:.2f} s", f"the price {alone:.2f} s", *at_least(alone / ours, 0.25)]
    yield ["The same", f"{ours:.2f} s", f"JAX's `grad` {theirs:.2f} s", *at_least(theirs / ours, 5)]


def _beside_forward(backward: Any, forward: Any) -> list[str]:
    gap = np.abs(backward - forward).max() / np.abs(forward).max()
    return [
        "Their greatest gap from forward mode, over the largest",
        f"{gap:.1g}",
        "",
        *verdict(at_most(gap, 1e-12)),
    ]


def _basket() -> Iterator[list[str]]:
    from benchmarks.peers import jax_greeks

    spots, vols = np.linspace(90, 110, _ASSETS), np.linspace(0.15, 0.35, _ASSETS)
    sde = qm.model("black-scholes", spot=spots.tolist(), vol=vols.tolist(), correlation=0.5)
    call = f"max(({' + '.join(sde.x0)})/{_ASSETS} - 100, 0)"
    wrt = [*sde.x0, *(name for name in sde.parameters if name.startswith("vol"))]
    options: dict[str, Any] = {"scheme": "exact", "steps": 1, **_PLAIN}
    greeks = functools.partial(qm.sensitivities, sde, call, wrt, method="adjoint", **options)
    price = functools.partial(qm.expect, sde, call, **options)
    work = f"The deltas and vegas of a basket of {_ASSETS}"
    yield from _all_at_once(work, greeks, price, jax_greeks.basket(spots, vols, 0.5))
    yield _beside_forward(
        *(greeks(method=own, budget=4096).value for own in ("adjoint", "pathwise"))
    )


def _surface() -> Iterator[list[str]]:
    from benchmarks.peers import jax_greeks

    axes = np.linspace(0, 1, 20), np.linspace(50, 180, 40)
    vol = qm.table(axes, 0.2 * np.outer(1 + axes[0] / 5, (axes[1] / 100) ** -0.3))
    sde, call = qm.model("local-volatility", spot=100, vol=vol), "max(s - 100, 0)"
    options: dict[str, Any] = {"scheme": "euler", "steps": _STEPS, **_PLAIN}
    greeks = functools.partial(qm.sensitivities, sde, call, "vol", **options)
    price = functools.partial(qm.expect, sde, call, **options)
    work = f"The {vol.values.size} vegas of a table, on {_STEPS} steps"
    yield from _all_at_once(work, greeks, price, jax_greeks.local_volatility(vol, _STEPS))
    # Forward mode gives the derivative along any one direction of the entries.
    directions = np.random.default_rng(0).normal(size=(8, *vol.values.shape))
    forward = []
    for direction in directions:
        parameters = {"vol": vol, "direction": qm.table(axes, direction), "e": 0}
        moved = qm.SDE(
            {"s": 100}, "0", "(vol(t, s) + e*direction(t, s))*s", 1, parameters=parameters
        )
        forward.append(qm.sensitivities(moved, call, "e", **options | {"budget": 4096}).value)
    yield _beside_forward(directions.reshape(8, -1) @ greeks(budget=4096).value, np.array(forward))


def _down_and_out(spot: float, level: float = 98, rate: float = 0.05, vol: float = 0.2) -> float:
    def call(start: float) -> float:
        score = (np.log(start / 100) + rate) / vol + vol / 2
        return float(start * ndtr(score) - 100 * np.exp(-rate) * ndtr(score - vol))

    return call(spot) - (level / spot) ** (2 * rate / vol**2 - 1) * call(level**2 / spot)


def _delta_and_gamma(price: Callable[[float], float], bump: float = 0.02) -> np.ndarray:
    down, middle, up = (price(100 + k * bump) for k in (-1, 0, 1))
    return np.array([(up - down) / (2 * bump), (up - 2 * middle + down) / bump**2])


def _to_tolerance(
    work: str, solve: Callable[..., Any], most_seconds: float, truth: Any = None
) -> list[str]:
    solve(rng=len(SEEDS))
    results, seconds = zip(*(timed(functools.partial(solve, rng=k)) for k in SEEDS), strict=True)
    beside = f"{sum(own.converged for own in results)} of {len(SEEDS)} converged"
    if truth is not None:
        # The truth is itself a difference, which is good to this.
        slack = 1e-5 * np.abs(truth)
        held = [
            (a - slack <= truth) & (truth <= b + slack)
            for a, b in (own.interval for own in results)
        ]
        beside += f", and {np.sum(held)} of {np.size(held)} intervals held the truth"
    ours = f"{np.median(seconds):.2f} s, and {max(seconds):.2f} s at worst"
    return [
        work,
        f"{ours}; {beside}",
        "",
        *verdict(at_most(float(np.median(seconds)), most_seconds)),
    ]


def _kinked() -> Iterator[list[str]]:
    both = functools.partial(qm.sensitivities, wrt=["s", ("s", "s")], rtol=0.01)
    alive = {"alive": qm.functional("barrier", of="s", low=98)}
    problems = {
        "a digital": (
            functools.partial(both, asset(), DIGITAL),
            lambda s: 100 * np.exp(-0.05) * ndtr((np.log(s / 100) + 0.03) / 0.2),
        ),
        "a call that is knocked out at 98": (
            functools.partial(both, asset(), f"alive*{CALL}", path=alive),
            _down_and_out,
        ),
        "the call with ξ = 0.8": (
            functools.partial(both, heston(0.04, 1.5, 0.8, -0.7, 0.03, 1), CALL),
            lambda s: s * heston_prices(100 * np.exp(-0.03) / s, 1, 0.04, 1.5, 0.04, 0.8, -0.7)[0],
        ),
    }
    for name, (solve, price) in problems.items():
        yield _to_tolerance(f"Delta and gamma of {name}, to 1%", solve, 2, _delta_and_gamma(price))
    deltas = functools.partial(
        qm.sensitivities, autocallable(), "paid", ["s1", "s2", "s3"], rtol=0.02
    )
    yield _to_tolerance("The autocallable's three deltas, to 2%", deltas, 5)


def _calibration() -> Iterator[list[str]]:
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/calibration.py"))
    fit, seconds = timed(lambda: example["calibrate"](*example["read_quotes"]()))
    calls = f"{fit.nfev} prices and {fit.njev} Jacobians"
    yield [
        "Heston's five parameters from 50 quotes",
        f"{seconds:.1f} s, for {calls}",
        "",
        *verdict(at_most(seconds, 10)),
    ]
    errors = np.abs(fit.x / [0.04, 1.5, 0.05, 0.6, -0.7] - 1)
    yield [
        "Their greatest relative error",
        f"{errors.max():.2%}",
        "",
        *verdict(at_most(errors.max(), 0.02)),
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for part in (_basket, _surface, _kinked, _calibration):
        yield from part()
