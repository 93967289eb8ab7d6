"""Solves with many sparse symmetric positive definite matrices of one pattern."""

from contextlib import ExitStack

import numpy as np
from scipy import sparse

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.definite import DefiniteSolver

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
        settings = options.cholesky(dim, size > _LARGE[dim])
        if size > _TOO_LARGE[dim]:
            krylov = {"ksp_type": "cg", "ksp_rtol": "1e-11", "ksp_norm_type": "natural"}
            settings = krylov | options.block_options(None, 1, 1)
        elif size <= _LARGE[dim]:
            shift = {"pc_factor_shift_type": "positive_definite", "pc_factor_zeropivot": "1e-14"}
            settings |= shift
        given = options.given().items()
        settings |= {n.removeprefix(_PREFIX): v for n, v in given if n.startswith(_PREFIX)}
        self._entries = np.ones(len(pattern.indices))
        matrix = sparse.csr_array((self._entries, pattern.indices, pattern.indptr), pattern.shape)
        self._solver = self.enter_context(DefiniteSolver.serial(matrix, _PREFIX, settings))

    def factorise(self, entries: np.ndarray) -> None:
        """Take the matrix with these entries."""
        self._entries[:] = entries
        self._solver.rescale()

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Solve for one load, with the last matrix."""
        (x,) = self._solver.solve(load[None])
        if not self._solver.converged:
            raise SolverError(
                "The linear solver failed at a sample of the parameters. Its contrasts may be "
                "beyond double precision: check the spreads, and that the coefficient is positive."
            )
        return x
