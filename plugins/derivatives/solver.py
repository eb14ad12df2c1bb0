"""From a mean and the derivatives that are wanted of it, to a result."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Expectation,
    Expr,
    Named,
    NotFiniteError,
    Offer,
    Phase,
    Pilot,
    Process,
    Run,
    Scheme,
    Sensitivities,
    Simulation,
    as_scheme,
    evaluate,
    has_jumps,
    substitute,
)
from quietmc.kit._internal import (
    SHORTEST_FIRST_STEP,
    Given,
    PathSimulation,
    Planner,
    Prepared,
    Request,
    Solver,
    best_scheme,
    calls_python,
    estimated,
    first_offer,
    moves_breaks,
    techniques_of,
    unrolled,
    without,
)
from quietmc.plugins.derivatives.bumps import Bump, bump, pilot_ends
from quietmc.plugins.derivatives.crossings import unblurred
from quietmc.plugins.derivatives.obstacles import Obstacles
from quietmc.plugins.derivatives.processes import differentiated
from quietmc.plugins.derivatives.reading import unfollowed
from quietmc.plugins.derivatives.routes import Route, has_callbacks, is_table, routes
from quietmc.plugins.derivatives.steepness import RULES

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

    def process(self, scheme: Scheme | Named | None = None) -> Process:
        """Return the process that pays the derivatives."""
        return self._process(scheme)

    def _mapped(self, change: Callable[[Any], Simulation], shape: tuple[int, ...]) -> Self:
        def process(scheme: Scheme | Named | None) -> Process:
            simulation = PathSimulation(process=self._process(scheme), steps=self.steps)
            return cast("PathSimulation", change(simulation)).process

        return dataclasses.replace(self, _process=process, shape=shape)


@dataclass(frozen=True)
class Derivatives(Solver):
    """Takes each derivative along paths where that is right, and otherwise by a difference."""

    name = "sensitivities"

    def solve(
        self, stated: Stated, request: Request, algorithm: Algorithm, run: Run
    ) -> Sensitivities:
        """Return the derivatives, with each table in one sweep if that can be done."""
        part = run.child(output_groups=request.tables_in(stated("whole").shape))
        if request.method in ("auto", "adjoint"):
            with contextlib.suppress(_NoSweepError):
                swept = _Solver(stated("whole"), request, request.whole, algorithm, part)
                return run._amended(swept.result())
        request.require_few_entries("With this method")
        by_entry = _Solver(stated("entries"), request, request.by_entry, algorithm, part)
        return run._amended(by_entry.result())

    def unfollowed(self, process: Process, names: Iterable[str]) -> Iterator[str]:
        """Yield a warning for each name that a prepared problem may read unseen."""
        equation = process.equation
        named = [name for name in names if name in equation.data or name in equation.varied]
        return unfollowed(_unpinned(process), named)

    def left_out(self, stated: Process, sampled: Sequence[Process]) -> Iterator[str]:
        """Yield a warning if a prepared problem's derivatives along paths miss the mean's."""
        process, names = _unpinned(stated), list(stated.equation.data)
        ends = pilot_ends(process, Pilot._of_problem().run)
        plain = Obstacles(process, ends)
        if process.jumps and plain.moves_rates(names):
            reason = "the rate of a jump depends on them"
        else:
            smooth = [Obstacles(_unpinned(x), ends, plain) for x in sampled if x.smoothing]
            is_smoothed = 0 < len(smooth) == len(sampled) and not any(
                x.to(names, 1) for x in smooth
            )
            reason = "" if is_smoothed else plain.to(names, 1)
            if not (reason or is_smoothed) and plain.narrowest_step(names, 1) < RULES.steep:
                reason = "a function is so steep that few paths meet its rise"
            reports = [x.smoothing for x in sampled if x.smoothing]
            is_rough = any(not (x.is_exact or x.payoff_slopes) for x in reports)
            if not reason and is_rough and has_jumps(process.payoffs, process.state):
                reason = "a jump was smoothed by a model that is not exact"
        if reason:
            yield (
                f"The estimate may move in small jumps as the values do, because {reason}. Its "
                "derivatives leave those out, and so may be far from the mean's. Use "
                "qm.sensitivities, or differences of the estimate over a wide step."
            )


def _unpinned(process: Process) -> Process:
    payoffs = tuple(unrolled(process.payoffs))
    return dataclasses.replace(process, equation=process.equation.unpinned(), payoffs=payoffs)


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
        self._names = list(dict.fromkeys(name for names in wanted for name in names))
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
        self._is_default = isinstance(algorithm, Planner)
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
        if calls_python(suspects):
            return SHORTEST_FIRST_STEP
        if not has_jumps(suspects, process.state, kinks=True):
            return 1.0
        return min((self._bump(name).time_to_level for name in sorted(seconds)), default=1.0)

    def result(self) -> Sensitivities:
        """Take the smoothed process if it can be differentiated along paths, or else the plain."""
        rough = self._routes(self._original, self._obstacles)
        if self._smooth and (smooth := _process_of(self._smooth)).smoothing:
            obstacles = Obstacles(smooth, self._ends, self._obstacles)
            smooth_routes = self._routes(smooth, obstacles)
            gains = smooth.smoothing.is_exact or _bumps(smooth_routes) < _bumps(rough)
            if (
                gains
                and _bumps(smooth_routes) <= _bumps(rough)
                and any(route.along for route in smooth_routes)
            ):
                self._require_allowed(smooth_routes)
                # A model of a payoff may go where the true one does not.
                with contextlib.suppress(NotFiniteError):
                    process = self._differentiated(smooth, smooth_routes)
                    return self._solved(
                        smooth_routes, obstacles, lambda _: process, self._unsmoothed()
                    )
        self._require_allowed(rough)

        def process_under(scheme: Scheme | Named | None) -> Process:
            if scheme is None or self._mean.scheme:
                return self._differentiated(self._original, rough)
            other = self._mean.process(scheme)
            # With controls, the budget has been shared out by now.
            run = self._run.child(price=0) if self._request.given else self._run
            rough[:] = self._routes(other, Obstacles(other, pilot_ends(other, run)))
            self._require_allowed(rough)
            return self._differentiated(other, rough)

        algorithm = self._algorithm
        if _bumps(rough) or any(route.is_reversed for route in rough):
            algorithm = self._unsmoothed(self._smoothed_differences(rough))
        return self._solved(rough, self._obstacles, process_under, algorithm)

    @functools.cached_property
    def _smooth(self) -> Offer | None:
        simulation = PathSimulation(process=self._original, steps=self._mean.steps)
        techniques = techniques_of(self._algorithm, Phase.CONDITION)
        return first_offer(simulation, techniques, Pilot(self._run))

    def _unsmoothed(self, offer: Offer | None = None) -> Algorithm:
        """Return the algorithm with no smoothing of its own, and with any offer in its place."""
        return without(self._algorithm, Phase.CONDITION, first=offer)

    def _smoothed_differences(self, rough: Sequence[Route]) -> Offer | None:
        """Return differences of the smoothed process, where one smoothing serves every bump."""
        if self._smooth is None or self._request.given or any(route.is_reversed for route in rough):
            return None
        process = self._differentiated(_process_of(self._smooth), self._differences)
        simulation = PathSimulation(process=process, steps=self._mean.steps)
        return dataclasses.replace(self._smooth, simulation=simulation)

    @property
    def _differences(self) -> list[Route]:
        return [Route((), names) for names in self._wanted]

    def _solved(
        self,
        chosen: Sequence[Route],
        obstacles: Obstacles,
        process: Callable[[Scheme | Named | None], Process],
        algorithm: Algorithm,
    ) -> Sensitivities:
        mean, request = self._mean, self._request
        for doubt in self._doubts:
            self._run.warn(doubt)
        fields = {
            field.name: getattr(mean, field.name) for field in dataclasses.fields(Expectation)
        }
        fields |= {"shape": mean.shape + request.shape, "_restricted": None, "_payment_times": ()}
        problem = _Derivatives(**fields, _process=process)
        if request.given:
            estimate = self._controlled(request.given, problem, algorithm)
        else:
            estimate = estimated(problem, algorithm, self._run)
        if any(applied.name == Prepared.name for applied in estimate._sampled.applied):
            chosen = self._differences
        if _may_have_missed(obstacles, chosen, self._run.evaluations):
            self._run.warn(_MISSED)
        sizes = [request.size_of(names) for names in self._wanted]
        return Sensitivities._of(
            estimate, request, np.repeat([route.words for route in chosen], sizes)
        )

    def _controlled(self, given: Given, problem: Expectation, algorithm: Algorithm) -> Estimate:
        """Return the estimate from a process that pays each payoff after its derivatives."""
        width = len(self._request.by_entry) + 1

        def derivatives(graphs: Sequence[Expr]) -> list[Expr]:
            return [graph for place, graph in enumerate(graphs, 1) if place % width]

        def values(graphs: Sequence[Expr]) -> list[Expr]:
            return list(graphs[width - 1 :: width])

        rows = given._replace(sizes=[width * size for size in given.sizes])
        return rows.estimated(problem, derivatives, problem.shape, algorithm, self._run, values)

    def _routes(self, process: Process, obstacles: Obstacles) -> list[Route]:
        flags = {"is_default": self._is_default, "fixed_steps": bool(self._mean.steps)}
        return routes(process, obstacles, self._wanted, self._request.method, **flags)

    def _differentiated(self, process: Process, chosen: Sequence[Route]) -> Process:
        centres = self._centres if any(route.weighted or route.shift for route in chosen) else []
        is_fixed = self._mean.steps is not None
        chosen = [*chosen, Route(())] if self._request.given else chosen
        return differentiated(process, chosen, self._bump, centres, fixed_steps=is_fixed)

    @functools.cached_property
    def _centres(self) -> list[float]:
        process = self._original
        payoffs = substitute(process.payoffs, process.dynamics.nominal)
        return list(evaluate(payoffs, process.state, list(self._ends)).mean(axis=1).tolist())

    def _bump_of(self, name: str) -> Bump:
        flags = {"fixed_steps": bool(self._mean.steps), "on_kink": self._obstacles.rests_on_kink}
        safe_bump = bump(self._original, name, self._ends, self._run, **flags)
        if not safe_bump.size:
            raise InputError(
                f"A difference needs room on one side, and {name} lies between bounds that leave "
                "none."
            )
        return safe_bump

    def _require_allowed(self, chosen: Sequence[Route]) -> None:
        """Raise if some route is not by the method that was asked for, or cannot serve a table."""
        request, process = self._request, self._original
        for route, names in zip(chosen, self._wanted, strict=True):
            if route.bumped and request.method in ("pathwise", "adjoint"):
                raise InputError(
                    f"A pathwise derivative by {' and '.join(names)} would be wrong, because "
                    f"{route.obstacle}. Use method='difference'."
                )
            if is_table(process, names[-1]) and not route.is_reversed:
                reason = route.obstacle or "a path calls Python"
                request.require_few_entries(f"Since {reason}")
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

        A scheme that uses the slope of a coefficient jumps where that has a kink.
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


def _may_have_missed(obstacles: Obstacles, chosen: Sequence[Route], paths: int) -> bool:
    """Say whether derivatives along so many paths could have passed over a steep step."""
    for order in {len(route.along) for route in chosen} - {0}:
        names = {name for route in chosen if len(route.along) == order for name in route.along}
        if obstacles.narrowest_step(names, order) < min(RULES.steep, RULES.met / paths):
            return True
    return False


def _process_of(offer: Offer) -> Process:
    """Return it with no vectors, since each payoff's kinks and steps are looked into."""
    process = cast("PathSimulation", offer.simulation).process
    return dataclasses.replace(process, payoffs=tuple(unrolled(process.payoffs)))


def _bumps(chosen: Sequence[Route]) -> int:
    return sum(len(route.bumped) for route in chosen)
