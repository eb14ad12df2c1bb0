"""Fresh and prepared calls beside what a specialist would write, in CPU time on one thread.

Each row gives our time over the peer's, as the median and the worst of some drawn parameters. Half
of the draws take a ready model, and half an SDE that is written by hand.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import quietmc as qm
from benchmarks import kinked
from benchmarks.measuring import at_most, cpu_timed, pool, require_agreement
from benchmarks.peers import specialists

COLUMNS = ["Work", "quietmc", "The specialist", "Our time over theirs", "At worst", "Target"]
_DRAWS = 20
#: A prepared problem is called at values up to this share from its first ones.
_MOVED = 0.05

Values = dict[str, float]


class _Work(NamedTuple):
    title: str
    atol: float
    ranges: dict[str, tuple[float, float]]
    #: From the values, and whether to take a ready model, the arguments of `expect`.
    stated: Callable[[Values, bool], dict[str, Any]]
    peer: Callable[[float, int, Values], Any]


def _heston(x: Values, is_ready: bool) -> dict[str, Any]:
    shape = {name: x[name] for name in ("kappa", "theta", "xi", "rho")}
    if is_ready:
        sde = qm.model("heston", spot=100, variance=x["v"], rate=0.05, **shape)
    else:
        coefficients = ["r*s", "kappa*(theta - v)"], ["sqrt(v)*s", "xi*sqrt(v)"]
        named = {
            "correlation": "rho",
            "bounds": {"v": (0, None)},
            "parameters": {"r": 0.05, **shape},
        }
        sde = qm.SDE({"s": 100, "v": x["v"]}, *coefficients, 1, **named)
    return {"sde": sde, "payoff": kinked.CALL}


def _asian(x: Values, is_ready: bool) -> dict[str, Any]:
    if is_ready:
        sde = qm.model("black-scholes", spot=x["s"], vol=x["vol"], rate=x["r"])
    else:
        sde = qm.SDE({"s": x["s"]}, "r*s", "vol*s", 1, parameters={"r": x["r"], "vol": x["vol"]})
    path = {"a": qm.functional("average", of="s")}
    return {"sde": sde, "payoff": "exp(-r*t)*max(a - 2, 0)", "path": path}


def _basket(x: Values, is_ready: bool) -> dict[str, Any]:
    names = ["s1", "s2", "s3", "s4"]
    if is_ready:
        sde = qm.model(
            "black-scholes", spot=[100] * 4, vol=x["vol"], correlation=x["rho"], horizon=5
        )
    else:
        noises = [f"vol*{s}" for s in names]
        sde = qm.SDE(dict.fromkeys(names, 100), [0] * 4, noises, 5, correlation="rho", parameters=x)
    return {"sde": sde, "payoff": "max((s1 + s2 + s3 + s4)/4 - 100, 0)"}


_WORK = {
    "heston": _Work(
        "The Heston call to 0.001",
        1e-3,
        {"v": (0.06, 0.12), "kappa": (1.5, 3), "theta": (0.06, 0.12)}
        | {"xi": (0.2, 0.4), "rho": (-0.7, -0.3)},
        _heston,
        lambda atol, seed, x: specialists.heston_call(
            atol, seed, **{"v0" if name == "v" else name: value for name, value in x.items()}
        ),
    ),
    "asian": _Work(
        "The Asian call to 0.00001",
        1e-5,
        {"s": (1.8, 2.2), "vol": (0.3, 0.6), "r": (0.02, 0.08)},
        _asian,
        lambda atol, seed, x: specialists.asian_call(atol, seed, x["s"], r=x["r"], vol=x["vol"]),
    ),
    "basket": _Work(
        "The basket call to 0.001",
        1e-3,
        {"vol": (0.25, 0.45), "rho": (0.3, 0.7)},
        _basket,
        lambda atol, seed, x: specialists.basket_call(atol, seed, **x),
    ),
}


def _seconds(work: _Work, seed: int) -> list[float]:
    """Return the peer's, then ours fresh, prepared and with no kept draws, and if it converged."""
    rng, is_ready = np.random.default_rng(seed), seed % 2 == 0
    first = {name: rng.uniform(*ends) for name, ends in work.ranges.items()}
    values = {name: x * rng.uniform(1 - _MOVED, 1 + _MOVED) for name, x in first.items()}
    options = {"atol": work.atol, "rng": seed, "workers": 1}
    theirs, peer = cpu_timed(lambda: work.peer(work.atol, seed, values))
    ours, fresh = cpu_timed(lambda: qm.expect(**work.stated(values, is_ready), **options))
    price = qm.prepare(**work.stated(first, is_ready), vary=list(first), **options)
    with mock.patch("quietmc._estimation.rerun.DrawStore.of", return_value=None):
        price()
        redrawn = cpu_timed(lambda: price(values))[1]
    price()
    again, prepared = cpu_timed(lambda: price(values))
    for result in (ours, again):
        require_agreement(result.value, theirs[0], 5 * work.atol)
    return [peer, fresh, prepared, redrawn, again.converged]


def _beside_specialist(name: str) -> list[list[str]]:
    work = _WORK[name]
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        _seconds(work, _DRAWS)
        peer, *ours, converged = np.transpose([_seconds(work, seed) for seed in range(_DRAWS)])
    kinds = {
        "fresh": 0.5,
        f"prepared, and within it on {converged.sum():.0f} of {_DRAWS}": 0.2,
        "prepared, with no draws kept": None,
    }
    rows = []
    for (kind, target), seconds in zip(kinds.items(), ours, strict=True):
        middle, verdict = at_most(float(np.median(seconds / peer)), target or 1)
        times = (f"{1e3 * np.median(each):.1f} ms" for each in (seconds, peer))
        worst = f"{np.max(seconds / peer):.2f}"
        rows.append([f"{work.title}, {kind}", *times, middle, worst, verdict if target else ""])
    return rows


def rows() -> Iterator[list[str]]:
    """Yield the table. The pool's processes have one thread for BLAS."""
    for name in _WORK:
        yield from pool().submit(_beside_specialist, name).result()
