"""`design`."""

import math
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._base.validate import require_integer
from quietmc._integrals.decorrelation import BLOCK, decorrelated
from quietmc._integrals.designs import points_of, sobol_ranks
from quietmc._laws.inputs import Inputs
from quietmc._sampling.options import Seed
from quietmc._sampling.run import Run


def design(inputs: Any, n: int, *, rng: Seed = None, extend: Any = None) -> dict[str, Floats]:
    """Choose points at which to run a simulator, spread evenly under the inputs' laws.

    They are the start of a scrambled Sobol sequence, so the first rows alone are a design too.
    Where two inputs would correlate, as they do on few rows, the values of one are reordered.

    Parameters
    ----------
    inputs : law, list of laws, or dict of name to law
        As for `integrate`.
    n : int
        The number of new points.
    rng : int or Generator, optional
    extend : mapping, data frame or array, optional
        An earlier design. Its rows come first in the result. With its seed the new ones fill its
        gaps, and with any other they are a fresh design.

    Returns
    -------
    dict of name to ndarray
        A vector input has shape (rows, d).

    Examples
    --------
    >>> inputs = {"load": "gumbel(10, 2)", "width": "uniform(1, 2)"}
    >>> x = qm.design(inputs, 40, rng=1)
    >>> len(qm.design(inputs, 24, rng=1, extend=x)["load"])
    64
    """
    known, count = Inputs(inputs), require_integer("n", n)
    old = np.empty((len(known.laws), 0)) if extend is None else points_of(known, extend)
    done, run = old.shape[1], Run(rng=rng)
    stop = 2 * done + count
    ranks = sobol_ranks(known, run, 0, BLOCK * math.ceil(stop / BLOCK))
    laws = [x.law for x in known.coordinates]
    fresh = known.at(decorrelated(ranks, laws, np.random.default_rng(run.seed))[:, done:stop])
    if done and not all(law.discrete for law in known.laws.values()):
        # Where rows of the earlier design were deleted, the sequence comes to some that it has.
        had = {row.tobytes() for row in old.T.astype(np.float32)}
        is_new = np.array([row.tobytes() not in had for row in fresh.T.astype(np.float32)])
        fresh = fresh[:, np.argsort(~is_new, kind="stable")]
    columns = iter(np.hstack([old, fresh[:, :count]]))
    return {
        name: np.column_stack([next(columns) for _ in value])
        if isinstance(value, tuple)
        else next(columns)
        for name, value in known.variables.items()
    }
