"""What an algorithm for `optimal_stopping` gets and returns."""

from quietmc._stopping.problem import DateLimit, Stopping
from quietmc._stopping.results import Bracket

__all__ = ["Bracket", "DateLimit", "Stopping"]
