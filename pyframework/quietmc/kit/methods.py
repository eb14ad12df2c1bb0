"""Numerical methods for diffusions, which several algorithms share."""

from quietmc._estimation.extrapolation import bias_after_halving, extrapolate
from quietmc._multilevel.estimator import MultilevelEstimator
from quietmc._multilevel.levels import LevelSampler
from quietmc._numerics.hermite import HermiteExpansion
from quietmc._numerics.induction import MOST_ON_GRID, BackwardInduction, GridPlan
from quietmc._numerics.spline_grid import SplineGrid
from quietmc._tails.automatic import importance_sampled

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
