"""Functions that can be handed over as a formula, a NumPy callable or a black box."""

import operator

import numpy as np

import quietmc as qm


def _binary(symbol, function, *, reflected=False):
    def method(self, other):
        a, b = (term(other), self) if reflected else (self, term(other))
        return Term(f"({a.text} {symbol} {b.text})", lambda at: function(a(at), b(at)))

    return method


class Term:
    """A formula, beside the same function of a dict of arrays."""

    __array_ufunc__ = None

    def __init__(self, text, function):
        self.text, self._function = text, function

    def __call__(self, values):
        return self._function(values)

    __add__, __radd__ = _binary("+", operator.add), _binary("+", operator.add, reflected=True)
    __sub__, __rsub__ = _binary("-", operator.sub), _binary("-", operator.sub, reflected=True)
    __mul__, __rmul__ = _binary("*", operator.mul), _binary("*", operator.mul, reflected=True)
    __truediv__ = _binary("/", operator.truediv)
    __rtruediv__ = _binary("/", operator.truediv, reflected=True)
    __pow__ = _binary("^", operator.pow)
    __lt__ = _binary("<", lambda a, b: 1.0 * (a < b))
    __le__ = _binary("<=", lambda a, b: 1.0 * (a <= b))
    __gt__ = _binary(">", lambda a, b: 1.0 * (a > b))
    __ge__ = _binary(">=", lambda a, b: 1.0 * (a >= b))

    def written(self, form, names):
        """Return it in one of the forms, with the arguments in the order of `names`."""
        if form == "formula":
            return self.text

        def function(*arguments):
            return self(dict(zip(names, arguments, strict=True)))

        return function if form == "callable" else qm.blackbox(function, form == "black box")


def term(value):
    if isinstance(value, Term):
        return value
    return Term(f"({float(value)!r})", lambda at: float(value))


def named(name):
    return Term(name, operator.itemgetter(name))


def _function(name, function):
    def applied(*arguments):
        parts = [term(argument) for argument in arguments]
        text = f"{name}({', '.join(part.text for part in parts)})"
        return Term(text, lambda at: function(*(part(at) for part in parts)))

    return applied


exp, log, log1p = _function("exp", np.exp), _function("log", np.log), _function("log1p", np.log1p)
sin, tanh, sqrt = _function("sin", np.sin), _function("tanh", np.tanh), _function("sqrt", np.sqrt)
absolute, where = _function("abs", np.abs), _function("where", np.where)
maximum, minimum = _function("max", np.maximum), _function("min", np.minimum)


def any_form(draw):
    return draw.one_of("formula", "formula", "callable", "black box")
