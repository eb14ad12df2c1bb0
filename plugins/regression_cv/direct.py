"""The direct approach of Section 5.2."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Expectation, Expr, Run
from quietmc.plugins.regression_cv.sizes import WeakLearner
from quietmc.plugins.regression_cv.training import Training


@dataclass(frozen=True)
class Direct(WeakLearner):
    """Regress each coefficient of the control on the final payoff.

    Every regression carries the payoff's whole noise, so this needs far more training paths
    than `towering` does for the same gain.
    """

    name = "direct"
    _sums_over_atoms = False

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Learn the control on training paths, and use it on fresh ones."""
        chaos, training = self.prepare(problem, run)
        return training.estimate(direct_controls(training, chaos.polynomials(chaos.indices())))


def direct_controls(training: Training, polynomials: list[Expr]) -> list[Expr]:
    """Return the controls whose coefficients are regressions of payoff times polynomial (3.12)."""
    features, step, payoffs = training.features, training.chain.step, training.final_payoffs
    table = features.table(training.chain.steps, len(payoffs), len(polynomials))
    training.fit_backward(table, [payoff * h for payoff in payoffs for h in polynomials])
    return [
        training.expansion(
            [features.combination(table, step, output, k) for k in range(len(polynomials))],
            polynomials,
        )
        for output in range(len(payoffs))
    ]
