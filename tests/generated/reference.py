"""A simulator in plain NumPy that does what the manual says, and stands in for `qm` in a script.

It takes short Euler steps, and calls the user's own functions with `t` as a float. It sees a wall
only through its comparison. So it also tests a little way along each motion, which is Broadie,
Glasserman and Kou's correction for what a path does between two steps.
"""

from types import SimpleNamespace

import numpy as np

from .tables import Table

STEPS, _PATHS = 400, 8192
#: The mean overshoot of a random walk, in standard deviations of its step.
_OVERSHOOT = 0.5826

table = Table


def SDE(x0, **rest):  # noqa: N802
    return SimpleNamespace(
        **{"drift": {}, "diffusion": {}, "correlation": 0, "parameters": {}, "events": []} | rest,
        x0=x0,
    )


def event(**keywords):
    return SimpleNamespace(
        **dict.fromkeys(["dates", "rate", "when", "stop", "reflect"])
        | {"data": {}, "draw": {}, "set": {}}
        | keywords
    )


def functional(name, **keywords):
    return SimpleNamespace(**{"low": -np.inf, "high": np.inf, "dates": None} | keywords, name=name)


def _times(dates, horizon):
    listed = np.arange(1, dates + 1) * horizon / dates if isinstance(dates, int) else dates or []
    return [round(float(date), 12) for date in listed]


class _Paths:
    def __init__(self, sde):
        self.sde, self.rng, self.t = sde, np.random.default_rng(0), 0.0
        self.state = {name: np.full(_PATHS, float(start)) for name, start in sde.x0.items()}
        self.moving = np.ones(_PATHS, bool)
        #: Where each wall's comparison held when it was last looked at.
        self.held = {id(event): ~self.moving for event in sde.events if event.when}

    def call(self, function, state=None, **more):
        """Call a function on whatever it names."""
        if not callable(function):
            return function
        offered = {"t": self.t, **self.sde.parameters, **(state or self.state), **more}
        return function(**{name: offered[name] for name in function.__code__.co_varnames})

    def nearby(self, dt):
        """Return the state, and those that a path probably came to within the step."""
        states = [self.state]
        for name, function in self.sde.diffusion.items():
            reach = _OVERSHOOT * self.call(function) * np.sqrt(dt) * self.moving
            states += [self.state | {name: self.state[name] + side * reach} for side in (-1, 1)]
        return states

    def diffuse(self, dt):
        sde, moves = self.sde, dict.fromkeys(self.state, 0)
        count = len(sde.diffusion)
        root = np.linalg.cholesky(sde.correlation + (1 - sde.correlation) * np.eye(count))
        self.t += dt / 2
        for name, z in zip(
            sde.diffusion, root @ self.rng.standard_normal((count, _PATHS)), strict=True
        ):
            moves[name] = self.call(sde.diffusion[name]) * np.sqrt(dt) * z
        for name, function in sde.drift.items():
            moves[name] = moves[name] + self.call(function) * dt
        before = self.before = self.state
        self.state = {name: x + self.moving * moves[name] for name, x in before.items()}
        for wall in (event for event in sde.events if event.reflect):
            self.reflect(wall, before)

    def reflect(self, wall, before):
        """Mirror, in the wall, each state whose own move took the path beyond it."""
        for name, x in self.state.items():
            is_past = self.call(wall.when) & ~self.call(
                wall.when, self.state | {name: before[name]}
            )
            there = self.onto(wall, self.state | {name: before[name]}, self.state, is_past)
            x[is_past] = 2 * there[name] - x[is_past]

    def onto(self, wall, inside, outside, where):
        """Return the point between two states, on some paths, where a comparison begins to hold."""
        inside, outside = ({x: end[x][where] for x in end} for end in (inside, outside))
        for _ in range(12 * where.any()):
            middle = {x: (inside[x] + outside[x]) / 2 for x in inside}
            holds = self.call(wall.when, middle)
            inside = {x: np.where(holds, inside[x], middle[x]) for x in inside}
            outside = {x: np.where(holds, middle[x], outside[x]) for x in inside}
        return outside

    def stop_on(self, wall, beyond):
        """Put the paths that a wall is about to stop just on it, since a payoff may ask."""
        before = self.state | {name: self.before[name] for name in self.sde.diffusion}
        crosses = self.moving & ~self.held[id(wall)] & self.call(wall.when, beyond)
        crosses &= np.logical_not(self.call(wall.when, before))
        self.state = {name: x.copy() for name, x in self.state.items()}
        for name, x in self.onto(wall, before, beyond, crosses).items():
            self.state[name][crosses] = x

    def fire(self, event, where, **data):
        acts = where & self.moving
        if not acts.any():
            return
        for name, text in event.draw.items():
            law, _, numbers = text.rstrip(")").partition("(")
            data[name] = getattr(self.rng, law)(*map(float, numbers.split(",")), _PATHS)
        after = {name: self.call(function, **data) for name, function in event.set.items()}
        self.state = self.state | {
            x: np.where(acts, new, self.state[x]) for x, new in after.items()
        }
        self.moving = self.moving & ~(acts & np.asarray(self.call(event.stop, **data), bool))

    def look(self, wall, states):
        holds = np.any(
            [self.call(wall.when, state) | np.zeros(_PATHS, bool) for state in states], axis=0
        )
        for beyond in states[1:] if wall.stop is True else []:
            self.stop_on(wall, beyond)
        self.fire(wall, holds & ~self.held[id(wall)])
        self.held[id(wall)] = self.call(wall.when) | np.zeros(_PATHS, bool)

    def meet_walls(self, dt):
        walls = [event for event in self.sde.events if event.when and not event.reflect]
        for wall in walls * (1 if dt else len(walls)):
            self.look(wall, self.nearby(dt) if dt else [self.state])

    def jump(self, dt):
        for event in self.sde.events:
            if event.rate is not None:
                self.fire(event, self.rng.random(_PATHS) < self.call(event.rate) * dt)
        self.meet_walls(0)

    def pass_date(self):
        for event in self.sde.events:
            if self.t in (dates := _times(event.dates, self.sde.horizon)):
                data = {name: column[dates.index(self.t)] for name, column in event.data.items()}
                self.fire(event, self.moving, **data)
            elif event.when and not event.reflect:
                self.look(event, [self.state])
        self.meet_walls(0)


class _Watch:
    def __init__(self, functional, horizon):
        self.f, self.horizon = functional, horizon
        self.dates = _times(
            [functional.date] if functional.name == "value" else functional.dates, horizon
        )
        self.total, self.least, self.most = 0.0, np.inf, -np.inf

    def see(self, paths, states, weight):
        values = [paths.call(self.f.of, state) + np.zeros(_PATHS) for state in states]
        self.total += weight * values[0]
        self.least = np.minimum(self.least, np.min(values, axis=0))
        self.most = np.maximum(self.most, np.max(values, axis=0))

    @property
    def value(self):
        return {
            "integral": self.total,
            "value": self.total,
            "average": self.total / (len(self.dates) or self.horizon),
            "minimum": self.least,
            "maximum": self.most,
            "barrier": 1.0 * ((self.least > self.f.low) & (self.most < self.f.high)),
        }[self.f.name]


def expect(sde, payoff, path=None):
    """Return the payoff on each path."""
    paths, horizon = _Paths(sde), sde.horizon
    watches = {name: _Watch(functional, horizon) for name, functional in (path or {}).items()}
    dates = [t for part in sde.events for t in _times(part.dates, horizon)]
    dates += [t for watch in watches.values() for t in watch.dates]
    times = sorted({0.0, *_times(STEPS, horizon), *dates})
    continuous = [watch for watch in watches.values() if not watch.dates]
    for end, dt in zip(times, np.diff(times, prepend=0).tolist(), strict=True):
        if dt:
            paths.diffuse(dt)
            for watch in continuous:
                watch.see(paths, paths.nearby(dt), dt)
            paths.meet_walls(dt)
            paths.jump(dt)
        paths.t = end
        paths.pass_date()
        for watch in watches.values():
            if end in watch.dates or not watch.dates:
                watch.see(paths, [paths.state], bool(watch.dates))
    values = {name: watch.value for name, watch in watches.items()}
    return paths.call(payoff, **values) + np.zeros(_PATHS)
