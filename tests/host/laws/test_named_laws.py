"""The laws that engineers write, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.kit import as_distribution
from support import assert_covers

RANKS = np.array([1e-9, 1e-3, 0.2, 0.5, 0.77, 0.999, 1 - 1e-7])
GUMBEL = stats.truncate(stats.make_distribution(stats.gumbel_r)() * 558 + 1013, 500, 3000)
CONTINUOUS = {
    "triangular(49, 50, 53)": stats.triang(0.25, 49, 4),
    "triangular(0, 0, 2)": stats.triang(0, 0, 2),
    "triangular(0, 2, 2)": stats.triang(1, 0, 2),
    "pert(1, 2, 5)": stats.beta(2, 4, 1, 4),
    "weibull(1.7, 3)": stats.weibull_min(1.7, scale=3),
    "weibull(0.6)": stats.weibull_min(0.6),
    "gumbel(10, 2)": stats.gumbel_r(10, 2),
    "loguniform(1e-6, 1)": stats.loguniform(1e-6, 1),
    "log-uniform(1, 10)": stats.loguniform(1, 10),
    "student(7, 1, 2)": stats.t(7, 1, 2),
    "lognormal(mean=200, sd=20)": stats.lognorm(np.log(1.01) ** 0.5, scale=200 / 1.01**0.5),
    "truncated(normal(30, 8), 15)": stats.truncnorm(-15 / 8, np.inf, 30, 8),
    "truncated(normal(0, 1), high=-5)": stats.truncnorm(-np.inf, -5),
    "truncated(triangular(0, 0, 1), 0.5)": stats.triang(0, 0.5, 0.5),
    "truncated(gumbel(1013, 558), 500, 3000)": GUMBEL,
    "scipy.gamma(2, 1, scale=3)": stats.gamma(2, 1, 3),
    "rayleigh(scale=2)": stats.rayleigh(scale=2),
}


@pytest.mark.parametrize("text", CONTINUOUS)
def test_quantiles_and_means(text):
    law = CONTINUOUS[text]
    quantiles = law.ppf(RANKS) if hasattr(law, "ppf") else law.icdf(RANKS)
    assert as_distribution(text).quantiles(RANKS) == pytest.approx(quantiles, rel=1e-7, abs=1e-12)
    assert_covers(qm.integrate("x", text, rtol=1e-6, rng=1), law.mean(), slack=1e-10)


@pytest.mark.parametrize("text", ["triangular(49, 50, 53)", "pert(1, 2, 5)", "gumbel(10, 2)"])
def test_a_fit_has_the_law_s_moments(text):
    fit = qm.approximate("x", text, budget=32, rng=1)
    assert (fit.mean, fit.variance) == pytest.approx(CONTINUOUS[text].stats(), rel=1e-9)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("bernoulli(0.3)", 0.3),
        ("randint(0, 40)", 19.5),
        ("truncated(poisson(2), 1, 2)", 1.5),
        ("constant(4)", 4),
        ("2.5", 2.5),
        (7, 7),
        (np.array([1.0, 1, 2, 8]), 3),
        ({"name": "data", "values": [1, 2, 6]}, 3),
        ({"name": "truncated", "law": "uniform(0, 4)", "low": 2}, 3),
        ({"name": "binom", "n": 10, "p": 0.2}, 2),
    ],
)
def test_atoms_constants_and_data(law, mean):
    assert_covers(qm.integrate("a*b", {"a": law, "b": "uniform(0, 2)"}, rng=1), mean, slack=1e-12)


def test_a_column_of_a_file_is_read_anew_each_time(tmp_path):
    path = tmp_path / "loads, 2024.csv"
    for last in (3, 9):
        path.write_text(f"day,load\n1,1\n2,2\n3,{last}\n")
        assert as_distribution(f"data('{path}', load)").support == (1, last)
    with pytest.raises(qm.InputError, match="Name one"):
        as_distribution(f"data('{path}')")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("triangular(0, 3, 2)", "rising order"),
        ("bernoulli(2)", "from 0 to 1"),
        ("lognormal(mean=1)", "mean and sd"),
        ("lognormal(1, 2, mean=1, sd=1)", "mean and sd"),
        ("truncated(uniform(0, 1), 2, 3)", "Widen"),
        ("truncated(poisson(1), 0.2, 0.8)", "Widen"),
        ("weibull_min()", r"weibull_min\(c, loc, scale\)"),
        ("loguniform(0, 1)", "greater than 0"),
        ("weibul(2)", "weibull"),
    ],
)
def test_bad_laws_are_refused(text, message):
    with pytest.raises(qm.InputError, match=message):
        as_distribution(text)


def test_a_discrete_law_has_a_function_for_each_level():
    values, weights = qm.basis("orthonormal").tabulate(as_distribution("randint(0, 40)"), 39)
    assert (values * weights) @ values.T == pytest.approx(np.eye(40), abs=1e-10)


@pytest.mark.parametrize("count", [11, 21, 60, 100, 400])
def test_polynomials_stay_orthonormal_on_data_with_a_far_value(count):
    claims = np.append(1 + np.random.default_rng(count).pareto(1.5, count - 1), 1e4)
    law = as_distribution(claims)
    values, chances = qm.basis("orthonormal").tabulate(law, law.most_degree)
    assert values * chances @ values.T == pytest.approx(np.eye(len(values)), abs=1e-10)
    result = qm.integrate("x", claims, rtol=1e-6, rng=1)
    assert result.value == pytest.approx(claims.mean(), rel=2e-6)
