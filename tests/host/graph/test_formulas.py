import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import quietmc as qm
from quietmc._graph.reading.parser import parse
from quietmc.kit import derivative, evaluate, variable

X = np.linspace(-0.9, 0.9, 14)


def values(formula, points=X, name="x"):
    x = variable(name)
    return evaluate([parse(formula, {name: x})], [x], [points])[0]


@pytest.mark.parametrize(
    ("formula", "meaning"),
    [
        ("x^2", X**2),
        ("-x^2", -(X**2)),
        ("2^-1 + x", 0.5 + X),
        ("2*x^2^2", 2 * X**4),
        ("ln(2 + x)", np.log(2 + X)),
        ("np.exp(x) + math.pi", np.exp(X) + np.pi),
        ("x if x > 0 else 0", np.maximum(X, 0)),
        ("1 − x²", 1 - X**2),
        ("-0.5 < x <= 0.5", np.abs(X) < 0.5),
        ("x > 0 and not x > 0.5", (X > 0) & (X < 0.5)),
        ("max(x, 0.1, -x)", np.maximum(np.abs(X), 0.1)),
        ("normal_cdf(9*x) + erf(x)", special.ndtr(9 * X) + special.erf(X)),
        ("where(x > 0, sqrt(x), 0)", np.sqrt(np.maximum(X, 0))),
        ("x % 0.25", X % 0.25),
        ("\n  x +\n 1", X + 1),
    ],
)
def test_formulas_mean_what_a_mathematician_means(formula, meaning):
    np.testing.assert_allclose(values(formula), meaning, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("name", ["lambda", "gamma", "S", "E", "e", "pi", "σ", "exp"])
def test_any_name_can_be_a_variable(name):
    np.testing.assert_allclose(values(f"2*{name} + exp(0)", name=name), 2 * X + 1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("2x", "character 2: an operator is missing"),
        ("x + sinn(x)", "character 5.*Did you mean 'sin'"),
        ("xx", "Did you mean 'x'"),
        ('__import__("os")', "not part of a formula"),
        ("x.real", "not part of a formula"),
        ("9**9**9", "comes to inf"),
        ("(" * 10_000 + "x" + ")" * 10_000, "nested"),
        ("x + ", "character"),
        ("1,5", "comma"),
        ("", "empty"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_point_at_the_place(formula, message):
    with pytest.raises(qm.InputError, match=message):
        values(formula)


@given(st.text("x0123456789.e+-*/^()[], <>=ifnsl_", max_size=25) | st.text(max_size=12))
def test_any_text_parses_or_is_refused(text):
    try:
        parse(text, {"x": variable("x")})
    except qm.InputError as error:
        message = str(error)
        assert "formula" in message


def _compound(inner):
    functions = st.sampled_from(["sin", "cos", "atan", "tanh", "erf", "asinh"])
    return (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("{}({})".format, functions, inner)
        | st.builds("{}(2 + ({})**2)".format, st.sampled_from(["log", "sqrt", "1/"]), inner)
        | st.builds("exp(sin({}))".format, inner)
        | st.builds("(2 + cos({}))**sin({})".format, inner, inner)
    )


smooth_formulas = st.recursive(st.sampled_from(["x", "x", "0.5", "2"]), _compound, max_leaves=6)


@given(smooth_formulas)
def test_values_and_derivatives_match_sympy(formula):
    x, symbol = variable("x"), sympy.Symbol("x")
    ours, theirs = parse(formula, {"x": x}), sympy.sympify(formula)
    found = evaluate([ours, derivative(ours, x)], [x], [X])
    for row, expected in zip(found, [theirs, theirs.diff(symbol)], strict=True):
        truth = sympy.lambdify(symbol, expected, "scipy")(X)
        np.testing.assert_allclose(row, truth, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    "exp expm1 log log1p sqrt cbrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh "
    "arccosh arctanh floor ceil sign abs".split(),
)
def test_functions_match_numpy_at_the_edges(name):
    edges = np.array([0.0, 5e-324, 1e-300, 0.3, 1.0, 2.5, 709.7, 745.0, 1e22, math.inf, math.nan])
    points = np.concatenate([edges, -edges])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values(f"{name}(x)", points), getattr(np, name)(points), 2e-15)


def test_a_long_sum_needs_no_recursion():
    np.testing.assert_allclose(values("+".join(["x"] * 900)), 900 * X)
