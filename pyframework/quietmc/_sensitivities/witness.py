"""Checks first derivatives by one central difference, in a random direction of all of them.

The problem is stated again at the moved numbers, from the user's own formulas and callables. So a
derivative that was lost on the way into the graph shows too.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.model.sde import SDE, equation_of, moved
from quietmc._diffusion.stepping.chain import Chain
from quietmc._engine.program import NotFiniteError
from quietmc._estimation.witness import (
    GROWTH,
    LABEL,
    SURE,
    SUSPICIOUS,
    WITNESS_SAMPLES,
    Answer,
    Verdict,
    contradiction,
    excess,
    is_suspect,
)
from quietmc._sampling.account import PlainSummary, TimeGrid
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sensitivities.request import Request

#: Each number moves by up to this share of its size, or by up to this much if it is zero.
_STEP = 0.01
#: A difference and a derivative may part by this share of the sum of the sizes of its terms.
_CURVATURE = 0.05
#: With a chance of e^-10, no path of n straddles a jump that this many of them should.
_UNSEEN_PATHS = 10


class DerivativeWitness:
    """`stated` returns the problem of an SDE, with the user's payoffs and options."""

    def __init__(
        self, sde: SDE, stated: Callable[[SDE], Expectation], request: Request, run: Run
    ) -> None:
        self._sde, self._stated, self._run = sde, stated, run.child(price=0)
        source = np.random.default_rng([run.seed, LABEL])
        self._direction = {
            names[0]: _step(sde, names[0], source) for names in request.whole if len(names) == 1
        }
        self._weights = np.concatenate(
            [
                np.ravel(self._direction[names[0]])
                if len(names) == 1
                else np.zeros(request.size_of(names))
                for names in request.whole
            ]
        )

    def verdict(self, result: Estimate) -> Verdict:
        """Check a result, unless it calls Python or the moved problem has no meaning."""
        if result.native and self._weights.any():
            with suppress(InputError, NotFiniteError):
                return self._verdict(result)
        return Verdict()

    def _verdict(self, result: Estimate) -> Verdict:
        answer, grid = self._answer(result), result._sampled.grid or TimeGrid(1)
        # A scheme that the SDE names may have options, which its name would lose.
        scheme = None if self._sde.scheme else result.details["scheme"]

        def values(share: float, count: int, halvings: int = 0) -> Floats:
            changes = {name: share * step for name, step in self._direction.items()}
            problem = self._stated(moved(self._sde, changes))
            chain = Chain(problem.process(scheme), grid.steps, grid.halvings + halvings)
            samples = self._run.stream(LABEL + count).take(count)
            return chain.program(chain.payoffs).values(samples)

        count = WITNESS_SAMPLES
        central = _sample((values(1, count) - values(-1, count)) / 2)
        if is_suspect(answer, central):
            count *= GROWTH
            up, middle, down = (values(share, count) for share in (1, 0, -1))
            central = _sample((up - down) / 2)
            near = _sample(
                (values(1 / GROWTH, count, 1) - values(-1 / GROWTH, count, 1)) * GROWTH / 2
            )
            noise = np.hypot(near.sd, central.sd) / math.sqrt(count)
            apart = np.maximum(np.abs(near.mean - central.mean) - SUSPICIOUS * noise, 0)
            # The step may span a kink, and no path may have straddled a jump.
            margin = 3 * apart + np.abs((up - 2 * middle + down).mean(axis=1)) / 2
            process = self._stated(self._sde).process(scheme)
            if process.is_discontinuous or process.jumps or process.left_limit:
                margin += _UNSEEN_PATHS / count * np.ptp(middle, axis=1) / 2
            wider = answer._replace(low=answer.low - margin, high=answer.high + margin)
            is_straight = apart <= np.maximum(np.abs(near.mean), np.abs(central.mean)) / 2
            if np.any((excesses := excess(wider, central, SURE) * is_straight) > 1):
                return contradiction(answer, central, excesses, "the change along one direction")
        return Verdict(True, f"its first derivatives by a difference on {count:,} paths")

    def _answer(self, result: Estimate) -> Answer:
        each, weights = Answer.of(result), self._weights
        low, high, stderr = (np.reshape(row, (-1, len(weights))) for row in each[:3])
        middle, bias = (
            (low + high) / 2,
            np.reshape(0 * stderr if result.bias is None else result.bias, low.shape),
        )
        slack = ((high - low) / 2 + bias + _CURVATURE * np.abs(middle)) @ np.abs(weights)
        return Answer(middle @ weights - slack, middle @ weights + slack, stderr @ np.abs(weights))


def _step(sde: SDE, name: str, source: np.random.Generator) -> Floats:
    """Return how far a number moves, or each entry of a table. One beside a bound stays."""
    table = equation_of(sde).tables.get(name)
    usual = np.asarray(equation_of(sde).usual(name) if table is None else table.values)
    size = _STEP * np.where(usual, np.abs(usual), np.abs(usual).max() or 1)
    is_held = any(end is not None and abs(end - usual) <= size for end in sde.bounds.get(name, ()))
    signs = source.choice([-1, 1], usual.shape)
    return np.asarray(size * signs * source.uniform(0.5, 1, usual.shape) * (not is_held))


def _sample(values: Floats) -> PlainSummary:
    rows = values.mean(axis=1), values.std(axis=1), values.min(axis=1), values.max(axis=1)
    return PlainSummary(values.shape[1], *rows, np.zeros(len(values)))
