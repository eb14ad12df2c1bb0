"""Past each stated limit the refusal is an InputError, within 2 GB and a minute of CPU for all."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np, quietmc as qm

motion = qm.SDE({"x": 0.0}, 0, 1, 1.0)
many = lambda d: qm.SDE({f"x{i}": 0.0 for i in range(d)}, [0] * d, [1] * d, 1.0)
rows = np.random.default_rng(0).random((50, 30))
on_a_grid, ideal = qm.algorithm("auto", control="grid"), qm.algorithm("imc", trial_size=10**6)
rich = qm.algorithm("least-squares", basis=qm.basis("hermite", degree=9))
attempts = {
    "length": lambda: qm.integrate("x+" * 10**6 + "x", "normal(0, 1)"),
    "depth": lambda: qm.integrate("-" * 50_000 + "x", "normal(0, 1)"),
    "inputs": lambda: qm.iid("normal(0, 1)", 10**9),
    "dependent inputs": lambda: qm.copula(["normal(0, 1)"] * 10**5, 0.5),
    "states": lambda: many(10**5),
    "steps": lambda: qm.expect(motion, "x", steps=10**12),
    "paths": lambda: qm.simulate(motion, 10**6, 10**6),
    "paths beyond this machine": lambda: qm.simulate(motion, 999, 10**6),
    "a design beyond it": lambda: qm.design("normal(0, 1)", 4 * 10**8),
    "atoms": lambda: qm.expect(many(40), "x0", algorithm="towering"),
    "training": lambda: qm.expect(motion, "x", algorithm="towering", steps=10**7),
    "grids": lambda: qm.expect(many(2), "x0", steps=10**6, algorithm=on_a_grid),
    "polynomials": lambda: qm.regress(rows, rows[:, 0], basis=qm.basis("polynomial", degree=30)),
    "splines": lambda: qm.regress(rows, rows[:, 0], basis="b-splines"),
    "cells": lambda: qm.regress(rows, rows[:, 0], basis="cells"),
    "cubes": lambda: qm.regress(rows, rows[:, 0], basis="piecewise-polynomial"),
    "hats": lambda: qm.controls("brownian-hats", start=1, end=2)(rows, rows),
    "surrogate": lambda: qm.approximate("sum(x)", qm.iid("normal(0, 1)", 50), algorithm=rich),
    "dates": lambda: qm.optimal_stopping(motion, "x", dates=10**9),
    "substeps": lambda: qm.optimal_stopping(motion, "x", dates=2, steps=10**6, algorithm="pcv"),
    "scenarios": lambda: qm.conditional(motion, "x", 0.5, budget=10**12),
    "reference": lambda: qm.algorithm("hmc", reference_samples=10**12),
    "trial": lambda: qm.parametric("k*x", "normal(0, 1)", {"k": (0, 1)}, algorithm=ideal),
    "threads": lambda: qm.integrate("x", "normal(0, 1)", workers=10**6),
    "discrete law": lambda: qm.integrate("x", "poisson(1e15)"),
    "model file": lambda: qm.load("/dev/zero"),
}
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for name, attempt in attempts.items():
    print(name, end=": ", flush=True)
    try:
        attempt()
    except qm.InputError:
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_limit_refuses():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(": refused\n") == done.stdout.count(":") == 26, done.stdout
