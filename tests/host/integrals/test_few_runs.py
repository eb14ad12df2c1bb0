"""Designs, runs that exist or fail, and the sparse fit to them."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import quietmc as qm
from support import assert_covers

ISHIGAMI = dict.fromkeys("abc", "uniform(-pi, pi)")
UNIT = dict.fromkeys("ab", "uniform(0, 1)")
SIX = dict.fromkeys("abcdgh", "uniform(0, 1)")


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def holds(interval, truth):
    return bool(
        np.all((interval[0] <= np.add(truth, 1e-4)) & (np.subtract(truth, 1e-4) <= interval[1]))
    )


def test_a_hundred_runs_of_ishigami_give_its_indices():
    x = qm.design(ISHIGAMI, 100, rng=1)
    fit = qm.approximate(qm.runs(pd.DataFrame(x)[["c", "a", "b"]], ishigami(**x)), ISHIGAMI)
    fresh = qm.design(ISHIGAMI, 2048, rng=2)
    assert np.sqrt(np.mean((fit(fresh) - ishigami(**fresh)) ** 2)) < 2 * fit.error < 0.01
    found = fit.sobol_indices(pairs=True)
    first, total, names = found
    assert names == ("a", "b", "c")
    assert first == pytest.approx([0.3139, 0.4424, 0], abs=1e-4)
    assert holds(found.total_interval, [0.5576, 0.4424, 0.2437])
    assert found.second[0] == pytest.approx([0, 0, 0.2437], abs=1e-4)
    grouped = fit.sobol_indices(groups=[("a", "c"), "b"])
    assert (grouped.names, grouped.first) == (
        ("a, c", "b"),
        pytest.approx([0.5576, 0.4424], abs=1e-4),
    )
    assert pickle.loads(pickle.dumps(found)).total_interval[1] == pytest.approx(total, abs=1e-3)
    assert [panel.title for panel in fit._panels()][:2] == ["Sobol indices", "Held-out predictions"]


def test_a_call_takes_the_points_of_the_design_and_no_more():
    seen = []
    fit = qm.approximate(qm.blackbox(lambda a, b: seen.append(a) or a * b), UNIT, budget=40, rng=3)
    assert (fit.evaluations, len(seen)) == (40, 41)
    assert set(seen[1:]) == set(qm.design(UNIT, 39, rng=3)["a"])


def test_the_error_counts_the_selection():
    """On pure noise a search among thousands of terms fits its own rows, and predicts nothing."""
    rng, inputs = np.random.default_rng(1), qm.iid("uniform(0, 1)", 12)
    with pytest.warns(qm.AccuracyWarning, match="too much to rank"):
        fit = qm.approximate(qm.runs(rng.random((96, 12)), rng.normal(size=96)), inputs)
    assert fit.error > 1 - 4 / math.sqrt(2 * 96)


def test_a_product_of_four_inputs_that_no_lower_term_shows():
    inputs = qm.iid("uniform(-1, 1)", 10)
    fit = qm.approximate("x[0] + 20*x[1]*x[2]*x[3]*x[4]", inputs, budget=500, rng=1)
    assert fit.sobol_indices().total == pytest.approx([0.0632, *[0.9368] * 4, *[0] * 5], abs=1e-4)


def test_a_random_simulator_states_its_noise():
    rng = np.random.default_rng(1)
    box = qm.blackbox(lambda a, b: a + rng.normal(size=len(a)), vectorized=True)
    with pytest.warns(qm.AccuracyWarning, match="too much to rank"):
        fit = qm.approximate(box, UNIT, budget=2000, rng=1)
    assert fit._indices().total[1] < 0.05
    assert fit.noise == pytest.approx(1, abs=4 * math.sqrt(2 / 250))
    assert fit.noise_share == pytest.approx(12 / 13, abs=0.1)
    assert "pure noise" in fit.summary()


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_fast_wave_is_found_or_allowed_for():
    fit = qm.approximate("sin(200*a) + b", UNIT, budget=500, rng=1)
    found = fit.sobol_indices()
    assert holds(found.first_interval, [0.8574, 0.1426])
    assert fit.warnings or found.first[0] == pytest.approx(0.857, abs=0.03)


@pytest.mark.parametrize("budget", [200, 8192])
def test_the_data_choose_a_coordinate(budget):
    inputs = {"k": stats.loguniform(1e-6, 1), "b": "uniform(0, 1)"}
    fit = qm.approximate("k/(1e-5 + k) + 0.5*b", inputs, budget=budget, rng=1)
    assert fit.sobol_indices().first == pytest.approx([0.7884, 0.2116], abs=1e-3)
    assert fit.bases[0] != "orthonormal"


@pytest.mark.parametrize("budget", [400, 8192])
def test_a_discrete_input_has_all_its_levels(budget):
    fit = qm.approximate(
        "n%2 + b", {"n": "randint(0, 40)", "b": "uniform(0, 1)"}, budget=budget, rng=1
    )
    assert fit.sobol_indices().first == pytest.approx([0.75, 0.25], abs=1e-3)


def test_inputs_beside_a_copula_keep_their_indices(tmp_path):
    inputs = {"v": qm.copula(["normal(0, 1)"] * 2, 0.5), "w": "normal(0, 1)"}
    qm.approximate("v[0] + v[1] + w", inputs, budget=64, rng=1).save(tmp_path / "g.qmc")
    found = qm.load(tmp_path / "g.qmc").sobol_indices()
    assert (found.names, found.first) == (("v", "w"), pytest.approx([0.75, 0.25]))


def test_many_outputs_have_one_summary():
    x = qm.design(UNIT, 32, rng=1)
    y = np.column_stack([k * x["a"] + x["b"] for k in range(12)])
    found = qm.approximate(qm.runs(x, y), UNIT).sobol_indices(aggregate=True)
    assert found.first == pytest.approx(np.array([506, 12]) / 518)


def test_a_design_is_extended_along_its_sequence():
    inputs = {"v": qm.iid("normal(0, 1)", 2), "k": "weibull(2)"}
    whole = qm.design(inputs, 64, rng=1)
    grown = qm.design(inputs, 24, rng=1, extend=qm.design(inputs, 40, rng=1))
    assert np.array_equal(grown["v"], whole["v"])
    thinned = {name: column[::2] for name, column in whole.items()}
    assert len(np.unique(qm.design(inputs, 64, rng=1, extend=thinned)["k"])) == 96


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: (a / 2, b), "a is below"),
        (lambda a, b: (a + 0.05, b), "cannot give"),
        (lambda a, b: (np.sort(a), np.sort(b)), "a and b have a correlation"),
    ],
)
def test_rows_that_do_not_follow_the_laws(change, message):
    x = np.transpose(change(*np.random.default_rng(1).random((2, 100))))
    with pytest.warns(qm.AccuracyWarning, match=message):
        qm.integrate(qm.runs(x, x.sum(axis=1)), UNIT)


def test_cross_fitting_beats_one_sobol_sequence_and_covers():
    truth, errors = (2 * math.sqrt(math.e) - 2) ** 6, []
    for seed in range(6):
        result = qm.integrate("exp((a + b + c + d + g + h)/2)", SIX, budget=128, rng=seed)
        assert_covers(result, truth)
        plain = np.exp(sum(qm.design(SIX, 128, rng=seed).values()) / 2).mean()
        errors.append([result.value - truth, plain - truth])
    ours, sobol = np.linalg.norm(errors, axis=0)
    assert ours < sobol


def test_threads_change_no_bit():
    one, two = (qm.approximate("abs(a - b)", UNIT, budget=64, rng=1, workers=k) for k in (1, 2))
    assert np.array_equal(one.coefficients, two.coefficients)
    assert one.error == two.error


def unreliable(a, b):
    if a > 0.9:
        raise RuntimeError("no convergence")
    return None if a > 0.85 else math.nan if a > 0.8 else a + b


def test_failed_runs_are_counted_placed_and_kept_in_the_checkpoint(tmp_path):
    calls = []
    box = qm.blackbox(lambda a, b: calls.append(a) or unreliable(a, b), failures="skip")
    options = {"budget": 256, "rng": 1, "checkpoint": tmp_path / "runs.ckpt"}
    with pytest.warns(qm.AccuracyWarning, match=r"with a > 0\.(8|79).*given success"):
        result = qm.integrate(box, UNIT, **options)
    assert abs(result.value - 0.9) < 4.5 * result.stderr
    assert result.failed_share == pytest.approx(0.2, abs=0.01)
    calls.clear()
    with pytest.warns(qm.AccuracyWarning):
        assert qm.integrate(box, UNIT, **options).value == result.value
    assert len(calls) < 16


def test_an_array_that_fails_is_tried_in_parts():
    box = qm.blackbox(np.vectorize(unreliable, otypes=[object]), vectorized=True, failures="skip")
    with pytest.warns(qm.AccuracyWarning, match="extrapolated"):
        fit = qm.approximate(box, UNIT, budget=64, rng=1)
    assert (fit(0.3, 0.4), fit.failed_share) == (pytest.approx(0.7), pytest.approx(0.2, abs=0.02))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qm.approximate(qm.runs(np.ones((5, 2)), [1, 2]), UNIT), "a row for each run"),
        (
            lambda: qm.approximate(qm.runs([0.2, 0.5, 0.8], [1, 2, 3]), "uniform(0, 1)"),
            "at least 4",
        ),
        (
            lambda: qm.integrate(qm.runs([0.5], [1]), "uniform(0, 1)", algorithm="salt"),
            "own points",
        ),
        (
            lambda: qm.integrate(qm.blackbox(lambda x: 1 / 0, failures="skip"), "uniform(0, 1)"),
            "ZeroDiv",
        ),
        (
            lambda: qm.expect(qm.SDE({"x": 0}, 0, 1, 1), qm.blackbox(abs, failures="skip")),
            "integrate and",
        ),
        (lambda: qm.blackbox(abs, failures="ignore"), "skip"),
        (lambda: qm.approximate("a", UNIT, budget=16, rng=1).sobol_indices(["z"]), "not an input"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(qm.InputError, match=message):
        call()


def test_a_regression_on_more_candidates_than_rows():
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 3, (2200, 15))
    truth = np.log(x[:, 0]) * x[:, 1] + x[:, 7] ** 3
    fit = qm.regress(x[:200], truth[:200] + 0.05 * rng.normal(size=200), algorithm="sparse")
    assert np.sqrt(np.mean((fit(x) - truth) ** 2)) < 0.05
    assert fit.details["held_out_error"] == pytest.approx(0.05, rel=0.4)


@pytest.mark.parametrize("rounding", [0, 1e-7])
def test_repeated_rows_count_as_one_draw(rounding):
    rng = np.random.default_rng(1)
    x = np.repeat(rng.random((30, 2)), 5, axis=0) * (1 - rounding * rng.random((150, 2)))
    table = qm.runs(x, np.sin(12 * x.prod(axis=1)))
    # The mean is Cin(12)/12.
    assert_covers(qm.integrate(table, UNIT), 0.259325)
    with pytest.warns(qm.AccuracyWarning, match="too much to rank"):
        assert qm.approximate(table, UNIT).error > 0.2


def test_rows_of_discrete_inputs_repeat_by_chance():
    inputs = {"a": "bernoulli(0.5)", "b": "randint(0, 3)"}
    assert qm.approximate("a + a*b", inputs, budget=60, rng=1).error < 1e-6


def test_a_level_that_was_never_run():
    x = {"a": np.linspace(0.01, 0.99, 30), "b": np.zeros(30)}
    with pytest.warns(qm.AccuracyWarning, match="No run has b = 1"):
        qm.integrate(qm.runs(x, x["a"]), {"a": "uniform(0, 1)", "b": "bernoulli(0.02)"})


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_skewed_output_is_not_fitted_in_silence():
    inputs = dict.fromkeys("abc", "lognormal(0, 0.6)")
    for seed in range(4):
        x = qm.design(inputs, 80, rng=seed)
        fit = qm.approximate(qm.runs(x, x["a"] ** 2 * x["b"] / x["c"]), inputs)
        assert any("hold most of the variance" in text for text in fit.warnings)


def test_frames_in_different_orders_are_refused():
    frame = pd.DataFrame({"a": [0.3, 0.1, 0.2]})
    with pytest.raises(qm.InputError, match="different orders"):
        qm.runs(frame, frame.a.sort_values())


@pytest.mark.parametrize(
    ("law", "inputs", "rows"),
    [("normal(0, 1)", 50, 100), ("uniform(0, 1)", 200, 64), ("bernoulli(0.2)", 30, 128)],
)
def test_few_rows_in_many_inputs_are_as_uncorrelated_as_independent_ones(law, inputs, rows):
    for seed in range(5):
        x = qm.design(qm.iid(law, inputs), rows, rng=seed)["x"]
        assert np.abs(np.triu(stats.spearmanr(x).statistic, 1)).max() < 4 / rows**0.5


@pytest.mark.parametrize("law", ["normal(0, 1)", "bernoulli(0.05)"])
def test_few_rows_in_many_inputs_follow_their_laws(law):
    inputs = qm.iid(law, 50)
    x = qm.design(inputs, 100, rng=1)
    assert qm.approximate(qm.runs(x, x["x"][:, 7] - x["x"][:, 40]), inputs).converged


def test_rows_whose_rare_values_come_together_are_reported():
    inputs = dict.fromkeys("ab", "bernoulli(0.05)")
    a = qm.design(inputs, 600, rng=1)["a"]
    with pytest.warns(qm.AccuracyWarning, match="correlation of 1.00"):
        qm.integrate(qm.runs({"a": a, "b": a}, a), inputs)


def test_a_design_in_many_inputs_is_extended_into_its_gaps():
    inputs = qm.iid("uniform(0, 1)", 50)
    grown = qm.design(inputs, 83, rng=1, extend=qm.design(inputs, 45, rng=1))["x"]
    assert np.array_equal(grown, qm.design(inputs, 128, rng=1)["x"])
    assert np.all(np.arange(128) == np.sort(np.floor(128 * grown), axis=0).T)


@pytest.mark.filterwarnings("ignore:One of")
@pytest.mark.parametrize(
    "peak",
    [
        lambda x: (1 + 5 * x.sum(axis=1)) ** -7.0,
        lambda x: np.exp(-25 * ((x - 0.5) ** 2).sum(axis=1)),
    ],
)
def test_a_few_runs_on_a_bounded_peak_are_told_that_it_may_be_one(peak):
    box, inputs = qm.blackbox(peak, vectorized=True), qm.iid("uniform(0, 1)", 6)
    with pytest.warns(qm.AccuracyWarning, match="narrow peak"):
        qm.integrate(box, inputs, algorithm="sobol", budget=512, rng=1)
