import signal
import subprocess
import sys

import numpy as np
import pytest

import quietmc as qm
from quietmc.testing import case
from support import ARCTAN_PAYOFF, HESTON_CALL, arctan, assert_within, brownian, heston

ALGORITHMS = ["auto", "plain", "towering", "direct", "hermite"]


def test_paths_have_the_law_of_correlated_brownian_motions_with_drift():
    sde = qm.SDE({"a": 1, "b": 2}, ["2*t", "0"], [[1, 0, 1], [0, 2, 0]], 2.0, correlation=0.25)
    paths = qm.simulate(sde, steps=4, paths=100_000, rng=1)
    assert paths.shape == (100_000, 5, 2)
    assert (paths[:, 0] == [1, 2]).all()
    np.testing.assert_allclose(paths[:, -1].mean(axis=0), [1 + 3, 2], atol=4.5 * (8 / 1e5) ** 0.5)
    covariance = np.cov(paths[:, -1].T)
    np.testing.assert_allclose(covariance, [[5, 2], [2, 8]], atol=4.5 * 8 * (2 / 1e5) ** 0.5)


def test_a_correlation_of_one_is_valid():
    sde = qm.SDE({"a": 0, "b": 0}, [0, 0], [1, 1], 1.0, correlation=1)
    paths = qm.simulate(sde, 3, 10, rng=1)
    np.testing.assert_array_equal(paths[..., 0], paths[..., 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": -1}, "horizon must be greater than 0, got -1"),
        ({"correlation": 1.5}, "positive semidefinite"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "symmetric"),
        ({"drift": ["r"]}, "one entry for each of the 2 states"),
        ({"diffusion": [["1", "1"]]}, "list of d rows"),
        ({"bounds": {"vv": (0, None)}}, "Did you mean 'v'"),
        ({"bounds": {"v": (1, None)}}, "must start within"),
        ({"parameters": {"x": 1}}, "used twice"),
        ({"x0": [0, 0.09]}, "dict"),
    ],
)
def test_a_bad_model_is_refused_at_construction(changes, message):
    with pytest.raises(qm.InputError, match=message):
        heston(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 95}, "write 0.95"),
        ({"seed": 1}, "Did you mean 'rng'"),
        ({"atol": -1}, "atol must be at least 0"),
        ({"budget": 10.5}, "whole number"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"algorithm": "towring"}, "Did you mean 'towering'"),
        ({"scheme": "eular"}, "Did you mean 'euler'"),
    ],
)
def test_bad_options_say_the_way_out(options, message):
    with pytest.raises(qm.InputError, match=message):
        qm.expect(brownian(), "x", **options)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(algorithm):
    def solve(**options):
        options |= {"algorithm": algorithm, "steps": 8, "budget": 60_000}
        result = qm.expect(heston(), HESTON_CALL, **options)
        return result.value, result.stderr, result.seed

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert solve(rng=0, workers=1) == solve(rng=0, workers=2) == solve(rng=0, workers=7)
    assert solve(rng=7) != solve(rng=1234)
    first = solve(rng=np.random.default_rng(5))
    assert solve(rng=first[2]) == first
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_variance_gives_the_exact_value(algorithm):
    still = qm.SDE({"x": 1.0}, "2", "0", horizon=1.0)
    result = qm.expect(still, ["x", "0"], algorithm=algorithm, steps=4, rng=1)
    np.testing.assert_allclose(result.value, [3, 0], atol=1e-14)
    assert result.converged
    assert (result.stderr == 0).all()


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_outputs_of_unlike_scales_are_equally_accurate(algorithm):
    payoffs = ["x^2", "1e60*x^2", "1e-20*x^2", "1e9 + x^2"]
    result = qm.expect(brownian(), payoffs, algorithm=algorithm, steps=4, budget=20_000, rng=1)
    assert_within(result, [1, 1e60, 1e-20, 1e9 + 1], slack=np.array([1e-9, 1e51, 1e-29, 1e-5]))


def test_a_tolerance_is_met_and_the_interval_is_students():
    result = qm.expect(brownian(), "x^2", algorithm="plain", steps=1, atol=5e-3, rng=1)
    low, high = result.interval
    assert result.converged
    assert 4e-3 < (high - low) / 2 <= 5e-3
    assert (high - low) / 2 / result.stderr == pytest.approx(1.96, abs=1e-3)
    assert_within(result, 1)


def test_a_fixed_number_of_steps_says_what_its_interval_leaves_out():
    result = qm.expect(arctan(), ARCTAN_PAYOFF, steps=8, budget=10_000, rng=1)
    assert result.bias is None
    assert "leaves out the discretisation error" in str(result)


def test_rtol_on_a_zero_mean_advises_atol():
    with pytest.warns(qm.AccuracyWarning, match="give atol"):
        result = qm.expect(
            brownian(), "x", algorithm="plain", steps=1, rtol=1e-3, budget=10**5, rng=1
        )
    assert not result.converged


def test_a_rare_event_is_never_zero_and_converged():
    with pytest.warns(qm.AccuracyWarning, match="nothing was seen"):
        result = qm.expect(brownian(), "x > 5", algorithm="plain", steps=1, budget=1000, rng=1)
    assert not result.converged


@pytest.mark.parametrize(
    ("sde", "payoff", "message"),
    [
        (qm.SDE({"v": 0.01}, "0", "sqrt(v)", 1.0), "v", r"v became nan in step \d+.*bounds"),
        (qm.SDE({"x": 10.0}, "x^3", "1", 1.0), "x", "exploded"),
        (brownian(), "log(x)", "payoff must be finite.* at x = -"),
    ],
)
def test_a_value_that_is_not_finite_names_its_place_and_cure(sde, payoff, message):
    with pytest.raises(qm.InputError, match=message):
        qm.expect(sde, payoff, algorithm="plain", steps=16, budget=1000, rng=1)


def test_bounds_clip_what_is_seen_and_not_the_state():
    bond = case("cir-bond").solve(algorithm="plain", scheme="euler", steps=500, budget=10**5, rng=1)
    assert_within(bond, 0.8216564163, slack=5e-4)


def test_twenty_thousand_steps():
    assert_within(
        qm.expect(brownian(), "x^2", algorithm="plain", steps=20_000, budget=2000, rng=1), 1
    )


def test_progress_is_reported_to_a_callback():
    records = []
    result = qm.expect(
        brownian(), "x", algorithm="plain", steps=1, budget=10**5, rng=1, progress=records.append
    )
    assert records == list(result.history)
    assert records[-1]["evaluations"] == 10**5


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_reaches_a_native_run(workers):
    script = f"""if True:
        import os, signal, threading, quietmc as qm
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sde = qm.SDE({{"x": 0.0}}, "0", "1", 1.0)
        # An interrupt can be lost inside an import, so a short run does the imports first.
        qm.expect(sde, "x", algorithm="plain", steps=2, budget=1000, workers={workers})
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
        qm.expect(sde, "x", algorithm="plain", steps=10**6, budget=10**9, workers={workers})
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert done.returncode == -signal.SIGINT


def test_importing_loads_nothing_slow():
    slow = "{'scipy.stats', 'pydantic', 'rich', 'matplotlib', 'quietmc.plugins'}"
    script = f"import sys, quietmc; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
