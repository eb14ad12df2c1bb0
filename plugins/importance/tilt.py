"""A change of measure for paths: a drift for each motion, and other rates and sizes for events.

A path takes one of a few tilts, of which the first is none. Its weight is one over the mixture of
their likelihood ratios, so the share of the first bounds it. Nothing is tilted once a path has
stopped, as in Siegmund's "Importance sampling in the Monte Carlo study of sequential tests".

The normal score ε of an event's draw becomes z = T(ε), for a rising broken line T. That can shift
a law, as light tails need, and can send a few draws far out and leave the rest, as heavy tails do.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    Expr,
    Floats,
    Interpolant,
    Process,
    Table,
    derivative,
    draw,
    fn,
    search,
    substitute,
    variable,
)
from quietmc.kit._internal import NEAR, ONE, ZERO, Arrivals, DatedIncrement, effective_size

_LAST_RANK = math.nextafter(1, 0)


@dataclass(frozen=True)
class TiltRules:
    """How a tilt is fitted to a weighted sample."""

    #: The share of paths with no tilt.
    defensive: float = 0.05
    #: The share of paths with no tilt where tilted paths stop early. It is far less, because one
    #: long path keeps a whole block at work.
    brief_defensive: float = 2e-4
    #: A score in KNOTS is a knot of T if the effective draws on each side >= least_beyond.
    least_beyond: float = 4
    #: This share of each draw keeps its own law, so that T rises.
    kept: float = 0.01
    #: A number of further draws that keep their own law. The whole share that does is kept +
    #: prior_draws / draws.
    prior_draws: float = 2
    #: Each span between knots gives this share of its draws to either neighbour. One that a round
    #: happened to miss would otherwise get none from then on, however much of the goal it holds.
    shared: float = 0.05


RULES = TiltRules()
KNOTS = np.arange(-6, 6.1, 0.375)
#: A drift is a line in time. So it has two coefficients, and their sums of products three.
_TERMS, _PRODUCTS = 2, 3


class _Draw(NamedTuple):
    """One random input of an event: its variable, its normal score, and 1 where it is used."""

    variable: Expr
    score: Expr
    is_used: Expr


def _draws_of(process: Process) -> list[_Draw]:
    dated = (increment for increment in process.increments if isinstance(increment, DatedIncrement))
    return [
        *(
            _Draw(u, fn.normal_quantile(u), jump.fires)
            for jump in process.jumps
            for u in jump.marks
        ),
        *(_Draw(increment.draw, increment.draw, increment.is_used) for increment in dated),
    ]


class Totals(NamedTuple):
    """What a tilt is fitted to, summed along each path. The last axis is the paths'."""

    #: The increments of each motion times each term of the drift, and the terms' products.
    increments: Floats
    products: Floats
    #: For each kind of jump, their number and the integral of the true rate.
    jumps: Floats
    #: For each draw, how many there were, and then how many passed each knot.
    draws: Floats

    @classmethod
    def of(cls, process: Process, rows: Floats) -> "Totals":
        """Return them from the outputs that `tilted` adds."""
        sizes = [_TERMS * len(process.noise), _PRODUCTS, 2 * len(process.jumps)]
        parts = zip(
            np.split(rows, np.cumsum(sizes)), (_TERMS, _PRODUCTS, 2, 1 + len(KNOTS)), strict=True
        )
        increments, products, jumps, draws = (
            block.reshape(-1, width, rows.shape[1]) for block, width in parts
        )
        return cls(increments, products[0], jumps, draws)


@dataclass(frozen=True, eq=False)
class Tilt:
    """The drifts, the factors on the rates, and for each draw the knots (ε, z) of T, or none."""

    share: float
    drifts: Floats
    factors: Floats
    lines: Sequence[tuple[Floats, Floats] | None]

    @classmethod
    def none(cls, process: Process, share: float = 1.0) -> "Tilt":
        """Return the one that changes nothing."""
        drifts, factors = np.zeros((len(process.noise), _TERMS)), np.ones(len(process.jumps))
        return cls(share, drifts, factors, [None] * len(_draws_of(process)))

    @classmethod
    def fitted(cls, totals: Totals, weights: Floats) -> "Tilt":
        """Return the most likely one for weighted paths, without what may be mere noise."""
        size, share = effective_size(weights), float(weights.sum())
        increments, (a, b, c), jumps, draws = (total @ (weights / share) for total in totals)
        products = np.array([[a, b], [b, c]])
        drifts = increments @ np.linalg.pinv(products, 1e-6)
        energies = ((drifts @ products) * drifts).sum(axis=1, keepdims=True)
        drifts *= np.maximum(1 - _TERMS / (size * energies + 1e-300), 0)
        counts, hazards = jumps.T
        factors = (size * counts + 1) / (
            size * hazards + np.minimum(hazards / (counts + 1e-300), 1) + 1e-300
        )
        return cls(
            share,
            drifts,
            np.where(hazards > 0, factors, 1),
            [_line(passed, size) for passed in draws],
        )


def _line(counts: Floats, size: float) -> tuple[Floats, Floats] | None:
    """Return the knots of the T that gives scores the law that they were found to have."""
    from scipy.special import ndtr, ndtri

    blur = [RULES.shared, 1 - 2 * RULES.shared, RULES.shared]
    draws, beyond = (
        size * counts[0],
        size * np.convolve(np.pad(counts[1:], 1, "edge"), blur, "valid"),
    )
    is_seen = np.minimum(beyond, draws - beyond) >= RULES.least_beyond
    if is_seen.sum() < 2:
        return None
    kept, knots = RULES.kept + RULES.prior_draws / draws, KNOTS[is_seen]
    chances = (beyond[is_seen] / draws + kept * ndtr(-knots)) / (1 + kept)
    scores = np.maximum.accumulate(-ndtri(chances)) + 1e-6 * np.arange(len(knots))
    return scores, knots


def _moved(score: Expr, line: tuple[Floats, Floats] | None) -> Expr:
    """Return a broken line at a score. Beyond its ends it has the slope 1."""
    if line is None:
        return score
    return score + Interpolant((line[0],), line[1] - line[0], "linear")._on_graph(score)


def _log_density(score: Expr, line: tuple[Floats, Floats] | None) -> Expr:
    """Return the logarithm of a moved score's density, over the standard normal one."""
    if line is None:
        return ZERO
    x = variable("score")
    before = _moved(x, line[::-1])
    return substitute([(x * x - before * before) / 2 + fn.log(derivative(before, x))], {x: score})[
        0
    ]


class Tilted(NamedTuple):
    """A process under a mixture of tilts, and functions of its final state."""

    process: Process
    ratio: Expr
    #: The logarithm of each tilt's share times its likelihood ratio.
    logs: list[Expr]
    totals: list[Expr]


def tilted(
    process: Process, tilts: Sequence[Tilt], until: float, *, with_totals: bool = False
) -> Tilted:
    """Return the process under a mixture of tilts until a time. Its payoffs are not weighted."""
    choice, chosen, dt = draw("uniform"), variable("the tilt"), process.dt
    running = ONE if process.equation.stopped is None else 1 - process.equation.stopped
    live = running if until >= process.horizon else running * (process.time < until * (1 - NEAR))
    terms = [live, live * ((2 * process.time + dt) / until - 1)]

    def of_chosen(numbers: Sequence[float]) -> Expr:
        return Table(numbers)[chosen] if np.ptp(numbers) else fn.total([numbers[0]])

    changes, gains, totals = dict[Expr, Expr](), [ZERO] * len(tilts), list[Expr]()
    for motion, z in enumerate(process.noise):
        drift = fn.total(
            of_chosen([tilt.drifts[motion, k] for tilt in tilts]) * terms[k] for k in range(_TERMS)
        )
        changes[z] = z + drift * fn.sqrt(dt)
        increment = changes[z] * fn.sqrt(dt)
        drifts = [fn.dot(tilt.drifts[motion].tolist(), terms) for tilt in tilts]
        gains = [
            gain + tilt_drift * (increment - tilt_drift * dt / 2)
            for gain, tilt_drift in zip(gains, drifts, strict=True)
        ]
        totals += [term * increment for term in terms]
    totals += [dt * terms[0], dt * terms[1], dt * terms[1] * terms[1]]
    draws = _draws_of(process)
    scores = [
        fn.total(
            fn.where(fn.equal(chosen * live, k), _moved(event_draw.score, tilt.lines[number]), 0)
            for k, tilt in enumerate(tilts)
        )
        for number, event_draw in enumerate(draws)
    ]
    for event_draw, score in zip(draws, scores, strict=True):
        changes[event_draw.variable] = (
            score if event_draw.variable is event_draw.score else fn.normal_cdf(score)
        )
    jumps = []
    for number, jump in enumerate(process.jumps):
        factors, later = (
            [float(tilt.factors[number]) for tilt in tilts],
            substitute([jump.later_rate], changes)[0],
        )
        hazard = live * dt * (jump.rate + later) / 2
        gains = [
            gain + live * jump.fires * math.log(factor) - (factor - 1) * hazard
            for gain, factor in zip(gains, factors, strict=True)
        ]
        totals += [live * jump.fires, hazard]
        usual = jump.arrivals.expected * float(np.dot(factors, [tilt.share for tilt in tilts]))
        factor, arrivals = (
            running + live * (of_chosen(factors) - 1),
            Arrivals.drawn(usual, len(jump.marks)),
        )
        jumps.append(
            dataclasses.replace(
                jump, rate=factor * jump.rate, later_rate=factor * later, arrivals=arrivals
            )
        )
    for number, (event_draw, score) in enumerate(zip(draws, scores, strict=True)):
        is_used = live * event_draw.is_used
        gains = [
            gain + fn.where(is_used, _log_density(score, tilt.lines[number]), 0)
            for gain, tilt in zip(gains, tilts, strict=True)
        ]
        totals += [is_used, *(is_used * (score > knot) for knot in KNOTS.tolist())]
    steps = [*gains, *(totals if with_totals else [])]
    sums = [variable("the likelihood ratio") for _ in steps]
    # A far score's rank rounds to 1. Any law that still reads the rank would then be infinite.
    below_one = {rank: fn.minimum(rank, _LAST_RANK) for rank in map(fn.normal_cdf, scores)}
    moved = dataclasses.replace(
        process,
        next_state=tuple(substitute(substitute(process.next_state, changes), below_one)),
        jumps=tuple(jumps),
        opening=(choice, *process.opening),
        is_derived=True,
    ).extended(
        [chosen, *sums],
        [search(np.cumsum([tilt.share for tilt in tilts])[:-1], choice), *[0] * len(sums)],
        [chosen, *(total + step for total, step in zip(sums, steps, strict=True))],
    )
    logs = [total + math.log(tilt.share) for total, tilt in zip(sums, tilts, strict=False)]
    ratio = 1 / fn.total(fn.exp(fn.minimum(log, 700)) for log in logs)
    return Tilted(moved, ratio, logs, sums[len(tilts) :])
