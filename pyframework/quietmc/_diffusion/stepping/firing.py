"""Adds an SDE's events to the step of its scheme.

A step first diffuses, and may meet walls on the way. At its end come the events of that moment, in
the order listed: a jump if one ended the step, those of a date, and any wall that they carry the
path past.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quietmc._diffusion.model.barrier_distance import distance_at_start, normal_of
from quietmc._diffusion.model.compiled_events import CompiledEvent
from quietmc._diffusion.model.dates import CLEAR_OF_JUMPS, NEAR, SHORTEST_FIRST_STEP, dates_passed
from quietmc._diffusion.stepping.bridge import Stepping
from quietmc._diffusion.stepping.first_passage import Hit, Wall
from quietmc._diffusion.stepping.increments import DatedIncrement, Increment, bridge_maxima
from quietmc._diffusion.stepping.jumps import Arrivals, Jump
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import (
    ONE,
    ZERO,
    Expr,
    Operand,
    as_expr,
    dependents,
    draw,
    leaves,
    substitute,
)

#: The first step is at most this many times the usual time to a wall. In a longer one most hits
#: come early, and their error falls only at order 1/2.
_FIRST_STEP_TO_WALL = 16
#: A time that only these act on is still a time, in other units or from another origin.
_ARITHMETIC = ("variable", "add", "sub", "mul", "div", "neg")

#: Returns whether an event other than a wall fires, and the values of its own variables.
_Trigger = Callable[[CompiledEvent], tuple[Expr, Mapping[Expr, Operand]]]


class LeftLimit(NamedTuple):
    """A step up to just before the events that end it."""

    state: tuple[Expr, ...]
    #: 1 if the path diffused all the way there, with no wall to stop it or move it.
    diffuses: Expr
    #: 1 if a wall changed its course, which the rest of the step then follows only roughly.
    restarts: Expr
    #: 1 if it then came back to that wall within the step, as a path at rest there always does.
    rests: Expr
    #: The state in which it met its first wall, before the event, and 1 if it met one.
    on_wall: tuple[Expr, ...]
    meets_wall: Expr


class EventStep(NamedTuple):
    """A step with its events. The fields are those of `Process`, for the events' part alone."""

    state: tuple[Expr, ...]
    start: tuple[Expr, ...]
    next_state: tuple[Expr, ...]
    increments: tuple[Increment, ...]
    opening: tuple[Expr, ...]
    jumps: tuple[Jump, ...]
    left_limit: LeftLimit
    dates: tuple[float, ...]
    order: float
    first_step: float
    has_triggers: bool
    erratic: bool


class _Reset(NamedTuple):
    """A wall that a step may have met, 1 if it did, and the moving states that its event sets."""

    holds: Expr
    acts: Expr
    changed: set[Expr]


class _Path:
    """The state of a path within one step, as events act on it in turn."""

    def __init__(self, process: Stepping, state: Sequence[Expr], stopped: Expr) -> None:
        self._process, self.state, self.stopped = process, list(state), stopped
        #: The uniforms that walls draw when they fire.
        self.draws: list[Expr] = []

    def at(self, function: Expr, time: Expr, state: Sequence[Expr] | None = None) -> Expr:
        """Return a function of the SDE's time and state."""
        return self._all_at([function], time, state or self.state, {})[0]

    def fire(
        self, rule: CompiledEvent, fires: Expr, time: Expr, inputs: Mapping[Expr, Operand]
    ) -> None:
        """Apply an event where it fires, unless the path has stopped."""
        after, stops = self.outcome(rule, time, self.state, inputs)
        acts = fires * (1 - self.stopped)
        self.state = [fn.where(acts, new, x) for x, new in zip(self.state, after, strict=True)]
        self.stopped += acts * stops

    def outcome(
        self, rule: CompiledEvent, time: Expr, state: Sequence[Expr], inputs: Mapping[Expr, Operand]
    ) -> tuple[list[Expr], Expr]:
        """Return the state after an event, and whether it stops the path."""
        if rule.holds is not None:
            inputs = {rank: draw("uniform") for rank in rule.ranks}
            self.draws += map(as_expr, inputs.values())
        moves = [rule.changes.get(x, x) for x in self._process.dynamics.state]
        after = self._all_at(moves, time, state, inputs)
        return after, self._all_at([rule.stop], time, after, inputs)[0]

    def run_moment(
        self,
        time: Expr,
        trigger: _Trigger,
        walls: Mapping[CompiledEvent, Wall],
        held: dict[CompiledEvent, Expr],
    ) -> None:
        """Run the events of one moment. `held` says where each wall held when last looked at."""
        rules, just_after = (
            self._process.equation.rules,
            time + CLEAR_OF_JUMPS * self._process.horizon,
        )
        # One wall's event may carry the path past a wall that is listed before it.
        for rule in [*rules, *list(held) * len(held)]:
            if rule.holds is None:
                fires, inputs = trigger(rule)
                self.fire(rule, fires, time, inputs)
            elif (holds := self.at(rule.holds, just_after)) is not held[rule]:
                if rule.reflects:
                    self.move(walls[rule].confined(self.state, time))
                else:
                    self.fire(rule, holds * (1 - held[rule]), time, {})
                held[rule] = self.at(rule.holds, just_after)

    def move(self, state: Sequence[Expr]) -> None:
        """Go to a state, unless the path has stopped."""
        self.state = [fn.where(self.stopped, *pair) for pair in zip(self.state, state, strict=True)]

    def _all_at(
        self,
        functions: list[Expr],
        time: Expr,
        state: Sequence[Expr],
        inputs: Mapping[Expr, Operand],
    ) -> list[Expr]:
        dynamics = self._process.dynamics
        changes = {**dict(zip(dynamics.state, state, strict=True)), dynamics.time: time, **inputs}
        return substitute(functions, changes)


def with_events(plain: Stepping, ends_on: Sequence[Expr]) -> EventStep:
    """Return the step of a process that has only its scheme's, with its SDE's events."""
    rules, flag, horizon = plain.equation.rules, plain.equation.stopped, plain.horizon
    moving, end = {plain.time, *plain.dynamics.moving}, plain.time + plain.dt

    # Parallel walls share one bridge.
    uniforms = collections.defaultdict[object, Expr](lambda: draw("uniform"))

    @functools.cache
    def wall(holds: Expr, reflects: bool) -> Wall:
        u = uniforms[normal_of(holds, plain.dynamics)]
        is_timed = any(rule.holds is holds and _keeps_time(plain, rule) for rule in rules)
        return Wall(
            plain, holds, u, reflects=reflects, is_minded=holds in ends_on, is_timed=is_timed
        )

    walls = {
        rule: wall(rule.holds, rule.reflects)
        for rule in rules
        if rule.holds is not None and (rule.reflects or leaves([rule.holds]) & moving)
    }
    # A grid tries values between 0 and 1 too.
    path = _Path(plain, plain.state, ZERO if flag is None else flag > 0.5)
    was_stopped, held = path.stopped, dict[CompiledEvent, Expr]()
    left_limit = _diffused(plain, path, walls, held)
    jumps = {
        rule: _jump(plain, rule.name, rule.rate, len(rule.ranks), path, was_stopped)
        for rule in rules
        if rule.rate is not None
    }
    dated: list[Increment] = []

    def trigger(rule: CompiledEvent) -> tuple[Expr, Mapping[Expr, Operand]]:
        if rule.dates is None:
            return jumps[rule].fires, dict(zip(rule.ranks, jumps[rule].marks, strict=True))
        if rule.dates[-1] <= NEAR * horizon:
            return ZERO, {}
        passed = dates_passed(rule.dates, end, horizon)
        is_date = passed - dates_passed(rule.dates, plain.time, horizon)
        scores = [draw("normal") for _ in rule.ranks]
        dated.extend(DatedIncrement(z, is_date) for z in scores)
        ranks = dict(zip(rule.ranks, map(fn.normal_cdf, scores), strict=True))
        return is_date, {rule.row: passed - 1, **ranks}

    path.run_moment(end, trigger, walls, held)
    first, opening = _at_time_zero(plain, walls)
    order = min([math.inf, *_orders(plain, walls, jumps)])
    first_steps = [_first_step(plain, wall) for wall in walls.values() if order < math.inf]
    peaks = bridge_maxima({u: z for wall in walls.values() for u, z in wall.peaks.items()})
    timing = [u for wall in dict.fromkeys(walls.values()) for u in wall.timing]
    count = len(plain.state) + (flag is not None)
    return EventStep(
        state=plain.state if flag is None else (*plain.state, flag),
        start=(*first.state, first.stopped)[:count],
        next_state=(*path.state, path.stopped)[:count],
        increments=(*dated, *peaks, *map(Increment, [*path.draws, *timing])),
        opening=opening,
        jumps=tuple(jumps.values()),
        left_limit=left_limit,
        dates=_dates(rules),
        order=order,
        first_step=min([1.0, *first_steps]),
        # With no noise to blur it, the place of a hit within its step varies from level to level.
        erratic=any(not wall.is_noisy for wall in walls.values())
        and not plain.dynamics.is_straight,
        has_triggers=bool(jumps) or any(_has_trigger(plain, rule) for rule in rules),
    )


def _keeps_time(plain: Stepping, rule: CompiledEvent) -> bool:
    """Say whether a wall's event stores the time, stops a clock, or does what jumps in time."""
    dynamics = plain.dynamics
    coefficients = zip(dynamics.drift, dynamics.diffusion, strict=True)
    has_clock = any(drift.value and row.dot(row).value == 0 for drift, row in coefficients)
    uses = [dependents([new], [dynamics.time]) for new in rule.changes.values()]
    return (
        any(parts and all(part.op in _ARITHMETIC for part in parts) for parts in uses)
        or (has_clock and rule.stop.value != 0)
        or has_jumps(rule.functions, [dynamics.time])
    )


def _diffused(
    plain: Stepping,
    path: _Path,
    walls: Mapping[CompiledEvent, Wall],
    held: dict[CompiledEvent, Expr],
) -> LeftLimit:
    """Take the scheme's step, fire the walls that it meets, and fill in where each then holds."""
    moving, moved = plain.dynamics.moving, list(plain.next_state)
    just_before = plain.time + plain.dt - CLEAR_OF_JUMPS * plain.horizon
    steering = leaves(plain.dynamics._coefficients)
    for wall in (wall for rule, wall in walls.items() if rule.reflects):
        moved = wall.reflected(moved)
    diffuses, restarts, rests = 1 - path.stopped, ZERO, ZERO
    path.move(moved)
    left_limit, unhit, on_wall, meets_wall = *(list(path.state) for _ in range(3)), ZERO
    conditions = {rule: rule.holds for rule in plain.equation.rules if rule.holds is not None}
    held |= {rule: path.at(holds, just_before, unhit) for rule, holds in conditions.items()}
    resets: list[_Reset] = []
    for rule in _nearest_first(plain, [rule for rule in walls if not rule.reflects], conditions):
        hit, holds = walls[rule].hit(moved), conditions[rule]
        # The bridge knows nothing of a reset, so a wall beyond one is left to the step's end.
        for reset in (reset for reset in resets if reset.changed & leaves([holds])):
            is_cut_off = hit.happens * reset.acts * path.at(reset.holds, hit.time, hit.state)
            hit = hit._replace(happens=hit.happens - is_cut_off)
            held[rule] = fn.where(is_cut_off, 0, held[rule])
        # A state that does not move has whatever an earlier wall has set it to.
        there = [
            at_hit if x in moving else now
            for x, at_hit, now in zip(plain.state, hit.state, path.state, strict=True)
        ]
        after, stops = path.outcome(rule, hit.time, there, {})
        acts = hit.happens * (1 - path.stopped)
        hit = hit._replace(state=there)
        onward = _onward(plain, path, rule, hit, after, walls[rule].is_noisy)
        onward, is_back = walls[rule].rebounded(hit, after, onward)
        ends = [fn.where(stops, *pair) for pair in zip(after, onward, strict=True)]
        is_moved = bool(rule.changes.keys() & {*moving})
        if is_moved or rule.changes.keys() & steering:
            restarts = fn.maximum(restarts, acts * (1 - stops))
            rests = fn.maximum(rests, acts * (1 - stops) * is_back)
        # A reset arms its wall again at once, so the rest of the step can still pass it.
        if not rule.changes.keys().isdisjoint(leaves([holds])):
            held[rule] = fn.where(acts, path.at(holds, hit.time, after), held[rule])
        elif is_back is not ZERO:
            held[rule] = fn.where(acts, path.at(holds, just_before, ends), held[rule])
        resets.append(_Reset(holds, acts, rule.changes.keys() & {*moving}))
        path.state = [fn.where(acts, *pair) for pair in zip(ends, path.state, strict=True)]
        path.stopped += acts * stops
        taken = [acts if x in rule.changes else acts * stops for x in plain.state]
        left_limit = list(map(fn.where, taken, there, left_limit))
        on_wall = [fn.where(meets_wall, *pair) for pair in zip(on_wall, there, strict=True)]
        meets_wall = fn.maximum(meets_wall, acts)
        diffuses *= 1 - (acts if is_moved else acts * stops)
    return LeftLimit(tuple(left_limit), diffuses, restarts, rests, tuple(on_wall), meets_wall)


def _nearest_first(
    plain: Stepping, rules: list[CompiledEvent], conditions: Mapping[CompiledEvent, Expr]
) -> list[CompiledEvent]:
    """Return walls in the order listed, but with parallel ones in the order a path meets them."""
    normals = [normal_of(conditions[rule], plain.dynamics) for rule in rules]
    parallel = collections.defaultdict[object, list[CompiledEvent]](list)
    for normal, rule in zip(normals, rules, strict=True):
        parallel[normal].append(rule)
    for group in (group for group in parallel.values() if len(group) > 1):
        group.sort(key=lambda rule: distance_at_start(conditions[rule], plain.equation))
    return [parallel[normal].pop(0) for normal in normals]


def _onward(
    plain: Stepping, path: _Path, rule: CompiledEvent, hit: Hit, after: list[Expr], is_noisy: bool
) -> list[Expr]:
    """Return the step's end for a path that goes on from a hit, by Euler's step over the rest.

    A state that the event leaves alone keeps its own end, with any change in its coefficients. If
    the noise itself led to the hit, the rest of that noise is unknown, and is left out.
    """
    dynamics, ends = plain.dynamics, []
    dw = (
        [ZERO] * dynamics.noises if is_noisy else dynamics.correlate(plain.noise, fn.sqrt(plain.dt))
    )
    for place, (drift, row) in enumerate(zip(dynamics.drift, dynamics.diffusion, strict=True)):
        move = drift * plain.dt + row.dot(dw)
        old, new = (path.at(move, hit.time, state) for state in (hit.state, after))
        if dynamics.state[place] in rule.changes:
            ends.append(after[place] + hit.rest * new)
        else:
            ends.append(path.state[place] + (ZERO if new is old else hit.rest * (new - old)))
    return ends


def _jump(
    plain: Stepping, name: str, rate: Expr, marks: int, path: _Path, was_stopped: Expr
) -> Jump:
    varying, later = leaves([rate]), rate
    if varying & {plain.time, *plain.dynamics.moving}:
        later = path.at(rate, plain.time + plain.dt - CLEAR_OF_JUMPS * plain.horizon)
    usual = substitute([rate], plain.dynamics.nominal)[0].value or 0.0
    if varying & {*plain.state}:
        # A path may have been stopped just because its rate ran away.
        rate, later = (fn.where(was_stopped, 0, intensity) for intensity in (rate, later))
    return Jump._at_rate(name, Arrivals.drawn(usual * plain.horizon, marks), rate, later)


def _at_time_zero(
    plain: Stepping, walls: Mapping[CompiledEvent, Wall]
) -> tuple[_Path, tuple[Expr, ...]]:
    """Return the path after the events at time 0, and what they draw."""
    path, drawn = _Path(plain, plain.start, ZERO), list[Expr]()

    def trigger(rule: CompiledEvent) -> tuple[Expr, Mapping[Expr, Operand]]:
        if rule.dates is None or rule.dates[0] > NEAR * plain.horizon:
            return ZERO, {}
        ranks = {rank: draw("uniform") for rank in rule.ranks}
        drawn.extend(ranks.values())
        return ONE, {rule.row: 0, **ranks}

    held = {rule: ZERO for rule in plain.equation.rules if rule.holds is not None}
    path.run_moment(ZERO, trigger, walls, held)
    used = leaves([*path.state, path.stopped])
    return path, tuple(u for u in (*drawn, *path.draws) if u in used)


def _dates(rules: Sequence[CompiledEvent]) -> tuple[float, ...]:
    listed = [rule.dates for rule in rules if rule.dates is not None]
    return tuple(np.unique(np.concatenate([[], *listed])).tolist())


def _orders(
    plain: Stepping, walls: Mapping[CompiledEvent, Wall], jumps: Mapping[CompiledEvent, Jump]
) -> list[float]:
    """Return the weak order of each wall and each jump."""

    def is_exact(rule: CompiledEvent, wall: Wall) -> bool:
        if wall.is_straight:
            return rule.stop is ONE
        # An event that only keeps a path on a wall where it cannot move needs no time either.
        return wall.is_exact and (rule.rests_on_wall or _needs_only_the_fact(plain, rule))

    return [
        *(
            math.inf if len({*walls.values()}) == 1 and is_exact(*rule_and_wall) else 1
            for rule_and_wall in walls.items()
        ),
        *(math.inf if jump.later_rate is jump.rate else 2 for jump in jumps.values()),
    ]


def _needs_only_the_fact(plain: Stepping, rule: CompiledEvent) -> bool:
    """Say whether a wall's event does the same whenever, and however often, a step meets it."""
    dynamics, rules = plain.dynamics, plain.equation.rules
    if rule.reflects or leaves(rule.functions) & {plain.time, *plain.state, *rule.ranks}:
        return False
    if rule.stop is ONE:
        return len(dynamics.moving) == 1
    rates = [other.rate for other in rules if other.rate is not None]
    steering = [*dynamics._coefficients, *dynamics.walls, *rates]
    return rule.changes.keys().isdisjoint({*dynamics.moving, *leaves(steering)})


def _first_step(plain: Stepping, wall: Wall) -> float:
    """Return the longest first step beside a wall, as a share of the horizon."""
    starts = dict(zip(plain.state, plain.start, strict=True))
    usual = substitute(substitute([wall.gap, wall.variance_rate], starts), plain.dynamics.nominal)
    gap, variance = evaluate(usual, [plain.time], [np.zeros(1)]).ravel().tolist()
    if not (gap > 0 and variance > 0):
        return 1.0
    return max(_FIRST_STEP_TO_WALL * gap * gap / variance / plain.horizon, SHORTEST_FIRST_STEP)


def _has_trigger(plain: Stepping, rule: CompiledEvent) -> bool:
    """Say whether an event makes the state a function of the draws that jumps."""
    is_hit = rule.holds is not None and not rule.reflects
    return is_hit or has_jumps(rule.functions, [*plain.state, *rule.ranks], callbacks=False)
