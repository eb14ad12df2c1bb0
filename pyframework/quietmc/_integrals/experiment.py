"""The problem that an algorithm for few runs receives."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Integers
from quietmc._engine.program import Program, Stage, describe_point, given
from quietmc._estimation.assessment import Assessment
from quietmc._estimation.estimators.mean import assessed, tallied_result
from quietmc._graph.expr import variable
from quietmc._graph.operations import Range
from quietmc._integrals.designs import Runs, misfits, points_of, sites_of, sobol_ranks
from quietmc._integrals.fitting import surrogate_of
from quietmc._integrals.surrogate import Surrogate
from quietmc._integrals.tails import TailProbe
from quietmc._laws.inputs import Inputs
from quietmc._laws.orthonormal import Expansion
from quietmc._sampling.budget import LEARNING_SHARE
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.tally import IidTally

#: A fit and a check of it take this many runs that succeeded.
_FEWEST = 4
#: Under `max_seconds`, runs are made in batches that start at this size and double.
_FIRST_TIMED = 8
#: Failures are said to lie to one side of a value if they are this many standard errors more
#: frequent there. The best of many splits is taken, so 2 would be passed by chance.
_SURE_ERRORS = 3.5
#: Two runs at one point differ by chance if they are further apart than this share of their size.
_REPEATS_TO = 1e-9
#: An input with at most this many values is a choice among cases, each of which must be run.
_FEW_LEVELS = 8
#: The folds understate a fit's error if the effective runs behind the
#: variance < min(_LEAST_EFFECTIVE, runs / _RUNS_AN_EFFECTIVE), unless error <= _GOOD_FIT * spread.
_LEAST_EFFECTIVE, _RUNS_AN_EFFECTIVE, _GOOD_FIT = 8, 6, 0.005
#: A saved surrogate keeps this many held-out points to draw.
_MOST_DRAWN = 500


class _Recorded(IidTally):
    """A tally of values that are already paid for, for the diagnostics to read."""

    def __init__(self, run: Run, values: Floats, ranges: Sequence[Range]) -> None:
        columns = [variable("a run") for _ in values]
        super().__init__(run, Program(Stage(columns, columns)))
        self.program._ranges = list(ranges)
        self.moments, self.count = self.program.moments(given(list(values))), values.shape[1]

    @property
    def noise(self) -> Floats:
        """Nothing, since the error is not this tally's to say."""
        return np.zeros(self.outputs)


class Experiment:
    """The runs of a simulator: those that the user gave, or those made so far on a design.

    Get one from `Integral.experiment`. An algorithm's methods ``approximate_runs(experiment, run)``
    and ``integrate_runs(experiment, run)`` get one in place of an `Integral`, where the user gave
    `quietmc.runs` or a black box that may fail.

    Parameters
    ----------
    inputs, run, shape, program, exact, ranges, tails
        The host gives them.

    Attributes
    ----------
    variables : list of Expr
    coordinates : list of Coordinate
        The independent coordinates, as functions of the variables.
    points : ndarray, shape (variables, runs)
    values : ndarray, shape (outputs, runs)
        All are NaN in a run that failed.
    is_given : bool
        Whether the runs are the user's. Their order then means nothing, and no more can be made.
        Otherwise they are the start of one scrambled Sobol sequence.
    native : bool
        False if a run calls Python.

    Examples
    --------
    >>> from quietmc.kit import Integral
    >>> experiment = Integral("x^2", "uniform(0, 1)").experiment(Run(rng=1))
    >>> experiment.extend(8), experiment.values.shape
    (True, (1, 8))
    """

    def __init__(
        self,
        inputs: Inputs,
        run: Run,
        shape: tuple[int, ...],
        program: Program | None = None,
        exact: Sequence[bool] = (),
        ranges: Sequence[Range] = (),
        tails: TailProbe | None = None,
    ) -> None:
        self._inputs, self._run, self._shape, self._program = inputs, run, shape, program
        outputs = math.prod(shape)
        self._exact = exact or [False] * outputs
        self._ranges = ranges or [(-np.inf, np.inf)] * outputs
        # Without tails a design leaves no room for what is both rare and large.
        self._tails = tails if tails and tails.exist else None
        self.is_given = self._program is None
        self.native = program is None or program.native
        self.variables = list(inputs.laws) if self.is_given else inputs.ranks
        self.coordinates = inputs.recovered() if self.is_given else inputs.coordinates
        self.points, self.values = np.empty((len(self.variables), 0)), np.empty((outputs, 0))
        self._sites: Integers | None = None
        #: The results of runs that were made again, by the number of the first.
        self._repeats: dict[int, Floats] = {}

    @classmethod
    def _of(cls, runs: Runs, inputs: Inputs, run: Run) -> "Experiment":
        """Return the user's runs, with a warning if they do not follow the laws."""
        self, points = cls(inputs, run, runs.shape), points_of(inputs, runs.x)
        if points.shape[1] != runs.values.shape[1]:
            raise InputError(
                f"x and y must have a row for each run, got {points.shape[1]:,} and "
                f"{runs.values.shape[1]:,}."
            )
        if run.budget is not None and run.budget < points.shape[1]:
            raise InputError(
                f"All the {points.shape[1]:,} runs are used, so budget cannot be {run.budget:,}. "
                "Leave it out."
            )
        self._sites = sites_of(inputs, points)
        if faults := list(misfits(inputs, points[:, np.unique(self._sites, return_index=True)[1]]))[
            :3
        ]:
            run.warn(
                f"The rows do not follow the stated laws: {'; '.join(faults)}. Means, errors "
                "and indices are for those laws, and may be far off. Mend the laws, or use regress."
            )
        self._keep(points, runs.values)
        self._require_successes()
        return self

    def _keep(self, points: Floats, values: Floats) -> None:
        values = np.where(np.isfinite(values).all(axis=0), values, np.nan)
        self.points, self.values = (
            np.hstack([self.points, points]),
            np.hstack([self.values, values]),
        )
        self._run.spend(points.shape[1])

    @property
    def count(self) -> int:
        """The number of runs, with any that failed."""
        return self.values.shape[1]

    @property
    def sites(self) -> Integers:
        """For each run, the number of the draw that it is at. A user's repeated rows share one."""
        return np.arange(self.count) if self._sites is None else self._sites

    @property
    def succeeded(self) -> Any:
        """Whether each run did."""
        return np.isfinite(self.values[0])

    @property
    def reserve(self) -> int:
        """How many evaluations `tail_error` or `unseen` will take."""
        tails = self._tails
        return tails.reserve(self._run) if tails and tails._tried is None else 0

    def tail_error(self, fit: Expansion) -> Floats | float:
        """Return the part of a fit's root mean square error that lies in the tails.

        Parameters
        ----------
        fit : Expansion
        """
        return self._tails.error(self._run, fit) if self._tails else 0.0

    def unseen(self, fit: Expansion) -> Floats | float:
        """Return the mean size of what a fit misses in the tails, beyond all the runs.

        Parameters
        ----------
        fit : Expansion
        """
        return self._tails.unseen(self._run, fit, self.points) if self._tails else 0.0

    def extend(self, count: int) -> bool:
        """Make more runs, as far as the time allows, and say whether any were made.

        Parameters
        ----------
        count : int
            The number of runs in all to aim at.
        """
        run, before = self._run, self.count
        if self._program is None or count <= before:
            return False
        ranks = sobol_ranks(self._inputs, run, before, count)
        while (missing := count - self.count) > 0:
            is_timed = run.max_seconds < math.inf
            batch = min(missing, max(self.count, _FIRST_TIMED)) if is_timed else missing
            if is_timed and self.count:
                batch = int(min(batch, LEARNING_SHARE * run.limits.in_time))
                if not batch or not run.limits.may_learn:
                    break
            fresh = ranks[:, self.count - before :][:, :batch]
            self._keep(fresh, self._program.values(run.given(list(fresh))))
        self._require_successes()
        return self.count > before

    def repeat(self, count: int) -> bool:
        """Make some runs a second time, and say whether the simulator has shown itself random.

        Parameters
        ----------
        count : int
            How many more to repeat.
        """
        rows = [k for k in np.flatnonzero(self.succeeded).tolist() if k not in self._repeats][
            :count
        ]
        if self._program is not None and rows:
            with self._run.limits.attempt():
                again = self._program.values(self._run.given(list(self.points[:, rows])))
                self._repeats |= zip(rows, again.T, strict=True)
                self._run.spend(len(rows))
        return self._noise() is not None

    @property
    def repeats(self) -> int:
        """How many runs were made a second time."""
        return len(self._repeats)

    def _noise(self) -> Floats | None:
        """Return the variance between runs at one point, if any such runs differ."""
        points = np.hstack([self.points, self.points[:, list(self._repeats)]])
        values = np.column_stack([self.values, *self._repeats.values()])
        is_kept = np.isfinite(values).all(axis=0)
        points, values = points[:, is_kept], values[:, is_kept]
        _, first, group = np.unique(points, axis=1, return_index=True, return_inverse=True)
        if np.allclose(values, values[:, first[group]], rtol=_REPEATS_TO, atol=0):
            return None
        means = np.array([np.bincount(group, output) for output in values]) / np.bincount(group)
        return np.asarray(((values - means[:, group]) ** 2).sum(axis=1) / (len(group) - len(first)))

    def _require_successes(self) -> None:
        if (successes := len(np.unique(self.sites[self.succeeded]))) < _FEWEST:
            raise InputError(
                f"A fit and a check of it need at least {_FEWEST} different runs that succeeded, "
                f"got {successes} of {self.count:,}. "
                + ("Make more runs." if successes or not self.is_given else "Fill in the results.")
            )

    def surrogate(self, fit: Expansion, error: Floats, held_out: Floats) -> Surrogate:
        """Return a fit as a model.

        Parameters
        ----------
        fit : Expansion
        error : ndarray, shape (outputs,)
            Its root mean square error.
        held_out : ndarray, shape (2, points)
            The first output at points that a fit never saw, and what that fit predicted.
        """
        self._warn_of_failures(
            "The surrogate is extrapolated where runs fail, and its moments and indices count "
            "those points too."
        )
        self._warn_of_unseen_levels()
        if doubt := _doubt_of_skew(self.values[:, self.succeeded], error):
            self._run.warn(doubt)
        noise = self._noise()
        return dataclasses.replace(
            surrogate_of(
                self._inputs, self._shape, self._run, fit, error, self._exact, self._ranges, noise
            ),
            failed_share=self._failed_share,
            _held_out=held_out[:, :_MOST_DRAWN],
        )

    def given_success(self) -> Floats:
        """Return values with no NaN, whose mean and its error are those of the mean given success.

        Each is the run's influence on that ratio, plus the ratio.
        """
        kept = self.succeeded
        if kept.all():
            return self.values
        mean = self.values[:, kept].mean(axis=1, keepdims=True)
        return np.asarray(np.where(kept, mean + (self.values - mean) / kept.mean(), mean))

    def estimate(self, value: Floats, stderr: Floats, freedom: int, **details: Any) -> Estimate:
        """Return an estimate of the means of `given_success`, warning of whatever is in doubt.

        Parameters
        ----------
        value, stderr : ndarray, shape (outputs,)
        freedom : int
            The degrees of freedom of the standard error.
        **details
            For `Estimate.details`.
        """
        run = self._run
        self._warn_of_failures(
            "The mean is that given success, which may be far from the whole mean."
        )
        self._warn_of_unseen_levels()
        tally = _Recorded(run, self.given_success(), self._ranges)
        table_error = sum(law._table_error for law in self._inputs.laws.values()) * tally.plain_sd
        stderr = np.hypot(stderr, tally.round_off + table_error)
        assessment = Assessment.of_noise(value, stderr, freedom, run.confidence)
        assessment = dataclasses.replace(assessment, round_off=assessed(tally).round_off)
        return dataclasses.replace(
            tallied_result([tally], assessment, self._shape, exact=self._exact, details=details),
            native=self.native,
            failed_share=self._failed_share,
        )

    @property
    def _failed_share(self) -> float:
        return float(np.mean(~self.succeeded))

    def _warn_of_failures(self, consequence: str) -> None:
        if failed := int(np.count_nonzero(~self.succeeded)):
            self._run.warn(
                f"{failed:,} of {self.count:,} runs failed ({self._failed_share:.1%}), "
                f"{self._where_failures_lie()}. {consequence}"
            )

    @property
    def _input_values(self) -> Floats:
        return self.points if self.is_given else self._inputs.at(self.points)

    def _warn_of_unseen_levels(self) -> None:
        for (x, law), seen in zip(self._inputs.laws.items(), self._input_values, strict=True):
            if law.discrete and len(levels := law.rule()[0]) <= _FEW_LEVELS:
                for level in np.setdiff1d(levels, seen[self.succeeded])[:1]:
                    self._run.warn(
                        f"No run has {x.detail} = {level:g}, so nothing is known of what f does "
                        "there. Make more runs."
                    )

    def _where_failures_lie(self) -> str:
        """Return in words the one split of one input that best sets the failures apart."""
        if self.is_given and not np.diff(self.succeeded.astype(int)).max() > 0:
            return "all at the end of the table. If those are yet to be made, leave them out"
        values = self._input_values
        order, count, share = np.argsort(values, axis=1), self.count, self._failed_share
        ordered = np.take_along_axis(values, order, axis=1)
        failed, below = np.cumsum(~self.succeeded[order], axis=1)[:, :-1], np.arange(1, count)
        spread = np.sqrt(share * (1 - share) * below * (count - below) / count)
        scores = np.where(np.diff(ordered) > 0, (failed - share * below) / spread, 0)
        axis, split = np.unravel_index(np.argmax(np.abs(scores)), scores.shape)
        if abs(scores[axis, split]) < _SURE_ERRORS or share * count < _FEWEST / 2:
            first = values[:, np.argmin(self.succeeded)].tolist()
            point = describe_point(list(self._inputs.laws), first)
            return f"in no plain region, and the first at {point}"
        inside, size = int(failed[axis, split]), int(below[split])
        side = "<" if scores[axis, split] > 0 else ">"
        if side == ">":
            inside, size = round(share * count) - inside, count - size
        name, level = list(self._inputs.laws)[axis].detail, ordered[axis, split : split + 2].mean()
        return f"among them {inside:,} of the {size:,} with {name} {side} {level:.4g}"


def _doubt_of_skew(values: Floats, error: Floats) -> str:
    """Return a warning if a few large values hold the variance of an output that is not exact."""
    centred = values - values.mean(axis=1, keepdims=True)
    sizes, count = np.maximum(np.abs(centred).max(axis=1), 1e-300), values.shape[1]
    squares = (centred / sizes[:, np.newaxis]) ** 2
    effective = squares.sum(axis=1) ** 2 / np.maximum((squares**2).sum(axis=1), 1e-300)
    is_poor = (error > _GOOD_FIT * sizes * np.sqrt(squares.mean(axis=1))) & (effective > 0)
    if not np.any(is_poor & (effective < min(_LEAST_EFFECTIVE, count / _RUNS_AN_EFFECTIVE))):
        return ""
    return (
        f"A few of the {count:,} runs hold most of the variance, so larger values may not have "
        "been seen, and the error and the Sobol indices may be far off. Fit the logarithm of f, or "
        "make more runs."
    )
