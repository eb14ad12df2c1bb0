"""Rare events of inputs and of paths, against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import quietmc as qm
from quietmc.kit import evaluate, variable
from quietmc.plugins.importance.mixture import Component, Mixture
from support import assert_covers, assert_within, brownian, call_price

NORMAL = "normal(0, 1)"
PAIR = {"x": NORMAL, "y": NORMAL}


def four_branches(x, y):
    return np.minimum(3 + 0.1 * (x - y) ** 2 - abs(x + y) / 2**0.5, 3 * 2**0.5 - abs(x - y))


def insurer(surplus, horizon):
    claims = qm.event(rate=1, draw={"c": "exponential(1)"}, set={"u": "u - c"})
    return qm.SDE(
        {"u": surplus},
        drift="2",
        horizon=horizon,
        events=[claims, qm.event(when="u < 0", stop=True)],
    )


@given(st.integers(1, 5), st.integers(0, 10**6))
def test_a_mixture_has_its_true_density_as_arrays_and_on_the_graph(inputs, seed):
    rng, parts, laws = np.random.default_rng(seed), [], []
    for _ in range(3):
        axes = np.linalg.qr(rng.normal(size=(inputs, inputs)))[0][: rng.integers(inputs + 1)]
        parts.append(
            Component(1, rng.normal(size=inputs), axes, rng.uniform(0.5, 2, len(axes)), 1.3)
        )
        covariance = 1.69 * np.eye(inputs) + (axes.T * (parts[-1].sds ** 2 - 1.69)) @ axes
        laws.append(stats.multivariate_normal(parts[-1].mean, covariance))
    mixture = Mixture.of(parts[0], parts[1:], 8)
    choices, normals = rng.random(16), rng.normal(size=(inputs, 16))
    scores = mixture.placed(choices, normals)
    density = sum(
        own.share * law.pdf(scores.T) for own, law in zip(mixture.components, laws, strict=True)
    )
    ratios = stats.norm.pdf(scores).prod(axis=0) / density
    assert mixture.ratios(scores)[0] == pytest.approx(ratios)
    draws = [variable("draw") for _ in range(1 + inputs)]
    moved, ratio = mixture.on_graph(draws[0], draws[1:])
    assert evaluate([*moved, ratio], draws, [choices, *normals]) == pytest.approx(
        np.vstack([scores, ratios])
    )


def test_four_modes_of_a_black_box_cover_in_few_runs():
    box = qm.blackbox(four_branches, vectorized=True)
    results = [qm.probability(box, PAIR, below=0, rtol=0.1, rng=seed) for seed in range(40)]
    covered = np.mean([own.interval[0] < 4.45733e-3 < own.interval[1] for own in results])
    assert covered > 0.95 - 4 * math.sqrt(0.05 * 0.95 / 40)
    assert np.median([own.evaluations for own in results]) < 4100


@pytest.mark.parametrize(
    ("g", "inputs", "level", "truth"),
    [
        ("sum(x)/sqrt(50)", qm.iid(NORMAL, 50), {"above": 6}, stats.norm.sf(6)),
        ("min(5 - x, 1000*(5 - y))", PAIR, {"below": 0}, 2 * stats.norm.sf(5)),
        ("sum(x^2)", qm.iid(NORMAL, 10), {"above": 50}, stats.chi2.sf(50, 10)),
        ("sum(x^2)", qm.iid(NORMAL, 4), {"below": 1e-3}, stats.chi2.cdf(1e-3, 4)),
        ("sum(x)", qm.iid("exponential(1)", 10), {"above": 40}, stats.gamma.sf(40, 10)),
        ("max(x)", qm.iid("lognormal(0, 2)", 12), {"above": math.exp(10)}, 12 * stats.norm.sf(5)),
        ("x + y > 6", PAIR, {"above": 0.5}, stats.norm.sf(6 / 2**0.5)),
        ("x[0] + x[1]", qm.copula([NORMAL] * 2, 0.5), {"above": 9}, stats.norm.sf(9 / 3**0.5)),
        ("x", "poisson(3)", {"above": 15}, stats.poisson.sf(15, 3)),
        (["x", "x + y"], PAIR, {"above": 2}, stats.norm.sf([2, 2**0.5])),
    ],
)
def test_regions_of_every_shape(g, inputs, level, truth):
    assert_covers(qm.probability(g, inputs, rtol=0.03, rng=1, **level), truth)


def test_the_inputs_that_drive_a_failure():
    result = qm.probability("3*x + 4*y", PAIR | {"idle": NORMAL}, above=25, rng=1)
    assert result.drivers == pytest.approx({"x": 0.36, "y": 0.64, "idle": 0}, abs=0.03)
    assert [own.title for own in result._panels()][:2] == ["Distribution", "What drives the tail"]
    levels, chances, errors = result._curve[1]
    assert np.all(np.abs(chances - stats.norm.sf(levels / 5)) < 6 * errors + 1e-3 * chances)


def test_a_surrogate_saves_runs_at_a_tight_tolerance():
    box = qm.blackbox(lambda x: 4 - x.sum(axis=1) / 8**0.5, vectorized=True)
    result = qm.probability(box, qm.iid(NORMAL, 8), below=0, rtol=0.01, rng=1)
    assert_covers(result, stats.norm.sf(4))
    assert result.details["control"] == "surrogate"


def test_an_event_that_cannot_happen_gets_a_bound():
    with pytest.warns(qm.AccuracyWarning, match="never met.*half-space"):
        result = qm.probability("sin(x) + sin(y)", PAIR, above=3, rng=1)
    assert (result.value, result.interval[0], result.converged) == (0, 0, False)
    assert result.interval[1] == pytest.approx(3 / 2048, rel=0.01)


def test_ruin_against_cramer_and_lundberg():
    truth = 0.5 * math.exp(-0.5 * 40)
    assert_covers(qm.probability("u", insurer(40, 200), below=0, rtol=0.02, rng=1), truth)
    assert_covers(qm.expect(insurer(40, 200), "u < 0", rtol=0.02, rng=1), truth)


def test_paths_that_leave_by_either_side():
    assert_covers(
        qm.probability("abs(x)", brownian(), above=6, rtol=0.02, rng=1), 2 * stats.norm.sf(6)
    )


def test_a_flag_that_a_far_wall_sets():
    sde = brownian().with_events(
        [qm.event(when="x >= 5", set={"h": "1"}, stop=True)], states={"h": 0}
    )
    assert_covers(qm.probability("h", sde, above=0.5, rtol=0.03, rng=1), 2 * stats.norm.sf(5))


def test_draws_on_dates_and_a_profile():
    walk = qm.SDE(
        {"x": 0}, horizon=1, events=[qm.event(dates=16, draw={"z": NORMAL}, set={"x": "x + z"})]
    )
    result = qm.probability("x", walk, above=16, at=[0.5, 1], rtol=0.05, rng=1)
    assert_covers(result, stats.norm.sf([16 / 8**0.5, 4]))


def test_a_far_strike_with_the_bias_of_its_steps():
    options = {"scheme": "euler", "algorithm": qm.algorithm("auto", smoothing=False), "rng": 1}
    result = qm.expect(qm.SDE({"s": 100}, "0", "0.2*s", 1), "max(s - 230, 0)", rtol=0.1, **options)
    assert_covers(result, call_price(100, 230, rate=0))
    assert "importance" in result.details


@pytest.mark.parametrize("centres", [[0.4], [0.3, 0.7]])
def test_integrate_finds_narrow_peaks(centres):
    def peaks(x):
        return sum(stats.norm.pdf(x, centre, 0.02).prod(axis=1) for centre in centres)

    result = qm.integrate(
        qm.blackbox(peaks, vectorized=True), qm.iid("uniform(0, 1)", 4), rtol=0.01, rng=1
    )
    assert_covers(result, len(centres))
    assert result.evaluations < 36_000


def test_a_checkpoint_and_an_executor_change_no_bit(tmp_path):
    calls = []
    box = qm.blackbox(lambda x, y: calls.append(x) or 4 - x - 0.1 * y * y)
    options = {"below": 0, "rtol": 0.1, "rng": 1}
    alone = qm.probability(box, PAIR, **options)
    with ThreadPoolExecutor(2) as pool:
        shared = qm.probability(box, PAIR, executor=pool, checkpoint=tmp_path / "p.ckpt", **options)
    calls.clear()
    again = qm.probability(box, PAIR, checkpoint=tmp_path / "p.ckpt", **options)
    assert alone.interval == shared.interval == again.interval
    assert len(calls) <= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either below or above"),
        ({"below": 0, "above": 1}, "either"),
        ({"below": 0, "at": [1]}, "for an SDE"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.probability("x", PAIR, **options)


@pytest.mark.parametrize(
    ("law", "level", "truth"),
    [
        ("poisson(3)", 22.5, stats.poisson(3).sf(22)),
        (stats.geom(0.5), 48.5, 0.5**48),
        ("bernoulli(3e-15)", 0.5, 3e-15),
        ("exponential(1)", 34, math.exp(-34)),
    ],
)
def test_an_upper_tail_keeps_its_digits(law, level, truth):
    assert_within(qm.probability("x", law, above=level, rtol=1e-4, rng=1), truth)


def test_a_black_box_of_a_count_keeps_the_digits_of_its_tail():
    box = qm.blackbox(lambda x: x, vectorized=True)
    result = qm.probability(box, "bernoulli(3e-16)", above=0.5, rng=1)
    assert_within(result, 3e-16)


@pytest.mark.parametrize(
    ("scales", "options"), [((1, 1000, 0.01), {"budget": 5000}), ((300, 1, 0.1), {"rtol": 0.02})]
)
def test_a_fit_that_misplaces_the_event_is_no_control(scales, options):
    distances = np.array([3.5, 3.3, 3.5])
    box = qm.blackbox(lambda x: (scales * (distances - x)).min(axis=1), vectorized=True)
    result = qm.probability(box, qm.iid(NORMAL, 3), below=0, rng=1, **options)
    assert_within(result, 1 - stats.norm.cdf(distances).prod())
    assert result.variance_reduction > 100
