"""What a call asks of an SDE, from its payoffs and functionals to the process that pays them."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, shown
from quietmc._diffusion.grid.pacing import with_event_steps
from quietmc._diffusion.model.dates import NEAR, SHORTEST_FIRST_STEP, dates_passed, require_dates
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE, equation_of
from quietmc._diffusion.model.simplifying import simplified
from quietmc._diffusion.payoffs.tracking import watched
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.intake import output_shape
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, leaves, substitute, variable, walk
from quietmc._graph.reading.notation import require_names
from quietmc._graph.switches import exact_at_ties
from quietmc._parts.build import resolve

#: Each date of `at` keeps a copy of the states, at an operation a step for each.
MOST_PROFILE_DATES = 1000
#: The first date of `at` gets about as many steps as a payoff on that date alone would start with.
_STEPS_TO_FIRST_DATE = 2


class PathPayoffs:
    """Payoffs of an SDE's state, and of functionals of its path.

    If they are `running`, their `t` is the current time. With `at`, they are paid on each of those
    dates. If the state `is_observed`, it is what a policy or a regression takes. A `hidden`
    functional is the last state, and no payoff or user sees it. `others` are the payoffs of users'
    controls, which are paid after its own. Unless it `keeps_law`, only their means are right.
    """

    def __init__(
        self,
        sde: SDE,
        payoff: object,
        path: object = None,
        *,
        at: object = None,
        running: bool = False,
        is_observed: bool = False,
        hidden: object = None,
        others: Sequence[object] = (),
        keeps_law: bool = False,
    ) -> None:
        if not isinstance(path, Mapping | None) and path:
            raise InputError(f"path must be a dict of name to functional, got {shown(path)}.")
        given = path if isinstance(path, Mapping) else {}
        require_names(
            ["t", *sde.x0, *sde.parameters, *given],
            "the time, the states, the parameters and the path",
        )
        names = {name: variable(name) for name in given}
        self.sde, self._is_observed, self._keeps_law = sde, is_observed, keeps_law
        self._functionals = {x: resolve("functional", given[name]) for name, x in names.items()}
        self._names = list(names)
        if hidden:
            self._functionals[variable("hidden")] = resolve("functional", hidden)
        self._dates = None if at is None else _profile_dates(at, sde.horizon)
        self.graph = equation_of(sde).payoff(payoff, running=running or at is not None, more=names)
        self.others = [
            equation_of(sde).payoff(control, f"controls[{k}]", more=names)
            for k, control in enumerate(others)
        ]
        #: That of a result.
        self.shape = output_shape(payoff, self.graph)
        if self._dates is not None:
            self.shape = (len(self._dates), *self.shape)

    def simplified(self, *, has_scheme: bool, is_continuous: bool) -> Self:
        """Return it without the functionals and the states that nothing reads, or else itself.

        A scheme that a user named may need every state, and be written for the spelling.
        """
        other, payoffs = (
            copy.copy(self),
            [f for graph in (self.graph, *self.others) for f in graph.flat],
        )
        equation = equation_of(self.sde)
        # A checkpoint knows a callback's points by the draws that were made.
        if equation.calls_back or any(part.op == "call" for part in walk(payoffs)):
            return self
        if not self._is_observed:
            read = leaves(payoffs)
            other._functionals = {x: kind for x, kind in self._functionals.items() if x in read}
        if not (has_scheme or self.sde.scheme):
            what = "what a functional watches"
            for functional in other._functionals.values():
                payoffs += equation.payoff(functional.of, what, running=True).flat
            if not any(part.op == "call" for part in walk(payoffs)):
                other.sde = simplified(self.sde, payoffs, is_continuous=is_continuous)
        if other.sde is self.sde and len(other._functionals) == len(self._functionals):
            return self
        return other

    def process(self, scheme: Scheme) -> Process:
        """Return the process that pays it under a scheme."""
        payoffs = [output for graph in (self.graph, *self.others) for output in graph.flat]
        process = Process.of(self.sde, scheme, payoffs)
        process = watched(
            with_event_steps(process),
            self._functionals,
            is_running=self._is_observed or self._dates is not None,
            is_observed=self._is_observed,
            keeps_law=self._keeps_law,
        )
        return process if self._dates is None else _paid_on(process, self._dates)

    @property
    def payment_times(self) -> tuple[float, ...]:
        """The time at which each payoff is paid, unless that is the horizon."""
        return (
            () if self._dates is None else tuple(np.repeat(self._dates, self.graph.size).tolist())
        )

    def observed(self, process: Process) -> dict[str, Expr]:
        """Return by name the states of one of its processes that a user knows."""
        states = [x for x in process.state if x is not process.equation.stopped]
        return dict(zip([*self.sde.x0, *self._names], states, strict=False))


def _profile_dates(at: object, horizon: float) -> Floats:
    if not np.iterable(at):
        raise InputError(f"at must be a list of times, such as [0.5, 1], got {shown(at)}.")
    dates = require_dates(at, horizon, "at")
    require_integer("The number of times in at", len(dates), at_most=MOST_PROFILE_DATES)
    if dates[-1] <= NEAR * horizon:
        raise InputError(f"at must have a time after 0, got {shown(at)}.")
    return dates


def _paid_on(process: Process, dates: Floats) -> Process:
    """Return the process that ends on the last date, and pays what its payoffs were on each."""
    time, horizon, used = process.time, process.horizon, leaves(process.payoffs)
    moves = zip(process.state, process.start, process.next_state, strict=True)
    needed = [move for move in moves if move[0] in used]
    exact = [exact_at_ties(payoff, time, NEAR * horizon) for payoff in process.payoffs]
    state, start, next_state, payoffs = (list[Expr]() for _ in range(4))
    for date in dates[:-1].tolist():
        is_past = dates_passed(np.array([date]), time if date else ZERO, horizon)
        kept = {x: variable(f"{x.detail} at {date:g}") for x, _, _ in needed}
        state += kept.values()
        start += [first for _, first, _ in needed]
        next_state += [fn.where(is_past, kept[x], new) for x, _, new in needed]
        payoffs += substitute(exact, {**kept, time: date})
    payoffs += substitute(exact, {time: float(dates[-1])})
    extended = dataclasses.replace(
        process.extended(state, start, next_state),
        payoffs=tuple(payoffs),
        dates=tuple(sorted({*process.dates, *dates.tolist()})),
    )
    if math.isfinite(process.order):
        # Otherwise the bias on the first date would have every later step halved with its own.
        first = max(dates[dates > 0][0] / dates[-1] / _STEPS_TO_FIRST_DATE, SHORTEST_FIRST_STEP)
        extended = dataclasses.replace(extended, first_step=min(process.first_step, first))
    return extended._until(float(dates[-1]))
