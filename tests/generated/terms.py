"""Functions that can be evaluated in NumPy, and written as a formula or as NumPy code."""

import ast

import numpy as np

from .source import spelled

COMPARISONS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
COMPARISONS["=="] = np.equal
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_OPERATORS |= COMPARISONS
#: The functions of formulas whose name in NumPy is another.
_IN_NUMPY = {"max": "maximum", "min": "minimum"}


def _operator(symbol, *, reflected=False):
    def method(self, other):
        return _joined(symbol, other, self) if reflected else _joined(symbol, self, other)

    return method


class Term:
    """An operation and its arguments.

    A "number" and a "name" have a value for their argument. A "read" is a table's name and then the
    terms to read it at. A "stairs" is a term, the levels at which it steps, and a value for each
    stair.
    """

    __array_ufunc__ = None

    def __init__(self, op, *args):
        self.op, self.args = op, args

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__ = _operator("**")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ["<", "<=", ">", ">="])

    def __neg__(self):
        return Term("negative", self)

    def __call__(self, values):
        """Return its value, from a dict with an array, a number or a table for each name."""
        args = [arg(values) if isinstance(arg, Term) else arg for arg in self.args]
        match self.op:
            case "number":
                return args[0]
            case "name":
                return values[args[0]]
            case "read":
                return values[args[0]](*args[1:])
            case "stairs":
                return np.take(args[2], np.searchsorted(args[1], args[0], "right"))
        return 1.0 * (_OPERATORS.get(self.op) or getattr(np, _IN_NUMPY.get(self.op, self.op)))(
            *args
        )

    def parts(self):
        """Yield itself and every term inside it."""
        yield self
        for arg in self.args:
            if isinstance(arg, Term):
                yield from arg.parts()

    @property
    def names(self):
        return list(dict.fromkeys(t.args[0] for t in self.parts() if t.op in ("name", "read")))

    def mapped(self, change):
        """Return it with a change made to every term in it, from the inside out."""
        args = [arg.mapped(change) if isinstance(arg, Term) else arg for arg in self.args]
        return term(change(Term(self.op, *args)))

    def given(self, values):
        """Return it with terms or numbers in place of some names."""
        return self.mapped(
            lambda part: values.get(part.args[0], part) if part.op == "name" else part
        )

    @property
    def formula(self):
        return _tidied(_formula(self)).replace(" ** ", "^")

    @property
    def code(self):
        return _tidied(_code(self, is_condition=True))


def term(value):
    return value if isinstance(value, Term) else Term("number", float(value))


def named(name):
    return Term("name", name)


def read(table, *terms):
    return Term("read", table, *map(term, terms))


def stairs(of, levels, values):
    return Term("stairs", of, list(levels), list(values))


def _joined(symbol, left, right):
    """Return an operation, without the zeros and ones that nobody would type."""
    left, right = term(left), term(right)
    a, b = (part.args[0] if part.op == "number" else None for part in (left, right))
    if a is not None and b is not None:
        return term(Term(symbol, left, right)({}))
    if (symbol, b) in [("+", 0), ("-", 0), ("*", 1), ("/", 1)]:
        return left
    if (symbol, a) in [("+", 0), ("*", 1)]:
        return right
    if (symbol, a) in [("-", 0), ("*", -1)]:
        return -right
    return term(0) if symbol == "*" and 0 in (a, b) else Term(symbol, left, right)


def _function(name):
    return lambda *arguments: Term(name, *map(term, arguments))


exp, log, log1p, sqrt, sin, cos, tanh, sign = map(
    _function, "exp log log1p sqrt sin cos tanh sign".split()
)
absolute, where, maximum, minimum, equal = map(_function, "abs where max min ==".split())
now = named("t")


def _tidied(text):
    return ast.unparse(ast.parse(text))


def _written(part, args, prefix):
    match part.op:
        case "number":
            return f"({spelled(part.args[0])})"
        case "name":
            return part.args[0]
        case "negative":
            return f"(-{args[0]})"
        case "read":
            return f"{part.args[0]}({', '.join(args)})"
        case symbol if symbol in _OPERATORS:
            return f"({args[0]} {symbol} {args[1]})"
    name = prefix + _IN_NUMPY.get(part.op, part.op) if prefix else part.op
    return f"{name}({', '.join(args)})"


def _formula(part):
    if part.op == "stairs":
        of, levels, values = part.args
        nested = term(values[0])
        for level, value in zip(levels, values[1:], strict=True):
            nested = where(of >= level, value, nested)
        return _formula(nested)
    return _written(part, [_formula(arg) for arg in part.args if isinstance(arg, Term)], "")


def _code(part, *, is_condition=False):
    args = [
        _code(arg, is_condition=part.op == "where" and place == 0)
        for place, arg in enumerate(part.args)
        if isinstance(arg, Term)
    ]
    if part.op == "stairs":
        levels, values = map(spelled, part.args[1:])
        return f"np.array({values})[np.searchsorted({levels}, {args[0]}, side='right')]"
    text = _written(part, args, "np.")
    if part.op not in COMPARISONS or is_condition:
        return text
    # NumPy's booleans add as "or". Those of the time are Python's, since `t` is a float.
    is_of_time = part.names == ["t"] and all(arg.op in ("name", "number") for arg in part.args)
    return text if is_of_time else f"(1.0 * {text})"
