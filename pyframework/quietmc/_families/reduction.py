"""What an algorithm for `parametric` returns for one output."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._engine.samples import Samples
from quietmc._estimation.assessment import Assessment
from quietmc._families.sampler import Sampler
from quietmc._families.weights import RANK_CUT, QuadratureWeights, SnapshotFactorisation
from quietmc._sampling.diagnostics import may_outgrow_tail, nothing_seen, sample_doubts
from quietmc._sampling.run import Run
from quietmc._sampling.tally import IidTally

#: The look at the tails fits the top fifth of its sample, up to 256 values. `_TAIL_SAMPLES` gives
#: it all of those. `_LEAST_TAIL_SAMPLES`, for a callback, is the fewest on which it says anything.
_TAIL_SAMPLES, _LEAST_TAIL_SAMPLES = 4096, 256
#: While a tail looks heavy, the sample for the tails grows by up to this factor.
_TAIL_GROWTH = 64
#: The floor is at most one part in this many of a query's tolerance. Times Student's 2.4 it then
#: takes 40%, and so cannot by itself keep a query with a small value from converging.
_FLOOR_ONE_IN = 6
#: Two rounding errors, relative to the size of the values.
_ROUND_OFF = 4e-16


@stored("reduction", "sampler", "snapshots", "reference", "rules", "floor", "bias")
@dataclass(frozen=True, eq=False)
class Reduction:
    """The snapshots for one output of a family, and the quadrature weights built on them.

    Attributes
    ----------
    sampler : Sampler
        As in `Family.sampler`.
    snapshots : ndarray, shape (parameters, size)
        The points of the box that were chosen.
    reference : Samples
        The large sample that their means come from.
    rules : sequence of QuadratureWeights
        They are tried in order, until a query meets the tolerance.
    floor : float
        A standard error that is added in quadrature to each query's, up to a sixth of the
        tolerance, since the query's sample may miss where the function varies.
    bias : float or None
        The largest discretisation error that was seen over the box.

    Examples
    --------
    >>> len(qm.parametric("k*x", "normal(0, 1)", {"k": (0, 1)}, rng=1)._reductions[0].snapshots[0])
    1
    """

    sampler: Sampler
    snapshots: Floats
    reference: Samples
    rules: Sequence[QuadratureWeights]
    floor: float
    bias: float | None = None

    def answer(self, points: Floats, run: Run) -> Floats:
        """Return the estimate at each point, with its error and its cost.

        The standard error is √(offline² + online² + floor²), and the half-width is Student's factor
        times that, plus `bias`.

        Parameters
        ----------
        points : ndarray, shape (parameters, n)
        run : Run
            It gives the tolerance, the confidence and the workers, and is not charged.

        Returns
        -------
        ndarray, shape (5, n)
            The rows are the estimates, their standard errors, the half-widths of their intervals,
            the standard deviations of one plain sample, and the numbers of samples used.
        """
        figures, pending = np.zeros((5, points.shape[1])), np.arange(points.shape[1])
        for rule in self.rules:
            if not len(pending):
                break
            blocks = self.sampler.blocks(points[:, pending], run.adopt(rule.samples))
            value, offline, online, spread = np.hstack([rule.apply(block) for block in blocks])
            tolerance = run.tolerance(value) if run.has_tolerance else np.full(len(value), np.inf)
            round_off = np.where(spread > 0, _ROUND_OFF * np.hypot(value, spread), 0)
            floor = np.minimum(self.floor, tolerance / _FLOOR_ONE_IN) + round_off
            stderr = np.hypot(np.hypot(offline, online), floor)
            half_width = Assessment.of_noise(value, stderr, rule.freedom, run.confidence).half_width
            half_width += self.bias or 0
            figures[:4, pending] = value, stderr, half_width, spread
            figures[4, pending] += rule.samples.count
            # A query that did not vary on this sample may on a larger one.
            pending = pending[(half_width > tolerance) | ((spread == 0) & (stderr == 0))]
        return figures

    def doubts(self, run: Run, point: Floats, *, is_constant: bool) -> Iterator[str]:
        """Yield warnings that apply to every answer, from a fresh sample at the first snapshot.

        Parameters
        ----------
        run : Run
            It is charged for that sample.
        point : ndarray, shape (parameters, 1)
            If there are no snapshots, the warning that nothing varied quotes the value here.
        is_constant : bool
            Whether the function is known to be constant, so that it needs no snapshots.
        """
        if not self.snapshots.size:
            yield from (
                []
                if is_constant or run.warnings
                else [nothing_seen(run.evaluations, self.answer(point, run)[0, 0]).text]
            )
            return
        wanted = (
            min(self.reference.count, _TAIL_SAMPLES)
            if self.sampler.program.native
            else _LEAST_TAIL_SAMPLES
        )
        count = min(wanted, run.limits.left, run.limits.in_time)
        if count >= _LEAST_TAIL_SAMPLES:
            tally = IidTally(run, self.sampler.at(self.snapshots[:, 0]))
            tally.grow(count, count)
            most = min(_TAIL_GROWTH * count, count + run.limits.left)
            while may_outgrow_tail(tally) and tally.grow(2 * tally.count, most):
                pass
            yield from (doubt.text for doubt in sample_doubts(tally, tally.plain_sd == 0))

    def diagnostics(self, points: Floats, size: int) -> dict[str, Floats]:
        """Return the measures that `ReducedBasis.diagnostics` describes, for this output.

        They are those of Section 4.2 of Blel, Ehrlacher and Lelièvre's paper.

        Parameters
        ----------
        points : ndarray, shape (parameters, n)
        size : int
            How many of the snapshots to use, from the first.
        """
        snapshots, small = self.snapshots[:, :size], self.rules[0].samples
        means, theta, spread = _residuals(self.sampler, snapshots, points, self.reference)
        _, beta, _ = _residuals(self.sampler, snapshots, points, small)
        known = self.sampler.values(snapshots, self.reference).mean(axis=1)
        rule = SnapshotFactorisation(self.sampler, snapshots, small).rule(
            known, np.zeros((len(known), 0))
        )
        estimates = np.hstack(
            [rule.apply(block)[0] for block in self.sampler.blocks(points, small)]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "theta": theta,
                "beta": beta,
                "relative_error": np.abs(estimates - means) / np.abs(means),
                "plain_samples": small.count * (spread / beta) ** 2,
            }


def _residuals(sampler: Sampler, snapshots: Floats, points: Floats, samples: Samples) -> Floats:
    """Return each point's mean, the spread that the snapshots leave of it, and its whole spread."""
    span = orthonormal_rows(sampler.values(snapshots, samples))
    return np.hstack(
        [
            [block.mean(axis=1), spread_beyond(block, span), block.std(axis=1)]
            for block in sampler.blocks(points, samples)
        ]
    )


def orthonormal_rows(values: Floats) -> Floats:
    """Return orthonormal rows that span the centred rows of `values`.

    Parameters
    ----------
    values : ndarray, shape (rows, samples)

    Returns
    -------
    ndarray, shape (rank, samples)
        A direction whose singular value is at most 1e-12 of the largest is left out as round-off.

    Examples
    --------
    >>> orthonormal_rows(np.array([[1.0, 2.0, 4.0], [3.0, 5.0, 9.0]])).shape
    (1, 3)
    """
    columns, triangle = np.linalg.qr((values - values.mean(axis=1, keepdims=True)).T)
    left, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
    return np.transpose(columns @ left[:, sizes > RANK_CUT * sizes.max(initial=0)])


def spread_beyond(values: Floats, span: Floats) -> Floats:
    """Return the standard deviation of each row, once its projection on a span is removed.

    Parameters
    ----------
    values : ndarray, shape (rows, samples)
    span : ndarray, shape (rank, samples)
        Orthonormal rows of mean zero, as from `orthonormal_rows`.

    Examples
    --------
    >>> spread_beyond(np.array([[1.0, 3.0]]), np.empty((0, 2)))
    array([1.])
    """
    centred = values - values.mean(axis=1, keepdims=True)
    centred -= centred @ span.T @ span
    return np.asarray(np.sqrt(np.einsum("pn,pn->p", centred, centred) / values.shape[1]))
