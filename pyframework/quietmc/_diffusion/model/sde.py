"""The model that a user writes."""

import copy
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from types import MappingProxyType
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from quietmc._base.errors import InputError, suggest
from quietmc._base.public import with_our_errors
from quietmc._base.types import Floats, Function
from quietmc._base.validate import require_integer, require_number, shown, snapshot
from quietmc._diffusion.model.coefficients import start_graphs
from quietmc._diffusion.model.dynamics import Dynamics, Limits
from quietmc._diffusion.model.equation import Equation, Written
from quietmc._diffusion.model.events import Event, require_events
from quietmc._graph.expr import Expr, parameter
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import (
    gathered,
    index_in,
    is_array,
    require_array,
    whole_name,
    whole_names,
)
from quietmc._graph.reading.notation import require_names
from quietmc._graph.sources import Derivation, Source

_Row: TypeAlias = Function | Sequence[Function]
Coefficients: TypeAlias = Function | Sequence[_Row] | Mapping[str, _Row]

#: Each entry of a vector counts.
MOST_STATES = 2000


class SDE:
    """The Itô diffusion dX = drift(t, X) dt + diffusion(t, X) dW, from time 0 to the horizon.

    Events add jumps, dated payments and walls. With no coefficients, it is a recursion or a pure
    jump process.

    A coefficient is a formula in `t`, the states and the parameters, or a callable
    ``f(t, *state)`` on arrays, which also receives by keyword the parameters that it names.

    Parameters
    ----------
    x0 : mapping of str to float, str or array_like
        Each state's name and start value, which may be a formula in the parameters. A state that
        starts as a vector `u` has the entries ``u[0]``, ``u[1]`` and so on.
    drift : function, list of functions or dict, optional
        One entry a state. One callable may return them all. A dict by state may leave some out.
    diffusion : function, list of functions, list of rows or dict, optional
        A flat list gives each state a Brownian motion of its own. Rows give a d by m matrix. A dict
        gives a motion to each state that it lists, in its order, and to each entry of a vector.
    horizon : float
        The final time.
    correlation : array_like, shape (m, m), or float, optional
        Of the Brownian motions. One number is the correlation of every pair. Each may be a formula
        in the parameters.
    bounds : mapping of str to (low, high), optional
        Coefficients and payoffs see each state clipped to its bounds, while the state itself
        may overshoot them. None is no bound.
    parameters : mapping of str to float, array_like or `table`, optional
        An array is a vector or a matrix, which may be one of SciPy's sparse ones.
    events : list of `event`, optional
    scheme : str or `scheme`, optional
        The step that "auto" should take. By default it chooses from the coefficients.

    Examples
    --------
    >>> qm.SDE(
    ...     x0={"x": 0.0, "v": 0.09},
    ...     drift=["r - v/2", "kappa*(theta - v)"],
    ...     diffusion=["sqrt(v)", "xi*sqrt(v)"],
    ...     correlation=-0.5,
    ...     bounds={"v": (0, None)},
    ...     parameters={"r": 0.05, "kappa": 2, "theta": 0.09, "xi": 0.3},
    ...     horizon=1.0,
    ... )
    <SDE of x, v with 2 Brownian motions, to time 1>
    """

    @with_our_errors
    def __init__(
        self,
        x0: Mapping[str, float | str | ArrayLike],
        drift: Coefficients | None = None,
        diffusion: Coefficients | None = None,
        horizon: float | None = None,
        *,
        correlation: ArrayLike | None = None,
        bounds: Mapping[str, Limits] | None = None,
        parameters: Mapping[str, float | ArrayLike | Interpolant] | None = None,
        events: Sequence[Event] | None = None,
        scheme: Any = None,
    ) -> None:
        start = _mapping("x0", snapshot(x0))
        drift, diffusion, correlation = snapshot([drift, diffusion, correlation])
        self.horizon = require_number("horizon", horizon, above=0)
        self.parameters: Mapping[str, Any] = {}
        self.x0: Mapping[str, float] = {}
        self._declare(start, _mapping("parameters", parameters))
        limits = (self._limits(name, pair) for name, pair in _mapping("bounds", bounds).items())
        self.bounds: Mapping[str, Limits] = MappingProxyType(dict(itertools.chain(*limits)))
        self.events = require_events(events)
        self.scheme = scheme
        #: What a checkpoint knows it by.
        self._statement: object = {
            "x0": dict(start),
            "drift": drift,
            "diffusion": diffusion,
            "horizon": horizon,
            "correlation": correlation,
            "bounds": self.bounds,
            "parameters": dict(sorted(self.parameters.items())),
            "scheme": scheme,
            "events": self.events,
        }
        seen = tuple((event, len(self.x0)) for event in self.events)
        self._read(Written(dict(start), drift, diffusion, correlation, len(self.x0), seen, {}))

    def with_events(
        self,
        events: Sequence[Event],
        *,
        states: Mapping[str, float | str | ArrayLike] | None = None,
        parameters: Mapping[str, float | ArrayLike | Interpolant] | None = None,
    ) -> "SDE":
        """Return a new SDE that has more events after its own, and takes the same steps.

        Parameters
        ----------
        events : list of `event`
        states : mapping of str to float or str, optional
            More states, with their start values. Only events change them.
        parameters : mapping of str to float or `table`, optional
            More parameters.

        Examples
        --------
        >>> asset = qm.model("black-scholes", spot=100, vol=0.2)
        >>> monthly = qm.event(dates=12, set={"above": "above + (s > 100)"})
        >>> asset.with_events([monthly], states={"above": 0})
        <SDE of s, above with 1 Brownian motion and 1 event, to time 1>
        """
        other, written = copy.copy(self), self._written
        start, constants = _mapping("states", snapshot(states)), _mapping("parameters", parameters)
        added = require_events(events, first=len(self.events))
        other._declare(start, constants)
        other.events = self.events + added
        other._statement = [self._statement, added, start, dict(sorted(constants.items()))]
        seen = written.events + tuple((event, len(other.x0)) for event in added)
        other._read(written._replace(start={**written.start, **start}, events=seen))
        return other

    def __repr__(self) -> str:
        dynamics = self._equation.dynamics
        has_noise = bool(dynamics._loadings)
        counts = {"Brownian motion": dynamics.noises * has_noise, "event": len(self.events)}
        parts = [f"{count} {noun}{'s' * (count > 1)}" for noun, count in counts.items() if count]
        listed = " and ".join(parts) or "no noise"
        sizes = {name: np.size(x) for name, x in gathered(self.x0).items() if name not in self.x0}
        names = [
            f"{name} ({sizes[name]} entries)" if name in sizes else name
            for name in whole_names(self.x0)
        ]
        return f"<SDE of {', '.join(names)} with {listed}, to time {self.horizon:g}>"

    def _declare(self, start: Mapping[str, object], constants: Mapping[str, object]) -> None:
        """Add states and parameters to those that it has."""
        written = sum(len(cast("Sized", x)) if is_array(x) else 1 for x in start.values())
        require_integer("The number of states", len(self.x0) + written, at_most=MOST_STATES)
        require_names(
            ["t", *whole_names(self.x0), *start, *self.parameters, *constants],
            "the time, the states and the parameters",
        )
        checked = {name: _parameter(name, value) for name, value in constants.items()}
        self.parameters = MappingProxyType({**self.parameters, **checked})
        starts = {
            name: require_number(f"The start value of {name}", graph.value)
            for name, graph in start_graphs(start, self.parameters).items()
        }
        require_integer("The number of states", len(self.x0) + len(starts), at_most=MOST_STATES)
        self.x0 = MappingProxyType({**self.x0, **starts})

    def _read(self, written: Written) -> None:
        self._written = written
        self._equation = Equation(written, self.horizon, self.x0, self.parameters, self.bounds)

    def _limits(self, name: str, limits: Any) -> list[tuple[str, Limits]]:
        """Return the bounds of a state, or of each entry of a vector."""
        if name not in self.x0:
            if not (names := [entry for entry in self.x0 if whole_name(entry) == name]):
                near = suggest(str(name), whole_names(self.x0))
                raise InputError(f"bounds names {name!r}, which is not a state. {near}")
            return [pair for entry in names for pair in self._limits(entry, limits)]
        if not isinstance(limits, list | tuple | np.ndarray) or len(limits) != 2:
            raise InputError(
                f"The bounds of {name} must be a pair (low, high), got {shown(limits)}."
            )
        low, high = (
            None if end is None or end == no_limit else require_number(f"A bound of {name}", end)
            for end, no_limit in zip(limits, (-math.inf, math.inf), strict=True)
        )
        if (low is not None and self.x0[name] < low) or (high is not None and self.x0[name] > high):
            raise InputError(
                f"{name} must start within its bounds {shown(limits)}, got {self.x0[name]:g}."
            )
        return [(name, (low, high))]


def _parameter(name: str, value: object) -> float | Floats | Interpolant:
    if isinstance(value, Interpolant):
        return value
    require = require_array if is_array(value) else require_number
    return require(f"The parameter {name}", value)


def _mapping(name: str, value: object) -> Mapping[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict with names as its keys, got {shown(value)}.")
    return value


def require_sde(sde: object) -> SDE:
    """Return `sde` if it is an `SDE`, or raise `InputError`.

    Parameters
    ----------
    sde : object

    Examples
    --------
    >>> require_sde("dX = dW")
    Traceback (most recent call last):
    quietmc.InputError: sde must be a qm.SDE, got 'dX = dW'.
    """
    if not isinstance(sde, SDE):
        raise InputError(f"sde must be a qm.SDE, got {shown(sde)}.")
    return sde


def equation_of(sde: SDE) -> Equation:
    """Return an SDE's graphs, up to its horizon as that now stands."""
    return sde._equation.until(sde.horizon)


def freed(
    sde: SDE,
    names: Iterable[str],
    extra: Mapping[str, float] | None = None,
    tables: str | None = None,
) -> SDE:
    """Return the SDE with these parameters and start values as variables.

    `extra` has more parameters, which only payoffs use. `tables` is as for `Equation.freed`.
    """
    other = copy.copy(sde)
    other._equation = equation_of(sde).freed(list(names), extra or {}, tables)
    other.parameters = other._equation.parameters
    return other


def with_data(sde: SDE, names: Sequence[str], values: Mapping[str, float]) -> SDE:
    """Return the SDE with a `Parameter` for each of some names, or for each entry of a table."""
    other = copy.copy(sde)
    equation = equation_of(sde).freed(names, {}, "entries", lambda x: parameter(x, values[x]))
    other._equation, other.parameters = equation.pinned(), equation.parameters
    return other


def moved(sde: SDE, changes: Mapping[str, Any]) -> SDE:
    """Return the SDE read anew, with amounts added to some start values, parameters or tables."""
    other, written, parameters = copy.copy(sde), sde._written, dict(sde.parameters)
    shifts, tables = dict(written.shifts), equation_of(sde).tables
    for array in {whole_name(name) for name in changes if "[" in name} & parameters.keys():
        parameters[array] = parameters[array].copy()
    for name, change in changes.items():
        if name in sde.x0:
            shifts[name] = shifts.get(name, 0) + float(change)
        elif "[" in name:
            parameters[whole_name(name)][index_in(name)] += change
        elif name not in tables:
            parameters[name] += float(change)
        else:
            source = written.sources.get(name)
            if source is None or source.table is not tables[name]:
                source = Source.of(name, tables[name])
            for key, shift in source.shifts(change).items():
                old = parameters[key]
                parameters[key] = Interpolant(
                    old.axes, old.values + shift.reshape(old.values.shape), old.kind
                )
    other.x0, other.parameters = {}, {}
    other._declare(written.start, parameters)
    other.x0 = {name: start + shifts.get(name, 0) for name, start in other.x0.items()}
    other._read(written._replace(shifts=shifts))
    return other


def with_source(sde: SDE, name: str, table: Interpolant, derive: Derivation) -> SDE:
    """Return the SDE, with a table that some of its own tables were worked out from.

    A sensitivity by the name is then by that table's entries, and the others move with them.

    Parameters
    ----------
    sde : SDE
    name : str
        For `wrt`. Formulas know it only if the table is also the parameter of that name.
    table : table
    derive : callable
        It takes an array with an expression for each entry. It returns a dict with the entries of
        each parameter that follows from them, and those must give the values that it has.

    Examples
    --------
    >>> vols = qm.table([0], [0.2])
    >>> sde = qm.SDE({"x": 0}, "v(t)", 0, 1, parameters={"v": qm.table([0], vols.values**2)})
    >>> sde = with_source(sde, "vols", vols, lambda entries: {"v": entries**2})
    >>> qm.sensitivities(sde, "x", "vols", rng=1).value.round(6)
    array([0.4])
    """
    other, written = copy.copy(sde), sde._written
    other._read(written._replace(sources={**written.sources, name: Source.of(name, table, derive)}))
    return other


def dynamics_of(sde: SDE) -> Dynamics:
    """Return an SDE's coefficients on the graph.

    Parameters
    ----------
    sde : SDE

    Examples
    --------
    >>> dynamics_of(qm.SDE({"x": 0}, drift=2, diffusion=1, horizon=1)).drift
    (<constant 2.0>,)
    """
    return equation_of(sde).dynamics


def state_functions(sde: SDE, functions: object, what: str) -> list[Expr]:
    """Return a user's functions of an SDE's time and state, as a flat list of expressions.

    Parameters
    ----------
    sde : SDE
    functions : str, float, callable, or a list of them
        Written as the coefficients are, so a callable is ``f(t, *state)``. The SDE's bounds are not
        applied to them: `Dynamics.seen` does that.
    what : str
        What an error message calls them.

    Examples
    --------
    >>> state_functions(qm.SDE({"x": 0}, drift=2, diffusion=1, horizon=1), ["t", "x"], "f")
    [<variable t>, <variable x>]
    """
    return list(equation_of(sde).coefficient(functions, what).flat)
