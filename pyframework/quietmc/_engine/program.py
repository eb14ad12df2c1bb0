"""Programs: graphs compiled to run natively on many samples."""

import copy
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from quietmc import _core
from quietmc._base.deadline import OutOfTimeError
from quietmc._base.errors import InputError
from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._engine.job import Code, Job, summarised
from quietmc._engine.lowering import Lowering
from quietmc._engine.moments import Moments
from quietmc._engine.samples import Samples
from quietmc._engine.schedule import Schedule
from quietmc._graph.expr import Expr, Operand, as_expr, parts_of
from quietmc._graph.operations import ANYTHING, Range
from quietmc._graph.ranges import ranges

#: What a point is taken to cost in a callback on arrays, and in one on single points. No
#: decision may depend on the clock, so these are guesses, in units of one native addition.
_CALLBACK_COST = {True: 1000, False: 300_000}
#: A state's range may grow this often before it is taken to have no end. One that merely keeps a
#: bounded value has settled by then.
_ROUNDS_TO_SETTLE = 2


#: A list of outputs, or such lists by name.
Outputs: TypeAlias = Sequence[Expr] | Mapping[str, Sequence[Expr]]


class NotFiniteError(InputError):
    """A program gave NaN or an infinity."""


@dataclass(frozen=True)
class Failure:
    """The first sample of a block on which a stage gave NaN or an infinity.

    Attributes
    ----------
    repeat : int
        The repeat of the stage in which it happened, from zero.
    inputs : sequence of float
        The values of the stage's inputs, followed by those of its draws.
    outputs : sequence of float
    """

    repeat: int
    inputs: Sequence[float]
    outputs: Sequence[float]

    @property
    def output(self) -> int:
        """The number of the first output that is not finite."""
        return int(np.argmin(np.isfinite(self.outputs)))

    @property
    def value(self) -> float:
        """The value of that output."""
        return self.outputs[self.output]


def describe_point(variables: Sequence[Expr], values: Sequence[float]) -> str:
    """Return a point as a message should show it.

    Parameters
    ----------
    variables : sequence of Expr
        Only the first 12 are shown.
    values : sequence of float
        Any beyond the last variable are ignored, so `Failure.inputs` can be given whole.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> describe_point([variable("x"), variable("v")], [1.5, -0.25])
    'x = 1.5, v = -0.25'
    """
    pairs = [f"{x.detail} = {value:.6g}" for x, value in zip(variables, values, strict=False)]
    return ", ".join(pairs[:12]) + (", ..." if len(pairs) > 12 else "")


@stored(
    "stage",
    *("inputs", "outputs", "draws", "repeats", "clock"),
    *("pending", "passes", "directions", "holds_first", "times", "stops"),
)
@dataclass(frozen=True)
class Stage:
    """One link of a `Program`.

    Attributes
    ----------
    inputs : sequence of Expr
        Variables that take the outputs of the stage before, or the data in the first stage.
    outputs : sequence of Expr
        Functions of the inputs, the draws and the clock.
    draws : sequence of Expr
        Random variables from `draw`, drawn anew on each repeat, in this order.
    repeats : int
        How often the stage runs, each time on its own outputs.
    clock : Expr, optional
        A variable that counts the repeats from zero.
    explain : callable, optional
        Turns a `Failure` into the message of an `InputError`.
    pending : Expr, optional
        One of the inputs. While its next value is positive for any sample, a repeat takes another
        pass, on its own outputs and the same draws. That must leave the other samples as they are.
    passes : float, default 1
        About how many passes a repeat takes, for `Program.cost`.
    directions : ndarray, shape (n, repeats, normal draws), optional
        The first Sobol dimension moves the normal draws along the first of these, the second along
        what is new in the second, and so on. That changes no law.
    holds_first : bool, default False
        Whether the normal draws are instead conditioned to have no part along the first direction.
        Over 128 of them come in segments, and it is then the direction's mean on each that counts.
    times : ndarray, shape (repeats + 1,), optional
        When each repeat starts, and then when the last ends, if they differ in length. The first
        Sobol dimensions then still set the ends of the Brownian motions. That changes no law.
    stops : sequence of Expr, optional
        For paths that may stop. Each then draws its own random numbers, so it need not keep its
        place among the others. If this lists any inputs, a path is left alone once they are all 1.
        No repeat may then change them, or anything that a later stage reads.
    """

    inputs: Sequence[Expr]
    outputs: Sequence[Operand]
    draws: Sequence[Expr] = ()
    repeats: int = 1
    clock: Expr | None = None
    explain: Callable[[Failure], str] | None = field(default=None, repr=False)
    pending: Expr | None = None
    passes: float = 1.0
    directions: Floats | None = field(default=None, repr=False, compare=False)
    holds_first: bool = False
    times: Floats | None = None
    stops: Sequence[Expr] | None = None


@dataclass(frozen=True)
class AdjointStage(Stage):
    """A stage of a reverse sweep."""

    #: The number of an earlier stage, whose passes this one goes back through, the last first. Its
    #: inputs then end with that stage's inputs and draws, as they were on each pass.
    reverses: int | None = None
    #: How many pairs of outputs come last. Each names one of a sample's sums, and adds to it.
    deposits: int = 0
    #: For the last stage, how many of its last inputs are those sums.
    sums: int = 0


def _layout_of(stage: Stage) -> tuple[list[float], list[list[float]], bool]:
    times = [] if stage.times is None else stage.times.tolist()
    directions = () if stage.directions is None else stage.directions
    return times, [direction.ravel().tolist() for direction in directions], stage.holds_first


def _adjoint_of(stage: Stage, stages: Sequence[Stage]) -> tuple[int | None, int, int, int] | None:
    if not isinstance(stage, AdjointStage):
        return None
    earlier = None if stage.reverses is None else stages[stage.reverses]
    recalled = len(earlier.inputs) + len(earlier.draws) if earlier else 0
    return stage.reverses, recalled, stage.deposits, stage.sums


class Program:
    """Stages compiled once, to run on any samples with the same bits on any number of threads.

    Tables are read when the program runs, so it can be compiled before they are filled in.

    Parameters
    ----------
    *stages : Stage
        Each feeds the next.
    names : mapping of str to int, optional
        Names for the last stage's outputs, in order, each with how many it has. A `Tally` reads
        them: ``{"value": 2, "plain": 2}`` is two controlled payoffs and then the two without.
    require_finite : bool, default True
        Whether NaN or an infinity from any stage raises `InputError`.

    Examples
    --------
    >>> from quietmc.kit import Run, draw
    >>> z = draw("normal")
    >>> square = Program(Stage(inputs=[], outputs=[z * z], draws=[z]))
    >>> square.moments(Run(rng=1).stream().take(10**6)).mean.round(1)
    array([1.])
    """

    #: If it serves only some values of its parameters, the `Variants` that it is one of.
    _variants: Any = None

    def __init__(
        self, *stages: Stage, names: Mapping[str, int] | None = None, require_finite: bool = True
    ) -> None:
        self.stages, self._require_finite = stages, require_finite
        #: Where the outputs of each name are.
        self.output_slices = _slices(names, len(stages[-1].outputs)) if names else {}
        lowering = Lowering()
        flat = []
        self._schedules: list[Schedule] = []
        self._known_schedules: list[Floats] | None = None
        #: The parameters that do not have their usual values.
        self._values: Mapping[Expr, float] = {}
        #: The programs of its derivatives, by the parameters that they are taken by.
        self._derived: dict[tuple[Expr, ...], Program] = {}
        calling = 0.0
        for stage in stages:
            inputs = [*stage.inputs, *stage.draws]
            is_once = stage.repeats == 1 and stage.pending is None and stage.clock is None
            may_loop = is_once and stage is stages[-1]
            nodes, scheduled = lowering.flatten(inputs, stage.outputs, may_loop=may_loop)
            laws = [x.detail for x in stage.draws]
            passes = None if stage.pending is None else (inputs.index(stage.pending), stage.passes)
            stops = None if stage.stops is None else list(map(inputs.index, stage.stops))
            extras = passes, _layout_of(stage), _adjoint_of(stage, stages), stops
            flat.append((len(inputs), nodes, laws, stage.repeats, *extras))
            self._schedules.append(Schedule(scheduled, stage.clock, stage.repeats))
            if lowering.callbacks:
                calls = [call.detail for call in parts_of(map(as_expr, stage.outputs), ["call"])]
                a_pass = sum(_CALLBACK_COST[call.vectorized] for call in calls)
                calling += stage.repeats * stage.passes * a_pass
        self._code = Code(flat, len(stages[-1].outputs))
        self._tables, self._callbacks = list(lowering.tables), list(lowering.callbacks)
        #: About the work on one sample, in units of one native addition.
        self.cost: float = self._code.compiled.cost + calling

    @property
    def _is_black_box(self) -> bool:
        """Whether the user marked a function in it as a simulator."""
        return any(callback.marked for callback in self._callbacks)

    @functools.cached_property
    def _runs(self) -> int:
        """How often a sample ends by calling one black box, and at least 1."""
        return runs_in(map(as_expr, self.stages[-1].outputs)) if self._is_black_box else 1

    @property
    def native(self) -> bool:
        """Whether it runs without calling back into Python."""
        return not self._callbacks

    def moments(self, samples: Samples) -> Moments:
        """Return a summary of each output.

        Parameters
        ----------
        samples : Samples
            They need a column of data for each input of the first stage.
        """
        return self._moments(samples, None)

    def _moments(self, samples: Samples, watched: Sequence[int] | None) -> Moments:
        """Return it with the extremes of only some outputs, or of all."""
        return self._in_batches([samples], watched)[1]

    def _in_batches(
        self,
        batches: Sequence[Samples],
        watched: Sequence[int] | None,
        kept: Sequence[_core.KeptDraws | None] = (),
    ) -> tuple[list[Floats], Moments]:
        """Return the table of each batch, and the summary of them all."""
        with self.job(batches[0]) as first:
            first = first._replace(watched=None if watched is None else tuple(watched))
            jobs = [first._replace(samples=batch) for batch in batches]
            runner = first.samples.runner
            if runner and any(map(runner.takes, jobs)):
                parts = [runner.moments(x) if runner.takes(x) else summarised([x])[1] for x in jobs]
                return [part.table for part in parts], functools.reduce(Moments.__add__, parts)
            for number, draws in enumerate(kept):
                jobs[number] = jobs[number]._replace(kept=draws)
            return summarised(jobs)

    def _at(self, values: Mapping[Expr, float]) -> "Program":
        """Return it with other values for some parameters. Nothing is compiled again."""
        other = copy.copy(self)
        other._values, other._known_schedules = values, None
        vars(other).pop("_ranges", None)
        return other

    def values(self, samples: Samples) -> Floats:
        """Return the outputs, with shape (outputs, samples).

        Parameters
        ----------
        samples : Samples
            They need a column of data for each input of the first stage.
        """
        with self.job(samples) as job:
            return (
                samples.runner.values(job)
                if samples.runner and samples.runner.takes(job)
                else job.values()
            )

    def record(self, samples: Samples, out: Floats) -> None:
        """Write the outputs of every repeat of every stage to an array.

        Parameters
        ----------
        samples : Samples
        out : ndarray, shape (frames, outputs, samples)
            It has a frame for each repeat of each stage, in order. An array with only one frame
            gets the final outputs. Outputs past the array's last are left out.
        """
        with self.job(samples) as job:
            if samples.runner and samples.runner.takes(job):
                samples.runner.record(job, out)
            else:
                _core.collect(job, out)

    def _values_at_draws(self, draws: Samples) -> Floats:
        """Return a program of one stage at draws that are given as data. NaN is no error."""
        ((inputs, nodes, _, *rest),) = self._code.stages
        other = copy.copy(self)
        other._code = Code([(inputs, nodes, [], *rest)], self._code.outputs)
        other._require_finite = False
        return other.values(draws)

    @functools.cached_property
    def _ranges(self) -> list[Range]:
        """An interval that holds each output, whatever is drawn."""
        if any(isinstance(stage, AdjointStage) for stage in self.stages):
            return [ANYTHING] * len(self.stages[-1].outputs)
        known = [ANYTHING] * len(self.stages[0].inputs)
        for stage, schedule in zip(self.stages, self._schedules, strict=True):
            outputs, values = list(map(as_expr, stage.outputs)), schedule.values_of(self._values)
            common = {
                x: (value, value) for x, value in zip(schedule.parameters, values, strict=True)
            }
            common |= {} if stage.clock is None else {stage.clock: (0.0, stage.repeats)}
            for rounds in itertools.count():
                output_ranges = ranges(
                    outputs, dict(zip(stage.inputs, known, strict=True)) | common
                )
                widened = _joined if rounds < _ROUNDS_TO_SETTLE else _unbounded
                wider = list(map(widened, known, output_ranges))
                if (stage.repeats == 1 and stage.pending is None) or wider == known:
                    break
                known = wider
            known = output_ranges
        return known

    def _scheduled(self) -> list[Floats]:
        """Return what each stage has scheduled. Only tables can change it."""
        if self._known_schedules is None or any(schedule.tables for schedule in self._schedules):
            self._known_schedules = [schedule.at(self._values) for schedule in self._schedules]
        return self._known_schedules

    @contextmanager
    def job(self, samples: Samples) -> Iterator[Job]:
        """Return a context manager that gives the native core's job for some samples.

        Within it, a value that is not finite raises `NotFiniteError` with the stage's explanation.

        Parameters
        ----------
        samples : Samples
        """
        try:
            tables = [table.values.ravel() for table in self._tables]
            yield Job(
                self._code,
                self._scheduled(),
                tables,
                self._callbacks,
                samples,
                self._require_finite,
                self.cost,
            )
        except _core.OutOfTimeError:
            raise OutOfTimeError("sampling") from None
        except _core.NotFiniteError as error:
            stage, failure = self.stages[error.args[0]], Failure(*error.args[1:])
            if stage.explain:
                raise NotFiniteError(stage.explain(failure)) from None
            point = describe_point(stage.inputs, failure.inputs)
            raise NotFiniteError(
                f"A function must be finite, but is {failure.value} at {point}."
            ) from None


def calls_black_box(functions: Iterable[Expr]) -> bool:
    """Say whether any of some functions does."""
    return any(call.detail.marked for call in parts_of(functions, ["call"]))


def runs_in(functions: Iterable[Expr]) -> int:
    """Return the most calls that some functions make to one black box, and at least 1."""
    calls = Counter(call.detail for call in parts_of(functions, ["call"]) if call.detail.marked)
    return max(calls.values(), default=1)


def _joined(old: Range, new: Range) -> Range:
    return min(old[0], new[0]), max(old[1], new[1])


def _unbounded(old: Range, new: Range) -> Range:
    """Return the range of a state that may move any distance past an end that it has passed."""
    (a, b), (c, d) = old, new
    return a if c >= a else 0.0 if c >= 0 else -np.inf, b if d <= b else np.inf


def _slices(names: Mapping[str, int], outputs: int) -> dict[str, slice]:
    ends = [0, *itertools.accumulate(names.values())]
    if ends[-1] != outputs:
        raise InputError(f"names must count the program's {outputs} outputs, got {shown(names)}.")
    return {name: slice(*span) for name, span in zip(names, itertools.pairwise(ends), strict=True)}


def flattened(outputs: Outputs) -> tuple[list[Expr], dict[str, int] | None]:
    """Return some outputs as one list, and the `names` for a `Program` if they have any."""
    if not isinstance(outputs, Mapping):
        return list(outputs), None
    counts = {name: len(group) for name, group in outputs.items()}
    return [output for group in outputs.values() for output in group], counts


def given(columns: Sequence[Floats]) -> Samples:
    """Return columns of data as samples."""
    return Samples(len(columns[0]), columns)


def evaluate(
    exprs: Sequence[Operand], variables: Sequence[Expr], columns: Sequence[Floats]
) -> Floats:
    """Return expressions at points, with shape (expressions, points). NaN is no error.

    Parameters
    ----------
    exprs : sequence of Expr or float
    variables : sequence of Expr
        All the variables and draws that the expressions depend on.
    columns : sequence of ndarray, each of shape (points,)
        The values of each variable. There must be at least one column.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> x = variable("x")
    >>> evaluate([x * x], [x], [np.array([2.0, 3.0])])
    array([[4., 9.]])
    """
    return Program(Stage(variables, exprs), require_finite=False).values(given(columns))
