"""Adds functionals to a process, at the order that they allow."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.model.dates import SHORTEST_FIRST_STEP
from quietmc._diffusion.payoffs.functionals import Functional, Track
from quietmc._diffusion.stepping.bridge import Watch
from quietmc._diffusion.stepping.increments import Increment, bridge_maxima
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import evaluate
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, Operand, draw, leaves, substitute, variable

#: Two bridges need short first steps beside their levels if their shocks'
#: correlation > _CORRELATED.
#: If the correlation > _AS_ONE, they are nearly one bridge, which is drawn twice.
_CORRELATED, _AS_ONE = 0.3, 0.99
#: The chance that a bridge which ends where it starts stays clear of a level that it seldom meets.
_SELDOM = 0.9


def watched(
    process: Process,
    functionals: Mapping[Expr, Functional],
    *,
    is_running: bool = False,
    is_observed: bool = False,
    keeps_law: bool = False,
) -> Process:
    """Return the process with a state for each functional, in place of its variable.

    `is_running` is as for `Watch`. If the state `is_observed`, as by a policy, a chance will not
    do, and each event is drawn instead. A payoff that is averaged over an event has the right mean,
    but not the right quantiles. If it `keeps_law`, one uniform for the path settles that event.
    """
    watches = {
        name: Watch(process, functional.of, is_running=is_running)
        for name, functional in functionals.items()
    }
    tracks = {name: _track(process, functionals[name], watch) for name, watch in watches.items()}
    order, first_step = math.inf, 1.0
    # A mean depends on how two functionals are drawn together only if its payoff reads both.
    groups = collections.defaultdict[frozenset[Expr], list[int]](list)
    for place, f in enumerate(process.payoffs if tracks else ()):
        groups[frozenset(tracks if is_observed else leaves([f]) & tracks.keys())].append(place)
    for group, places in groups.items():
        named = {name: track for name, track in tracks.items() if name in group}
        paying = dataclasses.replace(process, payoffs=tuple(process.payoffs[k] for k in places))
        order, first_step = map(min, (order, first_step), _resolution(paying, named, watches))
    coins = []
    for name, track in tracks.items():
        if track.is_chance and is_observed and not len(track.dates):
            coins.append(Increment(u := draw("uniform")))
            tracks[name] = track._replace(next_state=u < track.next_state)
    payoffs, ranks = list(process.payoffs), dict[Expr, Expr]()
    for name, track in tracks.items():
        places = [place for group in groups if name in group for place in groups[group]]
        reading = [payoffs[place] for place in places]
        if track.is_chance and keeps_law and not len(track.dates):
            ranks[rank := variable("rank")] = draw("uniform")
            reading = substitute(reading, {name: rank < track.state})
        elif track.is_chance and not is_observed:
            held, failed = (substitute(reading, {name: outcome}) for outcome in (1, 0))
            reading = [b + track.state * (a - b) for a, b in zip(held, failed, strict=True)]
        else:
            reading = substitute(reading, {name: track.state})
        for place, payoff in zip(places, reading, strict=True):
            payoffs[place] = payoff
    added = list(tracks.values())
    extended = process.extended(
        [track.state for track in added],
        [track.start for track in added],
        [track.next_state for track in added],
    ).extended(ranks, ranks.values(), ranks)
    ends = {u: end for track in added for u, end in track.peaks.items()}
    peaks = bridge_maxima(ends, leads=not process.peaks)
    return dataclasses.replace(
        extended,
        increments=(*process.increments, *peaks, *coins),
        opening=(*process.opening, *ranks.values()),
        order=min([process.order, order, *(track.order for track in added)]),
        first_step=min(first_step, process.first_step),
        has_triggers=process.has_triggers or _has_triggers(process, added),
        dates=tuple(sorted({*process.dates, *(float(t) for track in added for t in track.dates)})),
        # What is watched on dates alone has no need of steps that follow it in between.
        watches=tuple(watches[name]._function for name in watches if not len(tracks[name].dates)),
        payoffs=tuple(payoffs),
    )


def _track(process: Process, functional: Functional, watch: Watch) -> Track:
    track = functional.track(watch)
    if len(track.dates):
        is_timed = watch.time in leaves([watch.before])
        return functional.track(watch._only_on(np.unique(track.dates))) if is_timed else track
    if process.left_limit is None:
        return track
    track, after = map(
        functional.track, [watch._between_events(*process.left_limit[:2]), watch._after_events()]
    )
    onward: dict[Expr, Operand] = {after.state: track.next_state, **dict.fromkeys(after.peaks, 0.5)}
    return track._replace(next_state=substitute([after.next_state], onward)[0])


def _has_triggers(process: Process, tracks: Sequence[Track]) -> bool:
    """Say whether an update jumps with the state, apart from the branches inside the step."""
    ends = {moved: variable("end") for moved in process.next_state if moved.args}
    updates = substitute([track.next_state for track in tracks], ends)
    return has_jumps(updates, [*process.state, *ends.values()], callbacks=False)


def _resolution(
    process: Process, named: Mapping[Expr, Track], watches: Mapping[Expr, Watch]
) -> tuple[float, float]:
    """Return the order and the first step, as a share of the horizon, that the functionals allow.

    Two bridges are drawn apart, and a trapezoid passes over a short visit to a level. Either error
    is of order 1/2. If the level is near the start, it does not begin to fall until a step is as
    short as the time to get there.
    """
    order, first_step, tracks = math.inf, 1.0, list(named.values())
    seen = {name: track.state for name, track in named.items() if not track.is_chance}
    payoffs, moving = substitute(process.payoffs, seen), process.dynamics.moving
    pairs = [(watches[name], track) for name, track in named.items()]
    continuous = [track for watch, track in pairs if not (len(track.dates) or watch.is_still)]
    # A bridge that is exact by itself is drawn apart from all else that follows the same step. And
    # the time of a hit is known only to order 1, even where the fact of it is exact.
    has_bridge = any(track.peaks or track.toward for track in continuous)
    if (continuous and process.dynamics.walls) or (has_bridge and len(continuous) > 1):
        order = 1
    for watch, track in pairs:
        if not len(track.dates) and has_jumps([watch._function], moving, callbacks=False):
            is_touch = has_jumps(payoffs, [track.state], callbacks=False)
            order, first_step = min(order, 0.5 if is_touch else 1), SHORTEST_FIRST_STEP
    bridges: list[tuple[Track | None, Floats]] = [
        (track, _direction(process, shock))
        for track in tracks
        for shock in (*track.peaks.values(), *track.toward)
    ]
    if bridges:
        # The SDE's walls have bridges too, and have chosen their own first step.
        bridges += [(None, _direction(process, shock)) for shock in process.peaks.values()]
    for (one, first), (other, second) in itertools.combinations(bridges, 2):
        if one is not other and (correlation := float(first @ second)) > _CORRELATED:
            needed = max(_step_to_level(process, payoffs, track) for track in (one, other) if track)
            order = min(order, 0.5 if correlation > _AS_ONE else 1)
            first_step = min(first_step, needed)
    return order, first_step


def at_start(process: Process, function: Expr, changes: Mapping[Expr, Operand]) -> Expr:
    """Return a function of a process where its paths usually start, after some changes."""
    starts = dict(zip(process.state, process.start, strict=True))
    (first,) = substitute([function], {**starts, process.time: 0, **changes})
    usual: dict[Expr, Operand] = {**process.dynamics.nominal, **dict.fromkeys(process.opening, 0.5)}
    return substitute([first], usual)[0]


def _direction(process: Process, shock: Expr) -> Floats:
    """Return the mix of the motions that a shock is at the start."""
    units = list(np.eye(len(process.noise)))
    return np.nan_to_num(evaluate([at_start(process, shock, {})], process.noise, units)).ravel()


def _step_to_level(process: Process, payoffs: Sequence[Expr], track: Track) -> float:
    """Return a share of the horizon in which a path seldom gets from its start to the level."""
    if not track.is_chance:
        # The levels of an extreme are in the payoff, and may be anywhere.
        return SHORTEST_FIRST_STEP if has_jumps(payoffs, [track.state]) else 1.0
    still: dict[Expr, Operand] = {
        increment.draw: increment.mean for increment in process.increments
    }
    still |= {jump.fires: 0 for jump in process.jumps}
    survival = at_start(process, track.next_state, still | {track.state: 1})
    shares = np.geomspace(1, SHORTEST_FIRST_STEP, 17)
    (chances,) = evaluate([survival], [process.dt], [shares * process.horizon])
    return float(shares[chances > _SELDOM].max(initial=SHORTEST_FIRST_STEP))
