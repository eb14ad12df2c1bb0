"""Derivatives of what a learned policy collects.

Under the best policy, a small change in when to stop is worth nothing to first order. So each path
keeps the date on which it stops, and only its reward is differentiated, as in Piterbarg's
"Computing deltas of callable Libor exotics in forward Libor models".
"""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Algorithm,
    Chain,
    Expectation,
    Pilot,
    Process,
    Run,
    Sensitivities,
    as_algorithm,
    bias_after_halving,
    fn,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    Assessment,
    Cause,
    Exercise,
    Request,
    Restatable,
    Solver,
    conclude,
    equation_of,
    freed,
    frozen,
)
from quietmc.plugins.derivatives.solver import Collected, Derivatives

#: With two numbers of dates, each gets this share of the tolerance. Their noise alone then takes
#: three quarters of it, as it also blurs the change between them.
_SHARE = 0.4
#: The order that is assumed for the dates' error where the price showed none.
_SLOWEST_ORDER = 0.5
#: The dates do not resolve the way to the boundary if, of a pilot's _PILOT_PATHS paths, the share
#: that stop on the first date > _OFTEN. Halving the dates then changes the derivatives far less
#: than their error.
_OFTEN, _PILOT_PATHS = 0.05, 1024


@dataclass(frozen=True)
class PolicyDerivatives(Solver):
    """Differentiates the reward, with the date on which each path stops held fixed."""

    name = "policy-sensitivities"

    @property
    def algorithm(self) -> Algorithm:
        """Neither a line nor a learned control follows a path that stops where a spline says."""
        return cast("Algorithm", as_algorithm({"name": "auto", "smoothing": False}, "expect"))

    def solve(self, exercise: Exercise, wrt: object, method: str, run: Run) -> Sensitivities:
        """Return the derivatives of a policy's value, with any error of its dates."""
        if exercise.coarser is None:
            return self._on_own_dates(exercise, wrt, method, run)
        tolerance = _SHARE * run.atol, _SHARE * run.rtol
        coarse, fine = (
            self._on_own_dates(policy, wrt, method, run.child(share, tolerance=tolerance))
            for policy, share in ((exercise.coarser, 0.5), (exercise, 1.0))
        )
        return _with_bias(fine, coarse, exercise.order or _SLOWEST_ORDER, run)

    def _on_own_dates(
        self, exercise: Exercise, wrt: object, method: str, run: Run
    ) -> Sensitivities:
        sde = exercise.problem._statement["sde"]
        request = Request(wrt, method, equation_of(sde).tables, equation_of(sde).shapes)
        for names in request.whole:
            if len(names) > 1 and names[0] not in sde.x0:
                raise InputError(
                    f"A second derivative must begin with a start value, got {names}. By "
                    "parameters alone it would depend on how the best policy changes."
                )

        @functools.cache
        def stated(tables: str) -> Expectation:
            problem = exercise.problem._restated(sde=freed(sde, request.names, None, tables))
            process = _collecting(exercise, problem)
            fields = process.sde, lambda _: process, (), process.scheme, problem.steps
            return Collected(*fields, reward=problem.reward)

        for doubt in _doubts(exercise, request):
            run.warn(doubt)
        return Derivatives().solve(stated, request, self.algorithm, run)


def _doubts(exercise: Exercise, request: Request) -> Iterator[str]:
    if exercise.is_close_call or (exercise.coarser and _often_stops_on_first_date(exercise)):
        yield (
            "The start is so near the boundary of stopping that the best policy's derivatives "
            "may be far from these. Tighten the tolerance of optimal_stopping."
        )
    sde, rate = (exercise.problem._statement[key] for key in ("sde", "rate"))
    for name in {"r", "rate"}.intersection(request.names):
        if rate and rate == sde.parameters.get(name):
            yield (
                f"The discount was given as a number, so it does not move with {name}. Give "
                f"rate={name!r} to optimal_stopping."
            )


def _often_stops_on_first_date(exercise: Exercise) -> bool:
    """Say whether the boundary is within one step of a start that is outside it."""
    process, first = exercise.problem.process, float(exercise.problem.dates[0])
    stops = substitute([exercise.stops], {process.time: first})
    program = Chain(process._until(first), 1).program(stops)
    share = program.moments(Pilot._of_problem()._samples(_PILOT_PATHS)).mean[0]
    return not exercise.stops_at_once and bool(share > _OFTEN)


def _collecting(exercise: Exercise, problem: Restatable) -> Process:
    """Return the process that pays the reward at the time when the policy stops."""
    process, learned = problem.process, exercise.problem.process
    if exercise.stops_at_once:
        starts = dict(zip(process.state, process.start, strict=True))
        at_once = substitute([problem.reward], {**starts, process.time: 0})
        return dataclasses.replace(process, payoffs=tuple(at_once))
    renamed = dict(zip([learned.time, *learned.state], [process.time, *process.state], strict=True))
    (stops,) = substitute([exercise.stops], renamed)
    has_stopped, paid = variable("has stopped"), variable("the reward")
    now = frozen(process.later(stops)) * (1 - has_stopped)
    collecting = process.extended(
        [has_stopped, paid],
        [0, 0],
        [has_stopped + now, fn.where(now, process.later(problem.reward), paid)],
    )
    return dataclasses.replace(collecting, payoffs=(paid,), has_triggers=True)


def _with_bias(fine: Sensitivities, coarse: Sensitivities, order: float, run: Run) -> Sensitivities:
    """Return derivatives whose intervals allow for their change from half as many dates."""
    changes = np.ravel(fine.value - coarse.value)
    pairs = zip(changes, np.ravel(np.hypot(fine.stderr, coarse.stderr)), strict=True)
    biases = np.array([bias_after_halving(change, error, order)[0] for change, error in pairs])
    concluded = conclude(
        run.child(output_groups=[span for span, _ in fine._tables.values()]),
        Assessment.of_result(fine).without(Cause.TOLERANCE).with_bias(biases),
        np.shape(fine.value),
        gain=np.ravel(fine.variance_reduction),
        native=fine.native,
        advice="If it changes too much with the number of dates, tighten optimal_stopping instead.",
    )
    return run._amended(
        fine, interval=concluded.interval, bias=concluded.bias, history=fine.history
    )
