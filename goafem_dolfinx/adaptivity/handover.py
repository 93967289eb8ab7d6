"""Which method a run starts with, and when the Galerkin method hands over to sampling."""

import math
from collections.abc import Mapping, Sequence

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx.adaptivity import costs, step_size, stopping
from goafem_dolfinx.adaptivity.history import Level
from goafem_dolfinx.adaptivity.method import Context, Plan, Visit
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.state import State
from goafem_dolfinx.adaptivity.targets import Target
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.discontinuities import Kind
from goafem_dolfinx.goals.integrand import Integrand
from goafem_dolfinx.goals.outcome import is_exact
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.settings import Adaptivity

_FIRST = 3  # The plain steps before the first forecast, which needs them to show a rate.


def started(state: State, targets: Sequence[Target], settings: Adaptivity) -> State | SampledState:
    """The state that a run goes on from, given a Galerkin state. Collective."""
    problem = state.problem
    if must_sample(problem, [target.goal for target in targets], settings):
        return SampledState.after(state, settings.seed, False)
    if state.space.discretisation.parameters == 0 or settings.estimator == "paper":
        return state
    if settings.method != "sampling" and all(bounds_itself(problem, t.goal) for t in targets):
        return state
    return SampledState.after(state, settings.seed, settings.method == "galerkin")


def must_sample(
    problem: BoundProblem, goals: Sequence[BoundGoal | None], settings: Adaptivity
) -> bool:
    """Whether the Galerkin method cannot expand a problem or its goals in polynomials.

    Raises:
        InputError: If so, and the settings ask for that method.
    """
    parts = [problem.sampled_part, *(goal.sampled_part for goal in goals if goal)]
    if settings.estimator == "paper" and any(goal and goal.has_quantile for goal in goals):
        parts.append("a quantile")
    if not (part := next(filter(None, parts), None)):
        return False
    for key, is_set in (
        ("estimator", settings.estimator == "paper"),
        ("method", settings.method == "galerkin"),
        ("marking", callable(settings.marking)),
    ):
        if is_set:
            raise InputError(
                f"adaptivity.{key}: this asks for the Galerkin method, which does not treat "
                f"{part}. Remove the setting, and the run samples."
            )
    return True


def bounds_itself(problem: BoundProblem, goal: BoundGoal | None) -> bool:
    """Whether the Galerkin method's residuals bound its error in the parameters.

    They do if all data are affine in bounded germs. A normal germ stands in loads alone, but a
    polynomial in it says nothing of a tail, so the goal must then rest on two moments.
    """
    laws = [parameter.germ for parameter in problem.parameters.values()]
    if problem.field.is_lognormal or not problem.has_chaos or not all(law.affine for law in laws):
        return False
    if goal and (goal.sampled_part or goal.has_quantile):
        return False
    return all(law.bounded for law in laws) or goal is None or has_two_moments(problem, goal)


def has_two_moments(problem: BoundProblem, goal: BoundGoal) -> bool:
    """Whether the coefficients of u give a goal without quadrature in the parameters."""

    def is_polynomial(k: int) -> bool:
        if not isinstance(q := goal.quantities[k], Integrand) or q.is_affine(problem.field):
            return True
        means_only = all(leaf.degree <= 1 for leaf in goal.leaves if k in leaf.quantities)
        return means_only and q.is_quadratic

    return all(map(is_exact, goal.leaves)) and all(map(is_polynomial, range(len(goal.quantities))))


def is_due(
    state: State, visits: Mapping[int, Visit], spreads: Mapping[int, float], context: Context
) -> bool:
    """Whether sampling is forecast to finish some goals sooner. Collective.

    ``spreads`` has the standard deviation of each goal's quantity.
    """
    settings, space = context.settings, state.space
    count = space.discretisation.parameters
    if settings.method != "auto" or settings.estimator == "paper" or not count:
        return False
    if step_size.progress(settings, len(state.history)) < _FIRST or context.targets[0].goal is None:
        return False
    dim, largest = space.dofmap.forest.dim, int(space.dofs.max())
    galerkin, needs, tuned = 0.0, [], CALIBRATION.sampling
    for k, visit in visits.items():
        target, history, parts = context.targets[k], visit.track.history, visit.track.parts
        last, dofs = history[-1], float(largest)
        if not (parts and target.goal):
            continue
        # A probability that the polynomial does not see yet may be as large as its bar.
        value = last.goal or last.estimate * _jumps(target.goal)
        if not 0 < (wanted := stopping.tolerance(target.settings, value)) < math.inf:
            continue
        if wanted < last.estimate < math.inf and parts.model > max(parts.mesh, wanted):
            galerkin = max(galerkin, _galerkin_cost(history, wanted, count) / tuned.handover_margin)
            dofs *= max(1.0, 2 * parts.mesh / wanted) ** (dim / (2 * settings.degree))
        elif last.estimate <= wanted or (
            _jumps(target.goal) and last.estimate > tuned.useless_bar * abs(last.goal)
        ):
            # A bar that is not trusted, or is far above its probability, forecasts nothing. Such a
            # run is taken to have cost only a part of what it will.
            spent = sum(costs.galerkin_level(h.dofs, h.indices, count) for h in history)
            galerkin = max(galerkin, tuned.handover_margin * spent)
        else:  # Sampling would need the same mesh.
            continue
        samples = _samples(target.goal, value, spreads[k], wanted)
        needs.append((samples if samples <= stopping.MOST_SAMPLES else math.inf, dofs))
    return context.comm.bcast(bool(galerkin > costs.sampled_run(needs, count, dim)))


def plan(state: State, context: Context) -> Plan:
    """The first sampled level, on the mean's mesh."""
    seed = context.settings.seed
    return Plan(int(state.space.dofs[0]), 0, lambda done: SampledState.after(done, seed, False))


def _galerkin_cost(history: Sequence[Level], wanted: float, count: int) -> float:
    """What the remaining levels cost, at the rate of convergence since a quarter of the unknowns.

    The levels grow geometrically, so all of them cost about three times the last.
    """
    last, rate = history[-1], 1.0
    if then := next((h for h in reversed(history) if 0 < 4 * h.dofs <= last.dofs), None):
        fall = min(h.estimate for h in history[: history.index(then) + 1]) / last.estimate
        rate = max(0.1, math.log(max(fall, 1.0)) / math.log(last.dofs / then.dofs))
    growth = min(last.estimate / wanted, 1e12) ** (1 / rate)
    return 3 * costs.galerkin_level(last.dofs * growth, last.indices * math.sqrt(growth), count)


def _samples(goal: BoundGoal, value: float, spread: float, wanted: float) -> float:
    """The samples for half the tolerance, if errors fall like N^-0.75, or at a jump N^-0.5."""
    is_mean = len(goal.quantities) == 1 and all(leaf.degree <= 1 for leaf in goal.leaves)
    return (8 * (spread if is_mean else 2 * abs(value)) / wanted) ** (2 if _jumps(goal) else 4 / 3)


def _jumps(goal: BoundGoal) -> bool:
    return any(
        discontinuity.kind is Kind.JUMP
        for leaf in goal.leaves
        for discontinuity in leaf.discontinuities
    )
