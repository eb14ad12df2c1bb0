"""Books, surfaces and many states beside a specialist's code, in CPU time on one thread.

Each row gives our time over the peer's, as the median and the worst of some drawn parameters.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import quietmc as qm
from benchmarks import workloads
from benchmarks.measuring import at_most, cpu_timed, pool, require_agreement
from benchmarks.peers import blocked, specialists, tuned

COLUMNS = ["Work", "quietmc", "Beside", "Our time over theirs", "At worst", "Target"]
_DRAWS, _PATHS = 5, 4096
_RUN = {"rng": 1, "workers": 1}
_EULER = {"algorithm": "plain", "scheme": "euler", **_RUN}
_CALLS = "exp(-r*t)*max(s - k, 0)"
_SURFACE = np.repeat(np.arange(1, 11) / 5, 50), np.tile(np.linspace(70, 130, 50), 10)

Generator = np.random.Generator
#: Our seconds, and the peer's.
Seconds = tuple[float, float]


def _heston(rng: Generator) -> dict[str, float]:
    ranges = {"variance": (0.03, 0.06), "kappa": (1, 2.5), "theta": (0.04, 0.07)}
    ranges |= {"xi": (0.2, 0.35), "rho": (-0.8, -0.4), "rate": (0, 0.05)}
    return {"spot": 100.0} | {name: rng.uniform(*ends) for name, ends in ranges.items()}


def _priced(model: dict[str, float], expiries: Any, strikes: Any, atol: float) -> tuple[Any, float]:
    def price() -> qm.Estimate:
        calls = qm.payoff(_CALLS, data={"k": strikes}, at=expiries)
        return qm.expect(qm.model("heston", horizon=2, **model), calls, atol=atol, **_RUN)

    return cpu_timed(price)


def _calls(rng: Generator, expiries: Any, strikes: Any, atol: float) -> Seconds:
    model = _heston(rng)
    ours, seconds = _priced(model, expiries, strikes, atol)
    theirs, peer = cpu_timed(lambda: specialists.heston_book(atol, expiries, strikes, model, 1))
    require_agreement(np.abs(ours.value - theirs[0]).max(), 0, 5 * atol)
    return seconds, peer


def _book(rng: Generator) -> Seconds:
    return _calls(rng, rng.integers(20, 730, 200) / 365, rng.uniform(85, 115, 200).round(1), 0.02)


def _surface(rng: Generator) -> Seconds:
    return _calls(rng, *_SURFACE, 0.01)


def _wild_surface(rng: Generator) -> Seconds:
    model = _heston(rng) | {"xi": 0.8}
    singles = [_priced(model, [t], [k], 0.01)[1] for t in (0.2, 1, 2) for k in (70, 100, 130)]
    return _priced(model, *_SURFACE, 0.01)[1], max(singles)


def _particles(rng: Generator) -> Seconds:
    pull, vol = rng.uniform(0.5, 2), rng.uniform(0.3, 0.8)

    def solve() -> qm.Estimate:
        sde = qm.SDE({"u": np.zeros(500)}, f"u - u^3 - {pull}*(u - mean(u))", vol, 1)
        return qm.expect(sde, "mean(u^2)", steps=100, budget=_PATHS, **_EULER)

    ours, seconds = cpu_timed(solve)
    theirs, peer = cpu_timed(lambda: blocked.particles(500, pull, vol, _PATHS, 100))
    require_agreement(ours.value, theirs, 7 * ours.stderr)
    return seconds, peer


def _assets(rng: Generator) -> Seconds:
    returns, vols = rng.normal(size=(400, 800)), rng.uniform(0.15, 0.35, 400)
    correlation = np.corrcoef(returns + rng.uniform(0.3, 1) * rng.normal(size=800))

    def solve() -> qm.Estimate:
        keywords = {"correlation": correlation, "parameters": {"vol": vols}}
        sde = qm.SDE({"s": np.full(400, 100)}, "0.05*s", "vol*s", 1, **keywords)
        return qm.expect(sde, "max(mean(s) - 100, 0)", steps=52, budget=_PATHS, **_EULER)

    ours, seconds = cpu_timed(solve)
    theirs, peer = cpu_timed(lambda: blocked.basket(vols, correlation, _PATHS, 52))
    require_agreement(ours.value, theirs, 7 * ours.stderr)
    return seconds, peer


def _sampled_book(rng: Generator) -> Seconds:
    xi, paths, data = rng.uniform(0.2, 0.6), 2**17, {"k": tuned.STRIKES}

    def solve() -> qm.Estimate:
        drift, diffusion = ["r*s", "2*(0.09 - v)", "s"], {"s": "sqrt(v)*s", "v": f"{xi}*sqrt(v)"}
        keywords = {"correlation": -0.5, "bounds": {"v": (0, None)}, "parameters": {"r": 0.05}}
        sde = qm.SDE({"s": 100, "v": 0.09, "a": 0}, drift, diffusion, 1, **keywords)
        book = {of: qm.payoff(f"exp(-r*t)*max({of} - k, 0)", data=data) for of in ("s", "a/t")}
        return qm.expect(sde, book, at=np.arange(1, 11) / 10, steps=100, budget=paths, **_EULER)

    ours, seconds = cpu_timed(solve)
    (theirs, _), peer = cpu_timed(lambda: tuned.book(paths, xi, 1))
    require_agreement(ours.value[-1, 0], theirs[900], 7 * ours.stderr[-1, 0])
    return seconds, peer


def _epidemic(rng: Generator) -> Seconds:
    sde = workloads.epidemic(rng.uniform(0.2, 0.4))[0]["sde"]
    dates = np.arange(1, 101) / 2
    _, seconds = cpu_timed(lambda: qm.expect(sde, "i", at=dates, budget=_PATHS, **_RUN))
    return seconds, cpu_timed(lambda: qm.simulate(sde, 100, _PATHS, **_RUN))[1]


def _bands(rng: Generator) -> Seconds:
    times, speed = np.linspace(0, 3, 301), rng.uniform(1, 2)
    laws = {"a": "uniform(0.5, 1)", "b": f"normal({speed}, 0.1)"}
    wave = lambda a, b: np.exp(-np.outer(a, times)) * np.cos(np.outer(b, times))  # noqa: E731
    fit = qm.approximate(qm.blackbox(wave, vectorized=True), laws, budget=256, **_RUN)
    points = rng.uniform(0.5, 1, 8192), rng.normal(speed, 0.1, 8192)
    _, seconds = cpu_timed(lambda: qm.quantile(fit, laws, [0.05, 0.95], budget=8192, **_RUN))
    return seconds, cpu_timed(lambda: np.quantile(fit(*points), [0.05, 0.95], axis=0))[1]


_WORK = [
    ("A book of 200 Heston calls to 0.02", "the specialist", _book, 0.5),
    ("A surface of 500 to 0.01", "the specialist", _surface, 0.5),
    ("That surface with ξ = 0.8", "its hardest option", _wild_surface, 5),
    ("500 particles on 100 steps and 4,096 paths", "blocked NumPy", _particles, 0.5),
    ("400 correlated assets on 52 steps and 4,096 paths", "blocked NumPy", _assets, 0.5),
    ("1,000 calls on 100 steps and 131,072 paths", "tuned numba", _sampled_book, 2),
    ("An epidemic by jumps on 100 dates", "`simulate`", _epidemic, 2),
    ("Two quantiles of each of 301 outputs of a surrogate", "`np.quantile`", _bands, 2),
]


def _row(number: int) -> list[str]:
    work, peer, measure, target = _WORK[number]
    rngs = map(np.random.default_rng, range(_DRAWS + 1))
    # The first draw fills caches and imports modules.
    ours, theirs = np.transpose(list(map(measure, rngs))[1:])
    ratio, goal = at_most(float(np.median(ours / theirs)), target)
    beside = f"{peer} {np.median(theirs):.2f} s"
    return [work, f"{np.median(ours):.2f} s", beside, ratio, f"{max(ours / theirs):.3g}", goal]


def rows() -> Iterator[list[str]]:
    """Yield the table. The pool's processes have one thread for BLAS."""
    submit = functools.partial(pool().submit, _row)
    yield from (submit(number).result() for number in range(len(_WORK)))
