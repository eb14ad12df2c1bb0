"""Bases: the parts that make features to regress on."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, cast

from quietmc._base.types import Floats
from quietmc._engine.features import Features
from quietmc._graph.expr import Expr
from quietmc._parts.build import Named, resolve
from quietmc._parts.part import Part


class Basis(Part, ABC):
    """A family of functions to regress on."""

    _kind = "basis"

    @abstractmethod
    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the basis functions of some variables.

        Parameters
        ----------
        variables : sequence of Expr
        sample : ndarray, shape (variables, n)
            Typical points, to which the functions are scaled.
        """


def basis(name: str, /, **options: Any) -> Basis:
    """Build a basis.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The basis's options. A `degree` is the total degree unless the basis says otherwise.

    Examples
    --------
    >>> qm.basis("polynomial", degree=5)
    Polynomial(degree=5, indices='total-degree')
    """
    return as_basis({**options, "name": name})


def as_basis(choice: Basis | Named) -> Basis:
    """Return the basis that an option names.

    Parameters
    ----------
    choice : Basis, str or mapping
        A basis, its name, or a mapping of "name" and its options.

    Examples
    --------
    >>> as_basis({"name": "polynomial", "degree": 2})
    Polynomial(degree=2, indices='total-degree')
    """
    return cast("Basis", resolve("basis", choice))
