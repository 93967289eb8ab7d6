"""Plain DOLFINx solves, one for each value of the parameters."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.goals.binding import Basic, BoundOutflow
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.validation.coefficient import CoefficientTerms
from goafem_dolfinx.validation.forms import Forms, table_bytes
from goafem_dolfinx.validation.interfaces import Homogenised
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.linear import OutflowQuantity
from goafem_dolfinx.validation.quantities import direct

#: The projected modes are kept if they take no more bytes than this, and else made for each solve.
TABLE_BYTES = 2**30
#: After so many iterations, which cost about as much, a sample gets a preconditioner of its own.
_PATIENCE = 40
_MOST_ITERATIONS = 5000


class SampleSolver(ExitStack):
    """Solves the deterministic problem by CG, preconditioned with the mean coefficient's matrix.

    A sample that is far from the mean, as a lognormal one can be, is preconditioned with its own.

    Making one is collective on the problem's ranks, and solving on the mesh's. Use it in a ``with``
    block, which releases its PETSc objects.

    Args:
        problem: The problem.
        quantities: The basic quantities of its goals.
        space: The functions on a mesh, which is a rank's own if each has samples of its own.
        parameters: How many are sampled, the named ones at least. Later ones stay at their means.
        rtol: How far CG reduces the residual that the mean coefficient's solution leaves.
        tabulate: Whether to project the modes in advance, which pays from a few solves on.
        homogenised: A mask over the cells on which to take the coefficient's harmonic mean.

    Attributes:
        u: The last solution.
        dofs: The number of unknowns.
    """

    def __init__(
        self,
        problem: BoundProblem,
        quantities: Sequence[Basic],
        space: Lagrange,
        parameters: int,
        rtol: float = 1e-8,
        tabulate: bool = True,
        homogenised: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.space, degree = space, space.degree
        coefficient = CoefficientTerms(problem, parameters)
        if homogenised is not None:
            coefficient = Homogenised(problem, parameters, space.mesh, homogenised)
        self._forms = forms = Forms(coefficient, space)
        self.dofs = forms.unknowns()
        everyone, self._rtol = problem.mesh.comm, rtol
        # On a mesh of its own, a rank can fail alone; on a shared one, all fail together.
        with together(everyone):
            self._quantities = [
                OutflowQuantity(q.facets, forms)
                if isinstance(q, BoundOutflow)
                else direct(q, space, coefficient)
                for q in quantities
            ]
        with together(everyone):
            fits = tabulate and table_bytes(coefficient, degree, len(space.dofs)) <= TABLE_BYTES
            self._table = forms.projected() if fits and coefficient.affine else None
            self._patches = list(forms.patches()) if fits and not coefficient.affine else None
            forms.use(self._projection(np.eye(len(coefficient), 1)))
        self._loads = forms.loads.map(lambda load: space.summed(load)[: space.owned])
        self.u = dolfinx.fem.Function(space.V, name="u")
        self._A = dolfinx.fem.petsc.create_matrix(forms.form)
        self._r, self._step = self._A.createVecs()
        for held in (self._A, self._r, self._step, self.u.x.petsc_vec):
            self.callback(held.destroy)
        self._ksp = self.enter_context(self._cg(_PATIENCE))
        self._solve(coefficient.means)
        self._start = self.u.x.array.copy()

    def solve(self, y: np.ndarray) -> np.ndarray:
        """The basic quantities for a value of each parameter's germ. The solution is left in u.

        Raises:
            SolverError: If CG does not converge.
        """
        y, coefficient = np.asarray(y, dtype=float)[:, None], self._forms.coefficient
        multipliers = coefficient.multipliers(y)[:, 0]
        with together(self.space.comm):
            self._forms.use(self._projection(coefficient.factors(y)), multipliers)
        self.u.x.array[:] = self._start
        self._solve(multipliers)
        return self.quantities(y)

    def quantities(self, y: np.ndarray) -> np.ndarray:
        """The basic quantities of the last solve, which was at this column of germs."""
        return np.array([q(self.u.x.array[:, None], y)[0] for q in self._quantities])

    def energies(self, functions: np.ndarray) -> np.ndarray:
        """B(v, v) for each row v of dofs, with the last solve's data."""
        self._forms.assemble(self._A)
        result = np.empty(len(functions))
        for k, v in enumerate(functions):
            self._step.array[:] = v[: self.space.owned]
            self._A.mult(self._step, self._r)
            result[k] = self._r.dot(self._step)
        return result.clip(min=0)

    def potential(self) -> float:
        """B(u, u) - 2 F(u) for the last solve, on a mesh of this rank's own."""
        return self.energies(self.u.x.array[None])[0] - 2 * self._load @ self.u.x.array

    def _projection(self, factors: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._forms.projected(factors, self._patches)[:, 0]
        return self._table @ factors[:, 0]

    @contextmanager
    def _cg(self, iterations: int) -> Iterator[PETSc.KSP]:
        """CG, preconditioned for the data in use."""
        with self._forms.preconditioner("petsc") as pc:
            ksp = PETSc.KSP().create(self.space.comm)
            try:
                ksp.setPC(pc)
                ksp.setOperators(self._A, pc.getOperators()[1])
                ksp.setType("cg")
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
                ksp.setTolerances(rtol=self._rtol, atol=0.0, max_it=iterations)
                yield ksp
            finally:
                ksp.destroy()

    def _solve(self, multipliers: np.ndarray) -> None:
        """Give u the boundary values, and correct it."""
        forms, fixed, owned = self._forms, self._forms.fixed, self.space.owned
        forms.assemble(self._A)
        self.u.x.array[fixed] = forms.lifts.at(multipliers)[fixed]
        self._load = self._loads.at(multipliers)
        self._A.mult(self.u.x.petsc_vec, self._r)
        self._r.array[:] = self._load - self._r.array
        self._r.array[fixed[fixed < owned]] = 0.0
        self._A.zeroRowsColumnsLocal(fixed)
        if not self._r.norm():
            return
        self._ksp.solve(self._r, self._step)
        if self._ksp.getConvergedReason() < 0:
            with self._cg(_MOST_ITERATIONS) as fresh:
                fresh.solve(self._r, self._step)
                if (reason := fresh.getConvergedReason()) < 0:
                    raise SolverError(
                        f"The solve of a sample failed, with PETSc's reason {reason}."
                    )
        self.u.x.array[:owned] += self._step.array
        self.u.x.scatter_forward()
