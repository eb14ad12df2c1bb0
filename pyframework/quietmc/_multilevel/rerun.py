"""A finished run's levels, taken again at other values of its parameters."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.estimators.mean import tallied_result
from quietmc._estimation.rerun import KeptTally, Setting
from quietmc._multilevel.doubts import stalled
from quietmc._multilevel.estimate import MultilevelEstimate
from quietmc._multilevel.far_outputs import bound_far_outputs
from quietmc._multilevel.levels import Level, LevelSampler, blown_up
from quietmc._sampling.account import SamplingSummary
from quietmc._sampling.diagnostics import lacks_events
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run

_BLOWN_UP = (
    "At these values some paths blow up on the steps that were planned. Prepare the problem again, "
    "at values near these."
)
_NOT_SMOOTHED = (
    "The plan does not hold at these values: its smoothing misses a jump or a kink there. Prepare "
    "the problem again, at values near these."
)
#: A derivative stands if what smoothing misses <= _MOST_MISSED * the change in the value when each
#: parameter doubles, beyond round-off.
_MOST_MISSED = 1e-7
#: What is missed is taken to have a slope <= itself / (_QUICKEST_CHANGE * the parameter). The mass
#: beyond a root at z changes z² times as fast as the root, and no root beyond 10 matters.
_QUICKEST_CHANGE = 0.01


class LevelsRerun:
    """The means keep the weights that the run gave them, and the bias is measured afresh."""

    def __init__(
        self,
        process: Process,
        levels: Sequence[Level],
        estimate: MultilevelEstimate,
        *,
        refines: bool,
        has_bias: bool,
        shape: tuple[int, ...],
        exact: NDArray[np.bool_],
    ) -> None:
        self.processes, self._sampler = [process], LevelSampler(process)
        self._levels = [
            (KeptTally(level.tally), level.steps, level.relative, level.cost) for level in levels
        ]
        self._weights, self._base = estimate.weights, estimate.base
        self._rounding = estimate.round_off
        self._order = process.order if refines else None
        self._has_bias, self._shape, self._exact = has_bias, shape, exact

    def __call__(self, run: Run, setting: Setting) -> Estimate:
        levels = [
            Level(kept.again(run, setting), steps, relative, cost)
            for kept, steps, relative, cost in self._levels
        ]
        if not setting.is_derivative:
            bound_far_outputs(self._sampler, levels, run._tolerances[0])
        process, tallies = self._sampler.process, [level.tally for level in levels]
        estimate = MultilevelEstimate(levels, self._order, run.confidence, process, self._base)
        now = estimate.assessment_with(self._weights.repeat(setting.width, axis=1))
        doubts = [stalled(levels[-1].steps)] if estimate.stalled else []
        if self._order and not setting.is_derivative and blown_up(levels, run.atol) > self._base:
            doubts.append(_BLOWN_UP)
        if process.smoothing and process.smoothing.recheck:
            missed, is_followed = process.smoothing.recheck(setting.values)
            if setting.is_derivative:
                sizes = np.abs(now.value).reshape(len(missed), -1) @ setting.units
                is_followed &= bool(np.all(missed <= _MOST_MISSED * sizes + self._rounding))
                missed = np.outer(missed, 1 / (_QUICKEST_CHANGE * setting.units)).ravel()
            if is_followed:
                now = dataclasses.replace(now, below=now.below + missed, above=now.above + missed)
            doubts += [] if is_followed else [_NOT_SMOOTHED]
        exact = setting.known(self._exact, tallies[self._base])
        # The first tally is the one that is searched for trouble, so a level that has some leads.
        in_use = tallies[min(estimate.first, len(levels) - 3) if self._order else estimate.first :]
        main = next((x for x in in_use if lacks_events(x, exact)), tallies[self._base])
        return tallied_result(
            list(dict.fromkeys([main, *tallies])),
            dataclasses.replace(
                now, doubts=tuple(map(Doubt, doubts)), bias=now.bias if self._has_bias else None
            ),
            setting.shape(self._shape),
            exact=exact,
            sampled=SamplingSummary(on_grid=estimate.by_level[-1]),
        )
