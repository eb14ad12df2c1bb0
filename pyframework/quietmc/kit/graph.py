"""Expressions: building them, and asking what they depend on."""

from quietmc._engine.intake import functions_of
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, derivative, has_jumps, vanishes
from quietmc._graph.expr import (
    Expr,
    Operand,
    as_expr,
    dependents,
    draw,
    leaves,
    substitute,
    variable,
)
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.parser import parse
from quietmc._graph.table import Table, search

__all__ = [
    "Expr",
    "Interpolant",
    "NotDifferentiableError",
    "Operand",
    "Table",
    "as_expr",
    "dependents",
    "derivative",
    "draw",
    "fn",
    "functions_of",
    "has_jumps",
    "leaves",
    "parse",
    "search",
    "substitute",
    "vanishes",
    "variable",
]
