"""The mean temperature of a plate with a random conductivity, for any amplitude mu.

Each evaluation is a finite-element solve, so this needs the extra `fem`.
"""

import quietmc as qm
from quietmc.plugins.greedy.heat import temperature

if __name__ == "__main__":
    inputs = {"period": "uniform(0.5, 2)", "shift": "normal(0, 1)"}
    model = qm.parametric(qm.blackbox(temperature), inputs, {"mu": (0, 10)}, budget=40_000, rng=1)
    print(model.summary())
    print(model(mu=[1.0, 5.0, 9.0]))
