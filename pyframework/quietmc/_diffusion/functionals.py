"""Functions of the whole path, kept as extra states."""

from __future__ import annotations

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.dates import INSIDE, dates_passed, exact_on_dates, require_dates
from quietmc._diffusion.process import Process
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, Operand, leaves, substitute
from quietmc._parts.build import resolve
from quietmc._parts.part import Part

#: What jumps in time is read this share of the horizon inside a step, and so by the step's own side
#: of the jump. It outweighs the `INSIDE` by which the whole step may be moved.
_CLEAR_OF_JUMPS = 4 * INSIDE
#: A noise is taken to be in proportion to a function if it is at this many states.
_TRIAL_STATES = 8


class Track(NamedTuple):
    """The extra state that computes a functional along a path.

    Attributes
    ----------
    state : Expr
        A new variable, which is the functional's value at the horizon.
    start, next_state : Expr
        Its value at time 0, and after a step.
    order : float
        The weak order of the update, which is infinite if it is exact.
    dates : sequence of float
        Times at which a step must end.
    peaks : mapping of Expr to Expr
        The uniforms that it draws for the maxima of bridges, each with that bridge's
        `Watch.shock`, or its negative for a minimum.
    is_chance : bool
        Whether the state is the chance of an event. The payoff then sees 1 or 0, and is
        averaged over the two.
    toward : sequence of Expr
        For each level that it takes a bridge's chance of crossing, `Watch.shock` or its negative,
        whichever moves toward the level.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> count = variable("count")
    >>> Track(count, start=0, next_state=count + 1).order
    inf
    """

    state: Expr
    start: Operand
    next_state: Expr
    order: float = math.inf
    dates: Sequence[float] = ()
    peaks: Mapping[Expr, Expr] = MappingProxyType({})
    is_chance: bool = False
    toward: Sequence[Expr] = ()


class Watch:
    """A function of the state, as a functional sees it over one step.

    Parameters
    ----------
    process : Process
    function : str or callable
        One function of the state, written as a payoff is. Its `t` is the current time.

    Attributes
    ----------
    start, before, after : Expr
        Its value at time 0, and at the two ends of the step. Where it jumps in time at an end, they
        are the limits from inside the step, or for a functional with dates its value on the date.
    dt : Expr
    horizon : float

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 3.0}, drift="0", diffusion="1", horizon=1.0)
    >>> Watch(Process.of(sde, qm.scheme("euler")), "x^2").start
    <constant 9.0>
    """

    def __init__(self, process: Process, function: object) -> None:
        self._process, self.dt, self.horizon = process, process.dt, process.horizon
        graph = process.equation.payoff(function, "what a functional watches", running=True)
        if graph.size != 1:
            raise InputError(f"A functional watches one function of the state, got {graph.size}.")
        self._function: Expr = graph.flat[0]
        self.before = self._inside(self._function, 1)
        self.after = process.later(self._inside(self._function, -1))
        at_start = dict(zip(process.state, process.start, strict=True))
        (self.start,) = substitute([self._function], {**at_start, process.time: 0})

    def _only_on(self, dates: Floats) -> Watch:
        """Return it as a functional with these dates must see it, which is exactly on them."""
        other, process = copy.copy(self), self._process
        exact = exact_on_dates(self._function, process.time, dates, self.horizon)
        other.before, other.after = exact, process.later(exact)
        return other

    def in_logarithms(self) -> Watch | None:
        """Return the watch of its logarithm, if its noise is in proportion to it, as a price's is.

        The logarithm then has an even noise, and a Brownian bridge describes it far better.
        """
        if not self._is_proportional():
            return None
        other = copy.copy(self)
        other.start, other.before, other.after = (
            fn.log(fn.maximum(own, 1e-300)) for own in (self.start, self.before, self.after)
        )
        other._loadings = [own / self._function for own in self._loadings]
        return other

    def _is_proportional(self) -> bool:
        process, function = self._process, self._function
        equation, moving = process.equation, leaves([function])
        # The states that it depends on move by unlike shares, so no other law passes by chance.
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (len(equation.x0), _TRIAL_STATES))
        columns = [
            start + (abs(start) or 1) * (own if x in moving else 0 * own + 0.1)
            for x, start, own in zip(process.state, equation.x0.values(), shares, strict=False)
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
        return substitute([function], {time: time + side * _CLEAR_OF_JUMPS * self.horizon})[0]

    @functools.cached_property
    def _loadings(self) -> list[Expr]:
        dynamics = self._process.dynamics
        correlated = dynamics.along_noise(self._function)
        return [fn.dot(column, correlated) for column in dynamics.root.T.tolist()]

    @property
    def variance(self) -> Expr:
        """Its variance over the step, for a Brownian bridge between the two ends."""
        rate = fn.dot(self._loadings, self._loadings)
        ends = self._inside(rate, 1) + self._process.later(self._inside(rate, -1))
        return ends * (self.dt / 2) + 1e-300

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
        return 1 - dates_passed(np.array([date]), self._process.time, self.horizon)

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
        times, time = require_dates(dates, self.horizon), self._process.time
        return times, dates_passed(times, time + self.dt, self.horizon) - dates_passed(
            times, time, self.horizon
        )


class Functional(Part, ABC):
    """A function of the path that a payoff can use, such as an average or a barrier.

    Examples
    --------
    >>> isinstance(qm.functional("average", of="s"), Functional)
    True
    """

    _kind = "functional"
    #: The formula or callable of the state that it watches.
    of: object

    @abstractmethod
    def track(self, watch: Watch) -> Track:
        """Return the extra state that computes the functional, with its update over a step.

        Parameters
        ----------
        watch : Watch
            The function `of`, over one step.
        """


def functional(name: str, /, **options: Any) -> Functional:
    """Build a functional of the path, for the `path` of `expect`.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        What it is `of`, and its other options.

    Examples
    --------
    >>> qm.functional("barrier", of="s", low=85)
    Barrier(of='s', low=85.0, high=None, dates=None)
    """
    return cast("Functional", resolve("functional", {**options, "name": name}))
