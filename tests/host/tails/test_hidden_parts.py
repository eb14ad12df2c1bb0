"""Parts of a tail that the likeliest way to it hides are found, or there is a warning."""

import math

import pytest
from scipy import integrate, optimize, stats

import quietmc as qm
from support import assert_covers, brownian

NORMAL = "normal(0, 1)"


def test_ways_of_a_process_in_different_units():
    vessel = qm.SDE({"T": 300, "p": 10}, diffusion={"T": "10", "p": "0.1"}, horizon=1)
    found = qm.probability("min(340 - T, 10.5 - p)", vessel, below=0, rtol=0.05, rng=1)
    assert_covers(found, 1 - stats.norm.cdf(4) * stats.norm.cdf(5))


def test_both_sides_of_a_motion_on_different_scales():
    found = qm.probability("max(x - 5, 10 * (-5 - x))", brownian(), above=0, rtol=0.05, rng=1)
    assert_covers(found, 2 * stats.norm.sf(5))


def test_a_small_region_beside_an_ordinary_mode():
    margin = "min(hypot(a - 1, b - 1) - 0.01, 4.2 - c)"
    found = qm.probability(margin, dict.fromkeys("abc", NORMAL), below=0, rtol=0.05, rng=1)
    assert_covers(found, stats.ncx2.cdf(1e-4, 2, 2) + stats.norm.sf(4.2))


def test_more_modes_than_are_kept_give_a_warning():
    with pytest.warns(qm.AccuracyWarning, match="still finding ways"):
        qm.probability("max(x)", {"x": qm.iid(NORMAL, 60)}, above=4.8, rtol=0.2, rng=1)


@pytest.mark.parametrize(("level", "chance"), [(0.99, 1e-5), (0.95, 1e-7)])
def test_a_shortfall_with_a_rare_catastrophe(level, chance):
    inputs = {"x": NORMAL, "c": f"bernoulli({chance})"}
    found = qm.shortfall(f"x + {0.1 / chance} * c", inputs, level, rtol=0.02, rng=1)
    assert_covers(found, (stats.norm.pdf(stats.norm.ppf(level)) + 0.1) / (1 - level))


@pytest.mark.parametrize("law", [stats.pareto(1.05), stats.pareto(0.9), "student(1, 0, 1)"])
def test_a_shortfall_beyond_reach_gives_a_warning(law):
    with pytest.warns(qm.AccuracyWarning, match="so heavy"):
        qm.shortfall("x", law, 0.995, rtol=0.05, rng=1)


def test_a_nested_level_beyond_the_paths_gives_a_warning():
    asset = qm.model("black-scholes", spot=100, vol=0.2, rate=0, horizon=2)
    with pytest.warns(qm.AccuracyWarning) as caught:
        qm.quantile("max(100 - s, 0)", asset, 1 - 1e-6, date=1, budget=50_000, rng=1)
    assert any("extrapolated" in str(own.message) for own in caught)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rate", "depth"), [(1e-4, 4), (1e-6, 5)])
def test_a_rare_jump_and_the_diffusion_are_both_kept_as_ways_to_an_event(rate, depth, seed):
    default = qm.event(rate=rate, set={"x": "x - 100"})
    sde = qm.SDE({"x": 0}, diffusion=[1], horizon=1, events=[default])
    result = qm.probability("x", sde, below=-depth, rtol=0.05, rng=seed)
    assert result.converged
    assert_covers(result, 1 - math.exp(-rate) * stats.norm.cdf(depth))


def test_a_barrier_is_one_or_zero_on_a_path_and_not_its_chance():
    asset, call = qm.model("black-scholes", spot=100, vol=0.2, rate=0.02), "alive*max(s - 100, 0)"
    options = {"path": {"alive": qm.functional("barrier", of="s", low=95)}, "rtol": 0.01, "rng": 1}
    depth = math.log(0.95) / 0.2

    def beyond(level):
        """By the reflection principle, since the logarithm has no drift."""
        height = math.log1p(level / 100) / 0.2
        return stats.norm.sf(height) - stats.norm.sf(height - 2 * depth)

    assert_covers(qm.probability("alive", asset, below=0.5, **options), 2 * stats.norm.cdf(depth))
    assert_covers(qm.probability(call, asset, above=20, **options), beyond(20))
    quantile = optimize.brentq(lambda level: beyond(level) - 0.05, 0, 100)
    assert_covers(qm.quantile(call, asset, 0.95, **options), quantile)
    excess = integrate.quad(beyond, quantile, 1000)[0] / 0.05
    assert_covers(qm.shortfall(call, asset, 0.95, **options), quantile + excess)


def test_the_chance_of_touching_a_far_barrier_by_each_date():
    path = {"alive": qm.functional("barrier", of="x", high=3)}
    result = qm.probability(
        "alive", brownian(), below=0.5, path=path, at=[0.8, 1], rtol=0.03, rng=1
    )
    assert_covers(result, 2 * stats.norm.sf([3 / 0.8**0.5, 3]))
