"""One symmetric positive definite matrix, solved by PETSc for many right-hand sides."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx.solvers import options


def shared_cholesky(dim: int) -> dict[str, str]:
    """The settings of a factorisation of a large matrix that the ranks share."""
    factor = options.cholesky(dim, large=True)
    if "pc_factor_mat_solver_type" in factor:  # Only MUMPS factorises across ranks.
        return factor
    return repeated_cholesky(dim)


def repeated_cholesky(dim: int) -> dict[str, str]:
    """The settings of a factorisation that each rank makes whole, which suits many solves."""
    factor = options.cholesky(dim, large=True)
    return {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factor.items()}


def summed_matrix(numbers: np.ndarray, entries: np.ndarray, size: int, comm: MPI.Comm) -> PETSc.Mat:
    """The sum of the cells' matrices in their rows, of which this rank has ``size``. Collective.

    Rows with negative ``numbers`` are left out.
    """
    rows = np.broadcast_to(numbers[:, :, None], (*numbers.shape, numbers.shape[1]))
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((size, None), (size, None)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.flatten(), rows.swapaxes(1, 2).flatten())
    matrix.setValuesCOO(entries.ravel())
    return matrix


class DefiniteSolver(ExitStack):
    """Takes an assembled matrix over, and scales it. Collective; close it after use.

    The unit diagonal frees the solvers' thresholds from units, contrasts and cell sizes.

    Args:
        matrix: The matrix, which is destroyed on closing.
        prefix: What follows ``goafem_`` in the names of its PETSc options.
        settings: Those options, without either prefix. ``ksp_type`` is ``preonly`` by default.

    Attributes:
        scales: The inverse roots of this rank's part of the matrix's diagonal.
        converged: Whether the last solve has reached its tolerance.
    """

    def __init__(self, matrix: PETSc.Mat, prefix: str, settings: dict[str, str]) -> None:
        super().__init__()
        self.matrix, self._prefix, self.converged = matrix, prefix, True
        self._x, self._b = matrix.createVecs()
        for thing in (matrix, self._x, self._b):
            self.callback(thing.destroy)
        self._comm, self._method = matrix.comm.tompi4py(), self.enter_context(ExitStack())
        self.rescale()
        self.use(settings)

    @classmethod
    def serial(cls, matrix: sparse.csr_array, prefix: str, settings: dict[str, str]) -> Self:
        """A solver on this rank alone. It shares the data of a matrix with sorted indices."""
        csr = *(a.astype(PETSc.IntType) for a in (matrix.indptr, matrix.indices)), matrix.data
        shared = PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=MPI.COMM_SELF)
        return cls(shared, prefix, settings)

    def rescale(self) -> None:
        """Scale the matrix after all its entries were replaced. A factor keeps its ordering."""
        self.scales = np.abs(self.matrix.getDiagonal(self._x).array_r) ** -0.5
        self._x.array_w[:] = self.scales
        self.matrix.diagonalScale(self._x, self._x)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def use(
        self, settings: dict[str, str], prepare: Callable[[PETSc.KSP], None] | None = None
    ) -> None:
        """Change the method. ``prepare`` gets the new KSP once that has read the settings."""
        self._method.close()
        self._settings, self._prepare = {"ksp_type": "preonly"} | settings, prepare
        self._ksp: PETSc.KSP = None

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solutions for loads of shape (loads, this rank's rows), in that shape."""
        if not (len(loads) and self.matrix.getSize()[0]):
            return np.zeros(loads.shape)
        if self._ksp is None:  # PETSc reads some options only in the first solve.
            with options.in_force({self._prefix + k: v for k, v in self._settings.items()}):
                self._ksp = self._made()
                return self.solve(loads)
        loads, self.converged = np.multiply(loads, self.scales, order="C"), True
        is_block = len(loads) > 1 and self._settings["ksp_type"] == "preonly"
        result = self._block(loads) if is_block else np.array([*map(self._single, loads)])
        return np.multiply(result, self.scales, out=result)

    def _made(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        self._method.callback(ksp.destroy)
        ksp.setOptionsPrefix(options.PREFIX + self._prefix)
        ksp.setOperators(self.matrix)
        ksp.setFromOptions()
        if self._prepare:
            self._prepare(ksp)
        return ksp

    def _single(self, load: np.ndarray) -> np.ndarray:
        self._b.array_w[:] = load
        size = self._b.norm(PETSc.NormType.INFINITY) or 1.0
        self._b.array_w[:] = load / size  # An iteration's squared norms must not overflow.
        self._ksp.solve(self._b, self._x)
        self.converged &= self._ksp.getConvergedReason() > 0
        return size * self._x.array_r

    def _block(self, loads: np.ndarray) -> np.ndarray:
        result, shape = np.empty(loads.shape), (self.matrix.getSizes()[0], (None, len(loads)))
        with ExitStack() as stack:
            pair = [PETSc.Mat(), PETSc.Mat()]
            for dense, array in zip(pair, (loads, result), strict=True):
                dense.createDense(shape, array=array.ravel(), comm=self._comm)
                stack.callback(dense.destroy)
            self._ksp.matSolve(*pair)
        self.converged = self._ksp.getConvergedReason() > 0
        return result
