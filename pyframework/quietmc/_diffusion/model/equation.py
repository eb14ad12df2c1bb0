"""An SDE on the graph, and the reading of a user's functions in its names."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_choice
from quietmc._diffusion.model.coefficients import CoefficientReader, start_graphs
from quietmc._diffusion.model.compiled_events import EventCompiler
from quietmc._diffusion.model.correlation import correlated
from quietmc._diffusion.model.dynamics import Dynamics, Limits
from quietmc._diffusion.model.events import Event
from quietmc._diffusion.model.loadings import DiffusionRow
from quietmc._engine.intake import PROBES, Reading, Scope, to_graph
from quietmc._graph import fn
from quietmc._graph.expr import ONE, ZERO, Expr, Parameter, calls_python, leaves, variable, walk
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import (
    VariedArray,
    gathered,
    index_in,
    names_of_entries,
    whole_name,
    whole_names,
)
from quietmc._graph.reading.binding import further_names
from quietmc._graph.reading.callback import Blackbox
from quietmc._graph.reading.parser import Names
from quietmc._graph.sources import Source, freed_by_entry, freed_whole

#: The name of the state that is 1 once a path has stopped.
STOPPED = "stopped"


class Written(NamedTuple):
    """The parts of an SDE that may name its parameters, as the user wrote them."""

    start: Mapping[str, object]
    drift: object
    diffusion: object
    correlation: object
    #: How many states the coefficients were written for. `SDE.with_events` adds more after them.
    stepped: int
    #: Each event, with the number of states that it was written for.
    events: tuple[tuple[Event, int], ...]
    #: By name, the tables that some of the parameters were worked out from.
    sources: Mapping[str, Source]
    #: What is added to some of the start values.
    shifts: Mapping[str, float] = MappingProxyType({})


class Equation:
    """All that a `Process` needs of an SDE.

    Attributes
    ----------
    horizon, x0, parameters, bounds
        As in the SDE.
    free : mapping of str to Expr
        The parameters and start values that are variables, as in a family or a sensitivity.
    data : mapping of str to Expr
        Those that are instead `Parameter`s, as in a prepared problem.
    varied : mapping of str to Source
        The tables that a sensitivity is taken by.
    readings : list of Reading
        If anything varies, one for each callable that has been read.
    start : tuple of Expr
        The start of each state, in terms of what is free.
    dynamics : Dynamics
    stepped : Dynamics
        What a scheme steps: the same, without any states that were added for events.
    rules : tuple of CompiledEvent
        The events.
    stopped : Expr or None
        The variable for a state that is 1 once the path has stopped, if any event can stop it.
    """

    def __init__(
        self,
        written: Written,
        horizon: float,
        x0: Mapping[str, float],
        parameters: Mapping[str, Any],
        bounds: Mapping[str, Limits],
        free: Mapping[str, Expr] | None = None,
        varied: Mapping[str, Source] | None = None,
        keeps_links: bool = False,
    ) -> None:
        self._written, self.horizon, self.x0 = written, horizon, x0
        #: Whether a start value that is free still moves with the parameters in its formula.
        self._keeps_links = keeps_links
        self.parameters, self.bounds, self.free = parameters, bounds, dict(free or {})
        self.data = {name: x for name, x in self.free.items() if isinstance(x.detail, Parameter)}
        self.varied, self.readings = dict(varied or {}), list[Reading]()
        self._time, self._state = variable("t"), {name: variable(name) for name in x0}
        self._named = gathered(self._state)
        self._shared = {name: x for name, x in self.free.items() if name in parameters}
        self.start = self._starts()
        dynamics = self._dynamics()
        self.rules = tuple(
            EventCompiler(
                dynamics,
                horizon,
                self.constants,
                functools.partial(self._function, states=states),
                self._probes,
            ).rule(event, f"events[{place}]")
            for place, (event, states) in enumerate(written.events)
        )
        #: The equation as it was written, in whose states a user's functions are, if this is less.
        self.whole: Equation | None = None
        self._settle(dynamics, written.stepped)
        may_stop = any(rule.stop.value != 0 for rule in self.rules)
        self.stopped = variable(STOPPED) if may_stop else None

    def _settle(self, dynamics: Dynamics, stepped: int) -> None:
        walls = [(rule.holds, rule) for rule in self.rules if rule.holds is not None]
        self.dynamics = dataclasses.replace(
            dynamics,
            walls=tuple(holds for holds, _ in walls),
            absorbing=tuple(
                holds for holds, rule in walls if rule.stop is ONE or rule.rests_on_wall
            ),
        )
        self.stepped = self.dynamics.leading(stepped)

    def narrowed(self, raw: Dynamics) -> Equation:
        """Return the equation of some of its states, which no other state moves."""
        other, kept = copy.copy(self), set(raw.state)
        other.whole, other.x0 = self, {x.detail: self.x0[x.detail] for x in raw.state}
        other.bounds = {
            name: limits
            for name, limits in zip(other.x0, raw.bounds, strict=True)
            if limits != (None, None)
        }
        starts = zip(self.dynamics.state, self.start, strict=True)
        other.start = tuple(start for x, start in starts if x in kept)
        other.rules = tuple(rule for rule in self.rules if rule.changes.keys() <= kept)
        other._settle(raw.clipped(), max(len(kept.intersection(self.stepped.state)), 1))
        return other

    @property
    def constants(self) -> Names:
        """The parameters as a formula sees them, with the free ones as variables."""
        return {**self.parameters, **self._shared}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the vector states, and of the arrays among the parameters."""
        named = {**gathered(self.x0), **self.parameters}
        return {name: np.shape(x) for name, x in named.items() if isinstance(x, tuple | np.ndarray)}

    def usual(self, name: str) -> float:
        """Return a start value, a parameter, or an entry of an array among those."""
        if name in self.x0 or name in self.parameters:
            return float(self.x0[name] if name in self.x0 else self.parameters[name])
        array = self.parameters[whole_name(name)]
        return float((array.values if isinstance(array, VariedArray) else array)[index_in(name)])

    @property
    def tables(self) -> dict[str, Interpolant]:
        """The tables that a sensitivity may be taken by. A user's own names shadow a model's."""
        sources = {name: source.table for name, source in self._written.sources.items()}
        named = {**sources, **self.parameters, **self.x0}
        return {name: table for name, table in named.items() if isinstance(table, Interpolant)}

    @property
    def calls_back(self) -> bool:
        """Whether a coefficient or an event calls Python."""
        events = [f for rule in self.rules for f in rule.reads]
        return calls_python([*self.dynamics._coefficients, *events])

    def is_still(self, function: Expr) -> bool:
        """Say whether a function changes only at the ends of steps, as dates and jumps do."""
        moving = {self._time, *self.dynamics.moving}
        for rule in self.rules:
            if rule.holds is not None and leaves([rule.holds]) & {
                self._time,
                *self.dynamics.moving,
            }:
                moving |= rule.changes.keys()
        return not any(part.op == "call" or part in moving for part in walk([function]))

    def limits(self, function: Expr) -> dict[int, Expr]:
        """Return the levels that walls keep a function from diffusing past: 1 above, -1 below."""
        levels: dict[int, Expr] = {}
        for rule in self.rules:
            turns = (
                rule.reflects
                or rule.stop is ONE
                or not rule.changes.keys().isdisjoint(leaves([function]))
            )
            if rule.holds is None or rule.holds.op not in ("less", "less_equal") or not turns:
                continue
            low, high = self.dynamics.seen(rule.holds.args)
            for compared, level, side in ((low, high, -1), (high, low, 1)):
                if compared is function and self.is_still(level):
                    levels[side] = (fn.minimum if side > 0 else fn.maximum)(
                        levels.get(side, level), level
                    )
        return levels

    def freed(
        self,
        names: Sequence[str],
        extra: Mapping[str, float],
        tables: str | None = None,
        unknown: Callable[[str], Expr] = variable,
    ) -> Equation:
        """Return the equation with `extra` parameters, and with those of `names` as variables.

        Tables among them are refused, unless `tables` is "whole" to make a `FreeTable` of each
        table that they move, or "entries" to give each of their entries a variable. Either is
        for derivatives, so a start value then keeps moving with the parameters in its formula.
        `unknown` makes something else than a variable for a name, which is then the whole start.
        """
        parameters, free, varied = {**self.parameters, **extra}, {}, {}
        arrays = {name: x for name, x in parameters.items() if isinstance(x, np.ndarray)}
        by_array = {
            name: dict[tuple[int, ...], Expr]() for name in whole_names(names) if name in arrays
        }
        places = {key for name in by_array for key in names_of_entries(name, arrays[name].shape)}
        curves = {name: table for name, table in self.tables.items() if name not in extra}
        for name in names:
            if name in places:
                free[name] = by_array[whole_name(name)][index_in(name)] = unknown(name)
            elif name not in self.x0 and (name in arrays or name not in {**parameters, **curves}):
                known = [*(parameters.keys() - arrays), *curves, *self.x0]
                require_choice("The name of what is varied", name, sorted({*known, *places}))
            elif name not in curves:
                free[name] = unknown(name)
            elif tables:
                source = self._written.sources.get(name)
                if source is None or source.table is not curves[name]:
                    source = Source.of(name, curves[name])
                varied[name] = source if unknown is variable else source.renamed(unknown)
            else:
                raise InputError(
                    f"{name} is a table, and only a number can vary. To shift the whole of it, add "
                    "a parameter of zero to it in the formulas, and vary that."
                )
        parameters |= {name: VariedArray.of(arrays[name], x) for name, x in by_array.items()}
        sources = list(varied.values())
        if tables == "entries":
            free |= {x.detail: x for source in sources for x in source.variables}
        parameters |= (freed_by_entry if tables == "entries" else freed_whole)(sources, parameters)
        statement = self._written, self.horizon, self.x0, parameters, self.bounds
        keeps_links = tables is not None and unknown is variable
        return Equation(*statement, free, varied, keeps_links=keeps_links)

    def pinned(self) -> Equation:
        """Return the equation of a process in which every free variable has been replaced."""
        other = copy.copy(self)
        other.free = {}
        return other

    def unpinned(self) -> Equation:
        """Return the equation with its `data` free again."""
        other = copy.copy(self)
        other.free = self.data
        return other

    def with_inputs(self, variables: Sequence[Expr]) -> Equation:
        """Return the equation of a process that reads more variables from its samples' data."""
        other = copy.copy(self)
        other.free = {**self.free, **{f"{x.detail} of a pilot": x for x in variables}}
        return other

    def until(self, horizon: float) -> Equation:
        """Return the same graphs with another horizon."""
        other = copy.copy(self)
        other.horizon = horizon
        return other

    def coefficient(self, function: object, what: str) -> Nodes:
        """Return the graph of a function that is written as the drift is, with `t` first."""
        whole = self.whole or self
        return whole._function(function, what, {}, len(whole.x0))

    def _function(
        self, function: object, what: str, more: Mapping[str, Expr], states: int
    ) -> Nodes:
        """Return the graph of a function of the time, the first states and any `more` variables."""
        return to_graph(function, self._scope(function, more, states), what)

    def _scope(self, function: object, more: Mapping[str, Expr], states: int) -> Scope:
        named = gathered(dict(itertools.islice(self._state.items(), states)))
        if callable(function) and more:
            inner = function.function if isinstance(function, Blackbox) else function
            taken = further_names(inner, 1 + len(named), list(more), self.parameters)
            more = {name: more[name] for name in taken}
        # The further variables are probed at the values of the first state.
        rows = [*range(1 + states), *[1] * len(more)]
        return Scope(
            {"t": self._time, **named, **more},
            lambda: self._probes()[rows],
            dict(self.parameters),
            timed=True,
            shared=self._shared,
            horizon=self.horizon,
            readings=self._log,
        )

    def payoff(
        self,
        function: object,
        what: str = "the payoff",
        *,
        running: bool = False,
        more: Mapping[str, Expr] | None = None,
    ) -> Nodes:
        """Return the graph of a function of the state, and of any `more` variables after it.

        Its `t` is the horizon, or if it is `running`, the time of the dynamics.
        """
        if self.whole:
            return self.whole.until(self.horizon).payoff(function, what, running=running, more=more)
        more = more or {}
        # The further variables are probed at the values of the first state.
        rows = [*range(1, len(self.x0) + 1), *[1] * len(more)]
        scope = Scope(
            {**self._named, **more},
            lambda: self._probes()[rows],
            {**self.parameters, "t": self.horizon},
            shared={**self._shared, "t": self._time} if running else self._shared,
            horizon=self.horizon,
            readings=self._log,
        )
        graph = to_graph(function, scope, what)
        return np.array(self.dynamics.seen(list(graph.flat)), dtype=object).reshape(graph.shape)

    @property
    def _log(self) -> list[Reading]:
        # An equation in which nothing varies serves call after call, and keeps nothing of them.
        return self.readings if self.free or self.data or self.varied else []

    def _starts(self) -> tuple[Expr, ...]:
        starts = []
        for name, graph in start_graphs(self._written.start, self.constants).items():
            start = graph + self._written.shifts.get(name, 0)
            if name in self.free:
                is_linked = self._keeps_links and start.value is None
                start = self.free[name] + (start - self.x0[name] if is_linked else 0)
            starts.append(start)
        return tuple(starts)

    def _dynamics(self) -> Dynamics:
        written, still = self._written, len(self.x0) - self._written.stepped
        stepped = dict(itertools.islice(self._state.items(), written.stepped))
        reader = CoefficientReader(stepped, self._scope(None, {}, written.stepped))
        rows, tied = correlated(
            *reader.diffusion(written.diffusion),
            written.correlation,
            self.constants,
            self._nominal(),
            [place for place, name in enumerate(stepped) if name in self.bounds],
        )
        whole = Dynamics(
            self._time,
            tuple(self._state.values()),
            (*reader.drift(written.drift), *[ZERO] * still),
            (*rows, *[DiffusionRow.sparse(len(tied), {})] * still),
            tied,
            tuple(self.bounds.get(name, (None, None)) for name in self.x0),
            self._nominal(),
        )
        return whole._with_driving_motions().clipped()

    def _nominal(self) -> dict[Expr, float]:
        in_tables = {
            x: value for source in self.varied.values() for x, value in source.usual.items()
        }
        in_tables |= {x: x.detail.usual for x in self.data.values()}
        return {
            x: in_tables[x] if x in in_tables else self.usual(name) for name, x in self.free.items()
        }

    def _probes(self) -> Floats:
        """Return times and states, near the start and far from it, to test callables on."""
        source = np.random.default_rng(0)
        reach = np.geomspace(0.01, 10, PROBES)
        times, starts = source.uniform(0, self.horizon, PROBES), np.c_[list(self.x0.values())]
        shocks = source.standard_normal((len(starts), PROBES))
        states = starts + np.where(starts, np.abs(starts), 1) * reach * shocks
        for row, name in zip(states, self.x0, strict=True):
            if any(end is not None for end in self.bounds.get(name, ())):
                np.clip(row, *self.bounds[name], out=row)
        return np.vstack([times, states])
