"""The least SDE that gives some functions the same law, in its plainest spelling."""

import copy
import dataclasses
from collections.abc import Iterable

from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.equation import Equation
from quietmc._diffusion.model.sde import SDE, equation_of
from quietmc._graph.expr import Expr, leaves, parts_of, substitute
from quietmc._graph.recurrence import read_by
from quietmc._graph.spelling import respelled
from quietmc._graph.vectors import vector_of


def simplified(sde: SDE, functions: Iterable[Expr], *, is_continuous: bool) -> SDE:
    """Return the SDE without the states that some functions never read, or itself if it has none.

    If the problem `is_continuous`, so that no steps are prescribed, its coefficients are respelled.
    """
    whole = equation_of(sde)
    raw, functions = whole.dynamics.raw, list(functions)
    needed = _needed(whole, functions) or {raw.state[0]}
    dynamics = _respelled(whole, raw) if is_continuous else raw
    if dynamics is raw and len(needed) == len(raw.state):
        return sde
    other = copy.copy(sde)
    other._equation = whole.narrowed(_restricted(dynamics, needed))
    other.x0, other.bounds = other._equation.x0, other._equation.bounds
    return other


def _needed(equation: Equation, functions: list[Expr]) -> set[Expr]:
    """Return the states that the functions read, through coefficients and events."""
    raw = equation.dynamics.raw
    rows = zip(raw.state, raw.drift, raw.diffusion, strict=True)
    sources = {x: [drift, *row.loadings.values()] for x, drift, row in rows}
    for rule in equation.rules:
        # An event that is kept is kept whole.
        together = [*rule.reads, *rule.changes]
        for x in rule.changes:
            sources[x] += together
        if rule.stop.value != 0 or rule.reflects:
            functions = [*functions, *together]
    return read_by(functions, {x: vector_of(formulas) for x, formulas in sources.items()})


def _restricted(dynamics: Dynamics, needed: set[Expr]) -> Dynamics:
    """Return the equations of some states, without the motions that drive none of them."""
    kept = dynamics.restricted([k for k, x in enumerate(dynamics.state) if x in needed], {})
    return kept._with_driving_motions()


def _respelled(equation: Equation, raw: Dynamics) -> Dynamics:
    """Return the coefficients as they are where the paths can be, or the same if they are so."""
    coefficients = raw._coefficients
    if not parts_of(coefficients, ["max", "abs", "sqrt"]):
        return raw
    positive = {x for k, x in enumerate(raw.state) if _keeps_sign(equation, raw, k)}
    plainer = respelled(coefficients, positive)
    if all(new is old for new, old in zip(plainer, coefficients, strict=True)):
        return raw
    # What a user's `max` did for a step that overshoots, a bound now does.
    rooted = leaves(parts_of(plainer, ["sqrt", "pow", "log"]))
    bounds = [
        (0.0, high) if low is None and x in rooted and x in positive else (low, high)
        for x, (low, high) in zip(raw.state, raw.bounds, strict=True)
    ]
    return dataclasses.replace(raw._with_coefficients(plainer), bounds=tuple(bounds))


def _keeps_sign(equation: Equation, raw: Dynamics, place: int) -> bool:
    """Say whether a state is seen within a bound at zero, or else can never pass zero."""
    x, low = raw.state[place], raw.bounds[place][0]
    if low is not None:
        return low >= 0
    if equation.x0[x.detail] <= 0 or any(x in rule.changes for rule in equation.rules):
        return False
    at_zero = respelled([raw.drift[place], *raw.diffusion[place].loadings.values()], [])
    inflow, *noise = substitute(at_zero, {x: 0})
    usual = substitute([inflow], raw.nominal)[0].value
    return usual is not None and usual >= 0 and all(entry.value == 0 for entry in noise)
