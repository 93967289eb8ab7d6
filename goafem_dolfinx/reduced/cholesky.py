"""Solves with many symmetric positive definite matrices: sparse ones, and small dense ones."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.vectors import LANES, load, splat, store
from goafem_dolfinx.solvers import options

#: By dimension, the unknowns from which MUMPS factorises and solves sooner than PETSc's own code.
_LARGE = {2: 25_000, 3: 1_500}
#: By dimension, the unknowns from which a factor needs gigabytes, and multigrid takes over.
_TOO_LARGE = {2: 2_000_000, 3: 150_000}
_PREFIX = "sample_"
#: A pivot below this share of its diagonal entry is rounding, and its unknown is left at zero.
_DEPENDENT = 1e-14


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


def solve_dense(matrices: np.ndarray, loads: np.ndarray, back: bool) -> np.ndarray:
    """L⁻¹ b for the Cholesky factor L of each matrix; and then L⁻ᵀ of that, if ``back``.

    Args:
        matrices: A row for each sample: the lower triangle, row by row.
        loads: Shape (samples, loads, unknowns). So has the result.
        back: Whether to substitute back.
    """
    return _solve_dense(np.ascontiguousarray(matrices), np.array(loads, order="C"), back)


@kernel
def _solve_dense(matrices: np.ndarray, loads: np.ndarray, back: bool) -> np.ndarray:
    """Each SIMD lane has one sample. The loads are further rows of the factor."""
    samples, count, n = loads.shape
    first = n * (n + 1) // 2
    starts = np.empty(n + count + 3, dtype=np.int64)
    for i in range(len(starts)):
        starts[i] = i * (i + 1) // 2 if i < n else first + (i - n) * n
    rows, inverses = np.zeros((first + (count + 3) * n + 1, LANES)), np.empty((n + 1, LANES))
    for start in range(0, samples, LANES):
        for lane in range(LANES):
            s = min(start + lane, samples - 1)
            for e in range(first):
                rows[e, lane] = matrices[s, e]
            for b in range(count):
                for k in range(n):
                    rows[first + b * n + k, lane] = loads[s, b, k]
        for j in range(n):
            own, squares = starts[j], splat(0.0)
            for k in range(j):
                squares = squares + load(rows, own + k) * load(rows, own + k)
            store(inverses, j, squares)
            for lane in range(LANES):
                pivot = rows[own + j, lane] - inverses[j, lane]
                is_sound = pivot > _DEPENDENT * abs(rows[own + j, lane])
                inverses[j, lane] = 1 / np.sqrt(pivot) if is_sound else 0.0
            for i in range(j + 1, n + count, 4):  # Four rows at a time share their loads of row j.
                r0, r1, r2, r3 = starts[i], starts[i + 1], starts[i + 2], starts[i + 3]
                s0 = s1 = s2 = s3 = splat(0.0)
                for k in range(j):
                    entry = load(rows, own + k)
                    s0, s1 = s0 + entry * load(rows, r0 + k), s1 + entry * load(rows, r1 + k)
                    s2, s3 = s2 + entry * load(rows, r2 + k), s3 + entry * load(rows, r3 + k)
                inverse = load(inverses, j)
                store(rows, r0 + j, inverse * (load(rows, r0 + j) + -1.0 * s0))
                store(rows, r1 + j, inverse * (load(rows, r1 + j) + -1.0 * s1))
                store(rows, r2 + j, inverse * (load(rows, r2 + j) + -1.0 * s2))
                store(rows, r3 + j, inverse * (load(rows, r3 + j) + -1.0 * s3))
        for b in range(count):
            at = first + b * n
            for j in range(n - 1, -1 if back else n, -1):
                store(rows, at + j, load(inverses, j) * load(rows, at + j))
                step = -1.0 * load(rows, at + j)
                for k in range(j):
                    store(rows, at + k, load(rows, at + k) + step * load(rows, starts[j] + k))
            for lane in range(min(LANES, samples - start)):
                for k in range(n):
                    loads[start + lane, b, k] = rows[at + k, lane]
    return loads
