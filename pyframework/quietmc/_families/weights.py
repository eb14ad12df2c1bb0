"""The online phase: weights on a small sample that are exact for every snapshot."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from quietmc._base.records import stored
from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._engine.samples import Samples
from quietmc._families.sampler import Sampler

#: A direction among the snapshots with less than this share of the largest is round-off.
RANK_CUT = 1e-12
#: A point that its own value all but fits has this share left of its residual, and no less.
_LEAST_FREE = 1e-3
#: A few large residuals set the error, so it is never trusted beyond these degrees of freedom.
#: They widen the interval by 4% over the normal one.
_MOST_FREEDOM = 30
#: The plain spread is only reported, so this many of a query's values give it.
_SPREAD_SAMPLES = 64


@stored("rule", "samples", "sums", "shared", "span", "freedom", sway="residual_weights")
@formerly(sway="residual_weights")
@dataclass(frozen=True, eq=False)
class QuadratureWeights:
    """Weights that estimate a mean, and its error, from one point's values on a sample.

    Get them from `SnapshotFactorisation.rule`.

    Attributes
    ----------
    samples : Samples
    sums : ndarray, shape (samples, columns)
        The first column is the weights. The others give terms whose squares add up to a variance:
        first those for the error of the snapshots' means, and then any for that of the sample.
    shared : int
        The number of columns for the error of the snapshots' means.
    span : ndarray, shape (samples, rank)
        An orthonormal basis of the constant and the snapshots. It is empty on Sobol points.
    residual_weights : ndarray, shape (samples,)
        The factor that takes each residual to its part of the error. It is empty on Sobol points.
    freedom : int
        The degrees of freedom of the error.
    """

    samples: Samples
    sums: Floats
    shared: int
    span: Floats
    residual_weights: Floats
    freedom: int

    def apply(self, values: Floats) -> Floats:
        """Return the estimate of the mean of each row of values, with its errors.

        Parameters
        ----------
        values : ndarray, shape (points, samples)
            The family at each point, on `samples`.

        Returns
        -------
        ndarray, shape (4, points)
            The rows are the estimates, their standard errors from the snapshots' means (offline),
            those from this sample (online), and rough standard deviations of one plain sample.
        """
        centres = values[:, :1].copy()
        centred = values - centres
        units = np.maximum(np.maximum(centred.max(axis=1), -centred.min(axis=1)), 1e-300)[
            :, np.newaxis
        ]
        terms = centred @ self.sums / units
        online = (terms[:, 1 + self.shared :] ** 2).sum(axis=1)
        if self.span.size:
            residuals = (centred - centred @ self.span @ self.span.T) / units
            online += ((residuals * self.residual_weights) ** 2).sum(axis=1)
        errors = np.sqrt([(terms[:, 1 : 1 + self.shared] ** 2).sum(axis=1), online])
        few = centred[:, :: max(len(self.sums) // _SPREAD_SAMPLES, 1)] / units
        figures = (
            np.vstack(
                [terms[:, 0], errors, np.where(units[:, 0] > 1e-300, few.std(axis=1) + 1e-16, 0)]
            )
            * units.T
        )
        figures[0] += centres[:, 0]
        return np.asarray(figures)


class SnapshotFactorisation:
    """The singular value decomposition of the snapshots' values on a sample.

    It is computed once, and gives `QuadratureWeights` for any means of the snapshots.

    Parameters
    ----------
    sampler : Sampler
        As in `Family.sampler`.
    snapshots : ndarray, shape (parameters, size)
        The points of the box that were chosen. Their evaluations are not charged to any run.
    samples : Samples
        The small sample that queries will use: independent, or several scrambles of Sobol points.

    Examples
    --------
    >>> from quietmc.kit import Run, Stage, draw, variable
    >>> k, u = variable("k"), draw("uniform")
    >>> sampler, samples = Sampler([Stage([k], [k * u], [u])]), Run(rng=1).stream().take(9)
    >>> online = SnapshotFactorisation(sampler, np.ones((1, 1)), samples)
    >>> rule = online.rule(np.array([0.5]), np.zeros((1, 1)))
    >>> round(float(rule.apply(sampler.values(np.array([[6.0]]), samples))[0, 0]), 12)
    3.0
    """

    def __init__(self, sampler: Sampler, snapshots: Floats, samples: Samples) -> None:
        self.samples = samples
        self._factorise(sampler.values(snapshots, samples))

    def leading(self, count: int) -> Self:
        """Return the decomposition of the first snapshots alone, with no new evaluation.

        Parameters
        ----------
        count : int
        """
        fewer = copy.copy(self)
        fewer._factorise(self._values[:count])
        return fewer

    def _factorise(self, values: Floats) -> None:
        samples, self._values, self._means = self.samples, values, values.mean(axis=1)
        scale = max(np.abs(values).max(initial=0), 1e-300)
        left, sizes, right = np.linalg.svd((values.T - self._means) / scale, full_matrices=False)
        kept = sizes > max(RANK_CUT * sizes.max(initial=0), 1e-14 * np.sqrt(samples.count))
        self._span = np.column_stack([np.full(samples.count, samples.count**-0.5), left[:, kept]])
        self._directions = right[kept]
        self._inverse = np.vstack(
            [np.zeros(len(values)), right[kept] / (scale * sizes[kept, np.newaxis])]
        )

    def unmatched(self, means: Floats) -> Floats:
        """Return what no weights can reproduce of given means of the snapshots.

        It is zero unless some mix of the snapshots is constant on the sample, and not beyond it.

        Parameters
        ----------
        means : ndarray, shape (size,)
        """
        wanted = means - self._means
        return np.asarray(wanted - self._directions.T @ (self._directions @ wanted))

    def rule(self, means: Floats, errors: Floats) -> QuadratureWeights:
        """Return the weights that reproduce given means of the snapshots.

        Parameters
        ----------
        means : ndarray, shape (size,)
        errors : ndarray, shape (size, k)
            A root of the covariance of the means, which is ``errors @ errors.T``.
        """
        span, count = self._span, self.samples.count
        target = self._inverse @ (means - self._means)
        target[0] = count**-0.5
        weights, shared = span @ target, span @ (self._inverse @ errors)
        if self.samples.net is None:
            residual_weights = weights / np.maximum(1 - (span**2).sum(axis=1), _LEAST_FREE)
            sums = np.column_stack([weights, shared])
            return QuadratureWeights(
                self.samples.detached(),
                sums,
                errors.shape[1],
                span,
                residual_weights,
                min(count - span.shape[1], _MOST_FREEDOM),
            )
        # The jackknife: the weights again, with each scramble left out in turn.
        scrambles = count // self.samples.net[0]
        parts = span.reshape(scrambles, -1, span.shape[1])
        grams = (1 + 1e-9) * np.eye(len(target)) - parts.transpose(0, 2, 1) @ parts
        others = (
            span
            @ np.linalg.solve(grams, target).T
            * (1 - np.repeat(np.eye(scrambles), len(parts[0]), axis=0))
        )
        spread = (others - others.mean(axis=1, keepdims=True)) * np.sqrt(1 - 1 / scrambles)
        sums = np.column_stack([weights, shared, spread])
        return QuadratureWeights(
            self.samples.detached(), sums, errors.shape[1], np.empty(0), np.empty(0), scrambles - 1
        )
