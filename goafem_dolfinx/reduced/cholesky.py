"""Solves with many sparse symmetric positive definite matrices of one pattern.

A factorisation serves any matrix, but in 3D its cost grows like the square of the unknowns.
Conjugate gradients with an incomplete factor grow like the power 4/3, unless the cells are flat.
One trial counts their steps, and so decides for all the matrices.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.definite import DefiniteSolver

#: By dimension, the unknowns from which MUMPS factorises and solves sooner than PETSc's own code.
_LARGE = {2: 25_000, 3: 1_500}
#: By dimension, the unknowns from which a factor needs gigabytes, and multigrid takes over.
_TOO_LARGE = {2: 2_000_000, 3: 150_000}
_PREFIX = "sample_"
_KRYLOV = {"ksp_type": "cg", "ksp_norm_type": "natural"}
#: The operations of one step of the iteration, for each entry of the matrix.
_STEP = 2.0
#: The trial reduces a residual by this factor. A sample's solves take so many times its steps.
_TRIAL, _TRIALS = 1e-3, 3.0


def factorisation_cost(size: float, dim: int) -> float:
    """The operations of a sparse factorisation whose ordering is known."""
    return 900 * size**1.1 if dim == 2 else 25 * size**1.65


class _Factor(ExitStack):
    """PETSc's solver on a copy of the entries."""

    def __init__(self, pattern: sparse.csr_array, settings: dict[str, str]) -> None:
        super().__init__()
        self._entries = np.ones(len(pattern.indices))
        matrix = sparse.csr_array((self._entries, pattern.indices, pattern.indptr), pattern.shape)
        self.solver = self.enter_context(DefiniteSolver.serial(matrix, _PREFIX, settings))

    def take(self, entries: np.ndarray) -> None:
        self._entries[:] = entries
        self.solver.rescale()

    def solve(self, load: np.ndarray) -> np.ndarray | None:
        (x,) = self.solver.solve(load[None])
        return x if self.solver.converged else None


class _Iteration(_Factor):
    """Conjugate gradients with an incomplete factor, in the order of Cuthill and McKee."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee  # It is slow to load.

        self._order = order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        numbers = np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr
        ordered = sparse.csr_array(numbers, pattern.shape)[order][:, order].sorted_indices()
        self._sources, self._limits = ordered.data - 1, dict[str, float]()
        super().__init__(ordered, {})
        self._ksp: PETSc.KSP = None
        self.solver.use(_KRYLOV | {"pc_type": "icc"}, self._limit)

    def _limit(self, ksp: PETSc.KSP) -> None:
        self._ksp = ksp
        ksp.setTolerances(**self._limits)

    def take(self, entries: np.ndarray) -> None:
        super().take(entries[self._sources])

    def within(self, load: np.ndarray, rtol: float, atol: float, steps: int) -> np.ndarray | None:
        """The solution, if so many steps bring the residual's energy norm below either bound."""
        load, result = load[self._order], np.zeros(len(load))
        if (size := np.hypot.reduce(load * self.solver.scales)) <= atol:
            return result
        self._limits = {"rtol": max(rtol, atol / size), "max_it": steps}
        if self._ksp:
            self._limit(self._ksp)
        if (x := self.solve(load)) is None:
            return None
        result[self._order] = x
        return result


class Refactorised(ExitStack):
    """Sparse matrices of one pattern, on this rank alone. They share an ordering. Close it.

    Args:
        pattern: The pattern, with sorted indices.
        dim: The dimension of the mesh.
        typical: Gives the entries for the trial. It must give the same on every rank.
    """

    def __init__(
        self, pattern: sparse.csr_array, dim: int, typical: Callable[[], np.ndarray]
    ) -> None:
        super().__init__()
        self._pattern, self._dim, size = pattern, dim, pattern.shape[0]
        given = options.given().items()
        self._given = {n.removeprefix(_PREFIX): v for n, v in given if n.startswith(_PREFIX)}
        self._iteration: _Iteration | None = None
        if dim == 3 and size > _LARGE[dim] and not self._given:
            cost = factorisation_cost(min(size, _TOO_LARGE[dim]), dim) / min(size, _TOO_LARGE[dim])
            self._steps = int(cost * size / (_STEP * pattern.nnz))  # They cost one factorisation.
            self._iteration = self._tried(typical())

    def _tried(self, entries: np.ndarray) -> _Iteration | None:
        """The iteration, if it is the cheaper way for a load that is smooth, and so is slow."""
        with ExitStack() as stack:
            iteration = stack.enter_context(_Iteration(self._pattern))
            iteration.take(entries)
            pattern = self._pattern
            load = sparse.csr_array((entries, pattern.indices, pattern.indptr)).diagonal()
            if iteration.within(load, _TRIAL, 0.0, int(self._steps / _TRIALS)) is None:
                return None
            self.push(stack.pop_all())
        return iteration

    @cached_property
    def _factor(self) -> _Factor:
        size, dim = self._pattern.shape[0], self._dim
        settings = options.cholesky(dim, size > _LARGE[dim])
        if size > _TOO_LARGE[dim]:
            settings = _KRYLOV | {"ksp_rtol": "1e-11"} | options.block_options(None, 1, 1)
        elif size <= _LARGE[dim]:
            shift = {"pc_factor_shift_type": "positive_definite", "pc_factor_zeropivot": "1e-14"}
            settings |= shift
        else:
            settings["mat_mumps_icntl_8"] = "0"  # The matrix is scaled already.
        return self.enter_context(_Factor(self._pattern, settings | self._given))

    def factorise(self, entries: np.ndarray, contrast: Callable[[], float]) -> None:
        """Take the matrix with these entries, whose coefficient has some contrast.

        A residual understates the error in a poor conductor, or in a good one that it encloses,
        by up to the contrast. The iteration must go that much further, if rounding lets it.
        """
        self._entries, self._rtol = entries, 0.0
        loosest, hidden, tightest = CALIBRATION.sampling.iteration_errors
        if self._iteration and (rtol := hidden / contrast()) >= tightest:
            self._rtol = min(loosest, rtol)
            self._iteration.take(entries)
        else:
            self._factor.take(entries)

    def solve(self, load: np.ndarray, beside: float = 0.0) -> np.ndarray:
        """Solve for one load, with the last matrix.

        A correction need only be accurate ``beside`` the energy norm of what it corrects.
        """
        if self._iteration and self._rtol:
            x = self._iteration.within(load, self._rtol, self._rtol * beside, 2 * self._steps)
            if x is not None:
                return x
            self._rtol = 0.0
            self._factor.take(self._entries)
        if (x := self._factor.solve(load)) is None:
            raise SolverError(
                "The linear solver failed at a sample of the parameters. Its contrasts may be "
                "beyond double precision: check the spreads, and that the coefficient is positive."
            )
        return x
