"""The default for early exercise: both bounds, refined until their bracket is tight."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import Algorithm, Bracket, Run, Stopping, Tally, critical_value
from quietmc.plugins.stopping.attempts import Attempt, Nested, OnGrid

_LEAST_BUDGET, _FIRST_PATHS, _HIGHEST_LEVEL = 32, 1024, 6


@dataclass(frozen=True)
class Auto(Algorithm):
    """A learned martingale, as the control of the lower bound and for a dual upper bound.

    Up to two states it comes from a grid. Beyond, it comes from regressions and inner paths.
    """

    name = "auto"

    def optimal_stopping(self, problem: Stopping, run: Run) -> Bracket:
        """Make finer attempts. The change in the lower bound between two measures the bias."""
        if (run.budget or _LEAST_BUDGET) < _LEAST_BUDGET:
            raise InputError(
                f"budget must be at least {_LEAST_BUDGET} to learn a policy and value it, got "
                f"{run.budget}."
            )
        learner = OnGrid(problem, run) if OnGrid.serves(problem, run) else Nested(problem, run)
        bias = 0.0 if problem.steps is None and math.isinf(problem.process.order) else None
        measures = problem.steps is None and bias is None
        work, earlier = 0.0, None
        for level in itertools.count():
            attempt = learner.attempt(level)
            tally, work = attempt.tally, work + attempt.work
            tally.grow(
                _FIRST_PATHS,
                max((run.budget or 10**9) - run.evaluations, 2)
                / (1 if run.budget and run.budget < 2**12 else 4),
            )
            forecast = learner.forecast(level + 1) if level < _HIGHEST_LEVEL else (0, math.inf)
            if measures and earlier is None and math.isfinite(forecast[1]):
                unlimited = run.budget is None and not run.out_of_time
                if unlimited or _affords_level(run, work, forecast, tally):
                    earlier = tally
                    continue
            while True:
                if earlier is not None:
                    bias = _bias(earlier, tally, problem.process.order)
                noise = critical_value(run.confidence, tally.freedom) * float(tally.stderr.mean())
                gap, tolerance = (
                    float(tally.value[1] - tally.value[0]) / 2,
                    float(run.tolerance(tally.value.mean())),
                )
                half_width = gap + noise + (bias or 0)
                run.report(
                    value=float(tally.value.mean()),
                    half_width=half_width,
                    plain_sd=float(tally.plain_sd[0]),
                    steps=attempt.steps,
                    gap=2 * gap,
                )
                stuck = gap + max((bias or 0) - 2 * noise, 0) > (
                    0.6 * tolerance if run.has_tolerance else noise
                )
                if half_width <= tolerance or not (tally.plain_sd.any() or bias):
                    return _result(problem, learner.name, attempt, bias)
                if stuck and _affords_level(run, work, forecast, tally):
                    break
                noisier = (
                    earlier
                    if earlier is not None and earlier.stderr[0] > 2 * tally.stderr[0]
                    else tally
                )
                worthwhile = run.fixed_budget is not None or noise > 0.05 * gap
                if not (
                    worthwhile
                    and _affords(run, work, noisier.count, _work(noisier))
                    and noisier.grow(2 * noisier.count, 2 * noisier.count)
                ):
                    return _result(problem, learner.name, attempt, bias)
                work += _work(noisier) / 2
            earlier = tally if measures else None
        raise AssertionError


def _work(tally: Tally) -> float:
    return tally.count * tally.program.cost


def _affords(run: Run, spent: float, samples: float, work: float) -> bool:
    in_time = run.seconds * (1 + work / max(spent, 1e8)) < run.max_seconds
    return (
        in_time
        and math.isfinite(work)
        and (
            run.evaluations + samples <= run.budget if run.budget else spent + work <= run.most_work
        )
    )


def _affords_level(run: Run, spent: float, forecast: tuple[int, float], tally: Tally) -> bool:
    """Say whether another level can be learned, with something left to value it."""
    samples, learning = forecast
    return _affords(run, spent, 2 * (samples + _FIRST_PATHS), 2 * learning + 4 * _work(tally))


def _bias(earlier: Tally, later: Tally, order: float) -> float:
    """Return a bound that holds down to three quarters of the scheme's order."""
    change = math.hypot(
        later.value[0] - earlier.value[0], 0.8 * np.hypot(earlier.stderr[0], later.stderr[0])
    )
    if not (earlier.plain_sd.any() or later.plain_sd.any()):
        change = abs(later.moments.mean[-1] - earlier.moments.mean[-1])
    return change / (2 ** (0.75 * order) - 1)


def _result(problem: Stopping, method: str, attempt: Attempt, bias: float | None) -> Bracket:
    return problem.bracket(
        attempt.tally,
        attempt.continuation,
        attempt.states,
        size=attempt.size,
        dual=True,
        bias=bias,
        scheme=problem.process.scheme.name,
        steps=attempt.steps,
        values=method,
    )
