"""Chooses the line along which an integrand's mean is taken, across its kinks and jumps.

Normal inputs can be turned, so the line may be any mix of them. Any other input is a line by
itself.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    Coordinate,
    Distribution,
    Expr,
    Floats,
    as_distribution,
    as_expr,
    draw,
    evaluate,
    fn,
    leaves,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    ZERO,
    Inputs,
    InputSimulation,
    SmoothingReport,
    on_arrays,
    spaced,
    switch_arguments,
    walk,
)
from quietmc.plugins.smoothing.curves import NORMAL, UNIFORM, Axis, Curve, HalfLine
from quietmc.plugins.smoothing.normals import (
    MOST_UNEXPLAINED,
    RULES,
    LineIntegral,
    along_line,
    along_normals,
    pilot_columns,
    slopes_at,
    stretched,
)

#: With more inputs than this, the pilot's slopes would take longer than a usual run.
_MOST_INPUTS = 256


class _LawAxis(Axis):
    """z is an input less its median, over its spread. Only a constant's mean is known."""

    # Only a tail with no mean has any mass this many spreads out.
    reach = 1e18
    has_rates = True

    def __init__(self, law: Distribution) -> None:
        self._law = law
        low, self.median, high = law.quantiles(np.array([0.16, 0.5, 0.84])).tolist()
        self.spread = (high - low) / 2 or 1.0

    def grid(self, count: int) -> tuple[Floats, Floats]:
        scores, masses = NORMAL.grid(count)
        return self._at(scores), masses

    def nodes(self, count: int) -> Floats:
        return self._at(NORMAL.nodes(count))

    def knows_mean(self, curve: Curve) -> bool:
        return curve.line is not None and curve.line[1] is ZERO

    def mean(self, curve: Curve, where: HalfLine | None) -> Expr:
        if where is None:
            return curve.at(0)
        (low, high), x = self._law.support, self.median + self.spread * where.edge
        below = fn.where(x <= low, 0, fn.where(x >= high, 1, self._law.rank(fn.clip(x, low, high))))
        return curve.at(0) * fn.where(where.side > 0, 1 - below, below)

    def _at(self, scores: Floats) -> Floats:
        values = self._law.quantiles(on_arrays(fn.normal_cdf)(scores))
        return np.asarray((values - self.median) / self.spread)


class _Line(NamedTuple):
    """A model, the coordinates that it replaces, and the new ones with each variable's value."""

    integral: LineIntegral | None
    replaced: Sequence[Coordinate]
    fresh: Sequence[Coordinate]
    values: Mapping[Expr, Expr]


def smoothed_inputs(
    simulation: InputSimulation, parameters: Mapping[Expr, Floats]
) -> InputSimulation | None:
    """Return it with a line integrated out, on coordinates of its own, if the line's model is good.

    `parameters` has values of the outputs' other variables.
    """
    inputs, functions = simulation.inputs, simulation.graph or ()
    if len(coordinates := inputs.coordinates) > _MOST_INPUTS:
        return None
    search = _Lines(functions, inputs, parameters)
    for integral, replaced, fresh, given in search.lines():
        if integral is None or integral.unexplained > MOST_UNEXPLAINED:
            continue
        rest = [coordinate for coordinate in coordinates if coordinate not in replaced]
        back = {
            search.scores[coordinate]: fn.normal_quantile(coordinate.rank) for coordinate in rest
        } | dict(given)
        values, plain = (substitute(outputs, back) for outputs in (integral.values, integral.plain))
        for place, mean in enumerate(substitute(integral.closed or [], back)):
            values[place] = mean if leaves([mean]) <= parameters.keys() else values[place]
        # An exact model's line is drawn only for the plain functions, so it comes last.
        is_idle = integral.is_exact and not integral.left
        order = [*fresh[1:], *rest, fresh[0]] if is_idle else [*fresh, *rest]
        return dataclasses.replace(
            simulation,
            coordinates=order,
            outputs=values,
            plain=plain,
            graph=None,
            smoothing=SmoothingReport(
                "along a line", integral.unexplained, integral.is_exact, integral.may_jump
            ),
            rounding=integral.rounding,
        )
    return None


class _Lines:
    """The functions in terms of their inputs' normal scores, and the lines that are worth a try."""

    def __init__(
        self, functions: Sequence[Expr], inputs: Inputs, parameters: Mapping[Expr, Floats]
    ) -> None:
        self.scores = {coordinate: variable("score") for coordinate in inputs.coordinates}
        self._functions, self._inputs, self._parameters = list(functions), inputs, parameters
        self._ranks = {coordinate.rank: fn.normal_cdf(z) for coordinate, z in self.scores.items()}

    def lines(self) -> Iterator[_Line]:
        """Yield them, the likeliest to be exact first."""
        continuous = [x for x, law in self._inputs.laws.items() if not law.discrete]
        if not (gaps := self._in_scores(spaced(switch_arguments(self._functions, continuous)))):
            return
        slopes = slopes_at(gaps, list(self.scores.values()), self._columns)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        slopes /= np.maximum(np.abs(slopes).max(axis=(1, 2), keepdims=True), 1e-300)
        shares = dict(zip(self.scores, np.sum(slopes**2, axis=(0, 1)).tolist(), strict=True))
        # The quantile of a normal or a lognormal law undoes the distribution function.
        parts = set(walk(self._scored))
        used = [
            coordinate
            for coordinate, z in self.scores.items()
            if z in parts and not coordinate.law.discrete
        ]
        normal = [
            coordinate
            for coordinate in used
            if self._ranks[coordinate.rank] not in parts and not _is_tabulated(coordinate)
        ]
        alone = max(
            (coordinate for coordinate in used if coordinate not in normal),
            key=shares.__getitem__,
            default=None,
        )
        if alone is not None and shares[alone] > sum(shares[coordinate] for coordinate in normal):
            yield from self._along_input(alone)
        if any(shares[coordinate] for coordinate in normal):
            scores = [self.scores[coordinate] for coordinate in normal]
            integral = along_normals(self._scored, scores, self._columns)
            yield self._redrawn(integral, normal, "normal(0, 1)")

    @functools.cached_property
    def _scored(self) -> list[Expr]:
        return self._in_scores(self._functions)

    def _in_scores(self, functions: list[Expr]) -> list[Expr]:
        return substitute(self._inputs.sampled(functions), self._ranks)

    @functools.cached_property
    def _columns(self) -> dict[Expr, Floats]:
        return pilot_columns(list(self.scores.values()), self._parameters)

    def _along_input(self, coordinate: Coordinate) -> Iterator[_Line]:
        z, axis = self.scores[coordinate], _LawAxis(coordinate.law)
        x = next(
            x for x in self._inputs.laws if coordinate.rank in leaves(self._inputs.sampled([x]))
        )
        valued = self._in_scores(substitute(self._functions, {x: axis.median + axis.spread * z}))
        integral = along_line(valued, z, axis, self._columns)
        if integral and integral.is_exact:
            yield _Line(
                integral,
                [coordinate],
                [coordinate],
                {z: (coordinate.value - axis.median) / axis.spread},
            )
        if _is_tabulated(coordinate):
            yield self._redrawn(self._along_table(coordinate, x), [coordinate], "normal(0, 1)")
        elif np.isfinite(coordinate.law.support).all():
            even = substitute(self._scored, {self._ranks[coordinate.rank]: (z + 1) / 2})
            yield self._redrawn(
                along_line(even, z, UNIFORM, self._columns), [coordinate], "uniform(-1, 1)"
            )
        else:
            integral = along_line(self._scored, z, NORMAL, self._columns)
            yield self._redrawn(integral, [coordinate], "normal(0, 1)")

    def _along_table(self, coordinate: Coordinate, x: Expr) -> LineIntegral | None:
        """Model an input as one curve in its score, since the pieces of its table are no kinks."""
        z, moving = self.scores[coordinate], variable("input")
        heights = coordinate.law.quantiles(on_arrays(fn.normal_cdf)(NORMAL.nodes(RULES.nodes)))
        curves = {moving: NORMAL.through(list(map(as_expr, heights.tolist())))}
        (true,) = substitute(self._in_scores([x]), {z: stretched(z)})
        columns = self._columns | {moving: evaluate([true], [z], [self._columns[z]])[0]}
        functions = self._in_scores(substitute(self._functions, {x: moving}))
        if (integral := along_line(functions, z, NORMAL, columns, curves)) is None:
            return None
        return integral._replace(
            values=substitute(integral.values, {moving: true}), plain=self._scored
        )

    def _redrawn(
        self, integral: LineIntegral | None, replaced: list[Coordinate], name: str
    ) -> _Line:
        law = as_distribution(name)
        fresh = [Coordinate(law, law.quantile(u), u) for u in (draw("uniform") for _ in replaced)]
        values = {self.scores[old]: new.value for old, new in zip(replaced, fresh, strict=True)}
        return _Line(integral, replaced, fresh, values)


def _is_tabulated(coordinate: Coordinate) -> bool:
    return any(part.op in ("expand", "interpolate") for part in walk([coordinate.value]))
