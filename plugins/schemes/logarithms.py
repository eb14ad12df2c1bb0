"""Steps in the logarithms of prices, which so keep their sign and have an even noise."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar

from quietmc.kit import Dynamics, Expr, Scheme, Step, as_expr, fn, leaves, substitute, variable
from quietmc.plugins.schemes.euler import Euler
from quietmc.plugins.schemes.square_root import QuadraticExponential, SquareRoot
from quietmc.plugins.schemes.taylor2 import Taylor2


@dataclass(frozen=True)
class Logarithms:
    """An SDE in which each price stands for the logarithm of its growth since the step began.

    A price is a state whose coefficients are all in proportion to it.
    """

    dynamics: Dynamics
    prices: tuple[Expr, ...]
    #: For each price that another state's coefficients use, its value when the step began.
    anchors: dict[Expr, Expr]

    def undone(self, step: Step) -> Step:
        """Return a step of `dynamics` as one of the SDE itself."""
        start = dict.fromkeys(self.prices, as_expr(0)) | {y: x for x, y in self.anchors.items()}
        count = len(self.dynamics.state) - len(self.anchors)
        changes = substitute(step.state[:count], start)
        state = [
            x * fn.exp(change) if x in self.prices else change
            for x, change in zip(self.dynamics.state, changes, strict=False)
        ]
        return dataclasses.replace(step, state=state)


# Each scheme asks for its rank, and the best then for its step.
@functools.lru_cache(maxsize=1)
def in_logarithms(sde: Dynamics) -> Logarithms:
    """Return the SDE with its prices in logarithms."""
    raw, prices = sde.raw, []
    drift, rows, bounds = list(raw.drift), list(raw.diffusion), list(raw.bounds)
    for i, x in enumerate(raw.state):
        if x not in raw.moving or bounds[i] not in ((None, None), (0, None)):
            continue
        own = [drift[i], *rows[i]]
        if all(_is_proportional(f, x) for f in own):
            growth, *vols, variance = substitute([*own, raw.covariance(i, i)], {x: 1})
            drift[i], rows[i], bounds[i] = growth - variance / 2, tuple(vols), (None, None)
            prices.append(x)
    if not prices:
        return Logarithms(sde, (), {})
    used = leaves([*drift, *(entry for row in rows for entry in row)])
    anchors = {x: variable(x.detail) for x in prices if x in used}
    grown = {x: anchor * fn.exp(x) for x, anchor in anchors.items()}
    still = (as_expr(0),) * raw.noises
    logged = dataclasses.replace(
        sde,
        unclipped=None,
        state=(*raw.state, *anchors.values()),
        drift=(*substitute(drift, grown), *(as_expr(0) for _ in anchors)),
        diffusion=(*(tuple(substitute(row, grown)) for row in rows), *(still for _ in anchors)),
        bounds=(*bounds, *((None, None) for _ in anchors)),
    )
    return Logarithms(logged.clipped(), tuple(prices), anchors)


def _is_proportional(f: Expr, x: Expr) -> bool:
    """Say whether f is x times something that does not depend on x."""
    pending = [f]
    while pending:
        part = pending.pop()
        if part is x or part.value == 0:
            continue
        with_x = [arg for arg in part.args if x in leaves([arg])]
        if part.op in ("add", "sub", "neg"):
            pending += part.args
        elif part.op == "where" and part.args[0] not in with_x:
            pending += part.args[1:]
        elif (part.op == "mul" and len(with_x) == 1) or (
            part.op == "div" and with_x == [part.args[0]]
        ):
            pending += with_x
        else:
            return False
    return True


@dataclass(frozen=True)
class _InLogarithms(Scheme):
    """Another scheme, applied to the logarithms."""

    inner: ClassVar[Scheme]

    def suitability(self, sde: Dynamics) -> int:
        """Rank as the other scheme does on the logarithms, if there is any price."""
        logarithms = in_logarithms(sde)
        return self.inner.suitability(logarithms.dynamics) if logarithms.prices else 0

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Step the logarithms."""
        logarithms = in_logarithms(sde)
        return logarithms.undone(self.inner.step(logarithms.dynamics, dt))


@dataclass(frozen=True)
class LogEuler(_InLogarithms):
    """Euler's scheme on the logarithms of prices."""

    name = "log-euler"
    order = 1
    inner = Euler()


@dataclass(frozen=True)
class LogTaylor2(_InLogarithms):
    """The simplified Taylor scheme on the logarithms of prices."""

    name = "log-taylor2"
    order = 2
    without_derivatives = "log-euler"
    inner = Taylor2()


@dataclass(frozen=True)
class LogSquareRoot(_InLogarithms):
    """The step for square-root factors, with the logarithms of prices."""

    name = "log-square-root"
    order = 2
    without_derivatives = "euler"
    is_lipschitz = True
    inner = SquareRoot()


@dataclass(frozen=True)
class LogQuadraticExponential(_InLogarithms):
    """The quadratic-exponential step, with the logarithms of prices."""

    name = "log-quadratic-exponential"
    order = 2
    without_derivatives = "euler"
    is_lipschitz = True
    inner = QuadraticExponential()
