"""A mixture of normal laws for the inputs' normal scores, as arrays and on the graph."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc.kit import Expr, Floats, Table, fn, search
from quietmc.kit._internal import FARTHEST_SCORE, effective_size


@dataclass(frozen=True)
class MixtureRules:
    """How a mixture is fitted to a weighted sample."""

    #: The first component is never fitted, and has this share. It bounds the weights.
    defensive: float = 0.1
    #: This part of the other shares is spread evenly, so that no mode is starved by one sample.
    even: float = 0.2
    #: A component keeps its shape if its effective samples < least_effective.
    least_effective: float = 6
    #: Across a region's boundary the spread is this. Below 1/√2 the weights would have no variance.
    across: float = 0.8
    #: A fitted spread is widened by this factor, since too narrow costs far more than too wide.
    widening: float = 1.15
    #: Every direction has its own spread if effective samples > samples_a_direction * inputs.
    samples_a_direction: float = 4
    #: Where not every direction has its own spread, one gets it if its variance > beyond_chance *
    #: the largest that chance gives.
    beyond_chance: float = 1.2
    #: The most directions that get their own spread by passing the test of beyond_chance.
    most_directions: int = 12


RULES = MixtureRules()


@dataclass(frozen=True, eq=False)
class Component:
    """A normal law with its own spread along a few orthonormal `axes`, and `rest` across them."""

    share: float
    mean: Floats
    axes: Floats
    sds: Floats
    rest: float = 1.0

    @classmethod
    def round(cls, share: float, mean: Floats, sd: float) -> "Component":
        """Return one with the same spread in all directions."""
        return cls(share, mean, np.empty((0, len(mean))), np.empty(0), sd)

    @classmethod
    def at_boundary(cls, share: float, point: Floats) -> "Component":
        """Return one for the half-space that begins at a point."""
        distance = float(np.linalg.norm(point))
        axis = point / (distance or 1)
        return cls(share, point + axis / (distance + 1), axis[np.newaxis], np.full(1, RULES.across))

    @property
    def mirror(self) -> Floats:
        """The reflection that gives the first Sobol dimension to the first axis."""
        if not len(self.axes):
            return np.zeros(len(self.mean))
        mirror = self.axes[0].copy()
        mirror[0] += math.copysign(1, mirror[0])
        return np.asarray(mirror * math.sqrt(2) / np.linalg.norm(mirror))

    @property
    def log_scale(self) -> float:
        """The logarithm of its share over its determinant's root."""
        across = (len(self.mean) - len(self.sds)) * math.log(self.rest)
        return math.log(self.share) - float(np.log(self.sds).sum()) - across

    def placed(self, normals: Floats) -> Floats:
        """Return its points for columns of standard normals."""
        turned = normals - np.outer(self.mirror, self.mirror @ normals)
        stretch = (self.axes.T * (self.sds - self.rest)) @ (self.axes @ turned)
        return np.asarray(self.mean[:, np.newaxis] + self.rest * turned + stretch)

    def log_density(self, scores: Floats) -> Floats:
        """Return the logarithm of its share times its density, over the standard normal one."""
        centred = scores - self.mean[:, np.newaxis]
        along = (self.sds**-2 - self.rest**-2) @ (self.axes @ centred) ** 2
        squares = (centred**2).sum(axis=0) / self.rest**2 + along
        return np.asarray(((scores**2).sum(axis=0) - squares) / 2 + self.log_scale)

    def fitted(self, scores: Floats, weights: Floats, *, may_narrow: bool) -> "Component":
        """Return it moved and reshaped, as far as a weighted sample surely differs from it."""
        size, inputs = effective_size(weights), len(self.mean)
        if size < RULES.least_effective:
            return self
        weights = weights / weights.sum()
        centred = scores - (sample_mean := scores @ weights)[:, np.newaxis]
        variances, step = centred**2 @ weights, sample_mean - self.mean
        if not (may_narrow or len(self.axes)):
            return dataclasses.replace(self, rest=math.sqrt(max(np.mean(scores**2 @ weights), 1)))
        # James and Stein's shrinkage keeps the noise of many idle inputs out of the mean.
        mean = self.mean + step * max(1 - variances.sum() / size / (step @ step + 1e-300), 0)
        roots = (scores - mean[:, np.newaxis])[:, weights > 0] * np.sqrt(weights[weights > 0])
        if may_narrow and size > RULES.samples_a_direction * inputs:
            blend = inputs / (inputs + size)
            values, axes = np.linalg.eigh(
                (1 - blend) * roots @ roots.T + blend * np.diag(variances)
            )
            sds = RULES.widening * np.sqrt(np.maximum(values, 1e-24))
            return Component(self.share, mean, axes.T, sds)
        if may_narrow:
            return Component.round(
                self.share, mean, RULES.widening * math.sqrt(variances.mean() + 1e-24)
            )
        axis = mean / (np.linalg.norm(mean) or 1)
        along = axis @ roots
        axes, sds, _ = np.linalg.svd(roots - np.outer(axis, along), full_matrices=False)
        # Marchenko and Pastur's edge is the largest spread that chance gives.
        rest = max(math.sqrt((sds**2).sum() / max(inputs - 1, 1)), 1)
        is_wide = (sds / rest) ** 2 > RULES.beyond_chance * (1 + math.sqrt(inputs / size)) ** 2
        kept = np.flatnonzero(is_wide)[: RULES.most_directions]
        sds = np.append(max(float(np.linalg.norm(along)), RULES.across), RULES.widening * sds[kept])
        return Component(self.share, mean, np.vstack([axis, axes.T[kept]]), sds, rest)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components whose shares add up to 1. A function is tried at scores up to `reach`."""

    components: Sequence[Component]
    reach: float = FARTHEST_SCORE

    @classmethod
    def of(cls, defensive: Component, others: Sequence[Component], reach: float) -> "Mixture":
        """Return the mixture whose other components have shares in proportion to their own."""
        shares = np.array([component.share for component in others])
        shares = (1 - RULES.even) * shares / shares.sum() + RULES.even / len(others)
        parts = zip(
            [defensive, *others], [RULES.defensive, *(1 - RULES.defensive) * shares], strict=True
        )
        return cls(
            [dataclasses.replace(component, share=float(share)) for component, share in parts],
            reach,
        )

    @property
    def _edges(self) -> Floats:
        return np.cumsum([component.share for component in self.components])[:-1]

    def placed(self, choices: Floats, normals: Floats) -> Floats:
        """Return its points, from a uniform and a column of normals for each."""
        scores, chosen = np.empty_like(normals), np.searchsorted(self._edges, choices, side="right")
        for number, component in enumerate(self.components):
            scores[:, chosen == number] = component.placed(normals[:, chosen == number])
        return scores

    def ratios(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the standard normal density over its own, and each component's part of its own."""
        logs = np.array([component.log_density(scores) for component in self.components])
        total = np.logaddexp.reduce(logs, axis=0)
        return np.exp(-total), np.exp(logs - total)

    def fitted(self, scores: Floats, weights: Floats, *, may_narrow: bool) -> "Mixture":
        """Return it after one step of the EM algorithm on a weighted sample."""
        logs = np.array([component.log_density(scores) for component in self.components[1:]])
        parts = weights * np.exp(logs - np.logaddexp.reduce(logs, axis=0))
        others = [
            dataclasses.replace(
                component.fitted(scores, part, may_narrow=may_narrow), share=part.sum()
            )
            for component, part in zip(self.components[1:], parts, strict=True)
            if not may_narrow or part.sum() > 1e-3 * weights.sum()
        ]
        return Mixture.of(self.components[0], others, self.reach)

    def on_graph(self, choice: Expr, normals: Sequence[Expr]) -> tuple[list[Expr], Expr]:
        """Return the scores and their ratio, as `placed` and `ratios` do."""
        parts, chosen = self.components, search(self._edges, choice)

        def looked_up(rows: Sequence[Floats]) -> list[Expr]:
            table = Table(np.transpose(rows))
            return [table[k, chosen] for k in range(len(table.values))]

        def dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
            return fn.total(a * b for a, b in zip(first, second, strict=True))

        mirror, rest = (
            looked_up([component.mirror for component in parts]),
            Table([component.rest for component in parts])[chosen],
        )
        along = dot(mirror, normals)
        turned = [z - mirror_entry * along for z, mirror_entry in zip(normals, mirror, strict=True)]
        scores = [
            m + rest * z
            for m, z in zip(looked_up([component.mean for component in parts]), turned, strict=True)
        ]
        for k in range(max(len(component.sds) for component in parts)):
            axis = looked_up(
                [
                    component.axes[k] if k < len(component.sds) else 0 * component.mean
                    for component in parts
                ]
            )
            gains = [
                component.sds[k] - component.rest if k < len(component.sds) else 0
                for component in parts
            ]
            stretch = Table(gains)[chosen] * dot(axis, turned)
            scores = [z + stretch * axis_entry for z, axis_entry in zip(scores, axis, strict=True)]
        square = dot(scores, scores)
        densities = (
            fn.exp(fn.minimum(_log_density(component, scores, square), 700)) for component in parts
        )
        return scores, 1 / fn.total(densities)


def _log_density(component: Component, scores: Sequence[Expr], square: Expr) -> Expr:
    is_full = len(component.sds) == len(scores)
    squares = [
        (fn.dot(axis.tolist(), scores) - float(axis @ component.mean)) ** 2
        * (sd**-2 - (0 if is_full else component.rest**-2))
        for axis, sd in zip(component.axes, component.sds.tolist(), strict=True)
    ]
    if not is_full:
        whole = (
            square
            - fn.dot((2 * component.mean).tolist(), scores)
            + float(component.mean @ component.mean)
        )
        squares.append(whole * component.rest**-2)
    return (square - fn.total(squares)) / 2 + component.log_scale
