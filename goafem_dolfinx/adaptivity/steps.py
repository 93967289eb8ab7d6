"""The four steps of the Galerkin algorithm, with the tables that they keep on a forest."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import (
    checking,
    marking_rules,
    refitting,
    step_size,
    stopping,
    undefined,
)
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.level_indicators import LevelIndicators
from goafem_dolfinx.adaptivity.marking import union
from goafem_dolfinx.adaptivity.method import Context, Plan, Visit
from goafem_dolfinx.adaptivity.state import Parts, State, Track
from goafem_dolfinx.adaptivity.targets import rebound
from goafem_dolfinx.estimators.default import DefaultEstimator
from goafem_dolfinx.estimators.indicators import Estimate, Estimator, Marked
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.paper import Paper
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.functional import Functional, Linearisation
from goafem_dolfinx.problem.settings import naming_goal
from goafem_dolfinx.solvers.primal_dual import Solution, solve_goals


class Marks(NamedTuple):
    """What one goal asks of the next level."""

    marked: Marked
    wants_fit: bool  #: Whether the initial mesh should follow curved interfaces more closely.
    spread: float  #: The largest standard deviation of its quantities, for the cost of sampling.
    share: float  #: The fraction of its local indicators that is marked.


class _NamedFunctional(Functional):
    """A goal whose input errors say which it is."""

    def __init__(self, goal: BoundGoal, discretisation: Discretisation, name: str | None) -> None:
        super().__init__(goal, discretisation)
        self._name = name

    def __call__(self, *arguments: Any, **keywords: Any) -> Linearisation:
        with naming_goal(self._name):
            return super().__call__(*arguments, **keywords)


class Steps(ExitStack):
    """Solve, estimate, mark and refine. All of it is collective; close it after use.

    ``estimate``, ``record`` and ``mark`` are for the goal whose solution ``solve`` yielded last.

    Attributes:
        functionals: Each goal on the present forest; None for the energy norm.
        estimator: The estimator on that forest.
    """

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context, self._discretisation = context, object()
        self._goal = self._number = 0
        self._theta = context.settings.theta

    def solve(self, state: State, goals: Sequence[int]) -> Iterator[Solution]:
        """B(u, v) = F(v), with the solution z of B(v, z) = g'(u) v for each goal g in turn."""
        self._follow(state)
        self._context.phase("solving")
        solutions = solve_goals(
            state.space,
            [undefined.tolerated(self.functionals[k]) for k in goals],
            state.guess[:, [0, *(1 + k for k in goals)]],
            [state.tracks[k].accuracy for k in goals],
        )
        for k in goals:
            self._goal = k
            yield next(solutions)

    def estimate(
        self, state: State, solution: Solution
    ) -> tuple[Estimate, Visit, stopping.Stop | None]:
        """The goal's estimate, its history up to this level, and why it stops here, if it does."""
        target, track = self._context.targets[self._goal], state.tracks[self._goal]
        settings, number = target.settings, len(state.history)
        self._context.phase("estimating" if target.name is None else f"estimating {target.name}")

        def stop_at(estimate: Estimate) -> stopping.Stop | None:
            history = *track.history, self._level(number, solution, estimate)
            return stopping.after_solving(settings, history, estimate, solution)

        with naming_goal(target.name):
            # Each estimate is dearer than the last, and is made only if that would stop the goal.
            for estimate in (estimates := self.estimator.estimates(solution, track.traces)):
                stop = stop_at(estimate)
                if not stop or (not stop.converged and number + 1 == settings.max_levels):
                    break
            # The checked estimate is often the smaller, and so may end the run a level sooner.
            wanted = stopping.tolerance(settings, solution.value)
            if not stop and checking.is_due(estimate, track.traces, wanted, solution.space):
                if (early := stop_at(checked := next(estimates))) and early.converged:
                    estimate, stop = checked, early
                else:
                    estimate = checking.with_ratio(estimate, checked)
            self._theta = step_size.theta_for(settings, solution, estimate, track.traces)
            level, parts = self.record(number, solution, estimate), None
            if settings.estimator != "paper":
                parts = Parts("galerkin", level.estimate - estimate.parametric, estimate.parametric)
            history, traces = (*track.history, level), (*track.traces, estimate.trace)
            refusal = undefined.pending(solution, estimate, history)
        accuracy = step_size.accuracy_for(settings, estimate.accuracy, self._theta)
        track = Track(history, traces, accuracy, None, parts)
        return estimate, Visit(track, estimate.provisional, refusal), stop

    def record(self, number: int, solution: Solution, estimate: Estimate) -> Level:
        """The goal's record of a level. Its indicators are kept too, if the run keeps any."""
        self._number = number
        if self._context.indicators is not None:
            self._context.indicators[self._goal] = self._indicators(solution, estimate)
        return self._level(number, solution, estimate)

    def mark(self, solution: Solution, estimate: Estimate, stop: stopping.Stop | None) -> Marks:
        """What the goal would have refined, on the level that was recorded last."""
        settings, choices = self._context.settings, estimate.choices
        self._context.phase("marking")
        mask = marking_rules.mark(self._indicators(solution, estimate), settings)
        share = choices.sum(estimate.local[mask]) / (choices.sum(estimate.local) or 1.0)
        # A finer fit starts all meshes anew, and so would discard what a user's function marked.
        may_refit = not stop and not callable(settings.marking)
        problem = solution.space.discretisation.problem
        wants_fit = may_refit and refitting.is_wanted(problem, choices, estimate.local)
        spreads = [part.expansion.std for part in solution.goal.parts] if solution.goal else []
        return Marks(choices.split(mask), wants_fit, max(spreads, default=0.0), share)

    def refine(self, state: State, marks: Sequence[Marks]) -> Plan:
        """The union of some goals' marks; or a finer fit of the initial mesh, if that is better."""
        context = self._context
        if callable(context.settings.marking) and not any(m.marked.size for m in marks):
            raise InputError(f"adaptivity.marking: {stopping.NOTHING_MARKED.reason}")
        enrichment = state.space.enrichment(*union([of_goal.marked for of_goal in marks]))
        if any(of_goal.wants_fit for of_goal in marks):
            context.phase("fitting")
            if problem := context.fits.instead_of(state.space, enrichment):
                moved = state.moved(problem, context.settings, enrichment.indices)
                return Plan(
                    int(moved.space.dofs.sum()),
                    len(problem.mesh.cells),
                    lambda done: self._settled(replace(done, space=moved.space, guess=moved.guess)),
                )
        return Plan(enrichment.dofs, 0, lambda done: done.refined(enrichment).rebalanced())

    def _level(self, number: int, solution: Solution, estimate: Estimate) -> Level:
        space = solution.space
        sizes = int(space.dofs.sum()), len(space.indices), len(space.indices.parameters)
        values = solution.value, float(estimate.mu), float(estimate.zeta), float(estimate.value)
        return Level(number, *sizes, *values, self._context.seconds, solution.iterations[0])

    def _indicators(self, solution: Solution, estimate: Estimate) -> LevelIndicators:
        name = self._context.targets[self._goal].name
        return LevelIndicators(estimate, solution.space.indices, name, self._number, self._theta)

    def _settled(self, state: State) -> State:
        """Take the goals to a state on a new fit. Those that have retired get their duals there."""
        self._context.targets = rebound(state.problem, self._context.targets)
        retired, guess = [k for k, t in enumerate(state.tracks) if t.stop], state.guess.copy()
        for k, solution in zip(retired, self.solve(state, retired), strict=False):
            guess[:, [0, 1 + k]] = solution.values
        return replace(state, guess=guess)

    def _follow(self, state: State) -> None:
        """Build the goals and the estimator anew, if a state is on another forest than the last."""
        if (discretisation := state.space.discretisation) is self._discretisation:
            return
        self.close()
        initial, context = self.enter_context(InitialProblem(discretisation)), self._context
        count = context.settings.new_parameters
        self.functionals = [
            _NamedFunctional(target.goal, discretisation, target.name) if target.goal else None
            for target in context.targets
        ]
        self.estimator: Estimator = (
            Paper(initial, count)
            if context.settings.estimator == "paper"
            else DefaultEstimator(discretisation, initial, count, context.memory.allows)
        )
        self._discretisation = discretisation
