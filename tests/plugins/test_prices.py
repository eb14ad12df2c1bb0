"""`auto` reads structure, buys what a run can pay for, composes techniques and keeps to caps."""

import math

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc.plugins.pcv import auto as pcv_auto
from support import assert_covers, ready_asset

NORMAL, CALL = "normal(0, 1)", "max(s - 100, 0)"
HESTON = {"spot": 100, "variance": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.3, "rho": -0.7}


def assert_same(first, second):
    assert (first.value, first.evaluations) == (second.value, second.evaluations)


def test_a_functional_that_nothing_reads_changes_no_bit():
    sde, options = qm.model("heston", **HESTON), {"atol": 0.01, "rng": 1}
    path = {"top": qm.functional("maximum", of="s")}
    assert_same(qm.expect(sde, CALL, path=path, **options), qm.expect(sde, CALL, **options))


def with_idle_states():
    count = qm.event(rate="1 + a^2", set={"n": "n + 1"})
    start, drift = {"a": 0, "s": 36, "n": 0}, {"a": "s - a", "s": "0.06*s"}
    return qm.SDE(start, drift, {"a": 1, "s": "0.2*s"}, 1, correlation=0.5, events=[count])


@pytest.mark.parametrize(
    "call",
    [
        lambda sde: qm.expect(sde, "s^2", rng=1),
        lambda sde: qm.quantile("s", sde, 0.9, rtol=0.01, rng=1),
        lambda sde: qm.sensitivities(sde, "max(s - 40, 0)", "s", rng=1),
        lambda sde: qm.optimal_stopping(sde, "max(40 - s, 0)", dates=10, rate=0.06, rng=1),
    ],
)
def test_states_that_nothing_reads_change_no_bit(call):
    assert_same(call(with_idle_states()), call(qm.SDE({"s": 36}, "0.06*s", "0.2*s", 1)))


def test_states_that_nothing_reads_keep_their_place_in_what_a_user_gets():
    sde = with_idle_states()
    put = qm.optimal_stopping(sde, lambda a, s, n: np.maximum(40 - s, 0), dates=5, rate=0.06, rng=1)
    assert put.policy(0.4, 7.0, [25.0, 45.0], 3.0).tolist() == [1, 0]
    assert put.policy.sensitivities(["a", "s"], rng=1).value[0] == 0
    for method in ("auto", "difference"):
        greeks = qm.sensitivities(sde, "s", ["a", "s"], method=method, rng=1)
        assert greeks.value == pytest.approx([0, math.exp(0.06)], abs=1e-3)


def test_a_state_that_only_an_event_reads_is_kept():
    kill = qm.event(rate="k", stop=True, set={"alive": 0})
    sde = qm.SDE({"alive": 1, "k": 0, "idle": 0}, {"k": 2}, {"idle": 1}, 1, events=[kill])
    assert_covers(qm.expect(sde, "alive", atol=0.005, rng=1), math.exp(-1))


def test_inputs_that_nothing_reads_change_no_bit():
    many = {"idle": qm.iid(NORMAL, 100), "x": qm.iid(NORMAL, 50)}
    assert_same(
        qm.integrate("exp(x[3]*x[7]/4)", many, rtol=1e-5, rng=1),
        qm.integrate("exp(x[0]*x[1]/4)", qm.iid(NORMAL, 2), rtol=1e-5, rng=1),
    )


@pytest.mark.parametrize(
    ("price", "variance", "bounds"),
    [
        ("sqrt(max(v, 0))*s", "0.3*sqrt(max(0, v))", {"v": (0, None)}),
        ("sqrt(max(v, 0))*s", "0.3*sqrt(max(v, 0))", None),
        ("sqrt(v*s^2)", "0.3*sqrt(abs(v))", {"v": (0, None)}),
    ],
)
def test_a_spelling_of_heston_changes_no_bit(price, variance, bounds):
    def priced(diffusion, bounds):
        start, drift = {"s": 100, "v": 0.04}, [0, "1.5*(0.05 - v)"]
        sde = qm.SDE(start, drift, diffusion, 1, correlation=-0.7, bounds=bounds)
        return qm.expect(sde, CALL, atol=0.01, rng=1)

    usual = priced(["sqrt(v)*s", "0.3*sqrt(v)"], {"v": (0, None)})
    assert_same(priced([price, variance], bounds), usual)


def test_a_state_that_can_pass_zero_keeps_its_abs():
    sde = qm.SDE({"x": 0.5, "y": 0}, {"y": "abs(x)"}, {"x": 1}, 1)
    truth = np.mean(
        [stats.foldnorm(0.5 / s, scale=s).mean() for s in np.sqrt(np.linspace(0, 1, 401)[1::2])]
    )
    assert_covers(qm.expect(sde, "y", atol=0.005, rng=1), truth)


@pytest.mark.parametrize("wall", ["(s - 85)^3 <= 0", "0 >= s - 85", "tanh(s - 85) <= 0"])
def test_a_spelling_of_a_wall_changes_no_bit(wall):
    def priced(when):
        sde = ready_asset().with_events([qm.event(when=when, set={"on": 0})], states={"on": 1})
        return qm.expect(sde, f"on*{CALL}", atol=0.02, rng=1)

    assert_same(priced(wall), priced("s <= 85"))


def test_round_off_does_not_decide_whether_to_smooth():
    for rho in [-0.8999999999999999, *np.random.default_rng(1).uniform(-0.95, 0.95, 30)]:
        sde = qm.model("heston", **HESTON | {"rho": rho})
        assert "conditioning" in qm.expect(sde, CALL, steps=8, budget=4096).details["sampling"]


def test_barriers_in_different_payoffs_are_each_exact():
    path = {name: qm.functional("barrier", of="s", low=low) for name, low in (("a", 70), ("b", 97))}
    payoffs = [f"{name}*{CALL}" for name in path]
    both = qm.expect(ready_asset(), payoffs, path=path, atol=0.01, rng=1)
    alone = [qm.expect(ready_asset(), f, path=path, atol=0.01, rng=1).value for f in payoffs]
    assert both.details["steps"] == 1
    assert both.value == pytest.approx(alone, rel=1e-10)


def test_smoothing_that_is_expensive_to_build_is_bought_only_by_a_long_run():
    names = [f"x{k}" for k in range(12)]
    drift = [f"{names[k - 1]} - 1.5*{x}" for k, x in enumerate(names)]
    ring = qm.SDE(dict.fromkeys(names, 0), drift, [1] * 12, 1)
    short, long = (qm.expect(ring, "x0 > 0", atol=atol, rng=1) for atol in (0.02, 1e-5))
    assert "conditioning" not in short.details["sampling"]
    assert "conditioning" in long.details["sampling"]
    assert_covers(short, 0.5)
    assert_covers(long, 0.5)


def test_a_tilt_follows_smoothing():
    options = HESTON | {"variance": 0.09, "kappa": 2, "theta": 0.09, "rho": -0.5, "rate": 0.05}
    result = qm.expect(qm.model("heston", **options), "log(s/100) < -2.5", rtol=0.05, rng=1)
    assert "conditioning" in result.details["sampling"]
    assert "importance" in result.details
    assert_covers(result, 5.657e-8)


def test_outputs_that_are_rare_in_different_places_each_get_a_proposal():
    peak = "exp(-3000*((a - 0.5)^2 + (b - 0.5)^2 + (c - 0.5)^2 + (d - 0.5)^2))"
    inputs, mass = dict.fromkeys("abcd", "uniform(0, 1)"), (math.pi / 3000) ** 2
    result = qm.integrate([peak, "a", f"a*{peak}"], inputs, budget=50_000, rng=1)
    assert result.evaluations <= 50_000
    assert_covers(result, [mass, 0.5, mass / 2])
    sde, rough = qm.SDE({"x": 0}, "x/2", "sqrt(1 + x^2)", 1), qm.algorithm("auto", smoothing=False)
    payoffs = ["asinh(x) > 5", "asinh(x) > 0", "asinh(x) < -4"]
    result = qm.expect(sde, payoffs, at=[0.8, 1], algorithm=rough, rtol=0.1, rng=1)
    assert_covers(result, stats.norm.sf(np.outer(np.array([0.8, 1]) ** -0.5, [5, 0, 4])))


def test_a_chance_is_smoothed():
    result = qm.probability("a + b", dict.fromkeys("ab", NORMAL), above=1, atol=1e-9, rng=1)
    assert_covers(result, stats.norm.sf(2**-0.5), slack=1e-12)


def test_no_seed_takes_many_times_the_runs_of_another():
    box = qm.blackbox(lambda x, y: np.exp(0.9 * x) * (1 + y) ** 2, vectorized=True)
    results = [qm.integrate(box, [NORMAL, "uniform(0, 1)"], atol=1e-6, rng=k) for k in range(12)]
    for result in results:
        assert_covers(result, math.exp(0.405) * 7 / 3)
    assert max(result.evaluations for result in results) < 3000


CUBIC = qm.SDE({"x": 0}, "-x - x^3", "1", 1)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize("budget", [30, 100, 1000, 5000])
@pytest.mark.parametrize(
    "call",
    [
        lambda f, **o: qm.sensitivities({"x": NORMAL}, f, ["x.mean", "x.sd"], **o),
        lambda f, **o: qm.sensitivities(CUBIC, f, ["x", ("x", "x")], **o),
        lambda f, **o: qm.expect(CUBIC, f, at=[0.5, 1], **o),
        lambda f, **o: qm.shortfall(f, NORMAL, [0.5, 0.99], **o),
        lambda f, **o: qm.quantile(f, NORMAL, 0.5, **o),
        lambda f, **o: qm.probability(f, CUBIC, above=5, **o),
    ],
)
def test_a_budget_counts_every_run_of_a_black_box(call, budget):
    sizes = []
    box = qm.blackbox(lambda x: sizes.append(len(x)) or np.exp(x), vectorized=True)
    result = call(box, budget=budget, rng=1)
    # The probes of its shape take five points.
    assert sum(sizes) - 5 <= result.evaluations <= budget


def test_many_outputs_of_a_black_box_are_not_fitted():
    mixing = np.random.default_rng(1).standard_normal((20, 600))
    box = qm.blackbox(lambda x: np.sin(x @ mixing / 4), vectorized=True)
    assert qm.integrate(box, qm.iid(NORMAL, 20), budget=512, rng=1).details["control"] == "none"


def test_runs_give_their_plain_mean_if_the_time_runs_out_in_the_fit(monkeypatch):
    from quietmc._base.deadline import OutOfTimeError
    from quietmc.plugins.fits.sparse import Sparse

    def too_slow(*_, **__):
        raise OutOfTimeError("fitting")

    monkeypatch.setattr(Sparse, "_controls", too_slow)
    box = qm.blackbox(np.cos, vectorized=True)
    assert_covers(qm.integrate(box, NORMAL, budget=256, max_seconds=60, rng=1), math.exp(-0.5))


def test_the_deadline_is_heard_while_a_graph_is_built():
    from quietmc import kit
    from quietmc._base.deadline import Deadline, under

    x = kit.variable("x")
    with under(Deadline(0.0)), pytest.raises(qm.InputError, match="setting the problem up"):
        kit.substitute([x + 1], {x: 2})


def test_a_rate_beyond_the_limit_is_refused_before_any_path():
    sde = qm.SDE({"x": 0}, horizon=1, events=[qm.event(rate=1e7, set={"x": "x + 1"})])
    with pytest.raises(qm.InputError, match="these rates give 10,000,000"):
        qm.expect(sde, "x")


def test_controls_narrow_a_chance_a_quantile_and_a_derivative():
    plain = {"algorithm": "plain", "budget": 20_000, "rng": 1}
    inputs, f = dict.fromkeys("ab", NORMAL), "a + b/10"
    cheap, known = qm.control("a", cost=0.01), qm.control(["a > 0", "a"], mean=[0.5, 0])
    sde = qm.SDE({"x": 0.5}, 0, 1, 1)
    for call, controls, truth in [
        (lambda **o: qm.probability(f, inputs, above=0, **o), [known], 0.5),
        (lambda **o: qm.probability(f, inputs, above=0, **o), [cheap], 0.5),
        (lambda **o: qm.quantile(f, inputs, 0.5, **o), [cheap], 0),
        (lambda **o: qm.shortfall(f, inputs, 0.5, **o), [cheap], (2.02 / math.pi) ** 0.5),
        (
            lambda **o: qm.sensitivities(sde, "x^2 + sin(x)/9", "x", steps=1, **o),
            [qm.control("x", mean=0.5)],
            1 + math.cos(0.5) * math.exp(-0.5) / 9,
        ),
        (
            lambda **o: qm.sensitivities(sde, "x^2 + sin(x)/9", "x", steps=1, **o),
            [qm.control("x^2", cost=0.01)],
            1 + math.cos(0.5) * math.exp(-0.5) / 9,
        ),
    ]:
        controlled = call(controls=controls, **plain)
        assert_covers(controlled, truth)
        assert controlled.evaluations <= 20_000
        assert np.ptp(controlled.interval) < 0.7 * np.ptp(call(**plain).interval)


def test_a_conditional_mean_takes_paths_until_it_meets_a_tolerance():
    sde, points = qm.SDE({"x": 0}, 0, 1, 1), np.random.default_rng(1).normal(0, 0.5**0.5, 500)
    fit = qm.conditional(sde, "x > 0", 0.5, steps=4, atol=0.01, rng=1)
    assert fit.evaluations > 4096
    assert np.sqrt(np.mean((fit(points) - stats.norm.cdf(points * 2**0.5)) ** 2)) < 0.01
    with pytest.warns(qm.AccuracyWarning, match="tolerance was not met"):
        capped = qm.conditional(sde, "x > 0", 0.5, steps=4, atol=1e-5, budget=15_000, rng=1)
    assert capped.evaluations <= 15_000


@pytest.mark.parametrize("seed", range(6))
def test_a_control_that_agrees_on_the_whole_pilot_is_still_told_apart(seed):
    box = qm.blackbox(lambda a, b: np.exp(0.3 * a + 0.4 * b), vectorized=True)
    cheap = [qm.control("1.03*exp(0.3*a + 0.4*b)", cost=0.001)]
    inputs = dict.fromkeys("ab", NORMAL)
    chance = qm.probability(box, inputs, above=2, controls=cheap, rtol=0.03, rng=seed)
    assert_covers(chance, stats.norm.sf(2 * math.log(2)))


def test_a_regression_that_runs_out_of_time_keeps_its_best_basis_so_far(monkeypatch):
    monkeypatch.setattr(pcv_auto, "_SEARCH", pcv_auto.Search(share_of_time=0))
    x = np.random.default_rng(1).uniform(size=200_000)
    with pytest.warns(qm.AccuracyWarning, match="before every basis was tried"):
        fit = qm.regress(x, np.sin(9 * x), controls=np.sin(1e6 * x), max_seconds=600)
    assert fit.size == 1
