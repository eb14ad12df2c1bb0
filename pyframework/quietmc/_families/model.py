"""A family's expectation, ready for any value of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer
from quietmc._engine.program import describe_point
from quietmc._families.reduction import Reduction
from quietmc._models.model import Fitted, middle_of
from quietmc._models.points import read_points
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import Estimate, with_labels
from quietmc._sampling.run import Run


@stored("reduced-basis", "box", "snapshots", "seed", "_reductions", "_shape", "_doubts", "_options")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedBasis(Fitted):
    """Snapshots of a family, from `parametric`. Calling it returns an `Estimate` of arrays.

    All queries share one sample, so their errors are correlated.

    Attributes
    ----------
    box : dict of name to (low, high)
    snapshots : dict of name to ndarray
        The parameters that were chosen, in order.
    seed : int

    Examples
    --------
    >>> model = qm.parametric("max(x - k, 0)", "normal(0, 1)", {"k": (-1, 1)}, atol=1e-4, rng=1)
    >>> model(k=[0.0, 0.5]).value.round(3)
    array([0.399, 0.198])
    """

    box: Mapping[str, tuple[float, float]]
    snapshots: Mapping[str, Floats]
    seed: int
    _reductions: Sequence[Reduction]
    _shape: tuple[int, ...]
    _doubts: Sequence[str]
    #: The tolerances and the confidence.
    _options: Mapping[str, Any]
    #: Each point of a picture costs a sample.
    _points_drawn = 12

    def __call__(self, /, *args: Any, **named: Any) -> Estimate:
        """Return the estimates, with the shape of the points and then that of the outputs.

        The points are given as for `Fitted.__call__`.
        """
        columns, shape = read_points(self._variables, args, named)
        points, run = np.array(columns), Run(self.algorithm, rng=self.seed, **self._options)
        figures = np.stack(
            [reduction.answer(points, run) for reduction in self._reductions], axis=-1
        )
        run.spend(int(figures[4].sum()))
        self._warn(run, points, figures)
        value, stderr, half_width, spread, count = (
            figure.reshape(shape + self._shape)[()] for figure in figures
        )
        biases = [reduction.bias for reduction in self._reductions]
        with np.errstate(all="ignore"):
            gain = np.where(stderr > 0, (spread / stderr) ** 2 / count, 1.0)[()]
        result = run.estimate(
            value,
            stderr,
            half_width,
            variance_reduction=gain,
            native=all(reduction.sampler.program.native for reduction in self._reductions),
            bias=None
            if None in biases
            else np.zeros_like(value) + np.reshape(np.array(biases), self._shape),
            details=self._choices,
        )
        return with_labels(result, None, first=dict(zip(self.box, columns, strict=True)))

    @property
    def _choices(self) -> dict[str, Any]:
        """The scheme, the steps and the techniques that its history records."""
        choices: dict[str, Any] = {}
        for record in self.history:
            choices |= {key: record[key] for key in ("scheme", "steps") if key in record}
            choices |= record.get("techniques", {})
        return choices

    def diagnostics(self, points: Any, size: int | None = None) -> dict[str, Floats]:
        """Return the measures of Blel, Ehrlacher and Lelièvre's paper, for the first output.

        Parameters
        ----------
        points : array_like, shape (n, parameters), or mapping of name to array_like
            Each is evaluated on the whole reference sample. For one parameter, shape (n,) will do.
        size : int, optional
            How many of the snapshots to use, from the first. By default all are used.

        Returns
        -------
        dict of str to ndarray, each of shape (n,)
            "theta" and "beta" are the standard deviations that the snapshots leave on the reference
            sample and on the small one. "relative_error" is e_n of (41), and "plain_samples" is
            M_MC of (43).
        """
        columns, _ = read_points(self._variables, [points], {})
        size = self.size if size is None else require_integer("size", size, at_least=0)
        return self._reductions[0].diagnostics(np.array(columns), size)

    def _warn(self, run: Run, points: Floats, figures: Floats) -> None:
        low, high = np.transpose(list(self.box.values()))[..., np.newaxis]
        value, stderr, half_width, spread, _ = figures
        slack = 1e-9 * (high - low)
        missed = (half_width > run.tolerance(value)).any(axis=1) & run.has_tolerance
        too_fine = (run.tolerance(value) < 2e-15 * np.abs(value)).any(axis=1)
        for faults, trouble in [
            (
                ((points < low - slack) | (points > high + slack)).any(axis=0),
                "lie outside the box, where the snapshots help less and the interval is wider. "
                "Build the model on a larger box",
            ),
            (
                (
                    (spread == 0)
                    & (stderr == 0)
                    & [reduction.snapshots.size > 0 for reduction in self._reductions]
                ).any(axis=1),
                "gave one value on the whole sample, so a rare outcome may have been missed. "
                "Give atol",
            ),
            (
                missed & too_fine,
                "missed a tolerance that is below the round-off of double precision",
            ),
            (
                missed & ~too_fine,
                "missed the tolerance. Raise the budget, or give atol if the values are near zero",
            ),
        ]:
            if faults.any():
                first = describe_point(self._leaves, points[:, np.argmax(faults)].tolist())
                run.warn(f"{faults.sum():,} point(s), such as {first}, {trouble}.")
        # What was in doubt when the model was built is in doubt for each answer.
        for text in self._doubts:
            run._doubt(Doubt(text), is_heard=True)

    def _check(self) -> None:
        super()._check()
        for reduction in self._reductions:
            _ = reduction.sampler.program
            if any(len(rule.sums) != rule.samples.count for rule in reduction.rules):
                raise ValueError("the weights do not match their sample")

    def _headlines(self) -> dict[str, str]:
        counts = ", ".join(
            f"{reduction.rules[0].samples.count:,}" for reduction in self._reductions
        )
        ranges = ", ".join(
            f"{name} in [{low:g}, {high:g}]" for name, (low, high) in self.box.items()
        )
        return {"box": ranges, "evaluations a query": counts}

    def _figures(self) -> dict[str, Any]:
        return self(middle_of(self.box))._figures()

    def _columns(self, points: Floats) -> tuple[dict[str, Any], bool]:
        estimate = self(points)
        low, high = estimate.interval
        return {
            "value": estimate.value,
            "stderr": estimate.stderr,
            "low": low,
            "high": high,
        }, estimate.converged

    def _with_interval(self, points: Mapping[str, Any]) -> tuple[Any, Any, bool]:
        estimate = self(points)
        return estimate.value, estimate.interval[1] - estimate.value, estimate.converged
