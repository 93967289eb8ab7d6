"""Algorithm 6 of Bespalov, Praetorius and Ruggeri (their section 4.2), for one level.

(i) SOLVE for u, and then for the dual z of the goal g, linearised at u.
(ii), (iii) ESTIMATE: the indicators μ(nu), ζ(nu) of the detail indices, and μ(nu, ξ), ζ(nu, ξ) of
    the new vertices (``estimators/paper.py``). Given saturation, Proposition 5 says that
    |g(u) - g(u_h)| ≤ C μ √(μ² + ζ²).
(iv) to (vi) MARK the smaller of the Dörfler sets for μ² and for μ² + ζ² (``marking_rules.paper``).
(vii), (viii) REFINE each index's mesh, and activate the marked indices on the initial mesh.

The estimate tends to zero (Theorem 7), and so does the error, given saturation (Corollary 8). That
is ``estimator="paper"``; the default has its own indicators (``estimators/bar.py``) and marking,
and chooses θ on each level (``step_size.py``). ``driver.adapt`` repeats the level. Several goals
share u and the space, and the union of their marks is refined.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from goafem_dolfinx.adaptivity import handover, stopping
from goafem_dolfinx.adaptivity.marking import union
from goafem_dolfinx.adaptivity.method import Context, Method, Plan, Visit
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.adaptivity.steps import Marks, Steps


class Galerkin(Method):
    """Multilevel stochastic Galerkin FEM, with an error bar from its own residuals."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._steps, self._marks = self.enter_context(Steps(context)), dict[int, Marks]()

    def visit(self, state: State, goals: Sequence[int]) -> tuple[State, dict[int, Visit]]:
        steps, guess, visits, self._marks = self._steps, state.guess.copy(), {}, {}
        settings, solutions = self.context.settings, steps.solve(state, goals)
        for k in goals:
            solution = next(solutions)  # (i)
            estimate, visit, stop = steps.estimate(state, solution)  # (ii), (iii)
            self._marks[k] = marks = steps.mark(solution, estimate, stop)  # (iv) to (vi)
            visit = visit._replace(track=visit.track.with_share(marks.share))
            visits[k] = visit.stopped(stop or stopping.unmarked(marks.marked, settings))
            guess[:, [0, 1 + k]] = solution.values
            del solution, estimate  # The next goal needs their memory.
        self.functionals = steps.functionals
        self.marked = union([marks.marked for marks in self._marks.values()])[1]
        return replace(state, guess=guess), visits

    def plan(self, state: State, visits: Mapping[int, Visit]) -> Plan:
        marks, self._marks = [self._marks[k] for k in visits], {}
        self.marked = union([of_goal.marked for of_goal in marks])[1]
        spreads = {k: of_goal.spread for k, of_goal in zip(visits, marks, strict=True)}
        if handover.is_due(state, visits, spreads, self.context):  # Sampling would be sooner.
            return handover.plan(state, self.context)
        return self._steps.refine(state, marks)  # (vii), (viii)
