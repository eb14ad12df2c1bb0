import numpy as np
import pytest

import quietmc as qm
from quietmc.testing import case
from support import ARCTAN_PAYOFF, arctan, assert_within, black_scholes, brownian, whole_tree

THREE = qm.SDE(**case("three-motions").tables["sde"])


def arctan_truth(scheme, steps, nodes=3):
    (x,), chances = whole_tree(arctan(), qm.scheme(scheme), steps, nodes)
    return chances @ (np.cos(x) + 3 * np.sin(2 * x))


def three_truth(scheme, steps):
    states, chances = whole_tree(THREE, qm.scheme(scheme), steps)
    return chances @ np.cos(states.sum(axis=0))


@pytest.mark.parametrize(
    ("name", "states", "steps", "training", "testing", "least"),
    [
        ("towering", 1, 12, 16128, 21488, 3000),
        ("direct", 1, 12, 9008, 36032, 30),
        ("towering", 3, 4, 25456, 18848, 900),
        ("direct", 3, 4, 3776, 75504, 1.5),
    ],
)
def test_the_papers_examples(name, states, steps, training, testing, least):
    sde, payoff, truth = (
        (arctan(), ARCTAN_PAYOFF, arctan_truth)
        if states == 1
        else (THREE, "cos(a + b + c)", three_truth)
    )
    algorithm = qm.algorithm(name, training_paths=training)
    options = {
        "algorithm": algorithm,
        "scheme": "weak-taylor2",
        "steps": steps,
        "budget": training + testing,
    }
    results = [qm.expect(sde, payoff, rng=seed, **options) for seed in range(11)]
    assert np.median([result.variance_reduction for result in results]) >= least
    exact = truth("weak-taylor2", steps)
    assert abs(sum((result.value - exact) / result.stderr for result in results)) < 4.5 * 11**0.5
    assert results[0].evaluations == training + testing


@pytest.mark.parametrize(("name", "scheme"), [("hermite", "euler"), ("towering", "weak-euler")])
def test_the_motivating_example_has_no_variance(name, scheme):
    sde = qm.SDE({"x": 1.5}, "0", "0.4*x", 1.0)
    algorithm = qm.algorithm(name, exact_average=True)
    result = qm.expect(
        sde, "x^2", algorithm=algorithm, scheme=scheme, steps=10, budget=30_000, rng=1
    )
    assert result.value == pytest.approx(1.5**2 * 1.016**10, rel=1e-12)
    assert result.variance_reduction > 1e18


def test_the_exact_average_trains_with_less_noise():
    def gain(exact):
        algorithm = qm.algorithm("towering", training_paths=2000, exact_average=exact)
        options = {"algorithm": algorithm, "steps": 8, "budget": 10_000}
        return np.median(
            [
                qm.expect(arctan(), ARCTAN_PAYOFF, rng=seed, **options).variance_reduction
                for seed in range(7)
            ]
        )

    assert gain(True) > 2 * gain(False)


@pytest.mark.parametrize("name", ["towering", "direct"])
@pytest.mark.parametrize(
    "options",
    [
        {"training_paths": 5},
        {"basis": qm.basis("piecewise-polynomial", degree=1, cells=6), "with_payoff": False},
        {"basis": qm.basis("piecewise-polynomial", radius=1.0), "truncation": 4.0},
        {"truncation": 0.5},
    ],
)
def test_any_fit_leaves_the_mean_unbiased(name, options):
    algorithm = qm.algorithm(name, **options)
    result = qm.expect(
        arctan(),
        ARCTAN_PAYOFF,
        algorithm=algorithm,
        scheme="weak-euler",
        steps=8,
        budget=50_000,
        rng=1,
    )
    assert_within(result, arctan_truth("weak-euler", 8))


def test_a_loose_truncation_changes_nothing():
    def solve(**options):
        return qm.expect(
            THREE,
            "cos(a + b + c)",
            algorithm=qm.algorithm("towering", **options),
            steps=2,
            budget=3000,
            rng=1,
        )

    assert solve(truncation=1e6).value == pytest.approx(solve().value, rel=1e-10)


@pytest.mark.parametrize("exact", [True, False])
def test_hermite_is_unbiased_and_gains_with_its_order(exact):
    def solve(order):
        algorithm = qm.algorithm("hermite", order=order, exact_average=exact, training_paths=30_000)
        return qm.expect(
            arctan(),
            ARCTAN_PAYOFF,
            algorithm=algorithm,
            scheme="taylor2",
            steps=3,
            budget=90_000,
            rng=1,
        )

    low, high = solve(1), solve(3)
    assert high.variance_reduction > 2 * low.variance_reduction > 4
    assert_within(high, arctan_truth("taylor2", 3, nodes=60))


def test_a_jump_in_the_payoff_at_an_atom_leaves_no_bias():
    result = qm.expect(
        brownian(),
        "x > 0",
        algorithm="towering",
        scheme="weak-euler",
        steps=4,
        budget=50_000,
        rng=1,
    )
    assert_within(result, 5 / 16, slack=1e-12)


def test_a_precision_takes_the_sizes_of_section_5():
    result = qm.expect(
        arctan(), ARCTAN_PAYOFF, algorithm=qm.algorithm("direct", precision=2**-7), rng=1
    )
    sizes = result.details["steps"], result.details["training_paths"], result.evaluations
    # The paper rounds its exponent to four decimals.
    assert sizes == pytest.approx((12, 9008, 45040), rel=2e-3)


def test_too_many_atoms_are_refused_with_the_alternative():
    sde = qm.SDE({f"x{i}": 0 for i in range(20)}, [0] * 20, [1] * 20, 1.0)
    with pytest.raises(qm.InputError, match="algorithm='hermite'"):
        qm.expect(sde, "x0", algorithm="towering")


@pytest.mark.parametrize(
    ("algorithm", "scheme"), [("towering", "euler"), ("hermite", "weak-euler")]
)
def test_an_unsound_pairing_is_refused(algorithm, scheme):
    with pytest.raises(qm.InputError, match="needs a scheme with"):
        qm.expect(black_scholes(), "s", algorithm=algorithm, scheme=scheme)
