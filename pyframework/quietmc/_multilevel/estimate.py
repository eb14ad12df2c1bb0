"""What some levels add up to, and what more accuracy would cost.

Level l has the mean mₗ with standard error sₗ, and has taken the work Wₗ. Extrapolation gives
weights wₗ, so that

    value = Σ wₗ mₗ,    stderr² = Σ wₗ² sₗ²,    half-width = t × stderr + bias,

where t is Student's factor on Satterthwaite's degrees of freedom. The least work for a given
variance leaves each level a share of it in proportion to √(wₗ² sₗ² Wₗ), as in Giles's "Multilevel
Monte Carlo path simulation".

A level that samples a change also has the mean at its finer steps. On Sobol points that can be as
accurate as the changes are. So the sum starts from whichever level makes it cheapest, and the
levels below that one only show the bias. Their weights are exactly zero, so nothing cancels, and
the round-off of the sum is that of the terms that it has.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.assessment import Assessment
from quietmc._estimation.estimators.refined import BIAS_NOISE_WEIGHT
from quietmc._estimation.estimators.sum import pooled_dof
from quietmc._estimation.extrapolation import Limit, extrapolate
from quietmc._multilevel.levels import Level
from quietmc._multilevel.tuning import RULES

_EPSILON = float(np.finfo(float).eps)


class MultilevelEstimate:
    """The estimate from some levels, with an entry for each payoff.

    With no `order` the finest level is taken as it is, and there is no bias. The sum starts from
    the level `base`, or by default from the one that makes it cheapest.
    """

    def __init__(
        self,
        levels: Sequence[Level],
        order: float | None,
        confidence: float,
        process: Process,
        base: int | None = None,
    ) -> None:
        self._levels = levels
        # Row l sums the means into the value at the step size of level l.
        sums = np.eye(len(levels))
        for number, level in enumerate(levels):
            if level.relative:
                sums[number] += sums[number - 1]
        #: The number of the finest level that is sampled by itself. Those below it only show bias.
        self.first = first = int(np.argmax(sums[-1]))
        means = np.array([level.tally.value for level in levels])
        errors = np.array([level.tally.stderr for level in levels])
        limit = _unrefined(sums[-1], means)
        if order:
            flags = {"erratic": process.erratic, "smooth": process.is_smooth}
            limit = extrapolate(sums, means, errors, order, **flags)
        bias_noise = BIAS_NOISE_WEIGHT * limit.bias_weights * errors
        #: The standard error of what the bias was read from.
        self.bias_error: Floats = np.hypot.reduce(np.abs(limit.bias_weights) * errors, axis=0)
        starts = {
            number: _noise_from(levels, number, first, limit.weights, errors)
            for number in (range(first, len(levels)) if base is None else [base])
        }
        #: The number of the level that the sum starts from.
        self.base = next(iter(starts))
        if len(starts) > 1:
            self.base = min(starts, key=lambda k: self._work(np.hypot(starts[k], bias_noise)))
        #: What each level's noise brings to the half-width, through the value and through the bias.
        self._noise_by_level = np.hypot(starts[self.base], bias_noise)
        start = levels[self.base].alone.value
        #: What each level's mean counts for, by level and payoff.
        self.weights, self._means = limit.weights + np.zeros(means.shape), means
        terms = _weights_from(self.base, first, self.weights) * means
        self.value: Floats = start + terms.sum(axis=0)
        self.by_level = sums @ means
        self.by_level[first:] = start + (sums[first:] - sums[self.base]) @ means
        rounding = _EPSILON * np.abs(terms).sum(axis=0)
        self.stderr: Floats = np.hypot.reduce([*starts[self.base], rounding], axis=0)
        dof = pooled_dof(starts[self.base], [level.tally.freedom for level in levels])
        self.bias, self.sure_bias = limit.bias, limit.sure_bias
        self.order = float(limit.order.min())
        size = np.hypot(self.value, levels[self.base].tally.plain_sd)
        self.round_off = np.maximum(
            RULES.round_off * math.sqrt(levels[-1].steps) * size,
            RULES.tally_round_offs * levels[self.base].tally.round_off,
        )
        self.assessment = dataclasses.replace(
            Assessment.of_noise(self.value, self.stderr, dof, confidence, self.bias),
            round_off=self.round_off,
            rate=levels[self.base].tally.rate,
        )
        self.half_width, self.freedom = self.assessment.half_width, dof
        least = np.maximum(
            RULES.round_off_margin * self.round_off, RULES.least_stalled_share * self.stderr
        )
        self.stalled = bool(np.any(limit.stalled & (self.bias > least)))

    def assessment_with(self, weights: Floats) -> Assessment:
        """Return the value under other weights, with an interval that holds this one's own."""
        terms = _weights_from(self.base, self.first, weights) * self._means
        value = self._levels[self.base].alone.value + terms.sum(axis=0)
        widened = self.assessment.with_bias(np.abs(value - self.value))
        return dataclasses.replace(widened, value=value)

    def _work(self, noise: Floats) -> float:
        """Return the root of the work to an accuracy, up to a factor, from each level's noise."""
        coarsest, finest = self._levels[0].tally, self._levels[-1].tally
        allowed = finest.run.tolerance(np.abs(coarsest.value) + coarsest.stderr)
        scales = np.maximum(np.where(allowed > 0, allowed, finest.plain_sd), 1e-300)
        # A payoff that never varied on the finest level has no scale, and any noise is too much.
        with np.errstate(over="ignore"):
            return float(
                (noise / scales).max(axis=1) @ np.sqrt([level.work for level in self._levels])
            )

    @property
    def noise(self) -> Floats:
        """The part of the half-width that more paths would narrow."""
        return np.asarray(RULES.planned_errors * np.hypot.reduce(self._noise_by_level, axis=0))

    def variances(self, goal: Floats) -> Floats:
        """Return each level's part of the squared half-width, over the goal's, at its worst."""
        with np.errstate(over="ignore"):
            excess = RULES.planned_errors * self._noise_by_level / goal
            return np.asarray(np.minimum(excess, 1e30).max(axis=1) ** 2)

    def shares(self, goal: Floats) -> Floats:
        """Return the share of the variance, and of the work, that is best left to each level."""
        roots = np.sqrt(self.variances(goal) * [level.work for level in self._levels]) + 1e-100
        return np.asarray(roots / roots.sum())

    def room(self, goal: Floats) -> Floats:
        """Return what the bias leaves of the goal for the noise."""
        # A bias that takes over half of the goal will be met by a finer level, and not by paths.
        return np.asarray(np.maximum(goal - self.sure_bias, goal / 2))

    def work_to(self, goal: Floats) -> float:
        """Return about how much more work would bring the noise within the goal."""
        room, work = self.room(goal), 0.0
        for level, excess in zip(
            self._levels, self.variances(room) / self.shares(goal), strict=True
        ):
            fastest = RULES.fastest_controlled_rate if level.control else RULES.fastest_rate
            rate = min(level.tally.rate, fastest)
            # What smoothing leaves of a jump is so rare that the floor alone will set the error.
            if level.is_smoothed and level.alone._is_at_floor:
                rate = 1
            growth = float(excess) ** (0.5 / rate)
            work += level.work * max(growth - 1, 0)
        return work


def _unrefined(weights: Floats, means: Floats) -> Limit:
    whole, none = np.multiply.outer(weights, np.ones(means.shape[1])), np.zeros(means.shape[1])
    return Limit(whole, none, none, 0 * whole, none, none > 0)


def _weights_from(base: int, first: int, weights: Floats) -> Floats:
    """Return the weights that are left once a level's own mean replaces those from the first on."""
    numbers = np.arange(len(weights))[:, np.newaxis]
    return np.asarray(weights - ((first <= numbers) & (numbers <= base)))


def _noise_from(
    levels: Sequence[Level], base: int, first: int, weights: Floats, errors: Floats
) -> Floats:
    """Return each level's error in the sum that starts from the base."""
    weights = _weights_from(base, first, weights + np.zeros(errors.shape))
    noise = np.abs(weights) * errors
    if base == first:
        noise[base] = np.abs(weights[base] + 1) * errors[base]
        return noise
    # A level's two means are on the same paths, so their errors are added in full.
    noise[base] += levels[base].alone.stderr
    return noise
