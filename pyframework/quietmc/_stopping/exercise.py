"""Derivatives of what a learned policy collects.

Under the best policy, a small change in when to stop is worth nothing to first order. So each path
keeps the date on which it stops, and only its reward is differentiated, as in Piterbarg's
"Computing deltas of callable Libor exotics in forward Libor models".
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

from quietmc._base.errors import InputError
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.process import Process
from quietmc._diffusion.sde import freed
from quietmc._graph import fn
from quietmc._graph.calculus import frozen
from quietmc._graph.expr import Expr, substitute, variable
from quietmc._parts.build import as_algorithm
from quietmc._sampling.run import Run
from quietmc._sensitivities.problem import solve
from quietmc._sensitivities.request import Request
from quietmc._sensitivities.result import Sensitivities


class _Problem(Protocol):
    """What is read of a `Stopping`, which itself makes the policy."""

    process: Process
    reward: Expr
    steps: int | None
    _statement: dict[str, Any]

    def _restated(self, **changes: Any) -> "_Problem": ...


class Exercise(NamedTuple):
    """A problem, and when its policy stops: after a step, and at time 0."""

    problem: _Problem
    stops: Expr
    stops_at_once: bool

    def sensitivities(self, wrt: object, method: str, options: Any) -> Sensitivities:
        """Return the derivatives of the policy's value."""
        sde = self.problem._statement["sde"]
        request = Request(wrt, method, sde.parameters)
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
            return Expectation(process.sde, lambda _: process, (), process.scheme, problem.steps)

        if options.get("checkpoint") is not None:
            raise InputError("A policy's sensitivities take no checkpoint. Leave it out.")
        with Run(solver.name, **options) as run:
            return solve(stated, request, solver, run)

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
