import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import quietmc as qm
from support import black_scholes, brownian, call_price

CUBIC = qm.basis("polynomial", degree=3)


def sample(n=600, seed=0):
    x, z, e = np.random.default_rng(seed).standard_normal((3, n))
    controls = np.column_stack([z, x * z])
    return x, 1 + x**2 + 2 * z - x * z + 0.1 * e, controls


def test_joint_is_one_weighted_least_squares_on_everything():
    x, y, controls = sample()
    weights = np.random.default_rng(1).uniform(0.1, 2, len(x))
    design = np.column_stack([np.vander(x, 4), controls]) * np.sqrt(weights)[:, None]
    solution = np.linalg.lstsq(design, y * np.sqrt(weights))[0]
    fit = qm.regress(x, y, basis=CUBIC, controls=controls, weights=weights, algorithm="joint")
    assert fit(x) == pytest.approx(np.polyval(solution[:4], x), abs=1e-10)
    assert fit.control_coefficients == pytest.approx(solution[4:], abs=1e-10)
    assert fit.variance_removed == pytest.approx(1 - 0.01 / 5.01, abs=1e-3)


def test_the_two_steps_are_the_papers():
    x, y, controls = sample()
    rest = y - controls @ np.linalg.lstsq(controls, y)[0]
    fit = qm.regress(x, y, basis=CUBIC, controls=controls, algorithm="pcv")
    assert fit(x) == pytest.approx(np.polyval(np.polyfit(x, rest, 3), x), abs=1e-10)


def test_leave_one_out_error_is_that_of_really_leaving_one_out():
    x, y, controls = sample(40)
    design = np.column_stack([np.vander(x, 4), controls])
    misses = [
        y[i] - design[i] @ np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0]
        for i in range(40)
    ]
    fit = qm.regress(x, y, basis=CUBIC, controls=controls, algorithm="joint")
    assert fit.loo_error == pytest.approx(np.sqrt(np.mean(np.square(misses))))


@pytest.mark.parametrize("basis", [CUBIC, qm.basis("cells", edges=[-1, 0, 1])])
def test_standard_errors_follow_uneven_noise(basis):
    points, values, errors = np.array([0.2, 1.5]), [], []
    for seed in range(200):
        x, e = np.random.default_rng(seed).standard_normal((2, 500))
        fit = qm.regress(x, x * e, basis=basis)
        values.append(fit(points))
        errors.append(fit.stderr(points))
    # The spread of 200 values is itself known to 5%.
    assert np.mean(errors, axis=0) == pytest.approx(np.std(values, axis=0), rel=0.2)


def test_short_rank_gives_the_least_norm_solution_after_scaling():
    x, y, _ = sample()
    design = np.column_stack([np.ones_like(x), x, 1000 * x, x + 1, 0 * x])
    scales = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    solution = np.linalg.lstsq(design / scales, y, rcond=1e-10)[0][:4] / scales[:4]
    fit = qm.regress(
        x, y, basis=qm.basis("functions", functions=["1", "x", "1000*x", lambda x: x + 1, "0"])
    )
    assert fit.rank == 2
    assert fit.coefficients == pytest.approx([*solution, 0], rel=1e-8)
    assert fit(x) == pytest.approx(design[:, :4] @ solution)


def test_inputs_far_from_zero_lose_no_accuracy():
    x = np.round(np.random.default_rng(0).standard_normal(500) * 2**20) / 2**20
    basis = qm.basis("polynomial", degree=9)
    near, far = (qm.regress(x + shift, np.sin(x), basis=basis)(x + shift) for shift in (0, 1e6))
    assert far == pytest.approx(near, abs=1e-10)


def test_frames_several_responses_and_scales():
    x, y, controls = sample()
    frame = pd.DataFrame(
        {
            "a rate": x,
            "flat": 7.0,
            "y": y,
            "huge": 1e60 * y,
            "c": controls[:, 0],
            "d": controls[:, 1],
        }
    )
    fit = qm.regress(frame[["a rate", "flat"]], frame[["y", "huge"]], controls=frame[["c", "d"]])
    values = fit(frame)
    assert fit.controls == ("c", "d")
    assert values[:, 1] == pytest.approx(1e60 * values[:, 0])
    assert np.all(np.abs(values[:, 0] - 1 - x**2) <= 5 * fit.stderr(frame)[:, 0])
    again = qm.regress(
        frame[["a rate", "flat"]], frame[["y", "huge"]], controls=frame[["c", "d"]], workers=1
    )
    assert np.array_equal(again.coefficients, fit.coefficients)


def test_auto_leaves_most_useless_controls_out_and_finds_a_kink():
    x, z, e, *junk = np.random.default_rng(0).standard_normal((43, 2000))
    fit = qm.regress(x, np.abs(x) + z + 0.01 * e, controls=np.column_stack([z, *junk]))
    assert "controls[0]" in fit.controls
    assert len(fit.controls) < 20
    assert np.sqrt(np.mean((fit(x) - np.abs(x)) ** 2)) < 0.005


@pytest.mark.parametrize("algorithm", ["auto", "joint", "pcv"])
def test_an_uncentred_control_is_named(algorithm):
    x, y, controls = sample(2000)
    with pytest.warns(qm.AccuracyWarning, match="say that tilted does not"):
        qm.regress(
            x,
            y,
            controls={"fair": controls[:, 0], "tilted": controls[:, 1] + 0.3 * x},
            algorithm=algorithm,
        )


def test_splines_span_what_scipys_do_and_stay_flat_outside():
    x, y, _ = sample()
    knots = np.r_[[-1.0] * 3, np.linspace(-1, 1, 5), [1.0] * 3]
    design = BSpline.design_matrix(np.clip(x, -1, 1), knots, 3).toarray()
    fit = qm.regress(x, y, basis=qm.basis("b-splines", count=7, low=-1, high=1))
    assert fit.coefficients == pytest.approx(np.linalg.lstsq(design, y)[0])
    assert fit(2.0) == fit(1.0)


def test_cells_of_equal_counts_hold_their_means():
    x, y, _ = sample()
    means = y[np.argsort(x)].reshape(6, 100).mean(axis=1)
    assert qm.regress(x, y, basis=qm.basis("cells", count=6)).coefficients == pytest.approx(means)


def test_a_point_with_no_data_near_it_warns():
    x, y, _ = sample()
    with pytest.warns(qm.AccuracyWarning, match="extrapolated"):
        qm.regress(x, y, basis=CUBIC)(50.0)
    gap = qm.regress(x, y, basis=qm.basis("cells", edges=[0, 1e-9]))
    with pytest.warns(qm.AccuracyWarning, match="no data"):
        gap(5e-10)
    assert gap.stderr(5e-10) == np.inf


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [1, 2, np.nan, np.inf, 5]}, "row 2 .* of y is nan"),
        (
            {"controls": [[0, 0], [0, np.inf], [0, 0], [np.nan, 0], [0, 0]]},
            r"row 1 .* of controls\[1\] is inf",
        ),
        ({"y": [1, 2, 3]}, "row 3 .* is missing from y"),
        ({"x": {"a": [1, 2, "three", 4, 5]}}, "ow 2 .* column 'a'"),
        ({"weights": [1, 1, -1, 1, 1]}, "row 2"),
        ({"weights": [0, 0, 0, 0, 0]}, "at least 2"),
        ({"basis": qm.basis("polynomial", degree=4)}, "more rows than terms"),
    ],
)
def test_bad_data_is_refused_at_its_place(changes, message):
    with pytest.raises(qm.InputError, match=message):
        qm.regress(**{"x": [1, 2, 3, 4, 5], "y": [1, 4, 9, 15, 25]} | changes)


def test_auto_on_a_few_rows_takes_a_smaller_basis():
    fit = qm.regress([1, 2, 3], [1.0, 2.1, 2.9])
    assert fit.size < 3
    assert fit.stderr(2.0) > 0


def test_from_a_model_in_one_call():
    spots = np.array([85.0, 100.0, 115.0])
    fit = qm.conditional(black_scholes(), "exp(-r/2) * max(s - 100, 0)", date=0.5, rng=1)
    assert fit.variance_reduction > 30
    assert np.all(
        np.abs(fit(s=spots) - call_price(spots, horizon=0.5)) <= 4.5 * fit.stderr(s=spots) + 0.02
    )


def test_the_models_controls_are_centred_for_coarse_paths_too():
    # Two Euler steps of dX = -X dt + dW multiply the mean by 1/4, where the truth is 1/e.
    sde = qm.SDE({"x": 1.0}, "-x", "1", horizon=2.0)
    fit = qm.conditional(sde, "x", date=1.0, scheme="euler", steps=4, rng=1)
    assert fit(x=1.0) == pytest.approx(0.25, abs=1e-8)
    with pytest.raises(qm.InputError, match="before the horizon"):
        qm.conditional(brownian(), "x", date=1.0)


def errors_of_auto(f, draw, rows, variables, noise):
    """The misses and the standard errors at fresh points."""
    rng = np.random.default_rng(1)
    x, fresh = draw(rng, (rows, variables)), draw(rng, (2000, variables))
    fit = qm.regress(x, f(x) + noise * rng.standard_normal(rows))
    return np.abs(fit(fresh) - f(fresh)), fit.stderr(fresh)


def even(rng, shape):
    return rng.uniform(-3, 3, shape)


def normal(rng, shape):
    return rng.standard_normal(shape)


@pytest.mark.parametrize(
    ("draw", "rows", "variables"), [(np.random.Generator.random, 5000, 40), (normal, 2000, 25)]
)
def test_auto_finds_a_few_terms_among_many_variables(draw, rows, variables):
    misses, stderrs = errors_of_auto(
        lambda x: np.sin(3 * x[:, 0]) + x[:, -1] ** 2, draw, rows, variables, 0.1
    )
    # The noise alone would leave this much in a fit of 50 terms.
    assert np.median(misses) < 0.1 * (50 / rows) ** 0.5
    assert np.mean(misses < 1.96 * stderrs) > 0.85


@pytest.mark.parametrize(
    ("f", "draw", "rows", "variables", "noise"),
    [
        (lambda x: np.maximum(1 - np.exp(x @ np.linspace(-0.1, 0.1, 8)), 0), even, 25_000, 8, 0.05),
        (lambda x: 1.0 * (x.sum(axis=1) > 1), even, 5000, 3, 0.2),
        (lambda x: np.abs(x.sum(axis=1)), normal, 1000, 45, 0.5),
        (lambda x: x[:, 9] ** 2, even, 1000, 400, 0.5),
    ],
)
def test_the_error_counts_what_the_chosen_basis_misses(f, draw, rows, variables, noise):
    misses, stderrs = errors_of_auto(f, draw, rows, variables, noise)
    assert np.mean(misses < 1.96 * stderrs) > 0.92
    assert np.linalg.norm(stderrs) < 2 * np.linalg.norm(misses)


def test_the_error_is_not_widened_where_the_basis_misses_nothing():
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.random((2000, 3))
        fit = qm.regress(x, x[:, 0] * x[:, 1] + x[:, 2] + 0.1 * rng.standard_normal(2000))
        # Least squares has the mean variance σ² size/rows.
        ratios.append(np.mean(fit.stderr(x) ** 2) / (0.01 * fit.size / 2000))
    assert np.median(ratios) < 2.5
    assert max(ratios) < 9
