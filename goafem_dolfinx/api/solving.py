"""Solving a problem: the adaptive loop, with its results and its output folder around it."""

import dataclasses
import math
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx

from goafem_dolfinx._support.compilation.workers import compiling_ahead
from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.failures import all_or_abort, in_step
from goafem_dolfinx._support.names import brief
from goafem_dolfinx._support.runtime import one_thread
from goafem_dolfinx.adaptivity.driver import adapt
from goafem_dolfinx.adaptivity.stopping import tolerance
from goafem_dolfinx.api.run import Run
from goafem_dolfinx.meshes.domain import Domain
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.output.folder import Folder
from goafem_dolfinx.problem.settings import Adaptivity, Marking
from goafem_dolfinx.problem.statement import Problem
from goafem_dolfinx.results.result import Result

#: In unknowns: a level that is fine enough to forecast from, and a run that is long.
_SETTLED, _LONG = 10_000, 300_000


def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    estimator: str | None = None,
    theta: float | None = None,
    new_parameters: int | None = None,
    marking: Marking | None = None,
    max_dofs: int | None = None,
    max_levels: int | None = None,
    degree: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    fields: bool = True,
) -> Result:
    """Refine until the error estimate meets the tolerance, or a limit is reached. Collective.

    The keywords from ``tol`` to ``seed`` are those of :class:`Adaptivity`, and default to
    ``problem.adaptivity``. Giving ``tol`` or ``rtol`` replaces both of the problem's, and those of
    its goals.

    Args:
        problem: What to solve.
        output: A folder that gets a checkpoint after each level, and the result at the end.
        resume: Continue from the checkpoint in ``output``, if it has one.
        overwrite: Replace a result that is in ``output``.
        fields: Whether ``output`` gets the XDMF files, the pictures and the report.

    Returns:
        The last level. Reaching a limit is no error: see ``converged`` and ``reason``.

    Raises:
        InputError: If the problem cannot be solved as stated, or ``output`` cannot be used.
        SolverError: If a linear solve fails.
    """
    choice = chosen(problem, locals())
    return last(levels(problem, choice, output, resume, overwrite, fields))


def iterate(
    problem: Problem,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    estimator: str | None = None,
    theta: float | None = None,
    new_parameters: int | None = None,
    marking: Marking | None = None,
    max_dofs: int | None = None,
    max_levels: int | None = None,
    degree: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    output: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    fields: bool = True,
) -> Iterator[Result]:
    """Yield the result of each level of a run, with the arguments of :func:`solve`. Collective.

    Each has its ``indicators``, and stays valid while the run goes on. A resumed run starts with
    the level of its checkpoint.

    A loop may be left early, by all ranks alike. If only some leave it, the others raise a
    ``RuntimeError``, and an exception that is not caught ends the job.
    """
    choice = chosen(problem, locals())
    results = levels(problem, choice, output, resume, overwrite, fields, keeps_indicators=True)
    return in_step(_comm(problem), results, lambda result: result._record.stop is not None)


class Choice(NamedTuple):
    """The settings of a run, and whether their tolerance overrides those of the goals."""

    settings: Adaptivity
    override: bool


def chosen(problem: Problem, keywords: dict[str, Any]) -> Choice:
    """The problem's settings, overridden by those among the keywords that are not None."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: give a Problem, not {brief(problem)}. Read a file with read_problem."
        )
    if not isinstance(problem.adaptivity, Adaptivity):
        raise InputError(f"adaptivity: give an Adaptivity, not {brief(problem.adaptivity)}.")
    names = [field.name for field in dataclasses.fields(Adaptivity)]
    given = {name: keywords[name] for name in names if keywords.get(name) is not None}
    if override := bool(given.keys() & {"tol", "rtol"}):
        given = {"tol": None, "rtol": None} | given
    settings = dataclasses.replace(problem.adaptivity, **given)
    if callable(settings.marking):  # After a hand-over to sampling, it would not be called again.
        settings = dataclasses.replace(settings, method="galerkin")
    return Choice(settings, override)


class Watcher:
    """Is told what a run is doing. This base class ignores it."""

    def phase(self, name: str) -> None:
        """A part of the work begins."""

    def level(self, result: Result) -> None:
        """A level is finished, and its checkpoint is written."""

    def remark(self, comm: MPI.Comm, text: str) -> None:
        """The last level has a remark for its reader. Only this is logged by the base class."""
        notify(comm, text)


def levels(
    problem: Problem,
    choice: Choice,
    output: str | Path | None,
    resume: bool,
    overwrite: bool,
    fields: bool,
    watcher: Watcher = Watcher(),  # noqa: B008
    keeps_indicators: bool = False,
) -> Generator[Result, None, None]:
    """Yield each level, once all that it adds to the output folder is written. Collective."""
    if resume and output is None:
        raise InputError("resume: name the folder to continue from, with output.")
    began, comm = time.perf_counter(), _comm(problem)
    with all_or_abort(comm), ExitStack() as stack:
        if MPI.COMM_WORLD.rank == 0:
            stack.enter_context(compiling_ahead(MPI.COMM_WORLD.size))
        folder = None
        if output is not None:
            folder = stack.enter_context(Folder(output, comm, resume, overwrite, fields))
        with one_thread():
            watcher.phase("preparing")
            run = Run(problem, *choice)
            # No name here holds the first state: a resumed one is as large as a level.
            steps = adapt(
                run.start(folder.checkpoint() if folder and resume else None),
                run.targets,
                choice.settings,
                began - run.seconds,
                watcher.phase,
                keeps_indicators,
            )
        stack.callback(steps.close)
        finished = advised = False
        while not finished:
            with one_thread():
                result = run.result(next(steps))
                finished = result._record.stop is not None
                if folder:
                    watcher.phase("saving")
                    folder.keep(result)
                watcher.level(result)
                if not (finished or advised) and (advised := _is_slow_at_degree_1(result)):
                    notify(
                        comm,
                        f"At degree 1, this tolerance looks set to take over {_LONG:,} unknowns. "
                        "Degree 2 is usually much faster: start again with --degree 2 (degree=2).",
                    )
                if finished:
                    steps.close()
                    for text in result._description.remarks:
                        watcher.remark(comm, text)
                    if folder:
                        watcher.phase("writing")
                        folder.finish(result, fields)
                    stack.close()
            yield result
            del result
            if keeps_indicators and not finished:  # The body of the user's loop has run.
                with one_thread():
                    run.require_unchanged()


def last(results: Iterator[Result]) -> Result:
    """The last level of a run. The others are dropped at once, to make room for the next."""
    while (result := next(results))._record.stop is None:
        del result
    next(results, None)
    return result


def _is_slow_at_degree_1(result: Result) -> bool:
    """Whether a run is long even at the best rate: N^(-2/d) for a goal, N^(-1/d) in energy."""
    settings, dim = result._settings, result._solution.initial.dim
    if settings.degree > 1 or settings.estimator == "paper" or result.dofs < _SETTLED:
        return False
    rate = (2 if result._description.has_goal else 1) / dim
    for goal in (goal for goal in result._record.goals if not goal.stop):
        last = goal.history[-1]
        reached = last.estimate * (last.dofs / _LONG) ** rate
        if tolerance(goal.settings, last.goal) < min(reached, last.estimate) < math.inf:
            return True
    return False


def _comm(problem: Problem) -> MPI.Comm:
    msh = problem.mesh.mesh if isinstance(problem.mesh, Domain) else problem.mesh
    return (msh if isinstance(msh, dolfinx.mesh.Mesh) else Domain(msh).mesh).comm
