"""Numerical methods for diffusions, which several algorithms share."""

from quietmc._compat.techniques import importance_sampled
from quietmc._estimation.extrapolation import bias_after_halving, extrapolate
from quietmc._multilevel.estimator import MultilevelEstimator
from quietmc._multilevel.levels import LevelSampler
from quietmc._numerics.hermite import HermiteExpansion
from quietmc._numerics.induction import MOST_ON_GRID, BackwardInduction, GridPlan
from quietmc._numerics.spline_grid import SplineGrid

__all__ = [
    "MOST_ON_GRID",
    "BackwardInduction",
    "GridPlan",
    "HermiteExpansion",
    "LevelSampler",
    "MultilevelEstimator",
    "SplineGrid",
    "bias_after_halving",
    "extrapolate",
    "importance_sampled",
]
