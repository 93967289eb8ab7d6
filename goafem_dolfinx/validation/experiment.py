"""Deterministic solves at chosen parameters, which the ranks share out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce

import numpy as np

from goafem_dolfinx._support.parallel import dealt, together
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.packing import serial_forest
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.validation import forecast, interfaces, pointwise
from goafem_dolfinx.validation.coefficient import CoefficientTerms
from goafem_dolfinx.validation.draws import Draws, Spread, contributions, draw
from goafem_dolfinx.validation.goals import Goals
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.pointwise import PointwiseSolver
from goafem_dolfinx.validation.sampling import SampleSolver
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.triangulation import Triangulation

#: So many samples are solved again, for the error that jumps inside cells leave. Chosen: for cost.
REPEATED = 16
#: The rows that are observed without a goal: B(u, u) - 2 F(u), B(u, u), each level's squared error.
POTENTIAL, ENERGY, ERRORS = 0, 1, np.s_[2:]


class Experiment:
    """Solves of one degree more than the run's. Each rank has whole meshes of its own.

    Args:
        problem: The problem that was solved.
        goals: The problem's goals.
        levels: The levels to compare with.
        parameters: How many to vary, if there are so many. The run's active ones, the named ones
            and those of a lognormal field are varied in any case.
        memory: The bytes that the ranks may use.
        grade: Whether to refine toward jumps of the coefficient inside cells.
        phase: A function that is told what is under way.
    """

    def __init__(
        self,
        problem: BoundProblem,
        goals: Goals,
        levels: Sequence[Snapshot],
        parameters: int,
        memory: float,
        grade: bool,
        phase: Callable[[str], None],
    ) -> None:
        self.problem, self.goals, self.levels, self.phase = problem, goals, levels, phase
        self.comm, self._memory, self._grade = problem.mesh.comm, memory, grade
        field, named = problem.field, len(problem.parameters)
        factors, most = len(problem.parameters.factors), problem.germ_count
        count = max(parameters, levels[-1].parameters, named, field.exponential.stop - factors)
        self.parameters = count if most is None else min(count, most)
        self.spread = Spread(problem.laws(self.parameters), field.log_std)
        self.coefficient = CoefficientTerms(problem, self.parameters + factors)
        self.forest, self.degree = serial_forest(problem.mesh), levels[-1].degree + 1

    def draws(self, samples: int, seed: int) -> Draws:
        """Independent samples of the parameters that are varied."""
        return draw(self.spread, self.levels[-1].indices, samples, seed)

    def mesh(self, level: Snapshot, few: float) -> interfaces.Graded:
        """A mesh that refines all the meshes of a level. Collective.

        It is refined uniformly if its cells times degree^dim are ``few`` at most.
        """
        dim, stack = self.forest.dim, level.on(self.forest, self.problem)[0].leaf_meshes
        others = (dofmap.leaf_meshes for dofmap, _ in self._solutions)
        leaf_meshes = reduce(LeafMeshes.stacked, others, stack).overlay()
        if len(leaf_meshes.nodes) * self.degree**dim <= few:
            leaf_meshes = bisect_every_edge(leaf_meshes)

        def size(cells: float) -> float:
            return forecast.sample_bytes(self.coefficient, self.degree, cells)

        cells = len(leaf_meshes.nodes)
        forecast.require_room_for_samples(self.problem.mesh, size(cells), self._memory)
        room = self._memory / self.comm.size
        most = forecast.most_cells(cells, dim, self.degree, lambda count: size(count) <= room)
        with together(self.comm):
            return interfaces.graded(leaf_meshes, self.coefficient, most if self._grade else 0.0)

    @contextmanager
    def observer(
        self, mesh: interfaces.Graded, rtol: float = 1e-8, homogenised: np.ndarray | None = None
    ) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        """A collective function from columns of germs to columns of the basic quantities.

        Without a goal, its rows are POTENTIAL, ENERGY and ERRORS. ``dofs`` is set to the number of
        unknowns in a solve.
        """
        with self._solver(mesh.leaf_meshes, rtol, homogenised) as solver:
            self.dofs, solutions = solver.dofs, self._solutions
            if solutions:
                target, embedding = solver.space.embedding(self.degree - 1)

            def observed(y: np.ndarray) -> np.ndarray:
                quantities = solver.solve(y)
                if not solutions:
                    return quantities
                u, errors = solver.u.x.array, []
                for level, solution in zip(self.levels, solutions, strict=True):
                    errors.append(embedding @ level.at(y[:, None], *solution, target)[:, 0] - u)
                return np.append(solver.potential(), solver.energies(np.array([u, *errors])))

            yield lambda y: np.column_stack(dealt(self.comm, observed, list(y.T)))

    def _solver(
        self, mesh: LeafMeshes, rtol: float, homogenised: np.ndarray | None
    ) -> SampleSolver | PointwiseSolver:
        problem, goals = self.problem, self.goals
        if pointwise.is_needed(problem, goals):
            return PointwiseSolver(problem, goals, mesh, self.degree, self.spread.laws, homogenised)
        space, count = Lagrange(Triangulation(mesh), self.degree), self.parameters
        return SampleSolver(problem, goals.quantities, space, count, rtol, True, homogenised)

    def uncertainty(self, mesh: interfaces.Graded, draws: Draws, exact: np.ndarray) -> np.ndarray:
        """The error that jumps inside cells leave in each goal, or in energy. Collective."""

        def change(cells: np.ndarray) -> np.ndarray:
            self.phase(f"estimating the solves' error, from {cells.sum():,} cells that hold a jump")
            with self.observer(mesh, homogenised=cells) as observe:
                other = np.hstack([observe(draws.y[:, :REPEATED]), exact[:, REPEATED:]])
            terms = [
                contributions(goal, first, second, draws.weights)
                for (goal, first), (_, second) in zip(
                    self.goals.split(exact), self.goals.split(other), strict=True
                )
            ] or [draws.weights * (other - exact)[POTENTIAL]]
            return np.abs(terms)[:, :REPEATED].sum(axis=1) / draws.weights[:REPEATED].sum()

        return mesh.uncertainty(change, len(self.goals.each))

    @cached_property
    def _solutions(self) -> list[tuple[DofMap, np.ndarray]]:
        """The levels' solutions, if they are to be subtracted from each sample. Collective."""
        return [] if self.goals.each else [s.on(self.forest, self.problem) for s in self.levels]
