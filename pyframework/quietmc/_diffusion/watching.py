"""Adds functionals to a process, at the order that they allow."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.functionals import Functional, Track, Watch
from quietmc._diffusion.increments import bridge_maxima
from quietmc._diffusion.process import Process
from quietmc._engine.program import evaluate
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, Operand, leaves, substitute, variable

#: Bridges whose shocks are correlated by more than the first need short first steps beside their
#: levels. Above the second they are nearly one bridge, which is drawn twice.
_CORRELATED, _AS_ONE = 0.3, 0.99
#: In this share of the horizon a path moves by 0.4% of its final spread.
_SHORTEST_FIRST_STEP = 2.0**-16
#: The chance that a bridge which ends where it starts stays clear of a level that it seldom meets.
_SELDOM = 0.9


def watched(process: Process, functionals: Mapping[Expr, Functional]) -> Process:
    """Return the process with a state for each functional, in place of its variable."""
    watches = {name: Watch(process, own.of) for name, own in functionals.items()}
    tracks = {name: _track(functionals[name], watch) for name, watch in watches.items()}
    payoffs = list(process.payoffs)
    for name, track in tracks.items():
        if track.is_chance:
            held, failed = (substitute(payoffs, {name: outcome}) for outcome in (1, 0))
            payoffs = [b + track.state * (a - b) for a, b in zip(held, failed, strict=True)]
        else:
            payoffs = substitute(payoffs, {name: track.state})
    added = list(tracks.values())
    extended = process.extended(
        [track.state for track in added],
        [track.start for track in added],
        [track.next_state for track in added],
    )
    peaks = bridge_maxima({u: end for track in added for u, end in track.peaks.items()})
    order, first_step = _resolution(process, payoffs, watches.values(), added)
    return dataclasses.replace(
        extended,
        increments=(*process.increments, *peaks),
        order=min([process.order, order, *(track.order for track in added)]),
        first_step=first_step,
        has_triggers=process.has_triggers or _has_triggers(process, added),
        dates=tuple(sorted({*process.dates, *(float(t) for track in added for t in track.dates)})),
        # What is watched on dates alone has no need of steps that follow it in between.
        watches=tuple(watches[name]._function for name in watches if not len(tracks[name].dates)),
        payoffs=tuple(payoffs),
    )


def _track(functional: Functional, watch: Watch) -> Track:
    track = functional.track(watch)
    if len(track.dates) and watch._process.time in leaves([watch.before]):
        return functional.track(watch._only_on(np.unique(track.dates)))
    return track


def _has_triggers(process: Process, tracks: Sequence[Track]) -> bool:
    """Say whether an update jumps with the state, apart from the branches inside the step."""
    ends = {moved: variable("end") for moved in process.next_state if moved.args}
    updates = substitute([track.next_state for track in tracks], ends)
    return has_jumps(updates, [*process.state, *ends.values()], callbacks=False)


def _resolution(
    process: Process, payoffs: Sequence[Expr], watches: Iterable[Watch], tracks: Sequence[Track]
) -> tuple[float, float]:
    """Return the order and the first step, as a share of the horizon, that the functionals allow.

    Two bridges are drawn apart, and a trapezoid passes over a short visit to a level. Either error
    is of order 1/2. If the level is near the start, it does not begin to fall until a step is as
    short as the time to get there.
    """
    order, first_step = math.inf, 1.0
    for watch, track in zip(watches, tracks, strict=True):
        if not len(track.dates) and has_jumps([watch._function], process.state, callbacks=False):
            is_touch = has_jumps(payoffs, [track.state], callbacks=False)
            order, first_step = min(order, 0.5 if is_touch else 1), _SHORTEST_FIRST_STEP
    bridges = [
        (track, _direction(process, shock))
        for track in tracks
        for shock in (*track.peaks.values(), *track.toward)
    ]
    for (one, first), (other, second) in itertools.combinations(bridges, 2):
        if one is not other and (correlation := float(first @ second)) > _CORRELATED:
            needed = max(_step_to_level(process, payoffs, own) for own in (one, other))
            order = min(order, 0.5 if correlation > _AS_ONE else 1)
            first_step = min(first_step, needed)
    return order, first_step


def _at_start(process: Process, function: Expr, changes: Mapping[Expr, Operand]) -> Expr:
    starts = dict(zip(process.state, process.start, strict=True))
    (first,) = substitute([function], {**starts, process.time: 0, **changes})
    return substitute([first], process.dynamics.nominal)[0]


def _direction(process: Process, shock: Expr) -> Floats:
    """Return the mix of the motions that a shock is at the start."""
    units = list(np.eye(len(process.noise)))
    return np.nan_to_num(evaluate([_at_start(process, shock, {})], process.noise, units)).ravel()


def _step_to_level(process: Process, payoffs: Sequence[Expr], track: Track) -> float:
    """Return a share of the horizon in which a path seldom gets from its start to the level."""
    if not track.is_chance:
        # The levels of an extreme are in the payoff, and may be anywhere.
        return _SHORTEST_FIRST_STEP if has_jumps(payoffs, [track.state]) else 1.0
    still: dict[Expr, Operand] = {own.draw: own.mean for own in process.increments}
    survival = _at_start(process, track.next_state, still | {track.state: 1})
    shares = np.geomspace(1, _SHORTEST_FIRST_STEP, 17)
    (chances,) = evaluate([survival], [process.dt], [shares * process.horizon])
    return float(shares[chances > _SELDOM].max(initial=_SHORTEST_FIRST_STEP))
