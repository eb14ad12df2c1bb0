"""Rare events beside OpenTURNS, peaks beside vegas, and quantiles beside sorted samples."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import quietmc as qm
from benchmarks.measuring import at_least, at_most, pool, timed, verdict
from benchmarks.peers import rare_events
from tests.generated import drawn

COLUMNS = ["Problem", "quietmc", "Beside", "Ratio", "Target"]
#: Each is a function of standard normals, with their number and its chance of being negative.
EVENTS: dict[str, tuple[Callable[..., Any], int, float]] = {
    "Four branches": (
        lambda x, y: np.minimum(3 + 0.1 * (x - y) ** 2 - abs(x + y) / 2**0.5, 18**0.5 - abs(x - y)),
        2,
        4.45733149e-3,
    ),
    "Cantilever": (
        lambda w, h: 6000 / 325 - 74769.23 * (1000 + 200 * w) / (250 + 37.5 * h) ** 3,
        2,
        9.5138132e-3,
    ),
    "Bar": (lambda y, f: 250 + 25 * y - (70 + 7 * f) / (250 * np.pi * 0.025**2), 2, 9.51683516e-5),
    "Hat": (lambda x, y: 0.5 * (x - 2) ** 2 - 1.5 * (y - 5) ** 3 - 3, 2, 2.87453761e-5),
    "A plane in 50 inputs": (lambda *x: 6 - sum(x) / 50**0.5, 50, 9.86587645e-10),
}
_SEEDS, _DRAW = range(1000, 1200), 1008
_ISHIGAMI = "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)", dict.fromkeys("abc", "uniform(-pi, pi)")
_CLAIMS = qm.SDE(
    {"s": 0},
    horizon=1,
    events=[qm.event(rate=10, draw={"c": "lognormal(0, 1.5)"}, set={"s": "s + c"})],
)
_ASSET = qm.model("black-scholes", spot=100, vol=0.2, rate=0, horizon=2)
_LOW_SPOT = 100 * math.exp(-0.02 + 0.2 * stats.norm.ppf(0.005))
_PLAIN_SAMPLES = 2**22


def _put(spot: Any) -> Any:
    score = np.log(100 / spot) / 0.2 + 0.1
    return 100 * stats.norm.cdf(score) - spot * stats.norm.cdf(score - 0.2)


#: Each has a call, its truth, and the tolerance at which its coverage is measured. Ishigami's
#: truths are from quadrature, and the claims' from the Fourier transform of the sum.
QUANTILES: dict[str, tuple[Callable[..., Any], Any, float]] = {
    "Ishigami's three quantiles": (
        functools.partial(qm.quantile, *_ISHIGAMI, [0.05, 0.95, 0.999]),
        np.array([-2.299397, 9.299397, 16.092175]),
        3e-3,
    ),
    "The claims' quantile": (functools.partial(qm.quantile, "s", _CLAIMS, 0.995), 175.082, 0.01),
    "The claims' shortfall": (functools.partial(qm.shortfall, "s", _CLAIMS, 0.995), 261.751, 0.01),
    "A nested loss": (
        functools.partial(qm.quantile, "max(100 - s, 0)", _ASSET, 0.995, date=1),
        _put(_LOW_SPOT),
        0.02,
    ),
}


def _holds(result: Any, truth: Any) -> float:
    return float(np.mean((result.interval[0] <= truth) & (truth <= result.interval[1])))


def _event_trial(name: str, seed: int) -> tuple[float, int]:
    g, inputs, truth = EVENTS[name]
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        result = qm.probability(
            qm.blackbox(g, True), ["normal(0, 1)"] * inputs, below=0, rtol=0.1, rng=seed, workers=1
        )
    return _holds(result, truth), result.evaluations


def _modes_trial(number: int) -> bool:
    return drawn("modes", _DRAW, number).attempt(rng=number, workers=1).miss <= 1


def _events() -> Iterator[list[str]]:
    for name, (g, inputs, truth) in EVENTS.items():
        held, counts = np.transpose(list(pool().map(functools.partial(_event_trial, name), _SEEDS)))
        ours, of_rows = (
            f"{np.median(counts):,.0f} runs, and {counts.max():,.0f} at worst",
            lambda x, g=g: g(*x.T),
        )
        subset = rare_events.subset_sampling(of_rows, inputs, 0.1)
        yield [
            f"{name}, to 10%",
            ours,
            f"subset sampling {subset:,}",
            *at_least(subset / np.median(counts), 10),
        ]
        value, count = rare_events.form_and_importance(of_rows, inputs, 0.1)
        is_right = abs(value / truth - 1) < 0.2
        figure = at_least(count / np.median(counts), 0.5) if is_right else ["it is wrong", ""]
        yield ["The same", "", f"FORM with importance sampling {count:,}", *figure]
        yield [
            "Intervals that held, of 200",
            f"{held.mean():.1%}",
            "",
            *verdict(at_least(held.mean(), 0.92)),
        ]
    held = np.mean(list(pool().map(_modes_trial, range(400), chunksize=10)))
    yield [
        "The same of 400 generated events with 2 to 6 modes",
        f"{held:.1%}",
        "",
        *verdict(at_least(held, 0.92)),
    ]


def _peaks() -> Iterator[list[str]]:
    for inputs, centre, sd in ((4, 0.4, 0.02), (8, 0.5, 0.07)):

        def peak(x: np.ndarray, centre: float = centre, sd: float = sd) -> np.ndarray:
            return stats.norm.pdf(x, centre, sd).prod(axis=1)

        solve = functools.partial(
            qm.integrate, qm.blackbox(peak, True), qm.iid("uniform(0, 1)", inputs)
        )
        results = [solve(rtol=0.01, rng=seed) for seed in _SEEDS[:10]]
        counts, theirs = (
            [own.evaluations for own in results],
            rare_events.vegas_on_cube(peak, inputs, 0.01),
        )
        held = sum(_holds(own, 1) for own in results)
        ours = f"{np.median(counts):,.0f}, and {max(counts):,} at worst; {held:.0f} of 10 held"
        yield [
            f"A peak in {inputs} inputs, to 1%",
            ours,
            f"vegas {theirs:,}",
            *at_least(theirs / np.median(counts), 1),
        ]


def _ishigami(rng: np.random.Generator) -> np.ndarray:
    a, b, c = rng.uniform(-np.pi, np.pi, (3, _PLAIN_SAMPLES))
    return np.sin(a) * (1 + 0.1 * (c * c) ** 2) + 7 * np.sin(b) ** 2


def _claims(rng: np.random.Generator) -> np.ndarray:
    ends = np.cumsum(rng.poisson(10, _PLAIN_SAMPLES))
    return np.diff(np.append(0, np.cumsum(rng.lognormal(0, 1.5, ends[-1])))[np.append(0, ends)])


def _plain_seconds(
    draw: Callable[..., np.ndarray], levels: list[float], *, is_shortfall: bool
) -> float:
    """Return the time that sorted samples would take to 0.1%, scaled from four million."""
    values, seconds = timed(lambda: np.sort(draw(np.random.default_rng(0))))
    needs = []
    for level in levels:
        step = min(level, 1 - level) / 10
        low, value, high = np.quantile(values, [level - step, level, level + step])
        sd = math.sqrt(level * (1 - level)) * (high - low) / (2 * step)
        if is_shortfall:
            excess = np.maximum(values - value, 0) / (1 - level)
            value, sd = value + excess.mean(), excess.std()
        needs.append((1.96 * sd / (1e-3 * value)) ** 2)
    return seconds * max(needs) / _PLAIN_SAMPLES


def _quantile_trial(name: str, seed: int) -> tuple[float, int, float]:
    solve, truth, rtol = QUANTILES[name]
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        result = solve(rtol=rtol, rng=seed, workers=1)
    return _holds(result, truth), result.evaluations, result.seconds


def _nested_paths(half_width: float) -> float:
    """Return the fewest inner paths in all, by Gordy and Juneja's first-order bias."""
    spots = _LOW_SPOT * np.exp(np.array([-1e-3, 0, 1e-3]))
    densities = (
        stats.lognorm(0.2, scale=100 * math.exp(-0.02)).pdf(spots)
        * 2e-4
        / (_put(spots - 1e-4) - _put(spots + 1e-4))
    )
    ends = np.multiply.outer(
        spots, np.exp(-0.02 + 0.2 * stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5))
    )
    spreads = densities * np.maximum(100 - ends, 0).var(axis=1)
    bias = abs((spreads[2] - spreads[0]) / (_put(spots[2]) - _put(spots[0]))) / (2 * densities[1])
    outer = (1.96 * math.sqrt(0.995 * 0.005) / densities[1] / (2 * half_width / 3)) ** 2
    return float(outer * bias / (half_width / 3))


def _quantiles() -> Iterator[list[str]]:
    plain = {
        "Ishigami's three quantiles": _plain_seconds(
            _ishigami, [0.05, 0.95, 0.999], is_shortfall=False
        ),
        "The claims' quantile": _plain_seconds(_claims, [0.995], is_shortfall=False),
        "The claims' shortfall": _plain_seconds(_claims, [0.995], is_shortfall=True),
    }
    for name, (solve, truth, rtol) in QUANTILES.items():
        trials = np.array(list(pool().map(functools.partial(_quantile_trial, name), _SEEDS[:60])))
        yield [
            f"{name} to {rtol:.1%}: intervals that held, on 60 seeds",
            f"{trials[:, 0].mean():.1%}",
            "",
            *verdict(at_least(trials[:, 0].mean(), 0.93)),
        ]
        if name in plain:
            seconds = [solve(rtol=1e-3, rng=seed).seconds for seed in range(3)]
            ours = f"{np.median(seconds):.2g} s, and {max(seconds):.2g} s at worst"
            yield [
                "The same to 0.1%",
                ours,
                f"sorting {plain[name]:.2g} s",
                *at_least(plain[name] / np.median(seconds), 20),
            ]
        else:
            paths, theirs = np.median(trials[:, 1]), _nested_paths(rtol * truth)
            ours = f"{paths:,.0f} paths in {np.median(trials[:, 2]):.2g} s"
            yield [
                "The same",
                ours,
                f"nested sampling {theirs:,.0f} paths",
                *at_least(theirs / paths, 50),
            ]


def _ruin() -> Iterator[list[str]]:
    events = [
        qm.event(rate=1, draw={"c": "exponential(1)"}, set={"u": "u - c"}),
        qm.event(when="u < 0", stop=True),
    ]
    insurer, truth = (
        qm.SDE({"u": 102.5}, drift="1.25", horizon=1500, events=events),
        0.8 * math.exp(-20.5),
    )
    results = [qm.probability("u", insurer, below=0, rtol=0.01, rng=seed) for seed in _SEEDS[:10]]
    seconds, held = [own.seconds for own in results], sum(_holds(own, truth) for own in results)
    ours = f"{np.median(seconds):.2g} s, and {max(seconds):.2g} s at worst; {held:.0f} of 10 held"
    yield [
        "Ruin at a chance of 1e-9, to 1%",
        ours,
        "",
        *verdict(at_most(float(np.median(seconds)), 2)),
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for part in (_events, _peaks, _quantiles, _ruin):
        yield from part()
