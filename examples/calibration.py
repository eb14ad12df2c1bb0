"""Fits Heston's five parameters to a table of call prices, by least squares on a prepared problem.

The prices in quotes.csv come from the model's characteristic function, with variance 0.04,
kappa 1.5, theta 0.05, xi 0.6 and rho -0.7.
"""

import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

import quietmc as qm

SPOT, RATE = 100.0, 0.03
#: The model's option for each parameter, what `vary` calls it, a first guess, and its limits.
PARAMETERS = [
    ("variance", "v", 0.06, 0.001, 1.0),
    ("kappa", "kappa", 1.0, 0.05, 10.0),
    ("theta", "theta", 0.06, 0.001, 1.0),
    ("xi", "xi", 0.3, 0.05, 2.0),
    ("rho", "rho", -0.3, -0.98, 0.98),
]
OPTIONS, NAMES, *NUMBERS = zip(*PARAMETERS, strict=True)
GUESS, LOW, HIGH = np.array(NUMBERS)


def calibrate(maturities: np.ndarray, strikes: np.ndarray, quotes: np.ndarray) -> OptimizeResult:
    """Return the fit to calls with a row for each maturity, and a column for each strike."""
    calls = qm.payoff("exp(-r*t)*max(s - k, 0)", data={"k": strikes})

    def heston(x: np.ndarray) -> qm.SDE:
        options = dict(zip(OPTIONS, x.tolist(), strict=True))
        return qm.model("heston", spot=SPOT, rate=RATE, horizon=maturities[-1], **options)

    price = qm.prepare(heston(GUESS), calls, NAMES, at=maturities, steps=16, budget=2**11, rng=1)

    def fitted(start: np.ndarray, targets: np.ndarray) -> OptimizeResult:
        return least_squares(
            lambda x: np.ravel(price(x).value - targets),
            start,
            lambda x: price.sensitivities(x).value.reshape(quotes.size, -1),
            (LOW, HIGH),
            x_scale="jac",
            ftol=0.3,
        )

    # So few paths only steer the search, and their error bars are not used.
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        fit = fitted(GUESS, quotes)
        # Their error moves little with the parameters, so two larger runs take it out.
        for budget in (2**12, 2**16):
            fine = qm.expect(heston(fit.x), calls, at=maturities, steps=48, budget=budget, rng=1)
            fit = fitted(fit.x, quotes + price(fit.x).value - fine.value)
    return fit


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
