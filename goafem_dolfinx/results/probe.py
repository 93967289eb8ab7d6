"""The solution at one point of the domain, as a function of the parameters."""

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.meshes.location import point_in
from goafem_dolfinx.meshes.polynomials import lagrange, monomials
from goafem_dolfinx.meshes.simplices import barycentric
from goafem_dolfinx.results.solution import SolutionData


def coefficients_at(surrogate: SolutionData, point: np.ndarray, key: str) -> np.ndarray:
    """The values at a point of the functions that ``SolutionData.weights`` go with. Collective.

    Raises:
        InputError: Starting with ``key``, unless the point is in the closed domain.
    """
    dofmap, values = surrogate.common, surrogate.functions
    if values is None:
        dofmap, values = surrogate.dofmap, surrogate.values[:, :1]
    leaf_meshes, mesh = dofmap.leaf_meshes, surrogate.initial
    if len(point) not in (mesh.dim, mesh.gdim):
        raise InputError(f"{key}: give {mesh.gdim} coordinates in {mesh.gdim}D, not {len(point)}.")
    point = mesh.preimage(point_in(point, mesh, key))
    depth = barycentric(mesh.x[mesh.cells], point).min(axis=1)
    cells = np.flatnonzero(leaf_meshes.roots == depth.argmax())
    weights, meshes = (
        barycentric(leaf_meshes.forest.corners(leaf_meshes.nodes[cells]), point),
        leaf_meshes.meshes[cells],
    )
    order = np.lexsort((-weights.min(axis=1), meshes))
    best = order[np.unique(meshes[order], return_index=True)[1]]
    basis = monomials(weights[best], dofmap.degree) @ lagrange(mesh.dim, dofmap.degree).T
    result = np.zeros((len(leaf_meshes), values.shape[1]))
    result[meshes[best]] = np.einsum("ci,cik->ck", basis, values[dofmap.of_cells[cells[best]]])
    return total(surrogate.comm, result.ravel())
