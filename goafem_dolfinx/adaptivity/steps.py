"""The four steps of the Galerkin algorithm, with the tables that they keep on a forest."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from goafem_dolfinx.adaptivity import checking, refitting, stopping, undefined
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.marking import mark, union
from goafem_dolfinx.adaptivity.method import Context, Plan, Visit
from goafem_dolfinx.adaptivity.state import Parts, State
from goafem_dolfinx.adaptivity.targets import rebound
from goafem_dolfinx.estimators.equilibration.estimator import Equilibrated
from goafem_dolfinx.estimators.indicators import Estimate, Estimator, Marked
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.paper import Paper
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.functional import Functional, Linearisation
from goafem_dolfinx.problem.settings import naming_goal
from goafem_dolfinx.solvers.primal_dual import Solution, solve_goals


class Marks(NamedTuple):
    """What a goal has marked; whether it wants a finer fit; and its quantity's spread."""

    marked: Marked
    wants_fit: bool
    spread: float


class _Named(Functional):
    """A goal whose input errors say which it is."""

    def __init__(self, goal: BoundGoal, discretisation: Discretisation, name: str | None) -> None:
        super().__init__(goal, discretisation)
        self._name = name

    def __call__(self, *arguments: Any, **keywords: Any) -> Linearisation:
        with naming_goal(self._name):
            return super().__call__(*arguments, **keywords)


class Steps(ExitStack):
    """The goals and the estimator, which must follow the forest. All of it is collective.

    Attributes:
        functionals: Each goal on the forest; None for the energy norm.
        estimator: The estimator on it.
    """

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context, self._discretisation = context, object()

    def solve(self, state: State, goals: Sequence[int]) -> Iterator[Solution]:
        """u, with the dual of each of some goals in turn."""
        self._follow(state)
        self._context.phase("solving")
        return solve_goals(
            state.space,
            [undefined.tolerated(self.functionals[k]) for k in goals],
            state.guess[:, [0, *(1 + k for k in goals)]],
            [state.tracks[k].accuracy for k in goals],
        )

    def estimate(
        self, state: State, k: int, solution: Solution
    ) -> tuple[Estimate, Visit, stopping.Stop | None]:
        """A goal's error, its course with that, and why to stop here, if at all."""
        target, track, number = self._context.targets[k], state.tracks[k], len(state.history)
        self._context.phase("estimating" if target.name is None else f"estimating {target.name}")
        settings = target.settings

        def judged(estimate: Estimate) -> tuple[Level, stopping.Stop | None]:
            history = *track.history, self.record(number, solution, estimate)
            return history[-1], stopping.after_solving(settings, history, estimate, solution)

        # Each estimate is dearer than the last, and is made only if that would stop the goal.
        for estimate in (estimates := self.estimator.estimates(solution, track.traces)):
            level, stop = judged(estimate)
            if not stop or (not stop.converged and number + 1 == settings.max_levels):
                break
        wanted = stopping.tolerance(settings, level.goal)
        if not stop and checking.is_due(estimate, track.traces, wanted, solution.space):
            early, reason = judged(checked := next(estimates))
            if reason and reason.converged:
                estimate, level, stop = checked, early, reason
            else:
                estimate = checking.informed(estimate, checked)
        parts = None
        if settings.estimator != "paper":
            parts = Parts("galerkin", level.estimate - estimate.parametric, estimate.parametric)
        track = replace(track.after(level, estimate, None), parts=parts)
        refusal = undefined.pending(solution, estimate, track.history)
        return estimate, Visit(track, estimate.provisional, refusal), stop

    def mark(self, solution: Solution, estimate: Estimate, stop: stopping.Stop | None) -> Marks:
        """What a goal would have refined."""
        settings, choices = self._context.settings, estimate.choices
        self._context.phase("marking")
        rule = settings.marking or ("paper" if settings.estimator == "paper" else "local")
        problem = solution.space.discretisation.problem
        wants_fit = not stop and refitting.is_wanted(problem, choices, estimate.local)
        spreads = [part.expansion.std for part in solution.goal.parts] if solution.goal else []
        return Marks(mark(estimate, rule, settings.theta), wants_fit, max(spreads, default=0.0))

    def refine(self, state: State, marks: Sequence[Marks]) -> Plan:
        """The union of some goals' marks; or a finer fit of the initial mesh, if that is better."""
        context = self._context
        enrichment = state.space.enrichment(*union([own.marked for own in marks]))
        if any(own.wants_fit for own in marks):
            context.phase("fitting")
            if problem := context.fits.instead_of(state.space, enrichment):
                moved = state.moved(problem, context.settings, enrichment.indices)
                return Plan(
                    int(moved.space.dofs.sum()),
                    len(problem.mesh.cells),
                    lambda done: self._settled(replace(done, space=moved.space, guess=moved.guess)),
                )
        return Plan(enrichment.dofs, 0, lambda done: done.refined(enrichment).rebalanced())

    def record(self, number: int, solution: Solution, estimate: Estimate) -> Level:
        """That of a level, for one goal."""
        space = solution.space
        sizes = int(space.dofs.sum()), len(space.indices), len(space.indices.parameters)
        values = solution.value, float(estimate.mu), float(estimate.zeta), float(estimate.value)
        return Level(number, *sizes, *values, self._context.seconds, solution.iterations[0])

    def _settled(self, state: State) -> State:
        """Take the goals to a state on a new fit. Those that have retired get their duals there."""
        self._context.targets = rebound(state.problem, self._context.targets)
        retired, guess = [k for k, t in enumerate(state.tracks) if t.stop], state.guess.copy()
        for k, solution in zip(retired, self.solve(state, retired) if retired else (), strict=True):
            guess[:, [0, 1 + k]] = solution.values
        return replace(state, guess=guess)

    def _follow(self, state: State) -> None:
        if (discretisation := state.space.discretisation) is self._discretisation:
            return
        self.close()
        initial, context = self.enter_context(InitialProblem(discretisation)), self._context
        count = context.settings.new_parameters
        self.functionals = [
            _Named(target.goal, discretisation, target.name) if target.goal else None
            for target in context.targets
        ]
        self.estimator: Estimator = (
            Paper(initial, count)
            if context.settings.estimator == "paper"
            else Equilibrated(discretisation, initial, count, context.memory.allows)
        )
        self._discretisation = discretisation
