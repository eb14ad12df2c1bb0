"""Vector states and array parameters, against the same equations in scalars and in NumPy."""

import numpy as np
import pytest
from scipy import linalg, sparse

import quietmc as qm
from support import assert_covers

EULER = {"algorithm": "plain", "scheme": "euler", "steps": 8, "budget": 256, "rng": 1}


def laplacian(count):
    return np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)


def moments(matrix, start):
    """The mean and the variance at time 1 of du = A u dt + dW."""
    flow, limit = linalg.expm(matrix), linalg.solve_lyapunov(matrix, -np.eye(len(matrix)))
    return flow @ start, np.diag(limit - flow @ limit @ flow.T)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, np.ndarray.tolist])
def test_a_rod_has_the_mean_squares_of_lyapunovs_equation(kind):
    start, matrix = np.linspace(0, 1, 12), 3 * laplacian(12)
    rod = qm.SDE({"u": start}, {"u": "A @ u"}, {"u": 1}, 1, parameters={"A": kind(matrix)})
    mean, variance = moments(matrix, start)
    assert_covers(qm.expect(rod, "u^2", atol=0.02, rng=1), mean**2 + variance)


@pytest.mark.parametrize("rank", [2, 40])
def test_a_product_of_any_rank_steps_as_numpy_does(rank):
    rng = np.random.default_rng(rank)
    matrix, u = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 40)) / 40, rng.normal(size=40)
    drifts = ["tanh(A @ u)", lambda t, u: np.tanh(u @ matrix.T)]
    sdes = [qm.SDE({"u": u}, {"u": f}, 0, 1, parameters={"A": matrix}) for f in drifts]
    for _ in range(8):
        u = u + np.tanh(matrix @ u) / 8
    for sde in sdes:
        result = qm.expect(sde, "u", **EULER)
        assert result.native
        np.testing.assert_allclose(result.value, u, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("cumsum(u)", np.cumsum),
        ("cumprod(u)", np.cumprod),
        ("diff(u)", np.diff),
        ("roll(u, 2)", lambda u: np.roll(u, 2)),
        ("u[1:-1] - u[::-1][:3]", lambda u: u[1:-1] - u[::-1][:3]),
        ("u @ u + mean(u)*u", lambda u: u @ u + u.mean() * u),
    ],
)
def test_a_formula_on_a_vector_means_what_numpy_does(formula, plain):
    start = np.array([1.5, -2, 0.25, 3, 7])
    result = qm.expect(qm.SDE({"u": start}, 0, 0, 1), formula, **EULER)
    np.testing.assert_allclose(result.value, plain(start), rtol=1e-14)


def test_a_vector_draws_the_same_paths_as_its_entries_would():
    vector = qm.SDE({"u": [1, 2, 3]}, "roll(u, 1) - u^3", "0.1*u", 1, correlation=0.3)
    drifts, vols = ["c - a^3", "a - b^3", "b - c^3"], ["0.1*a", "0.1*b", "0.1*c"]
    scalars = qm.SDE({"a": 1, "b": 2, "c": 3}, drifts, vols, 1, correlation=0.3)
    np.testing.assert_allclose(
        qm.expect(vector, "u", **EULER).value,
        qm.expect(scalars, ["a", "b", "c"], **EULER).value,
        rtol=1e-12,
    )


def test_a_correlation_of_low_rank_has_its_covariances():
    angles = np.linspace(0, 2, 30)
    correlation = np.cos(angles - angles[:, np.newaxis])
    motions = qm.SDE({"u": np.zeros(30)}, 0, 1, 1, correlation=correlation)
    assert_covers(qm.expect(motions, "u*u[0]", atol=0.01, rng=1), correlation[0], slack=1e-12)


def test_an_array_gives_a_derivative_for_each_entry():
    start, matrix, push = np.linspace(0, 1, 10), laplacian(10), np.ones(10)
    rod = qm.SDE({"u": start}, "A @ u + f", 1, 1, parameters={"A": matrix, "f": push})
    flow = linalg.expm(matrix)
    response = np.linalg.solve(matrix, flow - np.eye(10))
    mean = (flow @ start + response @ push)[3]
    result = qm.sensitivities(rod, "u[3]^2", ["u", "f"], atol=0.01, rng=1)
    assert_covers(result, 2 * mean * np.r_[flow[3], response[3]])


def test_a_stiff_field_of_many_states_takes_stable_steps():
    count, start = 80, np.sin(np.linspace(0, 3, 80))
    rod = qm.SDE({"u": start}, "A @ u", 1, 1, parameters={"A": 50 * laplacian(count)})
    mean, variance = moments(50 * laplacian(count), start)
    assert_covers(qm.expect(rod, "u[40]^2", atol=0.05, rng=1), mean[40] ** 2 + variance[40])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x0": {"u": np.zeros(10**6)}}, "number of states"),
        ({"drift": "A @ u", "parameters": {"A": np.eye(4)}}, "4"),
        ({"drift": "u[1:]"}, "3"),
        ({"drift": "u[3]"}, "3"),
        ({"drift": "u*norm(u, 2)"}, "no axis or order"),
        ({"drift": lambda t, u: u - u[0]}, "each point on its own"),
        ({"events": [qm.event(dates=1, set={"u[0]": 9, "u": "2*u"})]}, "overlaps"),
        ({"x0": {"u": [0, np.nan, 0]}}, "finite"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(keywords, words):
    with pytest.raises(qm.InputError, match=words):
        qm.SDE(**{"x0": {"u": np.zeros(3)}, "diffusion": 1, "horizon": 1} | keywords)
