"""Equilibrated fluxes on some meshes, and their distance from the fluxes of the solutions.

Let g be the gradient of u plus its estimated error ẽ, with the other indices' flux F / E[a] added.
Among the fluxes σ that balance the loads, the one nearest to E[a] g is found by a mixed solve. By
Prager and Synge, r = σ - E[a] g bounds what ẽ misses: with |r|² = ∫ r² / E[a], that remainder w has
an energy norm of at most |r|, and for the remainders of u and z

    | A(w_u, w_z) - (r_u, r_z) / 2 | <= |r_u| |r_z| / 2.

A reaction c adds c w to what σ must balance, for any w, and ∫ c w² to |r|². A Robin part does the
same on its facets. The best such w are the mixed problem's own multipliers.

The solve is global, since fluxes from vertex patches are far too large on stretched cells.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.estimators.bubbles import averaged_terms
from goafem_dolfinx.estimators.equilibration.cells import CellFluxes, CellMatrices
from goafem_dolfinx.estimators.equilibration.coefficient import WeightedMasses
from goafem_dolfinx.estimators.equilibration.lanes import as_columns
from goafem_dolfinx.estimators.equilibration.loads import ResidualData
from goafem_dolfinx.estimators.equilibration.reference import hybrid
from goafem_dolfinx.estimators.equilibration.solver import MultiplierSystem
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.solvers.primal_dual import Solution

#: So many cells have their fluxes solved for at once, unless one mesh has more.
BATCH = 50_000
_COPIES = 4  # Of a large mesh, a batch takes up to so many, in as many times that number of cells.
_ENTRIES = 2**16  # In the cells' matrices of one chunk, so that they stay in the cache.
_KEPT = 2**22  # Up to so many of a rank's are kept, in about 100 MB. Others are formed at each use.


class Equilibrium(NamedTuple):
    """Arrays by cell. A pair of last axes of length two runs over u and z."""

    known: np.ndarray  #: The part of A(e, f) that is known: A(ẽ, f̃) + (r_u, ∇f̃) + (r_z, ∇ẽ).
    residual: np.ndarray  #: (r, r), without the flux's oscillation.
    flux_oscillation: np.ndarray  #: |r|² of the part of r that the modes hide in a cell.
    oscillation: np.ndarray  #: The squared energy norm of the error from loads that hide in one.
    reaction: np.ndarray  #: The moments of z's residual on each facet: zero unless it is Dirichlet.
    flux: np.ndarray  #: The moments of the σ of u, shape (cells, components, monomials).
    variation: np.ndarray  #: By what share a curved cell's form differs from its mean, A.
    converged: bool

    @property
    def norms2(self) -> np.ndarray:
        """|r|², for u and z."""
        return np.einsum("ckk->ck", self.residual).clip(min=0.0) + self.flux_oscillation


def copies_at_once(cells: int) -> int:
    """How many copies of a mesh make a batch. They share its matrices."""
    return max(1, BATCH // cells, min(_COPIES, _COPIES * BATCH // cells))


class MixedProblem(ExitStack):
    """The mixed problem of some degree on some meshes, for any loads. Collective; close it."""

    def __init__(
        self,
        discretisation: Discretisation,
        leaf_meshes: LeafMeshes,
        degree: int,
        weights: WeightedMasses,
    ) -> None:
        super().__init__()
        self._meshes, self._weights = leaf_meshes, weights
        self._element = hybrid(leaf_meshes.forest.dim, degree)
        weights.update(leaf_meshes.nodes)
        self._terms = averaged_terms(discretisation.operator, leaf_meshes)
        self._system = self.enter_context(
            MultiplierSystem(discretisation, leaf_meshes, self._element, self._terms)
        )
        self._strain = discretisation.operator.diffusion.coefficient.strain
        self._kept: dict[int, CellMatrices] = {}
        self._entries = self._element.weak_gradient.shape[2] ** 2
        #: The entries in the matrices of all ranks' cells.
        self.size = self._entries * discretisation.comm.allreduce(len(leaf_meshes.nodes))
        step = max(64, _ENTRIES // self._entries // 8 * 8)
        self._chunks = [np.s_[k : k + step] for k in range(0, len(leaf_meshes.nodes), step)]

    def _matrices(self, chunk: slice) -> CellMatrices:
        if chunk.start in self._kept:
            return self._kept[chunk.start]
        matrices = CellMatrices(self._element, self._meshes, chunk, self._weights, self._terms)
        if chunk.start * self._entries < _KEPT:
            self._kept[chunk.start] = matrices
        return matrices

    def equilibrate(
        self, solution: Solution, test: Space, errors: np.ndarray, gradients: np.ndarray | None
    ) -> Equilibrium:
        """Solve for the fluxes of u and z.

        Args:
            solution: The solutions.
            test: Some indices on one or more copies of the meshes, in the degree of ẽ. The fluxes
                have one less.
            errors: ẽ and f̃ at its nodes.
            gradients: Of the active indices' own parts of u and z, in the degree of the fluxes.
        """
        element, system = self._element, self._system
        shape = len(test.leaf_meshes) // len(self._meshes), len(self._meshes.nodes)
        loads = ResidualData(solution, test, element, np.tile(system.fixed, (shape[0], 1)), errors)
        errors = loads.terms[0].derivative.of(test.dofmap, errors).coefficients
        whole, factors = errors if gradients is None else errors + gradients, loads.factors
        if factors is not None:
            errors, whole = errors @ factors[:, None], whole @ factors[:, None]
        given = whole, loads.flux, loads.balanced, loads.higher
        oscillations, values = (loads.flux_oscillation, loads.oscillation), loads.values
        jumps = loads.jumps

        def columns(array: np.ndarray, chunk: slice) -> np.ndarray:
            array = array.reshape(*shape, *array.shape[1:])[:, chunk]
            return as_columns(np.moveaxis(array, -1, 2) if array.ndim == 5 else array)

        fields, condensed = [], np.empty((shape[1], element.traces.size, 2 * shape[0]))
        for chunk in self._chunks:
            m = self._matrices(chunk)
            fields.append(CellFluxes(m, *(columns(array, chunk) for array in given)))
            condensed[chunk] = m.condensed(fields[-1].loads)
            if not system.assembled:
                system.add(chunk, m.condensed(m.whole[:, element.inner :]))
        del loads, given, whole
        multipliers = system.solve(condensed)

        sizes = (2, 2), (2, 2), element.traces.shape, (element.dim, errors.shape[1])
        results = [np.empty((*shape, *size)) for size in sizes]
        for chunk, cell_fluxes in zip(self._chunks, fields, strict=True):
            outer = np.moveaxis(multipliers.take(system.of_cells[chunk], axis=0), 0, -1)
            arrays = outer, columns(errors, chunk), columns(values, chunk)
            weighed = cell_fluxes.weighed(self._matrices(chunk), *arrays)
            for result, part in zip(results, weighed, strict=True):
                part = part.reshape(*result.shape[2:], shape[0], -1)
                result[:, chunk] = np.moveaxis(part, (-2, -1), (0, 1))
        system.contacts.weigh(multipliers, jumps, results[0], results[1])
        known, residual, reaction, flux = (r.reshape(-1, *r.shape[2:]) for r in results)
        variation = np.zeros(len(known))
        if factors is not None and self._strain:
            flux, variation = factors @ flux, self._strain.variation(test.leaf_meshes, factors)
        return Equilibrium(
            known, residual, *oscillations, reaction, flux, variation, system.converged
        )
