"""Compiling expressions, and running them natively on many samples."""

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

__all__ = [
    "Failure",
    "Moments",
    "NotFiniteError",
    "Program",
    "Samples",
    "Stage",
    "Stream",
    "describe_point",
    "evaluate",
]
