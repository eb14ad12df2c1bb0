"""What a call on tails and a technique of importance sampling say to each other."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.simulation import Mix, Simulation
from quietmc._estimation.technique import Phase, Technique
from quietmc._graph.expr import Expr
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.run import Run


class WeightedSample(NamedTuple):
    """Outputs with shape (outputs, n), and the true density over the proposal's at each."""

    values: Floats
    ratios: Floats
    #: For random inputs, the normal scores that gave them.
    scores: Floats | None = None

    def beyond(self, output: int, sign: int, chance: float) -> float:
        """Return the value that is passed with a chance: upward if `sign` is 1, else downward."""
        order = np.argsort(-sign * self.values[output], kind="stable")
        place = np.searchsorted(np.cumsum(self.ratios[order]), chance * len(order), side="right")
        return float(self.values[output, order[min(int(place), len(order) - 1)]])


def effective_size(weights: Floats) -> float:
    """Return Kish's number of equal weights that would give as good a mean.

    Examples
    --------
    >>> effective_size(np.array([2.0, 2, 0]))
    2.0
    """
    scaled = weights / (weights.max(initial=0) or 1)
    return float(scaled.sum() ** 2 / (scaled @ scaled or 1))


class Target(NamedTuple):
    """Where a proposal should go, as functions of the graphs of the outputs."""

    #: It falls toward the target, and for a region it is negative there.
    margin: Callable[[Sequence[Expr]], Expr]
    #: What the best proposal's density is in proportion to, beside the true one.
    mass: Callable[[Sequence[Expr]], Expr]
    is_region: bool = True
    #: Whether the mass is bounded, so that nothing far beyond the region's boundary can matter.
    is_bounded: bool = True
    #: The output that it is about.
    output: int = 0


class Proposal(NamedTuple):
    """A law to draw from in place of the true one, with a last sample from it."""

    #: Only the search that learned it knows its form.
    law: Any
    sample: WeightedSample
    #: The target's mass times the ratio, on that sample.
    weights: Floats
    description: str
    #: The share of each input or source of noise in the move toward the target.
    drivers: Mapping[str, float]
    is_region: bool = True
    #: Whether the search had to end while it was still finding modes.
    is_cut_short: bool = False
    #: Roughly how much of the target's mass is further out than any sample can be.
    out_of_reach: float = 0.0

    def doubts(self, mean: float | None = None) -> Iterator[Doubt]:
        """Yield what is in doubt about it, given the final estimate of its target's mean."""
        if self.is_cut_short:
            yield Doubt(
                "The search ended while it was still finding ways to this outcome, so the interval "
                "may be far too low. Raise the budget, or estimate groups of the ways apart."
            )
        elif (size := effective_size(self.weights)) < _LEAST_EFFECTIVE:
            yield Doubt(
                f"The importance sampler has only {size:.0f} effective samples of "
                f"{len(self.weights):,}, so it may miss most of the outcome, and the interval may "
                "be far too low. Raise the budget."
            )
        elif mean is not None and abs(mean) > _LATE_GROWTH * np.mean(self.weights):
            yield Doubt(
                "A way to this outcome was found only after the importance sampler had been "
                "learned, so there may be more, and the interval may be too low. Try another seed, "
                "or a larger budget."
            )

    def beyond_reach(self, half_width: float, what: str, scale: float = 1.0) -> Iterator[Doubt]:
        """Yield the doubt about mass that no sample reaches, which adds `scale` times itself."""
        if (missing := scale * self.out_of_reach) > _SHARE_OUT_OF_REACH * half_width:
            yield Doubt(
                f"The tail is so heavy that {missing:.2g} or more of the {what} lies beyond what "
                "can be sampled, and is left out. It may be infinite. Truncate the laws, or cap "
                "the function."
            )


#: A proposal whose last sample has fewer effective points may still be far from its target.
_LEAST_EFFECTIVE = 5
#: An estimate this many times that of the proposal's last sample has met what that had not.
_LATE_GROWTH = 4
#: Mass out of reach is a doubt if mass > this * half-width.
_SHARE_OUT_OF_REACH = 0.25
#: Learning a proposal may take this share of what an estimate has of the budget and of the time.
SEARCH_SHARE = 0.6


class Search:
    """Looks for proposals for one simulation. This one finds none, and so samples plainly."""

    #: A proposal repays its learning if independent samples would take over this work.
    repaid_work = math.inf
    #: After a search that found nothing, a bound on the chance and what it assumes.
    assumed_bound = ""

    def learn(self, target: Target, run: Run) -> Proposal | None:
        """Return a proposal for a target, unless nothing of it was found."""
        return None

    def weighted(
        self, simulation: Any, proposal: Proposal | None, mix: Mix, run: Run
    ) -> Simulation:
        """Return the simulation of some functions of the outputs, under any proposal."""
        return cast("Simulation", simulation._mixed(mix))


class Proposer(Technique):
    """A technique that can also learn a proposal for a target that a call names."""

    phase = Phase.REWEIGHT

    @abstractmethod
    def search(self, simulation: Simulation, first: WeightedSample, run: Run) -> Search:
        """Return the search for a simulation. Its rounds are as large as the `first` sample."""
