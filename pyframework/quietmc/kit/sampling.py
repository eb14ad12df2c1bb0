"""A run, its budget, and the tallies that give an estimate its interval."""

from quietmc._estimation.estimators.mean import average, grow, samples_needed
from quietmc._sampling.budget import DEFAULT_WORK, Budget
from quietmc._sampling.diagnostics import lacks_events
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import IidTally, Tally

__all__ = [
    "DEFAULT_WORK",
    "Budget",
    "IidTally",
    "Run",
    "SobolTally",
    "Tally",
    "average",
    "critical_value",
    "grow",
    "lacks_events",
    "samples_needed",
]
