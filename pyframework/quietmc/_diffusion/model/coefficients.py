"""Reads an SDE's start values and coefficients, in each of the forms that a user may give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Nodes
from quietmc._base.validate import require_number, shown
from quietmc._diffusion.model.loadings import DiffusionRow
from quietmc._engine.intake import Scope, to_graph
from quietmc._graph.expr import ZERO, Expr, as_expr
from quietmc._graph.reading.arrays import gathered, is_array, names_of_entries
from quietmc._graph.reading.parser import Names, Value, entries, parse


def start_graphs(start: Mapping[str, Any], constants: Names) -> dict[str, Expr]:
    """Return the start of each state, with a vector's by the names of its entries."""

    def graph(name: str, value: Any) -> Value:
        if isinstance(value, str):
            return parse(value, constants, f"the start value of {name}")
        return as_expr(require_number(f"The start value of {name}", value))

    graphs: dict[str, Expr] = {}
    for name, value in start.items():
        if is_array(value) and not len(value):
            raise InputError(f"The start value of {name} needs an entry, got {shown(value)}.")
        whole = (
            tuple(x for item in value for x in entries(graph(name, item)))
            if is_array(value)
            else graph(name, value)
        )
        names = names_of_entries(name, [len(whole)]) if isinstance(whole, tuple) else [name]
        graphs |= zip(names, entries(whole), strict=True)
    return graphs


@dataclass(frozen=True)
class CoefficientReader:
    """Reads those of some states, which are by name with each entry of a vector apart."""

    states: Mapping[str, Expr]
    scope: Scope

    def drift(self, drift: object) -> list[Expr]:
        """Return each state's."""
        count = len(self.states)
        if (by_state := self._by_state(drift, "drift")) is None:
            graph = to_graph(drift, self.scope, "drift")
            if graph.size != count and not (graph.size == 1 and self._is_one_vector):
                raise InputError(
                    f"drift must have one entry for each of the {count} states, got {graph.size}. "
                    "To leave some out, give a dict by state."
                )
            return list(np.broadcast_to(graph.ravel(), count))
        rates = np.full(count, ZERO, dtype=object)
        for name, places, graph in by_state:
            if graph.size not in (1, places.size):
                wanted = "one function" + (
                    f", or one for each of its {places.size} entries" * places.ndim
                )
                raise InputError(f"The drift of {name} must be {wanted}, got {graph.size}.")
            rates[places.ravel()] = graph.ravel()
        return list(rates)

    def diffusion(self, diffusion: object) -> tuple[list[DiffusionRow], list[str]]:
        """Return each state's row, and the names of the states if each has a motion of its own."""
        names = list(self.states)
        if (by_state := self._by_state(diffusion, "diffusion")) is None:
            return _rows(
                to_graph(diffusion, self.scope, "diffusion"), len(names), self._is_one_vector
            ), names
        widths = {_width(name, places, graph) for name, places, graph in by_state}
        if len(widths) > 1:
            raise InputError(
                "The entries of diffusion must all be functions, for a motion each, or all be rows "
                f"of one length, got the shapes {sorted({graph.shape for *_, graph in by_state})}."
            )
        driven = [place for _, places, _ in by_state for place in places.ravel().tolist()]
        if width := max(widths, default=1):
            given = [
                DiffusionRow.of(row)
                for *_, graph in by_state
                for row in graph.reshape(-1, width).tolist()
            ]
        else:
            width = len(driven)
            diagonal = [
                x for _, places, graph in by_state for x in np.broadcast_to(graph, places.size)
            ]
            given = [DiffusionRow.sparse(width, {motion: x}) for motion, x in enumerate(diagonal)]
        rows, still = dict(zip(driven, given, strict=True)), DiffusionRow.sparse(width, {})
        return [rows.get(place, still) for place in range(len(names))], [names[k] for k in driven]

    @property
    def _is_one_vector(self) -> bool:
        return len(gathered(self.states)) == 1

    def _by_state(self, functions: Any, what: str) -> list[tuple[str, Any, Nodes]] | None:
        """Return each entry's name, its states' places and its graph, unless it is one whole."""
        places = {name: place for place, name in enumerate(self.states)}
        wholes = gathered(places)
        # A vector's entry and a scalar's could not be stacked, so a list of them is by state too.
        if isinstance(functions, list | tuple) and len(places) != len(functions) == len(wholes):
            functions = dict(zip(wholes, functions, strict=True))
        if not isinstance(functions, Mapping | None):
            return None
        for name in functions or {}:
            if name not in wholes:
                raise InputError(
                    f"{what} names {name!r}, which is not a state. {suggest(str(name), wholes)}"
                )
        return [
            (name, np.array(wholes[name]), to_graph(function, self.scope, f"the {what} of {name}"))
            for name, function in (functions or {}).items()
        ]


def _width(name: str, places: Any, graph: Nodes) -> int:
    """Return the length of a state's rows, or 0 if each of its entries has a motion of its own."""
    if graph.shape in ((), places.shape) or (places.ndim and graph.shape == (1,)):
        return 0
    if graph.shape[:-1] != places.shape:
        raise InputError(
            f"The diffusion of {name} must be a function or a row for each of its {places.size} "
            f"entries, got the shape {graph.shape}."
        )
    return int(graph.shape[-1])


def _rows(graph: Nodes, states: int, may_share: bool) -> list[DiffusionRow]:
    if graph.ndim < 2 and (graph.size == states or (graph.size == 1 and may_share)):
        diagonal = np.broadcast_to(graph.ravel(), states)
        return [DiffusionRow.sparse(states, {motion: x}) for motion, x in enumerate(diagonal)]
    if graph.ndim != 2 or len(graph) != states:
        raise InputError(
            f"diffusion must have one entry, or one row, for each of the {states} states, got "
            f"shape {graph.shape}. Write a d by m matrix as a list of d rows, or give a dict by "
            "state."
        )
    return list(map(DiffusionRow.of, graph.tolist()))
