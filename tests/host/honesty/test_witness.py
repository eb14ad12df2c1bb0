"""A technique that changes the answer is dropped, and one that sees more than a sample is not."""

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from faulty import CALLS, FAULTS, Biased, tried
from quietmc._diffusion.grid import stability
from quietmc._graph.reading.tracer import TracedTable
from quietmc._multilevel import estimator
from quietmc._stopping.bounds import BoundEstimates
from support import assert_covers, ready_asset

WRONG = [(technique, call) for technique, calls in FAULTS.items() for call in calls]


@pytest.mark.parametrize(("technique", "call"), WRONG, ids=str)
def test_a_wrong_technique_is_dropped_and_the_answer_is_right(technique, call):
    result, is_dropped = tried(technique, call, seed=1)
    assert is_dropped
    assert_covers(result, CALLS[call][1])


@pytest.mark.parametrize("call", ["integrate", "expect", "a black box"])
def test_a_budget_holds_though_a_technique_is_dropped(call):
    result, is_dropped = tried(Biased(), call, seed=1, budget=8192)
    assert is_dropped
    assert result.evaluations <= 8192
    assert_covers(result, CALLS[call][1])


def test_only_the_guilty_technique_is_dropped():
    result, _ = tried(Biased(), "expect", seed=1)
    assert result.details["why"].count("dropped, since") == 1
    assert "coupled step sizes" in result.details["sampling"]


def test_a_summary_says_what_was_checked():
    greeks = qm.sensitivities(ready_asset(), "max(s - 100, 0)", "s", rng=1)
    line = " ".join(greeks.summary().split())
    assert all(words in line for words in ("round-off", "range", "plain samples", "a difference"))
    assert "checked" not in qm.integrate("x", "normal(0, 1)", algorithm="plain").summary()


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_outcome_that_only_a_technique_sees_raises_no_alarm(seed):
    inputs = qm.iid("normal(0, 1)", 16)
    result = qm.integrate("sum(x)/4 + 1e8*(sum(x) > 20)", inputs, rtol=1e-3, rng=seed)
    assert_covers(result, 1e8 * stats.norm.sf(5))
    sde = qm.SDE({"x": 0, "v": 1}, {"v": "0.001*sin(v)"}, {"x": "1 + 0.001*(v - 1)"}, 1)
    result = qm.expect(sde, "x + 1e8*(x > 5)", rtol=0.01, rng=seed)
    assert_covers(result, 1e8 * stats.norm.sf(5), slack=1e-3)
    assert "dropped, since" not in result.details["why"]


def is_safe(result, truth, resolution):
    return not result.converged or np.all(np.abs(result.value - truth) < resolution)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize("seed", range(6))
def test_it_alone_catches_levels_that_blow_up(monkeypatch, seed):
    monkeypatch.setattr(estimator, "blown_up", lambda *_: 0)
    monkeypatch.setattr(stability, "stable_steps_at", lambda process, *_: process.least_steps)
    caps = {"rng": seed, "max_seconds": 5}
    cubic = qm.SDE({"x": 1}, "-x - x^3", "1", 2)
    assert is_safe(qm.expect(cubic, "x^2", atol=0.01, **caps), 0.289715, 0.1)
    spring = qm.SDE({"x": 0, "v": 0}, ["v", "-x - v"], {"v": 1}, 40 + 10 * seed)
    assert is_safe(qm.expect(spring, "x^2", rtol=0.01, **caps), 0.5, 0.2)


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_it_alone_catches_a_derivative_that_is_lost_in_a_callable(monkeypatch):
    def payoff(s, pv, t, df):
        return pv + df(t) * s

    def as_a_number(table, time):
        return np.interp(time, table.axes[0], table._table.values)

    monkeypatch.setattr(TracedTable, "__call__", as_a_number)
    curve = {"df": qm.table([1, 2, 5], [0.97, 0.94, 0.85])}
    coupon = qm.event(dates=[1], set={"pv": "pv + 5*df(t)"})
    sde = qm.SDE({"s": 100, "pv": 0}, None, {"s": "0.2*s"}, 2, parameters=curve, events=[coupon])
    result = qm.sensitivities(sde, payoff, "df", atol=0.1, rng=1)
    assert is_safe(result, [5, 100, 0], 5)
    assert "along paths: dropped, since" in result.details["why"]


def test_a_bracket_outside_the_range_of_any_policy_is_doubted(monkeypatch):
    usual = BoundEstimates.of

    def lowered(*arguments, **options):
        bounds = usual(*arguments, **options)
        return bounds._replace(centres=bounds.centres - 3, ends=bounds.ends - 3)

    monkeypatch.setattr(BoundEstimates, "of", lowered)
    sde = qm.SDE({"s": 36.0}, "0.06*s", "0.2*s", 1)
    with pytest.warns(qm.AccuracyWarning, match="failed a check"):
        qm.optimal_stopping(sde, "max(40 - s, 0)", dates=10, rate=0.06, rng=1)
