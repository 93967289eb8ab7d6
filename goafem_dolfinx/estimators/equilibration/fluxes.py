"""The check by fluxes: the terms of the active indices and of the details, batch by batch."""

from collections.abc import Iterator

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.cross import cross_terms
from goafem_dolfinx.estimators.equilibration.boundary import DirichletData
from goafem_dolfinx.estimators.equilibration.bounds import coupling_bound, flux_terms
from goafem_dolfinx.estimators.equilibration.coefficient import WeightedMasses
from goafem_dolfinx.estimators.equilibration.details import checked_details
from goafem_dolfinx.estimators.equilibration.mixed import (
    BATCH,
    Equilibrium,
    MixedProblem,
    copies_at_once,
)
from goafem_dolfinx.estimators.equilibration.reference import hybrid
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import ParametricError
from goafem_dolfinx.estimators.spatial import SpatialError, polished_errors
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.partition import ranges
from goafem_dolfinx.solvers.primal_dual import Solution

#: A mixed problem with up to so many entries in its cells' matrices waits for the next check.
_HELD = 2**20
#: In 2D a batch has so many cells for each rank: a factorisation of more is slower for each cell.
#: Its result does not depend on the batches. That of the iteration, in 3D, does.
_FACTORISED = 12_000


class FluxCheck:
    """Checks errors on one discretisation. What it holds is released with ``initial``.

    Attributes:
        stalled: How many solves have not reached their tolerance.
    """

    def __init__(self, discretisation: Discretisation, initial: InitialProblem) -> None:
        self._discretisation, self._initial = discretisation, initial
        self._weights, self._dirichlet = (
            WeightedMasses(discretisation),
            DirichletData(discretisation),
        )
        self._held: dict[tuple[bool, int], tuple[object, MixedProblem]] = {}
        self._roots, self.stalled = initial.dofmap.leaf_meshes, 0
        initial.callback(self._close, 0)

    def spatial_terms(self, solution: Solution, spatial: SpatialError) -> BarTerms:
        """The checked terms of the active indices, by cell. Collective."""
        terms = self._spatial_terms(solution, spatial)
        self._close(_HELD)
        return terms

    def all_terms(
        self, solution: Solution, spatial: SpatialError, parametric: ParametricError
    ) -> tuple[BarTerms, BarTerms]:
        """The checked terms of the active indices' cells, and of the details. Collective."""

        def equilibrate(test: Space, errors: np.ndarray) -> Equilibrium:
            mixed = self._mixed(self._roots, 1, self._roots)
            return self._counted(mixed.equilibrate(solution, test, errors, None))

        cells = self._spatial_terms(solution, spatial)
        details = checked_details(solution, parametric, self._initial, equilibrate)
        self._close(_HELD)
        return cells, details

    def _counted(self, fluxes: Equilibrium) -> Equilibrium:
        self.stalled += not fluxes.converged
        return fluxes

    def _mixed(self, meshes: LeafMeshes, degree: int, key: object) -> MixedProblem:
        """The mixed problem on some meshes, which is held for a call with the same key.

        A small one on the initial mesh then serves all levels, and another all goals of one level.
        """
        slot = meshes is self._roots, degree
        if slot in self._held and self._held[slot][0] is not key:
            self._held.pop(slot)[1].close()
        if slot not in self._held:
            self._held[slot] = (
                key,
                MixedProblem(self._discretisation, meshes, degree, self._weights),
            )
        return self._held[slot][1]

    def _close(self, size: int) -> None:
        """Close the held problems that have more than some size."""
        for slot in [slot for slot, (_, mixed) in self._held.items() if mixed.size > size]:
            self._held.pop(slot)[1].close()

    def _batches(self, leaf_meshes: LeafMeshes) -> Iterator[tuple[np.ndarray, MixedProblem]]:
        """Some meshes at a time, with their mixed problem."""
        forest, roots = leaf_meshes.forest, len(leaf_meshes.forest.mesh.cells)
        cells = total(forest.comm, np.diff(leaf_meshes.offsets))
        refined, unrefined = np.flatnonzero(cells > roots), np.flatnonzero(cells == roots)
        most = _FACTORISED * forest.comm.size if forest.dim == 2 else BATCH
        ends = np.cumsum(cells[refined]) // most
        batches = np.split(refined, np.flatnonzero(np.diff(ends)) + 1) if len(refined) else []
        degree = self._discretisation.element.degree
        for meshes in batches:
            key = leaf_meshes if len(batches) == 1 else meshes
            yield meshes, self._mixed(leaf_meshes.select(meshes), degree, key)
            self._close(_HELD)
        step = copies_at_once(roots)
        for start in range(0, len(unrefined), step):
            yield unrefined[start : start + step], self._mixed(self._roots, degree, self._roots)

    def _spatial_terms(self, solution: Solution, spatial: SpatialError) -> BarTerms:
        space, discretisation, has_goal = solution.space, self._discretisation, bool(solution.goal)
        leaf_meshes, degree = space.leaf_meshes, space.dofmap.degree
        raising = polynomials.raising(leaf_meshes.forest.dim, degree - 1, degree)
        polished, outflow = polished_errors(space, spatial), _outflow_defect(solution, raising)
        starts, sizes = spatial.dofmap.offsets, np.diff(spatial.dofmap.offsets)
        parts, positions, norms2 = [], [], np.empty((len(leaf_meshes.nodes), 2))
        for meshes, mixed in self._batches(leaf_meshes):
            cells = leaf_meshes.positions(meshes)
            dofmap = DofMap(leaf_meshes.select(meshes), degree + 1)
            test = Space(discretisation, space.indices[meshes], dofmap)
            errors = polished.take(ranges(starts[meshes], sizes[meshes]), axis=0)
            gradients = solution.derivatives[0].coefficients.take(cells, axis=0)
            gradients = np.einsum("ab,cakd->cbkd", raising, gradients)
            fluxes = self._counted(mixed.equilibrate(solution, test, errors, gradients))
            data = self._dirichlet.errors(
                solution, meshes, test, errors, has_goal * fluxes.reaction
            )
            part = flux_terms(fluxes, test, lifting=np.outer(data.energy, [1, not has_goal]))
            part = part.plus(signed=data.work, unresolved=data.quadrature)
            if outflow is not None:
                missed = np.einsum("cda,cad->c", fluxes.flux, outflow.take(cells, axis=0))
                part = part.plus(signed=missed, unsigned=np.abs(missed))
            parts.append(part)
            positions.append(cells)
            norms2[cells] = fluxes.norms2
        terms = BarTerms.joined(parts).placed(np.concatenate(positions), len(norms2))
        del parts, positions

        # The goal's second-order change grows with the error of u.
        new, old = (discretisation.comm.allreduce(t.primal2.sum()) for t in (terms, spatial.terms))
        return (terms + cross_terms(space, spatial.dofmap, polished)).plus(
            remainder=(new / old if new > old > 0 else 1.0) * spatial.terms.remainder,
            unresolved=spatial.quadrature + coupling_bound(space, norms2),
        )


def _outflow_defect(solution: Solution, raising: np.ndarray) -> np.ndarray | None:
    """The field whose product with the true flux is the error in an outflow's own formula.

    Where its part meets other Dirichlet facets, that formula is exact only for a flux of the
    degree of the gradients. The one for a degree more is exact for the equilibrated flux.
    """
    space, load = solution.space, solution.loads[1]
    if not load.lifts:
        return None
    used, better = (load.lift(space, extra).correction for extra in (0, 1))
    return raising.T @ used - better


def bytes_needed(space: Space) -> float:
    """What the largest batch takes on this rank: about 24 bytes for each entry of a cell's matrix.

    A factorisation, as in 2D, takes four times that, but copies of the initial mesh share theirs.
    """
    forest, cells = space.leaf_meshes.forest, np.diff(space.leaf_meshes.offsets)
    entries = hybrid(forest.dim, space.dofmap.degree).traces.size ** 2
    factor, batch = (4, _FACTORISED) if forest.dim == 2 else (1, BATCH)
    copies = copies_at_once(len(forest.mesh.cells))
    shared = len(forest.partition.cells) * (factor + min(copies, len(cells) + 1) - 1)
    return 24.0 * entries * float(max(factor * min(cells.sum(), cells.max() + batch), shared))
