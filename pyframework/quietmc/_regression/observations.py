"""The problem that an algorithm for `regress` receives."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.frames import require_same_order
from quietmc._base.types import Floats
from quietmc._base.validate import require_finite, require_integer
from quietmc._engine.basis import Basis
from quietmc._engine.features import Fit
from quietmc._graph import fn
from quietmc._graph.expr import variable
from quietmc._graph.table import Table
from quietmc._models.model import box_of, far_outside
from quietmc._models.storage import Deferred
from quietmc._regression.columns import read_columns, require_rows
from quietmc._regression.design import Design
from quietmc._regression.regression import Accuracy, DrawnRows, Regression, accuracy
from quietmc._sampling.run import Run

_MOST_COLUMNS = 10_000
#: The most rows that a picture shows, evenly spaced through the data.
_MOST_DRAWN = 1000


class Observations:
    """Rows of explanatory variables, responses and controls.

    Parameters
    ----------
    x, y : array_like, shape (n,) or (n, k), or a mapping or data frame of columns
        The explanatory variables, and the responses.
    controls : array_like, mapping or data frame, optional
        In the same forms.
    weights : array_like, shape (n,), optional
        Each must be at least 0. Observations of weight zero are left out.
    basis : Basis, optional

    Attributes
    ----------
    points : ndarray, shape (variables, n)
    responses, controls : ndarray, shape (k, n)
        Each observation is multiplied by its entry of `scales`, if there are weights.
    scales : ndarray, shape (n,), or None
        The roots of the weights, once those are scaled to a mean of 1.
    control_names : list of str
    basis : Basis or None
        The user's choice, if they made one.

    Examples
    --------
    >>> Observations([1, 2, 3], [2, 4, 7]).responses
    array([[2., 4., 7.]])
    """

    #: Whether the controls are centred by construction, so that testing them could only mislead.
    is_centred = False

    def __init__(
        self, x: Any, y: Any, controls: Any = None, weights: Any = None, basis: Basis | None = None
    ) -> None:
        require_same_order({"x": x, "y": y, "controls": controls, "weights": weights})
        names, self.points, _ = read_columns("x", x)
        labels, self.responses, single = read_columns("y", y)
        rows = self.points.shape[1]
        self.control_names, self.controls, _ = read_columns(
            "controls", np.empty((rows, 0)) if controls is None else controls
        )
        shares = np.empty((0, rows)) if weights is None else read_columns("weights", weights)[1]
        require_integer("The number of columns of x", len(names), at_most=_MOST_COLUMNS)
        require_integer("The number of columns of y", len(labels), at_most=_MOST_COLUMNS)
        require_integer(
            "The number of controls", len(self.controls), at_least=0, at_most=_MOST_COLUMNS
        )
        require_integer("The number of columns of weights", len(shares), at_least=0, at_most=1)
        columns = [*self.points, *self.responses, *self.controls, *shares]
        everyone = [*names, *labels, *self.control_names, *["weights"] * len(shares)]
        require_rows(dict(zip(everyone, columns, strict=True)))
        require_finite(columns, everyone)
        self.basis, self._shape = basis, () if single else (len(labels),)
        self._variables = {name: variable(name) for name in names}
        self.scales = self._weigh(shares[0]) if len(shares) else None
        require_integer("The number of rows", self.points.shape[1], at_least=2)

    def _weigh(self, weights: Floats) -> Floats:
        if (weights < 0).any():
            row = int(np.argmax(weights < 0))
            raise InputError(
                f"weights must be at least 0, but row {row} (from 0) is {weights[row]:g}."
            )
        kept = weights > 0
        scales = np.sqrt(weights[kept] / (weights[kept].mean() if kept.any() else 1))
        self.points = self.points[:, kept]
        self.responses, self.controls = (
            self.responses[:, kept] * scales,
            self.controls[:, kept] * scales,
        )
        return scales

    def design(self, run: Run, basis: Basis) -> Design:
        """Return the weighted least squares on a basis at these observations.

        Parameters
        ----------
        run : Run
        basis : Basis
            It is scaled to `points`.
        """
        variables = list(self._variables.values())
        return Design(
            run, basis.features(variables, self.points), variables, self.points, self.scales
        )

    def model(
        self,
        design: Design,
        multiples: Floats | None = None,
        leverages: Floats | float = 0.0,
        used: Sequence[int] = (),
        *,
        two_steps: bool = False,
        is_chosen: bool = False,
        **details: Any,
    ) -> Regression:
        """Return the regression of the responses less multiples of the controls.

        Parameters
        ----------
        design : Design
            From `design`. Its run is charged one evaluation for each observation.
        multiples : ndarray, shape (responses, controls), optional
            By default nothing is subtracted.
        leverages : ndarray, shape (n,), or float, default 0
            What fitting the multiples adds to each observation's leverage.
        used : sequence of int, optional
            The positions of the controls that the multiples were fitted on.
        two_steps : bool, default False
            Whether they were fitted without the basis. The errors then allow for the bias of that.
        is_chosen : bool, default False
            Whether the basis was chosen for its error on these rows. They then allow for that too.
        **details
            For `Regression.details`.
        """
        count, features, run = self.points.shape[1], design.features, design.run
        adjusted = (
            self.responses if multiples is None else self.responses - multiples @ self.controls
        )
        columns = adjusted if multiples is None else np.vstack([adjusted, self.responses])
        fit, outputs = design.fit(columns), len(adjusted)
        self._require_spare_rows(fit, len(used))
        run.spend(count)
        table, variables = Table(fit.coefficients[:outputs]), list(self._variables.values())
        empty = Table(np.equal(fit.rows, 0))[features.cell]
        every = np.zeros((outputs, len(self.controls))) if multiples is None else multiples
        first_step = Design.of_columns(run, self.controls) if two_steps and len(used) else None
        measure = functools.partial(
            accuracy, design, fit, columns, outputs, leverages, len(used), first_step, is_chosen
        )
        return Regression(
            **run.ledger(),
            size=features.size * features.cells,
            box=box_of(self._variables, self.points),
            rows=count,
            rank=sum(fit.ranks),
            coefficients=table.values.reshape(outputs, -1).T.reshape(-1, *self._shape),
            controls=tuple(self.control_names[k] for k in used),
            control_coefficients=every.T.reshape(len(self.controls), *self._shape),
            details=details,
            _variables=self._variables,
            _functions=[features.combination(table, k) for k in range(outputs)],
            _outside=fn.maximum(empty, far_outside(variables, self.points)),
            _shape=self._shape,
            _features=features,
            _accuracy=Deferred[Accuracy](measure),
            _drawn=self._drawn_rows(adjusted[0]),
        )

    def _drawn_rows(self, controlled: Floats) -> DrawnRows:
        rows = slice(None, None, math.ceil(len(controlled) / _MOST_DRAWN))
        scales = 1.0 if self.scales is None else self.scales[rows]
        responses = (response[rows] / scales for response in (self.responses[0], controlled))
        return DrawnRows(self.points[:, rows].copy(), *responses)

    def _require_spare_rows(self, fit: Fit, controls: int) -> None:
        if sum(fit.ranks) + controls >= self.points.shape[1]:
            raise InputError(
                "A regression needs more rows than terms, or its error cannot be known, and got "
                f"{self.points.shape[1]:,} rows for {sum(fit.ranks) + controls:,} independent "
                "terms. Use a smaller basis or fewer controls."
            )
