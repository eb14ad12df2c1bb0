"""Laws whose quantiles are wrong, slow, or finer than double precision."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import erfcx

import quietmc as qm
from quietmc._laws import piecewise
from quietmc.kit import as_distribution
from support import assert_covers


@pytest.mark.parametrize("low", [8, 9, 30])
def test_a_far_truncation(low):
    law = stats.truncate(stats.Normal(), lb=low)
    truth = math.sqrt(2 / math.pi) / erfcx(low / math.sqrt(2))
    assert_covers(qm.integrate("x", law, atol=1e-6, rng=1), truth)


@pytest.mark.parametrize(
    ("f", "law"), [("log(x)", "gamma(0.001, 1)"), ("(1 - x)^0.05", "beta(1, 0.05)")]
)
def test_mass_that_underflows_is_named(f, law):
    for solve in [
        lambda: qm.integrate(f, law, rtol=1e-3, rng=1),
        lambda: qm.approximate(f, law, budget=200, rng=1),
        lambda: qm.parametric(f"k*{f}", law, {"k": (1, 2)}, rtol=0.01, rng=1),
    ]:
        with pytest.warns(qm.AccuracyWarning, match="than double precision can tell"):
            assert not solve().converged


def test_that_mass_is_harmless_where_f_has_settled():
    assert_covers(qm.integrate("x", "beta(1, 0.05)", atol=1e-6, rng=1), 1 / 1.05)


HISTOGRAM = stats.rv_histogram(([5, 0, 0, 1], [0, 1, 2, 3, 4]))


def test_a_histogram_with_a_gap():
    result = qm.integrate("x", HISTOGRAM, rng=1)
    assert_covers(result, 1)
    assert result.stderr < 1e-9


def test_a_coarse_table_widens_the_interval(monkeypatch):
    monkeypatch.setattr(piecewise, "_DEEPEST", 8)
    result = qm.integrate("x", HISTOGRAM, rng=1)
    assert abs(result.value - 1) > 1e-7
    assert_covers(result, 1)


class TwoPeaks(stats.rv_continuous):
    def _pdf(self, x):
        return (np.exp(-(x**2) / 2) + np.exp(-((x - 300) ** 2) / 2)) / math.sqrt(8 * math.pi)


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.exponnorm(1.5), 1.5),
        (stats.foldnorm(1.9), stats.foldnorm(1.9).mean()),
        (stats.norminvgauss(1, 0.5, 7, 1e-3), 7 + 1e-3 * 0.5 / math.sqrt(0.75)),
        (stats.geninvgauss(2, 1.5), stats.geninvgauss(2, 1.5).mean()),
        (TwoPeaks(), 150),
        (
            stats.Mixture([stats.Normal(), stats.Normal(mu=100, sigma=1)], weights=[0.999, 0.001]),
            0.1,
        ),
        (Ramp(a=0, b=1)(loc=3), 3 + 2 / 3),
    ],
)
def test_a_law_with_no_quantile_of_its_own(law, mean, monkeypatch):
    monkeypatch.delattr(stats.rv_continuous, "_ppf_single")
    assert_covers(qm.integrate("x", law, atol=1e-8, rng=1), mean)


def test_an_inverted_density_keeps_its_digits_in_the_tails():
    law, chances = stats.exponnorm(1.5), np.geomspace(1e-15, 0.5, 30)
    ours = as_distribution(law)
    assert np.allclose(law.cdf(ours.tail_quantiles(chances, upper=False)), chances, 1e-6, 0)
    assert np.allclose(law.sf(ours.tail_quantiles(chances, upper=True)), chances, 1e-6, 0)


def test_a_law_that_contradicts_itself_is_refused():
    class Wrong(stats.rv_continuous):
        def _pdf(self, x):
            return 3 * x

        def _cdf(self, x):
            return x

        def _ppf(self, u):
            return u * u

    with pytest.raises(qm.InputError, match="must agree with its distribution function"):
        qm.integrate("x", Wrong(a=0, b=1))


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.binom(10, 0.3, loc=0.1), 3.1),
        (stats.binom(10, 0.3, 0.1), 3.1),
        ("poisson(1e10)", 1e10),
        ("poisson(1234.5)", 1234.5),
        (stats.geom(2e-5), 5e4),
        (stats.poisson(1e10), 1e10),
    ],
)
def test_awkward_lattices(law, mean):
    assert_covers(qm.integrate("x", law, rtol=1e-6, rng=1), mean)


@pytest.mark.parametrize("covariance", [0, 0.5])
def test_a_multivariate_normal_with_a_fixed_entry(covariance):
    matrix = [[1, 0, covariance], [0, 0, 0], [covariance, 0, 2]]
    law = stats.multivariate_normal([1, 2, 3], matrix, allow_singular=True)
    assert_covers(qm.integrate("prod(x)", law, atol=1e-4, rng=1), 2 * (3 + covariance))
    assert qm.approximate("prod(x)", law, budget=300, rng=1)(x=[[1, 2, 4]]) == pytest.approx(8)


@pytest.mark.parametrize(
    ("law", "way_out"),
    [
        (stats.dirichlet([1, 2]), "dirichlet. Take gamma"),
        (stats.multivariate_t([0, 0]), "multivariate_t. Take a multivariate_normal"),
        (stats.gaussian_kde([0, 1, 3]), "gaussian_kde. Take an rv_discrete"),
        (stats.multinomial(3, [0.5, 0.5]), "multinomial. Write it"),
    ],
)
def test_other_joint_laws_get_a_true_refusal(law, way_out):
    with pytest.raises(qm.InputError, match=way_out):
        qm.integrate("sum(x)", law)
