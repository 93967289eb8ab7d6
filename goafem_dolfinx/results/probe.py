"""The solution at one point of the domain, as a function of the parameters."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.meshes.polynomials import lagrange, monomials
from goafem_dolfinx.meshes.simplices import barycentric, place
from goafem_dolfinx.results.surrogate import Surrogate


def coefficients_at(surrogate: Surrogate, point: np.ndarray, key: str) -> np.ndarray:
    """The values at a point of the functions that ``Surrogate.weights`` go with. Collective.

    Raises:
        InputError: Starting with ``key``, unless the point is in the closed domain.
    """
    points, values = surrogate.common, surrogate.functions
    if values is None:
        points, values = surrogate.points, surrogate.values[:, :1]
    cuts, mesh = points.cuts, surrogate.initial
    if len(point) != mesh.dim:
        raise InputError(f"{key}: give {mesh.dim} coordinates in {mesh.dim}D, not {len(point)}.")
    depth = barycentric(mesh.x[mesh.cells], point).min(axis=1)
    if not depth.max() >= -1e-9:
        raise InputError(
            f"{key}: {place(point)} is outside the domain, which lies between "
            f"{place(mesh.x.min(axis=0))} and {place(mesh.x.max(axis=0))}. Give a point in it."
        )
    cells = np.flatnonzero(cuts.roots == depth.argmax())
    weights, meshes = barycentric(cuts.forest.corners(cuts.nodes[cells]), point), cuts.meshes[cells]
    order = np.lexsort((-weights.min(axis=1), meshes))
    best = order[np.unique(meshes[order], return_index=True)[1]]
    basis = monomials(weights[best], points.degree) @ lagrange(mesh.dim, points.degree).T
    result = np.zeros((len(cuts), values.shape[1]))
    result[meshes[best]] = np.einsum("ci,cik->ck", basis, values[points.of_cells[cells[best]]])
    return total(surrogate.comm, result.ravel())
