"""Steps in the logarithms of prices, which so keep their sign and have an even noise."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from quietmc.kit import (
    Dynamics,
    Expr,
    Scheme,
    Step,
    as_expr,
    dependents,
    fn,
    leaves,
    substitute,
    variable,
)
from quietmc.kit._internal import DiffusionRow
from quietmc.plugins.schemes.euler import Euler
from quietmc.plugins.schemes.square_root import QuadraticExponential, SquareRoot
from quietmc.plugins.schemes.taylor2 import Taylor2


@dataclass(frozen=True)
class Logarithms:
    """An SDE in which each price stands for the logarithm of its growth since the step began.

    A price is a state whose diffusion is a multiple of it, and whose drift is one too but for an
    inflow. Those factors may depend on the price. It is plain if they do not, and it has no inflow.
    """

    dynamics: Dynamics
    prices: tuple[Expr, ...]
    #: For each price that another state's coefficients use, its value when the step began.
    anchors: dict[Expr, Expr]
    #: The drift at zero of each price that has one there. It depends on no state that moves.
    inflows: dict[Expr, Expr]
    has_plain_price: bool

    def undone(self, step: Step, dt: Expr) -> Step:
        """Return a step of `dynamics` as one of the SDE itself.

        Half of each inflow comes before it and half after, which is Strang's splitting of order 2.
        """
        start = dict.fromkeys(self.prices, as_expr(0)) | {y: x for x, y in self.anchors.items()}
        count = len(self.dynamics.state) - len(self.anchors)
        changes, prices = substitute(step.state[:count], start), set(self.prices)
        state = [
            x * fn.exp(change) if x in prices else change
            for x, change in zip(self.dynamics.state, changes, strict=False)
        ]
        time = self.dynamics.time
        state = substitute(state, {x: x + rate * (dt / 2) for x, rate in self.inflows.items()})
        for x, rate in self.inflows.items():
            state[self.dynamics._places[x]] += substitute([rate], {time: time + dt})[0] * (dt / 2)
        return dataclasses.replace(step, state=state)


# Each scheme asks for its rank, and the best then for its step.
@functools.lru_cache(maxsize=1)
def in_logarithms(sde: Dynamics) -> Logarithms:
    """Return the SDE with its prices in logarithms."""
    raw, prices, inflows, has_plain_price = sde.raw, [], dict[Expr, Expr](), False
    drift, rows, bounds = list(raw.drift), list(raw.diffusion), list(raw.bounds)
    moving, logged = set(raw.moving), list[int]()
    for i, x in enumerate(raw.state):
        if x not in moving or bounds[i] not in ((None, None), (0, None)):
            continue
        split_row = [_split(f, x) for f in rows[i].loadings.values()]
        vols = [split.factor for split in split_row if split and split.at_zero.value == 0]
        if len(vols) < len(split_row) or (split_drift := _split(drift[i], x)) is None:
            continue
        inflow, growth = split_drift
        is_plain = inflow.value == 0 and x not in leaves([growth, *vols])
        has_noise = any(vol.value != 0 for vol in vols)
        # An outflow could take the price below its bound.
        can_split = bounds[i][0] is None or (inflow.value is not None and inflow.value >= 0)
        if is_plain or (has_noise and can_split and leaves([inflow]).isdisjoint(moving)):
            rows[i], drift[i], bounds[i] = rows[i].refilled(iter(vols)), growth, (None, None)
            logged.append(i)
            inflows |= {} if inflow.value == 0 else {x: inflow}
            has_plain_price |= is_plain
            prices.append(x)
    if not prices:
        return Logarithms(sde, (), {}, {}, False)
    relative = dataclasses.replace(raw, diffusion=tuple(rows))
    for i in logged:
        drift[i] -= relative.covariance(i, i) / 2
    used = leaves([*drift, *relative._loadings])
    anchors = {x: variable(x.detail) for x in prices if x in used}
    grown = {x: anchor * fn.exp(x) for x, anchor in anchors.items()}
    still = DiffusionRow.sparse(raw.noises, {})
    whole = dataclasses.replace(
        sde,
        unclipped=None,
        state=(*raw.state, *anchors.values()),
        drift=(*drift, *(as_expr(0) for _ in anchors)),
        diffusion=(*rows, *(still for _ in anchors)),
        bounds=(*bounds, *((None, None) for _ in anchors)),
    )
    whole = whole._with_coefficients(substitute(whole._coefficients, grown))
    return Logarithms(whole.clipped(), tuple(prices), anchors, inflows, has_plain_price)


class _Split(NamedTuple):
    """A function of x as ``at_zero + x * factor``, where only the factor may depend on x."""

    at_zero: Expr
    factor: Expr


def _split(f: Expr, x: Expr) -> _Split | None:
    """Return that form of a function, if its graph shows one."""
    if f.value is not None:
        return _Split(f, as_expr(0))
    varying, zero, pending = dependents([f], [x]), as_expr(0), [f]
    splits: dict[Expr, _Split | None] = {x: _Split(zero, as_expr(1))}
    while f in varying and f not in splits:
        part = pending[-1]
        if missing := [arg for arg in part.args if arg in varying and arg not in splits]:
            pending += missing
            continue
        inner = [splits.get(arg, _Split(arg, zero)) for arg in part.args]
        splits[pending.pop()] = _split_of(part, inner, x, [arg in varying for arg in part.args])
    return splits.get(f, _Split(f, zero))


def _split_of(part: Expr, inner: list[_Split | None], x: Expr, varies: list[bool]) -> _Split | None:
    """Return the form of an operation, from those of its arguments."""
    args, zero = part.args, as_expr(0)
    match part.op, *inner:
        case "neg", (a, f):
            return _Split(-a, -f)
        case "add", (a, f), (b, g):
            return _Split(a + b, f + g)
        case "sub", (a, f), (b, g):
            return _Split(a - b, f - g)
        case "mul", (a, f), _ if a.value == 0:
            return _Split(zero, f * args[1])
        case "mul", _, (b, g) if b.value == 0:
            return _Split(zero, args[0] * g)
        case "mul", (a, f), (b, g):
            return _Split(a * b, f * args[1] + a * g)
        case "div", (a, f), _ if a.value == 0 or not varies[1]:
            return _Split(zero if a.value == 0 else a / args[1], f / args[1])
        case "pow", _, _ if args[0] is x and (args[1].value or 0) >= 1:
            return _Split(zero, x ** (args[1] - 1))
        case "where", _, (a, f), (b, g) if a is b or not varies[0]:
            return _Split(fn.where(args[0], a, b), fn.where(args[0], f, g))
    return None


@dataclass(frozen=True)
class _InLogarithms(Scheme):
    """Another scheme, applied to the logarithms."""

    inner: ClassVar[Scheme]

    def suitability(self, sde: Dynamics) -> int:
        """Rank as the other scheme does on the logarithms, if there is a plain price."""
        logarithms = in_logarithms(sde)
        return self.inner.suitability(logarithms.dynamics) if logarithms.has_plain_price else 0

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Step the logarithms."""
        logarithms = in_logarithms(sde)
        return logarithms.undone(self.inner.step(logarithms.dynamics, dt), dt)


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
