"""One call's options, random streams and ledger."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np

from quietmc._base.deadline import under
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
from quietmc._sampling.estimate import Estimate, Quantity
from quietmc._sampling.options import listener_of, require_confidence, seed_of
from quietmc._sampling.progress import Bar, describe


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
    _alike: Sequence[slice] = ()
    #: In a part of a run, the tolerance of each output.
    _atols: Floats | None = None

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
        self._streams = 0
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(under(self.limits._deadline()))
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

    @contextmanager
    def _part(
        self,
        share_of_time: float,
        *,
        budget: int | None = None,
        atol: Floats | None = None,
        rtol: float = 0.0,
        alike: Sequence[slice] = (),
    ) -> Iterator[Run]:
        """Return a run for one term of a sum, with its own limits and random numbers.

        It shares this run's threads, executor and checkpoint. `atol` has an entry for each output.
        Its share of the time steers it, but only this run's deadline stops it with no result.
        """
        part, seconds = copy.copy(self), max(self.max_seconds - self.seconds, 1e-3) * share_of_time
        part._atols, part.rtol, part._alike = atol, rtol, alike
        part.atol = 0.0 if atol is None else float(atol.min())
        part.limits = Budget(budget, seconds, has_tolerance=part.has_tolerance)
        self._streams += 1
        part.seed, part._streams = seed_of([self.seed, self._streams]), 0
        part.history, part.warnings = [], []
        yield part

    @contextmanager
    def _within(self, share: float) -> Iterator[None]:
        """Hold the run to a share of what is left of its budget and its time."""
        whole = self.limits
        gone = min(whole.elapsed / whole.seconds, 1)
        budget = whole.evaluations and whole.spent + max(int(share * whole.left), 2)
        self.limits = whole.within(budget, gone + (1 - gone) * share)
        try:
            yield
        finally:
            self.limits = whole

    @property
    def is_resumable(self) -> bool:
        """Whether it has a checkpoint."""
        return self._path is not None

    @property
    def resumes_first_release(self) -> bool:
        """Whether its checkpoint is from version 0.1, whose points an algorithm should keep to."""
        checkpoint = self._runner and self._runner.checkpoint
        return bool(checkpoint and checkpoint.is_of_first_release)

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
        for span in self._alike:
            sizes[span] = sizes[span].max()
        return np.maximum(self.atol if self._atols is None else self._atols, self.rtol * sizes)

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
        self._streams += label is None
        spawn_key = [self._streams] if label is None else [0, label]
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
        self.history.append({"evaluations": self.evaluations, "seconds": self.seconds, **record})
        if self._listener:
            self._listener(self.history[-1])

    def warn(self, message: str) -> None:
        """Issue an `AccuracyWarning`, and keep it for the result.

        Parameters
        ----------
        message : str
        """
        self.warnings.append(message)
        warn(message)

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
            **self.ledger(),
            value=value,
            stderr=stderr,
            interval=(value - half_width, value + half_width),
            confidence=self.confidence,
            bias=bias,
            converged=not self.warnings,
            variance_reduction=variance_reduction,
            seconds=self.seconds,
            native=native,
            seed=self.seed,
            details=dict(details or {}),
        )
