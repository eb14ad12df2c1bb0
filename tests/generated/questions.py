"""What can be asked of a statement whose mean a solver knows: the mean, a chance, a derivative."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import terms
from .phrasing import Phrasing
from .problem import Problem, accuracy, entry
from .processes import even_dates
from .source import Source, qm
from .statement import Statement, rephrased
from .tables import Table, any_table
from .terms import named, now

#: The finest tolerance as a share of the spread, for a path of up to ten steps. It is eased as the
#: root of the steps beyond that, so that each problem takes about the same work at most.
_FINEST, _FINEST_DERIVATIVE, _FEW_STEPS = 1e-3, 2e-2, 10
#: A step that calls a black box costs about this many others.
_CALLBACK_COST = 30
_BUDGETS = 1000, 2**17
#: A tolerance is at least this many times the uncertainty of the truth.
_SURE = 10


class Truth(NamedTuple):
    mean: float
    sd: float
    #: How far the mean may be off, and the half-width of any noise in it.
    uncertainty: float = 0.0
    noise: float = 0.0


class Solvable(NamedTuple):
    """A statement, and a function from it or a bumped one to its `Truth`."""

    statement: Statement
    solver: Callable
    #: The names to differentiate by, each with a change that moves the mean by about its spread.
    units: dict
    #: About how many steps a path needs.
    steps: float = 1
    finest: float = _FINEST
    #: The highest order of a derivative by a start that differences of the solver can give.
    order: int = 2


def means(solvable):
    """Return the family of problems that ask for the mean of whatever a function draws."""

    def family(draw):
        statement, solver, _, steps, finest, _ = solvable(draw)
        statement = _discounted(draw, statement)
        return mean_of(draw, statement, solver(statement), steps=steps, finest=finest)

    return family


def derivatives(solvable):
    """Return the family of problems that ask for a derivative of that mean."""

    def family(draw):
        statement, solver, units, steps, _, order = solvable(draw)
        statement = _discounted(draw, statement)
        discounts = {"yld": 1 / statement.horizon, "df": 1}
        units = units | {
            name: discounts[name] for name in discounts if name in statement.parameters
        }
        return _derivative_of(draw, statement, solver, units, steps, order)

    return family


def any_payoff(draw, x, mean, sd):
    """Return a function of a state with about that mean and spread, and where it is rough."""
    level = draw.even(mean - 1.5 * sd, mean + 1.5 * sd)
    return draw.one_of(
        x,
        x**2,
        x**2,
        terms.maximum(x - level, 0),
        terms.maximum(level - x, 0),
        terms.absolute(x - level),
        x > level,
        x < level,
        terms.cos(draw.in_logs(0.3 / sd, 2 / sd) * x),
    ), [level]


def _discounted(draw, statement):
    """Return the statement as it is, or with its payoff discounted by a rate or by a curve."""
    horizon, given = statement.horizon, statement.parameters
    # One curve often serves both the dynamics and the payoff.
    shared = [name for name in given if isinstance(given[name], Table)]
    factor, parameters = draw.one_of(
        (1, {}),
        (1, {}),
        (terms.exp(-named("yld") * now), {"yld": draw.even(0, 0.5 / horizon)}),
        (terms.read("df", now), {"df": any_table(draw, horizon, 0.5, 1)}),
        *((terms.exp(-terms.read(name, now)), {}) for name in shared),
    )
    return statement.changed(payoff=factor * statement.payoff, parameters=given | parameters)


def _phrasing(draw, steps):
    """Return a way to write the functions, and the factor by which a tolerance is eased."""
    phrasing, work = Phrasing(draw, steps), max(steps / _FEW_STEPS, 1)
    return phrasing, math.sqrt(work * (_CALLBACK_COST if phrasing.form == "black box" else 1))


def mean_of(draw, statement, truth, *, steps=1, finest=_FINEST, **keywords):
    """Return the problem of a mean, for paths that need about so many steps."""
    payoff, horizon = statement.payoff, statement.horizon
    scale, (phrasing, ease) = truth.sd or abs(truth.mean) or 1, _phrasing(draw, steps)
    finest = max(finest * ease, _SURE * truth.uncertainty / scale, truth.noise / scale)
    most = max(min(_BUDGETS[1], 10**6 / ease**2), 2 * _BUDGETS[0])
    options = accuracy(draw, truth.mean, scale, finest, (_BUDGETS[0], most))
    asks = draw.one_of("mean", "mean", "mean", "chance", "chance", "chance", "profile")
    is_chance = asks == "chance" and payoff.op in ("<", ">") and payoff.args[1].op == "number"
    if is_chance:
        statement = statement.changed(payoff=payoff.args[0])
        keywords["below" if payoff.op == "<" else "above"] = payoff.args[1].args[0]
    elif asks == "profile":
        statement = _lasting(statement, float(f"{1.25 * horizon:.6g}"))
        keywords["at"] = [horizon, statement.horizon]
        if "rtol" in options:
            options = {"atol": options["rtol"] * abs(truth.mean)}
    sde, f, path = rephrased(draw, statement).written(phrasing)
    call = (qm.probability, f, Source("sde")) if is_chance else (qm.expect, Source("sde"), f)
    return Problem(
        functools.partial(*call, **path, **keywords),
        truth.mean,
        options,
        truth.uncertainty + 1e-9 * truth.sd + 1e-13 * abs(truth.mean),
        {"sde": sde},
        entry(0) if asks == "profile" else Problem.interval,
        truth.noise,
    )


def _lasting(statement, horizon):
    """Return the statement to a later horizon, with its dates where they were."""

    def listed(part):
        if not isinstance(count := part.get("dates"), int):
            return part
        return part | {"dates": even_dates(count, statement.horizon)}

    return statement.changed(
        horizon=horizon,
        events=tuple(map(listed, statement.events)),
        path={name: listed(options) for name, options in statement.path.items()},
    )


def slope(mean_at, bump):
    return np.dot([1, -8, 8, -1], [mean_at(k * bump) for k in (-2, -1, 1, 2)]) / (12 * bump)


def _derivative_of(draw, statement, solver, units, steps, highest):
    """Return the problem of a derivative, whose truth is a difference of the solver's means."""
    name = draw.one_of(*units)
    table = statement.parameters.get(name)
    place = draw.count(0, np.size(table.values) - 1) if isinstance(table, Table) else 0
    order, unit, truth = (
        highest if draw.chance(0.25) and name in statement.x0 else 1,
        units[name],
        solver(statement),
    )
    bump = 5e-3 * unit

    def difference(size):
        below, above = (solver(statement.bumped(name, place, k * size)).mean for k in (-1, 1))
        return ((above - below) / 2 if order == 1 else above - 2 * truth.mean + below) / size**order

    near, far = difference(bump), difference(2 * bump)
    value = near + (near - far) / 3
    scale = max(abs(value), (truth.sd or abs(truth.mean) or 1) / unit**order)
    # The solver's own error changes with a parameter about as fast as the mean does.
    uncertainty = abs(near - far) + _SURE * truth.uncertainty / unit**order + 1e-8 * scale
    wrt = [name if order == 1 else (name, name)]
    phrasing, ease = _phrasing(draw, steps)
    sde, payoff, path = rephrased(draw, statement, [name]).written(phrasing)
    finest = min(_FINEST_DERIVATIVE * ease, 0.1) * 3 ** (order - 1) * scale
    atol = max(draw.in_logs(finest, 5 * finest), 3 * uncertainty)
    return Problem(
        functools.partial(qm.sensitivities, Source("sde"), payoff, wrt, **path),
        float(value),
        {"atol": atol},
        uncertainty,
        {"sde": sde},
        entry(place),
    )
