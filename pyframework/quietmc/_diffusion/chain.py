"""A diffusion discretised by a scheme: a Markov chain that runs natively."""

from collections.abc import Mapping, Sequence
from typing import Any

from quietmc._diffusion.sde import SDE
from quietmc._engine.program import Failure, Program, Stage, describe_point
from quietmc._errors import InputError
from quietmc._graph.calculus import NotDifferentiableError
from quietmc._graph.expr import Expr, substitute, variable
from quietmc._parts.kinds import Scheme
from quietmc._validate import require_integer

MOST_STEPS = 10**7


class Chain:
    """The chain that a scheme makes of an SDE, on equal steps.

    Attributes
    ----------
    step : Expr
        The variable that numbers the steps from zero.
    state : tuple of Expr
        The variables for the state before that step.
    next_state : list of Expr
        The state after it.
    noise, extras, increments : tuple of Expr
        The draws of one step: those for the Brownian motions, the rest, and both together.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> Chain(sde, qm.scheme("weak-euler"), steps=8).increments
    (<draw two-point>,)
    """

    def __init__(self, sde: SDE, scheme: Scheme, steps: int) -> None:
        self.sde, self.scheme = sde, scheme
        self.steps = require_integer("steps", steps, at_most=MOST_STEPS)
        self.dt = sde.horizon / self.steps
        dynamics = sde._dynamics
        try:
            move = scheme.step(dynamics, self.dt)
        except NotDifferentiableError as obstacle:
            other = (
                f"Use scheme={scheme.without_derivatives!r}"
                if scheme.without_derivatives
                else "Use another scheme"
            )
            raise InputError(
                f"The scheme {scheme.name!r} needs derivatives of the coefficients, but "
                f"{obstacle}. {other}, or write the coefficients as formulas."
            ) from None
        self.step, self.state = variable("step"), dynamics.state
        self.next_state = substitute(move.state, {dynamics.time: self.step * self.dt})
        self.noise, self.extras = tuple(move.noise), tuple(move.extras)
        self.increments = self.noise + self.extras

    @property
    def details(self) -> dict[str, Any]:
        """The choices to record in a result."""
        return {"scheme": self.scheme.name, "steps": self.steps}

    def after_step(self, functions: Sequence[Expr]) -> list[Expr]:
        """Return functions of the state, taken at the next state."""
        return substitute(functions, dict(zip(self.state, self.next_state, strict=True)))

    def program(
        self, outputs: Sequence[Expr] | None = None, carry: Mapping[Expr, Expr] | None = None
    ) -> Program:
        """Return a program that simulates paths.

        Parameters
        ----------
        outputs : sequence of Expr, optional
            Functions of the final state and of what is carried. Without them the program
            returns those variables themselves, and `Program.record` gives their paths.
        carry : mapping of Expr to Expr, optional
            More variables, which start at zero, each with its value after a step.
        """
        carry = carry or {}
        carried = [*self.state, *carry]
        stages = [
            Stage([], [*self.sde.x0.values(), *[0.0] * len(carry)]),
            Stage(
                carried,
                [*self.next_state, *carry.values()],
                self.increments,
                self.steps,
                self.step,
                self._explain_step,
            ),
        ]
        if outputs is not None:
            stages.append(Stage(carried, outputs, explain=self._explain_payoff))
        return Program(*stages)

    def final(self, payoffs: Sequence[Expr]) -> Program:
        """Return a program from final states to payoffs."""
        return Program(Stage(self.state, payoffs, explain=self._explain_payoff))

    def _explain_step(self, failure: Failure) -> str:
        place = (
            f"in step {failure.repeat + 1} of {self.steps} (t = {failure.repeat * self.dt:.6g}), "
            f"from {describe_point(self.state, failure.inputs)}"
        )
        if failure.output >= len(self.state):
            return (
                f"The control variate became {failure.value} {place}. The payoff must be finite at "
                "every state that the scheme can reach: give the SDE bounds that keep it so."
            )
        size = max(map(abs, failure.inputs[: len(self.state)]))
        if size > 1e10 * max(1, *map(abs, self.sde.x0.values())):
            cure = (
                "The path exploded. Use more steps, and check that the solution itself stays "
                "finite."
            )
        else:
            cure = (
                "If a coefficient is defined only on a range, as sqrt(v) is, give that range in "
                "the SDE's bounds, such as bounds={'v': (0, None)}."
            )
            if self.scheme.without_derivatives:
                cure += (
                    " If its derivative is infinite there, use "
                    f"scheme={self.scheme.without_derivatives!r}."
                )
        return (
            f"The state {self.state[failure.output].detail} became {failure.value} {place}. {cure}"
        )

    def _explain_payoff(self, failure: Failure) -> str:
        return (
            f"The payoff must be finite, but is {failure.value} at "
            f"{describe_point(self.state, failure.inputs)}. If the true process never gets there, "
            "give the SDE bounds."
        )
