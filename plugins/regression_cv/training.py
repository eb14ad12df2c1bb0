"""What the algorithms share: their options, the training paths, and the regressions on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Basis,
    Chain,
    Expectation,
    Expr,
    Failure,
    LeastSquares,
    Named,
    Run,
    Table,
    as_basis,
    describe_point,
    fn,
    require_flag,
    require_integer,
    require_number,
    require_room,
    variable,
)

#: Of the order of the paper's own sizes in Section 6, which run from 4000 to 25000.
_DEFAULT_PATHS = 8192


@dataclass(frozen=True)
class Learner(Algorithm):
    """The options of every algorithm here.

    Parameters
    ----------
    training_paths : int, optional
        By default 8192, or a third of the budget if that is less.
    basis : str or basis, default "polynomial"
        The functions of the state to regress on. The default has degree 3.
    with_payoff : bool, default True
        Whether the payoff joins the basis, as in Section 6.
    truncation : float, optional
        Each coefficient of the control is cut off at this times the root of the time step,
        as in Section 4.2.
    """

    training_paths: int | None = None
    basis: Basis | Named = "polynomial"
    with_payoff: bool = True
    truncation: float | None = None

    def __post_init__(self) -> None:
        self.keep(
            basis=as_basis(self.basis), with_payoff=require_flag("with_payoff", self.with_payoff)
        )
        if self.training_paths is not None:
            self.keep(
                training_paths=require_integer("training_paths", self.training_paths, at_least=2)
            )
        if self.truncation is not None:
            self.keep(truncation=require_number("truncation", self.truncation, above=0))


class Training:
    """Training paths, and the regression of any target on the state at one step of them."""

    def __init__(self, options: Learner, problem: Expectation, chain: Chain, run: Run) -> None:
        if chain.process.jumps or chain.process.opening:
            raise InputError(
                f"{options.name!r} is for diffusions, and cannot serve Poisson events or draws at "
                "time 0. Use algorithm='auto', whose controls follow jumps too."
            )
        self.options, self.problem, self.chain, self.run = options, problem, chain, run
        self.paths = options.training_paths or run.limits.share(3, most=_DEFAULT_PATHS, least=2)
        if run.budget is not None and run.budget < self.paths + 2:
            raise InputError(
                f"budget counts training and testing paths together, so it must be at least "
                f"{self.paths + 2:,} here, got {run.budget:,}. Raise it, or lower training_paths."
            )
        # Frame j holds the state after j steps, and the increments that led to it.
        states = len(chain.state)
        shape = chain.steps + 1, states + len(chain.increments), self.paths
        require_room("The training paths", math.prod(shape), "Lower training_paths or steps.")
        frames = np.empty(shape)
        remembered = {variable("increment"): x for x in chain.increments}
        chain.program(carry=remembered).record(run.stream().take(self.paths), frames)
        run.spend(self.paths)
        self._states, self._increments = frames[:, :states], frames[1:, states:]

        #: Variables for each payoff at the end of the path.
        self.final_payoffs = [variable("payoff") for _ in chain.payoffs]
        self._final = chain.final(chain.payoffs).values(run.given(list(self._states[-1])))
        pooled = np.hstack(list(self._states[np.unique(np.linspace(0, chain.steps, 9, dtype=int))]))
        self.features = as_basis(options.basis).features(chain.state, pooled)
        if options.with_payoff:
            # A payoff need only be defined at the horizon.
            self.features = self.features.extended(
                [fn.where(fn.is_finite(f), f, 0) for f in chain.payoffs]
            )

    def next_value(self, table: Table, output: int, *index: int) -> Expr:
        """Return q after the step: the payoff after the last one, and the fit before that."""
        chain = self.chain
        fitted = self.features.combination(table, chain.step + 1, output, *index)
        (value,) = chain.after_step(
            [fn.where(chain.step < chain.steps - 1, fitted, chain.payoffs[output])]
        )
        return value

    def fit_backward(self, table: Table, targets: Sequence[Expr], *, down_to: int = 0) -> None:
        """Fill ``table[step]`` with the regression of the targets on the state before each step.

        A target may depend on the step, its increments, the final payoffs and later rows.
        """
        if not targets:
            return
        chain = self.chain
        inputs = [*chain.state, chain.step, *chain.increments, *self.final_payoffs]
        regression = LeastSquares(self.features, targets, inputs=inputs, explain=self._explain)
        for step in reversed(range(down_to, chain.steps)):
            # The steps left unfitted add nothing to the control, which keeps its mean of zero.
            if not self.run.limits.may_learn:
                break
            clock = np.broadcast_to(float(step), self.paths)
            data = [*self._states[step], clock, *self._increments[step], *self._final]
            fit = regression.fit(self.run.given(data))
            table.values[step] = fit.coefficients.reshape(table.values.shape[1:])

    def expansion(self, coefficients: Sequence[Expr], polynomials: Sequence[Expr]) -> Expr:
        """Return one step of the control variate (4.3), with its coefficients truncated."""
        if self.options.truncation:
            limit = self.options.truncation * math.sqrt(self.chain.dt)
            coefficients = [fn.clip(a, -limit, limit) for a in coefficients]
        return fn.dot(coefficients, polynomials)

    def estimate(self, controls: Sequence[Expr]) -> Estimate:
        """Average the controlled payoffs (5.1) on testing paths, independent of these."""
        size = self.features.size * self.features.cells
        return self.problem.estimate(
            self.run, self.chain, controls, training_paths=self.paths, basis_size=size
        )

    def _explain(self, failure: Failure) -> str:
        return (
            f"Training met {failure.value} one step from "
            f"{describe_point(self.chain.state, failure.inputs)}. The coefficients and the payoff "
            "must be finite at every state that the scheme can reach: give the SDE bounds that "
            "keep them so."
        )
