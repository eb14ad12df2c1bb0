"""A prepared problem is right at other values, smooth in them, and the same in any process."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import quietmc as qm
from quietmc._estimation import rerun
from quietmc.kit import Program
from support import CALL, assert_covers, black_scholes, call_price, heston_price

HESTON = {"spot": 100, "variance": 0.09, "kappa": 2, "theta": 0.09, "xi": 0.3, "rho": -0.5}
NAMES = ["v", "kappa", "theta", "xi", "rho"]


def heston(**changes):
    return qm.model("heston", rate=0.05, **HESTON | changes)


def differences(price, x, share=1e-7):
    bumps = np.diag(share * np.abs(x))
    return np.stack([(price(x + h).value - price(x - h).value) / (2 * h.sum()) for h in bumps], -1)


@pytest.fixture(scope="module")
def price():
    return qm.prepare(heston(), CALL, NAMES, budget=2**14, rng=1)


@pytest.mark.parametrize("values", [{}, {"kappa": 2.5, "rho": -0.4}, {"xi": 0.1, "rho": 0.6}])
def test_it_holds_the_truth_inside_the_box_and_outside(price, values):
    result = price(**values)
    assert result.converged
    assert_covers(result, heston_price(100, **{"xi": 0.3} | values))


def test_it_holds_where_the_variance_begins_to_linger():
    price = qm.prepare(heston(xi=0.5), CALL, "xi", budget=2**17, rng=1)
    for xi in (0.5, 0.7, 0.9):
        assert_covers(price(xi=xi), heston_price(100, xi))


def test_the_forms_of_the_values_agree(price):
    x = price.first * [1, 1.1, 1, 1, 0.9]
    by_name = {"kappa": x[1], "rho": x[4]}
    results = price(x), price(list(x)), price(by_name), price(**by_name), price(x, v=x[0])
    assert len({result.value for result in results}) == 1
    assert price.labels == tuple(NAMES)


def test_the_value_is_smooth_in_the_values(price):
    values = [price(rho=rho).value for rho in np.linspace(-0.7, -0.3, 41)]
    assert np.abs(np.diff(values, 4)).max() < 1e-8


def test_a_call_compiles_nothing(price, monkeypatch):
    price(kappa=2.1), price.sensitivities(kappa=2.1)
    monkeypatch.setattr(Program, "__init__", None)
    assert price(kappa=1.9).converged
    assert price.sensitivities(theta=0.1).converged


@pytest.mark.filterwarnings("ignore::quietmc.AccuracyWarning")
@pytest.mark.parametrize(
    ("sde", "payoff", "vary", "options"),
    [
        (heston(), CALL, NAMES, {}),
        (heston(xi=0.9), CALL, NAMES, {"steps": 8}),
        (heston(xi=0.9), CALL, NAMES, {"steps": 8, "scheme": "euler", "algorithm": "plain"}),
        (heston(), qm.payoff("max(s - k, 0)", data={"k": range(90, 110)}), NAMES, {"at": [0.5, 1]}),
        (
            black_scholes(),
            "max(a - 100, 0)",
            ["s", "vol"],
            {"path": {"a": qm.functional("average", of="s")}},
        ),
        (black_scholes(), "m", ["s", "vol"], {"path": {"m": qm.functional("maximum", of="s")}}),
        (
            qm.model("black-scholes", spot=100, vol=0.2).with_events(
                [qm.event(rate=2, draw={"j": "normal(mu, 0.1)"}, set={"s": "s*exp(j)"})],
                parameters={"mu": -0.1},
            ),
            CALL,
            ["mu", "vol"],
            {},
        ),
    ],
)
def test_the_derivatives_are_those_of_the_estimate(sde, payoff, vary, options):
    price = qm.prepare(sde, payoff, vary, budget=4096, rng=1, **options)
    x = 1.05 * price.first
    np.testing.assert_allclose(price.sensitivities(x).value, differences(price, x), 1e-5, 1e-6)


def test_the_derivatives_hold_those_of_the_mean(price):
    truth = (heston_price(100, 0.3501) - heston_price(100, 0.3499)) / 2e-4
    slopes = price.sensitivities(xi=0.35)
    assert slopes.labels == tuple(NAMES)
    assert slopes.interval[0][3] < truth < slopes.interval[1][3]


def test_a_smoothed_digital_has_its_delta():
    price = qm.prepare(black_scholes(), "s > 100", "s", rng=1)
    score = (np.log(1.04) + 0.03) / 0.2
    assert_covers(price.sensitivities(s=104), [stats.norm.pdf(score) / (104 * 0.2)], slack=1e-9)


@pytest.mark.parametrize(
    ("sde", "payoff", "name", "words"),
    [
        (black_scholes(), "s > 100", "s", "jump"),
        (
            qm.SDE(
                {"n": 0},
                horizon=1,
                parameters={"h": 2},
                events=[qm.event(rate="h", set={"n": "n + 1"})],
            ),
            "n",
            "h",
            "rate of a jump",
        ),
    ],
)
def test_derivatives_that_leave_jumps_out_say_so(sde, payoff, name, words):
    price = qm.prepare(sde, payoff, name, algorithm="sobol", budget=4096, rng=1)
    with pytest.warns(qm.AccuracyWarning, match=f"small jumps.*{words}"):
        assert not price.sensitivities().converged


def test_a_black_box_has_values_and_no_derivatives():
    box = qm.blackbox(lambda s: np.maximum(s - 100, 0), vectorized=True)
    price = qm.prepare(black_scholes(), box, "vol", budget=8192, rng=1)
    assert_covers(price(vol=0.25), np.exp(0.05) * call_price(100, vol=0.25))
    with pytest.raises(qm.InputError, match="Take differences"):
        price.sensitivities()


def test_a_book_keeps_its_parts_and_its_own_tolerances():
    strikes = np.linspace(60, 160, 30)
    book = {
        "calls": qm.payoff("exp(-r*t)*max(s - k, 0)", data={"k": strikes}),
        "s": qm.payoff("s", atol=1),
    }
    price = qm.prepare(heston(), book, ["xi", "s"], atol=0.05, rng=1)
    result, slopes = price(xi=0.33), price.sensitivities(xi=0.33)
    assert_covers(result["calls"], [heston_price(k, 0.33) for k in strikes])
    assert slopes["calls"].value.shape == (30, 2)
    assert_covers(slopes["s"], [0, np.exp(0.05)], slack=1e-9)
    assert len(slopes.to_frame()) == 62


def test_outputs_that_were_estimated_apart_are_taken_again_apart():
    payoffs = [f"max(x - {level}, 0)" for level in (*np.linspace(-1, 1, 8), 4.2)]
    sde = qm.SDE({"x": 0}, "0", "sd", 1, parameters={"sd": 1})
    auto = qm.algorithm("auto", smoothing=False)
    price = qm.prepare(sde, payoffs, "sd", rtol=0.02, algorithm=auto, rng=1)
    scores = np.array([*np.linspace(-1, 1, 8), 4.2]) / 1.05
    assert price().details["groups"] > 1
    assert_covers(price(sd=1.05), 1.05 * (stats.norm.pdf(scores) - scores * stats.norm.sf(scores)))
    assert_covers(price.sensitivities(sd=1.05), stats.norm.pdf(scores)[:, np.newaxis])


def test_arrays_and_vector_states_vary_whole_or_by_entry():
    sde = qm.SDE({"u": [1, 2]}, "-k*u", 1, 1, parameters={"k": [1, 0.5]})
    price = qm.prepare(sde, "sum(u)", ["u", "k[1]"], atol=1e-3, rng=1)
    assert price.labels == ("u[0]", "u[1]", "k[1]")
    assert_covers(price({"u": [0.8, 2.5], "k[1]": 0.6}), 0.8 / np.e + 2.5 * np.exp(-0.6), 1e-9)


@pytest.mark.parametrize("first", [[0.2, 0.2, 0.2], [0.1, 0.3, 0.2]])
def test_a_table_varies_even_if_it_starts_flat(first):
    knots, vols = [0, 0.3, 0.85], np.array([0.25, 0.15, 0.3])
    sde = qm.SDE({"x": 0}, "0", "vol(t)", 1, parameters={"vol": qm.table(knots, first, "previous")})
    price, spans = qm.prepare(sde, "x^2", "vol", atol=1e-3, rng=1), np.diff([*knots, 1])
    assert_covers(price(vol=vols), vols**2 @ spans, slack=1e-9)
    assert price(vol=qm.table(knots, vols, "previous")).value == price(vols).value
    assert_covers(price.sensitivities(vols), 2 * vols * spans, slack=1e-9)


def test_inputs_and_a_name_of_the_payoff_give_the_newsvendor_his_stock():
    profit = qm.prepare(
        {"d": "normal(50, 10)"}, "5*min(d, stock) - 3*stock", {"stock": 50, "d.sd": 10}, rng=1
    )
    best = optimize.brentq(lambda x: profit.sensitivities(stock=x, d_sd=8).value[0], 30, 70)
    assert best == pytest.approx(stats.norm.ppf(0.4, 50, 8), abs=0.02)


def test_keeping_the_draws_changes_no_bit(monkeypatch):
    def values():
        price = qm.prepare(heston(), CALL, "xi", budget=2**14, rng=1)
        return [price(xi=xi).interval for xi in (0.31, 0.25, 0.31)]

    kept = values()
    monkeypatch.setattr(rerun, "MOST_KEPT_DRAWS", 0)
    assert values() == kept
    assert kept[0] == kept[2]


def test_threads_and_processes_give_the_same_bits():
    sde = qm.SDE({"x": 0.5}, lambda t, x, k: -k * np.sin(x), 1, 1, parameters={"k": 1})
    price = qm.prepare(sde, lambda x: np.cos(x), ["k", "x"], budget=2**13, rng=1)
    points = [[k, 0.5] for k in np.linspace(0.5, 1.5, 12)]
    with ThreadPoolExecutor(4) as threads:
        shared = [result.interval for result in threads.map(price, points)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        sent = [result.interval for result in process.map(price, points)]
        slopes = process.submit(price.sensitivities, points[0]).result()
    assert shared == sent == [price(x).interval for x in points]
    assert np.array_equal(slopes.value, price.sensitivities(points[0]).value)


def test_a_deep_graph_can_be_sent():
    def deep(x):
        for _ in range(3000):
            x = np.sin(x)
        return x

    price = qm.prepare(qm.SDE({"x": 1}, 0, 0.1, 1), deep, "x", budget=1024, rng=1)
    assert pickle.loads(pickle.dumps(price))(x=1.1).value == price(x=1.1).value
