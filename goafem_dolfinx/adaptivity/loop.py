"""The adaptive loop: solve, estimate, stop, mark, refine (Bespalov, Praetorius and Ruggeri).

Several goals share each level's space and primal solution, and the union of their marks is refined.
A goal that stops *retires*: its value and its error bar stay those of that level.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import checking, lognormal, refitting, stopping, undefined
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.marking import mark, union
from goafem_dolfinx.adaptivity.memory import Memory
from goafem_dolfinx.adaptivity.state import State, Track
from goafem_dolfinx.adaptivity.targets import Target, rebound
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.equilibration.estimator import Equilibrated
from goafem_dolfinx.estimators.indicators import Estimate, Estimator, Marked
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.paper import Paper
from goafem_dolfinx.fields.lognormal import LogSpread
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.functional import Functional, Linearisation
from goafem_dolfinx.goals.solution import Solution, solve_goals
from goafem_dolfinx.problem.settings import Adaptivity, naming_goal


@dataclass(frozen=True, eq=False)
class Step:
    """A finished level.

    Attributes:
        state: What it started from, with its solution as the guess.
        level: Its record, with the first goal's latest answer.
        tracks: Each goal's course, up to and including this level.
        marked: The indices that it marked.
        stop: Why it is the last, if it is.
        targets: The goals, bound to its initial mesh.
        functionals: Each goal on its forest; None for the energy norm.
    """

    state: State
    level: Level
    tracks: tuple[Track, ...]
    marked: Indices
    stop: stopping.Stop | None
    targets: Sequence[Target]
    functionals: Sequence[Functional | None]


class _Visit(NamedTuple):
    """What a level has found for one goal."""

    track: Track
    marked: Marked
    provisional: bool
    spread: LogSpread
    refusal: str
    wants_fit: bool

    def stopped(self, stop: stopping.Stop | None) -> "_Visit":
        """With a reason to stop, and with what must then be said of its estimate."""
        *earlier, last = self.track.history
        if stop and self.refusal:
            raise InputError(self.refusal)
        if stop and self.spread.is_past_limit:
            why = "" if stop.converged else f" {stop.reason}"
            stop = stopping.Stop(False, lognormal.without_bar(last, self.spread) + why)
            last = replace(last, estimate=math.inf)
        elif stop and self.provisional:
            stop = stop._replace(reason=f"{stop.reason} {stopping.UNCHECKED}")
        return self._replace(track=replace(self.track, history=(*earlier, last), stop=stop))


def adapt(
    state: State,
    targets: Sequence[Target],
    settings: Adaptivity,
    began: float,
    phase: Callable[[str], None] = lambda _: None,
) -> Iterator[Step]:
    """Yield each level, timed from ``began``, and tell ``phase`` what is under way. Collective."""
    memory, fits = Memory(state.space.discretisation.comm), refitting.Fits()
    with _Tools(targets, settings, memory, began, phase) as tools:
        while True:
            active = [k for k, track in enumerate(state.tracks) if not track.stop]
            state, visits = tools.visit(state, active)
            level = visits[active[-1]].track.history[-1]
            steering = {k: visit.marked for k, visit in visits.items() if not visit.track.stop}
            vertices, indices = union([*steering.values()] or [v.marked for v in visits.values()])
            if steering:
                enrichment = state.space.enrichment(vertices, indices)
                moved, dofs, cells = None, enrichment.dofs, 0
                if any(visits[k].wants_fit for k in steering):
                    phase("fitting")
                    if problem := fits.instead_of(state.space, enrichment):
                        moved = state.moved(problem, settings, enrichment.indices)
                        dofs, cells = int(moved.space.dofs.sum()), len(problem.mesh.cells)
                if limit := stopping.limit(settings, level.dofs, dofs, memory, cells):
                    for k in steering:
                        need = stopping.forecast(targets[k].settings, visits[k].track.history)
                        visits[k] = visits[k].stopped(stopping.Stop(False, f"{limit} {need}"))
            tracks = tuple(
                visits[k].track if k in visits else t for k, t in enumerate(state.tracks)
            )
            stops = {goal.name: t.stop for goal, t in zip(targets, tracks, strict=True) if t.stop}
            stop = stopping.of_all(stops) if len(stops) == len(targets) else None
            level = level.with_answer(tracks[0].history[-1])
            yield Step(state, level, tracks, indices, stop, tools.targets, tools.functionals)
            if stop:
                return
            phase("refining")
            state = replace(moved or state, tracks=tracks, history=(*state.history, level))
            state = tools.settled(state) if moved else state.refined(enrichment).rebalanced()


class _Named(Functional):
    """A goal whose input errors say which it is."""

    def __init__(self, goal: BoundGoal, discretisation: Discretisation, name: str | None) -> None:
        super().__init__(goal, discretisation)
        self._name = name

    def __call__(self, *arguments: Any, **keywords: Any) -> Linearisation:
        with naming_goal(self._name):
            return super().__call__(*arguments, **keywords)


class _Tools(ExitStack):
    """The goals and the estimator, which keep tables on a forest and must follow it."""

    def __init__(
        self,
        targets: Sequence[Target],
        settings: Adaptivity,
        memory: Memory,
        began: float,
        phase: Callable[[str], None],
    ) -> None:
        super().__init__()
        self.targets, self._settings, self._memory = targets, settings, memory
        self._began, self._phase = began, phase
        self._marking = settings.marking or ("paper" if settings.estimator == "paper" else "local")
        self._discretisation: object = None

    def visit(self, state: State, goals: list[int]) -> tuple[State, dict[int, _Visit]]:
        """Solve, estimate and mark for some goals. The state comes back with their solutions."""
        solutions, guess, visits = self._solutions(state, goals), state.guess.copy(), {}
        for k in goals:
            solution = next(solutions)
            guess[:, [0, 1 + k]] = solution.values
            with naming_goal((target := self.targets[k]).name):
                visits[k] = self._visit(target, state.tracks[k], len(state.history), solution)
            del solution
        return replace(state, guess=guess), visits

    def settled(self, state: State) -> State:
        """Take the goals to a state on a new fit. Those that have retired get their duals there."""
        self.targets = rebound(state.space.discretisation.problem, self.targets)
        if retired := [k for k, track in enumerate(state.tracks) if track.stop]:
            for k, solution in zip(retired, self._solutions(state, retired), strict=True):
                state.guess[:, [0, 1 + k]] = solution.values
        return state

    def _solutions(self, state: State, goals: list[int]) -> Iterator[Solution]:
        self._follow(state)
        self._phase("solving")
        return solve_goals(
            state.space,
            [undefined.tolerated(self.functionals[k]) for k in goals],
            state.guess[:, [0, *(1 + k for k in goals)]],
            [state.tracks[k].accuracy for k in goals],
        )

    def _visit(self, target: Target, track: Track, number: int, solution: Solution) -> _Visit:
        settings, spread = target.settings, solution.space.discretisation.problem.log_spread
        self._phase("estimating" if target.name is None else f"estimating {target.name}")

        def judged(estimate: Estimate) -> tuple[Level, stopping.Stop | None]:
            history = *track.history, self._record(number, solution, estimate)
            return history[-1], stopping.after_solving(settings, history, estimate, solution)

        # Each estimate is dearer than the last, and is made only if that would stop the goal.
        for estimate in (estimates := self._estimator.estimates(solution, track.traces)):
            level, stop = judged(estimate)
            if not stop or spread.is_past_limit:
                break
            if not stop.converged and number + 1 == settings.max_levels:
                break
        wanted, is_open = stopping.tolerance(settings, level.goal), not spread.is_past_limit
        if is_open and not stop and checking.is_due(estimate, track.traces, wanted, solution.space):
            early, reason = judged(checked := next(estimates))
            if reason and reason.converged:
                estimate, level, stop = checked, early, reason
            else:
                estimate = checking.informed(estimate, checked)
        self._phase("marking")
        marked = mark(estimate, self._marking, settings.theta)
        track = track.after(level, estimate, None)
        refusal = undefined.pending(solution, estimate, track.history)
        wants_fit = not stop and refitting.is_wanted(solution.space, estimate)
        visit = _Visit(track, marked, estimate.provisional, spread, refusal, wants_fit)
        return visit.stopped(stop or (None if marked.size else stopping.EXHAUSTED))

    def _record(self, number: int, solution: Solution, estimate: Estimate) -> Level:
        space = solution.space
        sizes = int(space.dofs.sum()), len(space.indices), len(space.indices.parameters)
        values = solution.value, float(estimate.mu), float(estimate.zeta), float(estimate.value)
        seconds = space.discretisation.comm.bcast(time.perf_counter() - self._began)
        return Level(number, *sizes, *values, seconds, solution.iterations[0])

    def _follow(self, state: State) -> None:
        if (discretisation := state.space.discretisation) is self._discretisation:
            return
        self.close()
        initial = self.enter_context(InitialProblem(discretisation))
        count = self._settings.new_parameters
        self.functionals = [
            _Named(target.goal, discretisation, target.name) if target.goal else None
            for target in self.targets
        ]
        self._estimator: Estimator = (
            Paper(initial, count)
            if self._settings.estimator == "paper"
            else Equilibrated(discretisation, initial, count, self._memory.allows)
        )
        self._discretisation = discretisation
