"""Finds the states that are Gaussian given the rest of the noise, and leaves their noise undrawn.

Heston's price, given the path of its variance, is lognormal. So a path need carry only its median
and the variance of its logarithm, and one normal at the horizon gives its value. That normal is
then easy to integrate out.

The motions that drive no other state are hidden. A state is Gaussian if its step, or the logarithm
of its step, is linear in them and in the other Gaussian states.
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    Expr,
    Floats,
    Process,
    as_expr,
    draw,
    fn,
    leaves,
    substitute,
    vanishes,
    variable,
)
from quietmc.kit._internal import (
    ONE,
    ZERO,
    BrownianIncrement,
    Recording,
    parts_of,
    records_among,
    walk,
)

#: The most Gaussian states that a payoff may use. A step's work on their covariances grows as the
#: square of their number.
_MOST_JOINT = 3
#: A payoff of more states than this is not looked into, as too many of them would be Gaussian.
_MOST_USED = 6
#: Shares of a motion below this are round-off.
_ROUND_OFF = 1e-14


class _Form(NamedTuple):
    """A value, or its logarithm, that is linear in the Gaussian states and the hidden motions."""

    is_logarithm: bool
    slopes: Mapping[Expr, Expr]


_FIXED = _Form(False, {})


class Conditioned(NamedTuple):
    """A process with no hidden motions, whose payoffs also take some standard normals."""

    process: Process
    normals: list[Expr]
    #: The share of each state's variance that those before it in a payoff do not explain.
    own_shares: list[Expr]


def conditioned(process: Process) -> Conditioned | None:
    """Return the process with its Gaussian states drawn at the horizon.

    There is no result if no payoff has a Gaussian state, or if one has too many.
    """
    used = [leaves([payoff]) for payoff in process.payoffs]
    if not process.is_gaussian or process.peaks or max(map(len, used)) > _MOST_USED:
        return None
    records = records_among(process.state, process.next_state)
    search = _GaussianStates(process, records)
    if (steps := search.steps()) is None or (groups := _by_states(used, steps, records)) is None:
        return None
    if not 0 < (count := max(map(len, groups))) <= _MOST_JOINT:
        return None
    covariances, normals = (
        _Covariances(steps, search.motions),
        [variable("z") for _ in range(count)],
    )
    payoffs, dated = list(process.payoffs), dict[Recording, Expr]()
    for read, places in groups.items():
        sources = [records[x].source if x in records else x for x in read]
        shocks = [fn.dot(row, normals[: len(row)]) for row in covariances.root(sources)]
        if read and read[0] in records:
            # On a date, the covariances too are those that were recorded then.
            wanted = [
                Recording(x, records[read[0]].is_due)
                for x in parts_of(shocks, ["variable"])
                if x not in normals
            ]
            dated |= {key: variable(key.source.detail) for key in wanted if key not in dated}
            shocks = substitute(shocks, {key.source: dated[key] for key in wanted})
        ends = {
            x: x * fn.exp(shock) if steps[source].is_logarithm else x + shock
            for x, source, shock in zip(read, sources, shocks, strict=True)
        }
        for place, payoff in zip(
            places, substitute([payoffs[k] for k in places], ends), strict=True
        ):
            payoffs[place] = payoff
    carried = covariances.moves()
    carried |= {kept: record.move(kept, carried) for record, kept in dated.items()}
    noise = [draw("normal") for _ in search.shown.T]
    shown = dict(
        zip(process.noise, (fn.dot(row, noise) for row in search.shown.tolist()), strict=True)
    )
    given = process.extended(carried, [0] * len(carried), carried.values())._substituted(shown)
    increments = (*map(BrownianIncrement, noise), *given.increments[len(process.noise) :])
    given = dataclasses.replace(given, payoffs=tuple(payoffs), increments=increments)
    return Conditioned(given, normals, covariances.own_shares)


def _by_states(
    used: Sequence[set[Expr]], steps: Mapping[Expr, _Form], records: Mapping[Expr, Recording]
) -> dict[tuple[Expr, ...], list[int]] | None:
    """Return the payoffs by the Gaussian states that they read, unless one reads several dates."""
    ranks = {x: rank for rank, x in enumerate(steps)}
    ranks |= {x: ranks[record.source] for x, record in records.items() if record.source in ranks}
    groups: dict[tuple[Expr, ...], list[int]] = {}
    for place, variables in enumerate(used):
        groups.setdefault(
            tuple(sorted(filter(ranks.__contains__, variables), key=ranks.__getitem__)), []
        ).append(place)
    dates = ({records[x].is_due if x in records else None for x in read} for read in groups)
    return groups if all(len(each) <= 1 for each in dates) else None


class _GaussianStates:
    """Sorts the states into Gaussian ones and those that are drawn as usual. A record is neither.

    Attributes
    ----------
    shown : ndarray, shape (motions, n)
        Its columns are the mixes of the process's noise that are still drawn.
    motions : list of Expr
        A variable for each hidden mix.
    """

    def __init__(self, process: Process, records: Collection[Expr]) -> None:
        self._process = process
        pairs = zip(process.state, process.next_state, strict=True)
        self._moves = {x: move for x, move in pairs if x not in records}
        direct = {x: leaves([move]) for x, move in self._moves.items()}
        self._upstream = {x: _reached([x], direct) for x in self._moves}
        #: For each state that may be Gaussian, whether it is so in its logarithm.
        self._kinds = {
            x: False
            for x, upstream in self._upstream.items()
            if not upstream.isdisjoint(process.noise)
        }
        self._drawn: set[Expr] = set()
        self._reveal(_reached(leaves(jump.later_rate for jump in process.jumps), direct))

    def steps(self) -> dict[Expr, _Form] | None:
        """Return the form of each Gaussian state's step, if the others hold no hidden noise."""
        for x in sorted(self._kinds, key=lambda state: len(self._upstream[state])):
            if x in self._kinds and self.motions and not self._finds_kind(x):
                self._reveal(self._upstream[x] - {x})
                if not (self.motions and self._finds_kind(x)):
                    self._reveal({x})
        if not self.motions:
            return None
        forms = dict(zip(self._moves, self._forms(list(self._moves.values())), strict=True))
        steps = {}
        for x, form in forms.items():
            if form is None or (form.slopes and form.is_logarithm is not self._kinds.get(x)):
                return None
            if x in self._kinds:
                steps[x] = _Form(self._kinds[x], form.slopes)
        sources = {x: set(form.slopes) for x, form in steps.items()}
        noisy = {x for x in steps if not _reached([x], sources).isdisjoint(self.motions)}
        return {x: form for x, form in steps.items() if x in noisy}

    def _finds_kind(self, x: Expr) -> bool:
        for is_logarithm in (False, True):
            self._kinds[x] = is_logarithm
            (form,) = self._forms([self._moves[x]])
            if form and (form.is_logarithm == is_logarithm or not form.slopes):
                return True
        return False

    def _reveal(self, states: set[Expr]) -> None:
        """Draw some states as usual, and with them all the motions that drive them."""
        self._drawn |= states
        self._kinds = {
            x: is_logarithm for x, is_logarithm in self._kinds.items() if x not in states
        }
        dynamics, count = self._process.dynamics, len(self._process.noise)
        rows = [
            row
            for x, row in zip(dynamics.state, dynamics.diffusion, strict=True)
            if x in self._drawn
        ]
        driving = sorted({motion for row in rows for motion in row.loadings})
        self.shown, self._hidden = _split(dynamics.root[driving], count)
        self.motions = [variable("hidden") for _ in self._hidden.T]

    def _forms(self, functions: Sequence[Expr]) -> list[_Form | None]:
        forms: dict[Expr, _Form | None] = {
            x: _Form(is_logarithm, {x: ONE}) for x, is_logarithm in self._kinds.items()
        }
        for z, row in zip(self._process.noise, self._hidden.tolist(), strict=True):
            pairs = zip(self.motions, row, strict=True)
            forms[z] = _Form(False, {x: as_expr(share) for x, share in pairs if share})
        for part in walk(functions):
            if not forms.keys().isdisjoint(part.args):
                inner = [forms.get(x, _FIXED) for x in part.args]
                known = [form for form in inner if form]
                if len(known) < len(inner):
                    forms[part] = None
                elif any(form.slopes for form in known):
                    forms[part] = _form_of(part, known)
        return [forms.get(function, _FIXED) for function in functions]


class _Covariances:
    """A state for the covariance of each pair that is needed."""

    def __init__(self, steps: Mapping[Expr, _Form], motions: Sequence[Expr]) -> None:
        self._steps, self._motions = steps, motions
        self.own_shares: list[Expr] = []
        self._pairs: list[tuple[Expr, Expr]] = []
        self._states: dict[frozenset[Expr], Expr] = {}

    def root(self, states: Sequence[Expr]) -> list[list[Expr]]:
        """Return the rows of Cholesky's factor."""
        rows: list[list[Expr]] = []
        for x in states:
            row: list[Expr] = []
            for y, other in zip(states, rows, strict=False):
                row.append((self._of(x, y) - fn.dot(row, other[:-1])) / other[-1])
            rest = self._of(x, x) - fn.dot(row, row)
            self.own_shares += [rest / self._of(x, x)] if len(states) > 1 else []
            rows.append([*row, fn.sqrt(rest)])
        return rows

    def moves(self) -> dict[Expr, Expr]:
        """Return each state with its value after a step."""
        moves = {}
        # A pair's step may need more pairs, which the loop then comes to.
        for x, y in self._pairs:
            first, second = self._steps[x].slopes, self._steps[y].slopes
            terms = [first[z] * second[z] for z in self._motions if z in first and z in second]
            for a in (source for source in first if source in self._steps):
                terms += [first[a] * second[b] * self._of(a, b) for b in second if b in self._steps]
            moves[self._of(x, y)] = fn.total(terms)
        return moves

    def _of(self, x: Expr, y: Expr) -> Expr:
        if (key := frozenset((x, y))) not in self._states:
            self._pairs.append((x, y))
            self._states[key] = variable(f"the covariance of {x.detail} and {y.detail}")
        return self._states[key]


def _reached(starts: Iterable[Expr], sources: Mapping[Expr, set[Expr]]) -> set[Expr]:
    """Return some variables, with all that they depend on in any number of steps."""
    reached, fresh = set[Expr](), set(starts)
    while fresh:
        reached |= fresh
        fresh = {x for y in fresh for x in sources.get(y, ())} - reached
    return reached


def _split(rows: Floats, count: int) -> tuple[Floats, Floats]:
    """Return orthonormal columns that span some rows, and others that span the rest."""
    basis: list[Floats] = []
    rank = 0
    for number, row in enumerate([*rows, *np.eye(count)]):
        for _ in range(2):
            row = row - sum(unit * (unit @ row) for unit in basis)
        if (size := np.linalg.norm(row)) > _ROUND_OFF**0.5:
            basis.append(row / size)
            rank += number < len(rows)
    columns = np.where(np.abs(basis) > _ROUND_OFF, basis, 0).T
    return columns[:, :rank], columns[:, rank:]


def _form_of(part: Expr, inner: list[_Form]) -> _Form | None:
    """Return the form of an operation, from those of its arguments."""
    a, b = inner[0], inner[-1]
    kinds = {form.is_logarithm for form in inner if form.slopes}
    if len(kinds) > 1:
        return None
    match part.op, *kinds:
        case "copy" | "neg", True:
            return a
        case "mul" | "div", True:
            return _sum(a, b, ONE, ONE if part.op == "mul" else -ONE, True)
        case "add" | "sub", True if a.slopes == b.slopes:
            return a
        case "sqrt", True:
            return _sum(a, _FIXED, ONE / 2, ZERO, True)
        case "pow", True if not b.slopes:
            return _sum(a, _FIXED, part.args[1], ZERO, True)
        case ("log", True) | ("exp", False):
            return _Form(not a.is_logarithm, a.slopes)
        case "copy" | "neg", False:
            return _sum(a, _FIXED, ONE if part.op == "copy" else -ONE, ZERO, False)
        case "add" | "sub", False:
            return _sum(a, b, ONE, ONE if part.op == "add" else -ONE, False)
        case "mul", False if not (a.slopes and b.slopes):
            return _sum(a, b, part.args[1], part.args[0], False)
        case "div", False if not b.slopes:
            return _sum(a, _FIXED, 1 / part.args[1], ZERO, False)
        case "where", _ if not a.slopes:
            first, second = inner[1].slopes, b.slopes
            slopes = {
                x: fn.where(part.args[0], first.get(x, ZERO), second.get(x, ZERO))
                for x in {**first, **second}
            }
            return _Form(True in kinds, slopes)
    return None


def _sum(a: _Form, b: _Form, first: Expr, second: Expr, is_logarithm: bool) -> _Form:
    """Return the form whose slopes are a weighted sum, without those that cancel."""
    slopes = {x: first * slope for x, slope in a.slopes.items()}
    for x, slope in b.slopes.items():
        before = slopes.get(x, ZERO)
        slopes[x] = before + second * slope
        # Numbers are added as the graph is built, and leave their round-off where they cancel.
        left, size = slopes[x].value, abs(before.value or 0)
        if x in a.slopes and (
            vanishes(slopes[x]) if left is None else abs(left) <= _ROUND_OFF * size
        ):
            del slopes[x]
    return _Form(is_logarithm, slopes)
