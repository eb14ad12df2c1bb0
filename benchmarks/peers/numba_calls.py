"""Many Black-Scholes calls on common Sobol points, in a threaded numba loop."""

import math

import numba
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _means(
    z: np.ndarray, strikes: np.ndarray, vols: np.ndarray, horizons: np.ndarray
) -> np.ndarray:
    out = np.empty(len(strikes))
    for i in numba.prange(len(strikes)):
        spread, strike, total = (
            vols[i] * math.sqrt(horizons[i]),
            strikes[i] * math.exp(-0.03 * horizons[i]),
            0.0,
        )
        shift = math.log(100) - spread * spread / 2
        for k in range(len(z)):
            total += max(math.exp(shift + spread * z[k]) - strike, 0.0)
        out[i] = total / len(z)
    return out


def prices(points: int, queries: dict[str, np.ndarray], seed: int = 0) -> np.ndarray:
    """Return each call's mean over one scrambled net."""
    z = ndtri(qmc.Sobol(1, rng=seed).random(points)[:, 0] + 2.0**-31)
    return _means(z, queries["k"], queries["s"], queries["T"])
