"""Takes the kinks out of functions of normals, and measures on a pilot how well that went."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.curves import NORMAL, Axis, Curve
from quietmc._graph.expr import ZERO, Expr, dependents, leaves, substitute
from quietmc._graph.lines import Line, switch_arguments


@dataclass(frozen=True)
class SmoothingRules:
    """The sizes of a line's model and of its pilot. None of them can bias a result."""

    #: The points at which a smooth part is interpolated. Each costs one more evaluation of it.
    nodes: int = 5
    #: The rounds of the search for a root. The second number is tried if the first falls short.
    rounds: tuple[int, ...] = (2, 4)
    #: The pilot takes this many points, with z spread evenly over so many standard deviations.
    points: int = 256
    reach: float = 8
    #: A model is exact if it is this close at them all, beside the function's size.
    exact_within: float = 1e-10
    #: A root is exact if it misplaces under this much of the mass.
    lost_mass: float = 1e-13
    #: Slopes are taken at so many points, over this distance, of at most so many functions.
    slope_points: int = 32
    nudge: float = 1e-4
    most_functions: int = 16
    #: At most this many directions are put in order, each with at least this share of the first
    #: one's slope.
    most_directions: int = 16
    least_slope: float = 1e-3


RULES = SmoothingRules()
#: A model is good if it follows all but this share of the variance.
MOST_UNEXPLAINED = 0.02
#: The mean of a model is a difference of terms that may be this many times the size of the
#: function, over the precision of a float.
CLOSED_FORM_ROUNDING = 1e-13


class Smoothed(NamedTuple):
    """Functions with the means of some others."""

    values: list[Expr]
    #: The originals, on the same variables.
    plain: list[Expr]
    #: The terms that have no model, and still vary along the line.
    left: list[Expr]
    #: The largest share of any function's variance that its model along the line leaves.
    unexplained: float
    #: Whether the models are exact, as far as the pilot could see.
    is_exact: bool
    #: Whether a value may jump, or may miss a piece that is too rare for the sample to meet.
    may_jump: bool


def spaced(functions: Sequence[Expr]) -> list[Expr]:
    """Return few enough of some functions for a pilot to stand for them all."""
    return list(functions[:: math.ceil(len(functions) / RULES.most_functions) or 1])


def leading_directions(slopes: Floats, most: int) -> Floats:
    """Return as rows the orthonormal directions in which some functions change most.

    `slopes` has the shape (functions, points, inputs), and each function counts alike. These are
    the principal components of the gradient, as in Liu and Owen's "Preintegration via active
    subspace".
    """
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    slopes = slopes / np.maximum(np.abs(slopes).max(axis=(1, 2), keepdims=True), 1e-300)
    sizes = np.sqrt(np.sum(slopes**2, axis=(1, 2), keepdims=True))
    rows = (slopes / np.maximum(sizes, 1e-300)).reshape(-1, slopes.shape[-1])
    squares, directions = np.linalg.eigh(rows.T @ rows)
    kept = np.count_nonzero(squares > RULES.least_slope**2 * squares[-1])
    return np.asarray(directions.T[::-1][: min(kept, most)])


def along_normals(
    functions: Sequence[Expr], normals: Sequence[Expr], others: Mapping[Expr, Floats]
) -> Smoothed | None:
    """Return the functions with their normals turned, and the first of those integrated out.

    `others` has typical values of their other variables. The normals stay independent, and are
    then in order of importance. There is no result if a model is not finite on the pilot.
    """
    columns = pilot_columns(normals, others)
    z, rest = normals[0], [ZERO, *normals[1:]]
    if len(normals) > 1:
        steering = switch_arguments(functions, normals) or functions
        slopes = slopes_at(spaced(steering), normals, columns)
        mirrors = _mirrors(leading_directions(slopes, RULES.most_directions))
        first = np.eye(len(normals))[0]
        for mirror in reversed(mirrors):
            first -= mirror * (mirror @ first)
            along = fn.dot(mirror.tolist(), rest)
            rest = [x - share * along for x, share in zip(rest, mirror.tolist(), strict=True)]
        turned = [x + share * z for x, share in zip(rest, first.tolist(), strict=True)]
        functions = substitute(functions, dict(zip(normals, turned, strict=True)))
    return along_line(functions, z, NORMAL, columns)


def along_line(
    functions: Sequence[Expr],
    z: Expr,
    axis: Axis,
    columns: Mapping[Expr, Floats],
    curves: Mapping[Expr, Curve] | None = None,
) -> Smoothed | None:
    """Return the functions less their models along z, plus the means of those.

    `columns` has values of all their variables. Any `curves` approximate variables that move with
    z, and z then keeps its own column. Otherwise the pilot spreads z over all that can be drawn.
    """
    points = {x: np.resize(own, RULES.points) for x, own in columns.items()}
    masses = np.ones(RULES.points)
    if not curves:
        reach = min(RULES.reach, axis.reach)
        points[z] = reach * (2 * (np.arange(len(masses)) + 0.5) / len(masses) - 1)
        masses = np.exp(-(points[z] ** 2) / 2) if axis is NORMAL else masses
    moving = [z, *(curves or ())]
    for rounds in RULES.rounds:
        line = Line(z, axis, curves or {}, RULES.nodes, rounds)
        found = line.integrated(functions)
        roots = [own for own in line.roots if own.is_jump or own.miss is not ZERO]
        plain, means, residuals, raw, edges, misses = _evaluated(
            points,
            functions,
            [own.mean for own in found],
            [own.residual for own in found],
            [fn.total(x for x in own.left if not leaves([x]).isdisjoint(moving)) for own in found],
            [own.edge for own in roots],
            [own.miss if own.is_jump else own.miss * own.miss for own in roots],
        )
        with np.errstate(all="ignore"):
            is_placed = np.all(np.abs(misses) * np.exp(-(edges**2) / 2) < RULES.lost_mass)
        if is_placed or line.is_interpolated:
            break
    if not all(np.isfinite(own).all() for own in (plain, means, residuals)):
        return None
    spreads, left = _spreads(plain, masses), _spreads(residuals + raw, masses)
    is_close = np.abs(residuals) <= RULES.exact_within * (np.abs(plain) + spreads[:, np.newaxis])
    is_exact = bool(is_placed and is_close.all() and not line.is_interpolated)
    untouched = [x for own in found for x in own.left]
    if is_exact:
        # A root that runs off the line belongs to a jump that the line hardly crosses.
        jumps = edges[[own.is_jump for own in roots]] if axis is NORMAL else edges[:0]
        may_jump = bool(np.any((np.abs(jumps).max(axis=1) >= axis.reach) & (np.ptp(jumps, 1) > 0)))
        may_jump |= _jumps_beside(functions, moving, untouched)
    else:
        # A curve with a second root has a piece that its model lacks.
        may_jump = not line.is_interpolated or has_jumps(functions, points, callbacks=False)
    with np.errstate(over="ignore"):
        unexplained = 0.0 if is_exact and not raw.any() else np.max(left / (spreads + 1e-300)) ** 2
    return Smoothed(
        [own.mean + own.residual for own in found],
        list(functions),
        untouched,
        float(unexplained),
        is_exact,
        may_jump,
    )


def pilot_columns(normals: Sequence[Expr], others: Mapping[Expr, Floats]) -> dict[Expr, Floats]:
    """Return the pilot's values. They belong to the problem, and not to the run's seed."""
    drawn = np.random.default_rng(0).standard_normal((len(normals), RULES.points))
    columns = {x: np.resize(own, RULES.points) for x, own in others.items()}
    return columns | dict(zip(normals, drawn, strict=True))


def slopes_at(
    functions: Sequence[Expr], inputs: Sequence[Expr], columns: Mapping[Expr, Floats]
) -> Floats:
    """Return each function's slope by each input, with shape (functions, points, inputs)."""
    shape = len(inputs) + 1, RULES.slope_points
    points = {x: np.tile(own[: shape[1]], (shape[0], 1)) for x, own in columns.items()}
    for row, x in enumerate(inputs, 1):
        points[x][row] += RULES.nudge
    values = evaluate(functions, list(points), [own.ravel() for own in points.values()])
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
    values = evaluate([x for own in groups for x in own], list(points), list(points.values()))
    return np.split(values, np.cumsum(list(map(len, groups)))[:-1])


def _spreads(values: Floats, masses: Floats) -> Floats:
    shares = masses / masses.sum()
    deviations = np.abs(values - (values @ shares)[:, np.newaxis]) * np.sqrt(shares)
    return np.asarray(np.hypot.reduce(deviations, axis=1))


def _jumps_beside(functions: Sequence[Expr], moving: Sequence[Expr], left: Sequence[Expr]) -> bool:
    """Say whether the functions may jump in some way that no root along the line accounts for."""
    varying = dependents(functions, moving)
    fixed = [x for part in varying for x in part.args if x not in varying]
    return has_jumps([*fixed, *left], leaves(functions), callbacks=False)
