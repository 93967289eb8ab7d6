"""Checking a finished run against solutions that were computed in other ways."""

import dataclasses
import math
import os
import tempfile
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.failures import all_or_abort
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.adaptivity.targets import targets
from goafem_dolfinx.api import comparing
from goafem_dolfinx.api.loading import load
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output.layout import REPORT
from goafem_dolfinx.output.manifest import Manifest
from goafem_dolfinx.problem.binding import bind, bind_on
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import STORED_FUNCTION, Marking
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.results.result import Result
from goafem_dolfinx.validation import collocation, corrected, montecarlo, pointwise, record, replay
from goafem_dolfinx.validation import reference as single_level
from goafem_dolfinx.validation.experiment import Experiment
from goafem_dolfinx.validation.forecast import Forecast, free_memory
from goafem_dolfinx.validation.goals import Goals
from goafem_dolfinx.validation.record import Validation
from goafem_dolfinx.validation.snapshot import is_sampled

_ASSUMED = "Its goals came out near the stored ones, and the check takes it to be the same."


def validate(
    result: Result | str | Path,
    reference: bool = True,
    monte_carlo: bool = True,
    level: int | None = None,
    samples: int = 150,
    parameters: int = 100,
    seed: int = 0,
    problem: Problem | None = None,
    *,
    memory: float | None = None,
    phase: Callable[[str], None] = lambda _: None,
) -> Validation:
    """Measure the error of each level of a run, independently of its estimate. Collective.

    Args:
        result: A result, or the output folder of a run. A folder's ``validation.json`` gets each
            check as it ends and keeps the other, and its report is redrawn.
        reference: Whether to compare with a solution of one degree more on a finer mesh: a Galerkin
            solution, or one by sparse-grid collocation for named parameters, lognormal fields and
            sampled results.
        monte_carlo: Whether to compare with solves of one degree more at random parameters.
        level: The level that the reference is built on, by default the last.
        samples: The number of deterministic solves.
        parameters: How many parameters are drawn: at most all, and at least the active and the
            named ones, and those of a lognormal field.
        seed: The seed of the random parameters.
        problem: The problem, for a stored result of one that was stated in Python.
        memory: The most gigabytes (10⁹ bytes) to take on all ranks together, if not all free ones.
        phase: Is told on every rank what is under way.

    Returns:
        The checks that were asked for, and in ``goals`` those of each named goal. What limits one
        is in its ``notes``, and is logged.

    Raises:
        InputError: Before any solve if the reference would not fit in memory, naming the level
            that would; or if the problem is not the one that was solved.
    """
    if not (reference or monte_carlo):
        raise InputError("reference: choose at least one of reference and monte_carlo.")
    samples, seed = _whole(samples, "samples", 2), _whole(seed, "seed", 0)
    parameters = _whole(parameters, "parameters", 0)
    if memory is not None and not (isinstance(memory, Real) and memory > 0):
        raise InputError(f"memory: give a positive number of gigabytes, not {brief(memory)}.")
    if not isinstance(problem, Problem | None):
        raise InputError(f"problem: give a Problem, not {brief(problem)}.")
    if not isinstance(result, Result | str | os.PathLike):
        raise InputError(f"result: give a Result or the folder of a run, not {brief(result)}.")
    bound, folder = bind(problem, cut=True) if problem else None, None
    if not isinstance(result, Result):
        folder = Path(result)
        result = load(folder, bound.mesh.comm if bound else MPI.COMM_WORLD)
    comm = result._solution.comm
    result._solution.require_model("validate")
    if result._solution.is_posterior or (bound and bound.observations):
        raise InputError(
            "observations: the independent checks do not weigh their samples, so they cannot check "
            "a posterior. Validate a run without the observations, or compare two seeds."
        )
    if problem and callable(marking := problem.adaptivity.marking):
        result = _with_marking(result, marking)
    if level is not None and not reference:
        raise InputError("level: it chooses the reference's level. Ask for the reference too.")
    level = result.level if level is None else _whole(level, "level", 0, result.level)
    room = min(free_memory(comm), 1e9 * (memory or math.inf))
    _on_first(comm, folder, _require_writable)

    with all_or_abort(comm):
        bound, goals, unproven = _problem_of(result, problem, bound)
        by_collocation = is_sampled(result) or collocation.is_needed(bound)
        if (by_samples := pointwise.is_needed(bound, goals)) and reference and not goals.each:
            raise InputError(
                "reference: inputs that are only sampled have one for a goal, and not for the "
                "energy norm. Use the Monte Carlo check alone."
            )
        forecast = None if by_collocation else Forecast.of(result, room)
        if reference and forecast:
            forecast.require_room(level)
        if problem:
            replay.require_same_goals(bound, goals, result)
        caveats = [f"In the given problem, {comparing.unproven_clause(unproven)}. {_ASSUMED}"]
        caveats *= bool(unproven and problem)
        levels, wanted = [], result.level if monte_carlo else min(level + 1, result.level)
        can_replay = wanted and not is_sampled(result)
        sampled = goals if monte_carlo else None
        if can_replay and (monte_carlo or not goals.each or level < result.level):
            phase("solving the levels again")
            levels = replay.replay(bound, sampled, result, wanted)
        if monte_carlo or level >= len(levels):
            levels.append(replay.stored(bound, sampled, result))
        # The paper's checks have the paper's meshes.
        grade, validation = result._settings.estimator != "paper", Validation()

        def store(folder: Path) -> None:
            manifest, both = Manifest(folder), record.merged(record.read(folder), validation)
            manifest.write(record.FILE, record.text(both).encode())
            manifest.tidy()

        def keep(key: str, checks: list[Any], notes: tuple[str, ...]) -> None:
            nonlocal validation
            noted: list[Any] = [
                dataclasses.replace(c, notes=(*notes, *c.notes, *caveats)) for c in checks
            ]
            each = [Validation(**{key: check}) for check in noted]
            named = dict(zip(bound.goals, each, strict=False))
            validation = record.merged(validation, dataclasses.replace(each[0], goals=named))
            _on_first(comm, folder, store)

        if reference:
            first = levels[: level + 1]
            notes = () if goals.each and level == result.level else replay.note(first, level + 1)
            if forecast is None:
                varied = collocation.parameters(bound, first[-1])
                experiment = Experiment(bound, goals, first, varied, room, grade, phase)
                checks = (corrected if by_samples else collocation).reference(experiment)
            elif first[-1].level.level > level and not forecast.fits(result.level):
                raise InputError(
                    f"level: {notes[0]} But its reference does not fit in memory. Use more, or the "
                    "Monte Carlo check alone, or solve the problem again."
                )
            else:
                checks = single_level.reference(bound, goals, first, forecast, grade, phase)
            keep("reference", checks, notes)
        if monte_carlo:
            experiment = Experiment(bound, goals, levels, parameters, room, grade, phase)
            drawn = montecarlo.monte_carlo(experiment, samples, seed)
            keep("monte_carlo", drawn, replay.note(levels, result.level))
        if folder and comm.bcast(comm.rank == 0 and Manifest(folder).owns(REPORT)):
            from goafem_dolfinx.output.report import write_report

            phase("redrawing the report")
            write_report(result, folder)
    parts = (p for v in (validation, *validation.goals.values()) for p in record.parts(v).values())
    for note in dict.fromkeys(note for part in parts for note in part.get("notes", ())):
        notify(comm, note)
    return validation


def _with_marking(result: Result, marking: Marking) -> Result:
    """A loaded result with the function that it was marked by, so that its levels repeat."""
    if result._settings.marking != STORED_FUNCTION:
        return result
    settings = dataclasses.replace(result._settings, marking=marking)
    record = dataclasses.replace(result._record, settings=settings)
    return Result(result._solution, record, result._deferred)


def _problem_of(
    result: Result, problem: Problem | None, bound: BoundProblem | None
) -> tuple[BoundProblem, Goals, list[str]]:
    """The given problem or else the result's own, unless it is not the one that was solved.

    Collective. With it come its goals, and the keys of the parts that may yet differ.
    """
    if problem is None or bound is None:
        if result._problem is None:
            raise InputError(
                "problem: the result's problem was stated in Python, and is not stored with it. "
                "Call validate(folder, problem=problem) from Python."
            )
        problem, bound = result._problem, bind(result._problem, cut=True)
    bound = bind_on(bound, result._solution.initial)
    goals, kept = targets(bound, result._settings), result._solution
    changes, unproven = ["mesh"], list[str]()
    if bound.mesh.has_cells_of(kept.initial):
        old, new = result._deferred.identity(), comparing.identity(problem, bound, goals)
        changes, unproven = comparing.compare(old, new, result._record, kept.initial)
        numbers = range(result._description.parameters or kept.indices.degrees.shape[1] + 1)
        laws = bound.laws(len(numbers))
        if any(kept.distributions(m) != laws[m] for m in numbers):
            changes.append("coefficient.distribution")
        if [target.name for target in goals] != [goal.name for goal in result._record.goals]:
            changes.append("the names or the order of the goals")
        if [*bound.parameters] != [*result.parameters]:
            changes.append("the names or the order of the parameters")
    if changes:
        raise InputError(
            f"problem: it differs from the result's in {', '.join(changes)}. Give the problem "
            "that was solved."
        )
    each = [target.goal for target in goals if target.goal]
    return bound, Goals(each, [goal.history for goal in result._record.goals]), unproven


def _whole(value: Any, key: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    upper = "" if most == math.inf else f" to {most}"
    raise InputError(f"{key}: give a whole number from {least}{upper}, not {brief(value)}.")


def _on_first(comm: MPI.Comm, folder: Path | None, action: Callable[[Path], None]) -> None:
    with together(comm):
        if folder and comm.rank == 0:
            action(folder)


def _require_writable(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write {record.FILE} to it ({error.strerror}). Check a copy of it."
        ) from None
    Manifest(folder).require_free(record.FILE)
