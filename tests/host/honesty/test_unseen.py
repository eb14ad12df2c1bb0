"""What steps pass over, and what samples never meet."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import quietmc as qm
from support import assert_covers, ready_asset


def test_a_short_spell_in_a_table_of_ages_is_met():
    mortality = qm.table([0, 21, 22, 24], [0.01, 0.01, 0.1, 0.01])
    death = qm.event(rate="m(age)", set={"alive": 0}, stop=True)
    life = qm.SDE(
        {"age": 0, "alive": 1}, {"age": 1}, horizon=80, parameters={"m": mortality}, events=[death]
    )
    assert_covers(qm.expect(life, "alive", atol=5e-3, rng=1), math.exp(-0.935))


def test_a_slow_particle_bounces_off_a_narrow_hill():
    flight = qm.SDE({"x": -100, "v": 1}, ["v", "2*x*exp(-x^2)"], {"v": 0.001}, horizon=300)
    assert_covers(qm.expect(flight, "v", atol=0.01, rng=1), -1)


def test_a_small_target_is_not_flown_over():
    hit = qm.event(when="max(abs(x - 30) - 0.1, y) < 0", set={"hit": 1}, stop=True)
    flight = qm.SDE({"x": 0, "y": 0, "hit": 0}, {"x": 1}, {"y": 0.1}, horizon=100, events=[hit])
    # By the arcsine law, y keeps one sign from 29.9 to 30.1 with this chance.
    keeps_sign = 2 / math.pi * math.asin(math.sqrt(29.9 / 30.1))
    assert_covers(qm.expect(flight, "hit", atol=0.01, rng=1), 1 - keeps_sign / 2)


@pytest.mark.parametrize("horizon", [8, 64])
def test_steps_do_not_fall_in_time_with_a_phase(horizon):
    pulsed = qm.SDE({"p": 0, "x": 0}, {"p": "2*pi"}, {"x": "cos(p)"}, horizon=horizon)
    assert_covers(qm.expect(pulsed, "x^2", rtol=0.01, rng=1), horizon / 2, slack=1e-9)


def test_the_top_of_a_flight_is_found_between_steps():
    def flight(*events):
        drift = {"x": "v", "v": -9.81}
        return qm.SDE({"x": 0, "v": 10, "hit": 0}, drift, {"v": 0.001}, horizon=2, events=events)

    # The noise is so small that the top is the height at the usual time of the top.
    top, level = stats.norm(100 / 19.62, 0.001 * (10 / 9.81) ** 1.5 / 3**0.5), 5.0965
    path = {"m": qm.functional("maximum", of="x")}
    assert_covers(qm.expect(flight(), "m", path=path, rtol=0.01, rng=1), top.mean(), slack=1e-7)
    path = {"b": qm.functional("barrier", of="x", high=level)}
    assert_covers(qm.expect(flight(), "b", path=path, atol=0.01, rng=1), top.cdf(level))
    wall = qm.event(when=f"x > {level}", set={"hit": 1}, stop=True)
    assert_covers(qm.expect(flight(wall), "hit", atol=0.01, rng=1), top.sf(level))


def test_every_peak_of_a_season_can_set_a_record():
    level = qm.SDE({"x": 0}, diffusion=0.001, horizon=10)
    path = {"m": qm.functional("maximum", of="x + sin(2*pi*t)")}
    gaps = np.sqrt([0.25, *[1] * 9])
    at_peaks = 0.001 * np.cumsum(gaps * np.random.default_rng(1).normal(size=(10**5, 10)), axis=1)
    with pytest.warns(qm.AccuracyWarning, match="does not shrink"):
        record = qm.expect(level, "m", path=path, atol=0.01, rng=1)
    assert record.value == pytest.approx(1 + at_peaks.max(axis=1).mean(), abs=1e-4)


def test_a_seasonal_reward_is_taken_at_its_peak():
    asset = qm.model("black-scholes", spot=100, vol=0.05, horizon=16)
    reward = "s*(1 - 0.1*cos(2*pi*t))"
    best = qm.optimal_stopping(asset, reward, dates="continuous", rate=0, rtol=0.01, rng=1)
    assert_covers(best, 110, slack=1e-6)


def test_a_reflecting_disc_fills_evenly_over_a_long_time():
    rim = qm.event(when="x^2 + y^2 > 1", reflect=True)
    disc = qm.SDE({"x": 0, "y": 0}, diffusion=["1", "1"], horizon=20, events=[rim])
    assert_covers(qm.expect(disc, "x^2 + y^2", atol=8e-3, rng=1), 0.5)


@pytest.mark.parametrize("when", [{"rate": 3}, {"dates": 3}, {"dates": [0, 0.5, 1]}])
@pytest.mark.parametrize("algorithm", ["auto", "plain"])
@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_rare_large_claim_is_in_the_interval(when, algorithm):
    draws = {"z": "exponential(1)", "b": "bernoulli(1e-6)"}
    claim = qm.event(**when, draw=draws, set={"x": "x + z + 1e6*b"})
    losses = qm.SDE({"x": 0}, horizon=1, events=[claim])
    low, high = qm.expect(losses, "x", algorithm=algorithm, budget=4096, rng=1).interval
    assert low < 6 < high < 20


@pytest.mark.parametrize("chance", [1e-5, 3e-5, 5e-5, 1e-4])
def test_a_claim_that_no_path_met_lies_well_inside_the_interval(chance):
    draws = {"z": "exponential(1)", "b": f"bernoulli({chance})"}
    claim = qm.event(rate=1, draw=draws, set={"x": f"x + z + {0.2 / chance}*b"})
    result = qm.expect(qm.SDE({"x": 0}, horizon=1, events=[claim]), "x", budget=1000, rng=1)
    assert result.interval[1] - result.value > 1.5 * 0.2


def test_a_capped_claim_is_not_widened_by_what_the_cap_cuts_off():
    claim = qm.event(rate=3, draw={"b": "bernoulli(1e-6)"}, set={"x": "x + min(1 + 1e6*b, 2)"})
    losses = qm.SDE({"x": 0}, horizon=1, events=[claim])
    assert_covers(qm.expect(losses, "x", atol=0.01, budget=10**5, rng=1), 3)


def test_a_control_that_agrees_up_to_a_kink_claims_nothing():
    control = qm.control("s", mean=100 * math.exp(0.05))
    with pytest.warns(qm.AccuracyWarning, match="agreed on all"):
        qm.expect(
            ready_asset(), "min(s, 300)", controls=[control], algorithm="plain", rtol=1e-5, rng=1
        )


def test_a_mean_that_lies_beyond_the_sampler_is_doubted():
    with pytest.warns(qm.AccuracyWarning, match="beyond what can be sampled"):
        qm.integrate("exp(x)", "exponential(1)", rtol=0.05, rng=2)


@pytest.mark.parametrize("seed", [1, 2])
def test_more_modes_than_the_search_keeps_are_doubted(seed):
    with pytest.warns(qm.AccuracyWarning, match="still finding ways"):
        qm.probability("min(x)", qm.iid("normal(5, 1)", 200), below=0, rtol=0.05, rng=seed)


def test_the_chance_of_resting_on_a_bound_is_doubted_unless_it_is_a_wall():
    branching = {"x0": {"x": 1}, "diffusion": "sqrt(x)", "bounds": {"x": (0, None)}, "horizon": 10}
    with pytest.warns(qm.AccuracyWarning, match="jumps at or just beside the bound 0 of x"):
        qm.expect(qm.SDE(**branching), "x > 0", atol=0.01, rng=1)
    stopped = qm.SDE(**branching, events=[qm.event(when="x <= 0", stop=True)])
    assert_covers(qm.expect(stopped, "x > 0", atol=0.01, rng=1), -math.expm1(-0.2))


def test_a_bond_has_its_derivatives_where_the_rate_lingers_at_zero():
    def bond(kappa, theta, vol):
        root = math.sqrt(kappa**2 + 2 * vol**2)
        below = (root + kappa) * math.expm1(10 * root) + 2 * root
        level = (2 * root * math.exp(5 * (kappa + root)) / below) ** (2 * kappa * theta / vol**2)
        return level * math.exp(-0.002 * math.expm1(10 * root) / below)

    usual = {"kappa": 0.2, "theta": 0.03, "vol": 0.3}
    slopes = [
        (bond(**usual | {name: x + 1e-6}) - bond(**usual | {name: x - 1e-6})) / 2e-6
        for name, x in usual.items()
    ]
    rate, path = (
        qm.model("cir", start=0.001, horizon=10, **usual),
        qm.functional("integral", of="r"),
    )
    found = qm.sensitivities(rate, "exp(-a)", list(usual), path={"a": path}, atol=4e-3, rng=1)
    assert_covers(found, slopes)


@pytest.mark.parametrize(
    ("formula", "cure"),
    [("max(x - 1,000, 0)", "1_000"), ("min(x, 250,000)", "1_000"), ("x*5% - 1", "0.05")],
)
def test_a_number_written_as_in_prose_is_refused(formula, cure):
    with pytest.raises(qm.InputError, match=cure):
        qm.integrate(formula, {"x": "uniform(0, 1)"})


def test_a_remainder_and_a_zero_argument_are_still_read():
    assert_covers(
        qm.integrate("max(x - 1,0) + 5 % -2", {"x": "uniform(0, 2)"}, rng=1), -0.75, 1e-12
    )


def test_dates_for_exercise_follow_a_discount_that_is_far_shorter_than_the_horizon():
    motion = qm.SDE({"x": 0}, diffusion="1", horizon=1000)
    best = qm.optimal_stopping(motion, "max(x, 0)", dates="continuous", rate=0.5, atol=0.01, rng=1)
    assert_covers(best, math.exp(-1))


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
def test_a_bracket_allows_for_one_great_claim_among_those_observed():
    claims = np.r_[np.linspace(1, 10, 999), 1000]
    claim = qm.event(rate=0.1, draw={"c": claims}, set={"loss": "loss + c"})
    year = qm.SDE({"loss": 0}, horizon=1, events=[claim])
    low, high = qm.optimal_stopping(year, "loss", dates=4, rate=0, rtol=0.02, rng=1).interval
    assert low < 0.1 * claims.mean() < high


def test_a_rate_has_its_true_chance_of_ending_within_a_basis_point_of_zero():
    rate = qm.model("cir", start=0.01, kappa=0.5, theta=0.02, vol=0.3, horizon=1)
    scale = 0.09 * -math.expm1(-0.5) / 2
    law = stats.ncx2(0.04 / 0.09, 0.01 * math.exp(-0.5) / scale, scale=scale)
    assert_covers(qm.expect(rate, "r < 0.0001", rtol=2e-3, rng=1), law.cdf(1e-4))


def test_a_polynomial_through_a_few_levels_is_not_trusted_beyond_them():
    f = qm.blackbox(lambda unread, u, n: u + 1 / (1 + (n - 1) ** 2), vectorized=True)
    laws = {"unread": "exponential(0.1)", "u": "uniform(-1, 1)", "n": "poisson(1)"}
    truth = stats.poisson(1).expect(lambda n: 1 / (1 + (n - 1) ** 2))
    for seed in (*range(10), 1000036):
        assert_covers(qm.integrate(f, laws, budget=50, rng=seed), truth)


@pytest.mark.parametrize("chance", [0, 1e-5, 0.999])
def test_a_bump_stays_within_the_range_of_a_bounded_draw(chance):
    trial = qm.event(dates=12, draw={"u": "uniform(0, 1)"}, set={"n": "n + (u < p)"})
    count = qm.SDE({"n": 0}, parameters={"p": chance}, horizon=1, events=[trial])
    assert_covers(qm.sensitivities(count, "n", ["p"], rtol=0.15, rng=1), 12)


def test_steps_do_not_leap_a_thin_slow_layer():
    dip = qm.SDE({"x": 0}, diffusion="1 - 0.9*exp(-(x/0.03)^2)", horizon=1)
    nodes = 0.01 * np.sinh(np.arange(-230, 231) / 32)
    gaps, rates = np.diff(nodes), (1 - 0.9 * np.exp(-((nodes / 0.03) ** 2))) ** 2
    inner = rates[1:-1] / (gaps[1:] + gaps[:-1])
    generator = np.diag(np.r_[0, inner / gaps[1:]], 1) + np.diag(np.r_[inner / gaps[:-1], 0], -1)
    truth = linalg.expm(generator - np.diag(generator.sum(axis=1)))[230] @ nodes**2
    assert_covers(qm.expect(dip, "x^2", rtol=0.1, rng=1), truth)


def test_a_layer_that_no_step_can_follow_is_doubted():
    caught = qm.event(rate="1000*(abs(x - 0.5) < 0.001)", set={"caught": 1}, stop=True)
    film = qm.SDE({"x": 0, "caught": 0}, diffusion={"x": 1}, horizon=1, events=[caught])
    with pytest.warns(qm.AccuracyWarning, match="in a layer that is thinner"):
        qm.expect(film, "caught", budget=600, rng=1)


def test_a_rare_level_is_sampled_out_to_its_far_end():
    for seed in range(8):
        assert_covers(qm.integrate("100*b", {"b": "bernoulli(0.001)"}, rtol=0.01, rng=seed), 0.1)


def test_a_tilt_starves_no_span_of_a_rare_claim():
    draws = {"z": "exponential(1)", "b": "bernoulli(4.548e-05)"}
    claim = qm.event(rate=2.083, draw=draws, set={"x": "x + z + 2223*b"})
    losses = qm.SDE({"x": 0}, horizon=1, events=[claim])
    assert_covers(qm.expect(losses, "x", budget=81960, rng=1100072), 2.083 * (1 + 2223 * 4.548e-5))


@pytest.mark.parametrize("distance", ["hypot(x, y)", "sqrt(x^2 + y^2)"])
def test_the_greatest_distance_from_the_start_is_found(distance):
    spring = qm.SDE({"x": 0, "y": 0, "v": 1}, ["v", "v", "-x"], {"v": 1e-4}, horizon=3)
    far = qm.expect(
        spring, "m", path={"m": qm.functional("maximum", of=distance)}, atol=1e-4, rng=1
    )
    assert_covers(far, 2**0.5, slack=1e-7)


def test_a_step_ends_where_a_rate_bends_in_an_age():
    death = qm.event(rate="max(1 - abs(age - 10)/0.2, 0)", set={"alive": 0}, stop=True)
    life = qm.SDE({"age": 0, "alive": 1}, {"age": 1}, horizon=125, events=[death])
    assert_covers(qm.expect(life, "alive", atol=1e-4, rng=1), math.exp(-0.2))


def test_two_erratic_step_sizes_that_agree_by_chance_are_not_believed():
    neuron = qm.SDE({"x": 0}, "2.9 - x", horizon=3, events=[qm.event(when="x >= 1", set={"x": 0})])
    last = 2.9 * -math.expm1(-(3 % math.log(2.9 / 1.9)))
    assert_covers(qm.expect(neuron, "x*(1 - x)", rtol=0.05, rng=1), last * (1 - last))


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_level_with_few_paths_does_not_pass_over_a_rare_knock_out(seed):
    walk = qm.SDE({"x": 0}, qm.blackbox(lambda t, x: 0 * x, vectorized=True), 1, horizon=1)
    path = {"alive": qm.functional("barrier", of="x", low=-2.5)}
    low, high = qm.expect(walk, "alive", path=path, budget=3500, rng=seed).interval
    assert abs((low + high) / 2 - (1 - 2 * stats.norm.cdf(-2.5))) < high - low


def test_a_resonance_between_the_probes_of_a_family_shows_its_bias():
    drift = ["v", "-w^2*x - 0.1*v + sin(t)"]
    spring = qm.SDE({"x": 0, "v": 0}, drift, {"v": 0.1}, parameters={"w": 1}, horizon=50)
    # The forcing is one of two more states that turn in a circle.
    rates = [[0, 1, 0, 0], [-1, -0.1, 1, 0], [0, 0, 0, 1], [0, 0, -1, 0]]
    mean = linalg.expm(50 * np.array(rates))[0, 3]
    assert_covers(qm.parametric("x", spring, {"w": (0.5, 5)}, atol=0.05, rng=1)(w=1), mean)


@pytest.mark.parametrize(
    "f",
    [
        "k*(x*x > 0.3)",
        qm.blackbox(lambda x, k: k * (x * x > 0.3), vectorized=True),
        qm.blackbox(lambda x, k: 1.0 * (x * x > 0.3 + 1e-3 * (k - 1)), vectorized=True),
    ],
)
def test_a_family_allows_for_a_jump_that_its_parameters_hardly_move(f):
    for seed in range(12):
        model = qm.parametric(f, "beta(1, 1)", {"k": (0, 2)}, atol=0.01, rng=seed)
        assert_covers(model(k=1), 1 - math.sqrt(0.3))


def test_a_policy_does_not_trust_its_first_two_step_sizes():
    well = qm.SDE({"x": -2}, "x - 2*x^3", 0.3, horizon=1)
    result = qm.optimal_stopping(well, "cos(10*x)", dates=7, rate=0.2, atol=0.035, rng=1)
    # The value is from induction on the exponential of the generator.
    assert_covers(result, 0.741, slack=0.001)


@pytest.mark.parametrize(("kick", "horizon"), [(0, 40), (0, 1000), (1, 200)])
def test_a_flight_from_the_ground_is_not_over_as_it_begins(kick, horizon):
    events = [qm.event(dates=[kick], set={"w": 10, "g": 10}), qm.event(when="y < 0", stop=True)]
    start, drift = dict.fromkeys("xywg", 0), {"x": 10, "y": "w", "w": "-g"}
    ball = qm.SDE(start, drift, {"x": 1}, horizon=horizon, events=events)
    assert_covers(qm.expect(ball, "x", atol=0.05, rng=1), 10 * (kick + 2))


@pytest.mark.parametrize(("shape", "horizon"), [(2, 20), (2, 40), (5, 100)])
def test_a_part_that_wears_out_is_not_always_new_at_the_end(shape, horizon):
    failure = qm.event(rate=f"{shape}*a^{shape - 1}", set={"a": 0})
    part = qm.SDE({"a": 0, "p": 1}, {"a": 1}, {"p": "0.01*p"}, horizon=horizon, events=[failure])
    mean = integrate.quad(lambda a: math.exp(-a - a**shape), 0, 10)[0] / math.gamma(1 + 1 / shape)
    assert_covers(qm.expect(part, "p*exp(-a)", rtol=0.03, rng=1), mean)


@pytest.mark.filterwarnings("ignore:The tolerance was not met")
@pytest.mark.parametrize("seed", range(4))
def test_a_death_within_the_first_step_follows_the_rise_of_its_rate(seed):
    death = qm.event(rate="0.005*exp(t/10)", set={"tau": "t"}, stop=True)
    life = qm.SDE({"tau": 80}, horizon=80, events=[death])
    low, high = qm.quantile("tau", life, 0.005, rtol=0.005, rng=seed).interval
    assert abs((low + high) / 2 - 10 * math.log1p(-20 * math.log(0.995))) < high - low


def sickness(benefit, horizon):
    onset = qm.event(rate="0.1*(1 - sick)", set={"sick": 1})
    start, drift = {"d": 0, "sick": 0, "paid": 0}, {"d": "sick", "paid": benefit}
    return qm.SDE(start, drift, horizon=horizon, parameters={"b": 1}, events=[onset])


HIDDEN_WINDOW = qm.blackbox(lambda t, d, sick, paid: 1.0 * (d >= 0.25) * (d < 0.5), vectorized=True)


@pytest.mark.parametrize("benefit", ["(d >= 0.25)*(d < 0.5)", HIDDEN_WINDOW])
def test_a_window_in_a_clock_that_an_event_starts_is_followed(benefit):
    result = qm.expect(sickness(benefit, 10), "paid", rtol=0.01, rng=1)
    assert_covers(result, 0.25 - 10 * (math.exp(-0.95) - math.exp(-0.975)))


def test_a_pulse_that_begins_with_its_event_is_followed():
    result = qm.sensitivities(sickness("sick*(d < b)", 20), "paid", ["b"], rtol=0.03, rng=1)
    assert_covers(result, [-math.expm1(-1.9)])


@pytest.mark.parametrize(("horizon", "date", "speed"), [(10, 2, 10), (16, 8, 8), (128, 64, 64)])
def test_a_rotor_that_starts_on_a_date_is_not_seen_only_at_whole_turns(horizon, date, speed):
    start, drift = dict.fromkeys("pwy", 0), {"p": "w", "y": "cos(2*pi*p)"}
    rotor = qm.SDE(start, drift, horizon=horizon, events=[qm.event(dates=[date], set={"w": speed})])
    assert qm.expect(rotor, "y", atol=0.01, rng=1).value == pytest.approx(date, abs=0.01)


def test_a_barrier_in_small_units_is_not_taken_for_an_exact_one():
    def price(unit):
        walk, level = qm.SDE({"x": 0}, 0.065 * unit, 0.1 * unit, horizon=2), f"exp(x/{unit})"
        path = {"alive": qm.functional("barrier", of=level, low=0.93)}
        return qm.expect(walk, f"alive*max(1.01 - {level}, 0)", path=path, budget=20_000, rng=1)

    # The truth is the integral over the density of survivors, by the method of images.
    def paid(x):
        free, image = (stats.norm.pdf(x, 0.13 + at, 0.02**0.5) for at in (0, 2 * math.log(0.93)))
        return (1.01 - math.exp(x)) * (free - 0.93**13 * image)

    assert_covers(price(1e-9), integrate.quad(paid, math.log(0.93), math.log(1.01))[0])


def stamped(*events, **coefficients):
    """A process whose events store their time in `last`."""
    return qm.SDE({"last": -100, "x": 0}, **coefficients, horizon=10, events=list(events))


ON_DATES = qm.event(dates=[1, 3, 5], set={"last": "t"})


@pytest.mark.parametrize(
    ("coefficients", "payoff", "truth"),
    [
        ({"drift": {"x": "0.1 + 52*(t - last < 1/52)"}}, "x", 4),
        ({"drift": {"x": "(t - last > 0.25)*(t - last < 0.27)"}}, "x", 0.06),
        ({"diffusion": {"x": "0.2 + (t - last < 1/52)"}}, "x^2", 0.4 + 3 * 1.4 / 52),
    ],
)
def test_steps_end_on_a_window_after_a_stored_date(coefficients, payoff, truth):
    assert_covers(qm.expect(stamped(ON_DATES, **coefficients), payoff, rtol=0.01, rng=1), truth)


def test_a_rate_that_spikes_after_a_stored_date_is_followed():
    aftershock = qm.event(rate="0.1 + 52*(t - last < 1/52)", set={"x": "x + 1"})
    assert_covers(qm.expect(stamped(ON_DATES, aftershock), "x", rtol=0.02, rng=1), 4)


def test_a_rate_that_spikes_after_a_stored_random_time_is_followed():
    shock = qm.event(rate=0.2, set={"last": "t"})
    aftershock = qm.event(rate="20*(t - last < 0.02)", set={"x": "x + 1"})
    chance = -math.expm1(-0.2 * 0.02)
    truth = 20 * (9.98 * chance + 0.02 - chance / 0.2)
    assert_covers(qm.expect(stamped(shock, aftershock), "x", rtol=0.05, rng=1), truth)


@pytest.mark.parametrize("stored", ["last + 2", "where(x > 0, t, last)"])
def test_a_window_after_a_date_that_is_not_known_beforehand_warns(stored):
    events = [qm.event(dates=[1, 3, 5], set={"last": stored})]
    start, drift = {"last": -1, "x": 0, "y": 0}, {"y": "t - last < 0.3"}
    sde = qm.SDE(start, drift, {"x": 1}, horizon=10, events=events)
    with pytest.warns(qm.AccuracyWarning, match="holds a date"):
        qm.expect(sde, "y", rtol=0.05, rng=1)


@pytest.mark.parametrize("horizon", [21, 60, 100])
@pytest.mark.parametrize("watching", [{"name": "barrier", "low": 10}, {"name": "minimum"}])
def test_a_close_pass_between_two_steps_is_seen(watching, horizon):
    aim = qm.event(dates=[0], draw={"miss": "normal(0, 10)"}, set={"y": "miss"})
    flight = qm.SDE({"x": -1000, "y": 0}, {"x": 100}, horizon=horizon, events=[aim])
    payoff = "m*abs(y)" if "low" in watching else "(m > 10)*abs(y)"
    path = {"m": watching | {"of": "hypot(x, y)"}}
    assert_covers(qm.expect(flight, payoff, path=path, rtol=0.01, rng=1), 20 * stats.norm.pdf(1))


def test_a_close_pass_is_seen_after_a_launch_and_under_noise():
    path = {"m": qm.functional("barrier", of="hypot(x, y)", low=10)}
    launch = qm.event(dates=[0], draw={"miss": "normal(0, 10)"}, set={"y": "miss", "v": 100})
    flight = qm.SDE({"x": -1000, "y": 0, "v": 0}, {"x": "v"}, horizon=60, events=[launch])
    result = qm.expect(flight, "m*abs(y)", path=path, rtol=0.01, rng=1)
    assert_covers(result, 20 * stats.norm.pdf(1))
    # The circle is within reach only for the 0.2 around the time 10.
    times, source = np.linspace(9.9, 10.1, 401), np.random.default_rng(1)
    y, is_clear = source.normal(0, 3 * 9.9**0.5, 200_000), True
    for time in times[1:]:
        y += source.normal(0, 3 * 0.0005**0.5, len(y))
        is_clear &= np.hypot(100 * time - 1000, y) > 10
    paid = is_clear * (y**2 + 9 * 49.9)
    drifting = qm.SDE({"x": -1000, "y": 0}, {"x": 100}, {"y": 3}, horizon=60)
    result = qm.expect(drifting, "m*y^2", path=path, rtol=0.01, rng=1)
    assert abs(result.value - paid.mean()) < 4 * math.hypot(result.stderr, stats.sem(paid))


@pytest.mark.parametrize("seed", range(6))
def test_a_step_ends_on_a_kink_in_time_that_a_callback_hides(seed):
    spell = 0.01873
    noise = qm.blackbox(lambda t, x: 1 + 2 * np.maximum(1 - t / spell, 0), vectorized=True)
    payoff = qm.blackbox(lambda x: 1 / (1 + x**2 / 2), vectorized=True)
    result = qm.expect(qm.SDE({"x": 0}, 0, {"x": noise}, horizon=1), payoff, rtol=2e-3, rng=seed)
    end = stats.norm(scale=(1 + 10 / 3 * spell) ** 0.5)
    assert_covers(result, end.expect(lambda x: 1 / (1 + x**2 / 2)))


def test_a_callback_that_jumps_some_time_after_a_date_is_doubted():
    def sde(flow):
        drift = {"paid": qm.blackbox(lambda t, last, paid: flow(t - last), vectorized=True)}
        stamp = qm.event(dates=[2, 6], set={"last": qm.blackbox(lambda t, last, paid: t)})
        return qm.SDE({"last": -20, "paid": 0}, drift, {"paid": 0.01}, 10, events=[stamp])

    with pytest.warns(qm.AccuracyWarning, match="holds a date"):
        qm.expect(sde(lambda age: age < 0.7), "paid", atol=0.2, rng=1)
    smooth = qm.expect(sde(lambda age: np.exp(-age)), "paid", atol=0.05, rng=1)
    assert_covers(smooth, 2 * (1 - math.exp(-4)))
