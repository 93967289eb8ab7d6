"""Plain DOLFINx solves for data of any form: the problem is set up anew at each sample."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from goafem_dolfinx.chaos.joint import Laws
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.reduced.freezing import frozen_at
from goafem_dolfinx.validation.goals import Goals
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.triangulation import Triangulation


def is_needed(problem: BoundProblem, goals: Goals) -> bool:
    """Whether the data or the integrands are more than sums of independent multipliers."""
    return not problem.has_chaos or any(goal.sampled_part for goal in goals.each)


class PointwiseSolver(ExitStack):
    """A ``SampleSolver`` for each sample, on a mesh of this rank's own. It is used as one is."""

    def __init__(
        self,
        problem: BoundProblem,
        goals: Goals,
        mesh: LeafMeshes,
        degree: int,
        laws: Laws,
        homogenised: np.ndarray | None,
    ) -> None:
        super().__init__()
        self._problem, self._goals, self._laws = (
            replace(problem, mesh=mesh.forest.mesh),
            goals,
            laws,
        )
        self._homogenised, self.space = homogenised, Lagrange(Triangulation(mesh), degree)
        self._last = self.enter_context(ExitStack())
        self.solve(np.array([law.quantile(0.5) for law in laws]))

    def solve(self, y: np.ndarray) -> np.ndarray:
        """The basic quantities for a value of each germ. The solution is left in u."""
        self._last.close()
        problem, quantities = frozen_at(
            self._problem, self._goals.quantities, self._laws, y[:, None]
        )
        solver = SampleSolver(problem, quantities, self.space, 0, 1e-10, False, self._homogenised)
        self._last.push(solver)
        self.u, self.dofs = solver.u, solver.dofs
        self.potential, self.energies = solver.potential, solver.energies
        return solver.quantities(np.zeros((0, 1)))
