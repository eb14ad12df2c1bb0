"""All the random inputs of a function, as functions of independent uniforms."""

import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, shown
from quietmc._engine.intake import PROBES, Scope
from quietmc._engine.program import Failure, describe_point, evaluate
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, draw, leaves, substitute, variable
from quietmc._graph.reading.notation import require_names
from quietmc._graph.reading.parser import Value, entries
from quietmc._graph.switches import rounded_before_steps
from quietmc._laws.distribution import Coordinate
from quietmc._laws.intake import as_distribution
from quietmc._laws.paired import notify_of_paired_data
from quietmc._laws.vectors import MOST_INPUTS, Vector, as_vector

#: A user's own arithmetic may put an end of a law beyond it by this share.
_END_SLACK = 1e-9


class Inputs:
    """One law, a list of laws, or a dict of name to law.

    Attributes
    ----------
    variables : dict
        Each input's variable, or the variables of its entries.
    coordinates : list of Coordinate
        The independent coordinates. Each one's rank is a uniform draw.
    ranks : list of Expr
        Those draws.
    laws : dict
        The law of each scalar variable.
    """

    def __init__(self, inputs: Any) -> None:
        self._listed = isinstance(inputs, list | tuple)
        if self._listed:
            named = {f"x[{i}]": law for i, law in enumerate(inputs)}
        else:
            named = dict(inputs) if isinstance(inputs, Mapping) else {"x": inputs}
            require_names(named, "the inputs")
        if not named:
            raise InputError(f"inputs must hold at least one law, got {shown(inputs)}.")
        self.variables: dict[str, Value] = {}
        self.coordinates: list[Coordinate] = []
        self._vectors: list[Vector] = []
        self._values: dict[Expr, Expr] = {}
        read = functools.cache(lambda key: _read(*by_identity[key]))
        by_identity = {id(law): (name, law) for name, law in reversed(named.items())}
        for name, law in named.items():
            vector, is_scalar = read(id(law))
            scalars = [
                variable(name if is_scalar else f"{name}[{i}]") for i in range(len(vector.laws))
            ]
            self.variables[name] = scalars[0] if is_scalar else tuple(scalars)
            ranks = [draw("uniform") for _ in vector.sources]
            fresh = [
                Coordinate(law, law.quantile(u), u)
                for law, u in zip(vector.sources, ranks, strict=True)
            ]
            self._values |= zip(scalars, vector.entries(fresh), strict=True)
            self.coordinates += fresh
            self._vectors.append(vector)
            require_integer("The number of inputs", len(self._values), at_most=MOST_INPUTS)
        self.ranks = [coordinate.rank for coordinate in self.coordinates]
        laws = itertools.chain.from_iterable(vector.laws for vector in self._vectors)
        self.laws = dict(zip(self._values, laws, strict=True))
        notify_of_paired_data(
            {name: self.laws[x] for name, x in self.variables.items() if isinstance(x, Expr)}
        )

    @property
    def independent(self) -> bool:
        """Whether the coordinates are the inputs themselves."""
        return all(vector.root is None for vector in self._vectors)

    @property
    def owners(self) -> tuple[str, ...]:
        """For each coordinate, the name of its input, or that of its vector under a copula."""
        names: list[str] = []
        for vector, (name, value) in zip(self._vectors, self.variables.items(), strict=True):
            entry_names = [x.detail for x in entries(value)]
            names += entry_names if vector.root is None else [name] * len(vector.sources)
        return tuple(names)

    def scope(self, *, allows_failures: bool = False) -> Scope:
        """Return what a function of the inputs may depend on. A list is also the vector x."""
        whole = tuple(itertools.chain(*map(entries, self.variables.values())))
        aliases = {"x": whole} if self._listed else {}
        return Scope(
            self.variables,
            self._probes,
            aliases=aliases,
            allows_failures=allows_failures,
            may_skip=False,
        )

    def read_by(self, functions: Sequence[Expr]) -> Self:
        """Return the inputs that some functions read, or itself if that is all or none of them."""
        read, coordinates = leaves(functions), iter(self.coordinates)
        other = copy.copy(self)
        other.variables, other.coordinates, other._vectors = {}, [], []
        for vector, (name, value) in zip(self._vectors, self.variables.items(), strict=True):
            is_read = [x in read for x in entries(value)]
            sources = [next(coordinates) for _ in vector.sources]
            if not any(is_read):
                continue
            if vector.root is None and not all(is_read):
                vector = Vector(tuple(itertools.compress(vector.laws, is_read)))
                value = tuple(itertools.compress(entries(value), is_read))
                sources = list(itertools.compress(sources, is_read))
            other.variables[name] = value
            other._vectors.append(vector)
            other.coordinates += sources
        if len(other.coordinates) in (0, len(self.coordinates)):
            return self
        kept = [x for value in other.variables.values() for x in entries(value)]
        other._values, other.laws = (
            {x: self._values[x] for x in kept},
            {x: self.laws[x] for x in kept},
        )
        other.ranks = [coordinate.rank for coordinate in other.coordinates]
        return other

    def sampled(self, functions: list[Expr]) -> list[Expr]:
        """Return functions of the variables as functions of the ranks."""
        return self._with_values(functions, self._values)

    def on_coordinates(self, functions: list[Expr], others: Sequence[Coordinate]) -> list[Expr]:
        """Return functions of the variables as functions of other coordinates of the same laws."""
        remaining = iter(others)
        values = [
            entry
            for vector in self._vectors
            for entry in vector.entries([next(remaining) for _ in vector.sources])
        ]
        return self._with_values(functions, dict(zip(self._values, values, strict=True)))

    def _with_values(self, functions: list[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
        discrete = [x for x, law in self.laws.items() if law.discrete]
        rounded = rounded_before_steps(functions, discrete) if discrete else functions
        return substitute(rounded, values)

    def recovered(self) -> list[Coordinate]:
        """Return the coordinates as functions of the variables."""
        pairs = zip(self._vectors, self.variables.values(), strict=True)
        return [x for vector, value in pairs for x in vector.coordinates(entries(value))]

    def impossible(self) -> Expr:
        """Return 1 where some variable is beyond the support of its law, and 0 elsewhere."""
        tests = [ZERO]
        for vector, value in zip(self._vectors, self.variables.values(), strict=True):
            for law, x in zip(vector.laws, entries(value), strict=True):
                low, high = law.support
                if np.isfinite(low):
                    tests.append(x < low - _END_SLACK * abs(low))
                if np.isfinite(high):
                    tests.append(x > high + _END_SLACK * abs(high))
        return fn.maximum(*tests)

    def explain(self, failure: Failure) -> str:
        """Describe a value that is not finite, in a stage whose last inputs are the ranks."""
        point = self.at(np.array(failure.inputs[-len(self.ranks) :])[:, np.newaxis])[:, 0]
        return (
            f"f must be finite wherever its inputs can fall, but it is {failure.value} at "
            f"{describe_point(list(self._values), point.tolist())}. Narrow the laws, or give f "
            "the value that such a point should count as. Putting 0 there would bias the mean."
        )

    def at(self, ranks: Floats) -> Floats:
        """Return the value of each scalar variable, from a row of ranks for each coordinate."""
        return evaluate(list(self._values.values()), self.ranks, list(ranks))

    def _probes(self) -> Floats:
        """Return typical points first, and then points further and further into the tails."""
        ranks = np.random.default_rng(0).uniform(-1, 1, (len(self.ranks), PROBES))
        tails = 0.5 * np.abs(ranks) ** np.geomspace(1, 4, PROBES)
        return self.at(np.clip(np.where(ranks < 0, tails, 1 - tails), 1e-9, 1 - 1e-9))


def _read(name: str, law: object) -> tuple[Vector, bool]:
    try:
        vector = as_vector(law)
        return vector or Vector((as_distribution(law),)), vector is None
    except InputError as error:
        error.args = (f"The input {name}: {error}",)
        raise
