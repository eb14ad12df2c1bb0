"""Statements with events, tables and functionals, whose truth is the reference simulator's.

Each has a state x that diffuses, a state y that gathers, a count n and a flag. All are of about
unit size, so that a misreading of any part shows in a payoff.
"""

import functools
import math

import numpy as np

from . import reference, terms
from .phrasing import Phrasing
from .questions import Truth, mean_of
from .source import Source, evaluated, qm
from .statement import Statement
from .tables import Table, any_table
from .terms import named, now

x, y, n, flag = map(named, ["x", "y", "n", "flag"])
#: The simulator's bias is within this many of its steps' worth of the payoff's size.
_BIAS_IN_STEPS = 4


class _Grammar:
    def __init__(self, draw):
        self.draw, self.parameters = draw, {}
        self.horizon, self.start = draw.one_of(1.0, draw.in_logs(0.5, 2)), draw.even(-1, 1)

    def time(self):
        """Return a time that is the end of one of the simulator's steps."""
        return float(f"{self.horizon * self.draw.count(1, 19) / 20:.12g}")

    def level(self, side):
        return self.draw.even(*sorted(self.start + side * gap for gap in (0.3, 1.3)))

    def parameter(self, value):
        self.parameters[name := f"p{len(self.parameters)}"] = value
        return name

    def number(self, low, high):
        value = self.draw.even(low, high)
        return named(self.parameter(value)) if self.draw.chance(0.3) else terms.term(value)

    def window(self):
        time = self.time()
        return self.draw.one_of(now >= time, now < time, now > time, now <= time)

    def curve(self):
        """Return a function of the time between 0 and 2."""
        draw = self.draw
        times = sorted({self.time(), self.time()})
        return draw.one_of(
            lambda: terms.term(1),
            self.window,
            lambda: self.window() + self.window(),
            lambda: self.window() * self.window(),
            lambda: terms.where(self.window(), draw.even(0, 2), draw.even(0, 2)),
            lambda: terms.stairs(now, times, [draw.even(0, 2) for _ in [0, *times]]),
            lambda: terms.read(
                self.parameter(any_table(draw, self.horizon, 0.5, 1.5, ["linear", "previous"])), now
            ),
            lambda: 1 + terms.sin(draw.even(1, 6) * now),
        )()

    def reading(self):
        """Return a continuous function of x."""
        draw = self.draw
        knots = sorted({self.level(-1), self.start, self.level(1)})
        return draw.one_of(
            lambda: x,
            lambda: x,
            lambda: terms.maximum(x - self.start, 0),
            lambda: terms.absolute(x),
            lambda: terms.minimum(x, self.level(1)),
            lambda: terms.sin(x),
            lambda: terms.read(
                self.parameter(
                    Table(knots, [draw.even(-1, 1) for _ in knots], draw.one_of("linear", "cubic"))
                ),
                x,
            ),
        )()

    def vol(self):
        draw = self.draw
        surface = [[draw.even(0.4, 1) for _ in range(3)] for _ in range(2)]
        return draw.one_of(
            lambda: self.number(0.4, 1),
            lambda: self.number(0.4, 1),
            lambda: 0.5 + self.curve() / 4,
            lambda: 0.7 + 0.3 * terms.tanh(x),
            lambda: terms.read(
                self.parameter(Table([[0, self.horizon], [-1, 0, 1]], surface)), now, x
            ),
        )()

    def dates(self):
        draw = self.draw
        listed = {
            draw.one_of(self.time(), self.time(), 0.0, self.horizon)
            for _ in range(draw.count(1, 3))
        }
        return draw.one_of(draw.one_of(1, 2, 4, 5, 10), sorted(listed))

    def crossing(self):
        side = self.draw.one_of(1, -1)
        level = self.level(side)
        return self.draw.one_of(*((x > level, x >= level) if side > 0 else (x < level, x <= level)))

    def effect(self, size):
        """Return what an event sets, given a term for how much."""
        return self.draw.one_of(
            {"y": y + size},
            {"n": n + 1},
            {"x": x + size / 2},
            {"flag": 1 - flag},
            {"y": y + size * self.reading(), "n": n + 1},
            {"y": y / 2 + n, "n": terms.term(1) - n},
            {"y": y + self.curve() * size},
            {"y": terms.maximum(y, x)},
        )

    def size(self):
        """Return a term for the size of an effect, and the keyword that defines it."""
        law = self.draw.one_of("normal(0, 0.5)", "uniform(-1, 0.5)", "lognormal(-1, 0.5)")
        return self.draw.one_of((self.number(-1, 1), {}), (named("z"), {"draw": {"z": law}}))

    def dated(self):
        draw, dates, (size, keywords) = self.draw, self.dates(), self.size()
        if draw.chance(0.3):
            count = dates if isinstance(dates, int) else len(dates)
            size, keywords = named("d"), {"data": {"d": [draw.even(-1, 1) for _ in range(count)]}}
        stop = {"stop": draw.one_of(self.crossing(), n >= 2)} if draw.chance(0.3) else {}
        return {"dates": dates, **keywords, "set": self.effect(size), **stop}

    def poisson(self):
        draw, (size, keywords) = self.draw, self.size()
        rate = self.number(0.5, 2) * draw.one_of(
            1, self.curve(), n < 2, 1 + terms.tanh(x), 1 - flag
        )
        stop = {"stop": draw.one_of(True, n > 1)} if draw.chance(0.2) else {}
        return {"rate": rate, **keywords, "set": self.effect(size), **stop}

    def wall(self):
        """Return a wall on x. Its effect is the same however often a path comes back to it."""
        draw, side = self.draw, self.draw.one_of(1, -1)
        excess = side * (x - self.level(side))
        when = draw.one_of(
            self.crossing(),
            self.crossing(),
            (1 - flag) * excess > 0,
            terms.minimum(excess, now - self.time()) > 0,
        )
        effects = [
            {"set": {"flag": terms.term(1)}},
            {"stop": True},
            {"set": {"flag": terms.term(1), "y": now}, "stop": True},
            {"set": {"x": terms.term(self.start), "n": n + 1}},
        ]
        return {"when": when, **draw.one_of(*effects)}

    def trigger(self):
        """Return a `when` on the count, the flag or the time, which has exact ties."""
        count = self.draw.count(0, 2)
        when = self.draw.one_of(
            n > count, n >= count, terms.equal(n, count), flag > 0, now >= self.time(), n * flag > 0
        )
        return {
            "when": when,
            "set": {"y": y + self.draw.one_of(1, self.reading())},
            "stop": self.draw.chance(0.2),
        }

    def functional(self):
        draw = self.draw
        name = draw.one_of("average", "integral", "maximum", "minimum", "value", "barrier")
        options = {"name": name, "of": draw.one_of(x, self.reading(), y + n, x * self.curve())}
        if name == "value":
            return options | {"date": draw.one_of(self.time(), 0.0, self.horizon)}
        if name == "barrier":
            ends = {"low": self.level(-1)}, {"high": self.level(1)}
            options |= {"of": x} | draw.one_of(*ends, ends[0] | ends[1])
        return options | (
            {"dates": self.dates()} if name != "integral" and draw.chance(0.5) else {}
        )

    def statement(self):
        draw = self.draw
        pull = draw.one_of(0, -self.number(0, 1) * x, self.curve() - 1, self.reading() / 2)
        drift = {
            "x": terms.term(pull),
            "y": self.curve() * draw.one_of(1, 1, self.reading(), flag, n, x > self.start),
        }
        diffusion = {"x": self.vol()} | ({"y": self.number(0.1, 0.5)} if draw.chance(0.2) else {})
        kinds = self.dated, self.poisson, self.wall, self.wall, self.trigger
        events = [draw.one_of(*kinds)() for _ in range(draw.count(0, 3))]
        if draw.chance(0.15) and not any(
            "x" in event.get("set", ()) or "when" in event for event in events
        ):
            events.append({"when": self.crossing(), "reflect": True})
        path = {name: self.functional() for name in "ab"[: draw.one_of(0, 0, 1, 1, 2)]}
        parts = [y, flag, n, self.reading(), self.crossing() * self.curve(), *map(named, path)]
        payoff = (
            sum(draw.one_of(1, -1, 0.5) * part for part in parts[1:] if not draw.chance(0.3)) + y
        )
        return Statement(
            {"x": self.start, "y": 0.0, "n": 0.0, "flag": 0.0},
            self.horizon,
            payoff * draw.one_of(1, 1, 1, x, 1 - flag / 2),
            drift,
            diffusion,
            draw.even(-0.8, 0.8) * (len(diffusion) > 1),
            parameters=self.parameters,
            events=tuple(events),
            path=path,
        )


def simulated(statement):
    """Return the truth that the reference simulator gives for a statement in plain callables."""
    sde, payoff, path = statement.written(Phrasing())
    return _simulated(repr(qm.expect(sde, payoff, **path)))


# Many of the tapes that are tried while a failure shrinks give the same statement.
@functools.lru_cache(maxsize=1024)
def _simulated(call):
    values = evaluated(Source(call), qm=reference)
    mean, sd = float(values.mean()), float(values.std())
    bias = _BIAS_IN_STEPS / reference.STEPS * (math.hypot(mean, sd) + 1)
    return Truth(mean, sd if sd > 1e-9 else 0.0, bias, 1.96 * sd / np.sqrt(len(values)))


def statement(draw):
    drawn = _Grammar(draw).statement()
    # Each path meets its jumps at times of its own, and so in passes that are like more steps.
    steps = 100 * (1 + sum("rate" in event for event in drawn.events))
    return mean_of(draw, drawn, simulated(drawn), steps=steps)
