"""Tables against SciPy, on arrays and natively, and NumPy's look-ups in a trace."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate

import quietmc as qm
from quietmc.kit import derivative, evaluate, functions_of, has_jumps, variable
from support import assert_covers

KINDS = ["previous", "linear", "cubic"]


def reference(axes, values, kind, point):
    for knots, x in zip(axes, point, strict=True):
        values = interpolate.interp1d(knots, values, kind, axis=0)(np.clip(x, knots[0], knots[-1]))
    return float(values)


@given(
    st.lists(st.integers(4, 9), min_size=1, max_size=3), st.sampled_from(KINDS), st.integers(0, 999)
)
def test_a_table_is_scipy_s_inside_and_flat_beyond(shape, kind, seed):
    source = np.random.default_rng(seed)
    axes = [np.cumsum(source.uniform(0.1, 1, size)) - 2 for size in shape]
    values = source.standard_normal(shape)
    columns = [np.append(source.uniform(-3, 6, 8), source.choice(own, 4)) for own in axes]
    truth = [reference(axes, values, kind, point) for point in zip(*columns, strict=True)]
    table, variables = qm.table(axes, values, kind), [variable("x") for _ in axes]
    assert table(*columns) == pytest.approx(truth, abs=1e-9)
    assert evaluate([table(*variables)], variables, columns)[0] == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_are_those_of_the_values_and_only_steps_jump(kind):
    table = qm.table([[0, 1, 3, 4], [0, 2, 3, 7, 8]], np.sin(np.arange(20.0)).reshape(4, 5), kind)
    x, y, h = variable("x"), variable("y"), 1e-4
    a, b, f = np.array([0.4, 2.2, 9, -1]), np.array([5.5, 0.3, 2.5, 1]), table(x, y)
    along, mixed = evaluate([derivative(f, y), derivative(derivative(f, x), y)], [x, y], [a, b])

    def across(a):
        return (table(a, b + h) - table(a, b - h)) / (2 * h)

    assert along == pytest.approx(across(a), abs=1e-6)
    assert mixed == pytest.approx((across(a + h) - across(a - h)) / (2 * h), abs=1e-6)
    assert has_jumps([f], [x]) == (kind == "previous")


def test_nan_stays_nan_and_one_knot_is_a_constant():
    x, points = variable("x"), np.array([np.nan, np.inf, -np.inf])
    for table in (qm.table([0, 1], [2, 2], kind) for kind in KINDS):
        np.testing.assert_equal(evaluate([table(x)], [x], [points])[0], [np.nan, 2, 2])
        np.testing.assert_equal(table(points), [np.nan, 2, 2])
    assert evaluate([qm.table([3], [7], "cubic")(x)], [x], [np.array([0.0, 3, 5])]).tolist() == [
        [7] * 3
    ]


KNOTS, VALUES = np.array([-1.0, 0, 0.5, 2]), np.array([3.0, 1, 4, 1, 5])


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: np.interp(x, KNOTS, VALUES[1:]),
        lambda x, y: np.interp(x, KNOTS, VALUES[1:], left=0, right=9),
        lambda x, y: VALUES[np.searchsorted(KNOTS, x)] * y,
        lambda x, y: VALUES[np.searchsorted(KNOTS, x, side="right") - 1],
        lambda x, y: x - KNOTS[np.clip(np.searchsorted(KNOTS, x) - 1, 0, 3)],
        lambda x, y: VALUES[np.digitize(x, KNOTS)] ** 2,
        lambda x, y: np.outer(VALUES, -VALUES[::-1])[
            np.searchsorted(KNOTS, x), np.digitize(y, KNOTS)
        ],
        lambda x, y: VALUES[:4][np.searchsorted(KNOTS, np.minimum(x, 2))],
        lambda x, y: np.select([x < 0, x < y], [1, y], default=x),
        lambda x, y: qm.table([KNOTS, KNOTS], np.eye(4))(x, 0.25) + y,
    ],
)
def test_look_ups_trace_and_agree_with_numpy_on_the_knots_too(f):
    variables, sample = (
        [variable("x"), variable("y")],
        np.random.default_rng(0).normal(0, 2, (2, 200)),
    )
    (graph,) = functions_of(f, variables, sample)
    columns = [own.ravel() for own in np.meshgrid(*[np.arange(-2, 3, 0.25)] * 2)]
    assert graph.op != "item"
    assert evaluate([graph], variables, columns)[0] == pytest.approx(f(*columns), abs=1e-14)


def test_a_look_up_that_mixes_samples_is_not_traced_wrongly():
    def f(x):
        return VALUES[np.searchsorted(KNOTS, x)].sum() * x

    with pytest.raises(qm.InputError, match="each point on its own"):
        qm.integrate(f, "normal(0, 1)")


def test_a_pulse_and_a_steep_short_end_are_right_as_tables():
    pulse = qm.table([0, 0.1, 0.1 + 1 / 365], [0.2, 1.5, 0.2], "previous")
    sde = qm.SDE({"s": 100}, 0, "vol(t)*s", 3, parameters={"vol": pulse})
    assert_covers(qm.expect(sde, "max(s - 100, 0)", atol=0.01, rng=1), 14.090081, slack=5e-7)
    days = np.array([0, 1, 2, 7, 14, 30, 91, 182, 365, 730, 1825])
    curve = qm.table(days / 365, [0.9, 0.7, 0.5, 0.4, 0.35, 0.3, 0.25, 0.22, 0.2, 0.2, 0.2])
    sde = qm.SDE({"x": 0}, 0, "vol(t)", 30, parameters={"vol": curve})
    assert_covers(qm.expect(sde, "100*max(x, 0)", atol=0.01, rng=1), 44.091, slack=5e-4)


def test_a_delta_goes_along_paths_through_a_table_and_a_model_keeps_its_table(tmp_path):
    line = qm.table([-50, 0, 50], [50, 0, -50])
    sde = qm.SDE({"x": 1}, "line(x)", 1, 1, parameters={"line": line})
    assert_covers(
        qm.sensitivities(sde, "x^2", "x", method="pathwise", atol=1e-3, rng=1), 2 * np.exp(-2)
    )
    qm.parametric(sde, "line(x)", {"x": (0, 2)}, atol=0.01, rng=1).save(tmp_path / "f.qmc")
    assert_covers(qm.load(tmp_path / "f.qmc")(x=1.5), -1.5 * np.exp(-1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [1, 2, 3]), "Axis 0 of a table must rise, but 2 is followed by 1"),
        (([[0, 1], [0, 1, 1]], np.ones((2, 3))), "Axis 1 of a table must rise"),
        (([[0, 1], [0, 1, 2]], np.ones((3, 2))), "Transpose"),
        (([0, 1], [1, np.nan]), r"values\[1\] is nan"),
        (([[0]] * 4, np.ones((1,) * 4)), "one to 3"),
        (([0, 1], [1, 2], "spline"), "kind"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises(qm.InputError, match=message):
        qm.table(*arguments)


@pytest.mark.parametrize(
    ("formula", "message"), [("v", "is a table"), ("v(t, x)", "takes 1 argument")]
)
def test_a_table_that_is_called_wrongly_is_named(formula, message):
    with pytest.raises(qm.InputError, match=message):
        qm.SDE({"x": 0}, 0, formula, 1, parameters={"v": qm.table([0, 1], [1, 2])})
