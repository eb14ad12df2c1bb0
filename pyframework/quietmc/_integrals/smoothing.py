"""Chooses the line along which an integrand's mean is taken, across its kinks and jumps.

Normal inputs can be turned, so the line may be any mix of them. Any other input is a line by
itself.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.smoothing import (
    MOST_UNEXPLAINED,
    Smoothed,
    along_line,
    along_normals,
    pilot_columns,
    slopes_at,
    spaced,
)
from quietmc._graph import fn
from quietmc._graph.curves import NORMAL, UNIFORM
from quietmc._graph.expr import Expr, draw, substitute, variable, walk
from quietmc._graph.lines import switch_arguments
from quietmc._laws.distribution import Coordinate
from quietmc._laws.intake import as_distribution

#: With more inputs than this, the pilot's slopes would take longer than a usual run.
_MOST_INPUTS = 256


class SmoothIntegrand(NamedTuple):
    """Functions with the same means, on coordinates of their own."""

    coordinates: list[Coordinate]
    found: Smoothed


def smoothed(
    functions: Sequence[Expr], coordinates: Sequence[Coordinate], parameters: Mapping[Expr, Floats]
) -> SmoothIntegrand | None:
    """Return functions of some ranks with a line integrated out, if its model is good.

    `parameters` has values of their other variables.
    """
    continuous = [own for own in coordinates if not own.law.discrete]
    if len(coordinates) > _MOST_INPUTS or not switch_arguments(functions, _ranks(continuous)):
        return None
    scores = {own: variable("score") for own in coordinates}
    ranks = {own.rank: fn.normal_cdf(z) for own, z in scores.items()}
    # The quantile of a normal or a lognormal law undoes the distribution function.
    scored, columns = substitute(functions, ranks), pilot_columns(list(scores.values()), parameters)
    parts = set(walk(scored))
    normal = [own for own in continuous if scores[own] in parts and ranks[own.rank] not in parts]
    gaps = spaced(switch_arguments(scored, [scores[own] for own in continuous]))
    if not gaps:
        return None
    slopes = np.nan_to_num(slopes_at(gaps, list(scores.values()), columns), posinf=0, neginf=0)
    slopes /= np.maximum(np.abs(slopes).max(axis=(1, 2), keepdims=True), 1e-300)
    shares = dict(zip(coordinates, np.sum(slopes**2, axis=(0, 1)).tolist(), strict=True))
    alone = max(
        (own for own in continuous if own not in normal), key=shares.__getitem__, default=None
    )
    if alone is None or sum(shares[own] for own in normal) >= shares[alone]:
        line, found = normal, along_normals(scored, [scores[own] for own in normal], columns)
        law = as_distribution("normal(0, 1)")
    elif np.isfinite(alone.law.support).all():
        line, z = [alone], scores[alone]
        found = along_line(
            substitute(scored, {ranks[alone.rank]: (z + 1) / 2}), z, UNIFORM, columns
        )
        law = as_distribution("uniform(-1, 1)")
    else:
        line, found = [alone], along_line(scored, scores[alone], NORMAL, columns)
        law = as_distribution("normal(0, 1)")
    if found is None or found.unexplained > MOST_UNEXPLAINED:
        return None
    fresh = [Coordinate(law, law.quantile(u), u) for u in (draw("uniform") for _ in line)]
    rest = [own for own in coordinates if own not in line]
    back = {scores[own]: new.value for own, new in zip(line, fresh, strict=True)}
    back |= {scores[own]: fn.normal_quantile(own.rank) for own in rest}
    values, plain = (substitute(own, back) for own in (found.values, found.plain))
    # An exact model's line is drawn only for the plain functions, so it takes the last dimension.
    order = [*fresh[1:], *rest, fresh[0]] if found.is_exact and not found.left else [*fresh, *rest]
    return SmoothIntegrand(order, found._replace(values=values, plain=plain))


def _ranks(coordinates: Sequence[Coordinate]) -> list[Expr]:
    return [own.rank for own in coordinates]
