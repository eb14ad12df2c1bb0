"""What an algorithm for `integrate` or `approximate` gets and returns."""

from quietmc._integrals.experiment import Experiment
from quietmc._integrals.integral import Integral
from quietmc._integrals.surrogate import Surrogate

__all__ = ["Experiment", "Integral", "Surrogate"]
