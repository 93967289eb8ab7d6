"""Solves with many sparse symmetric positive definite matrices of one pattern."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx.solvers import options

#: By dimension, the unknowns from which MUMPS factorises and solves sooner than PETSc's own code.
_LARGE = {2: 25_000, 3: 1_500}
#: By dimension, the unknowns from which a factor needs gigabytes, and multigrid takes over.
_TOO_LARGE = {2: 2_000_000, 3: 150_000}
_PREFIX = "sample_"


class Refactorised(ExitStack):
    """Sparse matrices of one pattern, on this rank alone. They share an ordering. Close it."""

    def __init__(self, pattern: sparse.csr_array, dim: int) -> None:
        super().__init__()
        size = pattern.shape[0]
        self._rows, self._columns = np.arange(size).repeat(np.diff(pattern.indptr)), pattern.indices
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        self._entries, self._scales = 1.0 * (self._rows == self._columns), np.ones(size)
        self._settings = {"ksp_type": "preonly"} | options.cholesky(dim, size > _LARGE[dim])
        if size > _TOO_LARGE[dim]:
            krylov = {"ksp_type": "cg", "ksp_rtol": "1e-11", "ksp_norm_type": "natural"}
            self._settings = krylov | options.block_options(None, 1, 1)
        elif size <= _LARGE[dim]:
            shift = {"pc_factor_shift_type": "positive_definite", "pc_factor_zeropivot": "1e-14"}
            self._settings |= shift
        if size:
            csr = *(a.astype(PETSc.IntType) for a in (pattern.indptr, self._columns)), self._entries
            self._matrix = PETSc.Mat().createAIJWithArrays(pattern.shape, csr, comm=MPI.COMM_SELF)
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
            self._ksp.setOptionsPrefix(options.PREFIX + _PREFIX)
            self._vectors = self._matrix.createVecs()
            for thing in (self._matrix, self._ksp, *self._vectors):
                self.callback(thing.destroy)

    def factorise(self, entries: np.ndarray) -> None:
        """Take the matrix with these entries. A unit diagonal frees pivots from its units."""
        if not len(entries):
            return
        self._scales = entries[self._diagonal] ** -0.5
        self._entries[:] = entries * self._scales[self._rows] * self._scales[self._columns]
        self._matrix.stateIncrease()
        if not self._settings:
            self._ksp.setUp()
            return
        ours = {_PREFIX + name: value for name, value in self._settings.items()}
        with options.in_force(ours | options.given()):
            self._ksp.setOperators(self._matrix)
            self._ksp.setFromOptions()
            self._ksp.setUp()
        self._settings = {}

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Solve for one load, with the last matrix."""
        load = self._scales * load
        if not (size := np.abs(load).max(initial=0.0)):
            return load
        x, b = self._vectors
        b.array_w[:] = load / size
        self._ksp.solve(b, x)
        if self._ksp.getConvergedReason() < 0:
            raise SolverError(
                "The linear solver failed at a sample of the parameters. Its contrasts may be "
                "beyond double precision: check the spreads, and that the coefficient is positive."
            )
        return size * self._scales * x.array_r
