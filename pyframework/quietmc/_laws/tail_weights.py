"""Sampling more of the ends of a law, with weights that undo it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import Expr, substitute

#: A mean of this many standard deviations is one that no tail comes near to cancelling.
_LARGE_MEAN = 5


def tail_weighted(
    functions: Sequence[Expr], ranks: Sequence[Expr], *, least: float = 0.0
) -> tuple[list[Expr], Expr]:
    """Return the functions at ranks moved toward 0 and 1, and the weight that keeps each mean.

    This is importance sampling of the tails, where most of a fit's residual lies. There it is rare
    and large, which spoils both the rate of Sobol points and their error bar.

    Parameters
    ----------
    functions : sequence of Expr
    ranks : sequence of Expr
        The uniform draws to move, from u to 3u² - 2u³. Each costs a fifth more variance elsewhere.
    least : float, default 0
        The share of each draw that is not moved. The sample then reaches only one over this times
        as far into a tail as a plain one, for a function that may break far out.

    Returns
    -------
    moved : list of Expr
    weight : Expr
        Each moved function times this has the mean of the original.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> u = variable("u")
    >>> (moved,), weight = tail_weighted([u], [u])
    >>> substitute([moved, weight], {u: 0.25})
    [<constant 0.15625>, <constant 1.125>]
    """
    moves = {
        u: fn.clip(least * u + (1 - least) * (u * u * (3 - 2 * u)), 2.0**-53, 1 - 2.0**-53)
        for u in ranks
    }
    weight = fn.product(least + 6 * (1 - least) * u * (1 - u) for u in ranks)
    return substitute(functions, moves), weight


def weighting_centre(mean: ArrayLike, sd: ArrayLike) -> Floats:
    """Return what to subtract from a function before `tail_weighted`, and to add back after.

    The weights would turn a large constant into noise. But a function that is near zero in one
    tail, as a call is, is best left so.

    Parameters
    ----------
    mean, sd : float or ndarray
        Those of the function, from a pilot.

    Examples
    --------
    >>> weighting_centre([100.0, 1.0], [2.0, 2.0])
    array([100.,   0.])
    """
    return np.where(np.abs(mean) > _LARGE_MEAN * np.asarray(sd), mean, 0.0)
