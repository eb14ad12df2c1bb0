"""From a mean and the derivatives that are wanted of it, to a result."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.errors import InputError
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.timeline import moves_breaks
from quietmc._diffusion.model.dates import SHORTEST_FIRST_STEP
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError, evaluate
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, substitute, walk
from quietmc._parts.build import Named, solved
from quietmc._parts.part import Algorithm
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sensitivities.bumps import Bump, bump, pilot_ends
from quietmc._sensitivities.crossings import unblurred
from quietmc._sensitivities.derivatives import differentiated
from quietmc._sensitivities.obstacles import Obstacles
from quietmc._sensitivities.reading import unfollowed
from quietmc._sensitivities.request import Request
from quietmc._sensitivities.result import Sensitivities
from quietmc._sensitivities.routes import Route, has_callbacks, is_table, routes
from quietmc._sensitivities.steepness import RULES

#: Without a reverse sweep every entry of a table costs paths of its own, so this many at most.
_MOST_ENTRIES = 100
_MISSED = (
    "A function rises so steeply that few paths, or none, met the rise, and derivatives along "
    "paths may lack its part. Use method='difference', or a larger budget."
)

#: Returns the problem with the names of a request free. It takes `tables` of `Equation.freed`.
Stated = Callable[[str], Expectation]


@dataclass(frozen=True, kw_only=True)
class Collected(Expectation):
    """The mean of a reward, which a state of the process collects when a policy stops."""

    reward: Expr


@dataclass(frozen=True, kw_only=True)
class _Derivatives(Expectation):
    """What an algorithm for `expect` receives, in place of the mean itself."""

    _process: Callable[[Scheme | Named | None], Process]
    _smoothed: Callable[[Process], Process | None]

    def process(self, scheme: Scheme | Named | None = None) -> Process:
        """Return the process that pays the derivatives."""
        return self._process(scheme)

    def smoothed(self, process: Process, run: Run) -> Process | None:
        """Return a smoother one, if there is any."""
        return self._smoothed(process)


def solve(stated: Stated, request: Request, solver: Algorithm, run: Run) -> Sensitivities:
    """Return the derivatives, with each table in one sweep if that can be done."""
    run._alike = request.tables_in(stated("whole").shape)
    if request.method in ("auto", "adjoint"):
        with contextlib.suppress(_NoSweepError):
            return _Solver(stated("whole"), request, request.whole, solver, run).result()
    request.require_few_entries(_MOST_ENTRIES, "With this method")
    return _Solver(stated("entries"), request, request.by_entry, solver, run).result()


class _NoSweepError(Exception):
    """A table's derivatives must be taken entry by entry."""


class _Solver:
    """One problem, with the pilots that all its ways share."""

    def __init__(
        self,
        mean: Expectation,
        request: Request,
        wanted: Sequence[tuple[str, ...]],
        algorithm: Algorithm,
        run: Run,
    ) -> None:
        self._request, self._wanted, self._algorithm, self._run = request, wanted, algorithm, run
        self._names = list(dict.fromkeys(name for own in wanted for name in own))
        self._mean = mean if request.method == "difference" else self._with_continuous_step(mean)
        self._original = process = self._mean.process()
        self._require_sound(process)
        self._doubts = list(unfollowed(process, request.names))
        self._ends = pilot_ends(process, run)
        rewards = [mean.reward] if isinstance(mean, Collected) else []
        self._obstacles = Obstacles(process, self._ends, rewards=rewards)
        if not self._mean.steps:
            self._doubts += unblurred(process, self._obstacles, self._ends, wanted)
        self._bump = functools.cache(self._bump_of)
        self._is_default = algorithm.name == "auto"
        if (first_step := self._first_step()) < process.first_step:
            stated = self._mean._discretise
            self._mean = dataclasses.replace(
                self._mean,
                _discretise=lambda scheme: dataclasses.replace(
                    stated(scheme), first_step=first_step
                ),
            )
            self._original = self._mean.process()

    def _first_step(self) -> float:
        """Return the share of the horizon that paths take to reach a kink in their step.

        A second derivative gathers like the root of the time from a kink at the start, so its error
        is of order 1/2 until the first step is that short. A callback's kinks may be anywhere, and
        a jump in what a functional watches does the same to a first derivative.
        """
        process = self._original
        if self._mean.steps or math.isinf(process.order):
            return 1.0
        seconds = {name for names in self._wanted if len(names) > 1 for name in names[:1]}
        suspects = process.next_state if seconds else process.watches
        if any(part.op == "call" for part in walk(suspects)):
            return SHORTEST_FIRST_STEP
        if not has_jumps(suspects, process.state, kinks=True):
            return 1.0
        return min((self._bump(name).time_to_level for name in sorted(seconds)), default=1.0)

    def result(self) -> Sensitivities:
        """Take the smoothed process if it can be differentiated along paths, or else the plain."""
        rough = self._routes(self._original, self._obstacles)
        if (smooth := self._smooth) and smooth.smoothing:
            obstacles = Obstacles(smooth, self._ends, self._obstacles)
            found = self._routes(smooth, obstacles)
            gains = smooth.smoothing.is_exact or _bumps(found) < _bumps(rough)
            if gains and _bumps(found) <= _bumps(rough) and any(own.along for own in found):
                self._require_allowed(found)
                # A model of a payoff may go where the true one does not.
                with contextlib.suppress(NotFiniteError):
                    process = self._differentiated(smooth, found)
                    return self._solved(found, obstacles, lambda _: process, lambda _: None)
        self._require_allowed(rough)

        def process_under(scheme: Scheme | Named | None) -> Process:
            if scheme is None or self._mean.scheme:
                return self._differentiated(self._original, rough)
            other = self._mean.process(scheme)
            rough[:] = self._routes(other, Obstacles(other, pilot_ends(other, self._run)))
            self._require_allowed(rough)
            return self._differentiated(other, rough)

        smoothed = functools.partial(self._smoothed, rough)
        return self._solved(rough, self._obstacles, process_under, smoothed)

    @functools.cached_property
    def _smooth(self) -> Process | None:
        is_wanted = self._is_default and getattr(self._algorithm, "smoothing", False)
        return self._mean.smoothed(self._original, self._run) if is_wanted else None

    def _smoothed(self, rough: Sequence[Route], process: Process) -> Process | None:
        """Return a rival of the plain process, for a model that is not exact."""
        if any(own.is_reversed for own in rough):
            return None
        if not _bumps(rough):
            return self._mean.smoothed(process, self._run)
        # Smoothing first serves every bump at once.
        return self._smooth and self._differentiated(self._smooth, self._differences)

    @property
    def _differences(self) -> list[Route]:
        return [Route((), names) for names in self._wanted]

    def _solved(
        self,
        found: Sequence[Route],
        obstacles: Obstacles,
        process: Callable[[Scheme | Named | None], Process],
        smoothed: Callable[[Process], Process | None],
    ) -> Sensitivities:
        mean, request = self._mean, self._request
        for doubt in self._doubts:
            if doubt not in self._run.warnings:
                self._run.warn(doubt)
        fields = {own.name: getattr(mean, own.name) for own in dataclasses.fields(Expectation)}
        fields["shape"] = mean.shape + request.shape
        problem = _Derivatives(**fields, _process=process, _smoothed=smoothed)
        estimate = solved(self._algorithm, "expect", Estimate, problem, self._run)
        if self._smooth and (smoothing := self._smooth.smoothing) and _bumps(found):
            is_rival = smoothed(self._original) is not None
            if is_rival and smoothing.words in estimate.details.get("sampling", ""):
                found = self._differences
        if _may_have_missed(obstacles, found, estimate.evaluations):
            self._run.warn(_MISSED)
            estimate = dataclasses.replace(
                estimate, converged=False, warnings=(*estimate.warnings, _MISSED)
            )
        sizes = [request.size_of(names) for names in self._wanted]
        return Sensitivities._of(estimate, request, np.repeat([own.words for own in found], sizes))

    def _routes(self, process: Process, obstacles: Obstacles) -> list[Route]:
        flags = {"is_default": self._is_default, "fixed_steps": bool(self._mean.steps)}
        return routes(process, obstacles, self._wanted, self._request.method, **flags)

    def _differentiated(self, process: Process, found: Sequence[Route]) -> Process:
        centres = self._centres if any(own.weighted or own.shift for own in found) else []
        is_fixed = self._mean.steps is not None
        return differentiated(process, found, self._bump, centres, fixed_steps=is_fixed)

    @functools.cached_property
    def _centres(self) -> list[float]:
        process = self._original
        payoffs = substitute(process.payoffs, process.dynamics.nominal)
        return list(evaluate(payoffs, process.state, list(self._ends)).mean(axis=1).tolist())

    def _bump_of(self, name: str) -> Bump:
        flags = {"fixed_steps": bool(self._mean.steps), "on_kink": self._obstacles.rests_on_kink}
        found = bump(self._original, name, self._ends, self._run, **flags)
        if not found.size:
            raise InputError(
                f"A difference needs room on one side, and {name} lies between bounds that leave "
                "none."
            )
        return found

    def _require_allowed(self, found: Sequence[Route]) -> None:
        """Raise if some route is not by the method that was asked for, or cannot serve a table."""
        request, process = self._request, self._original
        for route, names in zip(found, self._wanted, strict=True):
            if route.bumped and request.method in ("pathwise", "adjoint"):
                raise InputError(
                    f"A pathwise derivative by {' and '.join(names)} would be wrong, because "
                    f"{route.obstacle}. Use method='difference'."
                )
            if is_table(process, names[-1]) and not route.is_reversed:
                reason = route.obstacle or "a path calls Python"
                request.require_few_entries(_MOST_ENTRIES, f"Since {reason}")
                raise _NoSweepError
        if request.method == "adjoint" and has_callbacks(process):
            raise InputError(
                "method='adjoint' needs formulas, or callables that can be traced, and this "
                "problem calls Python. Use method='auto'."
            )

    def _require_sound(self, process: Process) -> None:
        if moves_breaks(process):
            raise InputError(
                f"A derivative by {' or '.join(process.equation.free)} would be wrong, because the "
                "time at which a coefficient jumps depends on it, and steps cannot follow. Compare "
                "two calls of expect at nearby values."
            )

    def _with_continuous_step(self, mean: Expectation) -> Expectation:
        """Return the problem under a plainer scheme, if only that allows derivatives along paths.

        A scheme that uses the slope of a coefficient jumps where that has a kink, as a table does.
        """
        usual = best_scheme(mean.sde)
        if mean.scheme or mean.sde.scheme or not usual.without_derivatives:
            return mean
        if not self._step_may_jump(mean._discretise(usual)):
            return mean
        plainer = as_scheme(usual.without_derivatives)
        process = mean._discretise(plainer)
        if self._step_may_jump(process) or process.is_discontinuous or process.equation.bounds:
            return mean
        return dataclasses.replace(mean, scheme=plainer)

    def _step_may_jump(self, process: Process) -> bool:
        return Obstacles(process, np.empty((0, 0))).step_may_jump(self._names)


def _may_have_missed(obstacles: Obstacles, found: Sequence[Route], paths: int) -> bool:
    """Say whether derivatives along so many paths could have passed over a steep step."""
    for order in {len(route.along) for route in found} - {0}:
        names = {name for route in found if len(route.along) == order for name in route.along}
        if obstacles.narrowest_step(names, order) < min(RULES.steep, RULES.met / paths):
            return True
    return False


def _bumps(found: Sequence[Route]) -> int:
    return sum(len(own.bumped) for own in found)
