"""The towering approach of Section 5.1."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Expectation, Run, require_flag
from quietmc.plugins.regression_cv.sizes import WeakLearner


@dataclass(frozen=True)
class Towering(WeakLearner):
    """Learn the value function backward, and sum it over each step's outcomes.

    It needs one regression a step, and gives the least variance of the paper's algorithms.
    A testing path costs one evaluation of the basis for every outcome of every step.

    Parameters
    ----------
    exact_average : bool, default False
        Regress on the exact mean of the next value, and not on the realised one. This takes
        the noise out of training, and makes a training path as costly as a testing one.
    """

    name = "towering"
    exact_average: bool = False
    _sums_over_atoms = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(exact_average=require_flag("exact_average", self.exact_average))

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Learn the control on training paths, and use it on fresh ones."""
        chaos, training = self.prepare(problem, run)
        outputs = range(len(training.chain.payoffs))
        values = training.features.table(training.chain.steps + 1, len(outputs))
        next_values = [training.next_value(values, output) for output in outputs]
        outcomes = [chaos.outcomes(value) for value in next_values]

        # (3.13): each value function is the conditional mean of the next.
        targets = list(map(chaos.mean, outcomes)) if self.exact_average else next_values
        training.fit_backward(values, targets, down_to=1)

        if self.truncation:
            indices = chaos.indices()
            polynomials = chaos.polynomials(indices)
            controls = [
                training.expansion(chaos.coefficients(q, indices), polynomials) for q in outcomes
            ]
        else:
            # The polynomials are complete, so their sum collapses and no coefficient is needed.
            controls = [chaos.realised(q) - chaos.mean(q) for q in outcomes]
        return training.estimate(controls)
