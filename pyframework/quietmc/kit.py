"""The toolkit for plugins. The built-in ones use nothing else of the host."""

from quietmc._diffusion.chain import Chain
from quietmc._diffusion.dynamics import Dynamics, Step
from quietmc._diffusion.expectation import Expectation
from quietmc._engine.averaging import average, conclude, critical_value, samples_needed
from quietmc._engine.features import Features, Fit, LeastSquares, Table, require_basis_size
from quietmc._engine.moments import Moments
from quietmc._engine.program import Failure, Program, Stage, describe_point, evaluate
from quietmc._engine.run import DEFAULT_WORK, Run
from quietmc._engine.samples import Samples, Stream
from quietmc._engine.tally import Independent, Scrambled, Tally
from quietmc._estimate import shaped
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, derivative, vanishes
from quietmc._graph.expr import Expr, Operand, as_expr, draw, leaves, substitute, variable
from quietmc._graph.parser import parse
from quietmc._indices import INDEX_SETS, tensor, total_degree
from quietmc._integrals.integral import Integral
from quietmc._integrals.surrogate import Surrogate
from quietmc._laws.distribution import Coordinate, Distribution
from quietmc._laws.intake import as_distribution
from quietmc._laws.orthonormal import Expansion, Orthonormal, require_orthonormal
from quietmc._laws.piecewise import search
from quietmc._laws.tabulated import Discrete, Tabulated, lattice_atoms
from quietmc._parts.build import Named, as_basis, as_scheme
from quietmc._parts.case import Case
from quietmc._parts.hooks import hookimpl
from quietmc._parts.kinds import Algorithm, Basis, Scheme
from quietmc._reproduce import Plate, reproduction
from quietmc._types import Floats, Integers
from quietmc._validate import (
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_room,
)

__all__ = [
    "DEFAULT_WORK",
    "INDEX_SETS",
    "Algorithm",
    "Basis",
    "Case",
    "Chain",
    "Coordinate",
    "Discrete",
    "Distribution",
    "Dynamics",
    "Expansion",
    "Expectation",
    "Expr",
    "Failure",
    "Features",
    "Fit",
    "Floats",
    "Independent",
    "Integers",
    "Integral",
    "LeastSquares",
    "Moments",
    "Named",
    "NotDifferentiableError",
    "Operand",
    "Orthonormal",
    "Plate",
    "Program",
    "Run",
    "Samples",
    "Scheme",
    "Scrambled",
    "Stage",
    "Step",
    "Stream",
    "Surrogate",
    "Table",
    "Tabulated",
    "Tally",
    "as_basis",
    "as_distribution",
    "as_expr",
    "as_scheme",
    "average",
    "conclude",
    "critical_value",
    "derivative",
    "describe_point",
    "draw",
    "evaluate",
    "fn",
    "hookimpl",
    "lattice_atoms",
    "leaves",
    "parse",
    "reproduction",
    "require_basis_size",
    "require_choice",
    "require_flag",
    "require_integer",
    "require_number",
    "require_orthonormal",
    "require_room",
    "samples_needed",
    "search",
    "shaped",
    "substitute",
    "tensor",
    "total_degree",
    "vanishes",
    "variable",
]
