import numpy as np
import pytest

import quietmc as qm
from quietmc.plugins.greedy.heat import temperature
from quietmc.plugins.greedy.reproduce import CASES
from quietmc.testing import case
from support import UNSMOOTHED, assert_within, black_scholes, call_price, heston, heston_price

ALGORITHMS = ["auto", "hmc", "shmc", "imc", "mc-greedy"]


def small(name, **options):
    return (
        name
        if name == "auto"
        else qm.algorithm(name, reference_samples=4000, trial_size=40, **options)
    )


def test_the_first_case_meets_the_papers_figures():
    heuristic, ideal = (CASES[1].build(name, seed=0) for name in ("hmc", "imc"))
    points = np.linspace(0, 3, 50)
    found = heuristic.diagnostics(points)
    assert 60 <= heuristic.history[-1]["samples"] <= 5000
    assert 7.5e-3 <= ideal.history[-1]["theta"] <= 9.5e-3
    assert heuristic.history[-1]["theta"] <= 1.4 * ideal.history[-1]["theta"]
    assert found["relative_error"].max() <= 0.01
    assert 6 <= np.median(np.log10(found["plain_samples"])) <= 8
    assert_within(heuristic(points), 0.3)


@pytest.mark.filterwarnings("ignore:The small sample would have outgrown")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_second_case_agrees_with_its_closed_form(name):
    mu = np.linspace(0, 1, 21)
    s = np.sqrt(mu + 0.1)
    truth = 2 / 3 * (s**3 - 0.1**1.5) + (1 - mu) * s + (1 - mu) ** 2 / (4 * s)
    model = qm.parametric(CASES[2].f, CASES[2].inputs, {"mu": (0, 1)}, algorithm=small(name), rng=1)
    result = model(mu=mu)
    assert_within(result, truth)
    assert result.evaluations == 21 * model(0.5).evaluations < model.evaluations


def test_a_schedule_is_followed():
    model = qm.parametric(
        CASES[1].f,
        CASES[1].inputs,
        {"mu": (0, 3)},
        algorithm=small("mc-greedy", samples=[50, 60, 90]),
        rng=1,
    )
    assert [record["samples"] for record in model.history] == [50, 60, 90]
    assert [record["parameters"]["mu"] for record in model.history] == list(model.snapshots["mu"])


def test_a_sample_that_would_outgrow_the_reference_stops_and_says_so():
    algorithm = qm.algorithm("hmc", reference_samples=300, gamma=0.999, size=30)
    with pytest.warns(qm.AccuracyWarning, match="outgrown"):
        model = qm.parametric(
            CASES[1].f, CASES[1].inputs, {"mu": (0, 3)}, algorithm=algorithm, rng=1
        )
    assert model.size < 30


def test_a_surface_of_calls_meets_its_tolerance():
    source = np.random.default_rng(0)
    k, s, horizon = source.uniform([80, 0.1, 0.25], [120, 0.4, 2], (2000, 3)).T
    result = case("call-surface").solve(atol=0.005, rng=1)(k=k, s=s, T=horizon)
    assert result.converged
    assert np.sqrt(np.mean((result.value - call_price(100, k, 0.03, s, horizon)) ** 2)) <= 0.003


def test_a_heston_surface_covers_the_semi_analytic_prices():
    model = qm.parametric(
        "exp(-r*t) * max(100*exp(x) - k, 0)",
        heston(),
        {"k": (80, 120), "xi": (0.1, 0.6)},
        atol=0.1,
        rng=1,
    )
    k, xi = np.array([[85.0, 100, 115], [0.15, 0.3, 0.55]])
    result = model(k=k, xi=xi)
    assert heston_price(100, 0.3) == pytest.approx(14.103987768)
    assert_within(result, list(map(heston_price, k, xi)), slack=result.bias)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: qm.blackbox(f, vectorized=True)])
def test_callables_of_an_sde_get_the_parameter_that_varies(wrap):
    sde = qm.SDE(
        {"x": 0.0}, wrap(lambda t, x, a: a + 0 * x), "1", horizon=1.0, parameters={"a": 0.0}
    )
    model = qm.parametric(sde, "x^2", {"a": (0, 1), "x": (-1, 1)}, steps=2, budget=10**5, rng=1)
    result = model(a=0.5, x=1.0)
    assert_within(result, 1.5**2 + 1)
    assert "discretisation" in str(result)


@pytest.mark.parametrize("name", ALGORITHMS)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_low_rank_stops_at_two_snapshots(name, scale):
    options = {} if name == "auto" else {"size": 10}
    model = qm.parametric(
        f"{scale}*(mu*z + mu^2*z^2)",
        {"z": "normal(0, 1)"},
        {"mu": (0.5, 2)},
        algorithm=small(name, **options),
        rng=1,
    )
    assert model.size == 2
    assert_within(model(mu=1.5), scale * 2.25)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_duplicate_trial_parameters_are_one(name):
    model = qm.parametric(
        "abs(z - mu)",
        {"z": "uniform(0, 1)"},
        {"mu": [0.2, 0.7, 0.2, 0.7, 0.2]},
        algorithm=UNSMOOTHED if name == "auto" else small(name),
        rng=1,
    )
    assert model.size == 2
    assert_within(model(mu=0.4), 0.26)


@pytest.mark.parametrize("name", [UNSMOOTHED, "hmc"])
def test_a_query_outside_the_box_warns_and_is_wider(name):
    model = case("moving-trapezoid").solve(algorithm=name, rng=1)
    with pytest.warns(qm.AccuracyWarning, match="outside the box"):
        outside = model(mu=3.8)
    assert outside.stderr > model(mu=1.5).stderr
    assert_within(outside, 0.95 / 5)


def test_several_outputs_shapes_and_callables():
    model = qm.parametric(
        lambda z, a: (np.exp(a * z), 1e60 * (a + z), 1.0),
        "normal(0, 1)",
        {"a": (0.1, 1)},
        rtol=1e-3,
        rng=1,
    )
    a = np.full((2, 4), 0.5)
    result = model(a=a)
    assert result.value.shape == (2, 4, 3)
    assert_within(result, [np.exp(0.125), 5e59, 1])
    assert model(a=[]).value.shape == (0, 3)


@pytest.mark.parametrize(("period", "shift", "mu"), [(1.777, 0.2, 9), (1.9, -5, 12)])
def test_the_heat_equation_matches_scikit_fems_own_assembly(period, shift, mu):
    import skfem

    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 2, 17)] * 2), skfem.ElementTriP1()
    )
    form = skfem.BilinearForm(
        lambda u, v, w: np.sum(
            (13 + shift / 2 + mu * np.sin(2 * np.pi * w.x / period)) * u.grad * v.grad, axis=0
        )
    )
    load = skfem.LinearForm(lambda v, w: np.exp(-((w.x[0] - 1) ** 2) - (w.x[1] - 1) ** 2) * v)
    solution = skfem.solve(
        *skfem.condense(form.assemble(basis), load.assemble(basis), D=basis.get_dofs())
    )
    centroid = np.array([[1.75 / 3], [1.625 / 3]])
    assert temperature(period, shift, mu) == pytest.approx((basis.probes(centroid) @ solution)[0])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": (2, 1)}, "high end"),
        ({"k": (0, np.inf)}, "finite"),
        ({"x": (0, 1)}, "used twice"),
        ([0, 1], "must be a dict"),
        ({}, "needs columns"),
    ],
)
def test_bad_boxes_are_refused(parameters, message):
    with pytest.raises(qm.InputError, match=message):
        qm.parametric("x", "normal(0, 1)", parameters)


def test_a_parameter_that_nothing_uses_is_refused():
    with pytest.raises(qm.InputError, match="'sigma' is not one of the SDE's"):
        qm.parametric(black_scholes(), "max(s - 100, 0)", {"sigma": (0.1, 0.3)})


@pytest.mark.parametrize(
    ("kind", "seed", "truth", "sd"),
    [
        ("max(a - 100, 0)", 3, 6.078, 8.4),
        ("max(a - 100, 0)", 1, 6.078, 8.4),
        ("max(100 - a, 0)", 1, 6.078 - 2.5524, 5.5),
    ],
)
def test_a_small_budget_is_no_worse_than_a_plain_mean_on_its_reference(kind, seed, truth, sd):
    asset = qm.model("black-scholes", spot=100, vol=0.2, rate=0.05)
    path = {"a": qm.functional("average", of="s", dates=250)}
    family = qm.parametric(kind, asset, {"vol": (0.15, 0.25)}, path=path, budget=20_000, rng=seed)
    result = family(vol=0.2)
    assert abs(result.value - truth) < 4.5 * result.stderr
    assert result.stderr < sd / 20_000**0.5
