"""Tries a function in its tails, for the sake of a mean's error bar or of a surrogate's error."""

import functools
import math
import weakref
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from quietmc._base.types import Floats
from quietmc._engine.discontinuities import MOST_POINTS, jumps_on_segments
from quietmc._engine.program import Program, evaluate
from quietmc._graph.expr import Expr
from quietmc._integrals.reach import (
    RAREST,
    RULES,
    callback_points,
    chance_beyond,
    distinct_laws,
    has_tail,
    is_tame,
    points_along_slope,
    tail_points,
)
from quietmc._laws.distribution import Coordinate
from quietmc._laws.orthonormal import Expansion
from quietmc._sampling.budget import LEARNING_SHARE
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally

#: A fit whose error < _GOOD_FIT * its spread is believed about how fast the function grows.
_GOOD_FIT = 0.01
#: The chance beyond the reach is then lowered by this factor, or half a standard deviation.
_MOST_FURTHER = 30


class TailProbe:
    """The tails of one function of some coordinates. `Integral` describes each method."""

    def __init__(
        self, functions: Sequence[Expr], coordinates: Sequence[Coordinate], plain: Program
    ) -> None:
        self._coordinates, self._plain, self._outputs = coordinates, plain, len(functions)
        self._ranks = [coordinate.rank for coordinate in coordinates]
        self.is_tame = is_tame(functions, coordinates)
        #: Whether it is the squared error that the mass beyond the reach must not matter to.
        self.is_for_surrogate = False
        #: The fit that each program subtracts.
        self.controls = weakref.WeakKeyDictionary[Program, Expansion]()
        #: The factor by which the chance beyond the reach has been lowered.
        self._further = 1.0
        self._tried: tuple[Floats, Floats, Floats] | None = None

    def reach(self, run: Run, mean: Floats, sd: Floats) -> Floats:
        lower, upper = np.where(self._is_unbounded, self._chance(run, mean, sd), RAREST)
        return np.array([lower, 1 - upper])

    def follow(self, run: Run, fit: Expansion, error: Floats) -> None:
        """Reach further if a good fit shows that what lies beyond matters to the tolerance."""
        mean, sd = fit.mean, np.sqrt(fit.variance)
        is_open = run.has_tolerance and not (
            self.is_tame or self.is_for_surrogate or run._resumes_older_fit
        )
        if is_open and self._further < _MOST_FURTHER and np.all(error < _GOOD_FIT * sd):
            excess, masses = self._excess(run, fit, *self.reach(run, mean, sd)[..., np.newaxis])
            if np.any(RULES.spreads / 10 * (np.abs(excess) @ masses) > run.tolerance(mean)):
                self._further = _MOST_FURTHER

    def reserve(self, run: Run) -> int:
        return 0 if self._plain.native else callback_points(run, len(self._ranks))

    def check(self, tally: Tally, *, along_slope: bool = False) -> None:
        run, program = tally.run, tally.program
        is_ours = len(program.stages) == 1 and list(program.stages[0].draws) == self._ranks
        is_early = run.has_tolerance and not tally.count
        if tally._evidence.masses is not None or is_early or not is_ours:
            return
        mean, sd = (tally.value, tally.plain_sd) if tally.count else (np.zeros(1), np.zeros(1))
        chance = self._chance(run, mean, sd)
        ranks, masses, _ = self._points(run, chance)
        tally._add_evidence(masses=masses)
        if program is not self._plain and not self.is_tame:
            allowance = RULES.allowed_spreads * chance * math.sqrt(self._is_unbounded.sum())
            if (fit := self.controls.get(program)) is not None:
                # The fit's mean counts all that it does out there, where no sample takes it back.
                excess, far = self._excess(run, fit, *self.reach(run, mean, sd)[..., np.newaxis])
                spread = np.maximum(np.sqrt(fit.variance), 1e-300)
                allowance += float(np.max(np.abs(excess) @ far / spread))
            tally._add_evidence(systematic=tally._evidence.systematic + allowance)
        if not len(masses):
            return
        with run.limits.attempt(LEARNING_SHARE):
            values = _at(program, run, ranks)
            tally._add_evidence(far_values=values)
            if program is self._plain and run.has_tolerance and not program.native:
                tally._add_evidence(
                    continuous_within=self._continuous_within(
                        run, ranks, values[tally._slices["plain"]]
                    )
                )
            elif (along_slope or program is not self._plain) and len(ranks) > RULES.spread_inputs:
                # A threshold on the output lies where the output is far, though no input may be.
                count = min(len(masses), RULES.graph_points_along_slope)
                if not program.native:
                    run.spend(count := int(min(RULES.points_along_slope, run.limits.left)))
                plain = values[tally._slices["plain"]]
                ranks, more = points_along_slope(run, ranks, plain, count, chance)
                values = np.hstack([values, _at(program, run, ranks)])
                tally._add_evidence(far_values=values, masses=np.concatenate([masses, more]))

    def error(self, run: Run, fit: Expansion) -> Floats:
        mean, sd = fit.mean, np.sqrt(fit.variance)
        values, ranks, masses = self._tried_for(run, fit)
        if not len(masses):
            return np.zeros(self._outputs)
        fitted = evaluate(fit.sums(self._coordinates), self._ranks, list(ranks))
        within = _root_mean_square(values - fitted, masses)
        if (chance := self._chance(run, mean, sd)) <= RAREST:
            return within
        # Beyond the reach nothing holds a polynomial down, and all that it does there may be wrong.
        beyond = _root_mean_square(*self._excess(run, fit, chance, 1 - chance))
        return np.asarray(np.hypot(within, np.minimum(beyond, RULES.most_growth * within)))

    def unseen(self, run: Run, fit: Expansion, design: Floats) -> Floats:
        """Return the mean size of what a fit misses beyond the ranks of a design."""
        values, ranks, masses = self._tried_for(run, fit)
        low, high = design.min(axis=1, keepdims=True), design.max(axis=1, keepdims=True)
        is_beyond = np.any((ranks < low) | (ranks > high), axis=0)
        misses = values - evaluate(fit.sums(self._coordinates), self._ranks, list(ranks))
        sd = np.sqrt(fit.variance)
        untried = RULES.allowed_spreads * self._chance(run, fit.mean, sd) * sd
        # A far point vouches for the levels up to its own only if the fit is good there.
        is_met = np.all(np.abs(misses) <= _GOOD_FIT * sd[:, np.newaxis], axis=0)
        guessed = self._past_the_levels(run, fit, np.hstack([design, ranks[:, is_met]]))
        return np.asarray(np.abs(misses) @ (masses * is_beyond) + untried + guessed)

    def _past_the_levels(self, run: Run, fit: Expansion, tried: Floats) -> Floats | float:
        """Return the mean size of what a fit adds beyond the levels of discrete inputs that ran.

        A polynomial passes through any few levels exactly, so no residual can test it there.
        """
        is_discrete = np.array([[x.law.discrete] for x in self._coordinates])
        if not is_discrete.any():
            return 0.0
        low = np.where(is_discrete, tried.min(axis=1, keepdims=True), 0)
        high = np.where(is_discrete, tried.max(axis=1, keepdims=True), 1)
        excess, masses = self._excess(run, fit, low, high)
        return np.asarray(np.abs(excess) @ masses)

    def _excess(
        self, run: Run, fit: Expansion, low: Floats | float, high: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return what a fit adds beyond some ranks at far points, and the mass of each point."""
        ranks, masses, _ = tail_points(run, len(self._ranks), self._graph_points, RAREST)
        points = np.hstack([ranks, ranks.clip(low, high)])
        fitted = evaluate(fit.sums(self._coordinates), self._ranks, list(points))
        free, held = np.hsplit(fitted, 2)
        return free - held, masses

    def _tried_for(self, run: Run, fit: Expansion) -> tuple[Floats, Floats, Floats]:
        """Return f, the ranks and the masses at the points that try the tails, paid for once."""
        if self._tried is None:
            chance = self._chance(run, fit.mean, np.sqrt(fit.variance))
            ranks, masses, scores = self._points(run, chance)
            self._tried = np.empty((self._outputs, 0)), ranks[:, :0], masses[:0]
            with run.limits.attempt():
                values = _at(self._plain, run, ranks)
                kept = (scores > RULES.central) & np.isfinite(values).all(axis=0)
                self._tried = values[:, kept], ranks[:, kept], masses[kept]
        return self._tried

    @property
    def exist(self) -> bool:
        """Whether any law reaches far beyond where a small design falls."""
        return any(map(has_tail, distinct_laws(self._coordinates).values()))

    @functools.cached_property
    def _is_unbounded(self) -> NDArray[np.bool_]:
        ends = {key: np.isinf(law.support) for key, law in distinct_laws(self._coordinates).items()}
        return np.transpose([ends[id(coordinate.law)] for coordinate in self._coordinates])

    @property
    def _graph_points(self) -> int:
        return min(RULES.graph_points, RULES.graph_numbers // len(self._ranks))

    def _chance(self, run: Run, mean: Floats, sd: Floats) -> float:
        if self.is_tame and self._plain.native:
            return RAREST
        chance = chance_beyond(run, mean, sd, squared=self.is_for_surrogate)
        return max(chance / self._further, RAREST)

    def _points(self, run: Run, chance: float) -> tuple[Floats, Floats, Floats]:
        """Return `tail_points`. A callback's are charged to the run."""
        count = self._graph_points
        if not self._plain.native:
            run.spend(count := int(max(min(self.reserve(run), run.limits.left - 2), 0)))
        return tail_points(run, len(self._ranks), count, chance)

    def _continuous_within(self, run: Run, ranks: Floats, values: Floats) -> Floats | float:
        """Search from the least value to the greatest, and return the range that has no jump."""
        if self._outputs > 1 or np.isnan(values).any() or run.limits.left < 4 * MOST_POINTS:
            return 0.0

        def at(points: Floats) -> Floats:
            run.spend(points.shape[1])
            return _at(self._plain, run, points)

        jumps, _ = jumps_on_segments(at, ranks[:, [values.argmin()]], ranks[:, [values.argmax()]])
        return 0.0 if jumps.size else RULES.searched_range * np.ptp(values, axis=1)


def _at(program: Program, run: Run, ranks: Floats) -> Floats:
    """Return the outputs at some ranks, with NaN for any that is not finite."""
    if not ranks.size:
        return np.empty((len(program.stages[-1].outputs), 0))
    with np.errstate(all="ignore"):
        values = program._values_at_draws(run.given(list(ranks)))
    return np.where(np.isfinite(values), values, np.nan)


def _root_mean_square(misses: Floats, masses: Floats) -> Floats:
    return np.asarray(np.hypot.reduce(np.abs(misses) * np.sqrt(masses), axis=1))
