"""The Hermite control variate of Theorem 2.1, cut at a total order."""

import math
from dataclasses import dataclass

from quietmc import Estimate, InputError
from quietmc.kit import Chain, Expectation, HermiteExpansion, Run, require_flag, require_integer
from quietmc.plugins.regression_cv.chaos import MOST_ATOMS, chaos_of
from quietmc.plugins.regression_cv.direct import direct_controls
from quietmc.plugins.regression_cv.training import Learner, Training

#: A rule with more outcomes than this costs more in training than its accuracy is worth.
_CHEAP_RULE = 256
#: Twice those of the paper's other algorithms, since the default scheme is only of order 1.
_DEFAULT_STEPS = 32


@dataclass(frozen=True)
class Hermite(Learner):
    """Expand each step in Hermite polynomials of its Gaussian increments.

    Unlike the weak schemes, Gaussian ones converge smoothly on a payoff with a kink. The
    control has mean zero however poor its coefficients.

    Parameters
    ----------
    order : int, default 2
        The total degree at which the expansion (2.5) is cut.
    exact_average : bool, optional
        True learns a value function backward, and takes the coefficients from it by
        Gauss-Hermite quadrature. False regresses them on the final payoff, which is far
        noisier but needs no quadrature. By default, True while the rule has at most 256 points.
    """

    name = "hermite"
    order: int = 2
    exact_average: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(order=require_integer("order", self.order, at_most=20))
        if self.exact_average is not None:
            self.keep(exact_average=require_flag("exact_average", self.exact_average))

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Learn the control on training paths, and use it on fresh ones."""
        chain = problem.chain("euler", steps=_DEFAULT_STEPS)
        # A polynomial of the order needs one node more, and further nodes follow the payoff.
        rules = [chaos_of(chain, self.order + spare) for spare in (4, 3, 2, 1)]
        chaos = next((rule for rule in rules if rule.atoms <= _CHEAP_RULE), rules[-1])
        exact = chaos.atoms <= _CHEAP_RULE if self.exact_average is None else self.exact_average
        self._refuse_if_unsound(chain, chaos, exact=exact)
        training, indices = Training(self, problem, chain, run), chaos.indices(self.order)
        polynomials = chaos.polynomials(indices)
        if not exact:
            return training.estimate(direct_controls(training, polynomials))

        # Row 0 of each output is its value function, and the rest are its coefficients.
        features, outputs, rows = training.features, range(len(chain.payoffs)), 1 + len(indices)
        table = features.table(chain.steps + 1, len(outputs), rows)
        targets = []
        for output in outputs:
            outcomes = chaos.outcomes(training.next_value(table, output, 0))
            targets += [chaos.mean(outcomes), *chaos.coefficients(outcomes, indices)]
        training.fit_backward(table, targets)
        fitted = [
            [features.combination(table, chain.step, output, k) for k in range(1, rows)]
            for output in outputs
        ]
        return training.estimate(
            [training.expansion(coefficients, polynomials) for coefficients in fitted]
        )

    def _refuse_if_unsound(self, chain: Chain, chaos: HermiteExpansion, *, exact: bool) -> None:
        if any(x.detail != "normal" for x in chain.noise):
            raise InputError(
                f"'hermite' needs a scheme with Gaussian increments, got {chain.scheme.name!r}. "
                "Use scheme='euler' or 'taylor2', or algorithm='towering'."
            )
        terms = math.comb(len(chain.noise) + self.order, self.order) + len(chain.extras)
        if terms > MOST_ATOMS:
            raise InputError(
                f"'hermite' can take {MOST_ATOMS:,} terms a step, but order {self.order} has "
                f"{terms:,} here. Lower the order."
            )
        if exact and chaos.atoms > MOST_ATOMS:
            raise InputError(
                f"exact_average can sum over {MOST_ATOMS:,} outcomes of a step, but needs "
                f"{min(chaos.atoms, 10**300):.3g} here. Use exact_average=False."
            )
