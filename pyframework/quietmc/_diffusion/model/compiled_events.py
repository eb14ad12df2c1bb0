"""Events on the graph, and the checks of what users write in them."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.frames import columns_of
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_flag, require_numbers, shown
from quietmc._diffusion.model.dates import NEAR, require_dates
from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.events import Event
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import derivative, has_jumps, vanishes
from quietmc._graph.expr import ONE, Expr, as_expr, calls_python, leaves, substitute, variable
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import gathered, whole_names
from quietmc._graph.reading.notation import require_names
from quietmc._graph.reading.parser import Names, entries
from quietmc._graph.spelling import plainest_comparison
from quietmc._graph.switches import exact_at_ties
from quietmc._graph.table import Table
from quietmc._laws.distribution import Distribution
from quietmc._laws.intake import as_distribution, law_in_text
from quietmc._laws.paired import notify_of_paired_data


@dataclass(frozen=True, eq=False)
class CompiledEvent:
    """An event as functions of the SDE's time and state, and of its own `ranks` and `row`.

    It has one of `dates`, `rate` and `holds`.
    """

    #: What messages call it.
    name: str
    #: The new value of some states.
    changes: Mapping[Expr, Expr]
    #: 1 where the path stops, as a function of the state after those changes.
    stop: Expr
    #: For each draw, the variable for the uniform whose quantile it is.
    ranks: tuple[Expr, ...]
    #: The variable that numbers the dates from zero.
    row: Expr
    dates: Floats | None = None
    rate: Expr | None = None
    #: The comparison of a `when`.
    holds: Expr | None = None
    reflects: bool = False
    #: Whether it only puts a state on a level at which that has no drift or diffusion.
    rests_on_wall: bool = False

    @property
    def functions(self) -> list[Expr]:
        """All that it computes when it fires."""
        return [*self.changes.values(), self.stop]

    @property
    def reads(self) -> list[Expr]:
        """Those, and what decides when it fires."""
        return [*self.functions, *(f for f in (self.rate, self.holds) if f is not None)]


@dataclass(frozen=True)
class EventCompiler:
    """Reads events in the names of an SDE."""

    dynamics: Dynamics
    horizon: float
    #: The parameters, with those that are variables as such.
    parameters: Names
    #: Returns the graph of a function, from what to call it and the further names that it may use.
    graph: Callable[[object, str, Mapping[str, Expr]], Nodes]
    #: Returns scattered times and states, a row for each.
    probes: Callable[[], Floats]

    def rule(self, event: Event, name: str) -> CompiledEvent:
        """Return an event on the graph. Every error begins with its name."""
        try:
            return self._rule(event, name)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error.__cause__

    def _rule(self, event: Event, name: str) -> CompiledEvent:
        time, row = self.dynamics.time, variable("date")
        dates = None if event.dates is None else require_dates(event.dates, self.horizon)
        data, laws = (
            _mapping("data", columns_of(event.data) or event.data),
            _mapping("draw", event.draw),
        )
        states = {x.detail: x for x in self.dynamics.state}
        require_names(
            ["t", *whole_names(states), *self.parameters, *data, *laws],
            "the time, the states, the parameters, the data and the draws",
        )
        ranks = {key: variable(key) for key in laws}
        inputs = {key: Table(_column(key, data[key], dates))[row] for key in data}
        drawn = {key: self._drawn(key, laws[key], ranks[key]) for key in laws}
        notify_of_paired_data({key: law for key, (law, _) in drawn.items()})
        inputs |= {key: value for key, (_, value) in drawn.items()}
        named = {key: variable(key) for key in inputs}

        def read(function: object, what: str, count: int = 1) -> list[Expr]:
            formulas = self.dynamics.seen(self._some(function, what, named, count))
            known = {named[key]: value for key, value in inputs.items()}
            if dates is not None:
                formulas = [exact_at_ties(f, time, NEAR * self.horizon) for f in formulas]
                known[time] = Table(dates)[row]
            return substitute(formulas, known)

        changes, settable = dict[Expr, Expr](), {**states, **gathered(states)}
        for key, function in _mapping("set", event.set).items():
            if key not in settable:
                raise InputError(
                    f"set names {key!r}, which is not a state. "
                    f"{suggest(str(key), whole_names(states))} To keep a new quantity, add it to "
                    "the states."
                )
            if not changes.keys().isdisjoint(targets := entries(settable[key])):
                raise InputError(
                    f"set must name each state once, but {key!r} overlaps an earlier key. Set the "
                    "whole vector, or some of its entries."
                )
            changes |= zip(
                targets, read(function, f"the new value of {key}", len(targets)), strict=True
            )
        is_flag = isinstance(event.stop, bool | np.bool_ | None)
        stop = (
            as_expr(bool(event.stop)) if is_flag else fn.not_equal(read(event.stop, "stop")[0], 0)
        )
        reflects = require_flag("reflect", event.reflect)
        _require_one_effect(event, acts=bool(changes) or stop.value != 0)
        holds = None if event.when is None else self._comparison(event.when, reflects=reflects)
        rate = None if event.rate is None else self._rate(event.rate)
        rule = CompiledEvent(
            name, changes, stop, tuple(ranks.values()), row, dates, rate, holds, reflects
        )
        if holds is None or stop.value == 1 or not self._leaves_on_wall(rule, holds):
            return rule
        if self._rests(rule, holds):
            return dataclasses.replace(rule, rests_on_wall=len(changes) == 1 and stop.value == 0)
        if holds.op == "less_equal" or leaves([holds]) & {*self.dynamics.moving}:
            raise InputError(
                "it leaves the path on its own wall, so it would have to fire without end. To hold "
                "a path back, use reflect=True. For a record high, use the functional 'maximum'."
            )
        return rule

    def _leaves_on_wall(self, rule: CompiledEvent, holds: Expr) -> bool:
        """Say whether an event makes the two sides of its comparison equal, wherever it holds.

        Sides that stay equal as the path moves, as those of ``max(x, 0) > 0`` may, are no wall.
        """
        if holds.op not in ("less", "less_equal") or rule.changes.keys().isdisjoint(
            leaves([holds])
        ):
            return False
        a, b = substitute(holds.args, rule.changes)
        if calls_python([a, b]):
            return False
        others = {**self.dynamics.nominal, **dict.fromkeys(rule.ranks, 0.3)}
        gap = holds.args[0] - holds.args[1]
        moving = leaves([gap]) & {self.dynamics.time, *self.dynamics.moving}
        slope = fn.total(abs(derivative(gap, x)) for x in moving) if moving else ONE
        functions = substitute([holds, fn.equal(a, b), *substitute([slope], rule.changes)], others)
        is_past, is_on, slopes = evaluate(functions, self._variables, list(self.probes()))
        is_tied = vanishes(a - b) or bool(is_past.any() and is_on[is_past > 0].all())
        return is_tied and bool(slopes.any())

    def _rests(self, rule: CompiledEvent, holds: Expr) -> bool:
        """Say whether the states that a wall compares cannot move after its event."""
        dynamics, compared = self.dynamics, leaves([holds])
        rows = zip(dynamics.state, dynamics.drift, dynamics.diffusion, strict=True)
        coefficients = [
            f for x, drift, row in rows if x in compared for f in (drift, *row.loadings.values())
        ]
        is_moving = not compared.isdisjoint(dynamics.moving)
        after = substitute(substitute(coefficients, rule.changes), dynamics.nominal)
        return is_moving and all(f.value == 0 for f in after)

    def _some(
        self, function: object, what: str, more: Mapping[str, Expr], count: int
    ) -> list[Expr]:
        """Return so many functions. One may stand for them all."""
        if isinstance(function, Interpolant):
            raise InputError(
                f"{what} cannot be a table itself. Give the table a name among the parameters, and "
                "call it in a formula, such as 'curve(t)'."
            )
        graph = self.graph(function, what, more)
        if graph.size not in (1, count):
            wanted = "one function" + (f", or one for each of {count} entries" * (count > 1))
            raise InputError(f"{what} must be {wanted}, got {graph.size}.")
        return list(np.broadcast_to(graph.ravel(), count))

    def _rate(self, function: object) -> Expr:
        (rate,) = self.dynamics.seen(self._some(function, "rate", {}, 1))
        usual = substitute([rate], self.dynamics.nominal)[0].value
        if usual is not None and usual < 0:
            raise InputError(
                f"rate must not be negative, got {usual:g}. It is the mean number of events in a "
                "unit of time. Put the direction of a jump in set."
            )
        return rate

    def _comparison(self, function: object, *, reflects: bool) -> Expr:
        if isinstance(function, bool | np.bool_):
            raise InputError(f"when must be one comparison, such as 's <= 0', got {function}.")
        # A bound would hide the far side of a wall that lies on it, so the state is not clipped.
        (holds,), dynamics = self._some(function, "when", {}, 1), self.dynamics
        if holds.op not in ("less", "less_equal", "equal", "not_equal"):
            cure = (
                "It must be a formula, or a callable that can be traced."
                if calls_python([holds])
                else "For either of two, list two events. For both, compare their min or max."
            )
            raise InputError(
                f"when must be one comparison of the state or the time, such as 's <= 0', got "
                f"{shown(function)}. {cure}"
            )
        moving = [dynamics.time, *dynamics.moving]
        if holds.op in ("equal", "not_equal") and (reflects or leaves([holds]) & {*moving}):
            raise InputError(
                f"when must say which side of the level it means, got {shown(function)}. Compare "
                "with <= or >=."
            )
        if has_jumps(holds.args, dynamics.moving):
            raise InputError(
                f"when must be one comparison of sides that are continuous in the state, got "
                f"{shown(function)}. For several conditions, compare their min or max."
            )
        # A state that only events move can tie with its level, which round-off must not decide.
        is_crossed = not reflects and leaves([holds]) & {*dynamics.moving}
        return plainest_comparison(holds) if is_crossed else holds

    def _drawn(self, name: str, law: object, rank: Expr) -> tuple[Distribution, Expr]:
        """Return a law, and its quantile as a function of any parameters that are variables."""
        if not isinstance(law, str):
            return (given := as_distribution(law)), given.quantile(rank)
        try:
            written = law_in_text(law, self.parameters)
        except InputError as error:
            if any(x.detail == error._undefined_name for x in self._variables):
                raise InputError(
                    f"the law of {name} may use the parameters, but not t or the state, got "
                    f"{shown(law)}. Draw a standard one, and scale it in set. For a count whose "
                    "mean follows the state, use an event with a rate."
                ) from None
            raise
        usual = substitute(list(written.formulas.values()), self.dynamics.nominal)
        usual_law = written.at(x.value for x in usual)
        varying = {key: x for key, x in written.formulas.items() if x.value is None}
        if not varying:
            return usual_law, usual_law.quantile(rank)
        # A law whose quantile is plain arithmetic on its options works on expressions too.
        general = copy.copy(usual_law)
        general.keep(**varying)
        try:
            value = general.quantile(rank)
        except (TypeError, ValueError):
            value = rank
        if not leaves(varying.values()) <= leaves([value]):
            raise InputError(
                f"the parameters of a {written.name} law cannot vary, as those of {name} would "
                "here. Draw a fixed law, and transform it in set."
            )
        return usual_law, value

    @property
    def _variables(self) -> list[Expr]:
        return [self.dynamics.time, *self.dynamics.state]


def _mapping(name: str, value: object) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{name} must be a dict with names as its keys, got {shown(value)}.")
    return value or {}


def _column(name: str, values: object, dates: Floats | None) -> Floats:
    if dates is None:
        raise InputError("data gives a value for each date, so it needs dates. Use a parameter.")
    column = require_numbers(f"data[{name!r}]", values)
    if column.shape != dates.shape:
        raise InputError(
            f"data[{name!r}] must have one number for each of the {len(dates)} dates, got "
            f"{len(column) if column.ndim == 1 else shown(values)}. A constant is a parameter."
        )
    if not np.isfinite(column).all():
        raise InputError(f"data[{name!r}] must be finite, got {shown(values)}. Fill it in.")
    return column


def _require_one_effect(event: Event, *, acts: bool) -> None:
    if event.reflect and event.when is None:
        raise InputError("reflect needs when, such as when='x <= 0', to say where the wall is.")
    if event.reflect and (acts or event.draw):
        raise InputError(
            "a reflecting wall takes no set, stop or draw. List them as another event."
        )
    if not (acts or event.reflect):
        raise InputError("it does nothing. Give it set, stop or reflect.")
