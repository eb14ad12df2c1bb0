"""How closely each call keeps to `max_seconds`, on work that would take far longer."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from scipy import stats

import quietmc as qm
from benchmarks.measuring import at_most
from quietmc.testing import case

COLUMNS = [
    "Work, under `max_seconds=1`",
    "Runs",
    "Gave a result",
    "Least seconds",
    "Most",
    "Target",
]
_CAP, _EVALUATION = 1.0, 0.02
_ALGORITHMS = {
    "integrate": ["auto", "least-squares", "sobol", "plain", "salt"],
    "approximate": ["auto", "plain", "salt"],
    "expect": ["auto", "plain", "sobol", "mlmc", "towering", "direct", "hermite"],
    "sensitivities": ["auto"],
    "optimal_stopping": ["auto", "longstaff-schwartz", "pcv"],
    "parametric": ["auto", "hmc", "imc", "mc-greedy"],
}
_AIMS: list[dict[str, Any]] = [{}, {"atol": 1e-12}, {"budget": 10**11}]


class _DensityOnly(stats.rv_continuous):
    def _pdf(self, x: Any) -> Any:
        return 1 / (math.pi * math.e**x + math.pi * math.e**-x) * 2


def _slow(x: float, k: float = 0.0) -> float:
    time.sleep(_EVALUATION)
    return abs(x - k)


def _calls(f: Any, of_state: Any, of_two: Any) -> dict[str, Callable[..., Any]]:
    sde = qm.SDE({"x": 0.0}, "sin(x)", "1", horizon=1)
    return {
        "integrate": functools.partial(qm.integrate, f, "normal(0, 1)"),
        "approximate": functools.partial(qm.approximate, f, "normal(0, 1)"),
        "expect": functools.partial(qm.expect, sde, of_state),
        "sensitivities": functools.partial(qm.sensitivities, sde, of_state, "x"),
        "optimal_stopping": functools.partial(qm.optimal_stopping, sde, of_state, dates=3),
        "parametric": functools.partial(qm.parametric, of_two, "normal(0, 1)", {"k": (0, 1)}),
    }


def _runs(calls: dict[str, Callable[..., Any]]) -> Iterator[Callable[..., Any]]:
    for name, call in calls.items():
        for algorithm in _ALGORITHMS[name]:
            yield from (functools.partial(call, algorithm=algorithm, **aim) for aim in _AIMS)


def groups() -> dict[str, list[Callable[..., Any]]]:
    """Return the runs of each row."""
    box, formula = qm.blackbox(_slow), "abs(x - 0.3)"
    heston = qm.model(
        "heston", spot=100, variance=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7, rate=0.05
    )
    put = functools.partial(qm.optimal_stopping, heston, "max(100 - s, 0)", rate="r", workers=1)
    laws = [stats.exponnorm(1.5), stats.foldnorm(1.9), stats.norminvgauss(1, 0), _DensityOnly()]
    return {
        "Every call and algorithm, on a formula": list(
            _runs(_calls(formula, formula, "abs(x - k)"))
        ),
        "The same, on a black box of 20 ms": list(_runs(_calls(box, box, box))),
        "Laws with no quantile of their own": [
            functools.partial(qm.integrate, "abs(x)", law) for law in laws
        ],
        "A law whose density is itself an integral": [
            functools.partial(qm.integrate, "abs(x)", stats.studentized_range(3, 10))
        ],
        "Large problems": [
            case("ishigami").solve,
            functools.partial(case("keister-25").solve, algorithm="least-squares", atol=1e-9),
            functools.partial(case("heston-call").solve, steps=10**5),
            functools.partial(case("heston-call").solve, atol=1e-9),
            functools.partial(case("call-surface").solve, atol=1e-9),
            functools.partial(qm.parametric, "max(s - k, 0)", heston, {"k": (80, 120)}, atol=1e-5),
            *(functools.partial(put, dates=dates) for dates in (20, 73, 1000)),
        ],
    }


def timed_run(run: Callable[..., Any]) -> tuple[Any, float]:
    """Return the result or the refusal, and the seconds."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        try:
            result = run(max_seconds=_CAP, rng=1)
        except qm.InputError as refusal:
            result = refusal
    return result, time.perf_counter() - started


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for label, runs in groups().items():
        results, seconds = zip(*map(timed_run, runs), strict=True)
        answered = sum(not isinstance(result, qm.InputError) for result in results)
        least = f"{min(seconds):.2f}"
        yield [label, str(len(runs)), str(answered), least, *at_most(max(seconds), 1.2 * _CAP)]
