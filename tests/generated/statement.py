"""An SDE with a payoff, as data that a truth can read and that can be written in many ways."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from . import terms
from .source import qm
from .tables import Table
from .terms import Term, named


class Ready(NamedTuple):
    """A ready model, and the states and parameters that it brings."""

    name: str
    options: dict
    brings: tuple


@dataclass(frozen=True)
class Statement:
    """The fields are the arguments of `SDE` and `expect`, with a term for each function.

    Each event is a dict of its keywords. Each functional is one too, with its "name". The motions
    are those of the states in `diffusion`, and have one `correlation` for every pair.
    """

    x0: dict
    horizon: float
    payoff: Term = None
    drift: dict = field(default_factory=dict)
    diffusion: dict = field(default_factory=dict)
    correlation: float | str = 0.0
    bounds: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    events: tuple = ()
    path: dict = field(default_factory=dict)
    ready: Ready | None = None

    def changed(self, **fields):
        return dataclasses.replace(self, **fields)

    def value(self, f, **variables):
        """Return a term at some values of the time and the states."""
        values = terms.term(f)({"t": self.horizon, **self.parameters, **variables})
        return values + np.zeros(np.broadcast_shapes(*map(np.shape, variables.values())))

    def bumped(self, name, entry, shift):
        """Return it with a start, a parameter or one entry of a table moved."""
        if name in self.x0:
            return self.changed(x0=self.x0 | {name: self.x0[name] + shift})
        value = self.parameters[name]
        value = value.bumped(entry, shift) if isinstance(value, Table) else value + shift
        return self.changed(parameters=self.parameters | {name: value})

    def mapped(self, change):
        """Return it with a change made to each of its functions."""

        def inside(value):
            if isinstance(value, dict):
                return {key: inside(item) for key, item in value.items()}
            return change(value) if isinstance(value, Term) else value

        fields = {
            name: inside(vars(self)[name]) for name in ("payoff", "drift", "diffusion", "path")
        }
        return self.changed(**fields, events=tuple(map(inside, self.events)))

    def written(self, phrasing):
        """Return the source of the SDE, that of the payoff, and the keyword for any functionals."""
        states = list(self.x0)
        path = {name: self._functional(phrasing, **options) for name, options in self.path.items()}
        payoff = phrasing.function(self.payoff, [*states, *path])
        return self._sde(phrasing), payoff, {"path": path} if path else {}

    def _sde(self, phrasing):
        brought = self.ready.brings if self.ready else ()
        parameters = {
            name: qm.table(*value) if isinstance(value, Table) else value
            for name, value in self.parameters.items()
            if name not in brought
        }
        events = [self._event(phrasing, event) for event in self.events]
        if self.ready:
            model = qm.model(self.ready.name, **self.ready.options, horizon=self.horizon)
            states = {name: start for name, start in self.x0.items() if name not in brought}
            more = _given(states=states, parameters=parameters)
            return model.with_events(events, **more) if events or more else model
        drift, diffusion = (
            {name: phrasing.function(f, ["t", *self.x0]) for name, f in functions.items()}
            for functions in (self.drift, self.diffusion)
        )
        correlation = self.correlation if len(diffusion) > 1 else 0
        rest = _given(drift=drift, diffusion=diffusion, correlation=correlation, bounds=self.bounds)
        rest |= _given(parameters=parameters, events=events)
        return qm.SDE(self.x0, horizon=self.horizon, **rest)

    def _event(self, phrasing, event):
        arguments, written = ["t", *self.x0], dict(event)
        if "when" in event:
            written["when"] = phrasing.wall(event["when"], arguments)
        if "set" in event:
            written["set"] = {x: phrasing.function(f, arguments) for x, f in event["set"].items()}
        for key in ("rate", "stop"):
            if isinstance(event.get(key), Term):
                written[key] = phrasing.function(event[key], arguments)
        return qm.event(**written)

    def _functional(self, phrasing, name, of, **options):
        # A bridge needs the slope of what it watches.
        is_bridged = name in ("minimum", "maximum", "barrier") and "dates" not in options
        of = phrasing.function(of, self.x0, traceable=is_bridged)
        return qm.functional(name, of=of, **options)


def _given(**keywords):
    return {name: value for name, value in keywords.items() if value}


def rephrased(draw, statement, kept=()):
    """Return a statement with the same mean, and the same derivatives by the names in `kept`."""
    changes = [_with_unread_functional, _with_unread_parameter]
    if not statement.ready:
        changes += [_with_unread_state, _in_other_units, _in_other_order, _with_plain_numbers]
    for change in changes:
        if draw.chance(0.15):
            statement = change(draw, statement, kept)
    return statement


def _with_unread_functional(draw, statement, _):
    name, of = draw.one_of("average", "integral", "maximum"), named(draw.one_of(*statement.x0))
    dates = {"dates": 4} if name == "maximum" else {}
    return statement.changed(path=statement.path | {"unread": {"name": name, "of": of, **dates}})


def _with_unread_parameter(draw, statement, _):
    value = draw.one_of(0.0, Table([0, statement.horizon], [1, 2]))
    return statement.changed(parameters=statement.parameters | {"unused": value})


def _with_unread_state(draw, statement, _):
    pull = (
        draw.one_of(0, 1) / statement.horizon * (named(draw.one_of(*statement.x0)) - named("idle"))
    )
    is_noisy = draw.chance(0.5) and not statement.correlation
    return statement.changed(
        x0=statement.x0 | {"idle": 0.0},
        drift=statement.drift | {"idle": pull},
        diffusion=statement.diffusion | ({"idle": terms.term(1)} if is_noisy else {}),
    )


def _in_other_units(draw, statement, kept):
    """Measure a state in other units. They are a power of two, so that every tie stays one."""
    name, factor = draw.one_of(*statement.x0), 2.0 ** draw.one_of(10, -10, 30, -30)
    if name in kept:
        return statement

    def scaled(by_state):
        return {x: factor * value if x == name else value for x, value in by_state.items()}

    statement = statement.mapped(lambda f: f.given({name: named(name) / factor}))
    return statement.changed(
        x0=scaled(statement.x0),
        drift=scaled(statement.drift),
        diffusion=scaled(statement.diffusion),
        bounds={
            x: tuple(end and scaled({x: end})[x] for end in ends)
            for x, ends in statement.bounds.items()
        },
        events=tuple(
            event | {"set": scaled(event["set"])} if "set" in event else event
            for event in statement.events
        ),
    )


def _in_other_order(draw, statement, _):
    fields = ("x0", "drift", "diffusion", "parameters", "path")
    return statement.changed(
        **{name: dict(draw.shuffled(vars(statement)[name].items())) for name in fields}
    )


def _with_plain_numbers(draw, statement, kept):
    numbers = {
        name: value
        for name, value in statement.parameters.items()
        if name not in kept and not isinstance(value, Table)
    }
    return statement.mapped(lambda f: f.given(numbers))
