"""What a path pays when one draw of an event falls far in the tail of its law.

A law may hold one claim in a million that is a million times the rest. No usual sample meets it,
and nothing in the sample shows that. So a pilot puts one draw of each path far out, and the mean
of what then lies well outside the sample's range is part of the error.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._core import LANES
from quietmc._diffusion.stepping.chain import pilot_chain
from quietmc._diffusion.stepping.increments import DatedIncrement
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.adjoint import slopes_in
from quietmc._engine.program import NotFiniteError, Program
from quietmc._engine.samples import Samples
from quietmc._engine.tangents import differentiated
from quietmc._estimation.pilot import Pilot
from quietmc._graph import fn
from quietmc._graph.expr import Expr, draw, substitute, variable
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.evidence import Outliers
from quietmc._sampling.run import Run

#: The normal score z of a far draw is uniform on _NEAREST <= |z| <= _FARTHEST. A first batch meets
#: what is nearer, and ordinary models break further out.
_NEAREST, _FARTHEST = 2.0, 6.0
#: The pilot paths for each draw. They put about ten in each span over which the chance falls by e.
_PATHS_A_DRAW = 512
#: The pilot takes at most this much work, unless that leaves it fewer paths than one draw needs.
_MOST_WORK = DEFAULT_WORK / 100
#: The most paths that the pilot takes, unless there is a callback.
_MOST_PATHS = 2**15
#: With many payoffs it takes fewer, so as to hold only this many values.
_MOST_VALUES = 2**20
#: A callback's paths are counted, and take at most budget / _CALLBACK_ONE_IN.
_CALLBACK_ONE_IN = 8


class FarDraws(NamedTuple):
    """Paths with one far draw. The program gives their plain payoffs, and then their masses."""

    program: Program
    samples: Samples

    def outliers(self) -> Outliers | None:
        """Return what they pay, if that is finite."""
        try:
            values = self.program.values(self.samples)
        except NotFiniteError:
            return None
        return Outliers(values[:-1], values[-1] / self.samples.count)

    def by(self, parameters: tuple[Expr, ...]) -> "FarDraws":
        """Return the same paths, with each payoff's derivatives in its place."""
        known, payoffs = self.program._derived, len(self.program.stages[-1].outputs) - 1
        if parameters not in known:
            names = {"value": slice(0, payoffs)}
            known[parameters] = differentiated(self.program, names, parameters, kept=[payoffs])
        return self._replace(program=known[parameters])


def outliers_of(process: Process, run: Run) -> Outliers | None:
    """Return the plain payoffs of paths with one far draw, if the events draw anything."""
    far = far_draws(process, run)
    return far.outliers() if far else None


def far_draws(process: Process, run: Run) -> FarDraws | None:
    """Return those paths, and charge a run for any callback on them."""
    payoffs = process.plain or process.payoffs
    if not any(rule.ranks for rule in process.equation.rules) or slopes_in(payoffs):
        return None
    if not (draws := _draws(process)):
        return None
    pilot, mass = _with_one_far(process, draws)
    chain = pilot_chain(pilot)
    program = chain.program([*chain.timed(payoffs), mass])
    rarest = min([1.0, *(jump.arrivals.expected or 1.0 for jump in process.jumps)])
    wanted = min(_PATHS_A_DRAW * len(draws) / rarest, _MOST_WORK / program.cost, _MOST_PATHS)
    paths = max(int(wanted), _PATHS_A_DRAW)
    if not program.native:
        one_in = _CALLBACK_ONE_IN * program._runs
        paths = run.limits.share(one_in, most=_PATHS_A_DRAW * len(draws), least=1)
    # Sobol points spread the far draws evenly, so no span of the tail is left thin by chance.
    paths = 2 ** int(math.log2(paths))
    run.spend(0 if program.native else paths * program._runs)
    samples = Pilot._of_problem().run.stream().sobol(paths)
    return FarDraws(program, samples.with_data(process.usual_inputs))


def all_outliers(process: Process, run: Run) -> Outliers | None:
    """Return those, and also the payoffs of paths on which one Brownian motion ends far out."""
    process = dataclasses.replace(process, plain=())
    kinds = [outliers_of(process, run)]
    if process.noise and process.is_gaussian and not slopes_in(process.payoffs):
        pilot, mass = _with_one_drifting(process)
        chain, most = pilot_chain(pilot), max(_MOST_VALUES // len(process.payoffs), LANES)
        paths = min(_PATHS_A_DRAW * 4 * len(process.noise), _MOST_PATHS, most)
        with contextlib.suppress(NotFiniteError):
            program = chain.program([*chain.payoffs, mass])
            values = program.values(Pilot._of_problem()._samples(paths))
            kinds.append(Outliers(values[:-1], values[-1] / paths))
    met = [outliers for outliers in kinds if outliers]
    return Outliers(*map(np.hstack, zip(*met, strict=True))) if met else None


def farthest_payoffs(process: Process) -> Floats:
    """Return each payoff's range over paths that a drift takes far out, or else zeros."""
    if process.noise and process.is_gaussian and not slopes_in(process.payoffs):
        chain = pilot_chain(_pushed(process))
        program, paths = chain.program(chain.payoffs), _PATHS_A_DRAW * (len(process.noise) + 1)
        samples = Pilot._of_problem()._samples(min(paths, _MOST_PATHS))
        with contextlib.suppress(NotFiniteError):
            if program.native:
                moments = program._moments(samples.with_data(process.usual_inputs), [])
                return np.asarray(moments.max - moments.min)
    return np.zeros(len(process.payoffs))


def _pushed(process: Process) -> Process:
    """Return the process in which one motion, or their sum, is far out by some random time."""
    kind, drift, until = variable("kind"), variable("drift"), variable("until")
    pick, place, moment = (draw("uniform") for _ in range(3))
    count, horizon = len(process.noise), process.horizon
    first = min(date for date in (*process.dates, horizon) if date > 0)
    shift = drift * fn.clip(until - process.time, 0, process.dt) / fn.sqrt(process.dt * until)
    together = fn.equal(kind, count) * count**-0.5
    moved = {z: z + (fn.equal(kind, k) + together) * shift for k, z in enumerate(process.noise)}
    starts = fn.floor(pick * (count + 1)), _FARTHEST * (2 * place - 1)
    return dataclasses.replace(
        process._substituted(moved), opening=(*process.opening, pick, place, moment)
    ).extended(
        [kind, drift, until], [*starts, horizon * (first / horizon) ** moment], [kind, drift, until]
    )


def _with_one_drifting(process: Process) -> tuple[Process, Expr]:
    """Return the process in which one motion has a drift that is uniform, and the path's mass.

    Given where a motion ends, a drift changes nothing. So the mass depends on that end alone.
    """
    kind, drift, end = variable("kind"), variable("drift"), variable("end")
    pick, place, count = draw("uniform"), draw("uniform"), len(process.noise)
    scale = fn.sqrt(process.dt / process.horizon)
    moved = {z: z + fn.equal(kind, k) * drift * scale for k, z in enumerate(process.noise)}
    shock = fn.total(fn.equal(kind, k) * z for k, z in enumerate(moved.values()))
    drifting = dataclasses.replace(
        process._substituted(moved), opening=(*process.opening, pick, place)
    ).extended(
        [kind, drift, end],
        [fn.floor(pick * count), _FARTHEST * (2 * place - 1), 0],
        [kind, drift, end + shock * scale],
    )
    density = (fn.normal_cdf(_FARTHEST - abs(end)) + 1e-300) / (2 * _FARTHEST)
    return drifting, count * fn.normal_pdf(end) / density


def _draws(process: Process) -> list[list[Expr]]:
    """Return what stands for each draw of an event. Twins of a path have a variable each."""
    marks: dict[object, list[Expr]] = {}
    for jump in process.jumps:
        for number, mark in enumerate(jump.marks):
            marks.setdefault((jump.arrivals, number), []).append(mark)
    dated = [step.draw for step in process.increments if isinstance(step, DatedIncrement)]
    opening = [u for u in process.opening if u.detail == "uniform"]
    return [*marks.values(), *([x] for x in (*dated, *opening))]


def _with_one_far(process: Process, draws: list[list[Expr]]) -> tuple[Process, Expr]:
    """Return the process in which one kind of draw is far at its first use, and the path's mass.

    Any later use might as well have been the far one, so the mass is in proportion to their number.
    """
    kind, score, uses = variable("kind"), variable("score"), variable("uses")
    pick, place = draw("uniform"), draw("uniform")
    span = _FARTHEST - _NEAREST
    first = {
        kind: fn.floor(pick * len(draws)),
        score: fn.sign(place - 0.5) * _NEAREST + (2 * place - 1) * span,
    }
    at_score = {"normal": score}
    far = {
        x: fn.where(fn.equal(kind, number), at_score.get(x.detail, fn.normal_cdf(score)), x)
        for number, same in enumerate(draws)
        for x in same
    }
    start = substitute(substitute(process.start, far), first)
    moves = substitute(process.next_state, far)
    only_once = [fn.where(uses, *pair) for pair in zip(process.next_state, moves, strict=True)]
    forced = dataclasses.replace(
        process,
        start=tuple(start),
        next_state=tuple(only_once),
        opening=(*process.opening, pick, place),
    ).extended(
        [kind, score, uses],
        [*first.values(), _differ(process.start, start)],
        [kind, score, uses + _differ(process.next_state, moves)],
    )
    return forced, (2 * span * len(draws)) * fn.normal_pdf(score) * uses


def _differ(usual: Sequence[Expr], forced: Sequence[Expr]) -> Expr:
    pairs = zip(usual, forced, strict=True)
    return fn.total(fn.not_equal(a, b) for a, b in pairs if a is not b) > 0
