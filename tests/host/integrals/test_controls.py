"""Users' own controls, with known means and as cheaper models."""

import math

import numpy as np
import pytest

import quietmc as qm
from support import CALL, assert_covers, call_price, ready_asset

UNIT = dict.fromkeys("ab", "uniform(0, 1)")
PLAIN = {"algorithm": "plain", "rng": 1}
#: The mean of `fine`.
TRUTH = 1 / 3 + 0.02 * (1 - math.cos(40)) / 40


def coarse(a, b):
    return np.abs(a - b)


def fine(a, b):
    return coarse(a, b) + 0.02 * np.sin(40 * a)


def half_width(result):
    return result.interval[1] - result.value


def test_a_known_mean_gives_the_variance_of_the_regression():
    result = qm.integrate(
        "exp(x)", "uniform(0, 1)", controls=[qm.control("x", mean=0.5)], budget=40_000, **PLAIN
    )
    assert_covers(result, math.e - 1)
    slope, variance = 18 - 6 * math.e, (math.e**2 - 1) / 2 - (math.e - 1) ** 2
    assert result.details["weights"] == pytest.approx([slope], rel=0.01)
    (samples,) = result.details["samples_by_level"]
    assert result.stderr**2 * samples == pytest.approx(variance - slope**2 / 12, rel=0.05)


def test_cheap_models_are_counted_at_their_cost_and_come_near_the_best_split():
    counts = {"fine": 0, "coarse": 0}

    def counted(name, f):
        return qm.blackbox(
            lambda a, b: counts.update({name: counts[name] + len(a)}) or f(a, b), True
        )

    controls = [qm.control(counted("coarse", coarse), cost=0.001)]
    result = qm.integrate(counted("fine", fine), UNIT, controls=controls, budget=2000, **PLAIN)
    assert_covers(result, TRUTH)
    assert result.evaluations <= 2000
    assert counts["fine"] + 0.001 * counts["coarse"] == pytest.approx(result.evaluations, abs=8)
    best = (0.02 / math.sqrt(2) + math.sqrt(0.001 / 18)) / math.sqrt(2000)
    assert result.stderr < 1.15 * best


@pytest.mark.parametrize("tolerance", [{"atol": 1e-4}, {"rtol": 3e-4}])
def test_a_hierarchy_meets_a_tolerance(tolerance):
    controls = [
        qm.control("(a - b)^2", cost=1e-5),
        qm.control(coarse, cost=0.01),
        qm.control("a", mean=0.5),
    ]
    result = qm.integrate(fine, UNIT, controls=controls, rng=1, **tolerance)
    assert_covers(result, TRUTH)
    assert half_width(result) <= 1.01e-4


def test_a_useless_model_is_dropped():
    result = qm.integrate(
        "sin(a)", UNIT, controls=[qm.control("b", cost=0.5)], budget=4000, **PLAIN
    )
    assert result.details["weights"] == [0]


def test_each_output_has_its_own_weights():
    controls = qm.control(["a", "b"], mean=[0.5, 0.5])
    result = qm.integrate(
        ["2*a + b/100", "-b + a/100"], UNIT, controls=controls, budget=4000, **PLAIN
    )
    assert_covers(result, [1.005, -0.495])
    assert result.details["weights"] == [pytest.approx([2, -1], abs=0.01)]


def test_a_mean_that_the_samples_contradict():
    with pytest.warns(qm.AccuracyWarning, match=r"controls\[0\] was stated as 0.501"):
        result = qm.integrate(
            "exp(a)", UNIT, controls=[qm.control("a", mean=0.501)], budget=4000, rng=1
        )
    assert not result.converged


def test_a_call_controls_a_dearer_payoff_on_paths():
    payoff = qm.blackbox(lambda s: math.exp(-0.05) * np.maximum(s - 105, 0), vectorized=True)
    options = {"steps": 1, "scheme": "exact", "budget": 20_000, **PLAIN}
    result = qm.expect(
        ready_asset(), payoff, controls=[qm.control(CALL, mean=call_price(100))], **options
    )
    assert_covers(result, call_price(100, 105))
    assert result.stderr < qm.expect(ready_asset(), payoff, **options).stderr / 5


def test_the_bias_of_the_steps_stays_inside_the_interval():
    sde = qm.SDE({"x": 0.0}, "-sin(x)*cos(x)^3", "cos(x)^2", horizon=1.0)
    result = qm.expect(
        sde, "cos(x) + 3*sin(2*x)", controls=[qm.control("x", mean=0)], atol=1e-3, rng=1
    )
    assert_covers(result, 0.78964, slack=1e-5)
    assert result.bias is not None


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (lambda: [qm.control("a")], "known mean"),
        (lambda: ["a"], "qm.control"),
        (lambda: [qm.control(["a", "b"], mean=[0.5, 0.5])], "one output"),
        (lambda: [qm.control("a", cost=30)], "budget must be at least"),
        (lambda: [qm.control("z", mean=0)], r"controls\[0\]"),
    ],
)
def test_refusals(controls, message):
    with pytest.raises(qm.InputError, match=message):
        qm.integrate("a", UNIT, controls=controls(), budget=100)


def test_a_model_that_was_never_seen_to_differ():
    box = qm.blackbox(lambda a, b: coarse(a, b) + (a > 1 - 1e-9))
    with pytest.warns(qm.AccuracyWarning) as caught:
        qm.integrate(box, UNIT, controls=[qm.control(coarse, cost=0.01)], budget=60, rng=1)
    assert any("agreed on all" in str(own.message) for own in caught)
