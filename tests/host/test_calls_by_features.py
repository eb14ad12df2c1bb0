"""Every call on paths with every feature and run option is right, or is refused with its reason.

The state is a Brownian motion, so each feature leaves it a law in closed form.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import quietmc as qm
from quietmc.kit import Program
from support import assert_covers

PAYOFF, LEVEL, CHANCE = "max(x, 0)", 0.5, 0.9


def beyond_freely(level, start, time):
    return stats.norm.sf(level, start, time**0.5)


def beyond_with_jumps(level, start, time):
    counts = np.arange(20)
    return stats.poisson.pmf(counts, time) @ beyond_freely(level, start + counts / 2, time)


def beyond_before_wall(level, start, time):
    return beyond_freely(level, start, time) - beyond_freely(level, -2 - start, time)


def mean(beyond, start=0.0, time=1.0, level=0.0):
    return integrate.quad(beyond, level, 15, args=(start, time))[0]


def quantile(beyond, time):
    return optimize.brentq(lambda level: beyond(level, 0, time) - (1 - CHANCE), 0, 15)


def at_zero(fit, **others):
    """A regression's value at a point, as an interval."""
    value, stderr = fit(x=0.0, **others), fit.stderr(x=0.0, **others)
    return value - 2 * stderr, value + 2 * stderr


#: Each call takes the SDE, the payoff and options. Its truth takes the law's tail and the time.
CALLS = {
    "expect": (qm.expect, lambda law, time: mean(law, time=time)),
    "sensitivities": (
        lambda sde, f, **options: qm.sensitivities(sde, f, "x", **options),
        lambda law, time: (mean(law, 1e-4, time) - mean(law, -1e-4, time)) / 2e-4,
    ),
    "prepare": (
        lambda sde, f, **options: qm.prepare(sde, f, {"x": 0.11}, **options)(x=0.05),
        lambda law, time: mean(law, 0.05, time),
    ),
    "probability": (
        lambda sde, f, **options: qm.probability(f, sde, above=LEVEL, **options),
        lambda law, time: law(LEVEL, 0, time),
    ),
    "quantile": (lambda sde, f, **options: qm.quantile(f, sde, CHANCE, **options), quantile),
    "shortfall": (
        lambda sde, f, **options: qm.shortfall(f, sde, CHANCE, **options),
        lambda law, time: (q := quantile(law, time)) + mean(law, 0, time, q) / (1 - CHANCE),
    ),
    "parametric": (
        lambda sde, f, **options: qm.parametric(f, sde, {"x": (-0.2, 0.3)}, **options)(x=0.1),
        lambda law, time: mean(law, 0.1, time),
    ),
    # The payoff is a submartingale, so it is best to wait.
    "optimal_stopping": (
        functools.partial(qm.optimal_stopping, dates=2),
        lambda law, time: mean(law, time=time),
    ),
    "conditional": (
        functools.partial(qm.conditional, date=0.5),
        lambda law, time: mean(law, time=time - 0.5),
    ),
}


class Feature(NamedTuple):
    options: dict = {}  # noqa: RUF012 - it is never changed
    events: tuple = ()
    law: object = beyond_freely
    payoff: object = PAYOFF
    times: tuple = (1.0,)
    vectors: dict = {}  # noqa: RUF012 - it is never changed


FEATURES = {
    "jumps": Feature(events=(qm.event(rate=1, set={"x": "x + 0.5"}),), law=beyond_with_jumps),
    "a wall": Feature(events=(qm.event(when="x <= -1", stop=True),), law=beyond_before_wall),
    "a callback": Feature(payoff=qm.blackbox(lambda x: np.maximum(x, 0), vectorized=True)),
    "several payoffs": Feature(payoff=[PAYOFF, "(x + abs(x))/2"], times=(1.0, 1.0)),
    "named payoffs": Feature(payoff={"a": PAYOFF, "b": "(x + abs(x))/2"}, times=(1.0, 1.0)),
    "rows": Feature(payoff=qm.payoff("max(n*x, 0)/n", data={"n": [1, 2]}), times=(1.0, 1.0)),
    "own dates": Feature(payoff=qm.payoff(PAYOFF, at=[0.75, 1]), times=(0.75, 1.0)),
    "a vector state": Feature(payoff="max(x + sum(u) - u[0] - u[1], 0)", vectors={"u": [1, 2]}),
    "at": Feature({"at": [0.75, 1]}, times=(0.75, 1.0)),
    "controls": Feature({"controls": [qm.control("x", mean=0)]}),
    "atol": Feature({"atol": 0.02, "budget": None}),
    "rtol": Feature({"rtol": 0.03, "budget": None}),
    "budget": Feature({"budget": 9000}),
    "max_seconds": Feature({"max_seconds": 60}),
    "confidence": Feature({"confidence": 0.99}),
    "progress": Feature({"progress": lambda record: None}),
}
#: The cells that are refused, each with the reason and words of the error.
REFUSED = {
    ("parametric", "controls"): ("its snapshots are its controls", "no option 'controls'"),
    ("prepare", "controls"): ("a known mean holds at one value alone", "no option 'controls'"),
    ("optimal_stopping", "controls"): ("a mean at the horizon is none at a stop", "no option"),
    ("conditional", "controls"): ("they would need a mean given each state", "no option"),
    ("parametric", "at"): ("a family has one horizon", "no option 'at'"),
    ("optimal_stopping", "at"): ("its dates are when it may stop", "no option 'at'"),
    ("conditional", "at"): ("its date is what is known", "no option 'at'"),
    **{
        ("optimal_stopping", name): ("each has its own policy", "one payoff")
        for name in ("several payoffs", "named payoffs", "rows")
    },
    ("conditional", "own dates"): ("its date is what is known", "no at or path"),
    ("optimal_stopping", "own dates"): ("its dates are when it may stop", "no at or path"),
}


def solved(call, feature, **options):
    start = {"x": 0, **feature.vectors}
    sde = qm.SDE(start, diffusion={"x": 1}, horizon=1, events=list(feature.events))
    options = (
        {"budget": 2048 if call == "conditional" else 2**16, "rng": 1} | feature.options | options
    )
    return CALLS[call][0](sde, feature.payoff, **options)


def interval_of(call, result, **others):
    return np.array(at_zero(result, **others) if call == "conditional" else result.interval)


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize("call", CALLS)
def test_a_cell_is_right_or_refused(call, name):
    feature = FEATURES[name]
    if (call, name) in REFUSED:
        with pytest.raises(qm.InputError, match=REFUSED[call, name][1]):
            solved(call, feature)
        return
    result, truths = solved(call, feature), [CALLS[call][1](feature.law, t) for t in feature.times]
    if call == "conditional":
        low, high = interval_of(call, result, **feature.vectors)
        # Twice the interval is four standard errors to each side.
        assert np.all(np.abs((low + high) / 2 - truths) < high - low)
        return
    assert result.converged
    assert_covers(result, np.reshape(truths, np.shape(result.value)), slack=1e-7)
    if tolerance := feature.options.get("atol") or feature.options.get("rtol", 0) * truths[0]:
        assert np.ptp(result.interval) / 2 < 1.1 * tolerance


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments, **keywords):
        self.tasks += 1
        return super().submit(*arguments, **keywords)


@pytest.mark.parametrize("name", ["jumps", "a wall", "a callback"])
@pytest.mark.parametrize("call", CALLS)
def test_workers_an_executor_and_a_checkpoint_change_no_bit(call, name, tmp_path, monkeypatch):
    # Small jobs are quicker done than sent, and would all stay at home.
    monkeypatch.setattr("quietmc._runtime.runner._LEAST_WORK", 0)
    feature, file = FEATURES[name], tmp_path / "run"
    with Counting(2) as executor:
        ways = [{"workers": 1}, {"workers": 2}, {"executor": executor}, *[{"checkpoint": file}] * 2]
        first, *others = (interval_of(call, solved(call, feature, **way)) for way in ways)
    assert all(np.array_equal(first, other) for other in others)
    assert executor.tasks


@pytest.mark.parametrize("name", ["jumps", "a wall", "a callback"])
@pytest.mark.parametrize("call", CALLS)
def test_an_executor_gets_the_samples_of_every_phase(call, name, monkeypatch):
    kept_at_home, job = [], Program.job

    def spy(program, samples, *arguments, **keywords):
        if samples.count and not samples.runner and any(stage.draws for stage in program.stages):
            kept_at_home.append(samples.count)
        return job(program, samples, *arguments, **keywords)

    # A model's queries come after its call, and are made where they are asked for.
    solve = functools.partial(qm.parametric, parameters={"x": (-0.2, 0.3)})
    if call == "parametric":
        monkeypatch.setitem(CALLS, call, (solve, None))
    monkeypatch.setattr(Program, "job", spy)
    with Counting(2) as executor:
        solved(call, FEATURES[name], executor=executor)
    assert kept_at_home == []
