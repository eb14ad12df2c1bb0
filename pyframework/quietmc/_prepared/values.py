"""The names that vary, and the forms in which a call may give their values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.public import require_known
from quietmc._base.types import Floats
from quietmc._base.validate import require_number, require_numbers, shown
from quietmc._diffusion.model.equation import Equation
from quietmc._diffusion.model.sde import SDE, moved
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import names_of_entries, varied_names

#: A start is the one that was asked for if they differ by <= _SAME_START * their size.
_SAME_START = 1e-14


class Varied:
    """Some start values, parameters, arrays and tables, as one flat vector.

    Attributes
    ----------
    entries : list of str
        What the SDE calls each entry of the vector.
    first : ndarray
    spans : dict of str to slice
        Where each of the names lies in it.
    tables : dict of str to table
    """

    def __init__(self, names: Sequence[str], equation: Equation) -> None:
        shapes = equation.shapes
        self.tables = {name: table for name, table in equation.tables.items() if name in names}
        self.entries, first = list[str](), list[float]()
        self.spans, self._shapes = dict[str, slice](), dict[str, tuple[int, ...]]()
        for name in names:
            if name in self.tables:
                table = self.tables[name]
                entries, self._shapes[name] = varied_names(name, table), table.values.shape
                first += table.values.ravel().tolist()
            else:
                self._shapes[name] = shapes.get(name, ())
                entries = names_of_entries(name, shapes[name]) if name in shapes else [name]
                first += map(equation.usual, entries)
            self.spans[name] = slice(len(self.entries), len(self.entries) + len(entries))
            self.entries += entries
        if len(set(self.entries)) < len(self.entries):
            raise InputError(f"vary must not name an array and its entry, got {shown(names)}.")
        self.first: Floats = np.array(first)

    def read(self, vector: Any, named: Mapping[str, Any]) -> Floats:
        """Return the values of a call. It gives a vector or a dict, or else some by name."""
        values = self.first.copy()
        if isinstance(vector, Mapping) or hasattr(vector, "keys"):
            named = {**vector, **named}
        elif vector is not None:
            values = require_numbers("The values", vector).ravel().copy()
            if len(values) != len(self.first):
                raise InputError(
                    f"The values must be {len(self.first)} numbers, in the order of labels, got "
                    f"{len(values)}. To change only some, give them by name."
                )
        for label, value in named.items():
            # A law's parameter "x.mean" is the SDE's x_mean.
            name = label if label in self.spans else str(label).replace(".", "_")
            if name not in self.spans:
                require_known([str(label)], self.spans, " among the names in vary")
            values[self.spans[name]] = self._checked(name, value)
        return values

    def applied(self, sde: SDE, values: Floats, *, tables: bool = True) -> SDE:
        """Return the SDE at some values, from that at the first. `tables` may stay as they are."""
        moves, changes = values - self.first, dict[str, Any]()
        for name, span in self.spans.items():
            if name not in self.tables:
                changes |= zip(self.entries[span], moves[span].tolist(), strict=True)
            elif tables:
                changes[name] = moves[span].reshape(self._shapes[name])
        if changes := {name: change for name, change in changes.items() if np.any(change)}:
            sde = moved(sde, changes)
        # A start that varies has its own value, whatever the parameters in its formula do.
        shifts = {
            name: value - sde.x0[name]
            for name, value in zip(self.entries, values.tolist(), strict=True)
            if name in sde.x0 and not math.isclose(value, sde.x0[name], rel_tol=_SAME_START)
        }
        return moved(sde, shifts) if shifts else sde

    def _checked(self, name: str, value: Any) -> Floats | float:
        if not (shape := self._shapes[name]):
            return require_number(name, value)
        if isinstance(value, Interpolant) and name in self.tables:
            table = self.tables[name]
            pairs = itertools.zip_longest(value.axes, table.axes)
            if value.kind != table.kind or not all(itertools.starmap(np.array_equal, pairs)):
                raise InputError(
                    f"The table {name} must keep its knots and its kind, and only its values can "
                    "vary. Prepare the problem again for other knots."
                )
            value = value.values
        if (numbers := require_numbers(name, value)).shape != shape:
            raise InputError(f"{name} must have the shape {shape}, got {numbers.shape}.")
        return numbers.ravel()
