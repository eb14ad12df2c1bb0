"""How far into the tails of its inputs a function is tried, and the points that try it.

A fit has been checked only where points fell, and a sample of n seldom passes the rank 1/n. So a
few more points are spread evenly in the normal score, out to where the mass that is left cannot
matter. They go no further, since ordinary models break at six or seven standard deviations.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._engine.directions import leading_directions
from quietmc._graph import fn
from quietmc._graph.expr import Expr
from quietmc._graph.ranges import may_break
from quietmc._laws.distribution import Coordinate, Distribution, on_arrays
from quietmc._sampling.run import Run

#: The chance of the rarest rank that can be drawn.
RAREST = 2.0**-53


@dataclass(frozen=True)
class ReachRules:
    """The chance that is left beyond the reach in each tail, and the points that go there."""

    #: With a tolerance, f could be this many standard deviations off out there and still meet it.
    spreads: float = 100
    #: With a budget of n, the chance is over_budget_squared / n², since the error of Sobol points
    #: falls about as 1/n.
    over_budget_squared: float = 1
    #: The largest chance that is left beyond the reach: that of 4 standard deviations.
    most_chance: float = 3e-5
    #: The least chance that is left, unless a tolerance needs less: that of 6 standard deviations.
    least_chance: float = 1e-9
    #: A fit is taken to be off by this many standard deviations out there, for the error bar.
    allowed_spreads: float = 3

    #: The most points that try a graph's tails.
    graph_points: int = 2048
    #: A graph's points are capped so that points * inputs <= graph_numbers. They take a
    #: millisecond.
    graph_numbers: int = 2**15
    #: A callback gets callback_points + points_an_input * inputs points. In one input that is four
    #: between 3 and 4.5 standard deviations on each side.
    callback_points: int = 24
    #: The points that a callback gets for each input.
    points_an_input: int = 12
    #: The most points that try a callback's tails.
    most_callback_points: int = 256
    #: A callback's tails get at most evaluations / callback_one_in points.
    callback_one_in: int = 12
    #: Each point spreads about this many of its inputs, and draws the others from their laws. Its
    #: weight is then at most e², in any dimension.
    spread_inputs: float = 2
    #: A callback with a control gets this many more points along the direction in which it rises,
    #: since no other point is far in a sum of many inputs. They are about a quarter of a standard
    #: deviation apart.
    points_along_slope: int = 16
    #: A graph with a control gets this many along that direction, since they cost nothing.
    graph_points_along_slope: int = 256
    #: A surrogate's own held-out points measure its error within this many standard deviations.
    central: float = 2.5
    #: A law has tails if its support is this many times as wide as the part within `central`. The
    #: figure is 1.01 for a uniform law, and 1.1 for a triangular one, in whose ends a fit already
    #: strays.
    width_with_tails: float = 1.05
    #: A surrogate's error beyond the reach is capped at most_growth * its error in the tails within
    #: the reach.
    most_growth: float = 10
    #: A search that finds no jump vouches for a callback up to this many times the range searched.
    searched_range: float = 3


RULES = ReachRules()


def distinct_laws(coordinates: Sequence[Coordinate]) -> dict[int, Distribution]:
    """Return each law once, by its `id`, since a plugin's law need not be hashable."""
    return {id(coordinate.law): coordinate.law for coordinate in coordinates}


def is_tame(functions: Sequence[Expr], coordinates: Sequence[Coordinate]) -> bool:
    """Say whether functions of the ranks may be tried as far out as ranks can be drawn."""
    # A comparison cannot break, and the many levels of a grid share what they compare.
    sides = {x for f in functions for x in (f.args if f.op == "less" else [f]) if x.value is None}
    return not may_break(list(sides), {}) or all(
        np.isfinite(law.support).all() for law in distinct_laws(coordinates).values()
    )


def has_tail(law: Distribution) -> bool:
    """Say whether a law has a long stretch with little mass, where a fit can stray unseen."""
    low, high = law.quantiles(_normal_cdf()(np.array([-RULES.central, RULES.central])))
    return bool(np.ptp(law.support) > RULES.width_with_tails * (high - low))


def chance_beyond(run: Run, mean: Floats, sd: Floats, *, squared: bool) -> float:
    """Return the chance in one tail that cannot matter to a run, for f's mean and spread.

    With `squared` it is a surrogate's root mean square error that it must not matter to.
    """
    if not run.has_tolerance:
        planned = min(run.limits.total, run.evaluations + run.limits.in_time)
        chance = RULES.over_budget_squared / max(planned, 1) ** 2
        return float(np.clip(chance, RULES.least_chance, RULES.most_chance))
    # Under rtol, a mean near zero is not yet known well enough to go far for.
    tolerance = run.tolerance(sd if squared else np.maximum(np.abs(mean), sd / RULES.spreads))
    with np.errstate(divide="ignore", invalid="ignore"):
        chances = np.where(sd > 0, tolerance / (RULES.spreads * sd), 1)
    chance = float(chances.min())
    if squared:
        chance = min(max(RULES.spreads * chance**2, RULES.least_chance), chance)
    return float(np.clip(chance, RAREST, RULES.most_chance))


def callback_points(run: Run, inputs: int) -> int:
    """Return how many points try a callback's tails."""
    wanted = RULES.callback_points + RULES.points_an_input * inputs
    return run.limits.share(RULES.callback_one_in, most=min(wanted, RULES.most_callback_points))


def tail_points(run: Run, inputs: int, count: int, chance: float) -> tuple[Floats, Floats, Floats]:
    """Return ranks with shape (inputs, count), the mass of each point, and its farthest score."""
    source = np.random.default_rng([run.seed, inputs])
    reach, share = -_core.apply("ndtri", [chance]), min(RULES.spread_inputs / inputs, 1)
    # A Latin hypercube, whose lowest part is spread evenly in the score.
    cells = source.permuted(np.tile(np.arange(count), (inputs, 1)), axis=1)
    even = (cells + source.random((inputs, count))) / count
    drawn = np.clip(source.standard_normal((inputs, count)), -reach, reach)
    scores = np.where(even < share, reach * (2 * even / share - 1), drawn)
    over_normal = np.exp(scores**2 / 2) * math.sqrt(2 * math.pi) / (2 * reach)
    masses = np.exp(-np.log(1 - share + share * over_normal).sum(axis=0)) / count
    return np.clip(_normal_cdf()(scores), RAREST, 1 - RAREST), masses, np.abs(scores).max(axis=0)


def points_along_slope(
    run: Run, ranks: Floats, values: Floats, count: int, chance: float
) -> tuple[Floats, Floats]:
    """Return ranks at which some outputs are far up or down, and the mass of each point.

    The direction is that of a plane through the outputs' `values` at some `ranks`.
    """
    scores = on_arrays(fn.normal_quantile)(ranks)
    is_known = np.isfinite(values).all(axis=0)
    plane = np.vstack([scores, np.ones(ranks.shape[1])])[:, is_known]
    slopes = np.asarray(np.linalg.lstsq(plane.T, values[:, is_known].T)[0][:-1], dtype=float)
    directions = leading_directions(slopes.T[:, np.newaxis], 1)
    if not (len(directions) and count):
        return ranks[:, :0], np.empty(0)
    direction, reach = directions[0], -_core.apply("ndtri", [chance])
    span, places = reach - RULES.central, (2 * np.arange(count) + 1) / count - 1
    along = np.copysign(RULES.central, places) + span * places
    drawn = np.random.default_rng([run.seed, count]).standard_normal((len(ranks), count))
    scores = np.clip(drawn + np.outer(direction, along - direction @ drawn), -reach, reach)
    masses = np.exp(-(along**2) / 2) / math.sqrt(2 * math.pi) * (2 * span / count)
    return np.clip(_normal_cdf()(scores), RAREST, 1 - RAREST), masses


@functools.cache
def _normal_cdf() -> Callable[[Floats], Floats]:
    return on_arrays(fn.normal_cdf)
