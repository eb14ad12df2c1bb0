"""Where and when a path meets a wall within a step, by the Brownian bridge between its ends.

Testing the ends alone has an error of order 1/2 in the step. The bridge raises that to order 1, as
Gobet showed in "Weak approximation of killed diffusion using Euler schemes". Reflection is that of
Lépingle's "Euler scheme for reflected stochastic differential equations".
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from quietmc._diffusion.model.barrier_distance import gap_of
from quietmc._diffusion.stepping.bridge import Stepping, Watch
from quietmc._graph import fn
from quietmc._graph.calculus import derivative, has_jumps
from quietmc._graph.expr import ZERO, Expr, Operand, draw, leaves, substitute

#: A path that is put on a wall goes this share of the wall's size past it, if round-off could
#: otherwise leave the comparison false.
_PAST = 1e-13
#: The Newton steps that put a path on a curved wall. From a step's length past the wall, they bring
#: it back to well within the square of that length.
_NEWTON_STEPS = 2


class Hit(NamedTuple):
    """Whether a step meets a wall, and if so at what time and state."""

    happens: Expr
    time: Expr
    state: list[Expr]
    #: The share of the step that is left.
    rest: Expr


class Wall:
    """A comparison ``a < b`` or ``a <= b``, over the step of a process with no events.

    Its gap is positive on the side where it does not hold. If it `is_minded` by the
    scheme, a step that meets it ends on it. The uniform `u` draws the extreme of its bridge. A hit
    is placed at its mean time. If it `is_timed`, the time is drawn, since a payoff that compares it
    with a date could otherwise make one error on every step size.
    """

    def __init__(
        self,
        process: Stepping,
        holds: Expr,
        u: Expr,
        *,
        reflects: bool,
        is_minded: bool,
        is_timed: bool,
    ) -> None:
        self._process, self._holds, dynamics = process, holds, process.dynamics
        self._gap = gap_of(holds, process.equation)
        self._watch = Watch(process, self._gap)
        noisy = [side for side in holds.args if _is_noisy(Watch(process, side))]
        #: The gap that the bridge is for, without the floor under its logarithms.
        self._bridged, self._is_minded = self._gap, is_minded
        is_plain = self._gap is holds.args[0] - holds.args[1] and len(noisy) == 1
        if is_plain and not reflects and (logged := Watch(process, noisy[0]).in_logarithms()):
            self._bridged = fn.log(holds.args[0]) - fn.log(holds.args[1])
            a, b = (fn.log(fn.maximum(side, 1e-300)) for side in holds.args)
            self._watch = Watch(process, a - b)
            # The slope of the floor would be a jump in the step.
            self._watch._loadings = [
                x if noisy[0] is holds.args[0] else -x for x in logged._loadings
            ]
        loadings = self._watch._loadings
        #: The variance of the gap in a unit of time, at the step's start. The end may lie beyond
        #: the wall, where the coefficients need not be defined.
        self.variance_rate = fn.dot(loadings, loadings)
        self.gap = self._watch.before
        self._variance = self.variance_rate * process.dt + 1e-300
        # A wall moves the states that diffuse. If it has none, it reflects those that jump.
        movable = leaves([holds]) & {*dynamics.moving} or ({*dynamics.state} if reflects else {})
        self._slopes = [derivative(self._gap, x) if x in movable else ZERO for x in dynamics.state]
        #: Whether the gap has noise of its own.
        self.is_noisy = bool(noisy)
        self._u = u
        #: As for `Track.peaks`.
        self.peaks = {self._u: -self._watch.shock} if noisy and not is_minded else {}
        #: The uniforms that draw the time of a hit, if any do.
        self.timing = [draw("uniform") for _ in range(2)] if is_timed and noisy else []

    @property
    def is_straight(self) -> bool:
        """Whether the gap is linear in time between events, so that a hit is placed exactly."""
        dynamics = self._process.dynamics
        moving = [dynamics.time, *dynamics.moving]
        if not dynamics.is_straight or has_jumps([self._gap], moving, kinks=True):
            return False
        return leaves([dynamics.generator(self._gap)]).isdisjoint(moving)

    @property
    def is_exact(self) -> bool:
        """Whether the chance of a hit is exact: the gap is a Brownian motion with a drift."""
        return self._is_minded or (
            self.is_noisy and Watch(self._process, self._bridged).is_brownian
        )

    def hit(self, moved: Sequence[Expr]) -> Hit:
        """Return the first meeting on the way to a state, from where the comparison is false."""
        process, watch, state = self._process, self._watch, self._process.dynamics.state
        ends = [watch._inside(function, -1) for function in (watch._function, self._holds)]
        a, (b, crosses) = watch.before, self._at(ends, moved, process.time + process.dt)
        turn = watch.overshoot(-1)
        if self._is_minded:
            crosses = b <= 0
        elif self.peaks:
            crosses = fn.maximum(crosses, self._u < self._crossing(a - turn, b - turn))
        elif turn is not ZERO:
            # A path that starts on the wall at rest may have the same bend, with no dip.
            dips = (self._slope(a, b) < 0) * (fn.minimum(abs(a), abs(b)) < turn)
            crosses = fn.maximum(crosses, dips)
        share = fn.clip(self._share(a, b), 0, 1)
        time = process.time + share * process.dt
        between = [
            x if new is x else x + share * (new - x) for x, new in zip(state, moved, strict=False)
        ]
        happens = crosses * (1 - self._watch._inside(self._holds, 1))
        return Hit(happens, time, self._onto(between, time, self._along_noise()), 1 - share)

    def _share(self, before: Expr, after: Expr) -> Expr:
        """Return the share of a step between these gaps at which it first meets the wall."""
        if self.timing:
            return self._drawn_share(abs(before) + 1e-150, abs(after))
        # The mean for a bridge has Mills's ratio in it, for which this is the usual bound. With no
        # noise it is where the chord meets the wall.
        way = before + abs(after)
        share = 2 * before / (way + fn.sqrt(way * way + 8 / math.pi * self._variance))
        if self.is_noisy or self.is_straight:
            return share
        # A path that leaves the wall and comes back would meet it at once on every chord, so it
        # takes a parabola. Others keep the chord, whose error changes with the step. That of the
        # rest of the step can be the same on several levels, and alone would look like none.
        slope = self._slope(before, after)
        bend = after - before - slope
        root = slope + fn.sqrt(fn.maximum(slope * slope - 4 * before * bend, 0))
        return fn.where(slope > 0, root / (2 * abs(bend) + 1e-300), share)

    def _drawn_share(self, before: Expr, after: Expr) -> Expr:
        """Return it at random. The time before a hit over that after it is inverse Gaussian.

        That law is drawn as by Michael, Schucany and Haas, who choose between two roots.
        """
        score, choice = fn.normal_quantile(self.timing[0]), self.timing[1]
        noise = self._variance * score * score / (2 * before)
        root = after + noise + fn.sqrt(noise * (noise + 2 * after))
        rest = fn.where(choice * (root + after) <= root, root, after * after / (root + 1e-300))
        return before / (before + rest)

    def _slope(self, before: Expr, after: Expr) -> Expr:
        """Return the gap's rise over a step at its first speed, or else along its chord."""
        process = self._process
        slope = self._watch._inside(process.dynamics.generator(self._gap), 1) * process.dt
        return fn.where(fn.is_finite(slope), slope, after - before)

    def _crossing(self, before: Expr, after: Expr) -> Expr:
        """Return the chance that the comparison holds within a step between these gaps."""
        chance = self._watch.crossing(before, after, self._variance)
        if self._holds.op != "less" or self.variance_rate.value is not None:
            return chance
        # A strict comparison does not hold on a tie, which only noise is sure to break.
        return chance * (self.variance_rate > 0)

    def rebounded(
        self, hit: Hit, after: Sequence[Expr], end: Sequence[Expr]
    ) -> tuple[list[Expr], Expr]:
        """Return the end of a step in which an event may have turned the path back from the wall.

        If that end is past the wall, the path has come back within the step. It is put just short
        of the wall, so that the next step meets it again. Bounces that pile up then end at rest.
        The second result is 1 where that was done.
        """
        process = self._process
        rate = fn.dot(self._slopes, process.dynamics.drift)
        (inward,), (outward,) = (self._at([rate], state, hit.time) for state in (hit.state, after))
        if self.is_noisy or inward is outward:
            return list(end), ZERO
        time = process.time + process.dt
        is_past, gap = self._at([self._holds, self._gap], end, time)
        a, b = self._at(self._holds.args, end, time)
        short = self._newton(
            list(end), time, _PAST * (abs(a) + abs(b) - gap) + 1e-300, self._slopes
        )
        is_back = is_past * (inward * outward < 0)
        return [fn.where(is_back, *pair) for pair in zip(short, end, strict=True)], is_back

    def reflected(self, state: Sequence[Expr]) -> list[Expr]:
        """Return a step's end, pushed back by as much as its bridge went past the wall."""
        end = self._process.time + self._process.dt
        if not self.peaks:
            return self.confined(state, end)
        # In distances, which a curved wall's gap is far from being.
        process = self._process
        a, first = self._distance(process.dynamics.state, process.time)
        b, normal = self._distance(state, end)
        variance = process.dt * fn.total(
            one * other * process.dynamics.covariance(i, j)
            for i, one in enumerate(first)
            for j, other in enumerate(first)
            if one.value != 0 and other.value != 0
        )
        least = (a + b - fn.sqrt((b - a) ** 2 - 2 * variance * fn.log(self._u))) / 2
        pushed = _pushed(state, normal, -least)
        return pushed if self._is_flat else self.confined(pushed, end)

    def confined(self, state: Sequence[Expr], time: Expr) -> list[Expr]:
        """Return the nearest state on the wall to one that lies past it."""
        point = list(state)
        for _ in range(1 if self._is_flat else _NEWTON_STEPS):
            distance, normal = self._distance(point, time)
            point = _pushed(point, normal, -distance)
        return point

    @property
    def _is_flat(self) -> bool:
        return leaves(self._slopes).isdisjoint(self._process.state)

    def _distance(self, state: Sequence[Expr], time: Expr) -> tuple[Expr, list[Expr]]:
        """Return about how far a state is inside the wall, and the unit normal that points in."""
        gap, *slopes = self._at([self._gap, *self._slopes], state, time)
        size = fn.sqrt(fn.dot(slopes, slopes))
        return gap / size, [slope / size for slope in slopes]

    def _along_noise(self) -> list[Expr]:
        """Return how each state moves, on average, with the noise of the gap."""
        dynamics = self._process.dynamics
        if not self.is_noisy:
            return self._slopes
        used = [(j, slope) for j, slope in enumerate(self._slopes) if slope.value != 0]
        return [
            fn.total(dynamics.covariance(i, j) * slope for j, slope in used)
            for i in range(len(dynamics.state))
        ]

    def _onto(self, point: list[Expr], time: Expr, direction: Sequence[Expr]) -> list[Expr]:
        """Return a point moved onto the wall, so that the comparison holds there."""
        dynamics = self._process.dynamics
        point = self._newton(point, time, ZERO, direction)
        gap, a, b = self._at([self._gap, *self._holds.args], point, time)
        past = _PAST * (abs(a) + abs(b) + fn.sqrt(self._variance))
        for side, other, level, sign in zip(
            self._holds.args, self._holds.args[::-1], (b, a), (-1, 1), strict=True
        ):
            if side in dynamics.moving and side not in leaves([other]):
                is_strict = self._holds.op == "less"
                point[dynamics.state.index(side)] = level + sign * past if is_strict else level
                return point
        # On a curved wall Newton's steps all end on one side, so the last aims as far beyond.
        return self._newton(point, time, -fn.maximum(gap, 0) - past, direction)

    def _newton(
        self, point: list[Expr], time: Expr, target: Expr, direction: Sequence[Expr]
    ) -> list[Expr]:
        gap, *slopes = self._at([self._gap, *self._slopes], point, time)
        rise = fn.dot(slopes, direction)
        distance = fn.where(fn.not_equal(rise, 0), (target - gap) / rise, 0)
        return [x + distance * component for x, component in zip(point, direction, strict=True)]

    def _at(self, functions: Sequence[Expr], state: Sequence[Expr], time: Expr) -> list[Expr]:
        dynamics = self._process.dynamics
        changes: Mapping[Expr, Operand] = {
            **dict(zip(dynamics.state, state, strict=True)),
            dynamics.time: time,
        }
        return substitute(functions, changes)


def _pushed(state: Sequence[Expr], normal: Sequence[Expr], distance: Expr) -> list[Expr]:
    """Return a state moved along a normal, if the distance is positive.

    It is NaN where the gap has no slope, as at the centre of a disc, and the state then stays.
    """
    pairs = zip(state, normal, strict=True)
    if all(component.value is not None for component in normal):
        return [x + component * fn.maximum(distance, 0) for x, component in pairs]
    return [fn.where(distance > 0, x + component * distance, x) for x, component in pairs]


def _is_noisy(watch: Watch) -> bool:
    return any(loading.value != 0 for loading in watch._loadings)
