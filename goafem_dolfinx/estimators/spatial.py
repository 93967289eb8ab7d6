"""The error of the active indices on their meshes, from the bubbles of the next degree."""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import release
from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.estimators import shares
from goafem_dolfinx.estimators.bubbles import Stiffness, parts_of, resistances
from goafem_dolfinx.estimators.cross import cross_terms
from goafem_dolfinx.estimators.descent import conjugate_gradients
from goafem_dolfinx.estimators.zones import Zones
from goafem_dolfinx.galerkin.element import Element
from goafem_dolfinx.galerkin.residuals import applied_by_slab
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.solvers.primal_dual import Solution

#: Steps of conjugate gradients on the bubbles, by dimension and by the degree of the solution.
STEPS = {2: {1: 3, 2: 5, 3: 7}, 3: {1: 4, 2: 6, 3: 9}}
#: Steps on all the points of that degree, after those. More would gain under 3% of an error bar.
_POLISHING = 4
_CHUNK = 2**15  # The cells whose shares are formed at once, so that they stay in the cache.


class SpatialError(NamedTuple):
    """The estimated errors of u and z on all meshes.

    Attributes:
        points: The vertices and edge midpoints.
        shares: Those of each cell.
        test: The points of the next degree.
        errors: The errors there, shape (points, 2).
        residuals: What those leave of the residuals.
        coupling: By cell, what the modes add to B(e, f), with and without signs.
        quadrature: By cell, what the quadrature of the loads may change in the goal.
    """

    dofmap: DofMap
    shares: np.ndarray
    test: DofMap
    errors: np.ndarray
    residuals: np.ndarray
    coupling: np.ndarray
    quadrature: np.ndarray


def spatial_error(solution: Solution) -> SpatialError:
    """Solve for the errors of u and z in the bubbles, and weigh them cell by cell. Collective."""
    space, discretisation = solution.space, solution.space.discretisation
    leaf_meshes, degree = space.leaf_meshes, space.dofmap.degree
    dofmap = DofMap(leaf_meshes, degree + 1)
    test = Space(discretisation, space.indices, dofmap)
    residuals = solution.tested(test)
    applied, squares = applied_by_slab(space, solution.derivatives, dofmap, measured=True)
    residuals -= applied
    dofmap.combine(residuals)
    parts = parts_of(discretisation.operator, leaf_meshes)
    stiffness = Stiffness(Element.of(dofmap), dofmap.of_cells, leaf_meshes.volumes, parts)
    oscillation = np.sum(
        shares.oscillation_energies(squares, resistances(parts, leaf_meshes)), axis=0
    )
    del applied, squares
    diagonal = dofmap.combine(stiffness.diagonal(len(dofmap)))

    # On the Dirichlet boundary, the error of u is that of interpolating the data.
    errors, fixed = np.zeros((len(dofmap), 2)), np.flatnonzero(~test.free & (diagonal > 0))
    if not all(datum.is_zero for _, datum in discretisation.problem.dirichlet):
        errors[fixed, : 1 if solution.goal else 2] = solution.misfit(test)[fixed, None]
        residuals -= dofmap.combine(stiffness.apply(errors[None])[0])
    steps = STEPS[leaf_meshes.forest.dim][degree]
    conjugate_gradients(stiffness, dofmap, test.free * diagonal, errors, residuals, steps)
    del diagonal
    release(len(space.dofmap))

    zones = Zones.of(discretisation)
    roots, curvature = leaf_meshes.roots, solution.goal.curvature if solution.goal else None
    factors, local = zones.amplification[roots], roots - discretisation.forest.partition.cells[:1]
    result = np.empty((len(roots), shares.COLUMNS))
    for start in range(0, len(roots), _CHUNK):
        some = np.s_[start : start + _CHUNK]
        own, weights = (
            stiffness.on(some),
            (factors[some], None if curvature is None else curvature[local[some]]),
        )
        result[some] = shares.resolved(own.energies(errors[None])[0], own, *weights)
        result[some] += shares.unresolved(oscillation[some], own.means, *weights)
    del oscillation, local

    coupling = _coupling(space, dofmap, errors)
    (primal, dual), (u, z) = solution.loads, solution.values.T
    quadrature = primal.quadrature_errors(space, z) + dual.quadrature_errors(space, u)
    result[:, shares.SIGNED] += coupling[0]
    result[:, shares.UNSIGNED] += coupling[1]
    result[:, shares.UNRESOLVED] += quadrature
    if solution.goal:  # The data's error acts through the flux of z, which is z's residual there.
        fixed = fixed[dofmap.owned[fixed] & (errors[fixed, 0] != 0)]
        cells = dofmap.places()[0][fixed]
        work = errors[fixed, 0] * residuals[fixed, 1]
        np.add.at(result[:, shares.SIGNED], cells, work)
        np.add.at(result[:, shares.UNSIGNED], cells, np.abs(work))
    edges = dofmap if degree == 1 else DofMap(leaf_meshes, 2)
    return SpatialError(edges, result, dofmap, errors, residuals, coupling, quadrature)


def polished(space: Space, error: SpatialError) -> SpatialError:
    """With errors that may move the vertices too, and their coupling. Collective.

    Bubbles alone miss a fixed share of the error on a graded mesh, which fluxes could only bound.
    """
    dofmap, parts = error.test, parts_of(space.discretisation.operator, space.leaf_meshes)
    stiffness = Stiffness(Element.of(dofmap), dofmap.of_cells, space.leaf_meshes.volumes, parts)
    diagonal = dofmap.combine(stiffness.diagonal(len(dofmap), vertices=True))
    diagonal *= Space(space.discretisation, space.indices, dofmap).free
    errors, residuals = error.errors.copy(), error.residuals.copy()
    conjugate_gradients(stiffness, dofmap, diagonal, errors, residuals, _POLISHING)
    coupling = _coupling(space, dofmap, errors)
    return error._replace(errors=errors, residuals=residuals, coupling=coupling)


def _coupling(space: Space, dofmap: DofMap, errors: np.ndarray) -> np.ndarray:
    zones = Zones.of(space.discretisation)
    factors = zones.amplification[space.leaf_meshes.roots]
    return factors * cross_terms(space, dofmap, errors) * [[-1], [1]]


def spread_over_edges(dofmap: DofMap, values: np.ndarray) -> np.ndarray:
    """At points of degree 2, the sums of equal parts of a value on each cell. Collective."""
    corners, result = dofmap.forest.dim + 1, np.zeros(len(dofmap))
    _spread(dofmap.of_cells, corners, np.ascontiguousarray(values), result)
    return dofmap.combine(result)


@kernel
def _spread(of_cells: np.ndarray, corners: int, values: np.ndarray, result: np.ndarray) -> None:
    for cell, value in enumerate(values):
        part = value / (of_cells.shape[1] - corners)
        for i in range(corners, of_cells.shape[1]):
            result[unsigned(of_cells[cell, i])] += part
