"""Type aliases that the whole package shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
#: An array whose entries are graph nodes.
Nodes: TypeAlias = NDArray[Any]
#: A function as a user gives it: a formula, a number or a callable.
Function: TypeAlias = str | float | Callable[..., Any]
