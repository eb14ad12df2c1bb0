"""Formulas to graphs. The text is parsed and never run."""

import ast
import functools
import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import ONE, Expr, as_expr, walk
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import Matrix, VariedArray
from quietmc._graph.reading.notation import Notation, normalise
from quietmc._graph.reading.vocabulary import ALONG, CONSTANTS, ELEMENTWISE, REDUCTIONS
from quietmc._graph.vectors import entries_of, vector_of

#: A scalar, or the entries of a vector.
Value: TypeAlias = Expr | tuple[Expr, ...]
Names: TypeAlias = Mapping[str, Value | float | Interpolant | Floats | VariedArray]
_Part: TypeAlias = Value | Matrix | slice

_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}


def entries(value: Value) -> tuple[Expr, ...]:
    """Return a vector's entries, or a scalar as the only one."""
    return value if isinstance(value, tuple) else (value,)


def parse(text: str, names: Names, what: str = "the formula") -> Value:
    """Return the graph of a formula in the given variables and constants.

    Parameters
    ----------
    text : str
    names : mapping of str to Expr, float, tuple of Expr or table
        What each name in the formula stands for. A tuple is a vector, and a table is a function. An
        array is a vector or a matrix.
    what : str, default "the formula"
        What an error message calls it.

    Returns
    -------
    Expr or tuple of Expr
        A tuple if the formula's value is a vector.

    Examples
    --------
    >>> parse("-k^2 + max(k, 0)", {"k": 3})
    <constant -6.0>
    """
    if not "".join(names).isascii():
        names = {normalise(name): value for name, value in names.items()}
    scope: Names = ChainMap(cast("dict[str, Any]", names), CONSTANTS)
    notation = Notation(text, what, scope)
    if not notation.python:
        raise InputError(f"{what.capitalize()} is empty. Write a formula, such as '0'.")
    try:
        tree = ast.parse(notation.python, mode="eval").body
    except SyntaxError as error:
        place = notation.origin((error.offset or 0) - 1)
        raise notation.error(place, f"{error.msg.partition('. ')[0]}.") from None
    except (RecursionError, MemoryError):
        raise notation.error(0, "it is nested too deeply. Group long sums in brackets.") from None
    return _Builder(notation, scope).build(tree)


class _Builder:
    def __init__(self, notation: Notation, scope: Names) -> None:
        self.notation, self.scope = notation, scope
        self.values: dict[ast.AST, _Part] = {}
        #: Where arithmetic on numbers alone gave NaN or an infinity.
        self.failures: dict[Expr, ast.expr] = {}

    def build(self, tree: ast.expr) -> Value:
        order = [part for part in ast.walk(tree) if isinstance(part, ast.expr)]
        called = {part.func for part in order if isinstance(part, ast.Call)}
        for part in reversed(order):
            if part not in called:
                self.values[part] = self.translate(part)
        # A failure in a branch that is never taken has dropped out of the graph by now.
        (value,) = self.of([tree])
        for expr in walk(entries(value)) if self.failures else ():
            if expr in self.failures:
                raise self.error(self.failures[expr], f"this comes to {expr.value}.")
        return value

    def translate(self, part: ast.expr) -> _Part:
        match part:
            case ast.Constant(value=float(number)):
                return as_expr(number)
            case ast.Name():
                return self.look_up(part)
            case ast.BinOp(left, ast.MatMult(), right):
                return self.product(part, self.values[left], self.values[right])
            case ast.UnaryOp(ast.USub(), operand) if isinstance(
                matrix := self.values[operand], Matrix
            ):
                return matrix.scaled(-ONE)
            case ast.BinOp(left, op, right) if Matrix in {
                type(self.values[x]) for x in (left, right)
            }:
                return self.combined(part, op, self.values[left], self.values[right])
            case ast.UnaryOp(op, operand):
                return self.elementwise(part, _OPERATORS[type(op)], *self.of([operand]))
            case ast.BinOp(left, op, right):
                return self.elementwise(part, _OPERATORS[type(op)], *self.of([left, right]))
            case ast.BoolOp(op, operands):
                return self.fold(part, _OPERATORS[type(op)], self.of(operands))
            case ast.Compare(left, ops, rest):
                sides = self.of([left, *rest])
                links = zip(ops, sides, sides[1:], strict=False)
                holds = [self.elementwise(part, _OPERATORS[type(op)], a, b) for op, a, b in links]
                return self.fold(part, "logical_and", holds)
            case ast.IfExp(condition, if_true, if_false):
                return self.elementwise(part, "where", *self.of([condition, if_true, if_false]))
            case ast.Call(ast.Name(alias), arguments, []):
                return self.call(part, self.notation.names[alias], self.of(arguments))
            case ast.List(items) if items:
                return tuple(entry for item in self.of(items) for entry in entries(item))
            case ast.Subscript(vector, index):
                return self.entry(part, self.values[vector], self.values[index])
            case ast.Slice(start, stop, step):
                ends = (end and self.whole(end, *self.of([end])) for end in (start, stop, step))
                return slice(*ends)
            case ast.Tuple():
                raise self.error(
                    part, "a comma belongs between arguments. Write decimals with a point."
                )
        raise self.error(part, "this is not part of a formula.")

    def of(self, parts: Sequence[ast.expr]) -> list[Value]:
        """Return the values of some parts, each of which must be a scalar or a vector."""
        for part in parts:
            if isinstance(self.values[part], Matrix):
                raise self.error(part, "a matrix can only be scaled, added, or applied with @.")
        return [cast("Value", self.values[part]) for part in parts]

    def error(self, part: ast.expr, problem: str) -> InputError:
        return self.notation.error(self.notation.origin(part.col_offset), problem)

    def look_up(self, part: ast.Name) -> Value | Matrix:
        name = self.notation.names[part.id]
        if name in self.scope:
            if isinstance(value := self.scope[name], Interpolant):
                raise self.error(part, f"{name!r} is a table. Write {name}(...).")
            if isinstance(
                array := value.nodes if isinstance(value, VariedArray) else value, np.ndarray
            ):
                return (
                    Matrix(((ONE, array),))
                    if array.ndim > 1
                    else tuple(map(as_expr, array.tolist()))
                )
            return array if isinstance(array, tuple) else as_expr(array)
        if name in ELEMENTWISE or name in REDUCTIONS or name in ALONG:
            raise self.error(part, f"{name!r} is a function. Write {name}(...).")
        error = self.error(part, f"{name!r} is not defined. {suggest(name, self.scope)}")
        error._undefined_name = name
        raise error

    def call(self, part: ast.expr, name: str, arguments: list[Value]) -> Value:
        if isinstance(table := self.scope.get(name), Interpolant):
            if len(arguments) != len(table.axes):
                problem = f"the table {name} takes {len(table.axes)} argument(s)"
                raise self.error(part, f"{problem}, got {len(arguments)}.")
            return self.mapped(part, table._on_graph, arguments)
        if name in ("max", "min", "maximum", "minimum") and len(arguments) > 1:
            return self.fold(part, f"{name[:3]}imum", arguments)
        if name in REDUCTIONS and arguments:
            if len(arguments) == 2 and _is_axis(*arguments):
                raise self.error(
                    part, f"{name} takes no axis or order. To add an entry, write {name}([x, 1])."
                )
            return REDUCTIONS[name]([entry for value in arguments for entry in entries(value)])
        if name in ALONG and name not in self.scope:
            return self.along(part, name, arguments)
        if name == "log" and len(arguments) == 2:
            logs = [self.elementwise(part, "log", argument) for argument in arguments]
            return self.elementwise(part, "divide", *logs)
        if name in ELEMENTWISE and len(arguments) == ELEMENTWISE[name][1]:
            return self.elementwise(part, name, *arguments)
        if name in ELEMENTWISE or name in REDUCTIONS:
            count = ELEMENTWISE[name][1] if name in ELEMENTWISE else "at least 1"
            raise self.error(part, f"{name} takes {count} argument(s), got {len(arguments)}.")
        if name in self.scope:
            raise self.error(part, f"{name!r} is not a function. Write a product as {name}*(...).")
        tables = [key for key, value in self.scope.items() if isinstance(value, Interpolant)]
        known = [*tables, *ELEMENTWISE, *REDUCTIONS, *ALONG]
        raise self.error(part, f"there is no function {name!r}. {suggest(name, known)}")

    def along(self, part: ast.expr, name: str, arguments: list[Value]) -> Value:
        function, count = ALONG[name]
        if len(arguments) != count or not isinstance(vector := arguments[0], tuple):
            raise self.error(part, f"{name} takes a vector{' and a whole number' * (count - 1)}.")
        if not (result := function(vector, *(self.whole(part, x) for x in arguments[1:]))):
            raise self.error(part, f"{name} leaves no entry of a vector of one.")
        return tuple(result)

    def product(self, part: ast.expr, left: _Part, right: _Part) -> Value:
        match left, right:
            case Matrix() as matrix, tuple() as vector if matrix.shape[1] == len(vector):
                return matrix.times(vector)
            case tuple() as vector, Matrix() as matrix if matrix.shape[0] == len(vector):
                return matrix.transposed.times(vector)
            case tuple() as first, tuple() as second if len(first) == len(second):
                return fn.dot(first, second)
        shapes = " and ".join(str(_shape(side)) for side in (left, right))
        raise self.error(
            part,
            "@ takes a vector, and a matrix or a vector that fits it, got the shapes "
            f"{shapes}. Put brackets around each product with a vector.",
        )

    def combined(self, part: ast.expr, op: ast.operator, left: _Part, right: _Part) -> Matrix:
        match op, left, right:
            case (ast.Mult(), Matrix() as matrix, Expr() as by) | (
                ast.Mult(),
                Expr() as by,
                Matrix() as matrix,
            ):
                return matrix.scaled(by)
            case ast.Div(), Matrix() as matrix, Expr() as by:
                return matrix.scaled(1 / by)
            case ast.Add() | ast.Sub(), Matrix() as a, Matrix() as b if a.shape == b.shape:
                return Matrix(a.terms + b.scaled(ONE if isinstance(op, ast.Add) else -ONE).terms)
        raise self.error(
            part, "a matrix can only be scaled, added, or applied with @, as in x*(A @ x)."
        )

    def fold(self, part: ast.expr, name: str, operands: list[Value]) -> Value:
        return functools.reduce(functools.partial(self.elementwise, part, name), operands)

    def elementwise(self, part: ast.expr, name: str, *operands: Value) -> Value:
        return self.mapped(part, ELEMENTWISE[name][0], operands)

    def mapped(
        self, part: ast.expr, function: Callable[..., Expr], operands: Sequence[Value]
    ) -> Value:
        lengths = sorted({len(operand) for operand in operands if isinstance(operand, tuple)})
        if len(lengths) > 1:
            raise self.error(part, f"vectors must be equally long, got lengths {lengths}.")
        rows = [
            [operand[i] if isinstance(operand, tuple) else operand for operand in operands]
            for i in range(max(lengths, default=1))
        ]
        results = tuple(function(*row) for row in rows)
        for row, result in zip(rows, results, strict=True):
            if result.value is None:
                continue
            inherited = [self.failures[operand] for operand in row if operand in self.failures]
            if _is_undefined(result) and (inherited or not any(map(_is_undefined, row))):
                self.failures.setdefault(result, inherited[0] if inherited else part)
        return results if lengths else results[0]

    def entry(self, part: ast.expr, array: _Part, index: _Part) -> Value:
        if isinstance(array, Matrix):
            return array.row(self.index(part, index, array.shape[0]))
        if not isinstance(array, tuple):
            raise self.error(part, "only a vector has entries.")
        if isinstance(index, slice):
            if index.step == 0 or not array[index]:
                raise self.error(part, f"this slice has none of the {len(array)} entries.")
            return array[index]
        if isinstance(index, tuple):
            return tuple(array[self.index(part, x, len(array))] for x in index)
        if isinstance(index, Expr) and index.op == "column":
            return vector_of(array[self.index(part, x, len(array))] for x in entries_of(index))
        return array[self.index(part, index, len(array))]

    def index(self, part: ast.expr, index: _Part, length: int) -> int:
        number = index.value if isinstance(index, Expr) else None
        if number is None or not number.is_integer() or not -length <= number < length:
            got = "" if number is None else f", got {number:g}"
            raise self.error(part, f"an index must be a whole number from 0 to {length - 1}{got}.")
        return int(number)

    def whole(self, part: ast.expr, value: Value) -> int:
        if isinstance(value, tuple) or value.value is None or not value.value.is_integer():
            raise self.error(part, "this needs a whole number.")
        return int(value.value)


def _shape(value: _Part) -> tuple[int, ...]:
    return (
        value.shape
        if isinstance(value, Matrix)
        else (len(value),)
        if isinstance(value, tuple)
        else ()
    )


def _is_axis(first: Value, second: Value) -> bool:
    """Say whether a reduction's two arguments look like a vector and NumPy's axis or order."""
    return isinstance(first, tuple) and isinstance(second, Expr) and second.value in (-1, 0, 1, 2)


def _is_undefined(expr: Expr) -> bool:
    return expr.value is not None and not math.isfinite(expr.value)
