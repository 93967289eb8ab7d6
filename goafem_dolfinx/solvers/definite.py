"""One symmetric positive definite matrix, solved by PETSc for many right-hand sides."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.solvers import options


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
        self.callback(matrix.destroy)
        self.matrix, self._prefix, self.converged = matrix, prefix, True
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
        diagonal = self.matrix.getDiagonal()
        self.scales = np.abs(diagonal.array_r) ** -0.5
        diagonal.array_w[:] = self.scales
        self.matrix.diagonalScale(diagonal, diagonal)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        diagonal.destroy()

    def use(
        self, settings: dict[str, str], prepare: Callable[[PETSc.KSP], None] | None = None
    ) -> None:
        """Change the method. ``prepare`` gets the new KSP once that has read the settings."""
        self._method.close()
        self._settings, self._prepare = {"ksp_type": "preonly"} | settings, prepare
        self._ksp: PETSc.KSP = None

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The solutions for loads of shape (loads, this rank's rows), in that shape."""
        loads, self.converged = np.multiply(loads, self.scales, order="C"), True
        result = np.zeros(loads.shape)
        if not (len(loads) and self.matrix.getSize()[0]):
            return result
        with ExitStack() as stack:
            if self._ksp is None:  # PETSc reads some options only in the first solve.
                named = {self._prefix + name: value for name, value in self._settings.items()}
                stack.enter_context(options.in_force(named))
                self._ksp = self._made()
            if self._settings["ksp_type"] == "preonly" and len(loads) > 1:
                self._run(loads, result)
            else:  # An iteration's squared norms must neither overflow nor vanish.
                sizes = total(self._comm, np.abs(loads).max(axis=1, initial=0.0), MPI.MAX)
                for load, x, size in zip(loads, result, np.where(sizes, sizes, 1.0), strict=True):
                    self._run(load / size, x)
                    x *= size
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

    def _run(self, loads: np.ndarray, result: np.ndarray) -> None:
        """Solve for one load, or for rows of loads at once."""
        rows, is_single = self.matrix.getSizes()[0], loads.ndim == 1
        pair = [
            PETSc.Vec().createWithArray(a, rows, comm=self._comm)
            if is_single
            else PETSc.Mat().createDense((rows, (None, len(a))), array=a.ravel(), comm=self._comm)
            for a in (loads, result)
        ]
        with ExitStack() as stack:
            for thing in pair:
                stack.callback(thing.destroy)
            (self._ksp.solve if is_single else self._ksp.matSolve)(*pair)
        self.converged &= self._ksp.getConvergedReason() > 0
