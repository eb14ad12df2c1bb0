"""The mean of a function along a line, in closed form.

Hold all the noise but one variable z. Between the places where its comparisons turn, the function
is a `Curve` in z, or is close to one. Each of those places is the root of a curve too. So the
pieces make a model of the function whose mean over z is known, and

    function - model + mean of the model

has the function's own mean, whether or not the roots are right. Where the model is exact, all that
is left is its mean, which is smooth in the rest of the noise.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from quietmc.kit import Expr, as_expr, dependents, fn, substitute
from quietmc.kit._internal import KINKS, ONE, STEPS, ZERO, apply, parts_of, walk
from quietmc.plugins.smoothing.curves import Axis, Curve, HalfLine

#: A term with more pieces than this is left as it is. A call on the best of five assets has 32.
_MOST_PIECES = 40
#: A product with more coefficients than this is interpolated. A basket has one for each asset.
_MOST_COEFFICIENTS = 300
#: These have too many jumps to follow, or cannot be seen into.
_OPAQUE = frozenset({"call", "item", "floor", "ceil", "floor_divide", "mod", "uniform_at"})

_LINEAR = frozenset({"join", "product", "entry"})


@dataclass(frozen=True, eq=False)
class _Branch:
    """One function inside a half-line, and another outside."""

    where: HalfLine
    inside: _Piecewise
    outside: _Piecewise
    pieces: int


_Piecewise: TypeAlias = Curve | _Branch
#: For each half-line that has been branched on, whether z is inside it.
_Known: TypeAlias = Mapping[HalfLine, bool]


class _TooRoughError(Exception):
    """A term cannot be modelled."""


class Root(NamedTuple):
    """Where a comparison turns."""

    edge: Expr
    #: If it was searched for, about how far it is from a true root.
    miss: Expr | None
    is_jump: bool


@dataclass
class Integrated:
    """What became of one function."""

    #: The mean of its model over z, with the terms that have no model as they are.
    mean: Expr = ZERO
    #: The terms that have a model, less that model.
    residual: Expr = ZERO
    #: Whether formulas gave all of the model, with no interpolation and no search.
    is_closed: bool = True
    #: Whether no piece has two ends, which would give the mean a kink where they meet.
    is_smooth: bool = True
    #: The size of the numbers that were added up for the mean.
    magnitude: Expr = ZERO
    #: The terms that are as they were.
    left: list[Expr] = field(default_factory=list)


class Line:
    """Models functions along one variable.

    Parameters
    ----------
    z : Expr
        The variable.
    axis : Axis
        Its law.
    curves : mapping of Expr to Curve, optional
        Approximations to any other variables that move with z.
    nodes : int
        The points at which a part that is no curve is interpolated.
    rounds : int
        Those of the search for a root that has no formula.

    Attributes
    ----------
    roots : list of Root
    is_interpolated : bool
        Whether any model so far has used an approximation.
    """

    def __init__(
        self,
        z: Expr,
        axis: Axis,
        curves: Mapping[Expr, Curve] = MappingProxyType({}),
        nodes: int = 2,
        rounds: int = 1,
    ) -> None:
        self._z, self._axis, self._nodes, self._rounds = z, axis, nodes, rounds
        self._moving = [z, *curves]
        self._models: dict[Expr, _Piecewise | None] = {z: Curve.of(0, 1), **curves}
        #: The parts whose models rest on an interpolation or on a search.
        self._inexact = set(curves)
        self._has_approximated = False
        self._half_lines: dict[object, tuple[HalfLine, bool]] = {}
        self.roots: list[Root] = []
        self.is_interpolated = bool(curves)

    def integrated(self, functions: Sequence[Expr]) -> list[Integrated]:
        """Return what becomes of each function."""
        functions = _with_simple_comparisons(functions, self._moving)
        varying, integrals = dependents(functions, self._moving), []
        for function in functions:
            integrals.append(integral := Integrated())
            for factor, term in _terms(function, varying):
                model = self._model(term, varying) if term in varying else None
                pieces = [] if model is None else list(_pieces(model, []))
                if model is None or not all(self._axis.knows_mean(curve) for curve, _ in pieces):
                    integral.mean += factor * term
                    integral.left.append(factor * term)
                    continue
                integral.mean += factor * fn.total(itertools.starmap(self._mean, pieces))
                integral.residual += factor * (term - self._value(model))
                integral.is_closed &= term not in self._inexact
                integral.is_smooth &= all(len(within) < 2 for _, within in pieces)
                integral.magnitude += abs(factor) * fn.total(
                    itertools.starmap(self._magnitude, pieces)
                )
        return integrals

    def interval(self, function: Expr) -> tuple[Expr, Expr, Expr, Expr] | None:
        """Return an interval's ends, and a function's values inside it and outside.

        There is no result unless the function is certain to be constant on both.
        """
        (function,) = _with_simple_comparisons([function], self._moving)
        varying = dependents([function], self._moving)
        model = self._model(function, varying) if function in varying else None
        if model is None or function in self._inexact:
            return None
        pieces = [(_constant(curve), within) for curve, within in _pieces(model, [])]
        for place, (inside, within) in enumerate(pieces):
            others = {height for height, _ in pieces[:place] + pieces[place + 1 :]}
            if inside is not None and len(others) == 1 and (outside := others.pop()) is not None:
                return *self._ends(within), inside, outside
        return None

    def _model(self, term: Expr, varying: set[Expr]) -> _Piecewise | None:
        for part in walk([term], self._models):
            if part in varying and part not in self._models:
                inner = [self._models[x] if x in varying else Curve.of(x) for x in part.args]
                self._has_approximated = not self._inexact.isdisjoint(part.args)
                try:
                    self._models[part] = _combined(
                        functools.partial(self._applied, part), inner, {}
                    )
                except _TooRoughError:
                    self._models[part] = None
                if self._has_approximated:
                    self._inexact.add(part)
        return self._models[term]

    def _applied(self, part: Expr, curves: list[Curve]) -> _Piecewise:
        """Return an operation on single curves."""
        if part.op in _OPAQUE:
            raise _TooRoughError
        fixed = [height for height in map(_constant, curves) if height is not None]
        if len(fixed) == len(curves):
            return Curve.of(_rebuilt(part, fixed))
        if part.op in KINKS or part.op in STEPS or part.op == "where":
            return self._branched(part.op, curves, _constant(curves[0]))
        if part.op in _LINEAR:
            return _linearly(part, curves)
        if (exact := _exactly(part.op, curves, has_rates=self._axis.has_rates)) is not None:
            return exact
        # A power that is whole only at a parameter's usual value has no meaning below zero.
        if part.op == "pow" and part.args[1].value is None and part.args[0].value is None:
            raise _TooRoughError
        self.is_interpolated = self._has_approximated = True
        nodes = self._axis.nodes(self._nodes).tolist()
        return self._axis.through(
            [_rebuilt(part, [curve.at(z) for curve in curves]) for z in nodes]
        )

    def _branched(self, op: str, curves: list[Curve], first: Expr | None) -> _Piecewise:
        a, b, true, false = curves[0], curves[-1], Curve.of(1), Curve.of(0)
        match op:
            case "where" if first is not None:
                return _chosen(first, curves[1], b)
            case "max" | "min":
                return self._if_positive(a + -b, *((a, b) if op == "max" else (b, a)), False)
            case "abs":
                return self._if_positive(a, a, -a, False)
            case "sign":
                return self._if_positive(a, true, -true, True)
            case "less":
                return self._if_positive(b + -a, true, false, True)
            case "less_equal":
                return self._if_positive(a + -b, false, true, True)
        raise _TooRoughError

    def _if_positive(
        self, curve: Curve, inside: Curve, outside: Curve, is_jump: bool
    ) -> _Piecewise:
        if (height := _constant(curve)) is not None:
            return _chosen(height > 0, inside, outside)
        key = (*curve.terms.items(), is_jump)
        if key not in self._half_lines:
            where, miss = self._axis.crossing(curve), None
            if where is None:
                where, miss = self._axis.searched(curve, self._rounds)
            self._half_lines[key] = where, miss is not None
            self.roots.append(Root(where.edge, miss, is_jump))
        where, is_searched = self._half_lines[key]
        self._has_approximated |= is_searched
        if is_searched and self.is_interpolated and not is_jump:
            # The search is short and may end off the root. A model that then jumped there would
            # put a bias into derivatives along paths, so its far piece is moved to meet the other.
            gap = fn.where(
                abs(where.edge) < self._axis.reach, (inside + -outside).at(where.edge), 0
            )
            is_inside_far = where.side * where.edge > 0
            inside += Curve.of(fn.where(is_inside_far, -gap, 0))
            outside += Curve.of(fn.where(is_inside_far, 0, gap))
        return _Branch(where, inside, outside, 2)

    def _value(self, model: _Piecewise) -> Expr:
        if isinstance(model, Curve):
            return model.at(self._z)
        is_inside = model.where.side * (self._z - model.where.edge) > 0
        return fn.where(is_inside, self._value(model.inside), self._value(model.outside))

    def _ends(self, within: Sequence[HalfLine]) -> tuple[Expr, Expr]:
        reach = self._axis.reach
        low = fn.maximum(*(fn.where(side > 0, edge, -reach) for edge, side in within))
        return low, fn.minimum(*(fn.where(side > 0, reach, edge) for edge, side in within))

    def _magnitude(self, model: Curve, within: Sequence[HalfLine]) -> Expr:
        halves: Sequence[HalfLine | None] = [*within] if within else [None]
        return fn.minimum(*(self._axis.magnitude(model, half_line) for half_line in halves))

    def _mean(self, model: Curve, within: Sequence[HalfLine]) -> Expr:
        if len(within) < 2 or not model.terms:
            return self._axis.mean(model, within[0] if within else None)
        low, high = self._ends(within)
        # The two ends are measured from the nearer tail, which keeps the digits of a far piece.
        side = fn.where(low + high > 0, 1, -1)
        first, second = (self._axis.mean(model, HalfLine(edge, side)) for edge in (low, high))
        return fn.where(low < high, side * (first - second), 0)


def _with_simple_comparisons(functions: Sequence[Expr], variables: Sequence[Expr]) -> list[Expr]:
    """Return the functions with a comparison of a least or a greatest value made of its parts'.

    Which part is least then needs no pieces of its own.
    """
    varying, simple = dependents(functions, variables), dict[Expr, Expr]()

    def compared(op: str, a: Expr, b: Expr) -> Expr:
        for side, operand in enumerate((a, b)):
            if operand.op in ("min", "max") and operand in varying:
                x, y = (compared(op, *((a, part) if side else (part, b))) for part in operand.args)
                return x * y if (operand.op == "min") == side else 1 - (1 - x) * (1 - y)
        return apply(op, *substitute([a, b], simple))

    for part in parts_of(functions, ["less", "less_equal"]):
        if part in varying and 0 < len(parts_of([part], ["min", "max"])) < _MOST_PIECES:
            simple[part] = compared(part.op, *part.args)
    return substitute(functions, simple)


def _pieces(model: _Piecewise, within: list[HalfLine]) -> Iterator[tuple[Curve, list[HalfLine]]]:
    """Yield each curve with the half-lines whose intersection it holds on."""
    if isinstance(model, Curve):
        yield model, within
    else:
        yield from _pieces(model.inside, [*within, model.where])
        yield from _pieces(model.outside, [*within, model.where._replace(side=-model.where.side)])


def _terms(function: Expr, varying: set[Expr]) -> Iterator[tuple[Expr, Expr]]:
    """Yield the terms of a sum, each with a factor that is fixed. Each has its own pieces."""
    pending, uses = [(ONE, function)], 0
    while pending:
        factor, part = pending.pop()
        a, b = (part.args[0], part.args[-1]) if part.args else (part, part)
        # Sums that share their parts would be opened more often than there are nodes.
        if part not in varying or (uses := uses + 1) > 2 * len(varying):
            yield factor, part
        elif part.op in ("add", "sub"):
            pending += [(factor if part.op == "add" else -factor, b), (factor, a)]
        elif part.op == "neg":
            pending.append((-factor, a))
        elif part.op == "mul" and not (a in varying and b in varying):
            pending.append((factor * b, a) if a in varying else (factor * a, b))
        elif part.op == "div" and b not in varying:
            pending.append((factor / b, a))
        else:
            yield factor, part


def _combined(
    operation: Callable[[list[Curve]], _Piecewise],
    models: Sequence[_Piecewise | None],
    known: _Known,
) -> _Piecewise:
    """Return an operation on piecewise functions, from that on their pieces."""
    settled = [_settled(model, known) for model in models]
    curves = [model for model in settled if isinstance(model, Curve)]
    if len(curves) == len(settled):
        return _settled(operation(curves), known)
    where = next(model.where for model in settled if isinstance(model, _Branch))
    inside, outside = (
        _combined(operation, settled, {**known, where: is_inside}) for is_inside in (True, False)
    )
    if isinstance(inside, Curve) and isinstance(outside, Curve) and inside.terms == outside.terms:
        return inside
    pieces = sum(
        branch.pieces if isinstance(branch, _Branch) else 1 for branch in (inside, outside)
    )
    if pieces > _MOST_PIECES:
        raise _TooRoughError
    return _Branch(where, inside, outside, pieces)


def _settled(model: _Piecewise | None, known: _Known) -> _Piecewise:
    if model is None:
        raise _TooRoughError
    while isinstance(model, _Branch) and model.where in known:
        model = model.inside if known[model.where] else model.outside
    return model


def _constant(curve: Curve) -> Expr | None:
    line = curve.line
    return line[0] if line and line[1] is ZERO else None


def _rebuilt(part: Expr, arguments: Sequence[Expr]) -> Expr:
    return part._on(arguments)


def _linearly(part: Expr, curves: Sequence[Curve]) -> Curve:
    """Return an operation on the entries of a vector, which it does to each coefficient."""
    rates = list(dict.fromkeys(rate for curve in curves for rate in curve.terms))
    if len(rates) * len(curves) > _MOST_COEFFICIENTS * _MOST_PIECES:
        raise _TooRoughError
    whole = Curve({})
    for rate in rates:
        powers = itertools.zip_longest(
            *(curve.terms.get(rate, ()) for curve in curves), fillvalue=ZERO
        )
        whole += Curve.of(*map(part._on, powers), rate=part._on([rate]) if rate._size else rate)
    return whole


def _chosen(condition: Expr, a: Curve, b: Curve) -> Curve:
    """Return one of two curves, by a condition that does not depend on z."""
    terms = {}
    for rate in {**a.terms, **b.terms}:
        first, second = a.terms.get(rate, ()), b.terms.get(rate, ())
        padding = (ZERO,) * abs(len(first) - len(second))
        pairs = zip(first + padding, second + padding, strict=False)
        terms[rate] = tuple(fn.where(condition, *pair) for pair in pairs)
        terms[rate] = terms[rate][: max(len(first), len(second))]
    return Curve(terms)


def _exactly(op: str, curves: list[Curve], *, has_rates: bool) -> Curve | None:
    """Return a smooth operation on curves, if that is a curve too."""
    a, b = curves[0], curves[-1]
    match op, a.exponentials, b.exponentials:
        case "copy", _, _:
            return a
        case "neg", _, _:
            return -a
        case "add", _, _:
            return a + b
        case "sub", _, _:
            return a + -b
        case "mul", _, _ if a.size * b.size <= _MOST_COEFFICIENTS or 1 in (a.size, b.size):
            return a * b
        case "div", _, [(factor, rate)]:
            return a * Curve.of(1 / factor, rate=-rate)
        case "exp" | "expm1", _, _ if has_rates and a.line:
            less = Curve.of(-1 if op == "expm1" else 0)
            return Curve.of(fn.exp(a.line[0]), rate=a.line[1]) + less
        case "log", [(factor, rate)], _:
            return Curve.of(fn.log(factor), rate)
        case "sqrt", [(factor, rate)], _:
            return Curve.of(fn.sqrt(factor), rate=rate / 2)
        case "pow", [(factor, rate)], _ if (power := _constant(b)) is not None:
            return Curve.of(factor**power, rate=rate * as_expr(power))
    return None
