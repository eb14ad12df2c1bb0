"""A function of the state over one step, as functionals and walls both see it."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.model.dates import (
    CLEAR_OF_JUMPS,
    dates_passed,
    exact_on_dates,
    require_dates,
)
from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.equation import Equation
from quietmc._diffusion.model.skeleton import quiet_at_start
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import (
    ONE,
    ZERO,
    Expr,
    Operand,
    as_expr,
    leaves,
    substitute,
    variable,
    walk,
)
from quietmc._graph.ranges import may_break, ranges
from quietmc._graph.reading.parser import entries, parse
from quietmc._graph.vectors import product

#: A smooth function is taken to be constant if it is the same at this many scattered states.
_TRIAL_STATES = 8


class Stepping(Protocol):
    """What a watch or an event reads of a `Process`, which is itself built with their help."""

    @property
    def equation(self) -> Equation: ...
    @property
    def dynamics(self) -> Dynamics: ...
    @property
    def horizon(self) -> float: ...
    @property
    def time(self) -> Expr: ...
    @property
    def dt(self) -> Expr: ...
    @property
    def state(self) -> tuple[Expr, ...]: ...
    @property
    def start(self) -> tuple[Expr, ...]: ...
    @property
    def next_state(self) -> tuple[Expr, ...]: ...
    @property
    def noise(self) -> tuple[Expr, ...]: ...


class Watch:
    """A function of the state, as a functional sees it over one step.

    Parameters
    ----------
    process : Process
    function : str, callable or Expr
        One function of the state, written as a payoff is. Its `t` is the current time.
    is_running : bool, default False
        Whether the functional is also read before the horizon, as for early exercise. Its state
        must then be its value so far.

    Attributes
    ----------
    start, before, after : Expr
        Its value at time 0, and at the two ends of the step. Where it jumps in time at an end, they
        are the limits from inside the step, or for a functional with dates its value on the date.
        Where an event ends the step, a functional with dates sees the value after it. Any other
        sees the value before it, and then takes one more step, of no length, at the value after.
    time : Expr
        When the step starts.
    dt : Expr
    horizon : float

    Examples
    --------
    >>> from quietmc.kit import Process
    >>> sde = qm.SDE(x0={"x": 3.0}, drift="0", diffusion="1", horizon=1.0)
    >>> Watch(Process.of(sde, qm.scheme("euler")), "x^2").start
    <constant 9.0>
    """

    def __init__(self, process: Stepping, function: object, *, is_running: bool = False) -> None:
        self._process, self.time, self.dt = process, process.time, process.dt
        self.horizon, self.is_running = process.horizon, is_running
        if not isinstance(function, Expr):
            graph = process.equation.payoff(function, "what a functional watches", running=True)
            if graph.size != 1:
                raise InputError(
                    f"A functional watches one function of the state, got {graph.size}."
                )
            function = graph.flat[0]
        self._function: Expr = function
        #: What its bridge is for.
        self._bridged = function
        #: 1 where the path diffuses over the whole step.
        self._diffuses = ONE
        self._limits = process.equation.limits(function)
        self._ahead = dict(zip(process.state, process.next_state, strict=True))
        self.before = self._inside(self._function, 1)
        self.after = self._later(self._inside(self._function, -1))
        at_start = dict(zip(process.state, process.start, strict=True))
        (self.start,) = substitute([self._function], {**at_start, process.time: 0})

    def _only_on(self, dates: Floats) -> Watch:
        """Return it as a functional with these dates must see it, which is exactly on them."""
        other, process = copy.copy(self), self._process
        exact = exact_on_dates(self._function, process.time, dates, self.horizon)
        other.before, other.after = exact, self._later(exact)
        return other

    def _later(self, function: Expr) -> Expr:
        time = self._process.time
        return substitute([function], {**self._ahead, time: time + self._process.dt})[0]

    def _between_events(self, state: Sequence[Expr], diffuses: Expr) -> Watch:
        """Return it up to just before any event that ends the step, from `Process.left_limit`."""
        other = copy.copy(self)
        other._ahead = self._ahead | dict(zip(self._process.state, state, strict=False))
        other.after, other._diffuses = other._later(self._inside(self._function, -1)), diffuses
        return other

    def _after_events(self) -> Watch:
        """Return it over no time at all, just after any event that ends the step."""
        other = copy.copy(self)
        other.before, other.dt, other.time = self.after, ZERO, self.time + self.dt
        return other

    def constant(self, value: float | str) -> Expr:
        """Return a number, or a formula in the SDE's parameters.

        Parameters
        ----------
        value : float or str
        """
        if not isinstance(value, str):
            return as_expr(value)
        return entries(parse(value, self._process.equation.constants, "a functional's level"))[0]

    @property
    def is_still(self) -> bool:
        """Whether it changes only at the ends of steps, so that those say all there is."""
        return self._process.equation.is_still(self._function)

    @property
    def is_brownian(self) -> bool:
        """Whether it is a Brownian motion with a drift between events, so a bridge is exact."""
        process, dynamics = self._process, self._process.dynamics
        varying = [process.time, *dynamics.state]
        if has_jumps([self._bridged], varying, kinks=True):
            return False
        rates = [dynamics.generator(self._bridged), *dynamics.along_noise(self._bridged)]
        if has_jumps(rates, varying, kinks=True):
            return False
        # Parameters that are variables are moved, as a term may vanish at their usual values.
        moved = {x: 1.001 * usual + 1e-4 for x, usual in dynamics.nominal.items()}
        starts = np.array([process.horizon / 2, *process.equation.x0.values()])[:, np.newaxis]
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (len(starts), _TRIAL_STATES))
        columns = list(starts + np.where(starts, np.abs(starts), 1) * shares)
        values = evaluate(substitute(rates, moved), varying, columns)
        # In small units a trial state may overflow, and any spread is small beside infinity.
        size = np.abs(values).max()
        return bool(np.isfinite(size) and np.all(np.ptp(values, axis=1) <= 1e-12 * size))

    def in_logarithms(self) -> Watch | None:
        """Return the watch of its logarithm, if its noise is in proportion to it, as a price's is.

        The logarithm then has an even noise, and a Brownian bridge describes it far better.
        """
        if not self._is_proportional():
            return None
        other = copy.copy(self)
        other._bridged = fn.log(self._function)
        other.start, other.before, other.after = (
            fn.log(fn.maximum(value, 1e-300)) for value in (self.start, self.before, self.after)
        )
        # An event may set a price to zero, where this is zero and a plain quotient is NaN.
        inverse = self._function / (self._function**2 + 1e-300)
        other._loadings = [loading * inverse for loading in self._loadings]
        if other.is_brownian:
            starts = dict(zip(self._process.state, self._process.equation.start, strict=False))
            other._loadings = substitute(other._loadings, {**starts, self.time: 0})
        other._limits = {
            side: fn.log(fn.maximum(level, 1e-300)) for side, level in self._limits.items()
        }
        return other

    def _is_proportional(self) -> bool:
        process, function = self._process, self._function
        equation, moving = process.equation, leaves([function])
        # The states that it depends on move by unlike shares, so no other law passes by chance.
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (len(equation.x0), _TRIAL_STATES))
        columns = [
            start + (abs(start) or 1) * (share if x in moving else 0 * share + 0.1)
            for x, start, share in zip(process.state, equation.x0.values(), shares, strict=False)
        ]
        fixed: dict[Expr, Operand] = {**process.dynamics.nominal, process.time: self.horizon / 2}
        both = substitute([function, fn.dot(self._loadings, self._loadings)], fixed)
        with np.errstate(all="ignore"):
            values, rates = evaluate(both, process.dynamics.state, columns)
            ratios = rates / values**2
        return bool(values.min() > 0 and np.ptp(values) and np.ptp(ratios) < 1e-9 * ratios.max())

    def _inside(self, function: Expr, side: int) -> Expr:
        """Return a function just after its time, or just before, if it jumps in time."""
        time = self._process.time
        if not has_jumps([function], [time]):
            return function
        return substitute([function], {time: time + side * CLEAR_OF_JUMPS * self.horizon})[0]

    @functools.cached_property
    def _loadings(self) -> list[Expr]:
        dynamics = self._process.dynamics
        correlated = dynamics.along_noise(self._function)
        return product(dynamics.root.T, correlated)

    @property
    def variance(self) -> Expr:
        """Its variance over the step, for a Brownian bridge between the two ends."""
        rate = fn.dot(self._loadings, self._loadings)
        ends = self._inside(rate, 1) + self._later(self._inside(rate, -1))
        return fn.where(self._diffuses, ends * (self.dt / 2), 0) + 1e-300

    def farthest(self, side: int) -> Expr | None:
        """Return how far it can go within the step, if a wall or its own range holds it back.

        Parameters
        ----------
        side : {1, -1}
            Up or down.
        """
        if side not in self._limits:
            end = ranges([self._bridged], {})[0][side > 0]
            return as_expr(end) if math.isfinite(end) else None
        further = fn.maximum if side > 0 else fn.minimum
        return further(self._limits[side], self.before, self.after)

    def overshoot(self, side: int) -> Expr:
        """Return how far it goes beyond both ends, if it turns smoothly within the step.

        That is the top of a parabola, bent as its drift changes over the step. It is zero where
        noise hides any such turn. Without it, step after halved step can end beside the same peak.

        Parameters
        ----------
        side : {1, -1}
            Up or down.
        """
        process, read = self._process, leaves([self._bridged])
        if self.is_still or read.isdisjoint([self.time, *quiet_at_start(process.equation)]):
            return ZERO
        rate = process.dynamics.generator(self._bridged)
        # A coefficient that is a callback has a value wherever a step ends, short of any wall.
        calls = [part for part in walk([rate]) if part.op == "call" and not process.dynamics.walls]
        if may_break(substitute([rate], dict.fromkeys(calls, variable("call"))), {}):
            return ZERO
        fall = self._inside(rate, 1) - self._later(self._inside(rate, -1))
        if any(part.op == "div" and part.args[1].value is None for part in walk([rate])):
            # A distance has no slope where it is zero.
            fall = fn.where(abs(fall) < math.inf, fall, 0)
        bulge = fn.maximum(fall * self._diffuses * (side * self.dt / 8), 0)
        rise = fn.maximum(4 * bulge - abs(self.after - self.before), 0)
        return rise * rise / (16 * bulge + 1e-150)

    def crossing(self, before: Operand, after: Operand, variance: Expr | None = None) -> Expr:
        """Return the chance that a Brownian bridge reaches a level within the step.

        Parameters
        ----------
        before, after : Expr or float
            How far short of the level the two ends are. At or past it they are zero or less.
        variance : Expr, optional
            By default `variance`.
        """
        a, b = fn.maximum(before, 0), fn.maximum(after, 0)
        if all(loading.value == 0 for loading in self._loadings):
            # With no noise it is a jump, which the error bar and any derivative must know of.
            return fn.minimum(a, b) <= 0
        spread = self.variance if variance is None else variance
        # The floor keeps the exponential on its fast path.
        return fn.exp(fn.maximum(-2 * a * b / spread, -600))

    @property
    def shock(self) -> Expr:
        """The standard normal that drives it over the step."""
        size = fn.sqrt(fn.dot(self._loadings, self._loadings))
        return fn.where(
            size > 0, fn.dot(self._loadings, self._process.noise) / size, self._process.noise[0]
        )

    def until(self, date: float) -> Expr:
        """Return 1 if the step starts before a date, and otherwise 0.

        Parameters
        ----------
        date : float
        """
        return 1 - dates_passed(np.array([date]), self.time, self.horizon)

    def on(self, dates: object) -> tuple[Floats, Expr]:
        """Return the times that a user's dates name, and whether the step ends on one.

        Parameters
        ----------
        dates : int or sequence of float
            A count of equally spaced dates that end at the horizon, or their rising times.

        Returns
        -------
        times : ndarray
            Give them as `Track.dates`, so that a step ends on each.
        is_date : Expr
            1 if the step ends on one of them, and otherwise 0.
        """
        times = require_dates(dates, self.horizon)
        return times, self.passed(times) - dates_passed(times, self.time, self.horizon)

    def passed(self, times: Floats) -> Expr:
        """Return how many of some rising times are at or before the step's end.

        Parameters
        ----------
        times : ndarray
        """
        return dates_passed(times, self.time + self.dt, self.horizon)
