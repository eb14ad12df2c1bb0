"""One call's options, random streams and ledger."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from quietmc._base.deadline import Deadline, under
from quietmc._base.errors import InputError, warn
from quietmc._base.public import require_known
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, require_number, require_path
from quietmc._engine.program import Program
from quietmc._engine.samples import Samples, Stream, all_cores
from quietmc._parts.call import RUN_OPTIONS
from quietmc._runtime.checkpoint import Checkpoint
from quietmc._runtime.dispatcher import Dispatcher
from quietmc._runtime.identity import Identity
from quietmc._runtime.runner import Runner
from quietmc._sampling.budget import Budget
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import Estimate, Quantity
from quietmc._sampling.options import listener_of, require_confidence, seed_of
from quietmc._sampling.progress import Bar, describe

_Result = TypeVar("_Result", bound=Estimate)
_in_progress: ContextVar[Run | None] = ContextVar("run", default=None)


class Trial:
    """Where a run stood when some work began."""

    def __init__(self, run: Run) -> None:
        self._run, self._spent, self.warnings = run, run.evaluations, len(run.warnings)
        self._records = len(run.history)
        #: The work from which a technique that was too expensive to build would be worth it.
        self.patience = math.inf
        #: If the work was stopped for that reason, what it had cost or was sure to.
        self.outgrown = 0.0

    def withdraw(self, *, refund: bool = False) -> None:
        """Forget that work's warnings and history, and with a `refund` its evaluations too."""
        run = self._run
        del (
            run.warnings[self.warnings :],
            run._doubts[self.warnings :],
            run.history[self._records :],
        )
        if refund:
            run.spend(self._spent - run.evaluations)


class Run:
    """What an algorithm may spend, the random numbers it spends it on, and what it has spent.

    Use it in a ``with`` block, which holds all work to `max_seconds`, and then closes the progress
    bar and the checkpoint.

    Parameters
    ----------
    algorithm : str
        The name of the algorithm that the user asked for.
    **options
        The run options of the public calls.

    Attributes
    ----------
    atol, rtol : float
        Zero if the user did not give one.
    confidence : float
    seed, workers : int
    limits : Budget
        What may be spent, and what has been.
    history : list of dict
    warnings : list of str

    Examples
    --------
    >>> run = Run(budget=1000, rng=7)
    >>> run.spend(300)
    >>> run.affordable(cost=50)
    700
    """

    #: The outputs that are entries of one table, and so share a scale.
    _output_groups: Sequence[slice] = ()
    #: The tolerances of each output, if they are not `atol` and `rtol`.
    _held_to: tuple[Floats, Floats] | None = None
    #: If outputs may be put off for a run of their own, which of them have been.
    _put_off: NDArray[np.bool_] | None = None
    #: Whether its doubts are the user's to hear, and not those of a part that a parent judges.
    _issues_warnings = True
    #: Whether its result is to have a `Rerun`.
    _is_kept = False
    #: What to do about a missed tolerance, if more samples are no way out.
    _way_out = ""
    #: For a phase of a run, the run whose history it adds to.
    _whole: Run | None = None

    def __init__(self, algorithm: str = "", /, **options: Any) -> None:
        require_known(options, RUN_OPTIONS)
        given = {name: value for name, value in options.items() if value is not None}
        self.atol, self.rtol = (
            require_number(name, given.get(name, 0), at_least=0) for name in ("atol", "rtol")
        )
        if given.keys() & {"atol", "rtol"} and not self.has_tolerance:
            raise InputError(
                "atol or rtol must be greater than 0. To spend a fixed amount, give budget."
            )
        budget = (
            require_integer("budget", given["budget"], at_least=2) if "budget" in given else None
        )
        seconds = (
            require_number("max_seconds", given["max_seconds"], above=0)
            if "max_seconds" in given
            else np.inf
        )
        self.limits = Budget(budget, seconds, has_tolerance=self.has_tolerance)
        self.confidence = require_confidence(given.get("confidence", 0.95))
        self.seed = seed_of(given.get("rng"))
        self.workers = require_integer("workers", given.get("workers", all_cores()), at_most=1024)
        self._listener = listener_of(given.get("progress"))
        self._seed_is_fixed, self._dispatcher = "rng" in given, Dispatcher(given.get("executor"))
        self._path = (
            require_path("checkpoint", given["checkpoint"]) if "checkpoint" in given else None
        )
        self._runner = Runner(self._dispatcher, None) if "executor" in given else None
        self.algorithm = algorithm
        self.history: list[Mapping[str, Any]] = []
        self.warnings: list[str] = []
        self._doubts: list[Doubt] = []
        self._stream_numbers = itertools.count(1)
        self._exits = ExitStack()
        self._trial: Trial | None = None
        self._deadline = Deadline()

    def __enter__(self) -> Self:
        self._deadline = self.limits._deadline()
        self._exits.enter_context(under(self._deadline))
        self._exits.callback(_in_progress.reset, _in_progress.set(self))
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self._exits.close()
        if isinstance(self._listener, Bar):
            self._listener.close()
        if self._runner and self._runner.checkpoint:
            self._runner.checkpoint.close()
        if isinstance(error, KeyboardInterrupt):
            for record in [record for record in self.history if "half_width" in record][-1:]:
                error.add_note(f"So far: {describe(record)}.")
            if self._path:
                error.add_note(f"The checkpoint {self._path} is kept. Run the same again to go on.")

    def child(
        self,
        share: float = 1.0,
        *,
        tolerance: tuple[Floats | float, Floats | float] | None = None,
        budget: int | None = None,
        price: float = 1.0,
        output_groups: Sequence[slice] = (),
    ) -> Run:
        """Return a run for part of the work, with this one's threads, executor and checkpoint.

        What it spends is charged here too. Its share of the time steers it, but only the call's own
        deadline stops it with no result.

        Parameters
        ----------
        share : float, default 1
            Of what is left of the budget and of the time.
        tolerance : tuple, optional
            Its `atol`, which may have an entry for each output, and its `rtol`. Both may be zero.
            With them it is an estimate of its own: it has its own random numbers and history, and
            keeps its warnings without issuing them. Without them it is one phase of this estimate.
        budget : int, optional
            In place of its share of the budget.
        price : float, default 1
            What one of its evaluations counts for here. At 0 it has no budget.
        output_groups : sequence of slice, optional
            Outputs that share a scale, so that `rtol` is relative to the largest in each.

        Examples
        --------
        >>> run = Run(budget=1000)
        >>> cheap = run.child(0.5, price=0.1)
        >>> cheap.spend(cheap.budget)
        >>> cheap.evaluations, run.evaluations
        (5000, 500)
        """
        child = copy.copy(self)
        if tolerance is None:
            child._whole = self._whole or self
            child._output_groups = output_groups or self._output_groups
        else:
            child._hold_to(*tolerance)
            child._output_groups, child._put_off = output_groups, None
            child.seed = seed_of([self.seed, next(self._stream_numbers)])
            child._stream_numbers, child._issues_warnings = itertools.count(1), False
            child.history, child.warnings, child._doubts, child._whole = [], [], [], None
        if budget is None and self.budget is not None and price:
            budget = max(int(share * self.limits.left / price), 2)
        child.limits = self.limits._part(budget, share, price, has_tolerance=child.has_tolerance)
        return child

    def _hold_to(self, atols: Floats | float, rtols: Floats | float) -> None:
        """Give each output a tolerance of its own. `atol` and `rtol` are then the tightest."""
        self._held_to = np.asarray(atols, dtype=float), np.asarray(rtols, dtype=float)
        self.atol, self.rtol = (
            float(min(x[(x > 0) & (x < np.inf)], default=0)) for x in self._held_to
        )

    @contextmanager
    def _putting_off(self, outputs: int) -> Iterator[NDArray[np.bool_]]:
        """Let some work leave outputs unfinished, and yield the flags that it sets for those."""
        self._put_off = np.zeros(outputs, dtype=bool)
        try:
            yield self._put_off
        finally:
            self._put_off = None

    @property
    def _postponed(self) -> NDArray[np.bool_]:
        """Which outputs it need not finish, or one flag for them all."""
        return (
            self._put_off
            if self._put_off is not None and self._put_off.any()
            else np.zeros((), dtype=bool)
        )

    @property
    def _tolerances(self) -> tuple[Floats, Floats]:
        """The absolute and the relative one, for all the outputs or for each."""
        return self._held_to or (np.asarray(self.atol), np.asarray(self.rtol))

    @contextmanager
    def _on_trial(self) -> Iterator[Trial]:
        """Hold back the warnings of some work, whose result may yet be thrown away."""
        outer, is_issuing, self._issues_warnings = self._trial, self._issues_warnings, False
        trial = self._trial = Trial(self)
        try:
            yield trial
        finally:
            self._trial, self._issues_warnings = outer, is_issuing
            for message in self.warnings[trial.warnings :] if is_issuing else ():
                warn(message)

    @classmethod
    def _for_setup(cls) -> Run:
        """Return a run with the seed 0 and no caps, on the workers of the call in progress."""
        run = cls(rng=0, progress=False)
        run._issues_warnings = False
        if call := _in_progress.get():
            run.workers, run._runner = call.workers, call._runner
        return run

    @classmethod
    def _of_rerun(cls, planned: Estimate, way_out: str, **options: Any) -> Run:
        """Return a run that takes an earlier one's samples again, and issues no warning itself."""
        options |= {"rng": planned.seed, "confidence": planned.confidence, "progress": False}
        run = cls(planned.algorithm, **options)
        run._way_out, run._issues_warnings = way_out, False
        return run

    def _kept_part(self, share: float) -> Run:
        """Return a child whose result has a `Rerun`, and meets a share of the tolerance."""
        atols, rtols = self._tolerances
        child = self.child(tolerance=(share * atols, share * rtols))
        child._is_kept = True
        return child

    def _keep_result(self) -> None:
        """Let graphs be read past the deadline, now that there is a result to write out."""
        self._deadline.stops_building = False

    def _seed_by_default(self, seed: int) -> None:
        """Take a seed, unless the user gave one. Call it before any stream is taken."""
        self.seed = self.seed if self._seed_is_fixed else seed

    @property
    def is_resumable(self) -> bool:
        """Whether it has a checkpoint."""
        return self._path is not None

    @property
    def resumes_first_release(self) -> bool:
        """Whether its checkpoint is from version 0.1, whose points an algorithm should keep to."""
        checkpoint = self._runner and self._runner.checkpoint
        return bool(checkpoint and checkpoint.is_of_first_release)

    @property
    def _resumes_older_fit(self) -> bool:
        """Whether its checkpoint is from before version 0.3, whose fits chose other points."""
        checkpoint = self._runner and self._runner.checkpoint
        return bool(
            checkpoint and (checkpoint.is_of_first_release or checkpoint.is_of_second_release)
        )

    def open(
        self, call: str, method: object, program: Program, *more: object, statement: object = None
    ) -> None:
        """Tie any checkpoint to a problem. Call it before any stream is taken.

        Parameters
        ----------
        call : str
            The name of the public call.
        method : Algorithm or None
        program : Program
            One that samples the problem, and so holds all its callbacks.
        *more
            Settings that the program does not show, such as a number of steps.
        statement : dict, optional
            The user's functions and model, as they gave them: text, numbers, parts, an SDE, and
            lists and dicts of these. Other values, such as callables, are passed over. With it,
            the file is still known when a later version compiles another program.
        """
        if self._path is None:
            return
        self._runner = Runner(self._dispatcher, checkpoint := Checkpoint(self._path))
        with program.job(Samples(0)) as job:
            identity = Identity.of(call, method, more, statement, job)
        seed = checkpoint.open(identity, method, job, self.seed if self._seed_is_fixed else None)
        if seed is None:
            checkpoint.start(identity, job.functions, self.seed)
        else:
            self.seed = seed

    @property
    def has_tolerance(self) -> bool:
        """Whether the user named an accuracy."""
        return self.atol > 0 or self.rtol > 0

    @property
    def budget(self) -> int | None:
        """The cap on the evaluations, if there is one."""
        return self.limits.evaluations

    @budget.setter
    def budget(self, evaluations: int | None) -> None:
        self.limits.evaluations = evaluations

    @property
    def max_seconds(self) -> float:
        """The cap on the time, or infinity."""
        return self.limits.seconds

    @max_seconds.setter
    def max_seconds(self, seconds: float) -> None:
        self.limits.seconds = seconds

    @property
    def evaluations(self) -> int:
        """The evaluations of the user's function, or the paths, so far."""
        return self.limits.spent

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self.limits.spend(count - self.limits.spent)

    @property
    def fixed_budget(self) -> int | None:
        """The budget if it is an amount to spend, and not the cap on a tolerance."""
        return None if self.has_tolerance else self.budget

    @property
    def most_work(self) -> float:
        """The cap on the work, in native additions, where there is no budget."""
        return self.limits.most_work

    @property
    def seconds(self) -> float:
        """The time since the call began."""
        return self.limits.elapsed

    @property
    def out_of_time(self) -> bool:
        """Whether `max_seconds` has passed."""
        return self.limits.is_past(1)

    def share_in_time(self, began: float) -> float:
        """Return how many times some work could be done again within `max_seconds`.

        Parameters
        ----------
        began : float
            The run's `seconds` when that work began. It has just ended.
        """
        return max(self.max_seconds - self.seconds, 0) / max(self.seconds - began, 1e-9)

    def tolerance(self, value: Floats) -> Floats:
        """Return the half-width that is good enough for each output.

        Parameters
        ----------
        value : ndarray
            The estimates, which `rtol` is relative to.
        """
        sizes = np.abs(value)
        for span in self._output_groups:
            sizes[span] = sizes[span].max()
        atols, rtols = self._tolerances
        return np.maximum(np.where(self._postponed, np.inf, atols), rtols * sizes)

    def affordable(self, cost: float) -> int:
        """Return how many more samples may be taken.

        Parameters
        ----------
        cost : float
            The work on each, as in `Program.cost`.
        """
        return self.limits.affordable(cost)

    def stream(self, label: int | None = None) -> Stream:
        """Return random numbers that are independent of those of every other stream.

        Parameters
        ----------
        label : int, optional
            From 0 up. A seed gives the same numbers for one label, whatever streams were taken
            before. Without a label, each call gives a new stream.
        """
        spawn_key = [next(self._stream_numbers)] if label is None else [0, label]
        sequence = np.random.SeedSequence(self.seed, spawn_key=spawn_key)
        return Stream(self.adopt(Samples(0, key=sequence.generate_state(4, np.uint64).tolist())))

    def given(self, columns: Sequence[Floats]) -> Samples:
        """Return columns of data as samples, to be processed on this run's threads.

        Parameters
        ----------
        columns : sequence of ndarray, each of shape (n,)
            One for each input of a program. For a program that also draws, use `stream` and
            `Samples.with_data`, since these samples do not depend on the seed.
        """
        return self.adopt(Samples(len(columns[0]), columns))

    def adopt(self, samples: Samples) -> Samples:
        """Return samples to be processed by this run's threads, executor and checkpoint.

        Parameters
        ----------
        samples : Samples
        """
        return dataclasses.replace(samples, workers=self.workers, runner=self._runner)

    def pairs(
        self, outer: Sequence[Floats], inner: Sequence[Floats], rows: int, each: int
    ) -> Samples:
        """Return samples of data that pair each outer point with each inner point.

        Sample ``i * each + j`` has outer point i and inner point j.

        Parameters
        ----------
        outer : sequence of ndarray, each of shape (rows,)
            The columns for a program's first inputs. One of length 1 is repeated.
        inner : sequence of ndarray, each of shape (each,)
            The columns for its other inputs.
        rows, each : int
            The numbers of outer and of inner points.
        """
        strides = [each] * len(outer)
        return self.adopt(Samples(rows * each, [*outer, *inner], strides))

    def spend(self, evaluations: int) -> None:
        """Count evaluations of the user's function, or paths.

        Parameters
        ----------
        evaluations : int
        """
        self.limits.spend(evaluations)

    def report(self, **record: Any) -> None:
        """Add a record to the history, and show it as progress.

        Parameters
        ----------
        **record
            Any figures. The evaluations and the seconds so far are added. The progress bar shows
            `value` with `half_width`, and takes `planned` as the evaluations expected in all.
        """
        self._keep_result()
        whole = self._whole or self
        self.history.append({"evaluations": whole.evaluations, "seconds": whole.seconds, **record})
        if self._listener:
            self._listener(self.history[-1])

    def warn(self, message: str) -> None:
        """Issue an `AccuracyWarning`, and keep it for the result.

        Parameters
        ----------
        message : str
        """
        self._doubt(Doubt(message))

    def _doubt(self, doubt: Doubt, shape: tuple[int, ...] = (), *, is_heard: bool = False) -> None:
        """Keep a doubt about a result of some shape, and issue it unless the user has heard it."""
        if (message := doubt.message(shape)) not in self.warnings:
            self._doubts.append(doubt)
            self.warnings.append(message)
            if self._issues_warnings and not is_heard:
                warn(message)

    def _amended(self, result: _Result, doubts: Iterable[Doubt] = (), **changes: Any) -> _Result:
        """Return a result of this run or of a phase, with all that has happened since."""
        for doubt in doubts:
            self._doubt(doubt, np.shape(result.value))
        return dataclasses.replace(result, **self._verdict() | changes)

    def _verdict(self) -> dict[str, Any]:
        """Return the fields that an estimate takes from its run."""
        figures = {"confidence": self.confidence, "seconds": self.seconds, "seed": self.seed}
        doubts = {"converged": not self.warnings, "_doubts": tuple(self._doubts)}
        return self.ledger() | figures | doubts

    def ledger(self) -> dict[str, Any]:
        """Return the fields that every result and model takes from its run."""
        return {
            "algorithm": self.algorithm,
            "evaluations": self.evaluations,
            "history": tuple(self.history),
            "warnings": tuple(self.warnings),
        }

    def estimate(
        self,
        value: Quantity,
        stderr: Quantity,
        half_width: Quantity,
        *,
        variance_reduction: Quantity,
        native: bool,
        bias: Quantity | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> Estimate:
        """Return the run's result, which is converged unless the run has warned.

        Parameters
        ----------
        value, stderr : float or ndarray
        half_width : float or ndarray
            Of the interval at the run's `confidence`. It must already include any bias.
        variance_reduction : float or ndarray
            The variance of one plain sample over that of one of the algorithm's.
        native : bool
            False if a function ran as a Python callback.
        bias : float or ndarray, optional
            The estimated discretisation error. It is only recorded.
        details : mapping, optional
            What the algorithm chose.
        """
        return Estimate(
            **self._verdict(),
            value=value,
            stderr=stderr,
            interval=(value - half_width, value + half_width),
            bias=bias,
            variance_reduction=variance_reduction,
            native=native,
            details=dict(details or {}),
        )
