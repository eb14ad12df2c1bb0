"""Derivatives by many parameters at once, taken backward through a graph."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from quietmc._graph import fn
from quietmc._graph.calculus import chain_rule
from quietmc._graph.expr import ONE, ZERO, Expr, walk
from quietmc._graph.operations import FLAT, operands
from quietmc._graph.recurrence import functions_of_only
from quietmc._graph.vectors import product, unrolled

#: These pass a derivative to only one of their arguments.
_BRANCHES = frozenset({"where", "min", "max"})


def pulled_back(
    seeds: Iterable[tuple[Expr, Expr]],
    sources: Collection[Expr],
    parameters: Collection[Expr] = (),
    clock: Sequence[Expr] = (),
) -> dict[Expr, Expr]:
    """Return the derivatives of a weighted sum of functions, by each source and each parameter.

    Each seed is a function and its weight, which is held fixed. A source may be any part of them,
    and what it depends on still gets its share. Derivatives that are plainly zero are left out.

    A part that depends on nothing but the parameters and the `clock` is differentiated forward. Its
    derivatives are the same on every sample, so a Cholesky factor then costs nothing to run.

    Examples
    --------
    >>> from quietmc.kit import substitute, variable
    >>> x, a = variable("x"), variable("a")
    >>> derivatives = pulled_back([(a * a * x, ONE)], [x], [a])
    >>> substitute([derivatives[x], derivatives[a]], {x: 5, a: 3})
    [<constant 9.0>, <constant 30.0>]
    """
    seeds, sources = list(seeds), set(sources)
    functions = unrolled(function for function, _ in seeds)
    seeds, parts = (
        list(zip(functions, (weight for _, weight in seeds), strict=True)),
        walk(functions),
    )
    active, steady = _sorted_out(parts, sources, parameters, clock)
    shares, terms = defaultdict[Expr, list[Expr]](list), defaultdict[Expr, list[Expr]](list)
    for function, weight in seeds:
        shares[function].append(weight)
    branched = set[Expr]()
    by_entry = defaultdict[Expr, dict[int, Expr]](dict)
    for part in reversed(parts):
        if weights := by_entry.pop(part, None):
            spread = [weights.get(row, ZERO) for row in range(part._size)]
            for argument, share in zip(part.args, product(part.detail.T, spread), strict=True):
                shares[argument].append(share)
            branched.update(part.args if part in branched else ())
        if part not in active or (weight := fn.total(shares[part])).value == 0:
            continue
        if part in sources:
            terms[part].append(weight)
        if part in steady:
            for parameter, slope in steady[part].items():
                terms[parameter].append(slope * weight)
            continue
        if part.op == "entry":
            by_entry[part.args[0]][part.detail] = weight
            branched.update(part.args if part in branched else ())
            continue
        for place, argument in enumerate(operands(part)):
            if argument in active:
                share = _share(part, place, weight, may_be_idle=part in branched)
                shares[argument].append(share)
                if part in branched or part.op in _BRANCHES:
                    branched.add(argument)
    return {source: fn.total(summands) for source, summands in terms.items()}


def _sorted_out(
    parts: Sequence[Expr], sources: set[Expr], parameters: Collection[Expr], clock: Sequence[Expr]
) -> tuple[set[Expr], Mapping[Expr, Mapping[Expr, Expr]]]:
    """Return the parts that have derivatives, and those derivatives that all samples share."""
    shared = functions_of_only(parts, [*parameters, *clock])
    active, steady = (
        {*sources, *parameters},
        {parameter: {parameter: ONE} for parameter in parameters},
    )
    for part in parts:
        moving = (
            [] if part.op in FLAT else [operand for operand in operands(part) if operand in active]
        )
        if not moving:
            continue
        active.add(part)
        if part in shared and part not in sources and all(operand in steady for operand in moving):
            inner = [steady.get(operand, {}) for operand in operands(part)]
            steady[part] = {
                parameter: chain_rule(part, [slopes.get(parameter, ZERO) for slopes in inner])
                for parameter in dict.fromkeys(key for slopes in inner for key in slopes)
            }
    return active, steady


def _share(part: Expr, place: int, weight: Expr, *, may_be_idle: bool) -> Expr:
    """Return what a part's weight brings to one of its arguments."""
    inner = [weight if k == place else ZERO for k in range(len(part.args))]
    share = chain_rule(part, inner)
    is_linear = part.op in ("add", "sub", "neg", *_BRANCHES) or (
        part.op == "mul" and part.args[1 - place].value is not None
    )
    # A branch that is not taken may be infinite, and its weight of zero must still give zero.
    return fn.where(weight, share, 0) if may_be_idle and not is_linear else share
