"""Laws on a few listed values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Discrete,
    Distribution,
    Expr,
    Floats,
    as_expr,
    read_table,
    require_choice,
    require_number,
    require_numbers,
)


@dataclass(frozen=True)
class Constant(Distribution):
    """One sure value. A number alone stands for it too."""

    name = "constant"
    value: float
    most_degree = 0

    def __post_init__(self) -> None:
        self.keep(value=require_number("value", self.value))

    def quantile(self, u: Expr) -> Expr:
        """Return the value."""
        return as_expr(self.value)

    def rank(self, x: Expr) -> Expr:
        """Return the middle of the one jump."""
        return as_expr(0.5)

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Return polynomials that vanish at the value."""
        return np.full(degree, self.value), np.ones(degree)

    def rule(self) -> tuple[Floats, Floats]:
        """Return the one atom."""
        return np.full(1, self.value), np.ones(1)


@dataclass(frozen=True)
class Bernoulli(Discrete):
    """1 with the chance `p`, and otherwise 0."""

    name = "bernoulli"
    p: float

    def __post_init__(self) -> None:
        self.keep(p=require_number("p", self.p, at_least=0))
        if self.p > 1:
            raise InputError(f"p must be a chance from 0 to 1, got {self.p:g}.")

    def atoms(self) -> tuple[Floats, Floats]:
        """Return the two values."""
        return np.array([0.0, 1.0]), np.array([1 - self.p, self.p])


@dataclass(frozen=True, eq=False)
class Data(Discrete):
    """One of some observed numbers, each as likely as any other. An array alone stands for it too.

    Parameters
    ----------
    file, column : str, optional
        A table, and the name of its column. The name may be left out if there is only one.
    values : array_like, optional
        The numbers themselves, in place of a file.
    sheet, decimal, encoding, drop_missing : optional
        How to read the table, as for `quietmc.kit.read_table`.
    """

    name = "data"
    file: str | None = None
    column: str | None = None
    values: Any = field(default=None, repr=False)
    sheet: str | None = field(default=None, repr=False)
    decimal: str | None = field(default=None, repr=False)
    encoding: str | None = field(default=None, repr=False)
    drop_missing: bool | str = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if (self.file is None) == (self.values is None):
            raise InputError("The law data needs either a file and its column, or the values.")
        values = require_numbers("values", self.values) if self.file is None else self._read()
        if values.ndim != 1 or not len(values):
            raise InputError(f"The data of a law must be one column, got shape {values.shape}.")
        if len(gaps := np.flatnonzero(~np.isfinite(values))):
            raise InputError(
                f"The data of a law must be finite, but row {gaps[0]} (from 0) is "
                f"{values[gaps[0]]}. Mend or drop the row."
            )
        self.keep(values=values.copy())

    def _read(self) -> Floats:
        # In a law that is written as text, the flag is text too.
        flag = require_choice("drop_missing", str(self.drop_missing).lower(), ("true", "false"))
        columns = read_table(
            str(self.file),
            None if self.column is None else [self.column],
            sheet=self.sheet,
            decimal=self.decimal,
            encoding=self.encoding,
            drop_missing=flag == "true",
        )
        if len(columns) > 1:
            raise InputError(f"{self.file} has the columns {', '.join(columns)}. Name one of them.")
        return next(iter(columns.values()))

    def atoms(self) -> tuple[Floats, Floats]:
        """Count the repeats."""
        values, counts = np.unique(self.values, return_counts=True)
        return values, counts / counts.sum()
