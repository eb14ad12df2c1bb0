"""A fitted conditional expectation, and how far it can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._base.wording import Prose, figures
from quietmc._display.canvas import Panel, Series
from quietmc._engine.features import Features, Fit
from quietmc._models.model import FittedFunction, middle_of
from quietmc._models.points import read_points
from quietmc._models.storage import Deferred
from quietmc._regression.design import Design, tabulated, times_own
from quietmc._regression.misfit import misfit
from quietmc._sampling.estimate import Quantity, plain_data, shaped

#: The half-width of a 95% interval, in standard errors.
_NORMAL_95 = 1.96
#: A basis that is chosen for the least error leaves out what is too small to show, so its bias is
#: of the order of its noise, and more so the fewer terms it has. Its variance is multiplied by
#: _CHOSEN_FACTOR + _CHOSEN_TERMS / terms. Without that, 95% intervals cover 84% to 89%.
_CHOSEN_FACTOR, _CHOSEN_TERMS = 1.8, 3
#: A chosen basis is exact wherever the responses happened to be all alike. So this share of the
#: overall variance is allowed everywhere.
_POOLED_SHARE = 0.02
#: What a fit plainly misses is added to the variance this many times everywhere, as a kink may be
#: anywhere. That is over 1 because neighbouring rows show only part of it.
_EVEN_MISFIT = 2
#: What a fit plainly misses is also added this many times in proportion to the leverage, as a fit
#: strays at the edges.
_LEVERED_MISFIT = 0.5


@stored("accuracy", "loo_error", "variance_reduction", "roots")
class Accuracy(NamedTuple):
    """What takes a second pass over the data, by response."""

    loo_error: Floats
    variance_reduction: Floats
    #: By cell, a root of the covariance of the coefficients.
    roots: Floats


class DrawnRows(NamedTuple):
    """The points of some rows, and their first response before and after the controls."""

    points: Floats
    responses: Floats
    controlled: Floats


def accuracy(
    design: Design,
    fit: Fit,
    columns: Floats,
    outputs: int,
    extra: Floats | float,
    controls: int,
    first_step: Design | None,
    is_chosen: bool,
) -> Accuracy:
    """Return the errors of the first `outputs` columns. Any others are those without controls.

    The covariance is MacKinnon and White's HC3, which allows the noise to vary with x. Controls
    that were fitted without the basis, in a `first_step`, took part of the mean with them, and
    that bias counts too. So does that of a basis that `is_chosen` on the same rows.
    """
    residuals, count = design.residuals(columns, fit), columns.shape[1]
    sizes = np.hypot.reduce(residuals, axis=1)
    spare = count - sum(fit.ranks)
    units = np.maximum(sizes[:outputs], 1e-300)
    squares, meat = np.zeros(outputs), np.zeros((outputs, *fit.root.shape))
    biases = np.zeros((outputs, *fit.root.shape[:2]))
    if first_step:
        means = (columns[:outputs] - residuals[:outputs]) / units[:, np.newaxis]
        taken = means - first_step.residuals(means, first_step.fit(means))
    for rows, cells, whitened in design.whitened(fit):
        leverages = np.broadcast_to(extra, count)[rows]
        free = 1 - (whitened**2).sum(axis=1) - leverages
        errors = residuals[:outputs, rows] / units[:, np.newaxis]
        if first_step:
            errors += leverages * means[:, rows]
            shifts = taken.T[rows, :, np.newaxis] * whitened[:, np.newaxis]
            np.add.at(biases.swapaxes(0, 1), cells, shifts)
        # A row that is fitted exactly says nothing of its own noise, and takes the usual one.
        left_out = np.where(free > 1e-6, errors / np.maximum(free, 1e-6), spare**-0.5)
        squares += (left_out**2).sum(axis=1)
        for sums, output_errors in zip(meat, left_out, strict=True):
            scores = whitened * output_errors[:, np.newaxis]
            if len(sums) == 1:
                sums[0] += scores.T @ scores
            else:
                np.add.at(sums, cells, scores[:, :, np.newaxis] * scores[:, np.newaxis])
    if is_chosen:
        pooled = (squares / count).reshape(-1, 1, 1, 1) * np.eye(meat.shape[-1])
        meat = (meat + _POOLED_SHARE * pooled) * (_CHOSEN_FACTOR + _CHOSEN_TERMS / sum(fit.ranks))
        missed = [misfit(design, fit, k, residuals[k] / unit) for k, unit in enumerate(units)]
        meat += np.reshape(missed, (-1, 1, 1, 1)) * _spread_of_misfit(design, fit)
    values, vectors = np.linalg.eigh(meat + biases[..., np.newaxis] * biases[..., np.newaxis, :])
    roots = fit.root @ (vectors * np.sqrt(np.maximum(values, 0))[..., np.newaxis, :])
    with np.errstate(over="ignore"):
        gain = (np.maximum(sizes[-outputs:], 1e-300) / units) ** 2 * (spare - controls) / spare
    return Accuracy(units * np.sqrt(squares / count), gain, roots * units.reshape(-1, 1, 1, 1))


def _spread_of_misfit(design: Design, fit: Fit) -> Floats:
    """Return by cell the covariance of the whitened coefficients that a misfit of 1 stands for."""
    count, constant = design.points.shape[1], np.zeros(fit.root.shape[:2])
    scales = np.ones(count) if design._scales is None else design._scales
    for rows, cells, whitened in design.whitened(fit):
        np.add.at(constant, cells, whitened * scales[rows, np.newaxis])
    even = constant[:, :, np.newaxis] * constant[:, np.newaxis]
    # The identity gives each point its leverage, and those average rank/count.
    by_leverage = count / sum(fit.ranks) * np.eye(fit.root.shape[-1])
    return np.asarray(_EVEN_MISFIT * even + _LEVERED_MISFIT * by_leverage)


@stored(
    "regression",
    "coefficients",
    "rank",
    "rows",
    "box",
    "controls",
    "control_coefficients",
    "details",
    "_features",
    "_accuracy",
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Regression(FittedFunction):
    """A conditional expectation, from `regress`.

    Attributes
    ----------
    coefficients : ndarray, shape (size,) or (size, responses)
        Of the basis as it is scaled to the data. At short `rank`, those of least norm once the
        columns are scaled alike.
    rank, rows : int
    box : dict of name to (low, high)
        Where most of the data lie.
    controls : tuple of str
        The controls that were used.
    control_coefficients : ndarray
        The multiple of each control that was taken from the response.
    details : mapping
        What the algorithm chose.

    Examples
    --------
    >>> line = qm.regress([0, 1, 2, 3], [1, 3, 4, 8], basis=qm.basis("polynomial", degree=1))
    >>> round(float(line(1.5)), 9), round(float(line.stderr(1.5)), 1)
    (4.0, 0.7)
    """

    coefficients: Floats
    rank: int
    rows: int
    box: Mapping[str, tuple[float, float]]
    controls: tuple[str, ...]
    control_coefficients: Floats
    details: Mapping[str, Any]
    _features: Features
    _accuracy: Deferred[Accuracy]
    #: Some of the rows, for a picture. A saved model does not keep the user's data.
    _drawn: DrawnRows | None = None

    @property
    def loo_error(self) -> Quantity:
        """The root mean square error of predicting each controlled response from the others."""
        return shaped(self._accuracy.get().loo_error, self._shape)

    @property
    def variance_reduction(self) -> Quantity:
        """The variance about the fit without the controls, over that with them."""
        return shaped(self._accuracy.get().variance_reduction, self._shape)

    @property
    def variance_removed(self) -> Quantity:
        """The share of the variance about the fit that the controls removed."""
        return 1 - 1 / self.variance_reduction

    def stderr(self, /, *args: Any, **named: Any) -> Any:
        """Return the standard error of the fit at points.

        On a basis that was given, it measures noise alone, and not how far that is from spanning
        the truth. On one that "auto" chose, it is widened for the bias that the choice leaves.

        Parameters
        ----------
        *args, **named : array_like
            The points, as for `Fitted.__call__`.
        """
        columns, shape = read_points(self._variables, args, named)
        roots = self._accuracy.get().roots
        errors = np.empty((len(columns[0]), len(roots)))
        for rows, cells, values in tabulated(self._features, self._leaves, columns):
            for k, root in enumerate(roots):
                errors[rows, k] = np.hypot.reduce(np.abs(times_own(values, cells, root)), axis=1)
                errors[rows, k][~root.any(axis=(1, 2))[cells] & root.any()] = np.inf
        return errors.reshape(shape + self._shape)[()]

    def to_dict(self) -> dict[str, Any]:
        """Return the public fields and the errors, as JSON can hold them."""
        derived = ("loo_error", "variance_reduction", "variance_removed")
        return super().to_dict() | {name: plain_data(getattr(self, name)) for name in derived}

    def _headlines(self) -> dict[str, str]:
        gain = (
            f"Thanks to {len(self.controls)} control(s), one row was worth "
            f"{figures(self.variance_reduction)} plain ones."
        )
        return {
            "leave-one-out error": figures(self.loo_error),
            "gain": Prose(gain if self.controls else "There was none, as no control was used."),
            **{name: str(value) for name, value in self.details.items()},
        }

    def _along(self, name: str, box: Mapping[str, tuple[float, float]]) -> Panel:
        """Add the rows. With several variables, each keeps its residual and moves to the line."""
        panel = super()._along(name, box)
        if self._drawn is None:
            return panel
        points, responses, controlled = self._drawn
        abscissas = points[[x.detail for x in self._leaves].index(name)]
        on_line, fitted = (
            np.reshape(self(where), (len(abscissas), -1))[:, 0]
            for where in (middle_of(box) | {name: abscissas}, points.T)
        )
        label = "data" if len(points) == 1 else "data, adjusted for the other variables"
        dots = [Series(label, abscissas, responses + on_line - fitted, "dots")]
        if self.controls:
            dots.append(
                Series("less the controls", abscissas, controlled + on_line - fitted, "dots")
            )
        return panel._replace(series=[*dots, *panel.series])

    def _figures(self) -> dict[str, Any]:
        return {"error": self.loo_error}

    def _columns(self, points: Floats) -> tuple[dict[str, Any], bool]:
        return {"value": self(points), "stderr": self.stderr(points)}, True

    def _with_interval(self, points: Mapping[str, Any]) -> tuple[Any, Any, bool]:
        return self(points), _NORMAL_95 * self.stderr(points), self.converged
