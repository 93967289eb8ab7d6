"""The levels of a finished run: the last as it is stored, and the others by running it again."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import handover
from goafem_dolfinx.adaptivity.driver import adapt
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.state import State, Track
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.goals.outcome import is_exact
from goafem_dolfinx.meshes.packing import pack
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.solvers.primal_dual import solve_goals
from goafem_dolfinx.validation.goals import Goals
from goafem_dolfinx.validation.snapshot import Snapshot, is_sampled


def stored(problem: BoundProblem, goals: Goals | None, result: Result) -> Snapshot:
    """A result's last level, with the run's own quantities of some goals. Collective."""
    if is_sampled(result):
        return Snapshot.of_sampled(result)
    return Snapshot.of(result.history[-1], result._marked, _restored(problem, result), goals)


def replay(
    problem: BoundProblem, goals: Goals | None, result: Result, count: int
) -> list[Snapshot]:
    """A Galerkin result's first levels, solved again, as far as they come out the same. Collective.

    They need not: another release may mark differently, and so may a run where it was resumed.
    And one that has moved to a finer fit had its first levels on another initial mesh.
    """
    snapshots, settings, active = list[Snapshot](), result._settings, result._solution.indices
    targets = result._record.targets(problem)
    start = handover.started(State.initial(problem, settings), targets, settings)
    steps: Any = adapt(start, targets, settings, time.perf_counter())
    with closing(steps):
        for level, step in zip(result.history[:count], steps, strict=False):
            state = step.state if isinstance(step.state, State) else step.state.polynomial
            if not (state and _same(level, step.level) and state.problem.mesh is problem.mesh):
                break
            if active.find(state.space.indices.keys).min() < 0:
                break
            snapshots.append(Snapshot.of(level, step.marked, state, goals))
    return snapshots


def require_same_goals(problem: BoundProblem, goals: Goals, result: Result) -> None:
    """Solve the last level again, to catch a change that the fingerprint misses. Collective.

    Raises:
        InputError: If a goal moves by more than the estimate.
    """
    if result._record.design:
        again = _sampled(problem, result)
    elif all(_has_rules(problem, goal) for goal in goals.each):
        again = _solved(problem, goals, result)
    else:  # Format 2 has such results. Only their fingerprint can be compared.
        return
    for stored_goal, (value, noise) in zip(result._record.goals, again, strict=True):
        # A goal that stopped early has moved on, by about its error then.
        last = stored_goal.history[-1]
        allowed = last.estimate * (1 if last.level == result.level else 10) + noise
        if abs(value - last.goal) > allowed + 1e-8 * abs(last.goal):
            name = "" if stored_goal.name is None else f" {stored_goal.name}"
            raise InputError(
                f"problem: it differs from the result's. On the last level the goal{name} was "
                f"{last.goal:.8g}, and is now {value:.8g}. Give the problem that was solved."
            )


def note(levels: Sequence[Snapshot], count: int) -> tuple[str, ...]:
    """What the user is told of a check that lacks some of the first so many levels, if it does."""
    missing = sorted(set(range(count)) - {snapshot.level.level for snapshot in levels})
    last = levels[-1].level.level
    if not missing:
        return ()
    if levels[-1].is_sampled:
        return (f"A sampled run keeps only its last level, {last}, so this check uses no other.",)
    return (
        f"Solving again does not repeat the run from level {missing[0]} on, as when it was "
        "resumed, made by another release, marked by a function that is not given, or moved to a "
        "finer fit of a curved interface. "
        f"Of those levels only the last, {last}, is stored and used in their place.",
    )


def _has_rules(problem: BoundProblem, goal: BoundGoal) -> bool:
    """Whether a goal of a polynomial solution can be computed without sampling."""
    return problem.field.has_bounded_affine_germs or all(map(is_exact, goal.leaves))


def _solved(problem: BoundProblem, goals: Goals, result: Result) -> list[tuple[float, float]]:
    """Each goal on the last level's Galerkin space, and its sampling error of zero."""
    state, accuracies = _restored(problem, result), [g.accuracy for g in result._record.goals]
    functionals = [Functional(goal, state.space.discretisation) for goal in goals.each]
    solutions = solve_goals(state.space, functionals or (None,), state.guess, accuracies)
    return [(solution.value, 0.0) for solution in solutions]


def _sampled(problem: BoundProblem, result: Result) -> list[tuple[float, float]]:
    """Each goal with the last level's mesh, basis and samples, and its sampling error."""
    record, polynomial = result._record, None if is_sampled(result) else _restored(problem, result)
    assert record.design is not None
    tracks = tuple(Track(accuracy=goal.accuracy) for goal in record.goals)
    state = SampledState(problem, record.design, tracks, record.history[:-1], polynomial)
    steps: Any = adapt(state, record.targets(problem), record.settings, time.perf_counter())
    with closing(steps):
        return [(track.history[-1].goal, track.parts.sampling) for track in next(steps).tracks]


def _restored(problem: BoundProblem, result: Result) -> State:
    kept = result._solution
    initial = State.initial(problem, result._settings)
    return initial.restored(kept.indices, pack(kept.dofmap, kept.values))


def _same(then: Level, now: Level) -> bool:
    slack = 0.1 * then.estimate if np.isfinite(then.estimate) else 0.0
    tolerance = min(slack, 1e-2 * abs(then.goal)) + 1e-8 * abs(then.goal) + 1e-3 * slack
    return (now.dofs, now.indices) == (then.dofs, then.indices) and bool(
        np.isclose(now.goal, then.goal, rtol=0, atol=tolerance, equal_nan=True)
    )
