"""What some levels add up to, and what more accuracy would cost.

Level l has the mean mₗ with standard error sₗ, and has taken the work Wₗ. Extrapolation gives
weights wₗ, so that

    value = Σ wₗ mₗ,    stderr² = Σ wₗ² sₗ²,    half-width = t × stderr + bias,

where t is Student's factor on Satterthwaite's degrees of freedom. The least work for a given
variance leaves each level a share of it in proportion to √(wₗ² sₗ² Wₗ), as in Giles's "Multilevel
Monte Carlo path simulation".
"""

import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.extrapolation import Limit, extrapolate
from quietmc._diffusion.process import Process
from quietmc._methods.multilevel.levels import Level
from quietmc._methods.multilevel.rules import RULES
from quietmc._sampling.averaging import pooled_freedom
from quietmc._sampling.student import critical_value


class MultilevelEstimate:
    """The estimate from some levels, with an entry for each payoff.

    With no `order` the finest level is taken as it is, and there is no bias.
    """

    def __init__(
        self, levels: Sequence[Level], order: float | None, confidence: float, process: Process
    ) -> None:
        self._levels = levels
        # Row l sums the means into the value at the step size of level l.
        sums = np.eye(len(levels))
        for number, level in enumerate(levels):
            if level.relative:
                sums[number] += sums[number - 1]
        #: The number of the finest level that is sampled by itself. Those below it only show bias.
        self.base = int(np.argmax(sums[-1]))
        means = np.array([level.tally.value for level in levels])
        errors = np.array([level.tally.stderr for level in levels])
        limits = [
            extrapolate(
                sums,
                own_means,
                own_errors,
                order,
                erratic=process.erratic,
                smooth=process.is_smooth,
            )
            if order
            else Limit(sums[-1], 0, 0, 0 * sums[-1], 0)
            for own_means, own_errors in zip(means.T, errors.T, strict=True)
        ]
        weights = np.transpose([limit.weights for limit in limits])
        self.by_level = sums @ means
        self.value: Floats = (weights * means).sum(axis=0)
        self.stderr: Floats = np.hypot.reduce(np.abs(weights) * errors, axis=0)
        self.freedom = pooled_freedom(
            np.abs(weights) * errors, [level.tally.freedom for level in levels]
        )
        self.bias = np.array([limit.bias for limit in limits], dtype=float)
        self.sure_bias = np.array([limit.sure_bias for limit in limits], dtype=float)
        self.half_width: Floats = critical_value(confidence, self.freedom) * self.stderr + self.bias
        self.order = min(limit.order for limit in limits)
        size = np.hypot(self.value, levels[self.base].tally.plain_sd)
        self.round_off = RULES.round_off * math.sqrt(levels[-1].steps) * size
        self.stalled = any(limit.stalled for limit in limits) and bool(
            np.any(
                self.bias
                > np.maximum(
                    RULES.round_off_margin * self.round_off, RULES.least_stalled_share * self.stderr
                )
            )
        )
        bias_weights = RULES.bias_noise_weight * np.transpose(
            [limit.bias_weights for limit in limits]
        )
        #: What each level's noise brings to the half-width, through the value and through the bias.
        self._noise_by_level = np.hypot(weights, bias_weights) * errors

    def variances(self, goal: Floats) -> Floats:
        """Return each level's part of the squared half-width, over the goal's, at its worst."""
        with np.errstate(over="ignore"):
            excess = RULES.planned_errors * self._noise_by_level / goal
            return np.asarray(np.minimum(excess, 1e30).max(axis=1) ** 2)

    def shares(self, goal: Floats) -> Floats:
        """Return the share of the variance, and of the work, that is best left to each level."""
        roots = np.sqrt(self.variances(goal) * [level.work for level in self._levels]) + 1e-100
        return np.asarray(roots / roots.sum())

    def work_to(self, goal: Floats) -> float:
        """Return about how much more work would bring the noise within the goal."""
        # A bias that takes over half of the goal will be met by a finer level, and not by paths.
        room = np.maximum(goal - self.sure_bias, goal / 2)
        work = 0.0
        for level, excess in zip(
            self._levels, self.variances(room) / self.shares(goal), strict=True
        ):
            fastest = RULES.fastest_controlled_rate if level.control else RULES.fastest_rate
            growth = float(excess) ** (0.5 / min(level.tally.rate, fastest))
            work += level.work * max(growth - 1, 0)
        return work
