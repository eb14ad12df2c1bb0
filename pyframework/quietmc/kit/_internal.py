"""What the built-in plugins need beyond the kit. It may change in any release."""

from quietmc._base.deadline import current_deadline
from quietmc._base.validate import shown
from quietmc._core import LANES
from quietmc._diffusion.grid.stability import with_stiff_steps
from quietmc._diffusion.grid.timeline import moves_breaks
from quietmc._diffusion.model.dates import NEAR, SHORTEST_FIRST_STEP
from quietmc._diffusion.model.loadings import DiffusionRow
from quietmc._diffusion.model.scheme import best_scheme
from quietmc._diffusion.model.sde import equation_of, freed
from quietmc._diffusion.model.skeleton import quiet_along, skeleton
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.simulation import Learning, PathSimulation
from quietmc._diffusion.stepping.chain import pilot_chain
from quietmc._diffusion.stepping.increments import BrownianIncrement, DatedIncrement
from quietmc._diffusion.stepping.jumps import Arrivals
from quietmc._diffusion.stepping.records import Recording, records_among
from quietmc._engine.adjoint import certain, slope, slopes_in
from quietmc._engine.directions import leading_directions, spaced
from quietmc._engine.discontinuities import breaks_in_graph, jumps_on_segments
from quietmc._engine.program import calls_black_box, given
from quietmc._estimation.assessment import Assessment, conclude, gain_over
from quietmc._estimation.attempts import judged, witnessed
from quietmc._estimation.estimators.groups import in_groups, retiring
from quietmc._estimation.estimators.mean import FIRST_BATCH
from quietmc._estimation.estimators.race import PACE, RACING_SHARE
from quietmc._estimation.estimators.refined import BIAS_NOISE_WEIGHT, LEAST_LEVELS, Refined
from quietmc._estimation.estimators.repeated import Repeated
from quietmc._estimation.extrapolation import still_to_come
from quietmc._estimation.given import Given, GivenControl
from quietmc._estimation.pilot import PILOT_SIZE
from quietmc._estimation.plan import (
    TOO_SHORT,
    Plan,
    Planner,
    details_of,
    first_offer,
    is_reweighted,
    techniques_of,
    without,
)
from quietmc._estimation.rare import (
    SEARCH_SHARE,
    Proposal,
    Proposer,
    Search,
    Target,
    WeightedSample,
    effective_size,
)
from quietmc._estimation.refine import Estimator, Move, refine
from quietmc._estimation.simulation import Mix, Problem, SmoothingReport, estimated, selecting
from quietmc._estimation.solver import Solver
from quietmc._estimation.tail import Tail
from quietmc._estimation.technique import Prepared
from quietmc._graph.calculus import frozen, tangents
from quietmc._graph.entries import Entry, FreeTable, is_free_read
from quietmc._graph.expr import (
    ONE,
    ZERO,
    apply,
    calls_python,
    parts_of,
    sampled_leaves,
    varying_parts,
    walk,
)
from quietmc._graph.operations import KINKS, STEPS
from quietmc._graph.pieces import Pieces
from quietmc._graph.ranges import ranges
from quietmc._graph.reading.arrays import whole_name
from quietmc._graph.recurrence import moved_by, read_by, split_off, with_slopes_by
from quietmc._graph.switches import branch_markers, switch_arguments
from quietmc._graph.vectors import Rolled, entries_of, unrolled
from quietmc._integrals.designs import runs
from quietmc._integrals.first_sample import (
    FIRST_SHARE,
    LEAST_SAMPLES,
    TRIAL_SHARE,
    FirstSample,
    first_sample,
    first_sample_key,
    sample_work,
)
from quietmc._integrals.race import IntegralContender, IntegralRace
from quietmc._integrals.reach import RAREST, is_tame
from quietmc._integrals.simulation import InputSimulation
from quietmc._laws.distribution import FARTHEST_SCORE, on_arrays
from quietmc._laws.inputs import Inputs
from quietmc._numerics.conditional_value import ConditionalValue
from quietmc._numerics.drifts import noise_directions, slopes_by_drift, steering_functions
from quietmc._numerics.plain_sample import ROUND_WORK, plain_sample, search_steps, sobol_scores
from quietmc._parts.build import resolve
from quietmc._sampling.account import Applied, SamplingSummary
from quietmc._sampling.budget import LEARNING_SHARE, NODE_WORK
from quietmc._sampling.doubts import Cause, Doubt
from quietmc._sampling.estimate import shaped
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.tally import IID_RATE
from quietmc._sensitivities.request import Request
from quietmc._stopping.bounds import BoundEstimates
from quietmc._stopping.exercise import Exercise, Restatable
from quietmc._stopping.witness import range_verdict

__all__ = [
    "BIAS_NOISE_WEIGHT",
    "FARTHEST_SCORE",
    "FIRST_BATCH",
    "FIRST_SHARE",
    "IID_RATE",
    "KINKS",
    "LANES",
    "LEARNING_SHARE",
    "LEAST_LEVELS",
    "LEAST_SAMPLES",
    "NEAR",
    "NODE_WORK",
    "ONE",
    "PACE",
    "PILOT_SIZE",
    "RACING_SHARE",
    "RAREST",
    "ROUND_WORK",
    "SEARCH_SHARE",
    "SHORTEST_FIRST_STEP",
    "STEPS",
    "TOO_SHORT",
    "TRIAL_SHARE",
    "ZERO",
    "Applied",
    "Arrivals",
    "Assessment",
    "BoundEstimates",
    "BrownianIncrement",
    "Cause",
    "ConditionalValue",
    "DatedIncrement",
    "DiffusionRow",
    "Doubt",
    "Entry",
    "Estimator",
    "Exercise",
    "FirstSample",
    "FreeTable",
    "Given",
    "GivenControl",
    "InputSimulation",
    "Inputs",
    "IntegralContender",
    "IntegralRace",
    "Learning",
    "Mix",
    "Move",
    "PathPayoffs",
    "PathSimulation",
    "Pieces",
    "Plan",
    "Planner",
    "Prepared",
    "Problem",
    "Proposal",
    "Proposer",
    "Recording",
    "Refined",
    "Repeated",
    "Request",
    "Restatable",
    "Rolled",
    "SamplingSummary",
    "Search",
    "SmoothingReport",
    "SobolTally",
    "Solver",
    "Tail",
    "Target",
    "WeightedSample",
    "apply",
    "best_scheme",
    "branch_markers",
    "breaks_in_graph",
    "calls_black_box",
    "calls_python",
    "certain",
    "conclude",
    "current_deadline",
    "details_of",
    "effective_size",
    "entries_of",
    "equation_of",
    "estimated",
    "first_offer",
    "first_sample",
    "first_sample_key",
    "freed",
    "frozen",
    "gain_over",
    "given",
    "in_groups",
    "is_free_read",
    "is_reweighted",
    "is_tame",
    "judged",
    "jumps_on_segments",
    "leading_directions",
    "moved_by",
    "moves_breaks",
    "noise_directions",
    "on_arrays",
    "parts_of",
    "pilot_chain",
    "plain_sample",
    "quiet_along",
    "range_verdict",
    "ranges",
    "read_by",
    "records_among",
    "refine",
    "resolve",
    "retiring",
    "runs",
    "sample_work",
    "sampled_leaves",
    "search_steps",
    "selecting",
    "shaped",
    "shown",
    "skeleton",
    "slope",
    "slopes_by_drift",
    "slopes_in",
    "sobol_scores",
    "spaced",
    "split_off",
    "steering_functions",
    "still_to_come",
    "switch_arguments",
    "tangents",
    "techniques_of",
    "unrolled",
    "varying_parts",
    "walk",
    "whole_name",
    "with_slopes_by",
    "with_stiff_steps",
    "without",
    "witnessed",
]
