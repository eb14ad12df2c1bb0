"""QMCPy's guaranteed cubature on digital nets, and the integrands in NumPy."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qmcpy

import quietmc as qm

_LOW = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
_HIGH = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


class Integrand(NamedTuple):
    """A function of an (n, d) array, its law in QMCPy, and the tolerance to reach."""

    f: Callable[[np.ndarray], np.ndarray]
    dimension: int
    law: Callable[[Any], Any]
    atol: float

    def solve(self) -> tuple[float, int]:
        """Return CubQMCNetG's answer and its evaluations."""
        points = qmcpy.DigitalNetB2(self.dimension, seed=1)
        with warnings.catch_warnings(action="ignore"):
            rule = qmcpy.CubQMCNetG(qmcpy.CustomFun(self.law(points), self.f), abs_tol=self.atol)
            value, data = rule.integrate()
        return float(value), int(data.n_total)

    def as_callback(self) -> Callable[..., np.ndarray]:
        """Return f as quietmc cannot trace it."""
        return qm.blackbox(lambda *inputs: self.f(np.column_stack(inputs)), vectorized=True)


def _keister(x: np.ndarray) -> np.ndarray:
    return np.pi**2.5 * np.cos(np.sqrt(np.einsum("...i,...i", x, x)))


def _borehole(x: np.ndarray) -> np.ndarray:
    rw, r, tu, hu, tl, hl, length, kw = np.moveaxis(x, -1, 0)
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def _ishigami(x: np.ndarray) -> np.ndarray:
    a, b, c = np.moveaxis(x, -1, 0)
    return np.sin(a) * (1 + 0.1 * (c * c) ** 2) + 7 * np.sin(b) ** 2


INTEGRANDS = {
    "keister-5": Integrand(_keister, 5, lambda u: qmcpy.Gaussian(u, covariance=0.5), 1e-4),
    "borehole": Integrand(_borehole, 8, lambda u: qmcpy.Uniform(u, _LOW, _HIGH), 1e-4),
    "ishigami": Integrand(_ishigami, 3, lambda u: qmcpy.Uniform(u, -np.pi, np.pi), 1e-6),
}
