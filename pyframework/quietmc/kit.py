"""The toolkit for plugins. The built-in ones use nothing else of the host."""

from quietmc._diffusion.chain import Chain
from quietmc._diffusion.dynamics import Dynamics, Step
from quietmc._diffusion.expectation import Expectation
from quietmc._engine.averaging import average
from quietmc._engine.features import Features, Fit, LeastSquares, Table, require_basis_size
from quietmc._engine.program import Failure, Program, Stage, describe_point, evaluate
from quietmc._engine.run import Run
from quietmc._engine.samples import Samples, Stream
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, derivative, vanishes
from quietmc._graph.expr import Expr, Operand, as_expr, draw, leaves, substitute, variable
from quietmc._indices import total_degree
from quietmc._parts.build import Named, as_basis, as_scheme
from quietmc._parts.case import Case
from quietmc._parts.hooks import hookimpl
from quietmc._parts.kinds import Algorithm, Basis, Distribution, Scheme
from quietmc._types import Floats, Integers
from quietmc._validate import (
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_room,
)

__all__ = [
    "Algorithm",
    "Basis",
    "Case",
    "Chain",
    "Distribution",
    "Dynamics",
    "Expectation",
    "Expr",
    "Failure",
    "Features",
    "Fit",
    "Floats",
    "Integers",
    "LeastSquares",
    "Named",
    "NotDifferentiableError",
    "Operand",
    "Program",
    "Run",
    "Samples",
    "Scheme",
    "Stage",
    "Step",
    "Stream",
    "Table",
    "as_basis",
    "as_expr",
    "as_scheme",
    "average",
    "derivative",
    "describe_point",
    "draw",
    "evaluate",
    "fn",
    "hookimpl",
    "leaves",
    "require_basis_size",
    "require_choice",
    "require_flag",
    "require_integer",
    "require_number",
    "require_room",
    "substitute",
    "total_degree",
    "vanishes",
    "variable",
]
