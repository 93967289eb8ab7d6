"""The Galerkin polynomial as the answer, where its residuals do not bound its error.

The sampled method then measures that error: the bar is the polynomial's distance from the sampled
value, plus that value's own bar. The residuals only choose what to refine.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from goafem_dolfinx.adaptivity import stopping
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.marking import union
from goafem_dolfinx.adaptivity.method import Context, Method, Plan, Visit
from goafem_dolfinx.adaptivity.sampled.measurement import Measurement
from goafem_dolfinx.adaptivity.sampled.method import Sampling
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.sampled.stops import has_stalled
from goafem_dolfinx.adaptivity.steps import Marks, Steps
from goafem_dolfinx.adaptivity.stopping import Stop
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.quadrature import Rule
from goafem_dolfinx.goals.binding import BoundGoal, Leaf
from goafem_dolfinx.goals.outcome import is_exact
from goafem_dolfinx.goals.pointwise import Pointwise, symbol
from goafem_dolfinx.problem.statistics import Mean, StandardDeviation
from goafem_dolfinx.solvers.primal_dual import Solution

#: The solver's iterations grow with the degrees, by up to half on a level, and it fails at 5,000.
_ITERATIONS = 1500
_ADVICE = 'Use the method "auto" or "sampling".'


class MeasuredGalerkin(Method):
    """Stochastic Galerkin FEM, with an error bar from samples."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._sampling = self.enter_context(Sampling(context))
        self._sampling.share = CALIBRATION.sampling.measurement_share
        targets = [replace(t, goal=t.goal and _steering(t.goal)) for t in context.targets]
        self._steps = self.enter_context(Steps(replace(context, targets=targets)))
        self._marks, self._measuring = dict[int, Marks](), dict[int, Visit]()

    @property
    def measurements(self) -> dict[int, Measurement]:
        """What the last level's samples have measured of each goal."""
        return self._sampling.measurements

    def visit(
        self, state: SampledState, goals: Sequence[int]
    ) -> tuple[SampledState, dict[int, Visit]]:
        assert state.polynomial is not None
        polynomial, steps = replace(state.polynomial, tracks=state.tracks), self._steps
        measured, guess, visits = self._sampling.visit(state, goals)[1], polynomial.guess.copy(), {}
        self.reduced, self._marks, self._measuring = self._sampling.reduced, {}, {}
        for k, solution in zip(goals, steps.solve(polynomial, goals), strict=True):
            guess[:, [0, 1 + k]] = solution.values
            track, sampled = state.tracks[k], measured[k].track
            estimate = next(steps.estimator.estimates(solution, ()))
            reference, parts = sampled.history[-1], sampled.parts
            settings = self.context.targets[k].settings
            value = self.context.comm.bcast(self._value(k, solution))
            distance = (
                abs(value - reference.goal)
                if solution.goal
                else math.sqrt(abs(value**2 - reference.goal**2))
            )
            distance = distance if math.isfinite(distance) else math.inf
            level = steps.record(len(state.history), solution, estimate)
            level = replace(level, goal=value, estimate=reference.estimate + distance)
            assert parts is not None
            parts = parts._replace(method="galerkin", model=parts.model + distance)
            track = replace(
                track, history=(*track.history, level), accuracy=estimate.accuracy, parts=parts
            )
            wanted = stopping.tolerance(settings, reference.goal)
            is_far = distance > max(
                wanted - reference.estimate, (1 - self._sampling.share) * wanted
            )
            if not sampled.stop:
                self._measuring[k] = measured[k]
            stop = _stop(track.history, sampled.stop, stopping.tolerance(settings, value))
            if sampled.stop == stopping.ROUNDED and abs(value) <= 2 * reference.estimate:
                stop = stopping.ROUNDED
            if is_far or (sampled.stop and not stop):
                self._marks[k] = steps.mark(solution, estimate, None)._replace(wants_fit=False)
            stop = stop or stopping.at_last_level(settings, track.history)
            visits[k] = measured[k]._replace(track=track).stopped(stop)
        if self._marks:
            self.marked = union([marks.marked for marks in self._marks.values()])[1]
        return replace(state, polynomial=replace(polynomial, guess=guess)), visits

    def plan(self, state: SampledState, visits: Mapping[int, Visit]) -> Plan:
        polynomial = state.polynomial
        assert polynomial is not None
        marks = [marks for k, marks in self._marks.items() if k in visits]
        dofs = int(polynomial.space.dofs.sum())
        finer = self._steps.refine(polynomial, marks) if marks else Plan(dofs, 0, lambda same: same)
        measuring = {k: visit for k, visit in self._measuring.items() if k in visits}
        design = self._sampling.plan(state, measuring, refits=False).state(state).design
        return Plan(
            finer.dofs,
            0,
            lambda done: replace(done, design=design, polynomial=finer.state(done.polynomial)),
        )

    def _value(self, k: int, solution: Solution) -> float:
        """The goal of the polynomial: exactly, or by its difference from the model on samples."""
        goal, measurement = self.context.targets[k].goal, self._sampling.measurements[k]
        if not (goal and solution.goal and solution.goal.parts) or all(map(is_exact, goal.leaves)):
            return solution.value
        return _on_samples(measurement, solution)


def _on_samples(measurement: Measurement, solution: Solution) -> float:
    cloud, laws = measurement.cloud, solution.space.discretisation.field.distribution
    assert solution.goal is not None
    expansions = [part.expansion for part in solution.goal.parts]
    count = max(len(cloud.scores), *(q.indices.degrees.shape[1] for q in expansions))
    scores = np.pad(cloud.scores, ((0, count - len(cloud.scores)), (0, 0)))
    y = germs_at([laws(m) for m in range(count)], scores)
    rule = Rule(laws, np.arange(count), y, cloud.weights)
    values = np.array([rule.values(q) for q in expansions])
    return cloud.whole.value + cloud.pool.moved(values) - cloud.pool.value


def _steering(goal: BoundGoal) -> BoundGoal:
    """The goal, if two moments give it; or else the sum of its quantities' means and spreads."""
    if all(map(is_exact, goal.leaves)):
        return goal
    symbols = [symbol() for _ in goal.quantities]
    variables = [Pointwise(q, symbols, "goal") for q in symbols]
    leaves = [Leaf(kind(), [v]) for v in variables for kind in (Mean, StandardDeviation)]
    values = [symbol() for _ in leaves]
    return BoundGoal(
        goal.quantities, leaves, Pointwise(reduce(operator.add, values), values, "goal")
    )


def _stop(history: Sequence[Level], measurement: Stop | None, wanted: float) -> Stop | None:
    last = history[-1]
    if measurement and not measurement.converged:
        return None if "max_levels" in measurement.reason else measurement
    if measurement and last.estimate <= wanted:
        return stopping.met(last, wanted)
    if last.iterations > _ITERATIONS:
        return Stop(
            False,
            f"Stopped since the linear solver needs {last.iterations:,} iterations, and more with "
            f"each degree of the polynomials. {_ADVICE}",
        )
    if has_stalled(history[CALIBRATION.sampling.stalled_levels + 1 :]):  # Polynomials start slowly.
        return Stop(
            False,
            f"The estimate has stalled at {last.estimate:.2e}: polynomials converge too slowly for "
            f"this goal. {_ADVICE}",
        )
    return None
