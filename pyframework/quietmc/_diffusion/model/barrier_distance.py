"""The gap to a wall: a function that is positive wherever the wall's comparison does not hold."""

from collections.abc import Callable, Collection

import numpy as np

from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.equation import Equation
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.calculus import derivative
from quietmc._graph.expr import ZERO, Expr, Operand, apply, dependents, leaves, substitute, walk

#: A branch with no noise is scaled to be `_STEEP` times as steep as any other, so it matters only
#: by its sign.
_STEEP = 1e9
#: A branch that is constant over a step is put at `_FAR` from zero, beyond any other branch.
_FAR = 1e30


def gap_of(holds: Expr, equation: Equation) -> Expr:
    """Return a - b for ``a < b``, with each branch of any min or max in units of its own noise.

    The bridge of a step sees only the branch that leads at its start. That must be the one whose
    noise is most likely to decide, whatever units the user wrote them in. A branch that is constant
    over a step counts only by whether it holds, so a tie there is never taken for a touch.
    """
    gap, dynamics = holds.args[0] - holds.args[1], equation.dynamics
    varying = dependents([gap], [dynamics.time, *dynamics.state])
    if len(set(_branches(gap, varying))) == 1:
        return gap
    start: dict[Expr, Operand] = dict(zip(dynamics.state, equation.x0.values(), strict=True))

    def scaled(branch: Expr) -> Expr:
        if leaves([branch]).isdisjoint([dynamics.time, *dynamics.moving]):
            return fn.where(apply(holds.op, branch, ZERO), -_FAR, _FAR)
        loadings = dynamics.along_noise(branch)
        both = substitute([branch, fn.dot(loadings, loadings)], {**start, **dynamics.nominal})
        size, variance = np.nan_to_num(evaluate(both, [dynamics.time], [np.zeros(1)])).ravel()
        if all(loading.value == 0 for loading in loadings):
            return branch * float(_STEEP / (abs(size) or 1))
        return branch * float(variance**-0.5 if variance else 1 / (abs(size) or 1))

    return _on_branches(gap, varying, scaled)


def normal_of(holds: Expr, dynamics: Dynamics) -> object:
    """Return a key that is the same for walls which the noise meets from the same side.

    One extreme of the bridge decides them all. A wall that is parallel to no other has its own key.
    """
    if (branch := _noisy_branch(holds, dynamics)) is None:
        return holds
    slopes = substitute([derivative(branch, x) for x in dynamics.moving], dynamics.nominal)
    if leaves(slopes):
        return tuple(slopes)
    normal = np.array([slope.value for slope in slopes])
    return tuple(np.round(normal / np.linalg.norm(normal), 12))


def distance_at_start(holds: Expr, equation: Equation) -> float:
    """Return how far the start lies from a wall along its normal. That orders parallel walls."""
    dynamics = equation.dynamics
    if (branch := _noisy_branch(holds, dynamics)) is None:
        return 0.0
    slopes = [derivative(branch, x) for x in dynamics.moving]
    start = dict(zip(dynamics.state, equation.x0.values(), strict=True))
    distance = substitute([branch / fn.sqrt(fn.dot(slopes, slopes))], start)
    usual = substitute(distance, dynamics.nominal)
    # Two spellings of one level tie, and so stay in the order listed.
    return float(f"{evaluate(usual, [dynamics.time], [np.zeros(1)]).item():.12g}")


def switches_in_time(holds: Expr, time: Expr) -> list[Expr]:
    """Return a comparison for each branch of a wall that the time alone decides."""
    gap = holds.args[0] - holds.args[1]
    branches = _branches(gap, dependents([gap], leaves([gap])))
    return [branch <= 0 for branch in branches if leaves([branch]) == {time}]


def bent_switches(holds: Expr, states: Collection[Expr]) -> list[Expr]:
    """Return a comparison for each branch of a wall that a straight path can enter and leave."""
    gap = holds.args[0] - holds.args[1]
    return [
        branch <= 0
        for branch in _branches(gap, dependents([gap], leaves([gap])))
        if not leaves([derivative(branch, x) for x in states]).isdisjoint(states)
    ]


def _noisy_branch(holds: Expr, dynamics: Dynamics) -> Expr | None:
    """Return the branch of a wall's gap that has noise, if just one has."""
    gap = holds.args[0] - holds.args[1]
    branches = _branches(gap, dependents([gap], [dynamics.time, *dynamics.state]))
    noisy = {
        branch for branch in branches if any(x.value != 0 for x in dynamics.along_noise(branch))
    }
    return noisy.pop() if len(noisy) == 1 else None


def _branches(gap: Expr, varying: set[Expr]) -> list[Expr]:
    """Return the functions that a gap is the least or the greatest of."""
    branches: list[Expr] = []

    def noted(branch: Expr) -> Expr:
        branches.append(branch)
        return branch

    _on_branches(gap, varying, noted)
    return branches


def _on_branches(
    part: Expr, varying: set[Expr], change: Callable[[Expr], Expr], sign: float = 1.0
) -> Expr:
    """Return ``sign * part`` as minima and maxima, of branches that have each been changed.

    `change` takes a branch as far as it is known here, and adds what lies outside this part.
    """
    args = part.args
    if not any(node.op in ("min", "max") and node in varying for node in walk([part])):
        return change(sign * part)
    if part.op in ("min", "max"):
        op = part.op if sign > 0 else {"min": "max", "max": "min"}[part.op]
        branches = [_on_branches(arg, varying, change, sign) for arg in args]
        idle = _FAR if op == "min" else -_FAR
        deciding = [branch for branch in branches if branch.value != idle]
        return deciding[0] if len(deciding) == 1 else apply(op, *branches)
    if part.op == "neg":
        return _on_branches(args[0], varying, change, -sign)
    if part.op == "mul" and args[0].value is not None:
        return _on_branches(args[1], varying, change, sign * args[0].value)
    if part.op == "div" and args[1].value:
        return _on_branches(args[0], varying, change, sign / args[1].value)
    if part.op in ("add", "sub"):
        signs = [sign, sign if part.op == "add" else -sign]
        inner = int(not any(node.op in ("min", "max") for node in walk([args[0]])))
        rest = signs[1 - inner] * args[1 - inner]
        return _on_branches(
            args[inner], varying, lambda branch: change(branch + rest), signs[inner]
        )
    return change(sign * part)
