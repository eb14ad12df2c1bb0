"""Derivatives of what a learned policy collects.

Under the best policy, a small change in when to stop is worth nothing to first order. So each path
keeps the date on which it stops, and only its reward is differentiated, as in Piterbarg's
"Computing deltas of callable Libor exotics in forward Libor models".
"""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from quietmc._base.errors import AccuracyWarning, InputError, warn
from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.model.sde import equation_of, freed
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.extrapolation import bias_after_halving
from quietmc._graph import fn
from quietmc._graph.calculus import frozen
from quietmc._graph.expr import Expr, substitute, variable
from quietmc._parts.build import as_algorithm
from quietmc._sampling.estimate import shaped
from quietmc._sampling.run import Run
from quietmc._sensitivities.problem import Collected, solve
from quietmc._sensitivities.request import Request
from quietmc._sensitivities.result import Sensitivities

#: With two numbers of dates, each gets this share of these options. Their noise alone then takes
#: three quarters of a tolerance, as it also blurs the change between them.
_SHARES = {"atol": 0.4, "rtol": 0.4, "budget": 0.5, "max_seconds": 0.5}
#: That of the dates' error where the price showed none.
_SLOWEST_ORDER = 0.5
#: If over this share of a pilot's paths stop on the first date, the dates do not resolve the way to
#: the boundary. Halving them then changes the derivatives far less than their error.
_OFTEN, _PILOT_PATHS = 0.05, 1024


class _Problem(Protocol):
    """What is read of a `Stopping`, which itself makes the policy."""

    process: Process
    dates: Floats
    reward: Expr
    steps: int | None
    _statement: dict[str, Any]

    def _restated(self, **changes: Any) -> "_Problem": ...


class Exercise(NamedTuple):
    """A problem, and when its policy stops: after a step, and at time 0."""

    problem: _Problem
    stops: Expr
    stops_at_once: bool
    #: Whether it stops at once, though the bracket allows that going on is better.
    is_close_call: bool = False
    #: For stopping at any time, the same on half the dates, and the order of their error.
    coarser: Any = None
    order: float = 0.0

    def sensitivities(self, wrt: object, method: str, options: Any) -> Sensitivities:
        """Return the derivatives of the policy's value, with any error of its dates."""
        if self.coarser is None:
            return self._on_own_dates(wrt, method, options)
        whole = Run(**{key: own for key, own in options.items() if key in _SHARES})
        shared = options | {
            key: _SHARES[key] * own for key, own in options.items() if key in _SHARES and own
        }
        if whole.budget:
            shared["budget"] = max(int(shared["budget"]), 2)
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            coarse = self.coarser._on_own_dates(wrt, method, shared)
        fine = self._on_own_dates(wrt, method, shared)
        return _with_bias(fine, coarse, self.order or _SLOWEST_ORDER, whole)

    def _on_own_dates(self, wrt: object, method: str, options: Any) -> Sensitivities:
        sde = self.problem._statement["sde"]
        request = Request(wrt, method, equation_of(sde).tables)
        for names in request.whole:
            if len(names) > 1 and names[0] not in sde.x0:
                raise InputError(
                    f"A second derivative must begin with a start value, got {names}. By "
                    "parameters alone it would depend on how the best policy changes."
                )
        # Neither a line nor a learned control follows a path that stops where a spline says.
        solver = as_algorithm({"name": "auto", "smoothing": False}, "expect")

        @functools.cache
        def stated(tables: str) -> Expectation:
            problem = self.problem._restated(sde=freed(sde, request.names, None, tables))
            process = self._collecting(problem)
            return Collected(
                process.sde,
                lambda _: process,
                (),
                process.scheme,
                problem.steps,
                reward=problem.reward,
            )

        if options.get("checkpoint") is not None:
            raise InputError("A policy's sensitivities take no checkpoint. Leave it out.")
        with Run(solver.name, **options) as run:
            for doubt in self._doubts(request):
                run.warn(doubt)
            return solve(stated, request, solver, run)

    def _doubts(self, request: Request) -> Iterator[str]:
        if self.is_close_call or (self.coarser and self._often_stops_on_first_date()):
            yield (
                "The start is so near the boundary of stopping that the best policy's derivatives "
                "may be far from these. Tighten the tolerance of optimal_stopping."
            )
        sde, rate = (self.problem._statement[key] for key in ("sde", "rate"))
        for name in {"r", "rate"}.intersection(request.names):
            if rate and rate == sde.parameters.get(name):
                yield (
                    f"The discount was given as a number, so it does not move with {name}. Give "
                    f"rate={name!r} to optimal_stopping."
                )

    def _often_stops_on_first_date(self) -> bool:
        """Say whether the boundary is within one step of a start that is outside it."""
        process, first = self.problem.process, float(self.problem.dates[0])
        stops = substitute([self.stops], {process.time: first})
        program = Chain(process._until(first), 1).program(stops)
        share = program.moments(Run(rng=0).stream().take(_PILOT_PATHS)).mean[0]
        return not self.stops_at_once and bool(share > _OFTEN)

    def _collecting(self, problem: _Problem) -> Process:
        """Return the process that pays the reward at the time when the policy stops."""
        process, learned = problem.process, self.problem.process
        if self.stops_at_once:
            starts = dict(zip(process.state, process.start, strict=True))
            at_once = substitute([problem.reward], {**starts, process.time: 0})
            return dataclasses.replace(process, payoffs=tuple(at_once))
        renamed = dict(
            zip([learned.time, *learned.state], [process.time, *process.state], strict=True)
        )
        (stops,) = substitute([self.stops], renamed)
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
    errors = np.ravel(np.hypot(fine.stderr, coarse.stderr))
    pairs = zip(changes, errors, strict=True)
    biases = np.array([bias_after_halving(change, error, order)[0] for change, error in pairs])
    run._alike = [span for span, _ in fine._tables.values()]
    missed = np.ravel(fine._figures()["error"]) + biases > run.tolerance(np.ravel(fine.value))
    doubts = fine.warnings
    if run.has_tolerance and missed.any():
        doubts += (
            f"The derivative by {fine.labels[np.argmax(missed)]} changes too much with the number "
            "of dates. Loosen the tolerance, or tighten that of optimal_stopping.",
        )
        warn(doubts[-1])
    bias = shaped(biases, np.shape(fine.value))
    return dataclasses.replace(
        fine,
        interval=(fine.interval[0] - bias, fine.interval[1] + bias),
        bias=bias if fine.bias is None else fine.bias + bias,
        converged=not doubts,
        warnings=doubts,
        evaluations=fine.evaluations + coarse.evaluations,
        seconds=fine.seconds + coarse.seconds,
    )
