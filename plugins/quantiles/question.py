"""What the calls on tails share: a first look at the outputs, and means of functions of them."""

import math
from collections.abc import Sequence

from quietmc import Estimate
from quietmc.kit import Algorithm, Expr, Phase, Run, Simulation, as_expr, fn
from quietmc.kit._internal import (
    Given,
    Mix,
    Problem,
    Proposal,
    Proposer,
    Search,
    Target,
    estimated,
    plain_sample,
    selecting,
    techniques_of,
    without,
)

#: With no budget, tolerance or time, a call takes _NATIVE_BUDGET evaluations of a graph, or
#: _CALLBACK_BUDGET of a callback.
_NATIVE_BUDGET, _CALLBACK_BUDGET = 2**18, 10_000
#: A smaller part of a budget cannot learn the weights of a user's controls.
_LEAST_FOR_CONTROLS = 256


class TailQuestion:
    """A problem's outputs, with a plain sample of them and the search that the algorithm allows."""

    def __init__(
        self, problem: Problem, algorithm: Algorithm, run: Run, given: Given | None = None
    ) -> None:
        self._whole, self._given = problem, given
        if given:
            problem = problem._mapped(selecting(range(math.prod(problem.shape))), problem.shape)
        self.problem, self.algorithm, simulation = problem, algorithm, problem._simulation()
        # The first sample is sized before any default budget is set, and is charged to that.
        spent, first = run.evaluations, plain_sample(simulation, run)
        self.first, self.batch = first.sample, first.size
        self.native, self.cost = first.program.native, first.program.cost
        if not run.limits._is_timed:
            run.limits.default_to(spent + (_NATIVE_BUDGET if self.native else _CALLBACK_BUDGET))
        techniques = techniques_of(algorithm, Phase.REWEIGHT)
        proposers = [technique for technique in techniques if isinstance(technique, Proposer)]
        self.may_search = bool(proposers)
        self.search = (
            proposers[0].search(first.simulation, self.first, run) if proposers else Search()
        )

    def means(
        self, mix: Mix, size: int, proposal: Proposal | None, run: Run, *left_out: Phase
    ) -> Estimate:
        """Estimate the means of so many functions of the outputs, in a child run."""

        def weighted(simulation: Simulation) -> Simulation:
            return self.search.weighted(simulation, proposal, mix, run)

        algorithm = without(self.algorithm, *left_out)
        # A proposal is learned for f alone, and leaves a control little to do.
        if self._given and proposal is None and run.limits.total >= _LEAST_FOR_CONTROLS:
            return self._given.estimated(self._whole, mix, (size,), algorithm, run)
        return estimated(self.problem._mapped(weighted, (size,)), algorithm, run)


def passing(output: int, sign: int, level: float, *, by_excess: bool = False) -> Target:
    """Return the target that an output is above a level, or with the sign -1 below it."""

    def margin(graphs: Sequence[Expr]) -> Expr:
        return sign * (level - graphs[output])

    def mass(graphs: Sequence[Expr]) -> Expr:
        return fn.maximum(-margin(graphs), 0) if by_excess else as_expr(margin(graphs) < 0)

    return Target(margin, mass, is_bounded=not by_excess, output=output)
