"""Running averages with their standard errors."""

import copy
import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import require_integer
from quietmc._core import LANES
from quietmc._engine.moments import EXTREMES, Moments
from quietmc._engine.program import Program, Stage
from quietmc._engine.samples import Samples
from quietmc._graph.expr import variable
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.evidence import Evidence
from quietmc._sampling.run import Run

#: The power of the sample size at which the error of independent samples falls.
IID_RATE = 0.5
#: Two rounding errors, relative to the size of a function. They need not average out.
_ROUND_OFF = 2 * np.finfo(float).eps


@dataclass(frozen=True)
class JumpFloor:
    """The least standard error beside a jump, in units of the samples' range over their count.

    On a step of height J in one input, each of 8 scrambles has one point in the cell that holds
    the step. If that point falls on one side with chance p, all 8 miss that side with chance
    (1 - p)^8. They then agree exactly, and are all off by 8pJ/n. That chance is 2.5% at p = 0.37,
    so the standard error must be at least 8 × 0.37 / 2.36 = 1.25 in these units.
    """

    #: For a function that also varies smoothly, whose range overstates its jump. Ablation: jump
    #: floor.
    least: float = 0.8
    #: What is added for one with two values, whose range is its jump, to make 1.25.
    two_valued: float = 0.45


@dataclass(frozen=True)
class BatchSizes:
    """How independent samples are added. These set the cost of a run, and not its interval."""

    #: The variance is looked at again before the sample has grown past eight times its size.
    most_growth: float = 7
    #: At least this growth, so that the stopping test is not tried so often that luck passes it.
    least_growth: float = 1 / 8
    #: The forecast of the samples needed is noisy, and falling just short would cost a batch.
    overshoot: float = 1.05
    #: Progress is reported after `DEFAULT_WORK`, unless that is fewer samples than this.
    least_between_reports: int = 2**16
    #: Under `max_seconds`, a first batch of more work than this, about 10 ms, is taken in pieces.
    untimed_work: float = 1e8
    #: A batch that is cut off is lost, so each is planned to take this share of the time left.
    share_of_time: float = 0.8


@dataclass(frozen=True)
class Watching:
    """Whose extremes are kept. They cost ten times the moments, and only diagnostics read them."""

    #: All are kept if outputs <= most_outputs.
    most_outputs: int = 64
    #: Otherwise they are kept for this many, whose largest value holds most of the variance.
    watched: int = 16
    #: An output with fewer samples that count than this is in doubt anyway, and is not watched.
    least_counting: int = 20


WATCHING = Watching()
JUMP_FLOOR, BATCHES = JumpFloor(), BatchSizes()


class Tally(ABC):
    """The means of a program's outputs, on a sample that can grow.

    It reads two names among the outputs. "value" is what is averaged. "plain", if there is one, has
    the same means with no variance reduction: the gain is measured against it, and it is searched
    for rare events and heavy tails. Outputs of any other name are kept for `mean_of` and `sd_of`.

    A subclass may override `value`, `noise` and `freedom`, to estimate a function of the means.

    Parameters
    ----------
    run : Run
    program : Program
    outputs : int, optional
        For a program without names: its first so many outputs are "value", and its last so many
        are "plain". By default they are all both.
    label : int, optional
        Names its stream of random numbers, as for `Run.stream`.

    Attributes
    ----------
    count : int
        The samples so far.
    moments : Moments
        Of all the outputs, once it has grown.
    """

    moments: Moments
    _jumps: bool | NDArray[np.bool_] = False
    _is_discrete = False
    #: The seconds that a sample of the last batch took.
    _pace = 0.0
    _evidence = Evidence()

    def __init__(
        self, run: Run, program: Program, outputs: int | None = None, *, label: int | None = None
    ) -> None:
        self.run, self.program, self._slices = run, program, _slices(program, outputs)
        self.outputs: int = self._slices["value"].stop - self._slices["value"].start
        self.count = 0
        self._stream = run.stream(label)
        #: The samples that it has taken, in order.
        self._batches: tuple[Samples, ...] = ()

    @abstractmethod
    def grow(self, wanted: float, allowed: float) -> bool:
        """Take one batch, and say whether there was room for it.

        Parameters
        ----------
        wanted, allowed : float
            The number of samples in all to aim at, and the number not to pass.
        """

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
        return IID_RATE

    def mean_of(self, name: str) -> Floats:
        """Return the mean of each output of a name.

        Parameters
        ----------
        name : str
        """
        return self.moments.mean[self._slices[name]]

    def sd_of(self, name: str) -> Floats:
        """Return the standard deviation of one sample of each output of a name.

        Parameters
        ----------
        name : str
        """
        return self.moments.sd[self._slices[name]]

    def extremes_of(self, name: str) -> Floats:
        """Return `Moments.extremes` for the outputs of a name.

        Of over 64 outputs, all but the first rank come from an exponential tail through it.

        Parameters
        ----------
        name : str
        """
        return self._ranked(name, slice(EXTREMES))

    @property
    def _is_wide(self) -> bool:
        return self.outputs > WATCHING.most_outputs

    def _ends(self, name: str) -> Floats:
        """Return the greatest value of each output of a name, and the least negated."""
        return self.moments._ends[:, self._slices[name]]

    def _ranked(self, name: str, ranks: slice | Sequence[int]) -> Floats:
        """Return some ranks of `extremes_of`, counted from 0."""
        if not self._is_wide:
            return self.moments.extremes[:, self._slices[name]][..., ranks]
        ends, mean = self._ends(name), self.mean_of(name)
        scales = (ends - [mean, -mean]) / math.log(self.count + 1)
        depths = np.log1p(np.arange(EXTREMES)[ranks])
        return np.asarray(ends[..., np.newaxis] - scales[..., np.newaxis] * depths)

    def _watched_tails(self, name: str) -> tuple[Integers, Floats]:
        """Return which outputs of a name have true extremes, and those."""
        span, watched = self._slices[name], self.moments._watched
        if watched is None:
            return np.arange(self.outputs), self.moments.extremes[:, span]
        is_named = (span.start <= watched) & (watched < span.stop)
        return watched[is_named] - span.start, self.moments.extremes[:, is_named]

    def _counting(self, name: str) -> Floats:
        """Return a lower bound on how many samples of each output differ from any one value.

        If k of n do, the largest holds at least 1/k of the sum of squares. And if that value is an
        end of the range, at a distance d from the mean, then k ≥ n d²/(d² + variance).
        """
        mean, sd = self.mean_of(name), self.sd_of(name)
        near, far = np.sort(self._ends(name) - [mean, -mean], axis=0)
        with np.errstate(all="ignore"):
            from_end = np.where(near <= sd, (near / np.hypot(near, sd)) ** 2, 0)
            return np.where(sd > 0, self.count * np.maximum((sd / far) ** 2, from_end), 0)

    def _to_watch(self) -> list[int] | None:
        """Return the outputs of the program whose extremes the next batch keeps, if not all."""
        if not self._is_wide:
            return None
        if self.count:
            mean, sd = self.mean_of("plain"), self.plain_sd
            reach = (self._ends("plain") - [mean, -mean]).max(axis=0) / np.maximum(sd, 1e-300)
            reach *= self._counting("plain") >= WATCHING.least_counting
            chosen = np.argsort(-reach, kind="stable")[: WATCHING.watched]
        else:
            chosen = np.linspace(0, self.outputs - 1, WATCHING.watched).astype(int)
        starts = {
            span.start for span in self._slices.values() if span.stop - span.start == self.outputs
        }
        return sorted({start + k for start in starts for k in chosen.tolist()})

    @property
    def value(self) -> Floats:
        """The estimate of each mean."""
        return self.mean_of("value")

    @property
    def plain_sd(self) -> Floats:
        """The standard deviation of one plain sample."""
        return self.sd_of("plain")

    @property
    def plain_range(self) -> Floats:
        """The distance from the least plain sample to the greatest."""
        return (self.moments.max - self.moments.min)[self._slices["plain"]]

    @property
    def round_off(self) -> Floats:
        """The error that no number of samples can remove."""
        share = np.where(self.plain_sd > 0, _ROUND_OFF, 0) + self._evidence.rounding
        size = np.hypot(self.value, self.plain_sd)
        floor: Floats = share * size + self._evidence.systematic * self.plain_sd
        return floor + self._evidence.control_mean_error

    @functools.cached_property
    def stderr(self) -> Floats:
        """The standard error of each mean: the noise or the floor beside a jump, with round-off."""
        noise = self.noise
        # A callback cannot be seen into, so it may jump unless it was searched.
        is_hidden = not self.program.native and self.plain_range > self._evidence.continuous_within
        may_jump = self._is_discrete or is_hidden
        if np.logical_or(self._jumps, may_jump).any() or not noise.all():
            floor = _jump_floor(self.moments) / self.count
            # Scrambles that agree exactly on a function that varies have met a jump. So has a
            # callback that varies, but on no path changes with the step.
            has_met_jump = (noise == 0) & ((self.sd_of("value") == self.plain_sd) | is_hidden)
            noise = np.where(
                self._jumps | has_met_jump, np.maximum(noise, floor[self._slices["plain"]]), noise
            )
            noise = np.where(may_jump, np.maximum(noise, floor[self._slices["value"]]), noise)
        noise = np.hypot(noise, self._unseen + self._unvisited) + self._evidence.missed
        return np.hypot(noise, self.round_off)

    @property
    def _unvisited(self) -> Floats | float:
        """For an entry of a table that paths seldom read, what one visit to any entry can bring."""
        if not self.run._output_groups:
            return 0.0
        floor = np.zeros(self.outputs)
        for span in self.run._output_groups:
            floor[span] = np.abs(self._ends("value")[:, span]).max() / self.count
        depth = min(max(self.count // 2, 1), EXTREMES)
        if self._is_wide:
            return np.asarray(floor * (self._counting("value") < depth))
        return np.asarray(floor * ~self._ranked("value", [depth - 1])[..., 0].any(axis=0))

    @property
    def _unseen(self) -> Floats | float:
        """The mean distance by which values lie outside the range that the sample has met."""
        evidence, outputs = self._evidence, self._slices["value"]
        if evidence.outliers and outputs != evidence.changes:
            return evidence.outliers.error(functools.partial(self._ranked, "plain"), self.count)
        return evidence.unseen(outputs, self._ends("value"))

    def _reading(self, name: str) -> "Tally":
        """Return the tally as it stands, with the outputs of another name as its "value"."""
        if name not in self._readings:
            other = self._readings[name] = copy.copy(self)
            other._slices = {**self._slices, "value": self._slices[name]}
            other._forget()
        return self._readings[name]

    def _forget(self) -> None:
        """Drop what was worked out from the sample as it was."""
        vars(self).pop("stderr", None)
        self._readings: dict[str, Tally] = {}

    def _add_evidence(self, **evidence: Any) -> None:
        """Take in some fields of `Evidence`."""
        self._evidence = dataclasses.replace(self._evidence, **evidence)
        self._forget()

    def allow_for(self, *, jumps: bool | NDArray[np.bool_], discrete: bool = False) -> None:
        """Keep the error above what a jump that all samples straddle alike could hide.

        Parameters
        ----------
        jumps : bool or ndarray of bool
            Whether each output is known to jump. The range of "plain" bounds the jump.
        discrete : bool, default False
            Whether an input is discrete, so that even a smooth function jumps. The range of
            "value" then bounds what the control leaves of the jumps.
        """
        self._jumps, self._is_discrete = jumps & (not discrete), discrete
        self._forget()

    @property
    def _is_at_floor(self) -> bool:
        """Whether a floor holds every error up, so that they fall as one over the size."""
        return bool(np.all(self._jumps) and np.all(self.stderr > 1.001 * self.noise))

    def needed(self, stderr: Floats) -> float:
        """Return about how many samples in all would bring the errors down to a goal.

        Parameters
        ----------
        stderr : ndarray
            The goal for each output.
        """
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            excess = np.where(self.stderr == 0, 0, self.stderr / stderr)
            return float(self.count * np.max(excess) ** (1 / self.rate))

    def _within_budget(self, allowed: float) -> float:
        """Return a cap on the samples, lowered if each takes several runs of a black box."""
        runs = self.program._runs
        return min(allowed, self.count + self.run.limits.left / runs) if runs > 1 else allowed

    def _first_in_time(self, wanted: int, least: int) -> int:
        """Return the size to start at. Under `max_seconds` slow samples must show their pace."""
        is_dear = not self.program.native or wanted * self.program.cost > BATCHES.untimed_work
        # A native block takes as long however few of its lanes are used.
        least = max(least, LANES) if self.program.native else least
        return min(least, wanted) if is_dear and self.run.max_seconds < math.inf else wanted

    def _added_in_time(self, samples: Samples) -> bool:
        """Take the samples in, unless there are some already and these would take too long."""
        limits, before = self.run.limits, self.count
        began = limits.elapsed
        if before and began + self._pace * samples.count > limits.seconds:
            return False
        with limits.attempt() if before else nullcontext():
            self._add(samples)
        self._pace = (limits.elapsed - began) / samples.count
        return self.count > before

    def _add(self, *batches: Samples, program: Program | None = None) -> None:
        self._take(batches, *(program or self.program)._in_batches(batches, self._to_watch()))

    def _take(self, batches: Sequence[Samples], tables: Sequence[Floats], whole: Moments) -> None:
        """Take some batches in, from the table of each and the summary of them all."""
        self.moments = self.moments + whole if self.count else whole
        count = sum(batch.count for batch in batches)
        self.count, self._batches = self.count + count, (*self._batches, *batches)
        self._forget()
        self.run.spend(count * self.program._runs)


class IidTally(Tally):
    """A `Tally` of independent samples. Its standard error is their standard deviation over √n.

    Parameters
    ----------
    run, program, outputs, label
        As for `Tally`.

    Examples
    --------
    >>> from quietmc.kit import Stage, draw
    >>> u = draw("uniform")
    >>> pair = Stage([], [(u * u + (1 - u) ** 2) / 2, u * u], [u])
    >>> tally = IidTally(Run(rng=1), Program(pair, names={"value": 1, "plain": 1}))
    >>> tally.grow(wanted=1024, allowed=1000), tally.count
    (True, 1000)
    >>> (tally.plain_sd / tally.sd_of("value")).round()
    array([4.])
    """

    def grow(self, wanted: float, allowed: float) -> bool:
        """Take one batch, and say whether there was room for it.

        Parameters
        ----------
        wanted, allowed : float
            The number of samples in all to aim at, and the number not to pass.
        """
        sizes, count, allowed = BATCHES, self.count, self._within_budget(allowed)
        between_reports = max(
            DEFAULT_WORK / self.program.cost, count / 2, sizes.least_between_reports
        )
        most = min(sizes.most_growth * count or wanted, between_reports)
        missing = max(sizes.overshoot * wanted - count, sizes.least_growth * count)
        batch = int(min(LANES * math.ceil(min(missing, most) / LANES), allowed - count))
        goal = count + batch
        while self.count < goal:
            size = goal - self.count
            if self.run.max_seconds < math.inf:
                size = self._next_in_time(size) if self.count else self._first_in_time(size, 2)
            if size < 1 or not self._added_in_time(self._stream.take(size)):
                break
        return self.count > count

    def _next_in_time(self, wanted: int) -> int:
        seconds = self.run.max_seconds - self.run.seconds
        in_time = BATCHES.share_of_time * seconds / max(self._pace, 1e-12)
        return int(min(wanted, BATCHES.most_growth * self.count, in_time))

    def record(self, samples: Samples) -> Floats:
        """Take these samples in, and also return the program's outputs on them.

        Parameters
        ----------
        samples : Samples
            Independent ones, from `Stream.take`.
        """
        values = self.program.values(samples)
        columns = [variable("output") for _ in values]
        self._add(samples.with_data(list(values)), program=Program(Stage(columns, columns)))
        return values

    @property
    def noise(self) -> Floats:
        """The standard deviation over the root of the sample size."""
        return self.sd_of("value") / math.sqrt(self.count)

    @property
    def freedom(self) -> int:
        """One less than the sample size."""
        return self.count - 1


def _slices(program: Program, outputs: int | None) -> dict[str, slice]:
    """Return where each name is, with "value" standing in for a missing "plain"."""
    if not program.output_slices:
        total = len(program.stages[-1].outputs)
        count = total if outputs is None else require_integer("outputs", outputs, at_most=total)
        return {"value": slice(0, count), "plain": slice(total - count, total)}
    if "value" not in program.output_slices:
        raise InputError(f"A tally needs outputs named 'value', got {list(program.output_slices)}.")
    slices = {"plain": program.output_slices["value"], **program.output_slices}
    values, plain = (slices[name].stop - slices[name].start for name in ("value", "plain"))
    if values != plain:
        raise InputError(f"A tally needs a 'plain' for each 'value', got {plain} for {values}.")
    return slices


def _jump_floor(moments: Moments) -> Floats:
    """Return the `JumpFloor` times each output's range.

    How nearly a function has two values is its variance over Bhatia and Davis's bound, which is
    (mean - least) × (greatest - mean).
    """
    below, above = moments.mean - moments.min, moments.max - moments.mean
    with np.errstate(all="ignore"):
        two_valued = np.minimum(np.fmax(moments.sd / below * moments.sd / above, 0), 1)
    return np.asarray((JUMP_FLOOR.least + JUMP_FLOOR.two_valued * two_valued) * (below + above))
