"""The controls of examples f) and g), for diffusions.

They are centred for the true process. On paths from a scheme they carry its bias, which
`quietmc.conditional` avoids.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import SDE, InputError
from quietmc.kit import (
    Expr,
    Floats,
    dynamics_of,
    evaluate,
    fn,
    has_jumps,
    leaves,
    require_integer,
    require_sde,
    state_functions,
    substitute,
    total_degree,
)
from quietmc.plugins.pcv.families import Between, require_states

_MOST_MONOMIALS = 500


def _without_events(sde: object) -> SDE:
    if (checked := require_sde(sde)).events:
        raise InputError(
            "These controls are centred for a diffusion, and this SDE has events. Use "
            "qm.conditional, which makes controls for any SDE."
        )
    return checked


@dataclass(frozen=True, kw_only=True)
class PolynomialProcess(Between):
    """Monomials of a polynomial process, less their conditional moments: example f).

    Parameters
    ----------
    sde : SDE
        Its drift must be affine and its covariance quadratic in the state, whatever the time.
    degree : int, default 2
    """

    name = "polynomial-process"

    sde: SDE
    degree: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(
            sde=_without_events(self.sde), degree=require_integer("degree", self.degree, at_most=12)
        )
        _ = self._moments

    def graph(self, before: Sequence[Expr], after: Sequence[Expr]) -> list[Expr]:
        """Return each monomial at the end, less its mean from the start."""
        require_states(len(self.sde.x0), before, after)
        first, last = self._monomials(before), self._monomials(after)
        return [
            p - fn.dot(row, first) for p, row in zip(last, self._moments.tolist(), strict=True)
        ][1:]

    def _monomials(self, state: Sequence[Expr]) -> list[Expr]:
        scaled = [
            (x - start) / (abs(start) or 1)
            for x, start in zip(state, self.sde.x0.values(), strict=True)
        ]
        indices = total_degree(self.degree, [self.degree] * len(state))
        require_integer("The number of monomials", len(indices), at_most=_MOST_MONOMIALS)
        return [fn.product(map(pow, scaled, row)) for row in indices.tolist()]

    @functools.cached_property
    def _moments(self) -> Floats:
        """The exponential of the generator's matrix on the monomials."""
        from scipy.linalg import expm

        sde = dynamics_of(self.sde).raw
        monomials = self._monomials(sde.state)
        images = [sde.generator(p) for p in monomials]
        if sde.time not in leaves(images) and not has_jumps(images, sde.state, kinks=True):
            table = evaluate(
                [*monomials, *images], sde.state, self._points(8 * len(monomials) + 64)
            )
            values, wanted = np.split(table[:, np.isfinite(table).all(axis=0)].T, 2, axis=1)
            matrix = np.linalg.lstsq(values, wanted)[0]
            misses = np.abs(values @ matrix - wanted).max(axis=0, initial=0)
            if len(values) > 2 * len(monomials) and np.all(
                misses <= 1e-9 * np.abs(wanted).max(axis=0)
            ):
                return np.asarray(expm((self.end - self.start) * matrix.T))
        raise InputError(
            "'polynomial-process' needs a drift that is affine and a covariance that is "
            "quadratic in the state, and neither may depend on t. For this SDE, use the "
            "'generator' controls."
        )

    def _points(self, count: int) -> list[Floats]:
        source, points = np.random.default_rng(0), []
        for name, start in self.sde.x0.items():
            (low, high), reach = self.sde.bounds.get(name, (None, None)), abs(start) or 1
            low = start - reach if low is None else max(low, start - reach)
            points.append(
                source.uniform(
                    low, start + reach if high is None else min(high, start + reach), count
                )
            )
        return points


@dataclass(frozen=True, kw_only=True)
class Generator(Between):
    """Dynkin's formula, with the integral sampled at one uniform time: example g).

    Call it with the states at the start and at the end, times drawn evenly between the two and
    independently of the path, and the states at those times.

    Parameters
    ----------
    sde : SDE
    functions : list of formulas or callables
        Smooth functions of `t` and the state, written as the SDE's coefficients are.
    """

    name = "generator"

    sde: SDE
    functions: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(sde=_without_events(self.sde))
        sde = dynamics_of(self.sde)
        if has_jumps(self._tests, [sde.time, *sde.state], kinks=True):
            raise InputError(
                f"functions must be smooth formulas or traceable callables, got {self.functions!r}."
            )

    @functools.cached_property
    def _tests(self) -> list[Expr]:
        return state_functions(self.sde, self.functions, "functions")

    def graph(
        self,
        before: Sequence[Expr],
        after: Sequence[Expr],
        times: Sequence[Expr],
        between: Sequence[Expr],
    ) -> list[Expr]:
        """Return each function's change, less the span times its generator at the random time."""
        sde = dynamics_of(self.sde)
        require_states(len(sde.state), before, after, between)
        require_states(1, times)

        def at(functions: Sequence[Expr], t: Expr | float, state: Sequence[Expr]) -> list[Expr]:
            return substitute(functions, {sde.time: t, **dict(zip(sde.state, state, strict=True))})

        first, last = at(self._tests, self.start, before), at(self._tests, self.end, after)
        drifts = at([sde.generator(p) for p in self._tests], times[0], between)
        return [
            b - a - (self.end - self.start) * drift
            for a, b, drift in zip(first, last, drifts, strict=True)
        ]
