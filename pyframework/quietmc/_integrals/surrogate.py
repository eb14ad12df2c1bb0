"""A cheap stand-in for a function of random inputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.records import stored
from quietmc._base.types import Floats, Integers
from quietmc._base.wording import figures
from quietmc._display.canvas import Panel, Series
from quietmc._models.model import FittedFunction
from quietmc._sampling.estimate import Quantity, plain_data


class SobolIndices(NamedTuple):
    """The shares of the variance that each input explains alone, and with any others."""

    first: Floats
    total: Floats
    names: tuple[str, ...]


@stored(
    "surrogate",
    "basis",
    "indices",
    "coefficients",
    "mean",
    "variance",
    "error",
    "seed",
    "_independent",
    "_starts_with_constant",
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surrogate(FittedFunction):
    """A sum over an orthonormal basis, from `approximate`.

    Attributes
    ----------
    basis : str
    indices : ndarray of int, shape (size, inputs)
        The degree of each basis function in each input.
    coefficients : ndarray, shape (size,) or (size, outputs)
    mean, variance : float or ndarray
        Those of the surrogate, exactly.
    error : float or ndarray
        The root mean square of f less the surrogate, on points that the fit never saw.
    seed : int

    Examples
    --------
    >>> g = qm.approximate("a + 2*b", {"a": "normal(0, 1)", "b": "normal(0, 1)"}, rng=1)
    >>> round(g.variance, 9), g.sobol_indices().first.round(9)
    (5.0, array([0.2, 0.8]))
    """

    basis: str
    indices: Integers
    coefficients: Floats
    mean: Quantity
    variance: Quantity
    error: Quantity
    seed: int
    _independent: bool
    _starts_with_constant: bool

    def to_dict(self) -> dict[str, Any]:
        """Return the public fields as JSON can hold them, and any Sobol indices."""
        indices = self.sobol_indices()._asdict() if self._has_indices else None
        return super().to_dict() | {"sobol_indices": plain_data(indices)}

    @property
    def _has_indices(self) -> bool:
        return self._independent and self._starts_with_constant

    def _headlines(self) -> dict[str, str]:
        rows = {
            "mean": figures(self.mean, 8),
            "variance": figures(self.variance, 8),
            "held-out error": figures(self.error, 2),
        }
        for first, total, name in (
            zip(*self.sobol_indices(), strict=True) if self._has_indices else ()
        ):
            rows[f"share of {name}"] = (
                f"alone {figures(first.round(6), 4)}; in all {figures(total.round(6), 4)}"
            )
        return rows

    def _figures(self) -> dict[str, Any]:
        return {"value": self.mean, "error": self.error}

    def _own_panels(self) -> Iterator[Panel]:
        sizes = np.sort(np.abs(self.coefficients.reshape(self.size, -1)[:, 0]))[::-1]
        decay = Series("size", np.arange(1, self.size + 1), sizes)
        yield Panel("Coefficient decay", "rank", "size", [decay], "y")
        if self._has_indices:
            first, total, names = self.sobol_indices()
            bars = [
                Series(label, names[:20], own.reshape(len(names), -1)[:20, 0], "bars")
                for label, own in (("first order", first), ("total", total))
            ]
            yield Panel("Sobol indices", "input", "share of the variance", bars)

    def sobol_indices(self) -> SobolIndices:
        """Return the first-order and total Sobol indices, read from the coefficients.

        Each has an entry for each scalar input, or a row where there are several outputs. An
        output that does not vary has indices of zero.
        """
        if not self._independent:
            raise InputError(
                "Sobol indices need independent inputs: with dependent ones the variance does not "
                "split into a share for each. Write f in terms of independent inputs."
            )
        if not self._starts_with_constant:
            raise InputError(
                f"Sobol indices need a basis whose first function is constant, got {self.basis!r}. "
                "Use the default basis."
            )
        involved = (self.indices[1:] > 0).T
        varies = np.sqrt(self.variance) > 1e-14 * np.abs(self.mean)
        shares = self.coefficients[1:] ** 2 / np.where(varies, self.variance, np.inf)
        first, total = (
            np.tensordot(mask, shares, 1)
            for mask in (involved & (involved.sum(axis=0) == 1), involved)
        )
        return SobolIndices(first, total, tuple(x.detail for x in self._leaves))
