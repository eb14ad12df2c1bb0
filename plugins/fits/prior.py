"""How large each coefficient is expected to be, from the sizes of all the others.

The logarithm of a term's usual variance is a sum: so much for each input in it, so much less for
each degree, and so much more or less for an even degree and for an interaction. Each has a part
that all the inputs share, and a part of each input's own. A term's own variance is the usual one
times a heavy-tailed factor, so a few terms can stand far above their kind.

Without that factor the fit would be a Gaussian process whose kernel is a product over the inputs.
Without the usual variances it would be Tipping's "Sparse Bayesian learning and the relevance vector
machine". It has the first's skill on smooth functions, and the second's on sparse ones.
"""

import math
from dataclasses import dataclass

import numpy as np

from quietmc.kit import Floats, Integers


@dataclass(frozen=True)
class PriorRules:
    """The prior of the prior. The targets have variance 1."""

    #: A coefficient follows Student's law with these degrees of freedom. From 1 to 10 the errors on
    #: standard functions differ by a tenth, and at 0.3 they are a third larger.
    freedom: float = 2
    #: Before any data, each degree divides the variance by e to this power.
    decay: float = 1.5
    #: One over the prior variance of the weight for the overall size.
    overall: float = 0.01
    #: One over the prior variance of each weight that all the inputs share.
    shared: float = 0.3
    #: One over the prior variances of each input's weights: for its size, its decay, its even
    #: degrees and its interactions.
    of_each_input: tuple[float, ...] = (0.1, 1.0, 0.3, 0.3)
    #: The steps of Fisher's scoring for each posterior.
    steps: int = 3
    #: The limits on the logarithm of a usual variance. The lower is far below any noise.
    limits: tuple[float, float] = (-80, 0)


PRIOR = PriorRules()
#: The number of weights that all the inputs share, and the places of some weights in `_traits`.
_SHARED, _DECAY, _POWER, _OWN_DECAY = 6, 3, 4, 1


class Prior:
    """The usual variance of every term in some number of inputs."""

    def __init__(self, inputs: int) -> None:
        size, interaction = -math.log(inputs), -math.log(inputs) - 1
        self._start = np.append([size, interaction, 0, -PRIOR.decay, 0, 0], np.zeros(4 * inputs))
        self._stiffness = np.concatenate(
            [
                [PRIOR.overall],
                np.full(_SHARED - 1, PRIOR.shared),
                np.repeat(PRIOR.of_each_input, inputs),
            ]
        )
        self._weights = self._start

    def usual(self, indices: Integers) -> Floats:
        """Return the usual variance of each term."""
        return self._of(_traits(indices))

    def _of(self, traits: Floats) -> Floats:
        return np.asarray(np.exp((traits @ self._weights).clip(*PRIOR.limits)))

    def _falling(self, weights: Floats) -> Floats:
        """Return weights under which no variance grows with the degree, far beyond those seen."""
        by_input = weights[_SHARED:].reshape(len(PRIOR.of_each_input), -1)
        weights[_POWER] = min(weights[_POWER], 0)
        by_input[_OWN_DECAY] = np.minimum(by_input[_OWN_DECAY], -weights[_DECAY])
        return weights

    def learn(self, indices: Integers, squares: Floats, shares: Floats) -> Floats:
        """Fit the usual variances to a posterior, and return each term's own next variance.

        `squares` has the squared means of the coefficients, and `shares` how much of each prior
        variance the rows removed. Their ratio is MacKay's estimate of a term's variance.
        """
        traits, freedom = _traits(indices), PRIOR.freedom
        for _ in range(PRIOR.steps):
            excess = squares / self._of(traits)
            # Counting the larger of the two keeps a step from overshooting.
            counted = np.maximum(shares, excess)
            information = freedom * counted / (freedom + counted)
            curvature = (traits.T * information) @ traits / 2 + np.diag(self._stiffness)
            pulls = freedom * (excess - shares) / (freedom + excess)
            slope = traits.T @ pulls / 2 - self._stiffness * (self._weights - self._start)
            self._weights = self._falling(self._weights + np.linalg.solve(curvature, slope))
        return np.asarray((freedom * self._of(traits) + squares) / (freedom + shares))


def _traits(indices: Integers) -> Floats:
    """Return what the logarithm of a usual variance is a weighted sum of, with a row a term."""
    is_in = indices > 0
    beyond, is_even, order = indices - is_in, is_in & (indices % 2 == 0), is_in.sum(axis=1)
    logs = np.log(np.arange(1, beyond.max(initial=0) + 2))[beyond].sum(axis=1)
    shared = [
        np.ones(len(order)),
        order - 1,
        order > 1,
        beyond.sum(axis=1),
        logs,
        is_even.sum(axis=1),
    ]
    by_input = [is_in, beyond, is_even, is_in & (order > 1)[:, np.newaxis]]
    return np.column_stack([*shared, *by_input])
