from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, final

import numpy as np
from numpy.typing import NDArray

_Array: TypeAlias = NDArray[np.float64]
_Node: TypeAlias = tuple[str, list[int], object]
_Stage: TypeAlias = tuple[int, list[_Node], list[int], list[str], int]

LANES: int
LARGEST_LEAF: int

class NotFiniteError(ArithmeticError): ...

@final
class Terms:
    def __new__(cls, factor_count: int, array: NDArray[np.int64]) -> Terms: ...
    def __getnewargs__(self) -> tuple[int, NDArray[np.int64]]: ...

@final
class Program:
    def __new__(cls, stages: Sequence[_Stage]) -> Program: ...
    @property
    def cost(self) -> float: ...

class _Samples(Protocol):
    @property
    def count(self) -> int: ...

class _Job(Protocol):
    program: Program
    schedules: Sequence[_Array]
    tables: Sequence[_Array]
    callbacks: Sequence[Callable[[list[_Array]], list[_Array]]]
    require_finite: bool
    workers: int
    @property
    def samples(self) -> _Samples: ...

def apply(op: str, arguments: Sequence[float]) -> float: ...
def simd_level() -> str: ...
def moments(job: _Job) -> tuple[_Array, _Array]: ...
def merge(first: _Array, second: _Array) -> _Array: ...
def collect(job: _Job, out: _Array) -> None: ...
def project(job: _Job, terms: Terms) -> _Array: ...
def fit(
    job: _Job, terms: Terms, cells: int, targets: int, with_root: bool
) -> tuple[_Array, list[int], list[int], _Array]: ...
