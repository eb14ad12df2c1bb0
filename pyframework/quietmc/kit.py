"""The toolkit for plugins. The built-in ones use nothing else of the host."""

from quietmc._base.indices import INDEX_SETS, tensor, total_degree
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import (
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_numbers,
    require_room,
)
from quietmc._diffusion.alignment import aligned
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.control import Control
from quietmc._diffusion.dates import dates_passed
from quietmc._diffusion.dynamics import Dynamics
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.functionals import Functional, Track, Watch
from quietmc._diffusion.martingales import martingale_steps, shocks
from quietmc._diffusion.models import Model
from quietmc._diffusion.process import Process
from quietmc._diffusion.scheme import Scheme, Step, as_scheme
from quietmc._diffusion.sde import dynamics_of, require_sde, state_functions
from quietmc._diffusion.stability import stable_steps
from quietmc._engine.basis import Basis, as_basis
from quietmc._engine.features import Features, Fit, LeastSquares, require_basis_size
from quietmc._engine.intake import functions_of
from quietmc._engine.moments import Moments
from quietmc._engine.program import (
    Failure,
    NotFiniteError,
    Program,
    Stage,
    describe_point,
    evaluate,
)
from quietmc._engine.samples import Samples, Stream
from quietmc._families.family import Family
from quietmc._families.model import ReducedBasis
from quietmc._families.reduction import Reduction, orthonormal_rows, spread_beyond
from quietmc._families.rule import Online, Rule
from quietmc._files.catalogue import Case
from quietmc._files.tables import read_table
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, derivative, has_jumps, vanishes
from quietmc._graph.expr import (
    Expr,
    Operand,
    as_expr,
    dependents,
    draw,
    leaves,
    substitute,
    variable,
)
from quietmc._graph.parser import parse
from quietmc._graph.table import Table, search
from quietmc._integrals.integral import Integral
from quietmc._integrals.surrogate import Surrogate
from quietmc._laws.distribution import Coordinate, Distribution
from quietmc._laws.intake import as_distribution
from quietmc._laws.orthonormal import Expansion, Orthonormal, require_orthonormal
from quietmc._laws.stretch import stretched
from quietmc._laws.tabulated import Discrete, Tabulated, lattice_atoms
from quietmc._methods.induction import MOST_ON_GRID, Induction
from quietmc._methods.ladder import Ladder
from quietmc._methods.lattice import Lattice
from quietmc._methods.rungs import Method
from quietmc._models.model import Fitted, FittedFunction
from quietmc._parts.build import Named, as_algorithm
from quietmc._parts.call import Call, Contract
from quietmc._parts.hooks import hookimpl
from quietmc._parts.part import Algorithm
from quietmc._regression.controls import Controls
from quietmc._regression.design import Design
from quietmc._regression.observations import Observations
from quietmc._regression.regression import Regression
from quietmc._report.reproduce import Plate, reproduction
from quietmc._sampling.averaging import average, grow, samples_needed
from quietmc._sampling.run import DEFAULT_WORK, Run
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import Independent, Scrambled, Tally
from quietmc._stopping.problem import Stopping
from quietmc._stopping.results import Bracket

__all__ = [
    "DEFAULT_WORK",
    "INDEX_SETS",
    "MOST_ON_GRID",
    "Algorithm",
    "Basis",
    "Bracket",
    "Call",
    "Case",
    "Chain",
    "Contract",
    "Control",
    "Controls",
    "Coordinate",
    "Design",
    "Discrete",
    "Distribution",
    "Dynamics",
    "Expansion",
    "Expectation",
    "Expr",
    "Failure",
    "Family",
    "Features",
    "Fit",
    "Fitted",
    "FittedFunction",
    "Floats",
    "Functional",
    "Independent",
    "Induction",
    "Integers",
    "Integral",
    "Ladder",
    "Lattice",
    "LeastSquares",
    "Method",
    "Model",
    "Moments",
    "Named",
    "NotDifferentiableError",
    "NotFiniteError",
    "Observations",
    "Online",
    "Operand",
    "Orthonormal",
    "Plate",
    "Process",
    "Program",
    "ReducedBasis",
    "Reduction",
    "Regression",
    "Rule",
    "Run",
    "Samples",
    "Scheme",
    "Scrambled",
    "Stage",
    "Step",
    "Stopping",
    "Stream",
    "Surrogate",
    "Table",
    "Tabulated",
    "Tally",
    "Track",
    "Watch",
    "aligned",
    "as_algorithm",
    "as_basis",
    "as_distribution",
    "as_expr",
    "as_scheme",
    "average",
    "critical_value",
    "dates_passed",
    "dependents",
    "derivative",
    "describe_point",
    "draw",
    "dynamics_of",
    "evaluate",
    "fn",
    "functions_of",
    "grow",
    "has_jumps",
    "hookimpl",
    "lattice_atoms",
    "leaves",
    "martingale_steps",
    "orthonormal_rows",
    "parse",
    "read_table",
    "reproduction",
    "require_basis_size",
    "require_choice",
    "require_flag",
    "require_integer",
    "require_number",
    "require_numbers",
    "require_orthonormal",
    "require_room",
    "require_sde",
    "samples_needed",
    "search",
    "shocks",
    "spread_beyond",
    "stable_steps",
    "state_functions",
    "stretched",
    "substitute",
    "tensor",
    "total_degree",
    "vanishes",
    "variable",
]
