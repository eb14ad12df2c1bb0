"""The problem that an algorithm for `expect` receives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from quietmc._diffusion.chain import Chain
from quietmc._diffusion.sde import SDE
from quietmc._engine.averaging import average
from quietmc._engine.program import Program
from quietmc._engine.run import Run
from quietmc._engine.tally import Independent
from quietmc._estimate import Estimate
from quietmc._graph.expr import Expr, leaves, variable, walk
from quietmc._parts.build import Named, as_scheme
from quietmc._parts.kinds import Scheme


@dataclass(frozen=True)
class Expectation:
    """E[payoff(X_T)].

    Attributes
    ----------
    sde : SDE
    payoffs : tuple of Expr
        Functions of `Chain.state`.
    shape : tuple of int
        The shape of the result: () for one payoff.
    scheme, steps : Scheme and int, or None
        The user's choices, where they made any.
    """

    sde: SDE
    payoffs: tuple[Expr, ...]
    shape: tuple[int, ...]
    scheme: Scheme | None
    steps: int | None

    def chain(self, scheme: Scheme | Named, steps: int) -> Chain:
        """Return the discretisation that the user chose, with these as the defaults."""
        return Chain(self.sde, self.scheme or as_scheme(scheme), self.steps or steps)

    def program(self, chain: Chain, controls: Sequence[Expr] = ()) -> Program:
        """Return the program that samples each payoff less its control, and then each alone.

        A control is given by its change over one step, which must have conditional mean zero.
        """
        sums = {variable("control"): change for change in controls}
        carry = {total: total + change for total, change in sums.items()}
        controlled = [payoff - total for payoff, total in zip(self.payoffs, sums, strict=False)]
        return chain.program([*controlled, *self.payoffs], carry)

    def estimate(
        self, run: Run, chain: Chain, controls: Sequence[Expr] = (), **details: Any
    ) -> Estimate:
        """Average the payoffs less their controls, on fresh paths of the chain."""
        exact = [not _is_random(payoff, chain) for payoff in self.payoffs]
        tally = Independent(run, self.program(chain, controls), len(self.payoffs))
        return average(tally, self.shape, exact=exact, details=chain.details | details)


def _is_random(payoff: Expr, chain: Chain) -> bool:
    moves = dict(zip(chain.state, chain.next_state, strict=True))
    reached, fresh = set[Expr](), [payoff]
    while fresh:
        if any(part.op in ("draw", "call") for part in walk(fresh)):
            return True
        found = (leaves(fresh) & moves.keys()) - reached
        reached |= found
        fresh = [moves[state] for state in found]
    return False
