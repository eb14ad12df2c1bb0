"""Bases, least squares, fitted models, and what an algorithm for `regress` gets."""

from quietmc._base.indices import INDEX_SETS, tensor, total_degree
from quietmc._engine.basis import Basis, as_basis
from quietmc._engine.features import Features, Fit, LeastSquares, require_basis_size
from quietmc._engine.products import Posterior, Products
from quietmc._engine.ridge import ridge
from quietmc._models.model import Fitted, FittedFunction
from quietmc._regression.controls import Controls
from quietmc._regression.design import Design
from quietmc._regression.observations import Observations
from quietmc._regression.regression import Regression

__all__ = [
    "INDEX_SETS",
    "Basis",
    "Controls",
    "Design",
    "Features",
    "Fit",
    "Fitted",
    "FittedFunction",
    "LeastSquares",
    "Observations",
    "Posterior",
    "Products",
    "Regression",
    "as_basis",
    "require_basis_size",
    "ridge",
    "tensor",
    "total_degree",
]
