"""Reads the identity in a checkpoint of version 0.1.0.

That version named a problem by the `repr` of a tuple: the call, the algorithm, a hash of the
compiled program, and some settings. The text is parsed and never run.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

from quietmc._runtime.identity import Identity, stated

_TEXT = re.compile(r"\('(?P<call>\w+)', (?P<algorithm>.*), '(?P<program>[0-9a-f]{32})'.*\)", re.S)

_LEARNER = (
    "training_paths=None, basis=Polynomial(degree=3, indices='total-degree'), with_payoff=True, "
    "truncation=None"
)
_GREEDY = "reference_samples=None, trial_size=300, size=None"
_FAMILY = "degree=None, indices=None"
#: By the class that each part then had, its name and the `repr` of its default options.
_ALGORITHMS = {
    "Auto": ("auto", "control='auto'"),
    "Plain": ("plain", ""),
    "Sobol": ("sobol", ""),
    "Multilevel": ("mlmc", "sobol=False"),
    "Towering": ("towering", f"{_LEARNER}, precision=None, smoothness=1.0, exact_average=False"),
    "Direct": ("direct", f"{_LEARNER}, precision=None, smoothness=1.0"),
    "Hermite": ("hermite", f"{_LEARNER}, order=2, exact_average=None"),
    "Salt": (
        "salt",
        f"basis=Natural({_FAMILY}, bounded=True), growth='polynomial', gamma=0.05, steps=None, "
        "samples=None, integration=2, naive=False",
    ),
    "AdaptiveLeastSquares": ("least-squares", f"basis=Natural({_FAMILY}, bounded=False)"),
    "PlainLeastSquares": ("plain", f"basis=Natural({_FAMILY}, bounded=False)"),
    "Heuristic": ("hmc", f"{_GREEDY}, gamma=0.9, initial_samples=10"),
    "StrongHeuristic": ("shmc", f"{_GREEDY}, gamma=0.9, initial_samples=10"),
    "Ideal": ("imc", f"{_GREEDY}, epsilon=None"),
    "Scheduled": ("mc-greedy", f"{_GREEDY}, samples=1000"),
    "TwoSteps": ("pcv", "radius=None"),
    "Joint": ("joint", ""),
    "LongstaffSchwartz": ("longstaff-schwartz", "training_paths=None, basis=None"),
    "WithControls": ("pcv", "training_paths=None, basis=None"),
}
_BASES = {
    "Polynomial": ("polynomial", "degree=3, indices='total-degree'"),
    "PiecewisePolynomial": ("piecewise-polynomial", "degree=1, cells=None, radius=None"),
    "Hats": ("hats", "count=8, degree=1, low=None, high=None"),
    "BSplines": ("b-splines", "count=8, degree=3, low=None, high=None"),
    "Cells": ("cells", "count=10, edges=None"),
    "Functions": ("functions", ""),
    "Natural": ("orthonormal", f"{_FAMILY}, bounded=False"),
    "Chebyshev": ("chebyshev", _FAMILY),
    "Legendre": ("legendre", _FAMILY),
    "Jacobi": ("jacobi", f"{_FAMILY}, alpha=0.0, beta=0.0"),
    "Hermite": ("hermite", _FAMILY),
    "Laguerre": ("laguerre", _FAMILY),
    "Cosine": ("cosine", _FAMILY),
    "DampedHermite": ("damped-hermite", f"{_FAMILY}, scale=2.0"),
    "DampedLaguerre": ("damped-laguerre", f"{_FAMILY}, scale=2.0"),
    "LocalPolynomial": ("local-polynomial", "degree=1, indices=None, cells=4"),
}


def migrated(text: str, algorithm: object) -> Identity:
    """Return what the text says of its problem."""
    if not (match := _TEXT.fullmatch(text)):
        return Identity("", None, None, None, "", None)
    # The table says nothing of a third party's class, though it may have the name of one of ours.
    is_ours = type(algorithm).__module__.startswith("quietmc.")
    return Identity(
        match["call"],
        _algorithm(match["algorithm"]) if is_ours else None,
        None,
        None,
        match["program"],
        None,
    )


def _algorithm(text: str) -> Any:
    """Return the name and the chosen options, or None if an option holds a foreign object."""
    try:
        return _part(ast.parse(text, mode="eval").body, _ALGORITHMS)
    except (SyntaxError, ValueError, KeyError, RecursionError):
        return None


def _part(call: ast.expr, table: Mapping[str, tuple[str, str]]) -> Any:
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return stated(ast.literal_eval(call))
    name, defaults = table[call.func.id]
    usual = _options(ast.parse(f"part({defaults})", mode="eval").body)
    return [name, {key: value for key, value in _options(call).items() if value != usual.get(key)}]


def _options(call: Any) -> dict[str, Any]:
    return {keyword.arg: _part(keyword.value, _BASES) for keyword in call.keywords}
