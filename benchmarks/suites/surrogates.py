"""Surrogates from few runs beside OpenTURNS' sparse chaos, and their indices beside SALib's."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import quietmc as qm
from benchmarks.measuring import at_least, at_most, pool, timed
from benchmarks.peers import sparse_chaos
from benchmarks.simulators import STANDARD, Simulator, simulator

COLUMNS = ["Function", "50 runs", "100 runs", "200 runs", "Figure", "Target"]
#: No rule of the fit was tuned on these.
OTHERS = (
    *("Friedman10D", "Flood", "Sulfur", "UndampedOscillator", "Dette8D", "DetteCurved"),
    *("RSSpeedReducerShaft", "MorrisM", "SobolLevitan", "GenzGaussian"),
)
_RUNS, _SEEDS = (50, 100, 200), range(3)
#: Errors below this share of the spread count as equal.
_EXACT = 1e-6


@functools.cache
def _indices(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and total indices from 130,000 runs an input, and their errors."""
    own = simulator(name)
    found = [
        stats.sobol_indices(func=lambda x: own.f(x.T), n=2**15, dists=own.laws, rng=seed)
        for seed in range(4)
    ]
    figures = np.array([[each.first_order, each.total_order] for each in found])
    return figures.mean(axis=0), 2 * figures.std(axis=0, ddof=1)


def _salib_widths(own: Simulator, runs: int, seed: int) -> np.ndarray:
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    count = len(own.laws)
    unit = {"num_vars": count, "names": list(map(str, range(count))), "bounds": [[0, 1]] * count}
    options = {"calc_second_order": False, "seed": seed + 1}
    ranks = sampling.sample(unit, max(round(runs / (count + 2)), 2), **options)
    found = analysis.analyze(unit, own.f(own.at_ranks(ranks)), **options)
    return 2 * np.array([found["S1_conf"], found["ST_conf"]])


def _trial(name: str, runs: int, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    own, options = simulator(name), {"rng": seed, "workers": 1}
    x, fresh = own.sobol(runs, seed), own.sobol(4096, 99)
    table, truth = qm.runs(x, own.f(x)), own.f(fresh)
    fits = [
        qm.approximate(
            qm.blackbox(own.of_columns, vectorized=True), own.laws, budget=runs, **options
        ),
        qm.approximate(table, own.laws, **options),
        sparse_chaos.fit(x, own.f(x), own.laws),
    ]
    errors = [np.sqrt(np.mean((fit(fresh) - truth) ** 2)) for fit in fits]
    (indices, slack), held, widths = _indices(name), [], []
    for fit in fits[:2]:
        found = fit.sobol_indices()
        low, high = np.stack([found.first_interval, found.total_interval], axis=1)
        held.append(np.all((low - slack <= indices) & (indices <= high + slack)))
        widths.append(high - low)
    with np.errstate(all="ignore"):
        narrower = _salib_widths(own, runs, seed) / widths[0]
    return {
        "errors": np.array(errors) / truth.std(),
        "held": held,
        "narrower": np.nanmedian(narrower),
        "stated": fits[1].error / max(errors[1], 1e-300),
    }


def _table(names: tuple[str, ...], title: str) -> Iterator[list[str]]:
    cases = list(itertools.product(names, _RUNS, _SEEDS))
    trials = list(pool().map(_trial, *zip(*cases, strict=True), chunksize=len(_RUNS) * len(_SEEDS)))
    errors = np.array([own["errors"] for own in trials]).reshape(len(names), len(_RUNS), -1, 3)
    medians = np.median(errors, axis=2)
    for name, row in zip(names, medians, strict=True):
        yield [name, *(" / ".join(f"{own:.2g}" for own in cell) for cell in row), "", ""]
    floored, blank = np.maximum(medians, _EXACT), [""] * len(_RUNS)
    for place, design in enumerate(["our design", "its rows"]):
        ratios = floored[..., place] / floored[..., 2]
        yield [
            f"{title}: ours over theirs, on {design}",
            *blank,
            *at_most(stats.gmean(ratios, axis=None), 0.7),
        ]
        yield ["The same in the worst cell", *blank, *at_most(ratios.max(), 2)]
    held = np.mean([own["held"] for own in trials])
    yield ["Fits whose index intervals all held", *blank, *at_least(held, 0.93)]
    narrower = float(np.median([own["narrower"] for own in trials]))
    yield ["SALib's interval over ours, at the median", *blank, *at_least(narrower, 5)]
    low, middle = np.quantile([own["stated"] for own in trials], [0.05, 0.5])
    yield [
        "`error` over the true error: median, and 5% point",
        *blank,
        f"{middle:.2g}, and {low:.2g}",
        "",
    ]


def _speed() -> Iterator[list[str]]:
    seconds = []
    for own in map(simulator, STANDARD):
        x = own.sobol(500, 0)
        table = qm.runs(x, y := own.f(x))
        with warnings.catch_warnings(action="ignore"):
            ours = timed(functools.partial(qm.approximate, table, own.laws))[1]
        quicker = functools.partial(sparse_chaos.fit, x, y, own.laws, hyperbolic=False)
        seconds.append([ours, timed(quicker)[1]])
    ours, theirs = np.transpose(seconds)
    cells = [f"ours {np.median(ours):.2g} s", f"theirs {np.median(theirs):.2g} s"]
    worst = f"{(theirs / ours).min():.2g} at worst"
    yield [
        "Their time over ours at 500 runs",
        *cells,
        worst,
        *at_least(np.median(theirs / ours), 10),
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    yield from _table(STANDARD, "These seven")
    yield from _table(OTHERS, "These ten")
    yield from _speed()
