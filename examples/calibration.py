"""Fits Heston's five parameters to a table of call prices, by least squares with our Jacobian.

The prices in quotes.csv come from the model's characteristic function, with variance 0.04,
kappa 1.5, theta 0.05, xi 0.6 and rho -0.7.
"""

import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

import quietmc as qm

SPOT, RATE = 100.0, 0.03
#: The model's option for each parameter, what `wrt` calls it, a first guess, and its limits.
PARAMETERS = [
    ("variance", "v", 0.06, 0.001, 1.0),
    ("kappa", "kappa", 1.0, 0.05, 10.0),
    ("theta", "theta", 0.06, 0.001, 1.0),
    ("xi", "xi", 0.3, 0.05, 2.0),
    ("rho", "rho", -0.3, -0.98, 0.98),
]
OPTIONS, NAMES, GUESS, LOW, HIGH = zip(*PARAMETERS, strict=True)


def calibrate(maturities: np.ndarray, strikes: np.ndarray, quotes: np.ndarray) -> OptimizeResult:
    """Return the fit to calls with a row for each maturity, and a column for each strike."""
    calls = [f"exp(-r*t)*max(s - {strike}, 0)" for strike in strikes]

    def heston(x: np.ndarray) -> qm.SDE:
        options = dict(zip(OPTIONS, x.tolist(), strict=True))
        return qm.model("heston", spot=SPOT, rate=RATE, horizon=maturities[-1], **options)

    # A fixed seed, budget and number of steps make the prices smooth in the parameters.
    def misfits(x: np.ndarray) -> np.ndarray:
        prices = qm.expect(heston(x), calls, at=maturities, steps=48, budget=2**16, rng=1)
        return np.ravel(prices.value - quotes)

    # The Jacobian only steers the search, so it needs few paths, and its error bars are not used.
    def jacobian(x: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
            greeks = qm.sensitivities(
                heston(x), calls, NAMES, at=maturities, steps=16, budget=2**13, rng=1
            )
        return np.reshape(greeks.value, (quotes.size, len(x)))

    return least_squares(misfits, GUESS, jacobian, (LOW, HIGH), x_scale="jac", xtol=1e-3)


def read_quotes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the maturities, the strikes and the prices."""
    table = np.loadtxt(Path(__file__).with_name("quotes.csv"), delimiter=",", skiprows=1)
    maturities, strikes = np.unique(table[:, 0]), np.unique(table[:, 1])
    return maturities, strikes, table[:, 2].reshape(len(maturities), len(strikes))


if __name__ == "__main__":
    fit = calibrate(*read_quotes())
    for option, value in zip(OPTIONS, fit.x, strict=True):
        print(f"{option:<9}{value:8.4f}")
    print(f"The root mean square misfit is {np.sqrt(np.mean(fit.fun**2)):.4f}.")
