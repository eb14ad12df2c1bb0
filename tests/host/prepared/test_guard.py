"""A prepared problem says so where its plan does not hold, and refuses what it cannot follow."""

import numpy as np
import pytest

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
        ({"a": "one"}, {}, "first value of a"),
        ("switch", {}, "fixed steps cannot follow"),
        ("a", {"algorithm": "towering"}, "cannot be prepared"),
    ],
)
def test_bad_requests_are_refused(vary, options, words):
    sde = qm.SDE({"x": 0}, "a*(t > switch)", 1, 1, parameters={"a": 1, "switch": 0.4})
    with pytest.raises(qm.InputError, match=words):
        qm.prepare(sde, "x", vary, **options)
