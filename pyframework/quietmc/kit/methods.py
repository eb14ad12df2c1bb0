"""Numerical methods for diffusions, which several algorithms share."""

from quietmc._diffusion.extrapolation import bias_after_halving, extrapolate
from quietmc._methods.hermite import HermiteExpansion
from quietmc._methods.induction import MOST_ON_GRID, BackwardInduction, GridPlan
from quietmc._methods.multilevel.estimator import MultilevelEstimator
from quietmc._methods.multilevel.levels import LevelSampler
from quietmc._methods.spline_grid import SplineGrid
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
