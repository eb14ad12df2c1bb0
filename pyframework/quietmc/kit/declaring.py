"""Declaring a plugin's algorithms, calls, problems and commands."""

from quietmc._files.catalogue import Case
from quietmc._parts.build import Named, as_algorithm
from quietmc._parts.call import Call, Contract
from quietmc._parts.hooks import hookimpl
from quietmc._parts.part import Algorithm
from quietmc._report.reproduce import Plate, reproduction

__all__ = [
    "Algorithm",
    "Call",
    "Case",
    "Contract",
    "Named",
    "Plate",
    "as_algorithm",
    "hookimpl",
    "reproduction",
]
