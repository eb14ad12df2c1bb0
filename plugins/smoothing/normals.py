"""Takes the kinks out of functions of normals, and measures on a pilot how well that went."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from quietmc.kit import Expr, Floats, dependents, evaluate, fn, has_jumps, leaves, substitute
from quietmc.kit._internal import (
    LANES,
    NODE_WORK,
    PILOT_SIZE,
    ZERO,
    Rolled,
    entries_of,
    leading_directions,
    sampled_leaves,
    spaced,
    switch_arguments,
    walk,
)
from quietmc.plugins.smoothing.curves import NORMAL, Axis, Curve
from quietmc.plugins.smoothing.lines import Integrated, Line
from quietmc.plugins.smoothing.recheck import Recheck, Tried


@dataclass(frozen=True)
class SmoothingRules:
    """The sizes of a line's model and of its pilot. None of them can bias a result."""

    #: The points at which a smooth part is interpolated. Each costs one more evaluation of it.
    nodes: int = 5
    #: The numbers of rounds to try in the search for a root, in order, until the roots are exact.
    rounds: tuple[int, ...] = (2, 4, 7)
    #: A model that is not exact is tried at `stretch * sinh(z / stretch)`. A thousand points then
    #: reach six standard deviations, and no weight is over 1.1.
    stretch: float = 1.6
    #: A stretched point is clipped to `abs(point) <= farthest`. The mass beyond is under 1e-16.
    farthest: float = 8.3
    #: A model is exact if `abs(residual) <= exact_within * (abs(function) + its spread)` at every
    #: point of the pilot.
    exact_within: float = 1e-10
    #: A root is exact if `mass that it misplaces < lost_mass`.
    lost_mass: float = 1e-13
    #: A mean's round-off is `round_off * size of the numbers that were added up`.
    round_off: float = 2e-15
    #: The round-off that is reported is at least `least_rounding * size of the function`.
    least_rounding: float = 1e-13
    #: A model is not used if `its round-off > most_rounding * size of the function`.
    most_rounding: float = 1e-4
    #: The line hardly crosses a switch if `slope along the line < least_crossing * whole slope`. A
    #: rare outcome there is then as hard to meet as it was, but no longer hidden in other noise.
    least_crossing: float = 0.35
    #: The most normals, after the line's, that are sampled more in their tails. A rare outcome
    #: along them is still hard to meet, and is no longer hidden in other noise.
    most_stretched: int = 3
    #: The number of pilot points at which slopes are taken.
    slope_points: int = 32
    #: The step of the finite difference that gives a slope.
    nudge: float = 1e-4
    #: The most directions that are put in order of importance.
    most_directions: int = 16


RULES = SmoothingRules()
#: A model is good if `variance that it leaves < MOST_UNEXPLAINED * variance of the function`.
MOST_UNEXPLAINED = 0.02
#: A function's model takes about as long to build as this many nodes.
_NODES_A_MODEL = 100
#: Its pilot takes about as long as building this many.
_NODES_A_PILOT = 4
#: More functions than this are tried on one block of points.
_MOST_ON_WHOLE_PILOT = 64


class LineIntegral(NamedTuple):
    """Functions with the means of some others."""

    values: list[Expr]
    #: The originals, on the same variables.
    plain: list[Expr]
    #: The means of their models, if formulas gave those and the pilot found them exact.
    closed: list[Expr] | None
    #: The terms that have no model, and still vary along the line.
    left: list[Expr]
    #: The largest share of any function's variance that its model along the line leaves.
    unexplained: float
    #: Whether the models are exact, as far as the pilot could see.
    is_exact: bool
    #: Whether a value may jump, or may miss a piece that is too rare for the sample to meet.
    may_jump: bool
    #: The round-off of the means, as a share of the size of the functions.
    rounding: float
    #: Whether the means of the models have no kink of their own.
    is_smooth: bool
    #: For an exact model that has parameters, what tries it at their other values.
    recheck: Recheck | None = None


def line_work(functions: Sequence[Expr], normals: int) -> float:
    """Return about the work of modelling some functions. Those that are alike share one model."""
    models = len(Rolled.of(functions, []).functions)
    each = _NODES_A_MODEL + len(walk(functions[:1])) + normals**2
    return NODE_WORK * (models * each + _NODES_A_PILOT * len(functions))


def along_normals(
    functions: Sequence[Expr], normals: Sequence[Expr], others: Mapping[Expr, Floats]
) -> LineIntegral | None:
    """Return the functions with their normals turned, and the first of those integrated out.

    `others` has typical values of their other variables. The normals stay independent, and are
    then in order of importance. There is no result if a model is not finite on the pilot.
    """
    columns = pilot_columns(normals, others)
    if len(normals) == 1:
        return along_line(functions, normals[0], NORMAL, columns)
    gaps = switch_arguments(spaced(functions), normals)
    slopes = slopes_at(gaps or spaced(functions), normals, columns)
    directions = leading_directions(slopes, RULES.most_directions)
    if len(gaps) > 1 and len(directions):
        directions = _across_all(slopes, directions)
    z, rest, first = normals[0], [ZERO, *normals[1:]], np.eye(len(normals))[0]
    for mirror in reversed(_mirrors(directions)):
        first -= mirror * (mirror @ first)
        along = fn.dot(mirror.tolist(), rest)
        rest = [x - share * along for x, share in zip(rest, mirror.tolist(), strict=True)]
    turned = [x + share * z for x, share in zip(rest, first.tolist(), strict=True)]
    functions = substitute(functions, dict(zip(normals, turned, strict=True)))
    integral = along_line(functions, z, NORMAL, columns)
    if integral and gaps and np.any(_crossings(slopes, first) < RULES.least_crossing):
        return integral._replace(may_jump=True)
    return integral


def with_far_normals(
    integral: LineIntegral, normals: Sequence[Expr], others: Mapping[Expr, Floats]
) -> LineIntegral:
    """Return `along_normals`'s result with the next few normals sampled more in their tails."""
    used = leaves(integral.values)
    far = [z for z in normals[1 : 1 + RULES.most_stretched] if z in used]
    if not far:
        return integral
    columns = pilot_columns(normals, others)
    (values,) = _evaluated(columns, integral.values)
    centres = values.mean(axis=1).tolist()
    if used != (sampled := sampled_leaves(integral.values)):
        # A centre must move with the parameters, or the weights alone would add noise.
        typical = substitute(integral.values, {x: np.median(columns[x]) for x in sampled})
        (first,) = _evaluated(columns, typical)
        moves = map(Expr.__sub__, typical, first[:, 0].tolist())
        pairs = zip(moves, centres, strict=True)
        centres = [fn.where(fn.is_finite(move), move, 0) + centre for move, centre in pairs]
    weighted = list(map(Expr.__sub__, integral.values, centres))
    for z in far:
        weighted = _in_the_tails(weighted, z)
    return integral._replace(values=list(map(Expr.__add__, weighted, centres)))


def _units(slopes: Floats) -> Floats:
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    return np.asarray(slopes / np.maximum(np.hypot.reduce(slopes, axis=-1, keepdims=True), 1e-300))


def _crossings(slopes: Floats, direction: Floats) -> Floats:
    """Return each function's usual slope along a direction, over its whole slope."""
    units = _units(slopes)
    return np.asarray(np.where(units.any(axis=-1), np.abs(units @ direction), 1).mean(axis=1))


def _across_all(slopes: Floats, directions: Floats) -> Floats:
    """Return the directions, led by the sum of all the switches' own, each turned to agree.

    For two switches at right angles, the principal component could follow one and miss the other.
    """
    total = np.zeros(slopes.shape[-1])
    for gradient in _units(slopes).mean(axis=1):
        total += gradient if gradient @ total >= 0 else -gradient
    if _crossings(slopes, _units(total)).min() <= _crossings(slopes, directions[0]).min():
        return directions
    return np.asarray(np.linalg.qr(np.vstack([total, directions]).T)[0].T)


def along_line(
    functions: Sequence[Expr],
    z: Expr,
    axis: Axis,
    columns: Mapping[Expr, Floats],
    curves: Mapping[Expr, Curve] = MappingProxyType({}),
) -> LineIntegral | None:
    """Return the functions less their models along z, plus the means of those.

    `columns` has values of all their variables. Any `curves` approximate variables that move with
    z, and those variables must be their true values at `stretched(z)`.
    """
    # Many functions that are alike try one model many times over, so fewer points will do.
    size = PILOT_SIZE if len(functions) <= _MOST_ON_WHOLE_PILOT else LANES
    points = {x: np.resize(column, size) for x, column in columns.items()}
    rolled = Rolled.of(functions, [z, *curves])
    plain, functions = list(functions), rolled.functions
    line, integrals, is_placed = _modelled(functions, z, axis, curves, points)
    moving, left = [z, *curves], [x for integral in integrals for x in integral.left]
    raw = [
        fn.total(x for x in integral.left if not leaves([x]).isdisjoint(moving))
        for integral in integrals
    ]
    residuals = [integral.residual for integral in integrals]
    if curves:
        if leaves(raw):
            return None
        residuals, masses = _in_the_tails(residuals, z), np.ones(size)
        plain = substitute(plain, {x: curve.at(z) for x, curve in curves.items()})
    else:
        points[z], masses = axis.grid(size)
    edges = [
        x for root in line.roots if root.is_jump and axis is NORMAL for x in entries_of(root.edge)
    ]
    means = rolled.spread(integral.mean for integral in integrals)
    magnitudes = rolled.spread(integral.magnitude for integral in integrals)
    figures = _evaluated(
        points, plain, *map(rolled.spread, (residuals, raw)), edges, means, magnitudes
    )
    if not all(np.isfinite(figure).all() for figure in figures):
        return None
    heights, misses, unmodelled, places, centres, added = figures
    spreads = _spreads(heights, masses)
    # The size that a sample will show has no part from the far tails.
    sizes = np.abs(centres).mean(axis=1) + _spreads(heights, masses * (masses >= masses.mean()))
    rounding = float(np.max(RULES.round_off * added.mean(axis=1) / np.maximum(sizes, 1e-300)))
    if rounding > RULES.most_rounding:
        return None
    is_close = np.abs(misses) <= RULES.exact_within * (np.abs(heights) + spreads[:, np.newaxis])
    recheck = None
    is_exact = bool(is_placed and is_close.all() and not line.is_interpolated)
    if is_exact:
        # A root that runs off the line belongs to a jump that the line hardly crosses.
        runs_off = (np.abs(places).max(axis=1) >= axis.reach) & (np.ptp(places, axis=1) > 0)
        may_jump = bool(runs_off.any()) or _jumps_beside(functions, moving, left)
        misses = 0 * misses
        if leaves(functions) != sampled_leaves(functions):
            tried = Tried(rolled.spread(residuals), plain, _misplaced(line), edges)
            recheck = Recheck(tried, points, masses, axis.reach)
    else:
        # A curve with a second root has a piece that its model lacks.
        may_jump = not line.is_interpolated or has_jumps(functions, points, callbacks=False)
        residuals = _in_the_tails(residuals, z) if axis is NORMAL and not curves else residuals
    with np.errstate(over="ignore"):
        unexplained = np.max(_spreads(misses + unmodelled, masses) / (spreads + 1e-300)) ** 2
    values = rolled.spread(map(Expr.__add__, (integral.mean for integral in integrals), residuals))
    closed = means if is_exact and all(integral.is_closed for integral in integrals) else None
    rounding = max(rounding, RULES.least_rounding)
    findings = (
        float(unexplained),
        is_exact,
        may_jump,
        rounding,
        all(integral.is_smooth for integral in integrals),
    )
    return LineIntegral(values, plain, closed, left, *findings, recheck)


def stretched(z: Expr) -> Expr:
    """Return the point of the line at which a standard normal tries a model that is not exact.

    A model is worst beyond its outermost node, where a sample would seldom go. Its mean error there
    could then be many times the error bar.
    """
    far = RULES.stretch * fn.sinh(z * (1 / RULES.stretch))
    return fn.clip(far, -RULES.farthest, RULES.farthest)


def _in_the_tails(residuals: Sequence[Expr], z: Expr) -> list[Expr]:
    """Return functions with the same means over z, that are taken at `stretched(z)`."""
    far = stretched(z)
    weight = fn.exp((z * z - far * far) / 2) * fn.cosh(z * (1 / RULES.stretch))
    weight *= abs(far) < RULES.farthest
    return [weight * residual for residual in substitute(residuals, {z: far})]


def _modelled(
    functions: Sequence[Expr],
    z: Expr,
    axis: Axis,
    curves: Mapping[Expr, Curve],
    points: Mapping[Expr, Floats],
) -> tuple[Line, list[Integrated], bool]:
    """Return the models, on enough rounds if there are any, and whether their roots are exact."""
    for rounds in RULES.rounds:
        line = Line(z, axis, curves, RULES.nodes, rounds)
        integrals = line.integrated(functions)
        if line.is_interpolated:
            break
        if not (masses := _misplaced(line)):
            return line, integrals, True
        (lost,) = _evaluated(points, masses)
        if np.all(lost < RULES.lost_mass):
            return line, integrals, True
    return line, integrals, False


def _misplaced(line: Line) -> list[Expr]:
    """Return the mass that each root misplaces, if it was searched for."""
    # A kink that is misplaced costs the square of the distance.
    masses = [
        (abs(miss) if is_jump else miss * miss) * fn.normal_pdf(edge)
        for edge, miss, is_jump in line.roots
        if miss is not None
    ]
    return [x for mass in masses for x in entries_of(mass)]


def pilot_columns(normals: Sequence[Expr], others: Mapping[Expr, Floats]) -> dict[Expr, Floats]:
    """Return the pilot's values. They belong to the problem, and not to the run's seed."""
    drawn = np.random.default_rng(0).standard_normal((len(normals), PILOT_SIZE))
    columns = {x: np.resize(column, PILOT_SIZE) for x, column in others.items()}
    return columns | dict(zip(normals, drawn, strict=True))


def slopes_at(
    functions: Sequence[Expr], inputs: Sequence[Expr], columns: Mapping[Expr, Floats]
) -> Floats:
    """Return each function's slope by each input, with shape (functions, points, inputs)."""
    shape = len(inputs) + 1, RULES.slope_points
    points = {x: np.tile(column[: shape[1]], (shape[0], 1)) for x, column in columns.items()}
    for row, x in enumerate(inputs, 1):
        points[x][row] += RULES.nudge
    values = evaluate(functions, list(points), [column.ravel() for column in points.values()])
    values = values.reshape(-1, *shape)
    with np.errstate(all="ignore"):
        return np.asarray((values[:, 1:] - values[:, :1]).swapaxes(1, 2) / RULES.nudge)


def _mirrors(directions: Floats) -> list[Floats]:
    """Return Householder's vectors, of length √2, that take the first axes to the directions."""
    mirrors, rest = [], directions.copy()
    for place in range(min(len(rest), rest.shape[1] - 1)):
        mirror = np.where(np.arange(rest.shape[1]) < place, 0, rest[place])
        mirror[place] += math.copysign(1, mirror[place])
        mirror *= math.sqrt(2) / np.linalg.norm(mirror)
        rest -= np.outer(rest @ mirror, mirror)
        mirrors.append(mirror)
    return mirrors


def _evaluated(points: Mapping[Expr, Floats], *groups: Sequence[Expr]) -> list[Floats]:
    values = evaluate([x for group in groups for x in group], list(points), list(points.values()))
    return np.split(values, np.cumsum(list(map(len, groups)))[:-1])


def _spreads(values: Floats, masses: Floats) -> Floats:
    shares = masses / masses.sum()
    deviations = (values - (values @ shares)[:, np.newaxis]) * np.sqrt(shares)
    sizes = np.maximum(np.abs(deviations).max(axis=1), 1e-300)
    return np.asarray(sizes * np.linalg.norm(deviations / sizes[:, np.newaxis], axis=1))


def _jumps_beside(functions: Sequence[Expr], moving: Sequence[Expr], left: Sequence[Expr]) -> bool:
    """Say whether the functions have a jump or a kink that no root along the line accounts for."""
    varying = dependents(functions, moving)
    fixed = [x for part in varying for x in part.args if x not in varying]
    fixed += [function for function in functions if function not in varying]
    return has_jumps([*fixed, *left], sampled_leaves(functions), kinks=True, callbacks=False)
