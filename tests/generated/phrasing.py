"""Ways to write a function that must not change an answer."""

from . import terms
from .source import Source, qm, spelled
from .terms import COMPARISONS, named

_FORMS = ["formula", "formula", "formula", "callable", "callable", "defaults"]
#: A black box is called at every step, so it is only for paths of up to this many.
_MOST_STEPS_IN_PYTHON = 100
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class Phrasing:
    """How one user writes functions. With no `draw`, they are plain callables.

    The form "defaults" is a callable that holds a number as a default argument, as one that is made
    in a loop must.
    """

    def __init__(self, draw=None, steps=1):
        self._draw = draw
        forms = [*_FORMS, "black box"] if steps <= _MOST_STEPS_IN_PYTHON else _FORMS
        self.form = draw.one_of(*forms) if draw else "callable"
        self._respells = bool(draw) and draw.chance(0.3)

    def function(self, f, arguments, *, traceable=False):
        """Return a term as a formula, or as a callable of some arguments and what else it names."""
        return self._in_form(self._respelled(terms.term(f)), arguments, traceable)

    def wall(self, comparison, arguments):
        """Return a comparison as the `when` of an event."""
        if self._respells and comparison.op in _MIRRORED:
            comparison = self._draw.one_of(*_comparisons(comparison))
        return self._in_form(comparison, arguments, traceable=True)

    def _respelled(self, f):
        return f.mapped(lambda part: self._draw.one_of(*_spellings(part))) if self._respells else f

    def _in_form(self, f, arguments, traceable):
        if not self.form.startswith("black box"):
            f = f.mapped(_with_typed_date)
        if self.form == "formula":
            return f.args[0] if f.op == "number" else f.formula
        arguments = list(dict.fromkeys([*arguments, *f.names]))
        numbers = [part.args[0] for part in f.parts() if part.op == "number"]
        if self.form == "defaults" and numbers:
            held = self._draw.one_of(*numbers)
            f = f.mapped(lambda part: named("held") if part.args == (held,) else part)
            arguments.append(f"held={spelled(held)}")
        function = Source(f"lambda {', '.join(arguments)}: {f.code}")
        if traceable or not self.form.startswith("black box"):
            return function
        return qm.blackbox(function, vectorized=self.form == "black box")


def _with_typed_date(part):
    """Round a date as a user's own arithmetic may. Only a black box needs the very number."""
    if part.op not in COMPARISONS or part.args[0].args != ("t",) or part.args[1].op != "number":
        return part
    return terms.Term(part.op, terms.now, terms.term(f"{part.args[1].args[0]:.14g}"))


def _comparisons(comparison):
    """Return single comparisons that hold just where this one does, ties included."""
    (left, right), op = comparison.args, comparison.op
    excess = left - right if op in (">", ">=") else right - left
    mirrored = terms.Term(_MIRRORED[op], right, left)
    if op in ("<", ">"):
        others = [excess > 0, terms.maximum(excess, 0) > 0, terms.minimum(-excess, 0) < 0]
    else:
        others = [excess >= 0, terms.maximum(-excess, 0) <= 0, terms.minimum(excess, 0) >= 0]
    return [comparison, mirrored, *others, terms.Term(op, 2 * left, 2 * right)]


def _spellings(part):
    if part.op in ("max", "min"):
        (a, b), side = part.args, 1 if part.op == "max" else -1
        other = terms.minimum if side > 0 else terms.maximum
        return [
            part,
            terms.Term(part.op, b, a),
            -other(-a, -b),
            terms.where(side * (a - b) > 0, a, b),
            b + (a - b) * (side * (a - b) > 0),
            (a + b + side * terms.absolute(a - b)) / 2,
            (a + b + side * terms.sqrt((a - b) ** 2)) / 2,
        ]
    if part.op == "abs":
        (a,) = part.args
        return [part, terms.maximum(a, -a), terms.sqrt(a**2), a * terms.sign(a)]
    if part.op in COMPARISONS and part.op != "==":
        return [*_comparisons(part), terms.where(part, 1, 0)]
    return [part]
