"""An SDE on the graph, and the reading of a user's functions in its names."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from quietmc._base.correlation import require_correlation
from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_choice
from quietmc._diffusion.dynamics import Dynamics, Limits
from quietmc._engine.intake import PROBES, Scope, to_graph
from quietmc._graph.expr import ZERO, Expr, as_expr, variable
from quietmc._graph.parser import entries, parse


class Written(NamedTuple):
    """The parts of an SDE that may name its parameters, as the user wrote them."""

    start: Mapping[str, float | str]
    drift: object
    diffusion: object
    correlation: object


class Equation:
    """All that a `Process` needs of an SDE.

    Attributes
    ----------
    horizon, x0, parameters, bounds
        As in the SDE.
    free : mapping of str to Expr
        The parameters and start values that are variables, as in a family or a sensitivity.
    start : tuple of Expr
        The start of each state, in terms of those.
    dynamics : Dynamics
    """

    def __init__(
        self,
        written: Written,
        horizon: float,
        x0: Mapping[str, float],
        parameters: Mapping[str, float],
        bounds: Mapping[str, Limits],
        free: Mapping[str, Expr] | None = None,
    ) -> None:
        self._written, self.horizon, self.x0 = written, horizon, x0
        self.parameters, self.bounds, self.free = parameters, bounds, dict(free or {})
        self._time, self._state = variable("t"), {name: variable(name) for name in x0}
        self._shared = {name: x for name, x in self.free.items() if name in parameters}
        self.start = tuple(map(self._start_of, x0))
        self.dynamics = self._dynamics()

    def freed(self, names: Iterable[str], extra: Mapping[str, float]) -> Equation:
        """Return the equation with `extra` parameters, and with those of `names` as variables."""
        parameters = {**self.parameters, **extra}
        known = [*parameters, *self.x0]
        free = {
            name: variable(require_choice("A parameter or state", name, known)) for name in names
        }
        return Equation(self._written, self.horizon, self.x0, parameters, self.bounds, free)

    def pinned(self) -> Equation:
        """Return the equation of a process in which every free variable has been replaced."""
        other = copy.copy(self)
        other.free = {}
        return other

    def until(self, horizon: float) -> Equation:
        """Return the same graphs with another horizon."""
        other = copy.copy(self)
        other.horizon = horizon
        return other

    def coefficient(self, function: object, what: str) -> Nodes:
        """Return the graph of a function that is written as the drift is, with `t` first."""
        variables = {"t": self._time, **self._state}
        scope = Scope(variables, self._probes, dict(self.parameters), True, shared=self._shared)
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
        more = more or {}
        # The further variables are probed at the values of the first state.
        rows = [*range(1, len(self.x0) + 1), *[1] * len(more)]
        scope = Scope(
            {**self._state, **more},
            lambda: self._probes()[rows],
            {**self.parameters, "t": self.horizon},
            shared={**self._shared, "t": self._time} if running else self._shared,
        )
        graph = to_graph(function, scope, what)
        return np.array(self.dynamics.seen(list(graph.flat)), dtype=object).reshape(graph.shape)

    def _start_of(self, name: str) -> Expr:
        if name in self.free:
            return self.free[name]
        if isinstance(formula := self._written.start[name], str):
            return entries(parse(formula, {**self.parameters, **self._shared}))[0]
        return as_expr(self.x0[name])

    def _dynamics(self) -> Dynamics:
        _, drift, diffusion, correlation = self._written
        rates, states = self.coefficient(drift, "drift").ravel(), len(self.x0)
        if len(rates) != states:
            raise InputError(
                f"drift must have one entry for each of the {states} states, got {len(rates)}."
            )
        matrix = _matrix(self.coefficient(diffusion, "diffusion"), states)
        noises = matrix.shape[1]
        tied = np.eye(noises) if correlation is None else require_correlation(correlation, noises)
        # A motion that drives nothing would waste draws and Sobol dimensions.
        used = [k for k in range(noises) if any(x.value != 0 for x in matrix[:, k])] or [0]
        return Dynamics(
            self._time,
            tuple(self._state.values()),
            tuple(rates),
            tuple(map(tuple, matrix[:, used])),
            tied[np.ix_(used, used)],
            tuple(self.bounds.get(name, (None, None)) for name in self.x0),
            {x: {**self.parameters, **self.x0}[name] for name, x in self.free.items()},
        ).clipped()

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
            f"shape {graph.shape}. Write a d by m matrix as a list of d rows."
        )
    return graph
