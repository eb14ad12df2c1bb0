"""Reads `vary`: what it names, and the first values that it gives."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.validate import require_number, shown
from quietmc._diffusion.model.sde import SDE, equation_of, freed
from quietmc._graph.reading.arrays import whole_name, whole_names
from quietmc._graph.reading.notation import require_names
from quietmc._prepared.values import Varied
from quietmc._sensitivities.laws import as_recursion
from quietmc._sensitivities.request import MOST_ENTRIES, Request


def varying(sde: Any, vary: Any) -> tuple[SDE, Request, list[str], list[str]]:
    """Return the SDE at the first values, its derivatives, its names for `vary`, and new ones."""
    labels = [vary] if isinstance(vary, str) else list(vary) if np.iterable(vary) else []
    if not labels or not all(isinstance(x, str) for x in labels) or len({*labels}) < len(labels):
        raise InputError(f"vary must be a name, or a list of different names, got {shown(vary)}.")
    first = dict(vary) if isinstance(vary, Mapping) else {}
    model, renamed = (sde, {}) if isinstance(sde, SDE) else _of_inputs(sde, labels, first)
    names, equation = [renamed.get(label, label) for label in labels], equation_of(model)
    first = {renamed.get(label, label): value for label, value in first.items()}
    known = [*whole_names(model.x0), *model.parameters, *equation.tables]
    added = {
        name: require_number(f"The first value of {name}", first.pop(name))
        for name in list(first)
        if whole_name(name) not in known
    }
    require_names(["t", *dict.fromkeys(known), *added], "the time, the states and the parameters")
    for name in names:
        if whole_name(name) not in [*known, *added]:
            raise InputError(
                f"vary must name states or parameters, got {name!r}. {suggest(name, known)} For a "
                "name that only the payoff uses, give vary as a dict of first values."
            )
    model = freed(model, [], added)
    request = Request(labels, "auto", equation.tables, equation.shapes)
    # This refuses an entry that an array does not have.
    freed(model, [renamed.get(name, name) for name in request.names], None, "whole")
    if (count := sum(table.values.size for table in request.tables.values())) > MOST_ENTRIES:
        raise InputError(
            f"The tables that vary may have {MOST_ENTRIES} entries in all, got {count:,}. Add a "
            "coarser table of zeros to one in the formulas, and vary that."
        )
    # A start that is given no first value has that of its formula, at the given parameters.
    given = Varied([name for name in names if name in first], equation_of(model))
    return given.applied(model, given.read(None, first)), request, names, list(added)


def _of_inputs(
    inputs: Any, labels: Sequence[str], first: Collection[str]
) -> tuple[SDE, dict[str, str]]:
    """Return the recursion that draws some inputs, and its parameter for each law's."""
    if not isinstance(inputs, Mapping) or "t" in inputs:
        raise InputError(
            "sde must be a qm.SDE, or a dict with a law for each input, none of them named t, got "
            f"{shown(inputs)}. For dependent inputs, state the dependence in the function."
        )
    for label in labels:
        if label in inputs:
            raise InputError(
                f"vary must name a parameter of a law, as in '{label}.mean', got the input "
                f"{label!r}. To vary a number, leave it out of the inputs and give vary as a dict."
            )
    return as_recursion(inputs, [x for x in labels if "." in x or x not in first], "vary")
