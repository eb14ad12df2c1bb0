"""Surrogates and means from few runs, by a sparse Bayesian fit that is checked on folds."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import Estimate
from quietmc.kit import (
    Algorithm,
    Basis,
    Expansion,
    Experiment,
    Floats,
    Integers,
    Integral,
    Observations,
    Orthonormal,
    Regression,
    Run,
    Surrogate,
    evaluate,
    require_flag,
)
from quietmc.kit._internal import Assessment, Estimator, Move, refine
from quietmc.plugins.fits.bayes import SparseFit, sparse_fit
from quietmc.plugins.fits.coordinates import Families
from quietmc.plugins.fits.cross_fitting import cross_fitted, doubt_of_one_run
from quietmc.plugins.fits.sparse_regression import regression, sure_terms


@dataclass(frozen=True)
class SparseRules:
    """How the runs are spent, and how a fit is checked."""

    #: Every check repeats the whole search without one of these folds, so it counts the selection.
    folds: int = 8
    #: A surrogate's folds are checked until they hold this many runs, which give its error to a
    #: fifth.
    checked_runs: int = 96
    #: The runs of the first stage, under a tolerance.
    first_runs: int = 32
    #: The factor by which the runs grow at each stage, under a tolerance.
    growth: float = 2
    #: A surrogate meets a tolerance if its error does with this margin, as a run that stops there
    #: picks out the moments when the error is understated.
    margin: float = 1.25
    #: The runs with neither a budget nor a tolerance.
    default_runs: int = 512
    #: The most runs for a surrogate, with a tolerance and no budget.
    most_runs: int = 4096
    #: The most runs for a mean, with a tolerance and no budget.
    most_averaged: int = 2**22
    #: A random simulator repeats one run in this many, to measure its noise.
    repeated_one_in: int = 8
    #: The most runs that a control is fitted on. The rest only average it.
    most_fitted: int = 1024
    #: The rounds of the search that fits a control.
    control_rounds: int = 5
    #: A search takes no further round past this share of `max_seconds`.
    share_of_time: float = 0.7


SPARSE = SparseRules()


@dataclass(frozen=True)
class Sparse(Algorithm):
    """Sparse Bayesian polynomials on one Sobol design, or on runs that exist. It is for few runs.

    Parameters
    ----------
    coordinates : bool, default True
        Whether the data choose between each input's value, its logarithm and its rank.
    """

    name = "sparse"

    coordinates: bool = True

    def __post_init__(self) -> None:
        self.keep(coordinates=require_flag("coordinates", self.coordinates))

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit the runs of a design."""
        return self.approximate_runs(problem.experiment(run), run)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Average the runs of a design, each less a fit to the other folds."""
        return self.integrate_runs(problem.experiment(run), run)

    def approximate_runs(self, experiment: Experiment, run: Run) -> Surrogate:
        """Fit all the runs, and more of them until any tolerance is met."""
        most = SPARSE.most_runs if run.has_tolerance else SPARSE.default_runs
        return experiment.surrogate(*self.grown(experiment, run, run.budget or most))

    def grown(
        self, experiment: Experiment, run: Run, most: int
    ) -> tuple[Expansion, Floats, Floats]:
        """Return the fit, its error and its held-out predictions, on at most so many runs."""
        fit = _GrowingSurrogate(
            functools.partial(self._checked, experiment, run), experiment, most, run
        )
        refine(fit)
        return fit.last

    def basis_for(self, experiment: Experiment, run: Run, count: int) -> Orthonormal:
        """Return the basis in the coordinates that a fit to so many runs chooses."""
        experiment.extend(count)
        families = Families(
            experiment.coordinates, experiment.variables, experiment.points, chooses=True
        )
        return _fits(families, experiment.values, [experiment.succeeded], run)[0].expansion.basis

    def _checked(self, experiment: Experiment, run: Run) -> tuple[Expansion, Floats, Floats]:
        points, values = (
            array[:, experiment.succeeded] for array in (experiment.points, experiment.values)
        )
        # Runs at one point share a fold, or each would be predicted from the other.
        point = np.unique(experiment.sites[experiment.succeeded], return_inverse=True)[1]
        folds = np.random.default_rng(run.seed).permutation(point.max() + 1)[point] % SPARSE.folds
        checked = math.ceil(SPARSE.folds * SPARSE.checked_runs / len(folds))
        held = [folds == k for k in np.unique(folds)[:checked] if not np.all(folds == k)]
        families = Families(
            experiment.coordinates, experiment.variables, points, chooses=self.coordinates
        )
        whole, *others = _fits(families, values, [folds >= 0, *(~in_fold for in_fold in held)], run)
        truths = np.hstack([values[:, :0], *(values[:, in_fold] for in_fold in held)])
        predictions = np.hstack(
            [
                values[:, :0],
                *(
                    _at(fit.expansion, experiment, points[:, in_fold])
                    for fit, in_fold in zip(others, held, strict=True)
                ),
            ]
        )
        error = _root_mean_square(truths - predictions) if held else np.abs(values[:, 0])
        # The folds seldom hold a point of the corners, which the posterior allows for, or the
        # tails.
        error = np.maximum(error, whole.expected_error)
        error = np.maximum(error, experiment.tail_error(whole.expansion))
        return whole.expansion, error, np.array([truths[0], predictions[0]])

    def integrate_runs(self, experiment: Experiment, run: Run) -> Estimate:
        """Cross-fit: every run is averaged once, and fitted for all the other folds."""
        most = run.budget or (SPARSE.most_averaged if run.has_tolerance else SPARSE.default_runs)
        controls = functools.partial(self._controls, experiment, run=run)
        mean = _CrossFit(controls, experiment, most, run)
        now = refine(mean)
        if mean.doubt:
            run.warn(mean.doubt)
        size = round(np.mean([len(fit.indices) for fit in mean.fits] or 0))
        return experiment.estimate(
            now.value, now.stderr, mean.dof, control="cross-fitted", size=size
        )

    def _controls(
        self, experiment: Experiment, values: Floats, folds: Integers, run: Run
    ) -> list[Expansion]:
        """Return for each fold a fit to the others."""
        used = folds >= 0
        families = Families(
            experiment.coordinates,
            experiment.variables,
            experiment.points[:, used],
            chooses=self.coordinates,
        )
        others = [folds[used] != k for k in range(folds.max() + 1)]
        return [
            fit.expansion
            for fit in _fits(families, values[:, used], others, run, rounds=SPARSE.control_rounds)
        ]

    def regress(self, problem: Observations, run: Run) -> Regression:
        """Choose terms and coordinates by the sparse fit, and fit those terms by least squares."""
        return regression(problem, run, chooses=self.coordinates)

    def basis_of(self, problem: Observations) -> Basis:
        """Return the terms that plainly matter, for the default regression to try."""
        return sure_terms(problem, chooses=self.coordinates)


class _GrowingDesign(Estimator):
    """Takes more runs in stages, up to so many, and learns from all of them again at each."""

    def __init__(self, experiment: Experiment, most: int, run: Run) -> None:
        self.run, self._experiment, self._most = run, experiment, most - experiment.reserve
        self._stage()

    @abstractmethod
    def _learn(self, count: int) -> None:
        """Take runs until there have been so many evaluations, and learn from them."""

    @property
    def _has_seen_enough(self) -> bool:
        return True

    def _stage(self) -> bool:
        count = max(math.ceil(SPARSE.growth * self.run.evaluations), SPARSE.first_runs)
        self._learn(min(count, self._most) if self.run.has_tolerance else self._most)
        return True

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        run = self.run
        if run.has_tolerance and not self._experiment.is_given and run.evaluations < self._most:
            latest = 1 / (1 + SPARSE.growth)
            yield Move(self._stage, is_required=not self._has_seen_enough, latest_start=latest)


class _GrowingSurrogate(_GrowingDesign):
    """`check` returns a fit to the runs so far, its error and its held-out predictions."""

    def __init__(
        self,
        check: Callable[[], tuple[Expansion, Floats, Floats]],
        experiment: Experiment,
        most: int,
        run: Run,
    ) -> None:
        self._check = check
        super().__init__(experiment, most, run)

    def _learn(self, count: int) -> None:
        experiment, run = self._experiment, self.run
        # A simulator that does not repeat itself must show how much of its variance is noise.
        repeats = count // SPARSE.repeated_one_in
        experiment.extend(experiment.count + count - repeats - run.evaluations)
        if not experiment.native and repeats and experiment.repeat(int(not experiment.repeats)):
            experiment.repeat(count - run.evaluations)
        experiment.extend(experiment.count + count - run.evaluations)
        self.last = self._check()

    def assess(self) -> Assessment:
        fit, error, _ = self.last
        return Assessment.of_error(np.sqrt(fit.variance), SPARSE.margin * error)

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        return {"size": len(self.last[0].indices), "error": self.last[1].squeeze()}


class _CrossFit(_GrowingDesign):
    """`controls` takes the values and their folds, and returns a fit without each fold."""

    def __init__(
        self,
        controls: Callable[[Floats, Integers], list[Expansion]],
        experiment: Experiment,
        most: int,
        run: Run,
    ) -> None:
        self._controls, self.fits = controls, list[Expansion]()
        super().__init__(experiment, most, run)

    def _learn(self, count: int) -> None:
        experiment, run = self._experiment, self.run
        is_fitted = experiment.count >= SPARSE.most_fitted and self.fits
        experiment.extend(experiment.count + count - run.evaluations)
        values, folds = experiment.given_success(), _folds(experiment, run)
        # If the time runs out in the fits, the runs that were paid for still give their plain mean.
        fits, controlled, unseen = list[Expansion](), values, np.zeros(len(values))
        with run.limits.attempt():
            learned = self.fits if is_fitted else self._controls(values, folds)
            residuals, beyond = (
                self._less_fits(values, folds, learned),
                experiment.unseen(learned[0]),
            )
            # Fits that agree on the runs and not on their means are wild beyond the runs, where no
            # residual shows it.
            apart = np.std([fit.mean - learned[0].mean for fit in learned], axis=0)
            fits, controlled, unseen = (
                learned,
                residuals,
                np.hypot(apart * np.mean(folds >= 0), beyond),
            )
        values, controlled = (_by_site(rows, experiment.sites) for rows in (values, controlled))
        value, stderr, dof = cross_fitted(values, controlled)
        stderr = np.hypot(stderr, unseen)
        self._now = Assessment.of_noise(value, stderr, dof, run.confidence)
        self.fits, self.dof, self._values = fits, dof, values
        self.doubt = doubt_of_one_run(values, controlled)

    def _less_fits(self, values: Floats, folds: Integers, fits: Sequence[Expansion]) -> Floats:
        experiment, controlled = self._experiment, values.copy()
        for number, fit in enumerate(fits):
            # Runs that no fit has seen take the first.
            rows = np.maximum(folds, 0) == number
            fitted = _at(fit, experiment, experiment.points[:, rows])
            controlled[:, rows] -= fitted - fit.mean[:, np.newaxis]
        return controlled

    @property
    def _has_seen_enough(self) -> bool:
        return bool(np.ptp(self._values, axis=1).all())

    def assess(self) -> Assessment:
        return self._now

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        figures = {
            "value": now.value,
            "half_width": now.half_width,
            "plain_sd": self._values.std(axis=1),
        }
        return {name: numbers.squeeze() for name, numbers in figures.items()}


def _folds(experiment: Experiment, run: Run) -> Integers:
    """Return each run's fold, or -1 past those that are fitted. A design's folds are its nets."""
    sites = experiment.sites
    folds = np.full(sites.max() + 1, -1)
    count = max(min(len(folds), SPARSE.most_fitted * len(folds) // len(sites)), 1)
    folds[:count] = np.arange(count) * min(SPARSE.folds, count) // count
    return (np.random.default_rng(run.seed).permutation(folds) if experiment.is_given else folds)[
        sites
    ]


def _by_site(values: Floats, sites: Integers) -> Floats:
    """Return the mean of the runs at each site, which are not independent."""
    return np.array([np.bincount(sites, output) for output in values]) / np.bincount(sites)


def _fits(
    families: Families, values: Floats, kept: Sequence[Integers], run: Run, **options: int
) -> list[SparseFit]:
    """Return a fit to each choice of the rows. They share nothing, so threads change no bit."""

    def fit(rows: Integers) -> SparseFit:
        return sparse_fit(
            families,
            rows,
            values[:, rows],
            lambda: not run.limits.is_past(SPARSE.share_of_time),
            **options,
        )

    with ThreadPoolExecutor(run.workers) as threads:
        return list(threads.map(fit, map(np.flatnonzero, kept)))


def _at(fit: Expansion, experiment: Experiment, points: Floats) -> Floats:
    return evaluate(fit.sums(experiment.coordinates), experiment.variables, list(points))


def _root_mean_square(rows: Floats) -> Floats:
    return np.asarray(np.hypot.reduce(np.abs(rows), axis=1) / math.sqrt(rows.shape[1]))
