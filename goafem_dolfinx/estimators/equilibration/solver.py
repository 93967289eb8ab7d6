"""The symmetric positive definite system for the facets' multipliers."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.equilibration.reference import Hybrid
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, offsets_of
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.multigrid import global_numbers

_PREFIX = "flux_"
#: In 3D, a mesh with up to this many multipliers times its cells' aspect ratio, which is 2.4 for a
#: cube's tetrahedra, is factorised at once: multigrid is slow on stretched cells.
_DIRECT, _MOST_ASPECT = 1200, 300
#: Up to this many it is factorised if multigrid runs out of patience.
_FACTORISABLE, _PATIENCE, _MOST_ITERATIONS = 1_000_000, 100, 5000
#: The bound is a squared norm, so its relative error is the square of the solver's tolerance times
#: the condition number. That grows like the squared aspect ratio, by which this is divided.
_RTOL = 1e-2
#: Each step of CG adds to the bound, so the latest show what is missing (Hestenes and Stiefel,
#: 1952). It also stops once the second half of 16 steps or more has added less than this share.
_GAIN = 0.01


class Multipliers(ExitStack):
    """Assembles it on some meshes, and solves it for any loads. Collective; close it after use.

    Attributes:
        fixed: Which facets of each cell are Dirichlet facets, where the multipliers are zero.
        assembled: Whether the matrix is complete, as it is from the first solve on.
        converged: Whether the last solve has reached its tolerance.
    """

    def __init__(
        self, discretisation: Discretisation, leaf_meshes: LeafMeshes, element: Hybrid
    ) -> None:
        super().__init__()
        self._points = dofmap = element.points(leaf_meshes)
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
        self._matrix = self._keep(
            PETSc.Mat().createAIJ(((size, whole),) * 2, bsize=width, nnz=nnz, comm=self._comm)
        )
        self._can_factorise = element.dim == 2 or counts.max() <= _FACTORISABLE
        self._iterative = bool(
            element.dim == 3 and counts.max() > _DIRECT * min(self._aspect, _MOST_ASPECT)
        )
        self._solver: ExitStack = self.enter_context(ExitStack())
        self._ksp: PETSc.KSP | None = None

    def _keep(self, thing: Any) -> Any:
        self.callback(thing.destroy)
        return thing

    def add(self, cells: slice, matrices: np.ndarray) -> None:
        """Add the matrices of some cells. This does not communicate."""
        numbers = self._numbers[self._points.of_cells[cells]]
        entries = np.ascontiguousarray(matrices).reshape(len(numbers), -1)
        self._matrix.setValuesRCV(numbers, numbers, entries, addv=True)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The multipliers of each cell, for its loads: (cells, multipliers on facets, columns)."""
        if not self.assembled:
            self._assemble()
        dofmap, result = self._points, np.zeros((len(self._points), loads.shape[2]))
        if self._matrix.getSize()[0]:
            places = dofmap.of_cells.ravel()
            pattern = np.ones(len(places)), places, np.arange(len(places) + 1)
            summing = sparse.csc_array(pattern, (len(dofmap), len(places)))
            loads = dofmap.combine(summing @ loads.reshape(-1, loads.shape[2]))[self._rows]
            result[self._rows] = self._scales * self._solutions(self._scales * loads)
        return dofmap.combine(result).take(dofmap.of_cells, axis=0)

    def _assemble(self) -> None:
        matrix, self.assembled = self._matrix, True
        matrix.assemble()
        if matrix.getSize()[0]:
            # A unit diagonal frees the solvers' thresholds from units, contrasts and cell sizes.
            scale = self._keep(matrix.getDiagonal())
            scale.sqrtabs()
            scale.reciprocal()
            matrix.diagonalScale(scale, scale)
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._scales = scale.array_r[:, None].copy()

    def _solutions(self, loads: np.ndarray) -> np.ndarray:
        if self._iterative:
            steps = _PATIENCE if self._can_factorise else _MOST_ITERATIONS
            solutions = self._run(self._multigrid(steps), loads)
            if self.converged or not self._can_factorise:
                return solutions
            self._solver.close()
            self._ksp, self._iterative = None, False
        return self._run(self._direct(), loads)

    def _direct(self) -> dict[str, str]:
        factor = options.cholesky(self._element.dim, large=True)
        if "pc_factor_mat_solver_type" not in factor:  # Only MUMPS factorises across ranks.
            factor = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factor.items()}
        return {"ksp_type": "preonly"} | factor

    def _multigrid(self, steps: int) -> dict[str, str]:
        """Smoothing, and algebraic multigrid on the traces of continuous linear functions."""
        rtol = max(_RTOL / self._aspect, 1e-7)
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

    def _linear(self) -> PETSc.Mat:
        """The map from linear functions to the scaled multipliers."""
        vertices = DofMap(self._points.leaf_meshes)
        # Dirichlet vertices stay, since a facet beside them has multipliers all the same.
        used = np.zeros(len(vertices))
        cells, local = (array[self._rows] for array in self._points.places())
        weights, corners = self._element.linear[local] / self._scales, vertices.of_cells[cells]
        used[corners[weights > 0]] = 1.0
        numbers, size = global_numbers(vertices, vertices.combine(used) > 0)
        kept = weights > 0
        csr = (
            offsets_of(kept.sum(axis=1)).astype(PETSc.IntType),
            numbers[corners][kept],
            weights[kept],
        )
        sizes = (len(self._rows), None), (size, None)
        return self._keep(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm))

    def _made(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        pc = ksp.getPC()
        for thing in (ksp, pc):
            self._solver.callback(thing.destroy)
        ksp.setOptionsPrefix(options.PREFIX + _PREFIX)
        ksp.setOperators(self._matrix)
        ksp.setFromOptions()
        if self._iterative:
            pc.setMGInterpolation(1, self._linear())
            ksp.addConvergenceTest(_Saturation())
        return ksp

    def _run(self, settings: dict[str, str], loads: np.ndarray) -> np.ndarray:
        """A factorisation takes all columns at once, and multigrid one at a time."""
        result, self.converged = np.zeros_like(loads), True
        sizes = total(self._comm, np.abs(loads.T, order="C").max(axis=1, initial=0.0), MPI.MAX)
        wanted = np.flatnonzero(sizes)
        with options.in_force({_PREFIX + name: value for name, value in settings.items()}):
            self._ksp = self._ksp or self._made()
            for some in wanted[:, None] if self._iterative or not len(wanted) else [wanted]:
                rhs = np.ascontiguousarray(loads.T[some] / sizes[some, None])
                result[:, some] = sizes[some] * self._solved(self._ksp, rhs).T
                self.converged &= self._ksp.getConvergedReason() > 0
        return result

    def _solved(self, ksp: PETSc.KSP, rhs: np.ndarray) -> np.ndarray:
        x, rows = np.zeros_like(rhs), self._matrix.getSizes()[0]
        shape = rows, (None, len(rhs))
        with ExitStack() as stack:
            pair = [
                PETSc.Vec().createWithArray(a[0], rows, comm=self._comm)
                if len(rhs) == 1
                else PETSc.Mat().createDense(shape, array=a.ravel(), comm=self._comm)
                for a in (rhs, x)
            ]
            for thing in pair:
                stack.callback(thing.destroy)
            (ksp.solve if len(rhs) == 1 else ksp.matSolve)(*pair)
        return x


class _Saturation:
    """The test that the energy has stopped growing."""

    def __init__(self) -> None:
        self._energies: list[float] = []

    def __call__(self, ksp: PETSc.KSP, step: int, _: float) -> int:
        self._energies[step:] = [ksp.getSolution().dot(ksp.getRhs())]
        saturated = step >= 16 and self._energies[step // 2] >= (1 - _GAIN) * self._energies[step]
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if saturated else 0
