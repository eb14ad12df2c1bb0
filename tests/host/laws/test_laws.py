import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.kit import as_distribution, evaluate, variable
from support import assert_within

RANKS = np.array([1e-12, 1e-6, 0.003, 0.1, 0.37, 0.52, 0.801, 0.99, 1 - 1e-6])
NAMED = [
    ("uniform(-1, 2*pi)", stats.uniform(-1, 1 + 2 * np.pi)),
    ("normal(10, sd=0.1)", stats.norm(10, 0.1)),
    ("arcsine", stats.arcsine(-1, 2)),
    ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
    ("exponential(4)", stats.expon(scale=0.25)),
    ("gamma(0.3, 2)", stats.gamma(0.3, scale=2)),
    ("beta(2, 0.5)", stats.beta(2, 0.5)),
    ("poisson(3.5)", stats.poisson(3.5)),
]
FROM_SCIPY = [
    *(law for _, law in NAMED),
    *(stats.triang(0.3), stats.laplace(), stats.t(5), stats.weibull_max(2), stats.truncnorm(-1, 2)),
    *(
        stats.binom(10, 0.3),
        stats.bernoulli(0.2),
        stats.rv_discrete(values=([0.5, 2.25], [0.4, 0.6])),
    ),
]


@pytest.mark.parametrize(("law", "truth"), [*NAMED, *((law, law) for law in FROM_SCIPY)])
def test_quantiles_and_means_match_scipy(law, truth):
    ours = as_distribution(law).quantiles(RANKS)
    error = np.abs(ours - truth.ppf(RANKS)) / (np.abs(ours) + truth.std())
    assert np.all(error * np.sqrt(RANKS * (1 - RANKS)) < 1e-11)
    assert_within(qm.integrate("x", law, algorithm="sobol", budget=2**14, rng=1), truth.mean())


@pytest.mark.parametrize(
    ("law", "truth"), [*NAMED[:-1], (stats.triang(0.3),) * 2, (stats.t(5),) * 2]
)
def test_the_rank_undoes_the_quantile(law, truth):
    x = variable("x")
    (ranks,) = evaluate([as_distribution(law).rank(x)], [x], [truth.ppf(RANKS[2:-1])])
    np.testing.assert_allclose(ranks, RANKS[2:-1], atol=1e-9)


def test_the_newer_scipy_interface():
    laws = [
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=0, b=3),
        stats.exp(stats.Normal()),
        stats.Binomial(n=4, p=0.5),
    ]
    result = qm.integrate(lambda *x: x, laws, algorithm="sobol", budget=2**14, rng=1)
    assert_within(result, [1, 1.5, np.exp(0.5), 2])


def test_named_laws_do_not_import_scipy_stats():
    names = [name for name, _ in NAMED]
    script = (
        f"import sys, quietmc; quietmc.integrate('sum(x)', {names}, budget=99); "
        "print('scipy.stats' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_a_multivariate_normal_has_its_covariance():
    law = stats.multivariate_normal([1, -2e6], [[4e-4, -1.2], [-1.2, 1e4]])
    result = qm.integrate(lambda x: (x[:, 0] - 1) * (x[:, 1] + 2e6), law, rng=1)
    assert_within(result, -1.2)


def test_a_copula_keeps_its_margins_and_has_spearmans_correlation():
    pair = qm.copula(["uniform(0, 1)", stats.uniform(), "gamma(2, 3)"], 0.6)
    result = qm.integrate(
        ["12*(x[0] - 0.5)*(x[1] - 0.5)", "x[2]"], pair, algorithm="sobol", budget=2**16, rng=1
    )
    assert_within(result, [6 / np.pi * np.arcsin(0.3), 6])


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("normal(0, -1)", "input x: sd must be greater than 0, got -1"),
        ("uniform(2, 1)", "high must be greater than 2"),
        ("normall(0, 1)", "Did you mean 'normal'"),
        ("normal(0, 1, 2)", r"normal\(mean, sd\)"),
        ("beta(2)", "needs the option 'b'"),
        ("normal(__import__('os'))", "not part of a formula"),
        (stats.norm(0, -1), "not valid"),
        (stats.norm([0, 1]), "qm.iid"),
        (stats.beta, "one number for each parameter"),
        (stats.zipf(1.5), "likely values"),
        (None, "must be a string"),
        ([], "at least one law"),
    ],
)
def test_a_bad_law_is_refused(law, message):
    with pytest.raises(qm.InputError, match=message):
        qm.integrate("1", law)


class _Bell(stats.rv_continuous):
    def _pdf(self, x):
        return stats.norm.pdf(x)


@pytest.mark.parametrize(
    ("law", "unbounded"),
    [
        (stats.truncnorm(-1e30, 1e30), stats.norm),
        (stats.truncnorm(-1e12, 1), stats.truncnorm(-np.inf, 1)),
        (stats.genextreme(6e-17), stats.gumbel_r),
        (stats.genextreme(-6e-17), stats.gumbel_r),
        ("truncated(normal(0, 1), -1e9, 1e30)", stats.norm),
        (_Bell(a=-1e30, b=1e30)(), stats.norm),
    ],
)
def test_a_far_end_is_as_none(law, unbounded):
    result = qm.integrate("x^2", law, atol=1e-9, rng=1)
    assert_within(result, unbounded.var() + unbounded.mean() ** 2)
