"""The Heston call to a tolerance, beside the time that plain sampling would need."""

import quietmc as qm

heston = qm.SDE(
    x0={"x": 0.0, "v": 0.09},
    drift=["r - v/2", "kappa*(theta - v)"],
    diffusion=["sqrt(v)", "xi*sqrt(v)"],
    correlation=-0.5,
    bounds={"v": (0, None)},
    parameters={"r": 0.05, "kappa": 2, "theta": 0.09, "xi": 0.3},
    horizon=1.0,
)
call, atol = "exp(-r) * max(100*exp(x) - 100, 0)", 1e-3

price = qm.expect(heston, call, atol=atol, rng=1)
plain = qm.expect(heston, call, algorithm="plain", steps=64, budget=2**18, rng=1)
needed = plain.seconds * ((plain.interval[1] - plain.value) / atol) ** 2

print("A call under Heston's model, whose semi-analytic price is 14.10399.\n")
print(price.summary())
print(f"\nPlain Euler paths would take about {needed:,.0f} s here, and keep their bias.")
