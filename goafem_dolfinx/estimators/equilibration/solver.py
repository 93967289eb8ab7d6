"""The symmetric positive definite system for the facets' multipliers."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.equilibration.reference import HybridElement
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, offsets_of
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.definite import DefiniteSolver
from goafem_dolfinx.solvers.multigrid import global_numbers

#: In 3D, a mesh with up to this many multipliers times its cells' aspect ratio, which is 2.4 for a
#: cube's tetrahedra, is factorised at once: multigrid is slow on stretched cells.
_DIRECT, _MOST_ASPECT = 1200, 300
#: Up to this many it is factorised if multigrid runs out of patience.
_FACTORISABLE, _PATIENCE, _MOST_ITERATIONS = 1_000_000, 100, 5000
_FIRST_TEST = 16  # Over fewer steps of CG, a plateau would pass for saturation.


class MultiplierSystem(ExitStack):
    """Assembles the multipliers' system on some meshes, and solves it. Collective; close it.

    Attributes:
        fixed: Which facets of each cell are Dirichlet facets, where the multipliers are zero.
        assembled: Whether the matrix is complete, as it is from the first solve on.
        converged: Whether the last solve has reached its tolerance.
    """

    def __init__(
        self, discretisation: Discretisation, leaf_meshes: LeafMeshes, element: HybridElement
    ) -> None:
        super().__init__()
        self._dofmap = dofmap = element.dofmap(leaf_meshes)
        self._element, self._comm = element, discretisation.comm
        free, width = (discretisation.conditions < 0)[dofmap.carriers], element.traces.shape[1]
        self.fixed = ~free[dofmap.of_cells[:, ::width]]
        self.assembled, self.converged = False, True
        self._numbers, size = global_numbers(dofmap, free)
        self._aspect = discretisation.aspect_ratio
        self._rows = np.flatnonzero(free & dofmap.owned)
        counts = total(
            self._comm, np.bincount(dofmap.meshes[self._rows], minlength=len(leaf_meshes))
        )
        room, whole = width * (2 * element.dim + 1), int(counts.sum())
        nnz = min(room, size), min(room, whole - size)
        self._matrix = PETSc.Mat().createAIJ(((size, whole),) * 2, width, nnz, comm=self._comm)
        self.callback(self._matrix.destroy)
        self._can_factorise = element.dim == 2 or counts.max() <= _FACTORISABLE
        self._iterative = bool(
            element.dim == 3 and counts.max() > _DIRECT * min(self._aspect, _MOST_ASPECT)
        )

    def add(self, cells: slice, matrices: np.ndarray) -> None:
        """Add the matrices of some cells. This does not communicate."""
        numbers = self._numbers[self._dofmap.of_cells[cells]]
        entries = np.ascontiguousarray(matrices).reshape(len(numbers), -1)
        self._matrix.setValuesRCV(numbers, numbers, entries, addv=True)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The multipliers of each cell, for its loads: (cells, multipliers on facets, columns)."""
        if not self.assembled:
            self._matrix.assemble()
            self._solver = self.enter_context(DefiniteSolver(self._matrix, "flux_", self._direct()))
            self.assembled = True
            if self._iterative:
                self._solver.use(self._multigrid(), self._prepare_multigrid)
        dofmap, places = self._dofmap, self._dofmap.of_cells.ravel()
        pattern = np.ones(len(places)), places, np.arange(len(places) + 1)
        summing = sparse.csc_array(pattern, (len(dofmap), len(places)))
        loads = dofmap.combine(summing @ loads.reshape(-1, loads.shape[2]))[self._rows].T
        result = np.zeros((len(dofmap), len(loads)))
        result[self._rows] = self._solver.solve(loads).T
        if self._iterative and self._can_factorise and not self._solver.converged:
            self._iterative = False
            self._solver.use(self._direct())
            result[self._rows] = self._solver.solve(loads).T
        self.converged = self._solver.converged
        return dofmap.combine(result).take(dofmap.of_cells, axis=0)

    def _direct(self) -> dict[str, str]:
        factor = options.cholesky(self._element.dim, large=True)
        if "pc_factor_mat_solver_type" not in factor:  # Only MUMPS factorises across ranks.
            factor = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factor.items()}
        return factor

    def _multigrid(self) -> dict[str, str]:
        """Smoothing, and algebraic multigrid on the traces of continuous linear functions."""
        rtol = max(CALIBRATION.estimator.flux_tolerance / self._aspect, 1e-7)
        steps = _PATIENCE if self._can_factorise else _MOST_ITERATIONS
        krylov = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": str(rtol)}
        limits = {"ksp_atol": "0", "ksp_max_it": str(steps)}
        # With a block for each facet, the spectrum ends at the number of facets of a cell.
        smoother = {
            "mg_levels_pc_type": "pbjacobi",
            "mg_levels_ksp_chebyshev_eigenvalues": "0.5,4",
        }
        cycle = options.block_options(None, levels=2, degree=1)
        del cycle["mg_levels_pc_jacobi_type"]
        return krylov | limits | cycle | smoother

    def _prepare_multigrid(self, ksp: PETSc.KSP) -> None:
        """Set the map from linear functions to the scaled multipliers, and the stopping test."""
        vertices = DofMap(self._dofmap.leaf_meshes)
        # Dirichlet vertices stay, since a facet beside them has multipliers all the same.
        used = np.zeros(len(vertices))
        cells, local = (array[self._rows] for array in self._dofmap.places())
        weights = self._element.linear[local] / self._solver.scales[:, None]
        corners, kept = vertices.of_cells[cells], weights > 0
        used[corners[kept]] = 1.0
        numbers, size = global_numbers(vertices, vertices.combine(used) > 0)
        csr = offsets_of(kept.sum(axis=1)).astype(PETSc.IntType), numbers[corners][kept]
        sizes = (len(self._rows), None), (size, None)
        linear = PETSc.Mat().createAIJ(sizes, csr=(*csr, weights[kept]), comm=self._comm)
        pc = ksp.getPC()
        pc.setMGInterpolation(1, linear)
        ksp.addConvergenceTest(_Saturation())
        for thing in (linear, pc):
            thing.destroy()


class _Saturation:
    """Stops CG once the second half of its steps has added little to the energy x · b.

    Each step adds to that energy, which is the bound, so the latest show what is still missing.
    """

    def __init__(self) -> None:
        self._energies: list[float] = []

    def __call__(self, ksp: PETSc.KSP, step: int, _: float) -> int:
        self._energies[step:] = [ksp.getSolution().dot(ksp.getRhs())]
        enough = (1 - CALIBRATION.estimator.flux_tolerance) * self._energies[step]
        saturated = step >= _FIRST_TEST and self._energies[step // 2] >= enough
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if saturated else 0
