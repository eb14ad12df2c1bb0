"""The mean over scrambled Sobol points, and its standard error.

Let s₀ be the standard error that the scrambles' means show now, and sₐ the one that they showed
a doublings ago. With 7 degrees of freedom, s₀ is under half of the truth 3% of the time, and a run
that stops at a tolerance picks out those very moments. So the standard error is

    max(s₀,  discount × mean of sₐ / 2^(a × rate) over a = 1, 2, 3,  the tail error),

where `rate` is the power at which the error has lately fallen.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._engine.moments import EXTREMES, Moments
from quietmc._engine.program import Program
from quietmc._engine.samples import Samples
from quietmc._sampling.run import Run
from quietmc._sampling.tally import IID_RATE, Tally


@dataclass(frozen=True)
class SobolRules:
    """The constants of the formula above."""

    #: Student's factor is 2.36 on 8 scrambles, and 2.13 on 16. But where the error falls as 1/n,
    #: 16 scrambles of half the points would have √2 times the error.
    scrambles: int = 8
    #: Three earlier sizes have three times the degrees of freedom of s₀, and are recent enough for
    #: one rate to hold.
    memory: int = 3
    #: The mean error of the earlier sizes is good to 15%, and counts with this weight. At 0.8, an
    #: interval with no bias to widen it covered only 94% at a tolerance. Ablation: earlier sizes.
    discount: float = 1.0
    #: The rate on a smooth function, where each of n cells adds 1/n⁴ to the variance.
    fastest_rate: float = 1.5
    #: The rate is the slope of a line through this many sizes, which gives it to about 0.1.
    sizes_for_rate: int = 6
    #: In the fit of the rate, an error counts as no less than this share of the largest. At the
    #: fastest rate it falls by 2^-7.5 over `sizes_for_rate` sizes, so anything below is luck.
    least_share: float = 2.0**-8
    #: The tail's shape comes from three order statistics, and is noisy. The variance that it gives
    #: is infinite at 1/2, so it is capped below 1/3, where the skewness is still finite.
    #: Ablation: tail error.
    most_shape: float = 0.3


RULES = SobolRules()
#: The core numbers a scramble's points with 32 bits.
_MOST_POINTS = 2**32
#: If the time allows fewer than `_FEW_SAMPLES` samples, the scrambles are chosen so as to use
#: `_SHARE_OF_TIME` of it.
_FEW_SAMPLES, _SHARE_OF_TIME = 2**12, 0.95


class SobolTally(Tally):
    """A `Tally` of Sobol points, whose error bar comes from independent scrambles.

    Parameters
    ----------
    run, program, outputs, label
        As for `Tally`.
    budget : int, optional
        The size that it should end at. The scrambles are chosen so that doubling nears it.

    Examples
    --------
    >>> from quietmc.kit import Stage, draw
    >>> u = draw("uniform")
    >>> tally = SobolTally(Run(rng=1), Program(Stage([], [u], [u])))
    >>> tally.grow(wanted=8192, allowed=10_000), tally.count, bool(tally.stderr < 1e-5)
    (True, 8192, True)
    """

    def __init__(
        self,
        run: Run,
        program: Program,
        outputs: int | None = None,
        budget: int | None = None,
        *,
        label: int | None = None,
    ) -> None:
        super().__init__(run, program, outputs, label=label)
        in_time = _SHARE_OF_TIME * run.limits.in_time
        left = min(run.limits.left / program._runs, in_time)
        budget = budget and max(budget // program._runs, 2)
        if (not budget and left < RULES.scrambles) or in_time < min(
            budget or math.inf, _FEW_SAMPLES
        ):
            budget = max(int(left), 2)
        # Some number from 7 to 13, times a power of two, is within an eighth of any budget.
        fewest = RULES.scrambles - 1
        self.scrambles = budget // _power_below(budget / fewest) if budget else RULES.scrambles
        #: The standard error that the scrambles showed after each doubling.
        self._spreads: Floats = np.empty(0)

    def grow(self, wanted: float, allowed: float) -> bool:
        """Double the points, and say whether there was room for it.

        Parameters
        ----------
        wanted : float
            The size of the first batch. It is reached in three doublings, to see the error fall.
        allowed : float
            The number of samples in all not to pass.
        """
        points, allowed = self.count // self.scrambles, self._within_budget(allowed)
        goal = 2 * points or _power_below(min(wanted, allowed) / self.scrambles)
        if goal * self.scrambles > allowed or goal > _MOST_POINTS:
            return False
        first = self._first_in_time(goal * self.scrambles, self.scrambles) // self.scrambles
        first, before = _power_below(first), points
        # Under a deadline, or to choose whose extremes to keep, each batch is looked at in turn.
        batches, in_turn = list[Samples](), self.run.max_seconds < math.inf or self._is_wide
        while points < goal:
            size = points or max(goal // 4 if first == goal else first, 1)
            batches.append(self._stream.sobol(size, self.scrambles, first=points))
            if in_turn and not self._added_in_time(batches.pop()):
                break
            points += size
        if batches:
            self._add(*batches)
        return points > before

    def _take(self, batches: Sequence[Samples], tables: Sequence[Floats], whole: Moments) -> None:
        earlier = self.moments.table if self.count else None
        each = list(itertools.accumulate(tables, _core.merge, initial=earlier))[-len(tables) :]
        means = np.array([table[1] for table in each])
        gaps = means - means[:, :1]
        gaps -= gaps.sum(axis=1, keepdims=True) / self.scrambles
        spreads = np.hypot.reduce(gaps, axis=1) / math.sqrt(self.scrambles * self.freedom)
        self._spreads = np.concatenate([self._spreads, spreads]) if self.count else spreads
        super()._take(batches, tables, whole)

    @property
    def noise(self) -> Floats:
        """The spread of the scrambles, unless it has fallen further than it could but by luck."""
        return self._noise

    @functools.cached_property
    def _noise(self) -> Floats:
        recent = self._recent[-1 - RULES.memory :]
        ages = np.arange(len(recent) - 1, 0, -1)[:, np.newaxis]
        carried = (recent[:-1] * 2.0 ** (-ages * self._rates)).sum(axis=0)
        expected = RULES.discount / max(len(ages), 1) * carried
        return np.asarray(np.maximum(np.maximum(recent[-1], expected), self.tail_error))

    @property
    def tail_error(self) -> Floats:
        """The error that each scramble's most extreme point brings.

        Where that dominates, the scrambles are skewed, and agree best when they all fall short.
        With m scrambles, the m most extreme values are taken to follow a generalised Pareto law of
        shape ξ and scale σ, whose standard deviation is σ / ((1 - ξ) √(1 - 2ξ)). Pickands's
        estimator gives ξ and σ from the values of rank m, 4m and 16m, which are better known.
        """
        scrambles = self.scrambles
        # A small sample has no 16m values in its tail, and takes the ranks m, 2m and 4m.
        factor = 4 if 16 * scrambles < min(self.count // 2, EXTREMES) else 2
        ranks = [scrambles, factor * scrambles, factor**2 * scrambles]
        if ranks[-1] >= self.count:
            return np.zeros(self.outputs)
        outer, middle, inner = self._ranked("value", ranks).transpose(2, 0, 1)
        with np.errstate(all="ignore"):
            shape = np.log((outer - middle) / (middle - inner)) / math.log(factor)
        # A uniform law has the shape -1, and the offset keeps the formula off 0/0.
        shape = (
            np.minimum(np.maximum(np.where(np.isnan(shape), 0, shape), -1), RULES.most_shape) + 1e-9
        )
        scale = (outer - middle) * shape / (1 - float(factor) ** -shape)
        upper, lower = scale / ((1 - shape) * np.sqrt(1 - 2 * shape))
        return np.asarray(np.hypot(upper, lower) * math.sqrt(scrambles) / self.count)

    @property
    def freedom(self) -> int:
        """One less than the number of scrambles."""
        return self.scrambles - 1

    @property
    def rate(self) -> float:
        """The power at which the slowest output's error has lately fallen."""
        return float(self._rates.min())

    def _forget(self) -> None:
        super()._forget()
        for name in ("_rates", "_noise"):
            vars(self).pop(name, None)

    @property
    def _recent(self) -> Floats:
        return self._spreads[-RULES.sizes_for_rate :, self._slices["value"]]

    @functools.cached_property
    def _rates(self) -> Floats:
        recent = self._recent
        if len(recent) < 2:
            return np.full(self.outputs, IID_RATE)
        least = np.maximum(recent.max(axis=0) * RULES.least_share, 1e-300)
        logs = np.log2(np.maximum(recent, least))
        ages = np.arange(len(recent)) - (len(recent) - 1) / 2
        slopes = -(ages @ logs) / (ages @ ages)
        return np.asarray(np.minimum(np.maximum(slopes, IID_RATE), RULES.fastest_rate))


def _power_below(number: float) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)
