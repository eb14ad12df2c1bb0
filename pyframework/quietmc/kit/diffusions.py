"""SDEs, their schemes and functionals, and what an algorithm for `expect` gets."""

from quietmc._compat.techniques import aligned
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.stability import stable_steps
from quietmc._diffusion.model.dates import dates_passed
from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.models import Model
from quietmc._diffusion.model.scheme import Scheme, Step, as_scheme
from quietmc._diffusion.model.sde import dynamics_of, require_sde, state_functions, with_source
from quietmc._diffusion.payoffs.functionals import Functional, Track
from quietmc._diffusion.stepping.bridge import Watch
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.control import Control
from quietmc._diffusion.stepping.increments import Increment
from quietmc._diffusion.stepping.jumps import Jump
from quietmc._diffusion.stepping.martingales import martingale_steps, shocks
from quietmc._diffusion.stepping.process import Process
from quietmc._graph.reading.callback import scaled
from quietmc._sensitivities.result import Sensitivities

__all__ = [
    "DEFAULT_STEPS",
    "Chain",
    "Control",
    "Dynamics",
    "Expectation",
    "Functional",
    "Increment",
    "Jump",
    "Model",
    "Process",
    "Scheme",
    "Sensitivities",
    "Step",
    "Track",
    "Watch",
    "aligned",
    "as_scheme",
    "dates_passed",
    "dynamics_of",
    "martingale_steps",
    "require_sde",
    "scaled",
    "shocks",
    "stable_steps",
    "state_functions",
    "with_source",
]
