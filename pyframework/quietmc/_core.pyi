from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

_Array: TypeAlias = NDArray[np.float64]
_Node: TypeAlias = tuple[str, list[int], object]
_Stage: TypeAlias = tuple[int, list[_Node], list[int], list[str], int]

LANES: int

class NotFiniteError(ArithmeticError): ...

@final
class Terms:
    def __new__(cls, factor_count: int, terms: NDArray[np.int64]) -> Terms: ...

@final
class Program:
    def __new__(cls, stages: Sequence[_Stage]) -> Program: ...
    @property
    def cost(self) -> float: ...

@final
class Moments:
    @property
    def count(self) -> int: ...
    @property
    def mean(self) -> float: ...
    @property
    def sd(self) -> float: ...
    @property
    def min(self) -> float: ...
    @property
    def max(self) -> float: ...
    def __add__(self, other: Moments) -> Moments: ...

class _Job(Protocol):
    program: Program
    schedules: Sequence[_Array]
    tables: Sequence[_Array]
    callbacks: Sequence[Callable[[list[_Array]], list[_Array]]]
    data: Sequence[_Array]
    key: Sequence[int]
    first_block: int
    samples: int
    require_finite: bool
    workers: int

def apply(op: str, arguments: Sequence[float]) -> float: ...
def simd_level() -> str: ...
def moments(job: _Job) -> list[Moments]: ...
def collect(job: _Job, out: _Array) -> None: ...
def fit(
    job: _Job, terms: Terms, cells: int, targets: int
) -> tuple[_Array, list[int], list[int]]: ...
