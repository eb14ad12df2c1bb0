"""Which functions an adaptive basis should take in next."""

import math
from collections.abc import Sequence

import numpy as np

from quietmc.kit import Expansion, Integers, total_degree

#: How many degrees away a neighbour may be. A symmetric function skips every other one.
_REACH = 4
#: Scoring a candidate takes one pass over the samples, so `_CANDIDATES_A_TERM` for each function in
#: the fit cost less than the fit. All terms of low order are candidates too, up to
#: `_LOW_ORDER_TERMS` of them.
_CANDIDATES_A_TERM, _LOW_ORDER_TERMS = 6, 500
#: Many neighbours are repeats or in the fit already, so _SURPLUS * the number wanted are made.
_SURPLUS = 8


def neighbours(fit: Expansion, limits: Sequence[int], wanted: int) -> Integers:
    """Return indices that are not in the fit, those next to its largest terms first."""
    size, inputs = fit.indices.shape
    most = _CANDIDATES_A_TERM * size + _LOW_ORDER_TERMS
    sizes = np.abs(fit.coefficients)
    sizes[:, 0] = sizes[:, 1:].max(axis=1, initial=0)
    weights = (sizes / np.maximum(sizes[:, :1], 1e-300)).max(axis=0)
    parents = fit.indices[np.argsort(-weights, kind="stable")[: max(_SURPLUS * most // inputs, 1)]]
    steps = np.arange(1, (max(_REACH, 2 * wanted) if inputs == 1 else _REACH) + 1)

    # A product of inputs may matter though none of its factors does alone.
    order = max(k for k in range(_REACH + 1) if math.comb(inputs + k, k) <= _LOW_ORDER_TERMS)
    low_order = total_degree(order, limits)

    # A linear hash finds the repeats without building every row.
    mixer = np.asarray(np.random.default_rng(0).integers(2**62, size=inputs))
    parent, axis, step = np.nonzero(
        parents[..., np.newaxis] + steps <= np.array(limits)[:, np.newaxis]
    )
    hashes = np.concatenate(
        [
            fit.indices @ mixer,
            low_order @ mixer,
            (parents * mixer).sum(axis=1)[parent] + mixer[axis] * steps[step],
        ]
    )
    firsts = np.sort(np.unique(hashes, return_index=True)[1])[size : size + most] - size
    kept = firsts[firsts >= len(low_order)] - len(low_order)
    rows = parents[parent[kept]]
    rows[np.arange(len(kept)), axis[kept]] += steps[step[kept]]
    return np.vstack([low_order[firsts[firsts < len(low_order)]], rows])
