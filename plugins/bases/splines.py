"""Hats, B-splines and cells. Outside its knots each keeps the value at the nearest one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Basis,
    Expr,
    Features,
    Floats,
    Operand,
    as_expr,
    fn,
    require_basis_size,
    require_integer,
    require_number,
    require_numbers,
    require_room,
    search,
    tensor,
)


@dataclass(frozen=True)
class BSplines(Basis):
    """Products of a B-spline in each variable.

    Parameters
    ----------
    count : int, default 8
        The number of splines in each variable.
    degree : int, default 3
        In each variable.
    low, high : float, optional
        The knots are even between these. By default they are at even quantiles of the data.
    """

    name = "b-splines"

    count: int = 8
    degree: int = 3
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        degree = require_integer("degree", self.degree, at_most=10)
        self.keep(degree=degree, count=require_integer("count", self.count, at_least=degree + 1))
        if self.low is not None or self.high is not None:
            low = require_number("low", self.low)
            self.keep(low=low, high=require_number("high", self.high, above=low))

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the products."""
        require_basis_size(self.count ** len(variables))
        shares = np.linspace(0, 1, self.count - self.degree + 1)
        families = []
        for x, values in zip(variables, sample, strict=True):
            even = (
                None
                if self.low is None or self.high is None
                else self.low + (self.high - self.low) * shares
            )
            knots = np.unique(np.quantile(values, shares) if even is None else even).tolist()
            families.append(_splines(x, knots, self.degree) if len(knots) > 1 else [1.0])
        limits = [len(family) - 1 for family in families]
        indices = tensor(max(limits), limits)
        return Features.products(families, indices[np.lexsort(indices.T[::-1])])


@dataclass(frozen=True)
class Hats(BSplines):
    """Products of a hat function in each variable: B-splines of degree 1."""

    name = "hats"

    degree: int = 1


def _splines(x: Expr, knots: list[float], degree: int) -> list[Operand]:
    """Return the B-splines by the recurrence of Cox and de Boor."""
    x, t = fn.clip(x, knots[0], knots[-1]), [knots[0]] * degree + knots + [knots[-1]] * degree
    beyond = [x >= knot if knot < knots[-1] else as_expr(0) for knot in t]
    family = [
        beyond[i] - beyond[i + 1] if t[i] < t[i + 1] else as_expr(0) for i in range(len(t) - 1)
    ]
    for k in range(1, degree + 1):
        ramps = [(x - a) * (1 / (b - a) if b > a else 0) for a, b in zip(t, t[k:], strict=False)]
        family = [
            ramps[i] * family[i] + (1 - ramps[i + 1]) * family[i + 1]
            for i in range(len(family) - 1)
        ]
    return list(family)


@dataclass(frozen=True)
class Cells(Basis):
    """A constant on each cell of a grid, as in Theorem 2.3 of Ben Zineb and Gobet.

    Parameters
    ----------
    count : int, default 10
        The cells along each variable, which hold equal shares of the data.
    edges : list of float, or a list for each variable, optional
        Fixed places where one cell ends and the next begins. The outer cells are unbounded.
    """

    name = "cells"

    count: int = 10
    edges: Any = None

    def __post_init__(self) -> None:
        self.keep(count=require_integer("count", self.count, at_most=10**6))
        if self.edges is not None:
            nested = np.iterable(self.edges) and any(map(np.iterable, self.edges))
            lists = [
                require_numbers("edges", edges)
                for edges in (self.edges if nested else [self.edges])
            ]
            if not all(
                edges.ndim == 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
                for edges in lists
            ):
                raise InputError(f"edges must be a list of rising numbers, got {self.edges}.")
            self.keep(edges=tuple(tuple(edges.tolist()) for edges in lists))

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the constant, and the number of a point's cell."""
        if self.edges is None:
            shares = np.arange(1, self.count) / self.count
            cuts = [np.unique(np.quantile(values, shares)) for values in sample]
        elif len(self.edges) in (1, len(variables)):
            cuts = [np.array(edges) for edges in self.edges] * (len(variables) // len(self.edges))
        else:
            raise InputError(
                f"edges needs one list, or one for each of the {len(variables)} variables, got "
                f"{len(self.edges)}."
            )
        cells, cell = math.prod(len(edges) + 1 for edges in cuts), as_expr(0)
        require_room("The cells", 100 * cells, "Use fewer.")
        for x, edges in zip(variables, cuts, strict=True):
            cell = cell * (len(edges) + 1) + search(edges, x)
        return Features([1], cell=cell, cells=cells)
