"""Every function against NumPy on awkward arguments, at each vector level that this CPU has."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from quietmc import _core
from quietmc._engine.intake import Scope, to_graph
from quietmc.kit import evaluate, variable

SIZES = [
    0.0,
    5e-324,
    1e-310,
    1e-200,
    1e-9,
    0.5,
    1.0,
    2.0,
    3.0,
    26.5,
    37.0,
    355.0,
    709.5,
    745.0,
    1e6 + 1,
    1e22,
    1e200,
    1.7e308,
    np.inf,
]
SPECIAL = [np.nan, *SIZES, *(-x for x in SIZES)]
UNARY = (
    "negative abs sign floor ceil sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan "
    "arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh square reciprocal "
).split()
BINARY = (
    "remainder floor_divide "
    "add subtract multiply divide power arctan2 hypot maximum minimum less greater_equal "
    "equal not_equal heaviside logical_and "
).split()
FUNCTIONS = [
    *(getattr(np, name) for name in UNARY + BINARY),
    special.erf,
    special.erfc,
    special.ndtr,
    special.ndtri,
    special.expit,
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
@given(numbers=st.lists(st.floats(), min_size=1, max_size=12))
@example(numbers=SPECIAL)
def test_formulas_match_numpy(function, numbers):
    variables = {name: variable(name) for name in "ab"[: function.nin]}
    graph = to_graph(f"{function.__name__}({', '.join(variables)})", Scope(variables, list), "f")
    columns = [axis.ravel() for axis in np.meshgrid(*[np.array(numbers)] * function.nin)]
    (ours,) = evaluate(list(graph.flat), list(variables.values()), columns)
    with np.errstate(all="ignore"):
        theirs = function(*columns).astype(float)
    np.testing.assert_allclose(ours, theirs, rtol=5e-13, atol=1e-300)
    # NumPy itself leaves open which zero is the larger.
    if function not in (np.maximum, np.minimum):
        zeros = (theirs == 0) & (ours == 0)
        assert np.array_equal(np.signbit(ours[zeros]), np.signbit(theirs[zeros]))


@pytest.mark.skipif("QUIETMC_SIMD" in os.environ, reason="this is the run at one level")
@pytest.mark.parametrize("level", sorted({"baseline", "avx2"} - {_core.simd_level()}))
def test_the_whole_graph_suite_at_narrower_levels(level):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        os.path.dirname(__file__),
    ]
    done = subprocess.run(
        command,
        env=os.environ | {"QUIETMC_SIMD": level},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout
