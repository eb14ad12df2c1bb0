import numpy as np
import pytest

import quietmc as qm
from quietmc.plugins.salt.reproduce import TABLES, fits
from support import assert_within

ARCSINE = "arcsine(-1, 1)"


def salt(f, inputs=ARCSINE, rng=1, **options):
    return qm.approximate(
        f, inputs, algorithm=qm.algorithm("salt", **{"basis": "chebyshev"} | options), rng=rng
    )


def median_error(table, steps, over_density):
    formula = TABLES[table].formula(over_density=over_density)
    return np.median(
        [
            next(fits(formula, TABLES[table].names, "polynomial", [steps], seed))[1]
            for seed in range(11)
        ]
    )


@pytest.mark.parametrize(
    ("growth", "inputs", "printed"),
    [
        ("polynomial", 1, {10: (11, 264), 20: (21, 924), 50: (51, 5304), 100: (101, 20604)}),
        ("exponential", 1, {20: (21, 924), 30: (32, 1988), 40: (53, 3712), 50: (87, 6532)}),
        (
            "polynomial",
            2,
            {10: (121, 4048), 20: (441, 26488), 30: (961, 83328), 40: (1681, 190568)},
        ),
    ],
)
def test_the_tables_sizes_and_totals(growth, inputs, printed):
    history = salt("x[0]", [ARCSINE] * inputs, growth=growth, steps=max(printed)).history
    assert {n: (history[n]["size"], history[n]["evaluations"]) for n in printed} == printed


@pytest.mark.parametrize(
    ("table", "steps", "low", "high"),
    [
        (2, 20, 0, 1e-11),
        (2, 60, 0, 1e-28),
        (3, 50, 2.6e-10, 5e-10),
        (4, 50, 1.3e-4, 2.1e-4),
        (5, 20, 0, 1e-14),
        (6, 20, 2.2e-6, 2.6e-6),
    ],
)
def test_errors_on_the_stated_function(table, steps, low, high):
    assert low <= median_error(table, steps, False) <= high


@pytest.mark.parametrize(("table", "steps"), [(2, 50), (3, 50), (4, 50), (6, 10), (6, 20)])
def test_errors_over_the_density_are_the_printed_ones(table, steps):
    assert (
        1 / 1.6 < median_error(table, steps, True) / TABLES[table].errors["polynomial"][steps] < 1.6
    )


def test_a_run_can_be_stopped_and_continued():
    continued = salt("exp(x)", steps=12, start=salt("exp(x)", steps=5))
    np.testing.assert_array_equal(continued.coefficients, salt("exp(x)", steps=12).coefficients)


def test_constant_effort_converges_geometrically_and_the_naive_projection_does_not():
    options = {
        "basis": qm.basis("chebyshev", degree=4),
        "growth": "constant",
        "steps": 40,
        "samples": 40,
    }
    sequential, naive = salt("x^4", **options), salt("x^4", naive=True, **options)
    assert sequential.evaluations == naive.evaluations
    assert sequential.error**2 < 0.25**41 * 1e3 < 1e-6 < naive.error**2


@pytest.mark.parametrize("integration", [1, 2])
def test_both_integration_algorithms_have_honest_errors(integration):
    algorithm = qm.algorithm("salt", steps=15, integration=integration)
    results = [
        qm.integrate("abs(x)", "uniform(-1, 1)", algorithm=algorithm, rng=seed)
        for seed in range(20)
    ]
    assert 0.3 < np.mean([((r.value - 0.5) / r.stderr) ** 2 for r in results]) < 3
    assert_within(results[0], 0.5)


def test_an_unbounded_basis_is_refused():
    with pytest.raises(qm.InputError, match="needs a bounded basis"):
        salt("x", "normal(0, 1)", basis="hermite")
