"""Running averages with their standard errors, on independent samples or Sobol points."""

import functools
import math
from abc import ABC, abstractmethod

import numpy as np

from quietmc._base.types import Floats
from quietmc._core import LANES
from quietmc._engine.moments import Moments
from quietmc._engine.program import Program, Stage
from quietmc._engine.samples import Samples
from quietmc._graph.expr import variable
from quietmc._sampling.run import DEFAULT_WORK, Run

#: Fewer scrambles give too vague an error bar, and more waste the points' evenness.
SCRAMBLES = 8
#: The error of scrambled points falls as a power of their number, between these two.
_SLOWEST, _FASTEST = 0.5, 1.5
#: Rounding errors of this size relative to a function need not average out.
_ROUND_OFF = 2 * np.finfo(float).eps


class Tally(ABC):
    """The means of a program's first outputs, on a sample that can grow.

    Parameters
    ----------
    run : Run
    program : Program
        If it has more outputs than `outputs`, the last ones are the plain samples that the
        variance reduction is measured against.
    outputs : int
    label : int, optional
        Names its stream of random numbers, as for `Run.stream`.
    """

    moments: Moments
    _jumps = _is_discrete = False

    def __init__(
        self, run: Run, program: Program, outputs: int, *, label: int | None = None
    ) -> None:
        self.run, self.program, self.outputs = run, program, outputs
        self.count = 0
        self._stream = run.stream(label)

    @abstractmethod
    def grow(self, wanted: float, allowed: float) -> bool:
        """Take one batch toward `wanted` samples in all, and say whether `allowed` let it."""

    @property
    @abstractmethod
    def noise(self) -> Floats:
        """The standard error, round-off apart."""

    @property
    @abstractmethod
    def freedom(self) -> int:
        """The degrees of freedom of the standard error."""

    @property
    def rate(self) -> float:
        """The power of the sample size at which the error falls."""
        return _SLOWEST

    @property
    def value(self) -> Floats:
        """The estimate of each mean."""
        return self.moments.mean[: self.outputs]

    @property
    def plain_sd(self) -> Floats:
        """The standard deviation of one plain sample."""
        return self.moments.sd[-self.outputs :]

    @property
    def plain_range(self) -> Floats:
        """The distance from the least plain sample to the greatest."""
        return (self.moments.max - self.moments.min)[-self.outputs :]

    @property
    def round_off(self) -> Floats:
        """The error that no number of samples can remove."""
        size = np.where(self.plain_sd > 0, np.hypot(self.value, self.plain_sd), 0)
        floor: Floats = _ROUND_OFF * size
        return floor

    @functools.cached_property
    def stderr(self) -> Floats:
        """The standard error of each mean."""
        noise = self.noise
        if self._jumps or self._is_discrete or not noise.all():
            swing = _crossing(self.moments) / self.count
            is_flat = (noise == 0) & (self.moments.sd[: self.outputs] == self.plain_sd)
            noise = np.maximum(noise, swing[-self.outputs :] * (self._jumps | is_flat))
            noise = np.maximum(noise, swing[: self.outputs] * self._is_discrete)
        return np.hypot(noise, self.round_off)

    def allow_for(self, *, jumps: bool, discrete: bool = False) -> None:
        """Keep the error above what a jump that all samples straddle alike could hide.

        `jumps` says that the function is known to jump. With `discrete` inputs, even a smooth
        function does, and what its control leaves shows by how much.
        """
        self._jumps, self._is_discrete = jumps and not discrete, discrete
        vars(self).pop("stderr", None)

    def needed(self, stderr: Floats) -> float:
        """Return about how many samples in all would bring the errors down to these."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            excess = np.where(self.stderr == 0, 0, self.stderr / stderr)
            return float(self.count * np.max(excess) ** (1 / self.rate))

    def _add(self, samples: Samples, program: Program | None = None) -> None:
        fresh = (program or self.program).moments(samples)
        self.moments = self.moments + fresh if self.count else fresh
        self.count += samples.count
        vars(self).pop("stderr", None)
        self.run.spend(samples.count)


class Independent(Tally):
    """A `Tally` of independent samples.

    Examples
    --------
    >>> from quietmc.kit import Stage, draw
    >>> u = draw("uniform")
    >>> tally = Independent(Run(rng=1), Program(Stage([], [u], [u])), outputs=1)
    >>> tally.grow(wanted=1024, allowed=1000), tally.count
    (True, 1000)
    """

    def grow(self, wanted: float, allowed: float) -> bool:
        """Take up to seven times as many again, so that the variance is looked at in between."""
        most = min(
            7 * self.count or wanted, max(DEFAULT_WORK / self.program.cost, self.count / 2, 2**16)
        )
        batch = LANES * math.ceil(
            min(max(1.05 * wanted - self.count, self.count / 8), most) / LANES
        )
        batch = int(min(batch, allowed - self.count))
        if batch > 0:
            self._add(self._stream.take(batch))
        return batch > 0

    def record(self, samples: Samples) -> Floats:
        """Take these samples in, and also return the program's outputs on them."""
        values = self.program.values(samples)
        columns = [variable("output") for _ in values]
        self._add(samples.with_data(list(values)), Program(Stage(columns, columns)))
        return values

    @property
    def noise(self) -> Floats:
        """The standard deviation over the root of the sample size."""
        return self.moments.sd[: self.outputs] / math.sqrt(self.count)

    @property
    def freedom(self) -> int:
        """One less than the sample size."""
        return self.count - 1


class Scrambled(Tally):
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
    >>> tally = Scrambled(Run(rng=1), Program(Stage([], [u], [u])), outputs=1)
    >>> tally.grow(wanted=8192, allowed=10_000), tally.count, bool(tally.stderr < 1e-5)
    (True, 8192, True)
    """

    def __init__(
        self,
        run: Run,
        program: Program,
        outputs: int,
        budget: int | None = None,
        *,
        label: int | None = None,
    ) -> None:
        super().__init__(run, program, outputs, label=label)
        fewest, left = SCRAMBLES - 1, (run.budget or 10**9) - run.evaluations
        budget = budget or (max(left, 2) if left < SCRAMBLES else None)
        self.scrambles = budget // _power_below(budget / fewest) if budget else SCRAMBLES
        #: The standard error that the scrambles showed after each doubling.
        self._seen: list[Floats] = []

    def grow(self, wanted: float, allowed: float) -> bool:
        """Double the points. A first batch doubles up to `wanted`, to see the error fall."""
        points = self.count // self.scrambles
        goal = 2 * points or _power_below(min(wanted, allowed) / self.scrambles)
        if goal * self.scrambles > allowed or goal > 2**32:
            return False
        while points < goal:
            batch = points or max(goal // 4, 1)
            self._add(self._stream.sobol(batch, self.scrambles, first=points))
            self._seen.append(
                self.moments.between[: self.outputs] / math.sqrt(self.count * self.freedom)
            )
            points += batch
        return True

    @property
    def noise(self) -> Floats:
        """The spread of the scrambles, unless it fell further than it could but by luck.

        A few scrambles often agree by chance, above all beside a jump. Stopping at the first
        such moment would spoil the coverage, so the smaller samples vouch for the larger.
        """
        fall = 2.0 ** -np.maximum(self._rates, 0.75)
        vouched = [0.8 * seen * fall**age for age, seen in enumerate(self._seen[-2:-5:-1], 1)]
        earlier = np.mean(vouched, axis=0) if vouched else 0.0
        return np.maximum(np.maximum(self._seen[-1], earlier), self.tail_error)

    @property
    def tail_error(self) -> Floats:
        """The error that each scramble's most extreme point brings.

        Where that dominates, the scrambles are skewed, and agree best when they all fall short.
        The many points just inside it say how far it can reach, as a Pareto tail.
        """
        ranks = [self.scrambles, 4 * self.scrambles, 16 * self.scrambles]
        if ranks[-1] >= min(self.count // 2, self.moments.extremes.shape[-1]):
            ranks = [self.scrambles, 2 * self.scrambles, 4 * self.scrambles]
        if ranks[-1] >= self.count:
            return np.zeros(self.outputs)
        top, inner, innermost = np.moveaxis(self.moments.extremes[:, : self.outputs, ranks], -1, 0)
        near, far, factor = top - inner, inner - innermost, ranks[1] / ranks[0]
        with np.errstate(all="ignore"):
            shape = np.clip(np.nan_to_num(np.log(near / far) / math.log(factor)), -1, 0.3) + 1e-9
        spread = near * shape / (1 - factor**-shape) / ((1 - shape) * np.sqrt(1 - 2 * shape))
        return np.asarray(np.hypot(*spread) * math.sqrt(self.scrambles) / self.count)

    @property
    def freedom(self) -> int:
        """One less than the number of scrambles."""
        return self.scrambles - 1

    @property
    def rate(self) -> float:
        """The power at which the slowest output's error has lately fallen."""
        return float(self._rates.min())

    @property
    def _rates(self) -> Floats:
        recent = np.array(self._seen[-6:])
        if len(recent) < 2:
            return np.full(self.outputs, _SLOWEST)
        logs = np.log2(np.maximum(recent, np.maximum(recent.max(axis=0) * 2.0**-8, 1e-300)))
        ages = np.arange(len(recent)) - (len(recent) - 1) / 2
        rates: Floats = np.clip(-(ages @ logs) / (ages @ ages), _SLOWEST, _FASTEST)
        return rates


def _crossing(moments: Moments) -> Floats:
    """Return the least error in a sum beside a jump: about one sample on the wrong side.

    The range overstates the jump unless there are only two values, which is when the variance
    reaches Bhatia and Davis's bound.
    """
    below, above = moments.mean - moments.min, moments.max - moments.mean
    with np.errstate(all="ignore"):
        two_valued = np.clip(np.nan_to_num(moments.sd / below * moments.sd / above), 0, 1)
    return np.asarray((0.8 + 0.45 * two_valued) * (below + above))


def _power_below(number: float) -> int:
    return 1 << max(int(number).bit_length() - 1, 0)
