"""Sobol indices of a surrogate, with intervals that hold those of the function itself.

Write f = g + r, for a surrogate g whose error r has the root mean square e. An index is sin²θ,
where θ is the angle between the centred f and the functions of the other kind. The error moves it
in two ways. Its part along g's own terms turns g by an angle of up to e/σ, where σ is g's standard
deviation, and by far less on n runs, since that part is spread over many terms. Its other part may
add all of e² to either kind. So the interval is

    sin²(θ ± δ), widened by u,    with    δ = min(1, turning/√n) e/σ    and    u = margin e²/σ².

For a random simulator, u counts only what the noise does not explain of e².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError, suggest
from quietmc._base.frames import frame_of
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import shown


@dataclass(frozen=True)
class IndexRules:
    """The constants of the formula above."""

    #: Independent noise in the coefficients gives 2, for 95%. A shrunken fit errs in one direction.
    turning: float = 3
    #: The squared error is itself measured on a few dozen points, and is skewed.
    margin: float = 1
    #: The noise and the squared error are each known to √(2/n) of the noise, on n of an eighth of
    #: the runs. This is twice the standard error of their difference, times √runs.
    noise_error: float = 11
    #: A fit whose error is more than this share of its variance cannot rank the inputs.
    most_unexplained: float = 0.2


RULES = IndexRules()


class _Triple(NamedTuple):
    first: Floats
    total: Floats
    names: tuple[str, ...]


class SobolIndices(_Triple):
    """The shares of the variance that each input explains alone, and with any others.

    It unpacks as `first`, `total` and `names`. Each interval is a pair of arrays, the low ends and
    the high ones, and holds the index of the true function with a chance of 95% or more.

    Attributes
    ----------
    first_interval, total_interval : (ndarray, ndarray)
    second, second_interval : ndarray and (ndarray, ndarray), or None
        If asked for, the share of each pair beyond those of its two inputs, as a symmetric matrix.
    """

    first_interval: tuple[Floats, Floats]
    total_interval: tuple[Floats, Floats]
    second: Floats | None = None
    second_interval: tuple[Floats, Floats] | None = None

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a data frame with a row for each input, and for each output if there are several.

        The indices of pairs are not in it. They are the matrix `second`.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, default "pandas"

        Examples
        --------
        >>> g = qm.approximate("a + 2*b", {"a": "normal(0, 1)", "b": "normal(0, 1)"}, rng=1)
        >>> g.sobol_indices().to_frame()[["input", "first", "total_high"]].round(6)
          input  first  total_high
        0     a    0.2         0.2
        1     b    0.8         0.8
        """
        inputs, outputs = np.indices(self.first.reshape(len(self.names), -1).shape).reshape(2, -1)
        columns = {"input": np.array(self.names)[inputs]}
        if outputs.any():
            columns["output"] = outputs
        for name, share, (low, high) in (
            ("first", self.first, self.first_interval),
            ("total", self.total, self.total_interval),
        ):
            columns |= {
                name: share.ravel(),
                f"{name}_low": low.ravel(),
                f"{name}_high": high.ravel(),
            }
        return frame_of(columns, library)


class Shares:
    """The variance that each term of a surrogate brings, with a column for each output."""

    def __init__(
        self, indices: Integers, parts: Floats, squared_error: Floats, noise: Floats, runs: int
    ) -> None:
        self._involved, variance = indices > 0, parts.sum(axis=0)
        self._varies, unit = variance > 0, np.where(variance > 0, variance, np.inf)
        self._shares = parts / unit
        misfit = np.maximum(squared_error - noise, 0) + RULES.noise_error * noise / np.sqrt(runs)
        misfit = np.minimum(misfit, squared_error)
        #: What the fit leaves of the mean response, over its own variance.
        self.unexplained = np.where(self._varies | (misfit == 0), misfit / unit, np.inf)
        self._angle = min(1, RULES.turning / np.sqrt(runs)) * np.sqrt(squared_error / unit)

    def indices(
        self,
        groups: NDArray[np.bool_],
        names: Sequence[str],
        shape: tuple[int, ...],
        *,
        pairs: bool,
    ) -> SobolIndices:
        """Return the indices of some groups, each a row that marks its coordinates."""
        inside = groups.astype(float) @ self._involved.T
        degrees = self._involved.sum(axis=1)

        def share_of(terms: Any) -> tuple[Floats, tuple[Floats, Floats]]:
            share = terms @ self._shares
            low, high = (bound.reshape(bound.shape[:-1] + shape) for bound in self._interval(share))
            return share.reshape(low.shape), (low, high)

        first, first_interval = share_of(inside == degrees)
        total, total_interval = share_of(inside > 0)
        result = SobolIndices(first, total, tuple(names))
        result.first_interval, result.total_interval = first_interval, total_interval
        if pairs:
            if groups.sum(axis=0).max() > 1:
                raise InputError("pairs needs groups that share no input.")
            is_pair = ((inside > 0).sum(axis=0) == 2) & (inside.sum(axis=0) == degrees)
            ours = (inside > 0) & is_pair
            both = ours[:, np.newaxis] & ours & ~np.eye(len(groups), dtype=bool)[..., np.newaxis]
            result.second, result.second_interval = share_of(both)
        return result

    def _interval(self, share: Floats) -> tuple[Floats, Floats]:
        angle, room = np.arcsin(np.sqrt(share.clip(0, 1))), RULES.margin * self.unexplained
        low, high = (
            np.sin((angle + turn).clip(0, np.pi / 2)) ** 2 for turn in (-self._angle, self._angle)
        )
        return np.minimum(low - room, share).clip(0, 1), np.maximum(high + room, share).clip(0, 1)


def grouped(owners: Sequence[str], groups: Any) -> tuple[NDArray[np.bool_], list[str]]:
    """Return the coordinates of each group, and its name. By default each input is a group."""
    if groups is None:
        groups = list(dict.fromkeys(owners))
    if not isinstance(groups, list | tuple) or not groups:
        raise InputError(f"groups must be a list such as [('a', 'c'), 'b'], got {shown(groups)}.")
    marks, names, vectors = [], [], np.array([owner.partition("[")[0] for owner in owners])
    for group in groups:
        members = list(map(str, group)) if isinstance(group, list | tuple | set) else [str(group)]
        rows = [(np.array(owners) == name) | (vectors == name) for name in members]
        for name, row in zip(members or [""], rows or [np.zeros(1)], strict=True):
            if not row.any():
                raise InputError(
                    f"{name!r} is not an input with an index. "
                    f"{suggest(name, dict.fromkeys(owners))}"
                )
        marks.append(np.any(rows, axis=0))
        names.append(", ".join(members))
    return np.array(marks), names
