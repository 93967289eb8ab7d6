"""The symmetric positive definite system for the facets' multipliers."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.bubbles import AveragedTerm
from goafem_dolfinx.estimators.equilibration.contacts import Contacts
from goafem_dolfinx.estimators.equilibration.reference import HybridElement
from goafem_dolfinx.estimators.equilibration.two_level import Columns, TwoLevel, columns_of
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.solvers.definite import DefiniteSolver, shared_cholesky
from goafem_dolfinx.solvers.multigrid import global_numbers

#: In 3D, a mesh with up to this many multipliers is factorised at once.
_DIRECT = 3000
#: Up to this many it is factorised if the iteration runs out of patience.
_FACTORISABLE, _PATIENCE, _MOST_ITERATIONS = 1_000_000, 300, 5000
_FIRST_TEST = 16  # Over fewer steps of CG, a plateau would pass for saturation.


class MultiplierSystem(ExitStack):
    """Assembles the multipliers' system on some meshes, and solves it. Collective; close it.

    Attributes:
        fixed: Which facets of each cell are Dirichlet facets, where the multipliers are zero.
        of_cells: The multipliers of each cell's facets.
        contacts: The terms between the multipliers on the two sides of a crack.
        assembled: Whether the matrix is complete, as it is from the first solve on.
        converged: Whether the last solve has reached its tolerance.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        leaf_meshes: LeafMeshes,
        element: HybridElement,
        terms: Sequence[AveragedTerm],
    ) -> None:
        super().__init__()
        self._dofmap = dofmap = element.dofmap(leaf_meshes)
        self._element, self._comm, diffusion = element, discretisation.comm, terms[0]
        self.of_cells, self.contacts = dofmap.of_cells, Contacts(element, dofmap, terms)
        free, width = (discretisation.conditions < 0)[dofmap.carriers], element.traces.shape[1]
        self.fixed = ~free[dofmap.of_cells[:, ::width]]
        self.assembled, self.converged = False, True
        self._numbers, size = global_numbers(dofmap, free)
        self._aspect = discretisation.aspect_ratio
        self._rows = np.flatnonzero(free & dofmap.owned)
        counts = total(
            self._comm, np.bincount(dofmap.meshes[self._rows], minlength=len(leaf_meshes))
        )
        self._can_factorise = element.dim == 2 or counts.max() <= _FACTORISABLE
        self._iterative = bool(element.dim == 3 and counts.max() > _DIRECT)
        if self._iterative:
            columns = columns_of(dofmap, ~self.fixed, diffusion.frames)
            # Where one column holds most of a mesh, its factorisation costs as much as the whole.
            self._iterative = not (self._can_factorise and 2 * columns.longest > counts.max())
            self._has_columns = columns.longest <= _FACTORISABLE
        whole, facets = int(counts.sum()), 2 * element.dim + 1
        nnz = np.minimum(facets, [size // width, (whole - size) // width])
        sizes, new = ((size, whole),) * 2, PETSc.Mat()
        if self._iterative:  # Its products are bound by memory, and this takes a third of it.
            self._matrix = new.createSBAIJ(sizes, width, tuple(nnz), comm=self._comm)
            self._matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
            columns = columns if self._has_columns else Columns(np.zeros_like(self.fixed), 0)
            two_level = TwoLevel(
                element, dofmap, self._numbers, diffusion.means, columns, self.contacts
            )
            self._two_level = self.enter_context(two_level)
        else:
            self._matrix = new.createAIJ(sizes, width, tuple(width * nnz), comm=self._comm)
        self.callback(self._matrix.destroy)

    def add(self, cells: slice, matrices: np.ndarray) -> None:
        """Add the matrices of some cells. This does not communicate."""
        numbers = self._numbers[self._dofmap.of_cells[cells]]
        matrices = np.ascontiguousarray(matrices)
        if not self._iterative:
            entries = matrices.reshape(len(numbers), -1)
            self._matrix.setValuesRCV(numbers, numbers, entries, addv=True)
            return
        # A facet's multipliers make one block, but each of its cells has them in its own order.
        (count, size), (facets, width) = numbers.shape, self._element.traces.shape
        order = numbers.reshape(count, facets, width).argsort(axis=2)
        order = (order + width * np.arange(facets)[:, None]).reshape(count, size)
        rows = matrices.reshape(-1, size).take(order + size * np.arange(count)[:, None], axis=0)
        ordered = np.take_along_axis(rows, order[:, None], axis=2)
        blocks = numbers[:, ::width] // width
        self._matrix.setValuesBlockedRCV(blocks, blocks, ordered.reshape(count, -1), addv=True)
        self._two_level.add(cells, matrices, ordered, blocks)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """All multipliers, for loads of shape (cells, multipliers on facets, columns)."""
        if not self.assembled:
            for pairs, form in self.contacts.matrices():
                numbers, entries = self._numbers[pairs], form.reshape(len(pairs), -1)
                self._matrix.setValuesRCV(numbers, numbers, entries, addv=True)
            self._matrix.assemble()
            self._solver = self.enter_context(DefiniteSolver(self._matrix, "flux_", self._direct()))
            self.assembled = True
            if self._iterative:
                self._two_level.assemble(self._solver.scales)
                self._solver.use(self._krylov(), self._prepare)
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
        return dofmap.combine(result)

    def _direct(self) -> dict[str, str]:
        return shared_cholesky(self._element.dim)

    def _krylov(self) -> dict[str, str]:
        rtol = max(CALIBRATION.estimator.flux_tolerance / self._aspect, 1e-7)
        steps = _PATIENCE if self._can_factorise else _MOST_ITERATIONS
        krylov = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": str(rtol)}
        return krylov | {"ksp_atol": "0", "ksp_max_it": str(steps), "pc_type": "none"}

    def _prepare(self, ksp: PETSc.KSP) -> None:
        """Set the preconditioner and the stopping test."""
        pc = ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(self._two_level)
        pc.destroy()
        if self._has_columns:  # Without them, the energy has long plateaus on flat cells.
            ksp.addConvergenceTest(_Saturation())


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
