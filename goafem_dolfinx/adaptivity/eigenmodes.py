"""The error that the computed eigenfunctions of a Karhunen-Loève field cause in each goal.

It is measured by solving a level again with the modes of another grid. Where it takes more than a
small fraction of a tolerance, the level is repeated with finer modes. What is left joins the bar.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.errors import UndefinedGoalError
from goafem_dolfinx._support.parallel import dealt
from goafem_dolfinx.adaptivity import step_size, stopping
from goafem_dolfinx.adaptivity.method import Context, Method, Visit
from goafem_dolfinx.adaptivity.sampled.measured_galerkin import MeasuredGalerkin
from goafem_dolfinx.adaptivity.sampled.measurement import Measurement
from goafem_dolfinx.adaptivity.sampled.method import Sampling
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.adaptivity.stopping import Stop
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.fields.bound import BoundField
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import plus
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.cloud import student
from goafem_dolfinx.solvers.primal_dual import Accuracy, solve_level


class Eigenmodes:
    """Visits the levels of a run, and keeps the modes' error in their bars. All is collective."""

    def __init__(self, context: Context) -> None:
        self._context, self._errors = context, dict[int, float]()
        self._field: BoundField | None = None

    def visit(
        self, method: Method, state: State | SampledState, goals: Sequence[int]
    ) -> tuple[State | SampledState, dict[int, Visit]]:
        """Solve and estimate a level with a method. The state may come back with finer modes."""
        context, field, tuned = self._context, state.problem.field, CALIBRATION.fields
        if field.splines is None or context.settings.estimator == "paper":
            return method.visit(state, goals)
        if field is not self._field:
            self._field, self._errors = field, {}
        state, visits = self._visit(method, state, goals)
        progress = step_size.progress(context.settings, len(state.history))
        is_late = isinstance(state, SampledState) or progress >= tuned.early_level
        due = [k for k in goals if visits[k].track.stop or (is_late and k not in self._errors)]
        if not due:
            return state, visits
        context.phase("measuring the error of the eigenfunctions")
        if (other := field.splines.other()) is None:
            return state, visits | {k: _unvouched(visits[k]) for k in due}
        if isinstance(state, State):
            changes = [_of_polynomial(state, method.functionals[k], k, other) for k in due]
        else:
            assert isinstance(method, Sampling | MeasuredGalerkin)
            changes = _of_samples(method, [method.measurements[k] for k in due], other, context)
        errors = np.nan_to_num(field.splines.factor * np.array(changes), nan=0.0, posinf=math.inf)
        self._errors |= zip(due, context.comm.bcast(errors.tolist()), strict=True)
        wanted = {k: self._wanted(k, visits[k]) for k in due}
        # A goal of zero has no tolerance to go by.
        excess = max(self._errors[k] / wanted[k] if wanted[k] else 0.0 for k in due)
        excess /= tuned.mode_error_fraction
        if excess > 1 and (finer := field.splines.finer(tuned.aim_below * excess)):
            return self.visit(method, _with_field(state, finer, self._errors), goals)
        for k in (k for k in due if visits[k].track.stop):
            visits[k] = _counted(visits[k], self._errors[k], wanted[k])
        return state, visits

    def _visit(
        self, method: Method, state: State | SampledState, goals: Sequence[int]
    ) -> tuple[State | SampledState, dict[int, Visit]]:
        """Visit a level, with no tolerance far below the error that the modes leave in its goal."""
        context, given = self._context, [target.settings for target in self._context.targets]
        loose = list(given)
        for k in goals:
            history, error = state.tracks[k].history, self._errors.get(k, 0.0)
            if history and error > (wanted := stopping.tolerance(given[k], history[-1].goal)) > 0:
                loose[k] = replace(given[k], tol=max(error / CALIBRATION.fields.aim_below, wanted))

        def use(settings: list) -> None:
            pairs = zip(context.targets, settings, strict=True)
            context.targets = tuple(replace(target, settings=new) for target, new in pairs)

        use(loose)
        try:
            return method.visit(state, goals)
        finally:
            use(given)

    def _wanted(self, k: int, visit: Visit) -> float:
        """A goal's absolute tolerance, or 0 if the goal seems to be zero."""
        level = visit.track.history[-1]
        wanted = stopping.tolerance(self._context.targets[k].settings, level.goal)
        is_zero = abs(level.goal) <= level.estimate > wanted
        return 0.0 if is_zero and (visit.track.stop or not wanted) else wanted


def _counted(visit: Visit, error: float, wanted: float) -> Visit:
    """A goal that would stop, with the modes' error in its bar. It may then have to go on."""
    track, stop = visit.track, visit.track.stop
    level = replace(track.history[-1], estimate=track.history[-1].estimate + error)
    assert stop is not None and track.parts is not None
    if stop.converged and wanted:
        if level.estimate <= wanted:
            stop = stopping.met(level, wanted) if "meets" in stop.reason else stop
        elif error <= CALIBRATION.fields.mode_error_fraction * wanted:
            stop = None
        else:
            stop = Stop(
                False,
                f"The Karhunen-Loève eigenfunctions leave an error of {error:.2e} on their finest "
                f"grid, too much for the tolerance {wanted:.2e}. Loosen that, or choose a longer "
                "correlation length.",
            )
    elif stop.converged and error > track.history[-1].estimate:
        stop = stopping.seems_zero(level)
    parts = track.parts._replace(mesh=track.parts.mesh + error)
    history = *track.history[:-1], level
    return visit._replace(track=replace(track, history=history, parts=parts, stop=stop))


def _unvouched(visit: Visit) -> Visit:
    """A goal whose bar cannot be vouched for, since the modes' error could not be measured."""
    if visit.track.stop is None:
        return visit
    caveat = "the Karhunen-Loève eigenvalues lie too close together. Choose a longer length."
    stop = stopping.unvouched(visit.track.stop, caveat)
    return visit._replace(track=replace(visit.track, stop=stop))


def _space_with(space: Space, field: BoundField) -> Space:
    old = space.discretisation
    problem = replace(old.problem, field=field)
    new = Discretisation(problem, old.forest, old.element.degree, old.test_degree)
    return Space(new, space.indices, space.dofmap)


def _with_field(
    state: State | SampledState, field: BoundField, errors: dict[int, float]
) -> State | SampledState:
    """A state with other modes. Earlier levels that their change would blur test no estimate."""
    ratio = CALIBRATION.fields.negligible_ratio
    tracks = tuple(
        replace(track, traces=tuple(t for t in track.traces if t.model > ratio * errors.get(k, 0)))
        for k, track in enumerate(state.tracks)
    )
    if isinstance(state, State):
        return replace(state, space=_space_with(state.space, field), tracks=tracks)
    polynomial = state.polynomial
    if polynomial:
        polynomial = replace(polynomial, space=_space_with(polynomial.space, field))
    problem = polynomial.problem if polynomial else replace(state.problem, field=field)
    return replace(state, problem=problem, polynomial=polynomial)


def _of_polynomial(state: State, functional: Functional | None, k: int, other: BoundField) -> float:
    """|g(u') - g(u)|, for the Galerkin solutions u and u' with the present and the other modes."""
    spaces = state.space, _space_with(state.space, other)
    guess, accuracy = state.guess[:, [0, 0]], state.tracks[k].accuracy
    accuracy = Accuracy(accuracy.primal / CALIBRATION.fields.negligible_ratio, goal=accuracy.goal)
    solutions = [solve_level(space, None, guess, accuracy) for space in spaces]
    if functional is None:
        return abs(solutions[0].value - solutions[1].value)
    functionals = functional, Functional(functional.goal, spaces[1].discretisation)
    try:
        present, moved = (
            f(s.space, s.values[:, 0].copy(), accuracy.goal)
            for f, s in zip(functionals, solutions, strict=True)
        )
    except UndefinedGoalError:
        return 0.0
    change = abs(moved.value - present.value)
    for direction in present.directions():  # A goal that is flat here may not be so close by.
        before, after = (goal.parts[direction.quantity].expansion for goal in (present, moved))
        difference: Expansion = plus(after, -1.0, before)
        change += direction.blurred(abs(difference.mean), difference.std)
    return change


def _of_samples(
    method: Sampling | MeasuredGalerkin,
    measurements: Sequence[Measurement],
    other: BoundField,
    context: Context,
) -> list[float]:
    """An upper confidence limit for what other modes change in each goal, from its n probes.

    It is |mean| + t s / sqrt(n), of the terms g'(q) (q' - q) at the probes. q and q' are from plain
    solves with both sets of modes, s is the terms' standard deviation, and t is Student's quantile.
    """
    assert method.reduced is not None
    equation, leaf_meshes = method.reduced[0], method.reduced[1].dofmap.leaf_meshes
    changed = Equation(
        replace(equation.problem, field=other), equation.quantities, context.settings.degree
    )
    with (
        PlainSolver(equation, leaf_meshes) as present,
        PlainSolver(changed, changed.leaf_meshes(leaf_meshes.walk.depth)) as moved,
    ):
        result = []
        for measurement in measurements:
            probes, pool = measurement.mesh.probes, measurement.cloud.pool

            def difference(
                scores: np.ndarray, chosen: Sequence[int] = probes.chosen
            ) -> list[float]:
                first, second = present.solve(scores), moved.solve(scores)
                return [moved.quantity(second, j) - present.quantity(first, j) for j in chosen]

            changes = np.nan_to_num(
                np.transpose(dealt(context.comm, difference, list(probes.scores.T)))
            )
            terms, count = (probes.factors * changes).sum(axis=0), changes.shape[1]
            change = abs(terms.mean()) + student(count) * terms.std(ddof=1) / math.sqrt(count)
            if not probes.factors.any():  # A goal that is flat here may not be so close by.
                values = measurement.cloud.evaluated.values
                reach = (np.abs(changes) / probes.scales).max(axis=1, keepdims=True)
                reach = reach * measurement.cloud.scales
                change = max(abs(pool.moved(values + s * reach) - pool.value) for s in (1, -1))
            is_energy = equation.quantities[probes.chosen[0]] is None
            result.append(
                change / (math.sqrt(abs(measurement.value)) or 1.0) if is_energy else change
            )
    return result
