"""Fits that look exact, models that break far out, NumPy's semantics, and believable warnings."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import quietmc as qm
from quietmc.kit import Algorithm
from quietmc.testing import check_algorithm
from support import assert_covers, ready_asset

KINK = 10 * (stats.norm.pdf(3) - 3 * stats.norm.sf(3))


def far_kink(x):
    return x + 10 * np.maximum(x - 3, 0)


@pytest.mark.parametrize("f", [far_kink, qm.blackbox(far_kink, vectorized=True)])
@pytest.mark.parametrize("algorithm", ["auto", "least-squares"])
def test_a_fit_that_looks_exact_is_tried_in_the_tails(f, algorithm):
    for seed in range(10):
        assert_covers(
            qm.integrate(f, "normal(0, 1)", atol=1e-4, algorithm=algorithm, rng=seed), KINK
        )


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_so_is_a_surrogate():
    x = np.linspace(-7, 7, 2001)
    for seed in range(10):
        fit = qm.approximate(qm.blackbox(far_kink), "normal(0, 1)", budget=600, rng=seed)
        true_error = math.sqrt(np.trapezoid((fit(x) - far_kink(x)) ** 2 * stats.norm.pdf(x), x))
        assert fit.error > true_error / 3


@pytest.mark.parametrize("shapes", [(2, 5), (1, 5), (9, 0.5)])
def test_so_is_a_surrogate_in_the_thin_end_of_a_bounded_law(shapes):
    law, atol = stats.beta(*shapes), 0.03
    x = law.ppf((np.arange(100_000) + 0.5) / 100_000)
    rate = 2 / law.std()
    box = qm.blackbox(lambda x: np.sin(rate * x))
    for seed in range(4):
        fit = qm.approximate(box, law, atol=atol, budget=4000, rng=seed)
        assert math.sqrt(np.mean((fit(x) - np.sin(rate * x)) ** 2)) < 2 * atol


@pytest.mark.parametrize("f", ["sqrt(x)", qm.blackbox(math.sqrt)])
@pytest.mark.parametrize("options", [{"budget": 512}, {"atol": 1e-6}, {"budget": 30_000}])
def test_a_model_is_not_tried_where_the_mass_cannot_matter(f, options):
    truth = quad(lambda x: math.sqrt(x) * stats.norm.pdf(x, 1, 0.15), 0, 3, points=[1])[0]
    for seed in range(4):
        assert_covers(qm.integrate(f, "normal(1, 0.15)", rng=seed, **options), truth)


@pytest.mark.filterwarnings("ignore:A few of the 200 runs")
def test_a_surrogate_keeps_away_from_a_far_pole():
    inputs = {"w": "normal(1000, 200)", "h": "normal(250, 37.5)"}
    for seed in range(6):
        fit = qm.approximate("6000/325 - 74769.23*w/h^3", inputs, budget=200, rng=seed)
        assert (fit.mean, fit.variance) == (pytest.approx(12.89, 0.01), pytest.approx(12.1, 0.1))


def through_an_alias(x):
    c = 1 + 0.1 * x
    d = c
    d += 1000 * ((x > 0.4) & (x < 0.41))
    return c


def through_a_view(x):
    both = np.column_stack([1 + 0.1 * x, x])
    first = both[:, 0]
    first += 1000 * ((x > 0.4) & (x < 0.41))
    return both[:, 0]


def beside_a_copy(x):
    c = 11 + 0.1 * x
    d = c.copy()
    d += 1000 * ((x > 0.4) & (x < 0.41))
    return c


@pytest.mark.parametrize("f", [through_an_alias, through_a_view, beside_a_copy])
def test_in_place_operators_are_numpys(f):
    result = qm.integrate(f, "uniform(0, 1)", atol=0.01, rng=1)
    assert_covers(result, 11.05)
    assert result.native


def test_the_time_is_a_float_that_no_operator_changes():
    def drift(t, x):
        later = t
        later += 1000 * (t < 1e-4)
        return t + 0 * x

    assert_covers(qm.expect(qm.SDE({"x": 0}, drift, "1", 1), "x", atol=1e-3, rng=1), 0.5)


@pytest.mark.parametrize(
    ("formula", "f"),
    [
        ("x % 0.1", lambda x: x % 0.1),
        ("x // 0.1", lambda x: x // 0.1),
        ("0.1*x - 1 > 0", lambda x: 0.1 * x - 1 > 0),
        ("floor(log10(x + 997))", lambda x: np.floor(np.log10(x + 997))),
        ("floor(log2(x + 5))", lambda x: np.floor(np.log2(x + 5))),
        ("floor(2^x)%3", lambda x: np.floor(2**x) % 3),
    ],
)
def test_arithmetic_on_whole_numbers_is_numpys(formula, f):
    counts = np.arange(45.0)
    truth = f(counts) @ stats.poisson(3).pmf(counts)
    for own in (formula, f):
        assert_covers(qm.integrate(own, "poisson(3)", atol=1e-4, rng=1), truth)


SIX = qm.iid("uniform(0, 1)", 6)


@pytest.mark.parametrize("options", [{"budget": 1024}, {"rtol": 0.05}])
@pytest.mark.parametrize(
    ("f", "inputs"),
    [
        ("exp(-9*sum((x - 0.3)^2))", SIX),
        ("(1 + sum(x))^-7", SIX),
        ("x", stats.loguniform(1e-9, 1e3)),
        ("x + 30*max(x - 2, 0)", "normal(0, 1)"),
    ],
)
def test_a_bounded_function_is_not_said_to_have_no_variance(f, inputs, options):
    for seed in range(3):
        assert qm.integrate(f, inputs, rng=seed, **options).converged


def test_nor_is_a_skewed_black_box_that_can_be_sampled_further():
    peak = qm.blackbox(lambda x: (1 + x.sum(axis=1)) ** -7, vectorized=True)
    assert qm.integrate(peak, SIX, rtol=0.05, rng=1).converged


@pytest.mark.parametrize("options", [{"budget": 20_000}, {"atol": 1e-3}])
def test_nor_is_a_no_touch(options):
    path = {"a": qm.functional("barrier", of="s", low=80, high=125)}
    assert qm.expect(ready_asset(horizon=30 / 365), "a", path=path, rng=1, **options).converged


def test_a_warning_names_its_output():
    payoffs = ["max(s - 100, 0)", "max(s - 900, 0)"]
    with pytest.warns(qm.AccuracyWarning, match=r"^Output \[1\]: All .* gave 0"):
        qm.expect(ready_asset(), payoffs, algorithm="sobol", atol=0.01, rng=1)
    with pytest.warns(qm.AccuracyWarning, match=r"^Outputs \[0\], \[2\]: All .* gave 1"):
        qm.integrate(["x < 20", "x", "x > -20"], "normal(0, 1)", budget=1000, rng=1)
    with pytest.warns(qm.AccuracyWarning, match=r"^Output \[1\]: The tolerance"):
        qm.integrate(["x/100", "1e6*abs(x)"], "normal(0, 1)", atol=0.01, budget=1000, rng=1)
    with pytest.warns(qm.AccuracyWarning, match=r"^Output \[0\]: The variance looks infinite"):
        qm.integrate(["x^-0.9", "x"], "uniform(0, 1)", algorithm="plain", budget=10**5, rng=1)


def test_no_one_is_told_to_put_zero_for_a_failure():
    with pytest.raises(qm.InputError, match="Putting 0 there would bias the mean"):
        qm.integrate("sqrt(x)", "normal(0, 1)", rng=1)


def test_the_contract_fails_intervals_that_say_nothing():
    class Vague(Algorithm):
        name = "vague"

        def integrate(self, problem, run):
            mean = problem.program().moments(run.stream().take(1000)).mean[0]
            return run.estimate(mean, 5e8, 1e9, variance_reduction=1, native=True)

    with pytest.raises(AssertionError, match="intervals say little"):
        check_algorithm(Vague(), "integrate")


@pytest.mark.parametrize(
    "solve",
    [
        lambda **chosen: qm.expect(ready_asset(), "s", **chosen),
        lambda **chosen: qm.sensitivities(ready_asset(), "s", "s", **chosen),
        lambda **chosen: qm.optimal_stopping(ready_asset(), "s", dates=2, rate=0, **chosen),
        lambda **chosen: qm.conditional(ready_asset(), "s", 0.5, budget=100, **chosen),
        lambda **chosen: qm.integrate("x", "normal(0, 1)", **chosen),
        lambda **chosen: qm.approximate("x", "normal(0, 1)", **chosen),
        lambda **chosen: qm.parametric("k*x", "normal(0, 1)", {"k": (0, 1)}, **chosen),
        lambda **chosen: qm.regress([0, 1, 2], [0, 1, 2], **chosen),
    ],
)
def test_an_algorithm_that_returns_nothing_is_at_fault(solve):
    class Forgetful(Algorithm):
        name = "forgetful"

        def expect(self, problem, run):
            return None

        integrate = approximate = parametric = regress = optimal_stopping = expect

    with pytest.raises(qm.PluginError, match=r"'forgetful' must return .* got None"):
        solve(algorithm=Forgetful())


def test_a_family_that_jumps_allows_for_a_sample_on_the_wrong_side():
    window = qm.blackbox(lambda x, k: (x > k) * (x < k + 0.3), vectorized=True)
    for seed in range(5):
        model = qm.parametric(window, "uniform(0, 1)", {"k": (0.2, 0.4)}, atol=1e-3, rng=seed)
        assert_covers(model(k=np.linspace(0.2, 0.4, 9)), 0.3)


def test_wild_weights_on_one_sample_do_not_leave_a_family_resting_on_a_lucky_reference():
    # On this seed the weights of the validating sample are wild, and the reference's scrambles all
    # fall on one side of the first snapshot's jump.
    edge, shifts = 6.407757827723001, np.linspace(-1.25, 1.25, 5)
    f = qm.blackbox(lambda x, k: (x - k > edge) * np.tanh((x - k) / 25 + 1), vectorized=True)
    model = qm.parametric(f, "normal(0, 5)", {"k": (-1.25, 1.25)}, atol=0.01, rng=700033)
    truths = [
        stats.norm(-k, 5).expect(lambda y: np.tanh(y / 25 + 1), lb=edge) for k in shifts.tolist()
    ]
    assert_covers(model(k=shifts), truths)
    assert model.evaluations < 5 * 10**6


@pytest.mark.parametrize(
    ("f", "law", "box", "options", "truth"),
    [
        (
            "max(x - d, 0)",
            "poisson(3)",
            (0, 12),
            {"atol": 1e-3},
            lambda d: stats.poisson(3).pmf(np.arange(50)) @ np.maximum(np.c_[:50] - d, 0),
        ),
        (
            qm.blackbox(lambda x, d: x + 1e3 * np.maximum(x - d, 0), vectorized=True),
            "exponential(1)",
            (7, 9),
            {"rtol": 0.02},
            lambda d: 1 + 1e3 * np.exp(-d),
        ),
        (
            "x + 1e4*max(x - d, 0)",
            "exponential(1)",
            (10, 12),
            {"rtol": 0.01},
            lambda d: 1 + 1e4 * np.exp(-d),
        ),
        ("min(x, d)", stats.pareto(1.2), (10, 1e5), {"rtol": 0.02}, lambda d: 6 - 5 * d**-0.2),
    ],
)
def test_a_family_sees_a_layer_that_its_online_sample_seldom_meets(f, law, box, options, truth):
    points = np.linspace(*box, 11)
    for seed in range(4):
        model = qm.parametric(f, law, {"d": box}, rng=seed, **options)
        assert_covers(model(d=points), truth(points))


def test_a_family_allows_for_atoms_that_its_online_sample_never_meets():
    points = np.linspace(0, 12, 25)
    truth = stats.poisson(3).pmf(np.arange(50)) @ np.maximum(np.c_[:50] - points, 0)
    for seed in range(30):
        model = qm.parametric("max(x - d, 0)", "poisson(3)", {"d": (0, 12)}, atol=1e-3, rng=seed)
        low, high = model(d=points).interval
        assert np.all(np.abs((low + high) / 2 - truth) < 3 * (high - low) / 2)


def fragility(x):
    return stats.norm.cdf(x, 3, 0.5)


def classes(x):
    return np.array([1, 2, 5, 1000.0])[np.digitize(x, [1, 3, 9])]


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(
    ("f", "law", "options", "truth"),
    [
        (fragility, "normal(0, 1)", {"rtol": 0.01}, stats.norm.sf(3 / 1.25**0.5)),
        (fragility, "normal(0, 1)", {"budget": 100}, stats.norm.sf(3 / 1.25**0.5)),
        (fragility, "normal(0, 1)", {"budget": 2000}, stats.norm.sf(3 / 1.25**0.5)),
        (lambda x: np.asarray(x) > 3, "normal(0, 1)", {"rtol": 0.02}, stats.norm.sf(3)),
        (classes, "exponential(1)", {"rtol": 5e-3}, 1 + np.exp([-1, -3, -9]) @ [1, 3, 995]),
    ],
)
def test_skewed_and_stepped_callbacks_cover(f, law, options, truth):
    runs = [qm.integrate(f, law, rng=seed, **options) for seed in range(20)]
    claimed = [run.interval[0] <= truth <= run.interval[1] for run in runs if run.converged]
    assert len(claimed) >= 16
    assert np.mean(claimed) >= 0.95 - 3 * math.sqrt(0.05 * 0.95 / len(claimed))


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_surrogates_error_counts_what_it_does_beyond_its_points():
    x = np.linspace(1, 19, 2001)
    for seed in range(5):
        fit = qm.approximate("log(x)", "normal(10, 1.5)", rtol=1e-3, rng=seed)
        squares = (fit(x) - np.log(x)) ** 2 * stats.norm.pdf(x, 10, 1.5)
        assert fit.converged
        assert math.sqrt(np.trapezoid(squares, x)) < 1e-3 * math.sqrt(fit.variance)


def test_a_black_boxs_own_error_says_where():
    with pytest.raises(ValueError, match=r"raised by f at x = -\d"):
        qm.integrate(qm.blackbox(math.sqrt), "normal(0, 1)", rng=1)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_keeps_to_where_a_narrow_bounded_law_can_be_sampled(seed):
    law = stats.beta(15, 8)
    truth = law.expect(lambda x: 0.7 - x, ub=0.7, epsabs=1e-13)
    result = qm.integrate(
        "max(0.7 - x, 0)", "beta(15, 8)", algorithm="least-squares", budget=40_000, rng=seed
    )
    assert_covers(result, truth, slack=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_a_discrete_input_does_not_hide_the_sliver_beside_a_smoothed_jump(seed):
    inputs = {"x": "gamma(0.5, 1)", "n": "poisson(10)", "z": "normal(0, 1)"}
    result = qm.integrate("x + 14*(x > 2.7) + n/5 + cos(z)", inputs, budget=5000, rng=seed)
    assert_covers(result, 2.5 + 14 * stats.gamma.sf(2.7, 0.5) + math.exp(-0.5))


@pytest.mark.parametrize("seed", range(6))
def test_a_black_box_is_tried_where_the_sum_of_its_inputs_is_far(seed):
    f = qm.blackbox(lambda x: x.sum(axis=1) / 4 + 7 * (x.sum(axis=1) > 13), vectorized=True)
    result = qm.integrate(f, {"x": stats.multivariate_normal(np.zeros(16))}, atol=1e-3, rng=seed)
    assert_covers(result, 7 * stats.norm.sf(13 / 4))


@pytest.mark.parametrize("seed", range(6))
def test_a_penalty_on_a_low_sum_of_many_inputs_is_not_hidden_by_an_exact_fit(seed):
    level, inputs = 5.5, qm.iid("exponential(1)", 16)
    result = qm.integrate(f"sum(x) + 10*max({level} - sum(x), 0)", inputs, budget=1000, rng=seed)
    shortfall = level * stats.gamma(16).cdf(level) - 16 * stats.gamma(17).cdf(level)
    assert_covers(result, 16 + 10 * shortfall)


def test_what_a_fit_does_beyond_every_sample_is_in_the_interval():
    def f(b, a, c):
        return 3.2 * np.sin(1.83 * a + 3.45) + 5.2 * np.sin(b / 10 + 2.8) + 0.4 * np.log1p(c**2)

    counts = np.arange(60)
    truth = 3.2 * np.sin(1.83 * counts + 3.45) @ stats.poisson(0.3).pmf(counts)
    truth += 5.2 * (np.exp(2.8j) / (1 - 0.2j)).imag
    truth += 0.4 * np.log1p((counts - 1) ** 2) @ stats.poisson(1).pmf(counts)
    box = qm.blackbox(lambda b, a, c: f(b, a, c - 1), vectorized=True)
    laws = {"b": "exponential(0.5)", "a": "poisson(0.3)", "c": "poisson(1)"}
    for seed in range(24):
        assert_covers(qm.integrate(box, laws, budget=20000, rng=seed), truth)
