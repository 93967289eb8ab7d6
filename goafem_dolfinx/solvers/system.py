"""The Galerkin system in PETSc, solved to an error in the energy norm."""

from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.galerkin.exponential_steps import Program, inverse_product, product
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.solvers import options
from goafem_dolfinx.solvers.blocks import SHARED, Blocks
from goafem_dolfinx.solvers.exponential_system import diffusion
from goafem_dolfinx.solvers.preconditioner import SystemMatrices, solver
from goafem_dolfinx.solvers.spectrum import least_ratio

#: How often a solver of the user's may be applied again to the residual that it leaves.
_CORRECTIONS = 2
#: A solve has failed after so many iterations, or ten times as many if the preconditioner is poor.
_ITERATIONS = 5000


class Solved(NamedTuple):
    """The solution of one system."""

    values: np.ndarray
    residual: np.ndarray  #: At the owned unknowns, and zero at all other dofs.
    iterations: int
    left: float = 0.0  #: The energy error that the solver reports, if it monitors that.


class System(Blocks):
    """The matrix of a space. Collective; use it in a ``with`` block, which frees it."""

    def __init__(self, space: Space) -> None:
        self._given = options.given()
        super().__init__(space, sharing=not options.changes_blocks(self._given))

    def __enter__(self) -> Self:
        with ExitStack() as failure:
            failure.callback(self.close)
            if self.blocks:
                self._matrices = self._assemble()
                self.matrix = self._matrices.whole
                most = _ITERATIONS * (1 if self._trust == 1 else 10)
                with options.blamed(self._given):
                    self.ksp = solver(self, self._matrices, self._given, most)
            failure.pop_all()
        return self

    def _assemble(self) -> SystemMatrices:
        space, operator = self.space, self.space.discretisation.operator
        operator.update(np.unique(np.concatenate([c.parameter for c in space.couplings])))
        assembler, field = self.assembler(), space.discretisation.field
        sample = self.sample_matrix(assembler) if self.blocks[-1].name == SHARED else None
        if not field.is_lognormal:
            return SystemMatrices(*self.matrices(assembler, space.couplings), sample, None)

        def with_others(program: Program, couplings: list[CouplingMatrices]) -> PETSc.Mat:
            others = [couplings[0].take(np.s_[:0]), *couplings[1:]]
            matrices = self.matrices(assembler, others)[:1] if len(couplings) > 1 else []
            return self.shell(matrices, diffusion(self, program))

        diagonal, filling = [c.take(c.test == c.trial) for c in space.couplings], None
        whole = with_others(product(field, space.indices, space.indices), space.couplings)
        if np.isin(space.indices.parameters, field.exponential).any():
            filling = with_others(inverse_product(field, space.indices), diagonal)
        return SystemMatrices(whole, self.matrices(assembler, diagonal)[1], sample, filling)

    def solve(self, rhs: np.ndarray, start: np.ndarray, error: float, floor: float = 0.0) -> Solved:
        """Solve B(w, v) = rhs(v) for w with zero Dirichlet data. Collective.

        Args:
            rhs: This rank's part of its value on each basis function.
            start: A guess for w.
            error: An energy error that is good enough.
            floor: An energy error that is good enough even where the solve goes on to rounding.
        """
        dofmap = self.space.dofmap
        values, residual = np.zeros((2, len(dofmap)))
        owned = dofmap.combine(rhs.copy())[self.rows]
        # The right-hand side is brought near one too, so that its square cannot underflow.
        size = self.comm.allreduce(np.abs(owned).max(initial=0.0), op=MPI.MAX)
        if size == 0:
            return Solved(values, residual, 0)
        unit = size * self.scale
        custom = options.changes_method(self._given)
        root = np.sqrt(self.scale * self._trust)
        if not self.has_tolerance:
            most = CALIBRATION.discretisation.exactly_solved_dofs
            small = self.space.dofs.sum() * dofmap.degree**2 <= most
            exact = custom or small or options.needs_algebraic(self.space.discretisation)
            allowed = 0.0 if custom else max(0.0 if exact else error, floor)
            self.ksp.setTolerances(atol=allowed * root / unit)
        if not custom:  # A guess costs a product with the matrix, and one with the preconditioner.
            self.ksp.setInitialGuessNonzero(bool(self.comm.allreduce(int(start.any()))))
        with ExitStack() as stack:
            arrays = start[self.rows] / unit, owned / size, np.zeros(len(owned))
            x, b, image = (PETSc.Vec().createWithArray(a, comm=self.comm) for a in arrays)
            for vector in (x, b, image):
                stack.callback(vector.destroy)
            iterations = self._iterate(b, x) + (self._verify(b, x) if custom else 0)
            if iterations or custom or self.ksp.getInitialGuessNonzero():  # Otherwise x is zero.
                self.matrix.mult(x, image)
            values[self.rows] = unit * x.array_r
            residual[self.rows] = owned - size * image.array_r
        left = 0.0 if custom else self.ksp.getResidualNorm() * unit / root
        return Solved(dofmap.combine(values), residual, iterations, left)

    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal at the owned unknowns, and zero at all other dofs. Collective.

        It is the preconditioner's, in which some coefficients count by their expected values.
        """
        result = np.zeros(len(self.space.dofmap))
        if self.blocks:
            parts = []
            for k, block in enumerate(self.blocks):
                sample = self._matrices.sample if block.name == SHARED else None
                matrix = sample or self.keep(self._matrices.split.getNestSubMatrix(k, k))
                parts.append(np.resize(self.keep(matrix.getDiagonal()).array_r, block.owned))
            result[self.rows] = np.concatenate(parts) / self.scale
        return result

    @cached_property
    def _trust(self) -> float:
        """The fraction of a squared error that the monitored norm must reach. Collective."""
        return min(1.0, least_ratio(self.space) / CALIBRATION.discretisation.least_eigenvalue)

    @property
    def has_tolerance(self) -> bool:
        """Whether the user has said how far to solve."""
        return "ksp_rtol" in self._given or "ksp_atol" in self._given

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Run the solver, and return its number of iterations."""
        with options.blamed(self._given):
            self.ksp.solve(b, x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            suspects = f", and the options {options.spelled(self._given)}" if self._given else ""
            if (aspect := self.space.discretisation.aspect_ratio) > 100:
                suspects += f". Cells that are {aspect:,.0f} times as long as thick also slow it"
            raise SolverError(
                f"The linear solver failed ({names.get(reason, reason)}) after "
                f"{self.ksp.getIterationNumber()} iterations. Check that the coefficient is "
                f"positive everywhere{suspects}."
            )
        return self.ksp.getIterationNumber()

    def _verify(self, b: PETSc.Vec, x: PETSc.Vec) -> int:
        """Check the true residual of a user's solver, and correct x. Returns the iterations added.

        Such a solver may test any norm, or none. With D the diagonal of A, we ask for
        |D^(-1/2) (b - A x)| <= 1e-9 |D^(-1/2) b| + 1e-13 |D^(1/2) x|. The last term is rounding.
        """
        tested = self.ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.CONVERGED_ITS
        if tested and self.has_tolerance:
            return 0
        root, residual, correction = (self.keep(b.duplicate()) for _ in range(3))
        self._matrices.split.getDiagonal(root)
        weights, iterations = np.sqrt(root.array_r), 0

        def norm(values: np.ndarray) -> float:
            return np.sqrt(self.comm.allreduce(values @ values))

        for remaining in range(_CORRECTIONS if tested else 0, -1, -1):
            self.matrix.mult(x, residual)
            residual.aypx(-1.0, b)
            left, whole = norm(residual.array_r / weights), norm(b.array_r / weights)
            if left <= 1e-9 * whole + 1e-13 * norm(x.array_r * weights):
                return iterations
            if remaining:
                correction.zeroEntries()
                iterations += self._iterate(residual, correction)
                x.axpy(1.0, correction)
        cause = f"it stops at a relative residual of {left / whole:.0e}"
        raise options.unsuitable(self._given, cause)
