"""The adaptive algorithm of Bespalov, Praetorius and Ruggeri: solve, estimate, mark, refine.

Several goals share each level's space and primal solution, and the union of their marks is refined.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from goafem_dolfinx.adaptivity import handover, stopping
from goafem_dolfinx.adaptivity.marking import union
from goafem_dolfinx.adaptivity.method import Context, Method, Plan, Visit
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.adaptivity.steps import Marks, Steps
from goafem_dolfinx.problem.settings import naming_goal


class Galerkin(Method):
    """Multilevel stochastic Galerkin FEM, with an error bar from its own residuals."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._steps, self._marks = self.enter_context(Steps(context)), dict[int, Marks]()

    def visit(self, state: State, goals: Sequence[int]) -> tuple[State, dict[int, Visit]]:
        steps, guess, visits, self._marks = self._steps, state.guess.copy(), {}, {}
        solutions = steps.solve(state, goals)  # SOLVE, for u and for each goal's dual z.
        for k in goals:
            solution = next(solutions)
            guess[:, [0, 1 + k]] = solution.values
            with naming_goal(self.context.targets[k].name):
                estimate, visit, stop = steps.estimate(state, k, solution)  # ESTIMATE
                self._marks[k] = steps.mark(solution, estimate, stop)  # MARK
                exhausted = None if self._marks[k].marked.size else stopping.EXHAUSTED
                visits[k] = visit.stopped(stop or exhausted)
            del solution, estimate
        self.functionals = steps.functionals
        self.marked = union([marks.marked for marks in self._marks.values()])[1]
        return replace(state, guess=guess), visits

    def plan(self, state: State, visits: Mapping[int, Visit]) -> Plan:
        marks, self._marks = {k: self._marks[k] for k in visits}, {}
        self.marked = union([own.marked for own in marks.values()])[1]
        spreads = {k: own.spread for k, own in marks.items()}
        if handover.is_due(state, visits, spreads, self.context):
            return handover.plan(state, self.context)
        return self._steps.refine(state, list(marks.values()))  # REFINE
