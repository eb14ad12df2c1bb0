"""Poisson jumps, and the step that is cut at each of them.

A step is taken in passes. Each pass moves a path to its next jump or to the step's end, by the
process's own step over that shorter time, so the scheme keeps its order. This is the jump-adapted
scheme of Platen and Bruti-Liberati's "Numerical Solution of Stochastic Differential Equations with
Jumps in Finance". The normal of a whole step is shared out among its passes by a Brownian bridge.

A path jumps when its hazard, the integral of its rate, reaches the next point of a Poisson process
of rate 1. Those points, and each jump's draws, depend on the path and on the jump's number alone.
So paths on other steps, or with other parameters, meet the same jumps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from quietmc._core import LANES
from quietmc._diffusion.model.dates import NEAR
from quietmc._diffusion.stepping.increments import BrownianIncrement, DatedIncrement, Increment
from quietmc._graph import fn
from quietmc._graph.expr import (
    ZERO,
    Expr,
    Operand,
    apply,
    as_expr,
    draw,
    substitute,
    variable,
)
from quietmc._graph.recurrence import read_by
from quietmc._laws.distribution import distribution

#: A path with more jumps than this is taken to explode. A block of them takes some seconds.
MOST_JUMPS = 2**20
#: The draws of at most this many jumps get Sobol dimensions. Each costs an operation in every pass,
#: and where more jumps are usual, no one of them matters much.
_MOST_QUASI = 3
#: Nearly all of a block's paths have jumps < mean + _SPREADS * standard deviation.
_SPREADS = 2.5
#: A run tries to meet `_WELL_SEEN` jumps of each kind. They then fill the sample's 256 extremes,
#: where a few would look like a heavy tail.
#: It warns if the expected number of jumps of some kind, over all its paths, < _LEAST_SEEN.
_WELL_SEEN, _LEAST_SEEN = 400, 20
#: A chance below this is lost in round-off.
_NEVER = 1e-15
#: A rate's trend is read at this share of what is left of the step. It is Radau's point, at which
#: the hazard over all of that is right to third order.
_AHEAD = 2 / 3
#: The names of two hidden states, which become NaN to report a fault.
_HAZARD, _PASSES = "the rate of ", "the number of jumps"


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The draws that name one path's Poisson points, and the draws at each point.

    The number of points up to `expected` is drawn first, and they are then placed as order
    statistics. So one Sobol dimension settles how many jumps a path has. Points further on follow
    at exponential gaps, and so any value of `expected` gives the right law.

    The normal scores of those jumps' draws are laid out like a Brownian bridge: first their sum,
    and then each given the sum of those that are left. So one more dimension settles most of what
    the jumps add up to, however many there are.
    """

    #: About the hazard that a path reaches.
    expected: float
    seed: Expr
    #: The uniforms for the number of points and for the first of them.
    count: Expr
    first: Expr
    #: Standard normals: for the sum of each draw's scores, and then for the first few jumps' own.
    sums: tuple[Expr, ...]
    marks: tuple[tuple[Expr, ...], ...]

    @classmethod
    def drawn(cls, expected: float, marks: int) -> Arrivals:
        """Return fresh draws, for jumps that take so many uniforms each."""
        expected = min(expected, MOST_JUMPS) if expected > 0 else 0.0
        early = _MOST_QUASI if expected < 2 * _MOST_QUASI else 1
        sums, *rows = (tuple(draw("normal") for _ in range(marks)) for _ in range(1 + early))
        seed, count, first = draw("minor-normal"), draw("uniform"), draw("uniform")
        return cls(expected, seed, count, first, sums, tuple(rows))

    @property
    def draws(self) -> list[Expr]:
        """All of them, the most telling first."""
        return [
            self.count,
            *self.sums,
            *(u for row in self.marks for u in row),
            self.first,
            self.seed,
        ]


@dataclass(frozen=True, eq=False)
class Jump:
    """One kind of jump of a `Process`, whose step then ends at its next jump if that comes sooner.

    Attributes
    ----------
    name : str
        What messages call it.
    arrivals : object
        Its random numbers.
    rate, later_rate : Expr
        Its rate at the start of the step, and just before the end.
    fires : Expr
        The variable that is 1 if the step ends in this jump, and otherwise 0.
    marks : tuple of Expr
        The variables for the uniforms of its draws. They are independent of all before the jump.
    due : Expr
        The variable for the forecast of `fires`, which is independent of the step's noise.
    surprise : Expr
        The variable for the jump less its compensator. Times any function of the time and the
        state at the step's start, it sums to a mean of exactly zero.

    Examples
    --------
    >>> counter = qm.SDE({"n": 0}, horizon=1, events=[qm.event(rate=3, set={"n": "n + 1"})])
    >>> from quietmc.kit import Process
    >>> Process.of(counter, qm.scheme("euler")).jumps[0].rate
    <constant 3.0>
    """

    name: str
    arrivals: Arrivals
    rate: Expr
    later_rate: Expr
    fires: Expr
    marks: tuple[Expr, ...]
    due: Expr
    surprise: Expr
    #: The share of its expected number that comes before the first payoff is taken.
    _early_share: float = dataclasses.field(default=1.0, kw_only=True)

    @classmethod
    def _at_rate(cls, name: str, arrivals: Arrivals, rate: Expr, later_rate: Expr) -> Jump:
        fires, due, surprise = (variable(f"Jump.{field}") for field in ("fires", "due", "surprise"))
        marks = tuple(variable("Jump.marks") for _ in arrivals.marks[0])
        return cls(name, arrivals, rate, later_rate, fires, marks, due, surprise)

    @property
    def variables(self) -> tuple[Expr, ...]:
        """`fires`, `due`, `surprise` and then `marks`."""
        return self.fires, self.due, self.surprise, *self.marks

    def _substituted(self, changes: Mapping[Expr, Operand]) -> Jump:
        rate, later_rate = substitute([self.rate, self.later_rate], changes)
        return dataclasses.replace(self, rate=rate, later_rate=later_rate)

    def _twin(self, changes: Mapping[Expr, Operand]) -> Jump:
        rates = substitute([self.rate, self.later_rate], changes)
        twin = Jump._at_rate(self.name, self.arrivals, *rates)
        return dataclasses.replace(twin, _early_share=self._early_share)


class Passes(NamedTuple):
    """What a chain needs to know of a step that is taken in passes."""

    #: The states that are 1 while a path is short of the step's end.
    pending: tuple[Expr, ...]
    #: The mean number of jumps on a whole path.
    jumps: float

    def in_a_step(self, steps: int) -> float:
        """Return about how many passes a block takes, which are those of its busiest path."""
        mean = self.jumps / steps
        return 1 + mean + _SPREADS * math.sqrt(mean) + min(LANES * mean, 1) / 2


class Adapted(NamedTuple):
    """One pass: the next value of the given states, and the hidden states that steer it."""

    next_state: list[Expr]
    #: For each hidden state, its start and its next value.
    hidden: dict[Expr, tuple[Expr, Expr]]
    opening: list[Expr]
    passes: Passes
    #: The state that holds the hazard of each kind of jump.
    hazards: list[Expr]


def least_paths(jumps: Sequence[Jump]) -> float:
    """Return how many paths it takes for every payoff to meet enough of each kind of jump."""
    means = [jump.arrivals.expected * jump._early_share for jump in jumps]
    return max((_WELL_SEEN / mean for mean in means if mean > _NEVER), default=0)


def too_rare(jumps: Sequence[Jump], paths: int) -> str | None:
    """Return a warning if so many paths have met too few of some jump to tell what it does."""
    for jump in jumps:
        if paths * _WELL_SEEN < _LEAST_SEEN * least_paths([jump]):
            when = " by the first date" if jump._early_share < 1 else ""
            return (
                f"{jump.name} fires on about {_WELL_SEEN / least_paths([jump]):.2g} of the paths"
                f"{when}, so {paths:,} of them are too few to show its effect. Raise the budget."
            )
    return None


def fault_in(state: Expr, place: str) -> str | None:
    """Return what it means that a state is not finite, if it is one that reports a fault."""
    name = str(state.detail)
    if name.startswith(_HAZARD):
        return (
            f"The rate of {name.removeprefix(_HAZARD)} must be finite and not negative, but is not "
            f"so {place}. Write it as max(..., 0), or give the SDE bounds. For a hazard that is "
            "infinite at time 0, draw the time of failure at the date 0, and use when='t >= life'."
        )
    if name == _PASSES:
        return (
            f"A path may have {MOST_JUMPS:,} jumps, and one passed that {place}. If the rate grows "
            "without limit, stop the path at some level. If the jumps are small, use a diffusion."
        )
    return None


class _Forecast(NamedTuple):
    """A rate over the rest of a step, as a line in time that is known before the step's noise."""

    rate: Expr
    trend: Expr

    @classmethod
    def of(cls, jump: Jump, calm: Mapping[Expr, Operand], left: Expr) -> _Forecast:
        """Return it from a `calm` step, which goes part of the way with each draw at its mean."""
        rate, ahead = substitute([jump.rate, jump.later_rate], calm)
        if jump.later_rate is jump.rate:
            return cls(rate, ZERO)
        trend = fn.where(fn.is_finite(ahead), (ahead - rate) / (_AHEAD * left), 0)
        return cls(rate, fn.maximum(trend, -rate / left))

    def hazard(self, length: Expr) -> Expr:
        """Return its integral over a time."""
        return length * (self.rate + self.trend * length / 2)

    def wait(self, hazard: Expr) -> Expr:
        """Return the time to gather some hazard, or one beyond the step if it never does."""
        mean = self.rate
        if self.trend is not ZERO:
            mean = (mean + fn.sqrt(fn.maximum(mean * mean + 2 * self.trend * hazard, 0))) / 2
        return (hazard + 1e-200) / fn.maximum(mean, 1e-300)


class _Clock:
    """The hidden states of one kind of jump: its hazard, its next point, and its next draws."""

    def __init__(self, jump: Jump) -> None:
        self.jump, arrivals = jump, jump.arrivals
        self.hazard = variable(_HAZARD + jump.name)
        self.point, self.count, self._explored, self._total, self._seed = (
            variable("arrivals") for _ in range(5)
        )
        self._queue = [[variable("mark") for _ in row] for row in arrivals.marks]
        self._sums = [variable("sum") for _ in arrivals.sums]

    def wait(self, forecast: _Forecast) -> Expr:
        """Return the time to the next point, if the rate goes as forecast."""
        return forecast.wait(fn.maximum(self.point - self.hazard, 0))

    def over(
        self, forecast: _Forecast, later: Expr, due: Expr, length: Expr, rest: Expr
    ) -> tuple[list[Expr], dict[Expr, tuple[Operand, Expr]]]:
        """Return the values of `Jump.variables` in a pass, and each state's start and next value.

        A rate that varies is integrated by the trapezoid. A jump that was due is then put off only
        if the hazard will fall short even over the `rest` of the step, and one that was not due
        fires if the hazard has passed its point. Either way it lands in the right step, to order 2.
        """
        rate, point, hazard = forecast.rate, self.point, self.hazard + forecast.hazard(length)
        fires, reach = due, hazard
        if later is not rate:
            hazard = self.hazard + length * ((rate + later) / 2)
            fires = (hazard + due * (later * rest) >= point) * (later > 0)
            reach = fn.maximum(reach, hazard)
        # The compensator is the stretch of the Poisson process that has been looked at so far.
        explored = fn.where(due, point, fn.minimum(point, fn.maximum(self._explored, reach)))
        surprise = (explored >= point) * (self._explored < point) - (explored - self._explored)
        arrivals, placed = self.jump.arrivals, self.count + 1
        total: Operand = 0.0
        if arrivals.expected:
            total = distribution("poisson", mean=arrivals.expected).quantile(arrivals.count)
        onward = self._after(point, self._total - placed, self._uniform(placed, 0))
        moves: dict[Expr, tuple[Operand, Expr]] = {
            self.hazard: (0, fn.where(fn.minimum(rate, later) < 0, math.nan, hazard)),
            point: (self._after(ZERO, total, arrivals.first), fn.where(fires, onward, point)),
            self.count: (0, self.count + fires),
            self._explored: (0, explored),
            self._total: (total, self._total),
            self._seed: (arrivals.seed, self._seed),
        }
        last = self.count + len(self._queue)
        fresh = [fn.normal_quantile(self._uniform(last, 1 + k)) for k in range(len(self._sums))]
        for row, start, behind in zip(
            self._queue, arrivals.marks, [*self._queue[1:], fresh], strict=True
        ):
            for x, u, new in zip(row, start, behind, strict=True):
                moves[x] = u, fn.where(fires, new, x)
        left, marks = self._total - self.count, []
        share = (left > 0) / fn.maximum(left, 1)
        for x, z, innovation in zip(self._sums, arrivals.sums, self._queue[0], strict=True):
            score = share * x + fn.sqrt(1 - share) * innovation
            moves[x] = fn.sqrt(total) * z, x - fires * score
            marks.append(fn.normal_cdf(score))
        return [fires, due, surprise, *marks], moves

    def _uniform(self, number: Expr, slot: int) -> Expr:
        return apply("uniform_at", self._seed, number * (1 + len(self._queue[0])) + slot)

    def _after(self, point: Expr, left: Operand, u: Expr) -> Expr:
        """Return the next point: the least of so many uniform ones, or else one beyond them all."""
        end, log = self.jump.arrivals.expected, fn.log(u)
        least = point - (end - point) * fn.expm1(log / fn.maximum(left, 1))
        return fn.where(as_expr(left) > 0, least, fn.maximum(point, end) - log)


def jump_adapted(
    jumps: Sequence[Jump],
    time: Expr,
    dt: Expr,
    horizon: float,
    moves: Mapping[Expr, Expr],
    increments: Sequence[Increment],
) -> Adapted:
    """Return one pass of the step that gives each state of `moves` its next value.

    A pass leaves a path as it is unless the path's own time lies within the step. So passes can be
    repeated until every path is through, and two half steps can share each pass.
    """
    now, midway, seed = (variable("pass") for _ in range(3))
    cuts, end = variable(_PASSES), time + dt
    slack = fn.minimum(NEAR * horizon, dt) / 4
    begin = fn.where(midway, now, time)
    left = fn.maximum(end - begin, slack)
    clocks: dict[object, _Clock] = {}
    of_jump = [
        clocks.setdefault((jump.arrivals, jump.rate, jump.later_rate), _Clock(jump))
        for jump in jumps
    ]
    calm: dict[Expr, Operand] = {increment.draw: increment.mean for increment in increments}
    calm |= {time: begin, dt: _AHEAD * left}
    forecasts = {clock: _Forecast.of(clock.jump, calm, left) for clock in clocks.values()}
    waits = {clock: clock.wait(forecast) for clock, forecast in forecasts.items()}
    length = fn.minimum(left, *waits.values())
    is_cut, opening = (length < left - slack) * (cuts <= MOST_JUMPS), draw("minor-normal")
    steering: dict[Expr, tuple[Operand, Expr]] = {
        now: (0, fn.where(is_cut, begin + length, end)),
        midway: (0, is_cut),
        cuts: (0, fn.where(cuts < MOST_JUMPS, cuts + is_cut, math.nan)),
        seed: (opening, seed),
    }
    changes = {time: begin, dt: length}
    for slot, increment in enumerate(increments):
        fresh = apply("uniform_at", seed, cuts * len(increments) + slot)
        if isinstance(increment, BrownianIncrement) and increment.law == "normal":
            rest, across = variable("rest"), fn.normal_quantile(fresh)
            whole, share = fn.where(midway, rest, increment.draw), length / left
            cosine, sine = fn.sqrt(share), fn.sqrt(1 - share)
            changes[increment.draw] = cosine * whole + sine * across
            steering[rest] = 0, sine * whole - cosine * across
        elif not isinstance(increment, DatedIncrement):
            changes[increment.draw] = fn.where(
                midway, _quantile(increment.law, fresh), increment.draw
            )
    for clock, forecast in forecasts.items():
        (later,) = substitute([clock.jump.later_rate], changes)
        due = waits[clock] <= length
        values, own_moves = clock.over(forecast, later, due, length, left - length)
        steering |= own_moves
        for jump in (jump for jump, its in zip(jumps, of_jump, strict=True) if its is clock):
            changes |= zip(jump.variables, values, strict=True)
    moved = substitute(list(moves.values()), changes)
    hazards = [clock.hazard for clock in of_jump]
    onward = {x: new for x, (_, new) in steering.items()}
    needed = read_by([*moved, now, midway, cuts, *hazards], onward)
    is_active = (now >= time - slack) * (now < end - slack)
    sources = dict.fromkeys(jump.arrivals for jump in jumps)
    return Adapted(
        [fn.where(is_active, new, x) for x, new in zip(moves, moved, strict=True)],
        {
            x: (as_expr(start), fn.where(is_active, new, x))
            for x, (start, new) in steering.items()
            if x in needed
        },
        [*(u for arrivals in sources for u in arrivals.draws), opening],
        Passes((midway,), sum(arrivals.expected for arrivals in sources)),
        hazards,
    )


def _quantile(law: str, u: Expr) -> Expr:
    if law == "two-point":
        return 2 * (u > 0.5) - 1
    if law == "three-point":
        return math.sqrt(3) * ((u > 5 / 6) - (u < 1 / 6))
    return u if law == "uniform" else fn.normal_quantile(u)
