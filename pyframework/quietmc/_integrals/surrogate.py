"""A cheap stand-in for a function of random inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, warn
from quietmc._base.records import stored
from quietmc._base.types import Floats, Integers
from quietmc._base.wording import figures
from quietmc._display.canvas import Panel, Series
from quietmc._integrals.indices import RULES, Shares, SobolIndices, grouped
from quietmc._models.model import FittedFunction
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import Quantity, plain_data, shaped

#: A summary and a picture show this many inputs, those of the largest total index.
_MOST_SHOWN = 20
#: A spread below this share of the mean is round-off.
_ROUND_OFF = 1e-14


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
    "bases",
    "noise",
    "failed_share",
    "_owners",
    "_held_out",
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
    bases : tuple of str
        The basis that serves each input.
    noise : float, ndarray or None
        For a random simulator, the variance between runs at one point. `error` includes it.
    failed_share : float
        Of the runs.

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
    bases: tuple[str, ...] = ()
    noise: Quantity | None = None
    failed_share: float = 0.0
    #: For each coordinate, the input or the copula that it belongs to.
    _owners: tuple[str, ...] = ()
    #: The first output at held-out points, and what was predicted there.
    _held_out: Floats | None = None

    @property
    def noise_share(self) -> Quantity | None:
        """The share of a random simulator's whole variance that no input explains."""
        if self.noise is None:
            return None
        # Both the error and the noise are measured, and only a sure gap between them is misfit.
        unsure = self.noise * RULES.noise_error / np.sqrt(self.evaluations)
        whole = self.variance + np.maximum(np.square(self.error) - unsure, self.noise)
        return shaped(np.ravel(self.noise / np.maximum(whole, 1e-300)), self._shape)

    def to_dict(self) -> dict[str, Any]:
        """Return the public fields as JSON can hold them, and any Sobol indices."""
        indices = None
        if self._has_indices:
            sobol = self._indices()
            indices = sobol._asdict() | vars(sobol)
        derived = {"noise_share": self.noise_share, "sobol_indices": indices}
        return super().to_dict() | {name: plain_data(value) for name, value in derived.items()}

    @property
    def _coordinate_names(self) -> tuple[str, ...]:
        return self._owners or tuple(x.detail for x in self._leaves if self._independent)

    @property
    def _has_indices(self) -> bool:
        return self._starts_with_constant and (
            self._independent or len(set(self._coordinate_names)) > 1
        )

    def _headlines(self) -> dict[str, str]:
        rows = {
            "mean": figures(self.mean, 8),
            "variance": figures(self.variance, 8),
            "held-out error": figures(self.error, 2),
        }
        if self.noise_share is not None:
            rows["pure noise"] = f"{figures(self.noise_share, 2)} of the whole variance"
        if self.failed_share:
            rows["failed runs"] = f"{self.failed_share:.1%}"
        if not self._has_indices:
            return rows
        sobol, over = self._indices(aggregate=True), " over all outputs" if self._shape else ""
        for k in _leading(sobol):
            first, total = (
                f"{share[k]:.4f} ({low[k]:.4f} to {high[k]:.4f})"
                for share, (low, high) in (
                    (sobol.first, sobol.first_interval),
                    (sobol.total, sobol.total_interval),
                )
            )
            rows[f"share of {sobol.names[k]}"] = f"alone {first}; in all {total}{over}"
        return rows

    def _figures(self) -> dict[str, Any]:
        return {"value": self.mean, "error": self.error}

    def _own_panels(self) -> Iterator[Panel]:
        if self._has_indices:
            sobol = self._indices(aggregate=True)
            shown = _leading(sobol)
            names = [sobol.names[k] for k in shown]
            bars = [
                Series(label, names, share[shown], "bars", np.array(interval)[:, shown])
                for label, share, interval in (
                    ("first order", sobol.first, sobol.first_interval),
                    ("total", sobol.total, sobol.total_interval),
                )
            ]
            yield Panel("Sobol indices", "input", "share of the variance", bars)
        if self._held_out is not None:
            ends = np.array([self._held_out.min(), self._held_out.max()])
            dots = Series("held-out runs", self._held_out[0], self._held_out[1], "dots")
            yield Panel(
                "Held-out predictions",
                "run",
                "prediction",
                [dots, Series("exact", ends, ends, "dashed")],
            )
        sizes = np.sort(np.abs(self.coefficients.reshape(self.size, -1)[:, 0]))[::-1]
        decay = Series("size", np.arange(1, self.size + 1), sizes)
        yield Panel("Coefficient decay", "rank", "size", [decay], "y")

    def sobol_indices(
        self,
        groups: Sequence[str | Sequence[str]] | None = None,
        *,
        pairs: bool = False,
        aggregate: bool = False,
    ) -> SobolIndices:
        """Return the first-order and total Sobol indices with their intervals.

        Each has an entry for each scalar input, or a row where there are several outputs. The
        entries of a copula count as one input. An output that does not vary has indices of zero.
        For a random simulator they are shares of the variance of its mean response.

        Parameters
        ----------
        groups : list, optional
            Names and tuples of names, such as ``[("a", "c"), "b"]``. Each gets one entry.
        pairs : bool, default False
            Whether to give `second`, the share of each pair beyond those of its two inputs.
        aggregate : bool, default False
            Whether to give shares of the summed variance of all the outputs, in place of a row.
        """
        if not self._starts_with_constant:
            raise InputError(
                f"Sobol indices need a basis whose first function is constant, got {self.basis!r}. "
                "Use the default basis."
            )
        if not self._has_indices:
            raise InputError(
                "Sobol indices need independent inputs: with dependent ones the variance does not "
                "split into a share for each. Write f in terms of independent inputs."
            )
        if doubt := self._doubt_of_ranking(aggregate=aggregate):
            warn(doubt)
        return self._indices(groups, pairs=pairs, aggregate=aggregate)

    def _indices(
        self, groups: Any = None, *, pairs: bool = False, aggregate: bool = False
    ) -> SobolIndices:
        marks, names = grouped(self._coordinate_names, groups)
        shape = () if aggregate else self._shape
        return self._shares(aggregate=aggregate).indices(marks, names, shape, pairs=pairs)

    def _shares(self, *, aggregate: bool) -> Shares:
        mean, error = np.ravel(self.mean), np.ravel(self.error)
        coefficients = self.coefficients.reshape(self.size, -1)[1:]
        sizes = np.maximum(np.abs(coefficients).max(axis=0, initial=0), error)
        varies = sizes > _ROUND_OFF * np.abs(mean)
        # Squares are taken in these units, so that no scale of f overflows.
        units = np.where(varies, sizes.max() if aggregate else sizes, np.inf)
        noise = np.sqrt(np.ravel(0 * error if self.noise is None else self.noise))
        parts, errors, noises = ((size / units) ** 2 for size in (coefficients, error, noise))
        if aggregate:
            parts, errors, noises = (
                squares.sum(axis=-1, keepdims=True) for squares in (parts, errors, noises)
            )
        return Shares(self.indices[1:], parts, errors, noises, max(self.evaluations, 1))

    def _doubt_of_ranking(self, *, aggregate: bool = False) -> str:
        """Return a warning if the fit is too poor to rank its inputs."""
        if not self._has_indices or len(set(self._coordinate_names)) < 2:
            return ""
        unexplained = self._shares(aggregate=aggregate).unexplained
        if not np.any(poor := unexplained > RULES.most_unexplained):
            return ""
        share = 1 - 1 / (1 + unexplained[poor][0])
        text = (
            f"The fit may leave {share:.0%} of the variance unexplained, which is too much to rank "
            "the inputs. Read the intervals of the Sobol indices, and not their values, or make "
            "more runs."
        )
        return Doubt(text).about(poor).message(() if aggregate else self._shape)


def _leading(sobol: SobolIndices) -> Integers:
    """Return the places of the inputs to show, in their own order."""
    return np.sort(np.argsort(-sobol.total, kind="stable")[:_MOST_SHOWN])
