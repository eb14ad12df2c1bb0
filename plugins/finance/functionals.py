"""Averages, fixings, extremes and barriers.

With `dates`, a count or a list of times, each is watched on those alone. Otherwise it is watched
continuously, through the Brownian bridge between the ends of each step. For a price the bridge
is in its logarithm.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from quietmc import InputError
from quietmc.kit import Expr, Functional, Track, Watch, as_expr, draw, fn, require_number, variable

#: More than a bridge reaches on the least variance that a `Watch` gives, which is 1e-300.
_NO_REACH = 1e-148


def _order(watch: Watch, usual: float) -> float:
    return math.inf if watch.is_still else usual


def _bridge_order(bridge: Watch) -> float:
    return math.inf if bridge.is_brownian else _order(bridge, 1)


@dataclass(frozen=True)
class Integral(Functional):
    """The integral over time of a function `of` the state."""

    name = "integral"

    of: Any

    def track(self, watch: Watch) -> Track:
        """Add each step's trapezoid."""
        total = variable("integral")
        return Track(
            total, 0, total + (watch.before + watch.after) * (watch.dt / 2), order=_order(watch, 2)
        )


@dataclass(frozen=True)
class Average(Functional):
    """The mean of a function `of` the state. For a geometric mean, average its logarithm."""

    name = "average"

    of: Any
    dates: Any = None

    def track(self, watch: Watch) -> Track:
        """Add each step's trapezoid, or each date's share."""
        mean = variable("average")
        if self.dates is None:
            ends, order = watch.before + watch.after, _order(watch, 2)
            if watch.is_running:
                share = watch.dt / (watch.time + watch.dt)
                return Track(mean, watch.start, mean + (ends / 2 - mean) * share, order)
            return Track(mean, 0, mean + ends * (watch.dt / (2 * watch.horizon)), order)
        times, fixing = watch.on(self.dates)
        if watch.is_running:
            # Until the first date, the mean merely follows the path.
            share = fn.where(watch.passed(times), fixing / watch.passed(times), 1)
            return Track(mean, watch.start, mean + (watch.after - mean) * share, dates=list(times))
        return Track(
            mean,
            watch.start * (float(times[0] == 0) / len(times)),
            mean + fixing / len(times) * watch.after,
            dates=list(times),
        )


@dataclass(frozen=True)
class Value(Functional):
    """A function `of` the state at one `date`."""

    name = "value"

    of: Any
    date: float

    def track(self, watch: Watch) -> Track:
        """Keep the value as the date passes."""
        kept, (times, fixing) = variable("value"), watch.on([require_number("date", self.date)])
        return Track(kept, watch.start, fn.where(fixing, watch.after, kept), dates=list(times))


@dataclass(frozen=True)
class Maximum(Functional):
    """The greatest value of a function `of` the state."""

    name = "maximum"

    of: Any
    dates: Any = None

    _sign: ClassVar[int] = 1

    def track(self, watch: Watch) -> Track:
        """Compare with each date's value, or with a draw of the bridge's extreme."""
        record, better = variable(self.name), fn.maximum if self._sign > 0 else fn.minimum
        if self.dates is None and watch.variance.value is not None:
            # With no noise there is no bridge.
            top = better(watch.before, watch.after) + self._sign * watch.overshoot(self._sign)
            return Track(
                record, watch.start, better(record, self._held(watch, top)), _order(watch, 1)
            )
        if self.dates is None:
            u, logged = draw("uniform"), watch.in_logarithms()
            bridge = logged or watch
            reach = fn.sqrt((bridge.after - bridge.before) ** 2 - 2 * bridge.variance * fn.log(u))
            # Where the function is flat, the floor on the variance must not lift it.
            reach = fn.maximum(reach - _NO_REACH, 0)
            extreme = (bridge.before + bridge.after + self._sign * reach) / 2
            extreme = self._held(bridge, extreme + self._sign * bridge.overshoot(self._sign))
            if logged:
                extreme = better(fn.exp(extreme), watch.after)
            return Track(
                record,
                watch.start,
                better(record, extreme),
                order=_bridge_order(bridge),
                peaks={u: self._sign * watch.shock},
            )
        times, fixing = watch.on(self.dates)
        # Until the first date, the record merely follows the path.
        follows = watch.until(float(times[0]))
        updated = fn.where(
            follows, watch.after, fn.where(fixing, better(record, watch.after), record)
        )
        return Track(record, watch.start, updated, dates=list(times))

    def _held(self, watch: Watch, extreme: Expr) -> Expr:
        if (farthest := watch.farthest(self._sign)) is None:
            return extreme
        return (fn.minimum if self._sign > 0 else fn.maximum)(extreme, farthest)


@dataclass(frozen=True)
class Minimum(Maximum):
    """The least value of a function `of` the state."""

    name = "minimum"

    _sign = -1


@dataclass(frozen=True)
class Barrier(Functional):
    """1 if a function `of` the state stays above `low` and below `high`, and otherwise 0.

    Each level is a number, or a formula in the SDE's parameters.
    """

    name = "barrier"

    of: Any
    low: float | str | None = None
    high: float | str | None = None
    dates: Any = None

    def __post_init__(self) -> None:
        if self.low is None and self.high is None:
            raise InputError("A barrier needs low, high or both.")
        if not isinstance(self.low, str | None):
            self.keep(low=require_number("low", self.low))
        if not isinstance(self.high, str | None):
            least = self.low if isinstance(self.low, float) else -math.inf
            self.keep(high=require_number("high", self.high, above=least))

    def track(self, watch: Watch) -> Track:
        """Multiply by each date's test, or by the chance that the bridge stays inside."""
        alive = variable("barrier")
        sides = [
            (sign, watch.constant(level))
            for sign, level in ((1, self.low), (-1, self.high))
            if level is not None
        ]
        first, now = (
            fn.product(sign * (x - level) > 0 for sign, level in sides)
            for x in (watch.start, watch.after)
        )
        if self.dates is None:
            may_be_positive = all((level > 0).value != 0 for _, level in sides)
            if may_be_positive and (logged := watch.in_logarithms()):
                watch = logged
                sides = [(sign, fn.log(fn.maximum(level, 1e-300))) for sign, level in sides]
            stays = fn.product(1 - _crossing(watch, sign, level) for sign, level in sides)
            toward = [-sign * watch.shock for sign, _ in sides]
            order = _bridge_order(watch) if len(sides) == 1 else _order(watch, 1)
            # The first step's bridge finds a start outside too, but then nothing proves it.
            start = int(first.value != 0)
            return Track(alive, start, alive * stays, order, is_chance=True, toward=toward)
        times, fixing = watch.on(self.dates)
        return Track(
            alive,
            first if times[0] == 0 else as_expr(1),
            fn.where(fixing, alive * now, alive),
            dates=list(times),
            is_chance=True,
        )


def _crossing(watch: Watch, sign: int, level: Expr) -> Expr:
    """Return the chance of reaching a level from above, or with the sign -1 from below."""
    turn = watch.overshoot(-sign)
    chance = watch.crossing(*(sign * (end - level) - turn for end in (watch.before, watch.after)))
    farthest = watch.farthest(-sign)
    return chance if farthest is None else chance * (sign * (farthest - level) <= 0)
