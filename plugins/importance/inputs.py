"""Importance sampling of random inputs, by a mixture of normal laws for their scores."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from quietmc import _core
from quietmc.kit import (
    DEFAULT_WORK,
    Coordinate,
    Expr,
    Floats,
    Program,
    Run,
    Simulation,
    Stage,
    as_distribution,
    draw,
    fn,
    substitute,
    variable,
)
from quietmc.kit._internal import (
    FARTHEST_SCORE,
    ONE,
    InputSimulation,
    Mix,
    Proposal,
    Search,
    Target,
    WeightedSample,
    effective_size,
    is_tame,
    sobol_scores,
)
from quietmc.plugins.importance.averaging import REWEIGHTED, surrogate_for, weighted_mean
from quietmc.plugins.importance.mixture import Component, Mixture
from quietmc.plugins.importance.modes import RULES as SEARCH
from quietmc.plugins.importance.modes import Modes
from quietmc.plugins.importance.ways import each_way, ways_to
from quietmc.plugins.importance.weights import MOST_ROUNDS, Progress, clustered, next_target


@dataclass(frozen=True)
class LearningRules:
    """How much is spent on a proposal."""

    #: A black box's search ends after this many descents in a row that find nothing new.
    black_box_patience: int = 4
    #: Any other search ends after this many descents in a row that find nothing new.
    usual_patience: int = 12
    #: Rounds for a region end once the sample's effective share >= good_region.
    good_region: float = 0.08
    #: Rounds for a peak end once the sample's effective share >= good_peak.
    good_peak: float = 0.5
    #: A round gains if its effective share > least_gain * the best so far.
    least_gain: float = 1.2
    #: The components that a peak starts with on large rounds, so that several can be kept.
    peaks: int = 4
    #: A round is large if its points >= peak_batch. On smaller ones a peak starts with 2
    #: components.
    peak_batch: int = 2048
    #: A function that may break is tried out to where this share of the chance is left.
    left_out: float = 1e-4
    #: During the search, a function is tried only where |score| <= search_reach * spread.
    search_reach: float = 2.8
    #: With no bound on the mass, a far mode may matter. This spread meets one at 6 once in 44.
    unbounded_spread: float = 3
    #: The mass past the farthest score is extrapolated as a power of the chance, with power >=
    #: least_power. A mass that falls more slowly, or grows, is put at least_power.
    least_power: float = 0.01


RULES = LearningRules()


class _NoRoomError(Exception):
    """A search may pass its own share to end a stage, but must leave the estimate some samples."""


class MixtureSearch(Search):
    """Learns mixtures for the normal scores of a simulation's coordinates."""

    # Sobol points gain far more on the inputs as they are than on a mixture.
    repaid_work = 10 * DEFAULT_WORK

    def __init__(self, simulation: InputSimulation, first: WeightedSample, run: Run) -> None:
        self._simulation, self._whole, self.batch = simulation, run, len(first.ratios)
        self._is_black_box = simulation.program()._is_black_box
        self._scores = [variable("score") for _ in simulation.coordinates]
        self._graphs = self._of_scores(simulation)
        #: The scores and the outputs of the last sample, which a surrogate can be fitted to.
        self._last = cast("Floats", first.scores), first.values
        #: The run that the search in progress is charged to.
        self._run = run

    def _of_scores(self, simulation: InputSimulation) -> list[Expr]:
        """Return the outputs with each law reading its score, as a rank near 1 has few digits."""
        ranks = list(map(fn.normal_cdf, self._scores))
        coordinates = [
            # A checkpoint knows a black box's points by their bits, which the score would change.
            x
            if self._is_black_box and not x.law.discrete
            else Coordinate(x.law, x.law.quantile(u), u)
            for x, u in zip(simulation.coordinates, ranks, strict=True)
        ]
        graphs = simulation.inputs.on_coordinates(list(simulation.graph or ()), coordinates)
        return substitute(graphs, dict(zip(simulation.ranks, ranks, strict=True)))

    def _drawn(self, count: int) -> tuple[Floats, Floats]:
        return sobol_scores(len(self._scores), count, self._run)

    def _may_learn(self) -> bool:
        return self.batch <= self._run.limits.left and not self._run.out_of_time

    def learn(self, target: Target, run: Run) -> Proposal | None:
        """Return a mixture for a target, unless nothing of it was found."""
        try:
            return self._learn(target, run)
        except _NoRoomError:
            return None

    def _learn(self, target: Target, run: Run) -> Proposal | None:
        proposals = each_way(ways_to(target, self._graphs), self._one, run)
        self._run, at = run, self._looking_at(target)
        if not proposals:
            return None
        proposal = proposals[0]
        if len(proposals) > 1:
            parts = [
                dataclasses.replace(part, share=part.share * proposal.weights.mean())
                for proposal in proposals
                for part in proposal.law.components[1:] or proposal.law.components
            ]
            widest = max(
                (proposal.law.components[0] for proposal in proposals),
                key=lambda component: component.rest,
            )
            mixture = Mixture.of(widest, parts, max(proposal.law.reach for proposal in proposals))
            proposal = self._learned(mixture, *self._round(mixture, at))
        return proposal._replace(
            is_region=target.is_region,
            is_cut_short=any(proposal.is_cut_short for proposal in proposals),
            out_of_reach=0.0 if target.is_bounded else self._out_of_reach(at),
        )

    def _out_of_reach(self, at: Callable[..., Floats]) -> float:
        """Extrapolate each axis's mass past the farthest score, as a power of the chance."""
        axes = np.hstack([np.eye(len(self._scores)), -np.eye(len(self._scores))])
        scores = (FARTHEST_SCORE - 1, FARTHEST_SCORE)
        chances = [_core.apply("ndtr", [-z]) for z in scores]
        near, far = (at(z * axes)[1] * p for z, p in zip(scores, chances, strict=True))
        with np.errstate(all="ignore"):
            powers = np.log(near / far) / math.log(chances[0] / chances[1])
        return float(np.nansum(far / powers.clip(RULES.least_power, 1)))

    def _looking_at(self, target: Target) -> Callable[..., Floats]:
        """Return a function from columns of scores to the margin, the mass and the outputs."""
        outputs = [target.margin(self._graphs), target.mass(self._graphs), *self._graphs]
        program = Program(Stage(self._scores, outputs), require_finite=False)

        def at(scores: Floats, reach: float = FARTHEST_SCORE) -> Floats:
            if scores.shape[1] + self.batch // 2 > self._whole.limits.left:
                raise _NoRoomError
            self._run.spend(scores.shape[1])
            with np.errstate(all="ignore"):
                rows = program.values(self._run.given(list(scores.clip(-reach, reach))))
            # A point where f has no value is no part of the target. The estimate would refuse it.
            rows[:2, ~np.isfinite(rows[2:]).all(axis=0)] = np.array([[np.inf], [0]])
            return rows

        return at

    def _one(self, target: Target, run: Run) -> Proposal | None:
        self._run, at = run, self._looking_at(target)
        if not (target.is_region and (modes := self._searched(at)).points):
            return self._refined(None, at, may_narrow=True)
        proposal = self._refined(self._on_modes(target, modes), at, may_narrow=False)
        return proposal and proposal._replace(is_cut_short=modes.is_cut_short)

    def _searched(self, at: Callable[..., Floats]) -> Modes:
        patience = RULES.black_box_patience if self._is_black_box else RULES.usual_patience
        modes = Modes(lambda scores: at(scores)[0], len(self._scores), patience)

        def explore(spread: float) -> bool:
            reach = min(RULES.search_reach * spread, FARTHEST_SCORE)
            scores = (spread * self._drawn(self.batch)[1]).clip(-reach, reach)
            return modes.examine(scores[:, at(scores)[0] < 0], self._may_learn)

        for spread in SEARCH.spreads if modes.can_descend else ():
            if not self._may_learn() or explore(spread):
                break
            # A half-space any nearer would have been met, with a chance of 95%.
            bound = _core.apply("ndtr", [spread * _core.apply("ndtri", [3 / self.batch])])
            self.assumed_bound = (
                f"If the event is a half-space in the inputs' normal scores, or nearly one, its "
                f"chance is under {max(bound, 1e-16):.1g}."
            )
        while modes.points and self._may_learn() and explore(modes.spread):
            pass
        return modes

    def _on_modes(self, target: Target, modes: Modes) -> Mixture:
        """Return a component at each design point, and a shell for a region that surrounds them."""
        squares = np.array([point @ point for point in modes.points]) - modes.distance**2
        components = [
            Component.at_boundary(math.exp(-excess / 2), point)
            for point, excess in zip(modes.points, squares, strict=True)
            if excess < 2 * SEARCH.minor
        ]
        inputs, origin = len(self._scores), np.zeros(len(self._scores))
        shell = Component.round(0.1, origin, math.sqrt(max(modes.distance**2 / inputs, 1)))
        if len(components) > 1:
            # Points along one ridge are better served by one broad component.
            centre = np.average(
                [component.mean for component in components],
                0,
                [component.share for component in components],
            )
            components.append(dataclasses.replace(Component.at_boundary(0.2, centre), rest=1.5))
        reach = FARTHEST_SCORE
        if target.is_bounded and not is_tame(
            self._simulation.outputs, self._simulation.coordinates
        ):
            left_out = RULES.left_out * _core.apply("ndtr", [-modes.distance]) / (2 * inputs)
            reach = min(-_core.apply("ndtri", [left_out]), reach)
        spread = modes.spread if target.is_bounded else max(modes.spread, RULES.unbounded_spread)
        return Mixture.of(Component.round(1, origin, spread), [shell, *components], reach)

    def _round(self, mixture: Mixture, at: Callable[..., Floats]) -> tuple[Floats, Floats, Floats]:
        """Return a sample's scores, what was found at them, and their ratios."""
        scores = mixture.placed(*self._drawn(self.batch))
        return scores, at(scores, mixture.reach), mixture.ratios(scores)[0]

    def _refined(
        self, mixture: Mixture | None, at: Callable[..., Floats], *, may_narrow: bool
    ) -> Proposal | None:
        """Fit the mixture to its own samples, round by round, and return the best."""
        plain = Component.round(1, np.zeros(len(self._scores)), 1)
        present, good = (
            mixture or Mixture([plain]),
            RULES.good_peak if may_narrow else RULES.good_region,
        )
        best, progress = None, Progress(RULES.least_gain)
        for number in range(MOST_ROUNDS):
            if (best or may_narrow) and not self._may_learn():
                break
            scores, rows, ratios = self._round(present, at)
            weights, is_reached = next_target(ratios, rows[0], rows[1])
            size = effective_size(ratios * rows[1]) / self.batch
            if progress.is_best(size, float(np.median(rows[0])), is_reached=is_reached):
                best = present, scores, rows, ratios
            is_enough = size >= good and (number or self._is_black_box)
            if is_enough or progress.has_stalled or not weights.any():
                break
            if len(present.components) == 1:
                sd = math.sqrt(
                    np.cov(scores, aweights=weights, ddof=0).reshape(len(scores), -1).trace()
                    / len(scores)
                )
                centres = clustered(
                    scores, weights, RULES.peaks if self.batch >= RULES.peak_batch else 2
                )
                # What lies beyond a far peak is left to the defensive law, which must reach it.
                spread = math.sqrt(max(np.average(scores**2, 1, weights).mean(), 1))
                present = Mixture.of(
                    dataclasses.replace(plain, rest=spread),
                    [Component.round(1, centre, sd or 1) for centre in centres],
                    FARTHEST_SCORE,
                )
            present = present.fitted(scores, weights, may_narrow=may_narrow)
        return best and self._learned(*best)

    def _learned(self, mixture: Mixture, scores: Floats, rows: Floats, ratios: Floats) -> Proposal:
        is_finite, weights = np.isfinite(rows[2:]).all(axis=0), ratios * rows[1]
        near = is_finite & (ratios > 0) & (np.abs(scores).max(axis=0) < mixture.reach)
        self._last = scores[:, near], rows[2:, near]
        # The scores' mean squares exceed 1 by their parts of the squared distance to the target.
        moves, drivers = np.abs(scores**2 @ weights / weights.sum() - 1), dict[str, float]()
        for name, move in zip(self._simulation.inputs.owners, moves / moves.sum(), strict=False):
            drivers[name] = drivers.get(name, 0) + float(move)
        sample = WeightedSample(np.where(is_finite, rows[2:], 0), ratios * is_finite)
        words = f"a mixture of {len(mixture.components)} normal laws"
        return Proposal(mixture, sample, weights, words, drivers)

    def weighted(
        self, simulation: Any, proposal: Proposal | None, mix: Mix, run: Run
    ) -> Simulation:
        """Return the simulation of functions of the outputs, under a mixture and any surrogate."""
        stand_in = None
        if self._is_black_box:
            stand_in = surrogate_for(*self._last, self._scores, proposal, mix, run)
        if proposal is None and stand_in is None:
            return super().weighted(simulation, proposal, mix, run)
        choice, *ranks = draws = [draw("uniform") for _ in range(1 + len(self._scores))]
        scores, ratio, reach = list(map(fn.normal_quantile, ranks)), ONE, FARTHEST_SCORE
        if proposal:
            (scores, ratio), reach = proposal.law.on_graph(choice, scores), proposal.law.reach
        moved = {x: fn.clip(z, -reach, reach) for x, z in zip(self._scores, scores, strict=True)}

        def weighed(graphs: list[Expr]) -> list[Expr]:
            return [ratio * output for output in substitute(mix(graphs), moved)]

        uniform = as_distribution("uniform(0, 1)")
        # A surrogate's samples cost nothing, and take their numbers from the whole run.
        control = stand_in and (weighed(stand_in), self._whole.child(price=0))
        jumps = proposal is None or proposal.is_region
        return InputSimulation(
            inputs=simulation.inputs,
            coordinates=[Coordinate(uniform, rank, rank) for rank in draws],
            outputs=weighed(self._graphs),
            applied=(REWEIGHTED,),
            averaging=functools.partial(weighted_mean, run, control or None, jumps),
        )
