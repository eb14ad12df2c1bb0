"""Poisson events, against series, matrix exponentials and moment equations."""

import math

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc.kit import Chain, IidTally, Process, Run, dynamics_of, fn, variable
from support import CALL, assert_covers, assert_within, merton, merton_price

COUNT = {"n": "n + 1"}


def counter(rate, horizon=1.0, **more):
    return qm.SDE({"n": 0}, horizon=horizon, events=[qm.event(rate=rate, set=COUNT)], **more)


def hawkes():
    """Its mean intensity is 2 - exp(-t)."""
    excite = qm.event(rate="l", set={"l": "l + 1", **COUNT})
    return qm.SDE({"l": 1, "n": 0}, {"l": "2*(1 - l)"}, horizon=2, events=[excite])


HAWKES_COUNT = 3 + math.exp(-2)
KOU = {"vol": 0.16, "intensity": 1, "up_chance": 0.4, "up_rate": 10, "down_rate": 5}
BATES = {"variance": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.7}
BATES |= {"intensity": 0.5, "jump_mean": -0.1, "jump_sd": 0.15}


@pytest.mark.parametrize(
    ("name", "options", "price"),
    [
        ("merton", {"vol": 0.2, "intensity": 1, "jump_mean": -0.1, "jump_sd": 0.15}, 12.761289),
        ("kou", KOU, 12.432540),
        ("bates", BATES, 11.668165),
    ],
)
def test_ready_models_match_their_fourier_prices(name, options, price):
    sde = qm.model(name, spot=100, rate=0.05, **options)
    assert_covers(qm.expect(sde, [CALL, "s"], rtol=2e-3, rng=1), [price, 100 * math.exp(0.05)])


@pytest.mark.parametrize("mean", [0.3, 4, 300])
def test_counts_in_two_windows_are_independent_and_poisson(mean):
    paths = qm.simulate(counter(2 * mean), steps=2, paths=20_000, rng=1)[..., 0]
    early, late = np.diff(paths).T
    edges = np.unique(stats.poisson.ppf(np.linspace(0.1, 0.9, 9), mean))
    expected = len(paths) * np.diff(stats.poisson.cdf([-1, *edges, np.inf], mean))
    for counts in (early, late):
        seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
        assert stats.chisquare(seen, expected).pvalue > 1e-4
    assert abs(np.corrcoef(early, late)[0, 1]) < 4.5 / math.sqrt(len(paths))


def test_every_jump_has_draws_of_its_own_however_many_there_are():
    laws = {"a": "normal(0, 1)", "b": "exponential(1)"}
    event = qm.event(rate=50, draw=laws, set={"x": "x + a", "y": "y + b - 1"})
    sde = qm.SDE({"x": 0, "y": 0}, horizon=1, events=[event])
    assert_covers(qm.expect(sde, ["x^2", "y^2", "x*y"], atol=1, rng=1), [50, 50, 0])


def test_a_path_may_have_a_hundred_thousand_jumps():
    counts = qm.simulate(counter(1e5), steps=1, paths=128, rng=1)[:, 1, 0]
    assert stats.kstest(counts, stats.norm(1e5, 1e5**0.5).cdf).pvalue > 1e-4


def test_passes_share_out_the_noise_of_a_step_with_its_right_law():
    # The sum of x at the jumps has the covariances of x with its own integral.
    event = qm.event(rate=3, set={"y": "y + x"})
    sde = qm.SDE({"x": 0, "y": 0}, diffusion={"x": 1}, horizon=1, events=[event])
    result = qm.expect(sde, ["x^2", "x*y", "y^2"], steps=1, budget=2**17, rng=1)
    assert_within(result, [1, 3 / 2, 3 / 2 + 9 / 3])


@pytest.mark.parametrize("scheme", ["weak-euler", "weak-taylor2"])
def test_discrete_increments_are_drawn_anew_after_a_jump(scheme):
    sde = qm.SDE({"x": 0, "n": 0}, diffusion={"x": 1}, horizon=1, events=counter(4).events)
    assert_within(qm.expect(sde, "x^2", scheme=scheme, steps=1, budget=2**15, rng=1), 1)


def test_a_rate_that_follows_a_moving_state_has_order_two():
    means = [
        qm.expect(hawkes(), "n", steps=n, budget=2**20, algorithm="sobol", scheme="taylor2", rng=1)
        for n in (8, 16)
    ]
    coarse, fine = (own.value - HAWKES_COUNT for own in means)
    assert abs(coarse) > 20 * means[0].stderr
    assert abs(fine) < abs(coarse) / 3
    assert_covers(qm.expect(hawkes(), "n", rtol=1e-2, rng=1), HAWKES_COUNT)


def test_a_rate_that_is_zero_gives_no_jump_and_a_pulse_is_found():
    pulse = qm.table([0, 0.3, 0.301], [0, 2000, 0], "previous")
    sde = counter("pulse(t)", parameters={"pulse": pulse})
    assert_covers(qm.expect(sde, "n", at=[0.5, 1], rtol=1e-2, rng=1), [2, 2])
    assert not qm.simulate(counter(0), 2, 100, rng=1).any()


def test_a_pure_jump_process_has_no_bias_and_takes_one_step():
    events = [qm.event(rate=5, set=COUNT), qm.event(rate="n", set={"n": "n - 1"})]
    path = {"area": qm.functional("integral", of="n")}
    result = qm.expect(
        qm.SDE({"n": 0}, horizon=2, events=events), "area", path=path, rtol=3e-3, rng=1
    )
    assert_covers(result, 5 * (1 + math.exp(-2)))
    assert (result.bias, result.details["steps"]) == (0, 1)


def test_two_step_sizes_meet_the_same_jumps():
    sde = qm.SDE(
        {"s": 100}, "0.05*s", "0.2*s", 1, parameters=merton().parameters, events=merton().events
    )
    process = Process.of(sde, qm.scheme("taylor2"), [dynamics_of(sde).state[0]])
    chain = Chain(process.coupled(), 8)
    change, plain = chain.program(chain.payoffs).moments(Run(rng=1).stream().take(4096)).sd
    assert change < plain / 100


@pytest.mark.parametrize("sde", [merton(), hawkes()], ids=["constant", "varying"])
def test_the_compensated_jump_has_mean_zero_on_long_steps(sde):
    process = Process.of(sde, qm.scheme("euler"))
    chain, (jump,), total = Chain(process, 4), process.jumps, variable("total")
    weight = fn.tanh(process.state[0] / sde.x0[process.state[0].detail]) + process.time
    program = chain.program([total], {total: total + weight * jump.surprise})
    tally = IidTally(Run(rng=1), program)
    tally.grow(2**18, 2**18)
    assert abs(tally.value) < 4.5 * tally.stderr < 0.05


@pytest.mark.parametrize(("control", "least_gain"), [("grid", 50), ("regression", 15)])
def test_learned_controls_take_out_the_noise_of_the_jumps(control, least_gain):
    # The jumps make two fifths of the variance, so a control without them would gain under 3.
    method = qm.algorithm("auto", control=control)
    learned = qm.expect(merton(), CALL, algorithm=method, steps=16, budget=2**16, rng=1).control
    problem = PathPayoffs(merton(), CALL).process(qm.scheme("exact"))
    chain = Chain(problem, 16)
    tally = IidTally(Run(rng=2), chain.controlled(chain.timed(learned.changes(problem))))
    tally.grow(2**15, 2**15)
    assert abs(tally.value - merton_price()) < 4.5 * tally.stderr
    assert (tally.plain_sd / tally.sd_of("value")) ** 2 > least_gain


@pytest.mark.parametrize("algorithm", ["auto", "plain"])
def test_a_rare_jump_is_waited_for_or_warned_of(algorithm):
    crash = qm.event(rate=1e-4, set={"x": "x - 1e4"})
    sde, options = qm.SDE({"x": 0}, 0, 1, 1, events=[crash]), {"algorithm": algorithm, "steps": 1}
    assert_covers(qm.expect(sde, "x", atol=0.5, rng=1, **options), -1)
    with pytest.warns(qm.AccuracyWarning) as caught:
        qm.expect(sde, "x", budget=2000, rng=1, **options)
    assert any("events[0] fires on about 0.0001" in str(own.message) for own in caught)


def test_a_callback_gets_each_jump_s_own_time():
    stamp = qm.event(rate=2, set={"n": lambda t, n: n + (math.sqrt(t) if t < 0.25 else 0)})
    result = qm.expect(qm.SDE({"n": 0}, horizon=1, events=[stamp]), "n", budget=4096, rng=1)
    assert not result.native
    assert_within(result, 2 * 2 / 3 * 0.25**1.5)


def test_a_rate_that_turns_negative_or_explodes_is_named(monkeypatch):
    monkeypatch.setattr("quietmc._diffusion.stepping.jumps.MOST_JUMPS", 5000)
    with pytest.raises(qm.InputError, match=r"rate of events\[0\] must be finite and not negative"):
        qm.expect(counter("1 - 2*t"), "n", rng=1)
    with pytest.raises(qm.InputError, match="A path may have 5,000 jumps"):
        qm.simulate(counter("1e3*(1 + n)^2"), 1, 1, rng=1)


def test_stopping_a_path_ends_its_jumps():
    sde = counter("1e3*(1 + n)^2").with_events([qm.event(when="n >= 50", stop=True)])
    assert np.all(qm.simulate(sde, 1, 10, rng=1)[:, 1] == 50)


def test_steps_follow_a_rate_that_decays_fast():
    excite = qm.event(rate="l", set={"l": "l + 25", **COUNT})
    sde = qm.SDE({"l": 1, "n": 0}, {"l": "50*(1 - l)"}, horizon=2, events=[excite])
    assert_covers(qm.expect(sde, "n", rtol=0.1, rng=1), 4 - 1 / 25)


def test_seasons_do_not_make_a_common_jump_look_rare():
    assert_covers(qm.expect(counter("sin(pi*t)^2", horizon=64), "n", rtol=3e-2, rng=1), 32)


def test_a_derivative_by_a_rate_of_zero_is_one_sided():
    sde = counter("a", parameters={"a": 0}).with_events([qm.event(rate=1, set=COUNT)])
    assert_covers(qm.sensitivities(sde, "n", "a", rtol=0.2, rng=1), 1)


def test_a_time_of_failure_can_be_drawn_at_the_start():
    events = [
        qm.event(dates=[0], draw={"e": "exponential(1)"}, set={"life": "e^2"}),
        qm.event(when="t >= life", set=COUNT),
    ]
    sde = qm.SDE({"n": 0, "life": 9}, horizon=1, events=events)
    assert_covers(qm.expect(sde, "n", atol=1e-3, rng=1), 1 - math.exp(-1))
