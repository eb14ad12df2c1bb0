"""A Bermudan swaption under Hull and White's model, and its risks to the model and the curve."""

from typing import Any

import numpy as np

import quietmc as qm

FORWARD, STRIKE, NOTIONAL = 0.03, 0.03, 100
PAYMENTS = np.arange(1.0, 11.0)

rates = qm.model(
    "hull-white",
    discounts=qm.table(PAYMENTS, np.exp(-FORWARD * PAYMENTS)),
    kappa=0.05,
    vol=0.01,
    horizon=9,
)


def payer_swap(x: Any, t: Any, kappa: Any, vol: Any, log_discount: Any) -> Any:
    """Return the worth of paying the strike each year until year 10, if that is positive."""

    def bond(maturity: float) -> Any:
        span = -np.expm1(-kappa * (maturity - t)) / kappa
        convexity = -(vol**2) * np.expm1(-2 * kappa * t) / (4 * kappa) * span**2
        return np.exp(log_discount(maturity) - log_discount(t) - span * x - convexity)

    fixed = sum(STRIKE * (t < date) * bond(date) for date in PAYMENTS)
    return NOTIONAL * np.maximum(1 - bond(PAYMENTS[-1]) - fixed, 0)


def price(**options: Any) -> Any:
    """Return the bracket, for exercise at the years 1 to 9."""
    return qm.optimal_stopping(rates, payer_swap, dates=9, rate="x + shift(t)", **options)


if __name__ == "__main__":
    swaption = price(atol=0.002, rng=1)
    print("The swaption is worth", swaption)
    print(swaption.policy.sensitivities(["vol", "kappa"], rtol=0.01, rng=1).summary())
    print(swaption.policy.sensitivities("discounts", rtol=0.02, rng=1).summary())
