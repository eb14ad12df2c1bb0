"""Means from 512 runs beside one Sobol sequence, and a coarse mesh as a control."""

import functools
import warnings
from collections.abc import Iterator

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_least, at_most, pool, race
from benchmarks.simulators import simulator
from quietmc.plugins.greedy.heat import temperature

COLUMNS = ["Work", "Result", "Figure", "Target"]
_RUNS, _SEEDS, _SOBOL_SEEDS = 512, range(100, 106), range(32)
#: One solves an optimisation at each point, which rules out a truth. The other is constant.
_LEFT_OUT = ("SolarCell", "LinkletterInert")
_PLATE = {"period": "uniform(0.5, 2)", "shift": "normal(0, 1)"}
_AMPLITUDE, _COARSE_CELLS = 8, 8
_FINE_CELLS = 64


def _trial(name: str) -> tuple[float, int, int]:
    """Return our error over Sobol's, and how many intervals held and claimed to."""
    warnings.simplefilter("ignore")
    own = simulator(name)
    means = [own.f(own.sobol(2**16, seed)).mean() for seed in range(50, 54)]
    truth, slack = np.mean(means), np.std(means, ddof=1)
    plain = [own.f(own.sobol(_RUNS, seed)).mean() for seed in _SOBOL_SEEDS]
    box = qm.blackbox(own.of_columns, vectorized=True)
    results = [qm.integrate(box, own.laws, budget=_RUNS, rng=k, workers=1) for k in _SEEDS]
    ours, theirs = (np.sqrt(np.mean((x - truth) ** 2)) for x in ([r.value for r in results], plain))
    held = sum(r.interval[0] - slack <= truth <= r.interval[1] + slack for r in results)
    return ours / theirs, held, sum(r.converged for r in results)


def _means() -> Iterator[list[str]]:
    import uqtestfuns

    names = [name for name in uqtestfuns.list_functions(tabulate=False) if name not in _LEFT_OUT]
    names = [name for name in names if len(simulator(name).laws) >= 5]
    ratios, held, claimed = np.transpose(list(pool().map(_trial, names)))
    runs, worst = len(names) * len(_SEEDS), np.argmax(ratios)
    result = f"lower on {np.sum(ratios < 1)} of {len(names)}; {ratios[worst]:.2g} on {names[worst]}"
    yield [
        "Our error over one Sobol sequence's, at the median",
        result,
        *at_most(np.median(ratios), 1),
    ]
    fewest = f"{held.min():.0f} of {len(_SEEDS)} on {names[np.argmin(held)]}"
    result = f"{claimed.sum():.0f} of {runs} runs converged; the fewest that held were {fewest}"
    yield ["The share of all intervals that held", result, *at_least(held.sum() / runs, 0.93)]


def _plate() -> Iterator[list[str]]:
    fine, coarse = (
        functools.partial(temperature, mu=_AMPLITUDE, cells=own)
        for own in (_FINE_CELLS, _COARSE_CELLS)
    )
    seconds = race(*(lambda f=f: [f(1.0, 0.0) for _ in range(20)] for f in (fine, coarse)))
    cost = seconds[1] / seconds[0]
    controls = [qm.control(qm.blackbox(lambda period, shift: coarse(period, shift)), cost=cost)]
    box = qm.blackbox(lambda period, shift: fine(period, shift))
    for algorithm, budget in (("plain", 1000), ("auto", 64), ("auto", 256)):
        solve = functools.partial(qm.integrate, box, _PLATE, algorithm=algorithm, rng=1)
        helped = solve(controls=controls, budget=budget)
        alone = solve(budget=5 * budget)
        widths = [own.interval[1] - own.value for own in (helped, alone)]
        result = f"±{widths[0]:.2g}, and ±{widths[1]:.2g} on {5 * budget} with none"
        work = f"The plate by `{algorithm}` on {budget} runs, with a control that costs {cost:.2g}"
        yield [work, result, *at_most(widths[0] / widths[1], 1)]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    yield from _means()
    yield from _plate()
