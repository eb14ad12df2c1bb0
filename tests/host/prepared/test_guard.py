"""A prepared problem says so where its plan does not hold, and refuses what it cannot follow."""

import warnings

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc import kit
from support import CALL, assert_covers, black_scholes


def assert_doubted(price, words, **values):
    with pytest.warns(qm.AccuracyWarning) as caught:
        assert not price(**values).converged
    assert any(words in str(warning.message) for warning in caught)


def test_a_missed_tolerance_names_the_way_out():
    price = qm.prepare(black_scholes(), "s", "vol", algorithm="plain", steps=1, atol=0.5, rng=1)
    assert price().converged
    assert_doubted(price, "Prepare the problem again", vol=0.8)


def test_steps_that_are_all_too_long_are_seen_though_the_payoff_is_bounded():
    sde = qm.SDE({"x": 1, "v": 0}, ["v", "-w^2*x"], {"v": 0.01}, 1, parameters={"w": 1})
    price = qm.prepare(sde, "tanh(x)^2", "w", budget=2**13, rng=1)
    assert_doubted(price, "they need over", w=200)


def test_a_start_beyond_a_barrier_is_seen():
    path = {"alive": qm.functional("barrier", of="s", low=90)}
    price = qm.prepare(black_scholes(), f"alive*{CALL}", "s", path=path, budget=2**13, rng=1)
    assert price(s=110).converged
    assert_doubted(price, "does not hold", s=85)


def test_far_values_are_measured_from_the_first_values_that_were_given():
    sde = qm.SDE({"v": 0.01}, "1 - v", "0.1*sqrt(v)", 1, bounds={"v": (0, None)})
    assert_covers(qm.prepare(sde, "v", {"v": 2}, budget=4096, rng=1)(v=1), 1)


def test_jumps_that_become_too_rare_are_seen():
    shock = qm.event(rate="h", set={"x": "x + 100"})
    sde = qm.SDE({"x": 0}, 0, 1, 1, parameters={"h": 1}, events=[shock])
    assert_doubted(qm.prepare(sde, "x", "h", budget=4096, rng=1), "too few", h=1e-5)


def test_a_technique_that_holds_only_at_the_first_values_is_caught():
    class Centred(kit.Technique):
        name, phase = "centred", kit.Phase.REPLICATE

        def offers(self, simulation, pilot):
            mean = float(pilot.values(simulation).mean())
            halved = [(f + mean) / 2 for f in simulation.outputs]
            yield kit.Offer(simulation.paying(halved), "half way", "surely")

    auto = qm.algorithm("auto", techniques=[Centred()])
    price = qm.prepare(qm.SDE({"x": 10}, 0, 1, 1), "x", "x", algorithm=auto, budget=4096, rng=1)
    assert_doubted(price, "plain samples put a mean", x=12)


@pytest.mark.parametrize("call", ["prepare", "sensitivities"])
def test_a_power_that_starts_at_one_half_is_not_taken_for_a_square_root(call):
    sde = qm.SDE({"v": 4}, "4 - v", "0.5*v^p", 1, bounds={"v": (0, None)}, parameters={"p": 0.5})

    def at(p):
        moved = qm.SDE({"v": 4}, "4 - v", f"0.5*v^{p}", 1, bounds={"v": (0, None)})
        return qm.expect(moved, "v^2", atol=2e-3, rng=1).value

    if call == "prepare":
        assert_covers(qm.prepare(sde, "v^2", "p", atol=0.02, rng=1)(p=0.6), at(0.6), slack=2e-3)
    else:
        result = qm.sensitivities(sde, "v^2", "p", atol=0.02, rng=1)
        assert_covers(result, (at(0.55) - at(0.45)) / 0.1, slack=0.04)


def test_a_callable_that_does_not_take_a_name_is_warned_of_on_every_call():
    sde = qm.SDE({"x": 0}, 0, lambda t, x: 0.2 + 0 * x, 1, parameters={"vol": 0.2})
    with pytest.warns(qm.AccuracyWarning, match="must take it"):
        price = qm.prepare(sde, "x^2", "vol", rng=1)
    assert_doubted(price, "must take it", vol=0.3)


@pytest.fixture(scope="module")
def price():
    sde = qm.model("heston", spot=100, variance=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.5)
    return qm.prepare(sde, CALL, ["v", "rho"], budget=2048, rng=1)


@pytest.mark.parametrize(
    ("arguments", "named", "words"),
    [
        ([], {"rho": -1.2}, "correlation"),
        ([], {"v": -0.01}, "within its bounds"),
        ([], {"v": np.nan}, "finite"),
        ([], {"v": [0.1, 0.2]}, "number"),
        ([], {"roh": 0.1}, "Did you mean 'rho'"),
        ([], {"kappa": 1}, "among the names in vary"),
        ([[0.1]], {}, "must be 2 numbers"),
        ([[0.1, np.inf]], {}, "finite"),
    ],
)
def test_bad_values_are_refused(price, arguments, named, words):
    for call in (price, price.sensitivities):
        with pytest.raises(qm.InputError, match=words):
            call(*arguments, **named)


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ([], {}, "list of different names"),
        (["a", "a"], {}, "list of different names"),
        ([("a", "a")], {}, "list of different names"),
        ("k", {}, "give vary as a dict"),
        ({"k": 1}, {}, "the payoff does not use it"),
        ({"a": "one"}, {}, "a must be a finite number"),
        ("switch", {}, "fixed steps cannot follow"),
        ("a", {"algorithm": "towering"}, "cannot be prepared"),
    ],
)
def test_bad_requests_are_refused(vary, options, words):
    sde = qm.SDE({"x": 0}, "a*(t > switch)", 1, 1, parameters={"a": 1, "switch": 0.4})
    with pytest.raises(qm.InputError, match=words):
        qm.prepare(sde, "x", vary, **options)


HESTON = qm.model("heston", spot=100, variance=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.5)
REVERTING = qm.model("ornstein-uhlenbeck", start=0, kappa=1, theta=0, vol=1)
PAIR = qm.model("black-scholes", spot=[100, 100], vol=[0.2, 0.3], correlation=0.3)


@pytest.mark.parametrize(
    ("sde", "payoff", "values"),
    [
        (HESTON, CALL, {"rho": -1}),
        (HESTON, CALL, {"v": 0}),
        (REVERTING, "x^2", {"kappa": 0}),
        (REVERTING, "x^2", {"kappa": 1e-12}),
        (PAIR, "max(s1 - s2, 0)", {"rho": 1}),
    ],
)
def test_derivatives_on_an_edge_say_so(sde, payoff, values):
    price = qm.prepare(sde, payoff, list(values), budget=2**13, rng=1)
    assert price.sensitivities().converged
    assert_doubted(price.sensitivities, "on an edge", **values)


def test_derivatives_share_the_doubts_of_their_value():
    price = qm.prepare({"x": "poisson(3)"}, "max(x - k, 0)", {"k": 2.5}, budget=2**14, rng=1)
    assert_doubted(price.sensitivities, "nothing was seen", k=15.5)


def test_far_draws_are_tried_again_at_far_values():
    claims = qm.event(rate=5, draw={"u": "uniform(0, 1)"}, set={"x": "x + u + big*(u < c)"})
    sde = qm.SDE({"x": 0}, horizon=1, parameters={"c": 0.5, "big": 1}, events=[claims])
    price = qm.prepare(sde, "x", ["c", "big"], budget=1024, rng=1)
    assert_covers(price(c=1e-5, big=1e5), 7.5)


def test_a_closed_form_stays_exact_at_other_values():
    inputs = {"r": "normal(5, 1)", "s": "normal(3, 1)"}
    chance = qm.prepare(inputs, "r < s", "r.mean", budget=2**14, rng=1)
    assert chance(r_mean=6).value == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=1e-9)
    assert chance.sensitivities().value == pytest.approx([-stats.norm.pdf(2**0.5) / 2**0.5])


def test_a_power_can_start_whole():
    moment = qm.prepare({"x": "normal(0, 1)"}, "abs(x)^p", {"p": 2}, budget=2**14, rng=1)
    assert_covers(moment(p=1), (2 / np.pi) ** 0.5)
    assert_covers(moment.sensitivities(), [1 - (np.euler_gamma + np.log(2)) / 2])


def test_a_ready_model_keeps_its_limits():
    jumps = {"intensity": 1, "up_chance": 0.4, "up_rate": 10, "down_rate": 5}
    price = qm.prepare(
        qm.model("kou", spot=100, vol=0.2, **jumps), CALL, "up_rate", budget=2048, rng=1
    )
    with pytest.raises(qm.InputError, match="up_rate must be greater than 1"):
        price(up_rate=0.5)


@pytest.mark.parametrize(
    ("inputs", "vary", "words"),
    [
        ({"x": "normal(0, 1)", "c": 2.0}, {"c": 2}, "got the input 'c'"),
        ({"x": qm.iid("normal(0, 1)", 2)}, {"c": 2}, "a law of its own"),
        ("normal(0, 1)", {"c": 2}, "a dict with a law"),
        ({"x": "normal(0, 1)"}, "x.men", "vary must name"),
    ],
)
def test_inputs_that_cannot_vary_are_refused(inputs, vary, words):
    with pytest.raises(qm.InputError, match=words):
        qm.prepare(inputs, "c", vary)


def test_changing_an_array_afterwards_changes_nothing():
    tied, start, dates, strikes = np.eye(2) / 2 + 0.5, np.zeros(2), np.array([0.5, 1]), np.ones(2)
    reset = qm.event(dates=dates, set={"x": "x/2"})
    sde = qm.SDE({"x": start}, 0, "vol", 1, correlation=tied, parameters={"vol": 1}, events=[reset])
    book = qm.payoff("k*sum(x)^2", data={"k": strikes}, at=dates)
    price = qm.prepare(sde, book, "vol", budget=2048, rng=1)
    before = price(vol=2).value
    for array in (tied, dates, strikes):
        array /= 2
    start += 1
    assert price(vol=3).converged
    assert np.array_equal(price(vol=2).value, before)


def drifting(drift, **parameters):
    return qm.SDE({"x": 0}, drift, 1, 1, parameters=parameters)


@pytest.mark.parametrize("drift", ["max(t - m, 0)", "abs(t - m)", "curve(m + t)"])
def test_a_kink_that_moves_in_time_is_refused_unless_the_steps_are_given(drift):
    sde = drifting(drift, m=0.5, curve=qm.table([0, 1, 2], [0, 1, 5]))
    with pytest.raises(qm.InputError, match="jumps or bends"):
        qm.prepare(sde, "x", "m")
    assert qm.prepare(sde, "x", "m", steps=8, rng=1)(m=0.4).converged


@pytest.mark.parametrize(
    ("drift", "first", "values"),
    [
        ("0.02*exp(-((t - m)/0.002)^2)/0.002", {"m": 1.2}, {"m": 0.93}),
        ("0.02*exp(-((t - m)/w)^2)/w", {"m": 0.5, "w": 0.1}, {"m": 0.52, "w": 0.0005}),
        ("max(t - m, 0)", {"m": 1.2}, {"m": 0.99}),
    ],
)
def test_a_feature_that_comes_between_the_steps_is_seen(drift, first, values):
    price = qm.prepare(drifting(drift, **first), "x", list(first), budget=2**14, rng=1)
    assert_doubted(price, "does not hold", **values)


def test_a_root_that_smoothing_lacks_joins_the_interval():
    chance = qm.prepare({"x": "normal(0, 1)"}, "q*x^3 + x > 0.5", {"q": 0.1}, budget=2**14, rng=1)
    low, middle, high = stats.norm.cdf(np.sort(np.roots([-0.05, 0, 1, -0.5]).real))
    assert_covers(chance(q=-0.05), low + high - middle)
    assert_doubted(chance.sensitivities, "its smoothing misses", q=-0.2)


@pytest.mark.parametrize("values", [{"b": -1}, {"a": 1.01, "b": -1, "c": 5}])
def test_a_line_that_no_longer_crosses_its_jump_is_seen(values):
    inputs = dict.fromkeys("xy", "normal(0, 1)")
    chance = qm.prepare(inputs, "a*x + b*y > c", dict.fromkeys("abc", 1), budget=2**14, rng=1)
    assert chance.sensitivities(b=1.2).converged
    assert_doubted(chance.sensitivities, "its smoothing misses", **values)


def test_first_values_on_an_edge_do_not_spoil_derivatives_away_from_it():
    price = qm.prepare(qm.SDE({"x": 1}, "-k*x", 1, 1, parameters={"k": 0}), "x", "k", rng=1)
    assert_covers(price.sensitivities(k=0.5), [-np.exp(-0.5)], slack=1e-12)


@pytest.mark.parametrize("a", [0.2, 0.12, -0.1])
def test_a_root_that_is_a_little_out_of_place_joins_the_interval(a):
    def truth(a, k=1):
        between = np.ptp(stats.norm.cdf(np.roots([a, 1, -k])))
        return 1 - between if a > 0 else between

    first = {"a": 0, "k": 1}
    chance = qm.prepare({"x": "normal(0, 1)"}, "a*x^2 + x > k", first, budget=2**14, rng=1)
    assert_covers(chance(a=a), truth(a))
    rises = [truth(a + 1e-5) - truth(a - 1e-5), truth(a, 1 + 1e-5) - truth(a, 1 - 1e-5)]
    assert_covers(chance.sensitivities(a=a), np.divide(rises, 2e-5))


def test_a_rare_loss_that_a_small_move_brings_in_joins_the_interval():
    inputs = {"load": "gumbel(100, 8)", "strength": "weibull(10, 300)"}
    cost = qm.prepare(inputs, "d + 1e5*(load > d*strength)", {"d": 1.5}, budget=2**14, rng=1)
    load, strength = stats.gumbel_r(100, 8), stats.weibull_min(10, scale=300)
    assert_covers(cost(d=1.05), 1.05 + 1e5 * load.expect(lambda x: strength.cdf(x / 1.05)))


def test_a_start_that_varies_leaves_its_formula_behind():
    sde = qm.SDE({"s": "spot", "last": "spot"}, {"s": 1}, {"s": 0}, 1, parameters={"spot": 100})
    ends = qm.prepare(sde, ["s", "last"], ["spot", "last"], rng=1)
    assert ends(spot=150).value == pytest.approx([151, 100])
    assert ends(last=150).value == pytest.approx([101, 150])
    assert ends.sensitivities().value == pytest.approx(np.eye(2))
    assert qm.prepare(sde, "last", {"spot": 90}, rng=1)().value == pytest.approx(90)


@pytest.mark.parametrize("size", [250, 210])
def test_a_derivative_allows_for_the_far_tail_too(size):
    inputs = {"x": "gumbel(100, 8)", "y": "normal(1, 0.1)"}
    cost = qm.prepare(inputs, "A*y + 1e6*max(x - A, 0)", {"A": 250}, rtol=0.01, rng=1)
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        assert_covers(cost.sensitivities(A=size), [1 - 1e6 * stats.gumbel_r.sf(size, 100, 8)])


@pytest.mark.parametrize("seed", range(4))
def test_a_model_that_is_not_exact_puts_no_bias_into_a_derivative(seed):
    paid = qm.prepare({"x": "exponential(1)"}, "min(x, L)", {"L": 3}, rtol=0.01, rng=seed)
    assert_covers(paid.sensitivities(), [np.exp(-3)])
    sold = qm.prepare({"x": "uniform(50, 150)"}, "5*min(x, q) - 3*q", {"q": 130}, atol=0.01, rng=1)
    assert_covers(sold.sensitivities(q=145), [-2.75])
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        assert_covers(sold.sensitivities(q=157), [-3])


def test_a_limit_that_no_sample_reaches_is_warned_of():
    wall = qm.event(dates=4, set={"x": "min(x, cap)"})
    sde = qm.SDE({"x": 0}, 0, 1, 1, parameters={"cap": 6}, events=[wall])
    price = qm.prepare(sde, "x", "cap", algorithm="sobol", budget=2**12, rng=1)
    assert_doubted(price.sensitivities, "is 0 on all")


@pytest.mark.parametrize("seed", range(4))
def test_a_tilt_may_take_a_draw_past_the_last_rank_below_one(seed):
    inputs = {"x": "gumbel(100, 8)"}
    cost = qm.prepare(inputs, "A + 1e4*max(x - A, 0)", {"A": 225}, rtol=0.01, rng=seed)
    assert_covers(cost(), 225 + 8e4 * np.exp(-125 / 8))
