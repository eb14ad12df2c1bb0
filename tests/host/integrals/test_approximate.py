import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.testing import case

ISHIGAMI = case("ishigami").tables["integrate"]


@pytest.fixture(scope="module")
def g():
    return qm.approximate("sin(a) + b^2", {"a": "uniform(-1, 1)", "b": "normal(0, 1)"}, rng=1)


def test_every_way_of_calling_a_model(g):
    a, b = np.array([0.1, -0.5, 0.9]), np.array([1.0, -2.0, 0.3])
    for values in (
        g(a, b),
        g(b=b, a=a),
        g(a, b=b),
        g(np.column_stack([a, b])),
        g({"b": b, "a": a, "c": 0}),
    ):
        np.testing.assert_allclose(values, np.sin(a) + b**2, atol=1e-11)
    assert (g(0.1, 1.0).shape, g(a[:, None], b).shape, g([], []).shape) == ((), (3, 3), (0,))


@pytest.mark.parametrize(
    ("args", "named", "message"),
    [
        ([[1, 2, 3]], {}, "an array for each of a, b"),
        ([[1, 2], [1, 2, 3]], {}, "one length"),
        ([1], {"bb": 1}, "Did you mean 'b'"),
        ([[0, np.nan], 1], {}, "row 1 .* of a is nan"),
        (["x", 1], {}, "real numbers"),
    ],
)
def test_bad_points_are_refused(g, args, named, message):
    with pytest.raises(qm.InputError, match=message):
        g(*args, **named)


def test_ishigamis_indices_from_4096_evaluations():
    g = qm.approximate(**ISHIGAMI, budget=4096, rng=1)
    first, both = np.array([0.3139051911, 0.4424111448, 0]), 0.2436836641
    assert g.evaluations <= 4096
    assert (g.mean, g.variance) == pytest.approx((3.5, 13.8445879407), abs=1e-8)
    np.testing.assert_allclose(g.sobol_indices().first, first, atol=1e-6)
    np.testing.assert_allclose(
        g.sobol_indices().total, first + np.array([both, 0, both]), atol=1e-6
    )


@pytest.mark.parametrize("algorithm", ["auto", "salt", "plain"])
def test_the_held_out_error_is_the_true_one(algorithm):
    g = qm.approximate(
        "abs(x[0] - x[1])", ["uniform(0, 1)"] * 2, algorithm=algorithm, budget=2000, rng=1
    )
    x = np.random.default_rng(0).random((50_000, 2))
    assert g.error == pytest.approx(np.std(g(x) - abs(x[:, 0] - x[:, 1])), rel=0.5)


def test_a_tolerance_is_met_or_reported():
    assert 0 < qm.approximate(**ISHIGAMI, atol=1e-3, rng=1).error < 1e-3
    with pytest.warns(qm.AccuracyWarning, match="not met"):
        assert not qm.approximate(
            "abs(x)", "uniform(-1, 1)", atol=1e-9, budget=200, rng=1
        ).converged


@pytest.mark.parametrize("degree", [6, 20])
@pytest.mark.parametrize("law", ["normal(10, 0.1)", stats.norm(10, 0.1)])
def test_a_narrow_shifted_law(law, degree):
    algorithm = qm.algorithm("least-squares", basis=qm.basis("orthonormal", degree=degree))
    g = qm.approximate("x", law, algorithm=algorithm, rng=1)
    assert (g.size, g.mean, g.variance**0.5) == pytest.approx((degree + 1, 10, 0.1), rel=1e-10)


@pytest.mark.parametrize("place", [0, 4, 10])
def test_many_unlike_inputs(place):
    laws = ["uniform(-1, 1)" if i == place else "uniform(0, 1)" for i in range(11)]
    g = qm.approximate(["1", f"x[{place}]", "x[5]"], laws, rng=1)
    np.testing.assert_allclose([g.mean, g.variance], [[1, 0, 0.5], [0, 1 / 3, 1 / 12]], atol=1e-14)


def test_forty_inputs_share_the_variance_equally():
    indices = qm.approximate("sum(x)", qm.iid("uniform(0, 1)", 40), rng=1).sobol_indices()
    np.testing.assert_allclose([indices.first, indices.total], 1 / 40, rtol=1e-10)


def test_a_product_is_found_though_no_factor_matters_alone():
    g = qm.approximate("prod(x)", qm.iid("normal(0, 1)", 3), rng=1)
    np.testing.assert_allclose(g.sobol_indices().total, 1)


@pytest.mark.parametrize(
    "law",
    [
        "lognormal(0, 0.3)",
        "gamma(2, 1)",
        "poisson(2)",
        stats.bernoulli(0.3),
        stats.triang(0.2),
        stats.t(9),
    ],
)
def test_other_laws(law):
    g = qm.approximate("x^2", law, budget=400, rng=1)
    x = qm.kit.as_distribution(law).quantiles(np.array([0.1, 0.5, 0.9]))
    np.testing.assert_allclose(g(x), x**2, atol=1e-4)


def test_dependent_inputs_are_fitted_but_have_no_indices():
    g = qm.approximate(
        "x[0] * x[1]", qm.copula(["normal(1, 1)", "lognormal(0, 0.1)"], 0.5), budget=600, rng=1
    )
    assert g([[2.0, 1.1]]) == pytest.approx([2.2], abs=1e-6)
    with pytest.raises(qm.InputError, match="independent inputs"):
        g.sobol_indices()


@pytest.mark.parametrize("name", ["least-squares", "plain"])
def test_as_many_terms_as_points_is_refused(name):
    algorithm = qm.algorithm(name, basis=qm.basis("legendre", degree=9))
    with pytest.raises(qm.InputError, match="more points"):
        qm.approximate("exp(x)", "uniform(0, 1)", algorithm=algorithm, budget=10)


def test_a_variance_that_may_not_exist_is_warned_of():
    inputs = {"x": stats.cauchy()}
    with pytest.warns(qm.AccuracyWarning, match="heavy tail"):
        qm.approximate("x", inputs, budget=4000, rng=1)
    assert not qm.approximate("atan(x)", inputs, budget=4000, rng=1).warnings


def test_a_point_that_the_laws_cannot_give_is_warned_of():
    g = qm.approximate(
        "exp(a) + b", {"a": "uniform(0, 0.3)", "b": "normal(0, 1)"}, budget=200, rng=1
    )
    assert g([0, 0.1 + 0.2], 9) == pytest.approx(np.exp([0, 0.3]) + 9)
    with pytest.warns(qm.AccuracyWarning, match="2 point.*a = 3"):
        g([3, -1, 0.2], 0)
