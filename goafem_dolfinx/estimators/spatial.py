"""The spatial error: that of the active indices on their meshes, from the next degree's bubbles.

Where the paper tests the residual with each new hat function by itself, in (20), this solves
A(e, v) = B(w - w_h, v P_nu) for w = u and z on all bubbles v together, and so keeps e's sign.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import release
from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.amplification import StrengthClasses
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.bubbles import Stiffness, resistances
from goafem_dolfinx.estimators.cell_terms import resolved_terms, unresolved_terms
from goafem_dolfinx.estimators.cross import cross_terms
from goafem_dolfinx.estimators.descent import conjugate_gradients
from goafem_dolfinx.galerkin.residuals import applied_by_slab
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.solvers.primal_dual import Solution

_CHUNK = 2**15  # The cells whose terms are formed at once, so that they stay in the cache.


class SpatialError(NamedTuple):
    """The estimated errors of u and z on all meshes."""

    terms: BarTerms  #: By cell.
    dofmap: DofMap  #: The Lagrange nodes of the next degree.
    errors: np.ndarray  #: e and f at those, shape (nodes, 2).
    residuals: np.ndarray  #: What they leave of the residuals.
    quadrature: np.ndarray  #: By cell, what the quadrature of the loads may change in the goal.


def spatial_error(solution: Solution) -> SpatialError:
    """Solve for the errors of u and z in the bubbles, and weigh them cell by cell. Collective."""
    space, discretisation = solution.space, solution.space.discretisation
    dofmap = DofMap(space.leaf_meshes, space.dofmap.degree + 1)
    test = Space(discretisation, space.indices, dofmap)
    residuals = solution.tested(test)
    applied, fluxes2 = applied_by_slab(space, solution.derivatives, dofmap, measured=True)
    residuals -= applied
    dofmap.combine(residuals)
    stiffness = Stiffness.of(discretisation.operator, dofmap)
    pairs = zip(fluxes2, resistances(stiffness.terms, space.leaf_meshes), strict=True)
    oscillation = np.sum([flux2 / resistance[:, None] for flux2, resistance in pairs], axis=0)
    del applied, fluxes2, pairs
    diagonal = dofmap.combine(stiffness.diagonal(len(dofmap)))

    # On the Dirichlet boundary, the error of u is that of interpolating the data.
    errors, fixed = np.zeros((len(dofmap), 2)), np.flatnonzero(~test.free & (diagonal > 0))
    if not all(data.is_zero for _, data in discretisation.problem.dirichlet):
        errors[fixed, : 1 if solution.goal else 2] = solution.misfit(test)[fixed, None]
        residuals -= dofmap.combine(stiffness.apply(errors[None])[0])
    steps = CALIBRATION.estimator.bubble_steps[dofmap.forest.dim][space.dofmap.degree]
    conjugate_gradients(stiffness, dofmap, test.free * diagonal, errors, residuals, steps)
    del diagonal
    release(len(space.dofmap))

    terms = _cell_terms(solution, stiffness, errors, oscillation)
    del oscillation, stiffness
    terms += cross_terms(space, dofmap, errors)
    if solution.goal:
        terms += dirichlet_terms(dofmap, fixed, errors, residuals)
    (primal, dual), (u, z) = solution.loads, solution.values.T
    quadrature = primal.quadrature_errors(space, z) + dual.quadrature_errors(space, u)
    return SpatialError(terms.plus(unresolved=quadrature), dofmap, errors, residuals, quadrature)


def _cell_terms(
    solution: Solution, stiffness: Stiffness, errors: np.ndarray, oscillation: np.ndarray
) -> BarTerms:
    """The terms of the bubbles' errors, and of the energies of what no bubble sees."""
    space, curvature = solution.space, solution.goal.curvature if solution.goal else None
    roots, owned = space.leaf_meshes.roots, space.dofmap.forest.partition.cells
    factors = StrengthClasses.of(space.discretisation).amplification

    def on(cells: slice) -> BarTerms:
        part, at = stiffness.on(cells), roots[cells]
        weights = part, factors[at], None if curvature is None else curvature[at - owned[:1]]
        resolved = resolved_terms(part.energies(errors[None])[0], *weights)
        return resolved + unresolved_terms(oscillation[cells], *weights)

    return BarTerms.joined(on(np.s_[k : k + _CHUNK]) for k in range(0, len(roots) or 1, _CHUNK))


def dirichlet_terms(
    dofmap: DofMap, fixed: np.ndarray, errors: np.ndarray, residuals: np.ndarray
) -> BarTerms:
    """By cell, the error of the Dirichlet data times the flux of z, with and without signs.

    That flux is the residual of z at the ``fixed`` nodes.
    """
    fixed, count = fixed[dofmap.owned[fixed] & (errors[fixed, 0] != 0)], len(dofmap.of_cells)
    cells, work = dofmap.places()[0][fixed], errors[fixed, 0] * residuals[fixed, 1]
    return BarTerms.of(
        signed=np.bincount(cells, work, count), unsigned=np.bincount(cells, np.abs(work), count)
    )


def polished_errors(space: Space, error: SpatialError) -> np.ndarray:
    """The errors e and f after a few more steps, in which the vertices move too. Collective.

    Bubbles alone miss a fixed part of the error on a graded mesh, which fluxes could only bound.
    """
    dofmap, steps = error.dofmap, CALIBRATION.estimator.polishing_steps
    stiffness = Stiffness.of(space.discretisation.operator, dofmap)
    diagonal = dofmap.combine(stiffness.diagonal(len(dofmap), vertices=True))
    diagonal *= Space(space.discretisation, space.indices, dofmap).free
    errors = error.errors.copy()
    conjugate_gradients(stiffness, dofmap, diagonal, errors, error.residuals.copy(), steps)
    return errors


def spread_over_edges(dofmap: DofMap, values: np.ndarray) -> np.ndarray:
    """At nodes of degree 2, the sums of equal parts of a value on each cell. Collective."""
    corners, result = dofmap.forest.dim + 1, np.zeros(len(dofmap))
    _spread(dofmap.of_cells, corners, np.ascontiguousarray(values), result)
    return dofmap.combine(result)


@kernel
def _spread(of_cells: np.ndarray, corners: int, values: np.ndarray, result: np.ndarray) -> None:
    for cell, value in enumerate(values):
        part = value / (of_cells.shape[1] - corners)
        for i in range(corners, of_cells.shape[1]):
            result[unsigned(of_cells[cell, i])] += part
