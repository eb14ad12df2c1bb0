"""Families of controls whose conditional mean is zero."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_finite, require_room
from quietmc._engine.program import Program, Stage, given
from quietmc._graph.expr import Expr, variable
from quietmc._parts.build import resolve
from quietmc._parts.part import Part
from quietmc._regression.columns import read_columns, require_rows


class Controls(Part, ABC):
    """Functions of a scenario whose mean is zero, given its start.

    Call one on the scenarios to get the `controls` that `regress` takes.

    Examples
    --------
    >>> qm.controls("hermite-martingales", degree=2, start=1, end=2)([0.0], [3.0])
    array([[3., 8.]])
    """

    _kind = "controls"

    @property
    @abstractmethod
    def graph(self) -> Callable[..., list[Expr]]:
        """The function that builds the controls, as a list of expressions.

        Each of its arguments gets a list of variables, one for each column of the user's array.
        """

    def __call__(self, *arrays: ArrayLike) -> Floats:
        """Return the controls on each row, with shape (n, controls).

        Parameters
        ----------
        *arrays : array_like, shape (n,) or (n, d)
            One for each argument of `graph`.
        """
        wanted = list(inspect.signature(self.graph).parameters)
        if len(arrays) != len(wanted):
            raise InputError(
                f"{self.name!r} takes ({', '.join(wanted)}), got {len(arrays)} arrays."
            )
        read = list(map(read_columns, wanted, arrays))
        names = [name for labels, _, _ in read for name in labels]
        columns = [column for _, table, _ in read for column in table]
        require_rows(dict(zip(names, columns, strict=True)))
        require_finite(columns, names)
        groups = [list(map(variable, labels)) for labels, _, _ in read]
        controls = self.graph(*groups)
        require_room("The controls", len(controls) * len(columns[0]), "Ask for fewer.")
        program = Program(Stage([x for group in groups for x in group], controls))
        return np.transpose(program.values(given(columns)))


def controls(name: str, /, **options: Any) -> Controls:
    """Build a family of controls for `regress`. Call it on the scenarios to get their values.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The family's options.

    Examples
    --------
    >>> qm.controls("brownian-hats", count=5, start=1, end=2)([0.1, 0.2], [0.5, -1.0]).shape
    (2, 5)
    """
    return cast("Controls", resolve("controls", {**options, "name": name}))
