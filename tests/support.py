"""Models and assertions that many tests share."""

import itertools

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import poisson

import quietmc as qm
from quietmc.kit import Chain, Process, evaluate
from quietmc.testing import case

ARCTAN_PAYOFF = "cos(x) + 3*sin(2*x)"
HESTON_CALL = "exp(-r) * max(100*exp(x) - 100, 0)"
CALL = "exp(-r*t)*max(s - 100, 0)"


def arctan():
    return qm.SDE(**case("arctangent").tables["sde"])


def brownian(start=0.0, horizon=1.0):
    return qm.SDE({"x": start}, "0", "1", horizon=horizon)


#: For tests of what the sampling itself does on a kink or a jump.
UNSMOOTHED = {"name": "auto", "smoothing": False}


def black_scholes(spot=100.0, rate=0.05, vol=0.2):
    return qm.SDE({"s": spot}, "r*s", "vol*s", horizon=1.0, parameters={"r": rate, "vol": vol})


def heston(**changes):
    return qm.SDE(**case("heston-call").tables["sde"] | changes)


def assert_within(estimate, truth, errors=4.5, slack=0.0):
    """The estimate is within so many of its own standard errors of the truth."""
    miss = np.abs(estimate.value - np.asarray(truth))
    assert np.all(miss <= errors * estimate.stderr + slack), (estimate, truth)


def outcomes(chain, nodes):
    """Every outcome of one step's increments, and its probability, by Gauss's rules."""
    sizes = [{"two-point": 2, "three-point": 3}.get(x.detail, nodes) for x in chain.increments]
    rules = [np.polynomial.hermite_e.hermegauss(size) for size in sizes]
    points = np.array(list(itertools.product(*(rule[0] for rule in rules)))).T
    weights = np.prod(list(itertools.product(*(rule[1] for rule in rules))), axis=1)
    return points, weights / weights.sum()


def whole_tree(sde, scheme, steps, nodes=3):
    """Every final state of a chain, and its probability."""
    chain = Chain(Process.of(sde, scheme), steps)
    points, weights = outcomes(chain, nodes)
    states, chances = np.array([[x] for x in sde.x0.values()]), np.ones(1)
    for step in range(steps):
        before = np.repeat(states, len(weights), axis=1)
        columns = [*before, np.full(before.shape[1], float(step)), *np.tile(points, len(chances))]
        states = evaluate(chain.next_state, [*chain.state, chain.step, *chain.increments], columns)
        chances = np.outer(chances, weights).ravel()
    return states, chances


def call_price(spot, strike=100, rate=0.05, vol=0.2, horizon=1.0):
    spread = vol * np.sqrt(horizon)
    score = (np.log(spot / strike) + rate * horizon) / spread + spread / 2
    return spot * ndtr(score) - strike * np.exp(-rate * horizon) * ndtr(score - spread)


def heston_price(strike, xi, rate=0.05, kappa=2, theta=0.09, rho=-0.5):
    """A one-year call on a spot of 100, by Lewis's integral of the characteristic function."""

    def integrand(u):
        pull = kappa - rho * xi * (1j * u + 0.5)
        root = np.sqrt(pull**2 + xi**2 * (u * u + 0.25))
        ratio, decay = (pull - root) / (pull + root), np.exp(-root)
        level = kappa * (pull - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        start = (pull - root) * (1 - decay) / (1 - ratio * decay)
        phase = 1j * u * (np.log(100 / strike) + rate)
        return np.exp(phase + theta * (level + start) / xi**2).real / (u * u + 0.25)

    return (
        100 - np.sqrt(100 * strike * np.exp(-rate)) / np.pi * quad(integrand, 0, 400, limit=400)[0]
    )


def ready_asset(**changes):
    return qm.model("black-scholes", **{"spot": 100, "vol": 0.2, "rate": 0.05} | changes)


def merton():
    jumps = {"intensity": 1, "jump_mean": -0.1, "jump_sd": 0.15}
    return qm.model("merton", spot=100, vol=0.2, rate=0.05, **jumps)


def merton_price(spot=100, strike=100, intensity=1, mean=-0.1):
    """A one-year call on that model, as a mixture over the number of jumps."""
    growth, counts = mean + 0.15**2 / 2, np.arange(40)[:, np.newaxis]
    spots = spot * np.exp(counts * growth - intensity * np.expm1(growth))
    prices = call_price(spots, strike, vol=np.sqrt(0.04 + counts * 0.15**2))
    return np.squeeze(poisson.pmf(counts, intensity).T @ prices)


def assert_covers(estimate, truth, slack=0.0):
    """It claims convergence, and twice its interval, some 4.5 standard errors, holds the truth."""
    low, high = estimate.interval
    assert estimate.converged, estimate.warnings
    assert np.all(np.abs((low + high) / 2 - truth) <= high - low + slack), (estimate, truth)
