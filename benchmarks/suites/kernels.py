"""The time that sampling takes beside tuned numba, and what lanes with no work cost."""

import functools
import json
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import quietmc as qm
from benchmarks import workloads
from benchmarks.measuring import at_most, cpu_timed, in_new_process, require_agreement, unrated
from benchmarks.peers import tuned
from quietmc import _core

COLUMNS = ["Work", "A path", "Beside", "Our time over theirs", "At worst", "Interpreted", "Target"]
_DRAWS = 7
_PLAIN: dict[str, Any] = {"algorithm": "plain", "scheme": "euler", "workers": 1}
_AVX2 = {
    "QUIETMC_SIMD": "avx2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "OPENBLAS_CORETYPE": "Haswell",
}
#: Our seconds a path and the other's, for a factor on one parameter and a seed.
Trial = Callable[[float, int], tuple[float, float]]


def _sampled(call: Callable[..., Any], **arguments: Any) -> tuple[Any, float]:
    """Return a call's result, and the CPU time that the core spent on each of its paths."""
    seconds, moments = [], _core.moments

    def timed(*given: Any) -> Any:
        started = time.process_time()
        summary = moments(*given)
        seconds.append(time.process_time() - started)
        return summary

    with mock.patch.object(_core, "moments", timed):
        result = call(**_PLAIN | arguments)
    return result, sum(seconds) / arguments["budget"]


def _beside_numba(state: Any, peer: Any, usual: float, paths: int, factor: float, seed: int) -> Any:
    call, arguments = qm.expect, state(usual * factor)[0]
    if peer is tuned.libor_deltas:
        call = functools.partial(qm.sensitivities, wrt=list(arguments["sde"].x0), method="adjoint")
    ours, seconds = _sampled(call, **arguments, budget=paths, rng=seed)
    (means, errors), theirs = cpu_timed(lambda: peer(paths, usual * factor, seed))
    last = -np.size(ours.value)
    gaps = (np.ravel(ours.value) - means[last:]) / (
        np.hypot(np.ravel(ours.stderr), errors[last:]) + 1e-4
    )
    require_agreement(np.abs(gaps).max(), 0, 6)
    return seconds, theirs / paths


def _sobol(factor: float, seed: int) -> Any:
    given = workloads.heston(0.3 * factor)[0] | {"budget": 2**19, "rng": seed}
    return [_sampled(qm.expect, **given, algorithm=name)[1] for name in ("sobol", "plain")]


def _vegas(factor: float, seed: int) -> Any:
    axes = np.linspace(0, 1, 20), np.linspace(50, 180, 40)
    vol = qm.table(axes, 0.2 * factor * np.outer(1 + axes[0] / 5, (axes[1] / 100) ** -0.3))
    sde = qm.model("local-volatility", spot=100, vol=vol)
    given = {"sde": sde, "payoff": "max(s - 100, 0)", "steps": 100, "budget": 2**16, "rng": seed}
    return _sampled(qm.sensitivities, **given, wrt="vol")[1], _sampled(qm.expect, **given)[1]


def _stopping(factor: float, seed: int) -> Any:
    """At a drift of 1, a wall at 1 is met after a mean time of 1, and one at 1,000 never is."""
    walls = ([qm.event(when=f"x > {level}", stop=True)] for level in (1, 1000))
    models = (qm.SDE({"x": 0}, 1, factor, horizon=10, events=events) for events in walls)
    given = {"payoff": "x", "steps": 200, "budget": 2**17, "rng": seed}
    return [_sampled(qm.expect, sde=sde, **given)[1] for sde in models]


_RACES = [
    ("Heston", workloads.heston, tuned.heston, 0.3, 2**19, 1),
    ("A basket of 50", workloads.basket, tuned.basket, 1, 2**14, 1),
    ("Forward rates", workloads.libor, tuned.libor, 0.2, 2**16, 1.1),
    ("Their 80 deltas", workloads.libor, tuned.libor_deltas, 0.2, 2**15, 1.5),
    ("A book of 1,000", workloads.book, tuned.book, 0.3, 2**18, 1.5),
]
_WORK: list[tuple[str, str, Trial, float]] = [
    *((x[0], "tuned numba", functools.partial(_beside_numba, *x[1:5]), x[5]) for x in _RACES),
    (
        "An epidemic by jumps",
        "Gillespie's method in numba",
        functools.partial(_beside_numba, workloads.epidemic, tuned.epidemic, 0.3, 2**13),
        1,
    ),
    ("Heston on Sobol points", "plain paths", _sobol, 1.3),
    ("800 vegas of a table", "the price", _vegas, 4),
    ("Paths that stop after a tenth of the horizon", "paths that never stop", _stopping, 0.25),
]


def measure() -> None:
    """Print both sides' seconds a path, by work and by draw. The first draw compiles the peer."""
    factors = np.random.default_rng(0).uniform(0.7, 1.3, _DRAWS + 1).tolist()
    draws = [list(map(trial, factors, range(1, _DRAWS + 2)))[1:] for _, _, trial, _ in _WORK]
    print(json.dumps(draws))


def _measured(**variables: str) -> np.ndarray:
    script = f"import warnings, {__name__} as x; warnings.simplefilter('ignore'); x.measure()"
    return np.array(json.loads(in_new_process(script, OPENBLAS_NUM_THREADS="1", **variables)))


def rows() -> Iterator[list[str]]:
    """Yield the table. "Interpreted" is our time with no generated code, over that with it."""
    widest = {"AVX-512": {}} if _core.simd_level() == "avx512" else {}
    for level, variables in (widest | {"AVX2": _AVX2}).items():
        usual, interpreted = _measured(**variables), _measured(**variables, QUIETMC_JIT="off")
        gains = np.median(interpreted[..., 0] / usual[..., 0], axis=1)
        for (work, peer, _, target), seconds, gain in zip(_WORK, usual, gains, strict=True):
            (ours, theirs), ratios = 1e9 * np.median(seconds, axis=0), np.divide(*seconds.T)
            ratio, goal = at_most(float(np.median(ratios)), target)
            beside, figures = f"{peer} {theirs:,.0f} ns", (f"{ratios.max():.3g}", f"{gain:.2f}")
            yield [f"{work}, {level}", f"{ours:,.0f} ns", beside, ratio, *figures, goal]
        mean = unrated(float(np.exp(np.log(gains[: len(_RACES)]).mean())))[0]
        yield [f"The geometric mean of the first five, {level}", "", "", "", "", mean, "≥ 1.3"]
