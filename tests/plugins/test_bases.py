import numpy as np
import pytest
from scipy import special

import quietmc as qm
from quietmc.kit import INDEX_SETS, Coordinate, as_distribution, evaluate, variable
from support import assert_within


def table(basis, law, degree, points):
    x = variable("x")
    return evaluate(basis.family(Coordinate(as_distribution(law), x), degree), [x], [points])


@pytest.mark.parametrize(
    ("basis", "law", "rule", "degree"),
    [
        (qm.basis("orthonormal"), "uniform(0, 1)", special.roots_sh_legendre(130), 128),
        (qm.basis("chebyshev"), "arcsine", special.roots_chebyt(130), 128),
        (
            qm.basis("jacobi", alpha=1.5, beta=0.5),
            "beta(1.5, 2.5)",
            special.roots_sh_jacobi(40, 3, 1.5),
            30,
        ),
        (qm.basis("hermite"), "normal(0, 1)", special.roots_hermitenorm(40), 30),
        (qm.basis("laguerre"), "exponential(1)", special.roots_laguerre(40), 30),
        (qm.basis("orthonormal"), "gamma(2.5, 1)", special.roots_genlaguerre(40, 1.5), 30),
        (qm.basis("cosine"), "uniform(0, 1)", special.roots_sh_legendre(200), 40),
        (qm.basis("damped-hermite", scale=1.2), "normal(0, 1)", special.roots_hermitenorm(150), 10),
        (qm.basis("damped-laguerre", scale=1.5), "exponential(1)", special.roots_laguerre(100), 6),
    ],
)
def test_orthonormal_under_gauss_quadrature_and_within_bounds(basis, law, rule, degree):
    points, weights = rule[0], rule[1] / rule[1].sum()
    values, law = table(basis, law, degree, points), as_distribution(law)
    np.testing.assert_allclose(values * weights @ values.T, np.eye(degree + 1), atol=1e-9)
    np.testing.assert_allclose(values @ weights, basis.means(law, degree), atol=1e-9)
    assert np.all(np.abs(values).max(axis=1) <= basis.bounds(law, degree) * (1 + 1e-12))


def test_legendres_bound():
    bounds = qm.basis("legendre").bounds(as_distribution("uniform(0, 1)"), 20)
    np.testing.assert_allclose(bounds, np.sqrt(2 * np.arange(21) + 1))


@pytest.mark.parametrize(
    "name",
    ["chebyshev", "legendre", "cosine", "damped-hermite", "damped-laguerre", "local-polynomial"],
)
def test_any_bounded_basis_serves_any_law(name):
    algorithm = qm.algorithm("salt", basis=name)
    result = qm.integrate("exp(-x)", "gamma(2, 1)", algorithm=algorithm, budget=30_000, rng=1)
    assert_within(result, 0.25)
    assert result.variance_reduction > 3


def test_local_polynomials_fit_a_kink_exactly_but_give_no_indices():
    algorithm = qm.algorithm("least-squares", basis=qm.basis("local-polynomial", cells=2))
    g = qm.approximate(
        "abs(a) + b", dict.fromkeys("ab", "uniform(-1, 1)"), algorithm=algorithm, rng=1
    )
    assert (g.size, g.mean, g.variance) == pytest.approx((12, 0.5, 5 / 12))
    with pytest.raises(qm.InputError, match="first function is constant"):
        g.sobol_indices()


@pytest.mark.parametrize(
    ("kind", "level"),
    [
        ("tensor", max),
        ("total-degree", sum),
        ("hyperbolic-cross", lambda k: np.prod(np.add(k, 1)) - 1),
    ],
)
def test_index_sets_are_whole_and_nested(kind, level):
    indices = INDEX_SETS[kind](5, [9, 2, 9])
    assert sorted(map(tuple, indices)) == [k for k in np.ndindex(10, 3, 10) if level(k) <= 5]
    np.testing.assert_array_equal(INDEX_SETS[kind](6, [9, 2, 9])[: len(indices)], indices)


def test_a_huge_index_set_is_refused_before_it_is_built():
    with pytest.raises(qm.InputError, match="too many"):
        INDEX_SETS["tensor"](9, [9] * 40)
