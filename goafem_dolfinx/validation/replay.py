"""The levels of a finished run: the last as it is stored, and the others by running it again."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity.driver import adapt
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import BoundOutflow
from goafem_dolfinx.goals.expanded import Effort
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.goals.outflow import OutflowExpander
from goafem_dolfinx.goals.solution import solve_goals
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.packing import Packed, forest_for, pack, unpack
from goafem_dolfinx.meshes.points import Points
from goafem_dolfinx.meshes.skeleton import Skeleton
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.validation.goals import Goals


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What is checked of one level.

    Attributes:
        level: Its record.
        degree: That of its elements.
        indices: Its active indices.
        marked: Those that it marked.
        packed: This rank's share of its meshes, and of u.
        outflows: The run's own expansion of each outflow, by its place among the quantities.
    """

    level: Level
    degree: int
    indices: Indices
    marked: Indices
    packed: Packed
    outflows: dict[int, Expansion] = field(default_factory=dict)

    @classmethod
    def of(cls, level: Level, marked: Indices, state: State, goals: Goals | None) -> "Snapshot":
        """That of a solved state, with the outflows of some goals. Collective."""
        space, u = state.space, state.guess[:, :1]
        outflows = _outflows(goals, space, u[:, 0].copy()) if goals else {}
        packed = pack(space.points, u)
        return cls(level, space.points.degree, space.indices, marked, packed, outflows)

    def on(self, forest: Forest, problem: BoundProblem) -> tuple[Points, np.ndarray]:
        """The meshes and u in a forest that the ranks share, or in a serial one. Collective."""
        comm, packed = problem.mesh.comm, self.packed
        if forest.comm.size < comm.size:
            packed = Packed(*(np.concatenate(comm.allgather(array)) for array in packed))
        points, values = unpack(forest, packed, len(self.indices), self.degree)
        return points, values[:, 0]

    def forest(self, problem: BoundProblem) -> Forest:
        """A forest that divides the mean's mesh evenly among the ranks. Collective."""
        blocks = self.packed.blocks
        return forest_for(Skeleton(problem.mesh), blocks[blocks[:, 0] == 0])


def stored(problem: BoundProblem, goals: Goals | None, result: Result) -> Snapshot:
    """A result's last level, with the outflows of some goals. Collective."""
    return Snapshot.of(result.history[-1], result._marked, _restored(problem, result), goals)


def replay(
    problem: BoundProblem, goals: Goals | None, result: Result, count: int
) -> list[Snapshot]:
    """A result's first so many levels, solved again, as far as they come out the same. Collective.

    They need not: another release may mark differently, and so may a run where it was resumed.
    And one that has moved to a finer fit had its first levels on another initial mesh.
    """
    snapshots, settings, active = list[Snapshot](), result._settings, result._surrogate.indices
    mesh, targets = problem.mesh, result._record.targets(problem)
    steps: Any = adapt(State.initial(problem, settings), targets, settings, time.perf_counter())
    with closing(steps):
        for level, step in zip(result.history[:count], steps, strict=False):
            space = step.state.space
            is_within = active.find(space.indices.keys).min() >= 0
            if not (_same(level, step.level) and is_within and space.points.forest.mesh is mesh):
                break
            snapshots.append(Snapshot.of(level, step.marked, step.state, goals))
    return snapshots


def require_same_goals(problem: BoundProblem, goals: Goals, result: Result) -> None:
    """Solve the last level again, to catch a change that the fingerprint misses. Collective.

    Raises:
        InputError: If a goal moves by more than the estimate.
    """
    state, records = _restored(problem, result), result._record.goals
    functionals = [Functional(goal, state.space.discretisation) for goal in goals.each]
    solutions = solve_goals(
        state.space, functionals or (None,), state.guess, [g.accuracy for g in records]
    )
    for own, solution in zip(records, solutions, strict=True):
        # A goal that stopped early has moved on, by about its error then.
        last, value = own.history[-1], solution.value
        allowed = last.estimate * (1 if last.level == result.level else 10)
        if abs(value - last.goal) > allowed + 1e-8 * abs(last.goal):
            name = "" if own.name is None else f" {own.name}"
            raise InputError(
                f"problem: it differs from the result's. On the last level the goal{name} was "
                f"{last.goal:.8g}, and is now {value:.8g}. Give the problem that was solved."
            )


def note(levels: Sequence[Snapshot], count: int) -> tuple[str, ...]:
    """What the user is told of a check that lacks some of the first so many levels, if it does."""
    missing = sorted(set(range(count)) - {snapshot.level.level for snapshot in levels})
    if not missing:
        return ()
    return (
        f"Solving again does not repeat the run from level {missing[0]} on, as when it was "
        "resumed, made by another release, or moved to a finer fit of a curved interface. Of those "
        f"levels only the last, {levels[-1].level.level}, is stored and used in their place.",
    )


def _restored(problem: BoundProblem, result: Result) -> State:
    kept = result._surrogate
    initial = State.initial(problem, result._settings)
    return initial.restored(kept.indices, pack(kept.points, kept.values))


def _outflows(goals: Goals, space: Space, u: np.ndarray) -> dict[int, Expansion]:
    return {
        k: OutflowExpander(q, space.discretisation)(space, u)(Effort()).expansion
        for k, q in enumerate(goals.quantities)
        if isinstance(q, BoundOutflow)
    }


def _same(then: Level, now: Level) -> bool:
    slack = 0.1 * then.estimate if np.isfinite(then.estimate) else 0.0
    tolerance = min(slack, 1e-2 * abs(then.goal)) + 1e-8 * abs(then.goal) + 1e-3 * slack
    return (now.dofs, now.indices) == (then.dofs, then.indices) and bool(
        np.isclose(now.goal, then.goal, rtol=0, atol=tolerance, equal_nan=True)
    )
