"""The paper's third case: a heat equation with a random conductivity, by P1 finite elements."""

import functools
from typing import Any

import numpy as np

from quietmc import Error


def temperature(period: float, shift: float, mu: float, cells: int = 16) -> float:
    """Return the mean of the solution of (45) over one triangle of a 16 by 16 mesh.

    The equation is solved on a mesh of so many `cells` each way.
    """
    from scipy.linalg import solve_banded, solveh_banded

    points, to_bands, load, mean = _discretised(cells)
    conductivity = 13 + mu * np.sin(2 * np.pi * points / period) + 0.5 * shift
    lower = (to_bands @ conductivity).reshape(-1, len(load))
    if conductivity.min() > 0:
        return float(mean @ solveh_banded(lower, load, lower=True, check_finite=False))
    # The paper's test range reaches negative conductivities, where Cholesky's method can fail.
    width = len(lower) - 1
    upper = [np.roll(lower[offset], offset) for offset in range(width, 0, -1)]
    return float(mean @ solve_banded((width, width), np.vstack([upper, lower]), load))


@functools.cache
def _discretised(cells: int) -> tuple[Any, Any, Any, Any]:
    """Return the quadrature points, the map from conductivities there to the bands, b and f."""
    try:
        import skfem
    except ImportError:
        raise Error("The heat equation needs scikit-fem: pip install 'quietmc[fem]'.") from None
    from scipy.sparse import coo_array

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 2, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inside = basis.complement_dofs(basis.get_dofs())
    place = np.full(basis.N, -1)
    place[inside] = np.arange(len(inside))
    load = skfem.LinearForm(lambda v, w: np.exp(-((w.x - 1) ** 2).sum(axis=0)) * v).assemble(basis)
    # The stiffness is linear in the conductivity, so it is assembled once for all samples.
    points = np.asarray(basis.global_coordinates())
    slopes, nodes = (
        np.array([shape_function[0].grad for shape_function in basis.basis]),
        place[basis.element_dofs],
    )
    entries = slopes[:, np.newaxis] * slopes * basis.dx
    row, column = (
        np.broadcast_to(indices[:, :, np.newaxis, :, np.newaxis], entries.shape)
        for indices in (nodes[:, np.newaxis], nodes[np.newaxis])
    )
    distinct, which = np.unique(points.round(12), return_inverse=True)
    source = np.broadcast_to(which.reshape(points.shape), entries.shape)
    kept = (column >= 0) & (row >= column)
    bands = (row - column)[kept] * len(inside) + column[kept]
    shape = ((row - column)[kept].max() + 1) * len(inside), len(distinct)
    corners = np.array([(0.5, 0.5), (0.625, 0.5), (0.625, 0.625)]).T
    mean = basis.probes(corners).toarray().mean(axis=0)[inside]
    return (
        distinct,
        coo_array((entries[kept], (bands, source[kept])), shape).tocsr(),
        load[inside],
        mean,
    )
