"""An SDE on the graph, and the reading of a user's functions in its names."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.correlation import require_correlation
from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_choice
from quietmc._diffusion.model.compiled_events import EventCompiler
from quietmc._diffusion.model.correlation import formulas, has_formulas, numbers_of, symbolic_root
from quietmc._diffusion.model.dynamics import Dynamics, Limits
from quietmc._diffusion.model.events import Event
from quietmc._engine.intake import PROBES, Reading, Scope, to_graph
from quietmc._graph import fn
from quietmc._graph.expr import ONE, ZERO, Expr, as_expr, leaves, variable, walk
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.binding import further_names
from quietmc._graph.reading.callback import Blackbox
from quietmc._graph.reading.parser import Names, entries, parse
from quietmc._graph.sources import Source, freed_by_entry, freed_whole


class Written(NamedTuple):
    """The parts of an SDE that may name its parameters, as the user wrote them."""

    start: Mapping[str, float | str]
    drift: object
    diffusion: object
    correlation: object
    #: How many states the coefficients were written for. `SDE.with_events` adds more after them.
    stepped: int
    #: Each event, with the number of states that it was written for.
    events: tuple[tuple[Event, int], ...]
    #: By name, the tables that some of the parameters were worked out from.
    sources: Mapping[str, Source]


class Equation:
    """All that a `Process` needs of an SDE.

    Attributes
    ----------
    horizon, x0, parameters, bounds
        As in the SDE.
    free : mapping of str to Expr
        The parameters and start values that are variables, as in a family or a sensitivity.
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
        self.varied, self.readings = dict(varied or {}), list[Reading]()
        self._time, self._state = variable("t"), {name: variable(name) for name in x0}
        self._shared = {name: x for name, x in self.free.items() if name in parameters}
        self.start = tuple(map(self._start_of, x0))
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
        self.stopped = variable("stopped") if may_stop else None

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
    def tables(self) -> dict[str, Interpolant]:
        """The tables that a sensitivity may be taken by. A user's own names shadow a model's."""
        sources = {name: source.table for name, source in self._written.sources.items()}
        named = {**sources, **self.parameters, **self.x0}
        return {name: table for name, table in named.items() if isinstance(table, Interpolant)}

    @property
    def calls_back(self) -> bool:
        """Whether a coefficient or an event calls Python."""
        functions = [*self.dynamics.drift, *itertools.chain(*self.dynamics.diffusion)]
        functions += [f for rule in self.rules for f in rule.reads]
        return any(part.op == "call" for part in walk(functions))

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
        self, names: Sequence[str], extra: Mapping[str, float], tables: str | None = None
    ) -> Equation:
        """Return the equation with `extra` parameters, and with those of `names` as variables.

        Tables among them are refused, unless `tables` is "whole" to make a `FreeTable` of each
        table that they move, or "entries" to give each of their entries a variable. Either is
        for derivatives, so a start value then keeps moving with the parameters in its formula.
        """
        parameters, free, varied = {**self.parameters, **extra}, {}, {}
        curves = {name: table for name, table in self.tables.items() if name not in extra}
        for name in names:
            require_choice(
                "The name of what is varied", name, list({**parameters, **curves, **self.x0})
            )
            if name not in curves:
                free[name] = variable(name)
            elif tables:
                source = self._written.sources.get(name)
                if source is None or source.table is not curves[name]:
                    source = Source.of(name, curves[name])
                varied[name] = source
            else:
                raise InputError(
                    f"{name} is a table, and only a number can vary. To shift the whole of it, add "
                    "a parameter of zero to it in the formulas, and vary that."
                )
        sources = list(varied.values())
        if tables == "entries":
            free |= {x.detail: x for source in sources for x in source.variables}
        parameters |= (freed_by_entry if tables == "entries" else freed_whole)(sources, parameters)
        statement = self._written, self.horizon, self.x0, parameters, self.bounds
        return Equation(*statement, free, varied, keeps_links=tables is not None)

    def pinned(self) -> Equation:
        """Return the equation of a process in which every free variable has been replaced."""
        other = copy.copy(self)
        other.free = {}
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
        if callable(function):
            inner = function.function if isinstance(function, Blackbox) else function
            taken = further_names(inner, 1 + states, list(more), self.parameters)
            more = {name: more[name] for name in taken}
        # The further variables are probed at the values of the first state.
        rows = [*range(1 + states), *[1] * len(more)]
        scope = Scope(
            {"t": self._time, **dict(list(self._state.items())[:states]), **more},
            lambda: self._probes()[rows],
            dict(self.parameters),
            timed=True,
            shared=self._shared,
            horizon=self.horizon,
            readings=self._log,
        )
        return to_graph(function, scope, what)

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
            {**self._state, **more},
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
        return self.readings if self.free or self.varied else []

    def _start_of(self, name: str) -> Expr:
        formula, usual = self._written.start[name], as_expr(self.x0[name])
        start = entries(parse(formula, self.constants))[0] if isinstance(formula, str) else usual
        if name not in self.free:
            return start
        is_linked = self._keeps_links and start.value is None
        return self.free[name] + (start - usual) if is_linked else self.free[name]

    def _dynamics(self) -> Dynamics:
        still = len(self.x0) - self._written.stepped
        matrix, tied = self._correlated(self._diffusion())
        matrix = np.vstack([matrix, np.full((still, matrix.shape[1]), ZERO)])
        # A motion that drives nothing would waste draws and Sobol dimensions.
        used = [k for k, column in enumerate(matrix.T) if any(x.value != 0 for x in column)] or [0]
        return Dynamics(
            self._time,
            tuple(self._state.values()),
            (*self._drift(), *[ZERO] * still),
            tuple(map(tuple, matrix[:, used])),
            tied[np.ix_(used, used)],
            tuple(self.bounds.get(name, (None, None)) for name in self.x0),
            self._nominal(),
        ).clipped()

    def _nominal(self) -> dict[Expr, float]:
        usual = {**self.parameters, **self.x0}
        for source in self.varied.values():
            usual |= {x.detail: value for x, value in source.usual.items()}
        return {x: usual[name] for name, x in self.free.items()}

    def _drift(self) -> Nodes:
        drift, states = self._written.drift, self._written.stepped
        if isinstance(drift, Mapping | None):
            rates = np.full(states, ZERO, dtype=object)
            for place, graph in self._by_state(drift or {}, "drift").items():
                if graph.size != 1:
                    raise InputError(f"Each entry of drift must be one function, got {graph.size}.")
                rates[place] = graph.flat[0]
            return rates
        rates = self._function(drift, "drift", {}, states).ravel()
        if len(rates) != states:
            raise InputError(
                f"drift must have one entry for each of the {states} states, got {len(rates)}. To "
                "leave some out, give a dict by state."
            )
        return rates

    def _diffusion(self) -> Nodes:
        diffusion, states = self._written.diffusion, self._written.stepped
        if not isinstance(diffusion, Mapping | None):
            return _matrix(self._function(diffusion, "diffusion", {}, states), states)
        rows = self._by_state(diffusion or {}, "diffusion")
        shapes = {graph.shape for graph in rows.values()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                "The entries of diffusion must all be functions, for a motion each, or all be "
                f"rows of one length, got the shapes {sorted(shapes)}."
            )
        (motions,) = max(shapes, default=(1,)) or (len(rows),)
        matrix = np.full((states, motions), ZERO, dtype=object)
        for motion, (place, graph) in enumerate(rows.items()):
            matrix[place, slice(None) if graph.ndim else motion] = graph[()]
        return matrix

    def _by_state(self, functions: Mapping[Any, object], what: str) -> dict[int, Nodes]:
        """Return the graph of each entry, by the position of its state."""
        names = list(self.x0)[: self._written.stepped]
        for name in functions:
            if name not in names:
                raise InputError(
                    f"{what} names {name!r}, which is not a state. {suggest(str(name), names)}"
                )
        return {
            names.index(name): self._function(function, f"the {what} of {name}", {}, len(names))
            for name, function in functions.items()
        }

    def _correlated(self, matrix: Nodes) -> tuple[Nodes, Floats]:
        """Return the diffusion matrix, and the correlation of the motions that it multiplies.

        A correlation that is a variable moves into the matrix, over independent motions.
        """
        written, motions = self._written.correlation, matrix.shape[1]
        if written is None:
            return matrix, np.eye(motions)
        if not has_formulas(written):
            diffusion = self._written.diffusion
            driven = list(diffusion if isinstance(diffusion, Mapping) else self.x0)
            return matrix, require_correlation(written, motions, driven[:motions])
        general = formulas(written, self.constants)
        usual = require_correlation(numbers_of(general, self._nominal()), motions)
        if all(entry.value is not None for entry in general.flat):
            return matrix, usual
        # A bounded state keeps a motion to itself, as a step for square roots needs.
        bounded = [place for place, name in enumerate(self.x0) if name in self.bounds]
        is_free = [all(x.value == 0 for x in column[bounded]) for column in matrix.T]
        root = symbolic_root(general, sorted(range(motions), key=is_free.__getitem__))
        return matrix @ root, np.eye(motions)

    def _probes(self) -> Floats:
        """Return times and states, near the start and far from it, to test callables on."""
        source = np.random.default_rng(0)
        reach = np.geomspace(0.01, 10, PROBES)
        rows = [source.uniform(0, self.horizon, PROBES)]
        for name, start in self.x0.items():
            low, high = self.bounds.get(name, (None, None))
            spread = start + (abs(start) or 1) * reach * source.standard_normal(PROBES)
            rows.append(np.clip(spread, -np.inf if low is None else low, high))
        return np.array(rows)


def _matrix(graph: Nodes, states: int) -> Nodes:
    if graph.ndim < 2 and graph.size == states:
        matrix = np.full((states, states), ZERO, dtype=object)
        matrix[np.diag_indices(states)] = graph.ravel()
        return matrix
    if graph.ndim != 2 or len(graph) != states:
        raise InputError(
            f"diffusion must have one entry, or one row, for each of the {states} states, got "
            f"shape {graph.shape}. Write a d by m matrix as a list of d rows, or give a dict by "
            "state."
        )
    return graph
