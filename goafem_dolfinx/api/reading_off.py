"""Where a step's quantities and fields are read from: its polynomial, or a reduced model."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx._support.runtime import one_thread
from goafem_dolfinx.adaptivity import costs, handover
from goafem_dolfinx.adaptivity.driver import Step
from goafem_dolfinx.adaptivity.sampled import spot_check
from goafem_dolfinx.adaptivity.sampled.readout import (
    MOST_PARAMETERS,
    Readout,
    fresh_readout,
    readout,
)
from goafem_dolfinx.adaptivity.sampled.state import SampledState
from goafem_dolfinx.adaptivity.targets import SampledGoals, Target
from goafem_dolfinx.chaos.expansion import basis
from goafem_dolfinx.chaos.joint import germs_at
from goafem_dolfinx.chaos.scores import Proposal
from goafem_dolfinx.estimators.indicators import Trace
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.binding import BoundGoal
from goafem_dolfinx.goals.stored_formula import formulas_of
from goafem_dolfinx.meshes.transfer import combination
from goafem_dolfinx.problem.settings import Adaptivity
from goafem_dolfinx.reduced.equation import Equation, sampled_parameters
from goafem_dolfinx.reduced.table import SampleTable
from goafem_dolfinx.results.polynomial_quantity import PolynomialQuantity
from goafem_dolfinx.results.reduced import GoalFormulas, Reduced
from goafem_dolfinx.results.solution import Source

#: The solves that a reduced model takes. Solves are cheap below this cost, or that of two levels.
_SOLVES, _AFFORDABLE = 40, 2e9
#: A polynomial, whose statistics are exact, is kept if it has u to this fraction of its spread.
_GOOD = 2e-3
_TESTS = 8  # The samples at which the two models are compared.


def of_samples(step: Step, settings: Adaptivity) -> Source:
    """The reduced models of a level whose error was measured by samples."""
    assert isinstance(step.state, SampledState) and step.reduced is not None
    (equation, solution), design = step.reduced, step.state.design
    comm, goals = step.state.problem.mesh.comm, _formulas(step.targets)
    if isinstance(solution.model, SampleTable):
        table = Reduced(Readout(solution, np.ones(len(solution.model.errors))), goals, comm)
        return Source(lambda: table, table)
    understated = _by_quantity(
        step.targets, ([g.check.ratio] if g.check else [] for g in design.efforts)
    )

    @cache
    def tested() -> Reduced:
        start = solution.dofmap.leaf_meshes, solution, design.training, design.patches
        with one_thread():
            shown = SampledGoals(step.targets).quantities_of(range(len(goals)))
            trained = readout(equation, *start, understated, settings.seed, comm, shown)
            return Reduced(trained, goals, comm)

    return Source(tested, Reduced(Readout(solution), goals, comm))


def of_polynomial(
    space: Space,
    u: np.ndarray,
    targets: Sequence[Target],
    traces: Sequence[Sequence[Trace]],
    settings: Adaptivity,
) -> Source:
    """The reduced model, if any, that a Galerkin level is read from.

    The indices suit the goals alone: a mean needs no parameter on which u depends linearly. So with
    named parameters a reduced model on the common mesh takes over, if it is the better one.
    """
    discretisation, problem = space.discretisation, space.discretisation.problem
    comm, count = discretisation.comm, discretisation.parameters
    is_needed = not handover.bounds_itself(problem, None)
    is_possible = problem.parameters and count is not None and count <= MOST_PARAMETERS
    if not is_needed and (not is_possible or settings.estimator == "paper"):
        return Source()

    @cache
    def better() -> Reduced | None:
        if (depths := _common_mesh(space, 0 if is_needed else _SOLVES)) is None:
            return None
        equation = Equation(problem, SampledGoals(targets).quantities, settings.degree)
        understated = _by_quantity(targets, ([t.understated for t in own] for own in traces))
        with one_thread():
            trained = fresh_readout(equation, depths, understated, settings.seed, comm)
        reduced = Reduced(trained, _formulas(targets), comm)
        return reduced if is_needed or _distance(space, u, reduced) > _GOOD else None

    return Source(better)


def spot_checked(
    quantity: PolynomialQuantity, space: Space, goal: BoundGoal, settings: Adaptivity
) -> PolynomialQuantity:
    """A polynomial quantity. If its estimated error calls for a warning, it is measured instead."""
    problem, comm = space.discretisation.problem, space.discretisation.comm
    is_possible = (
        settings.estimator != "paper" and sampled_parameters(problem)[0] <= MOST_PARAMETERS
    )
    if not is_possible or not comm.bcast(quantity.is_any_rough):
        return quantity
    if (depths := _common_mesh(space, spot_check.SOLVES)) is None:
        return quantity
    equation = Equation(problem, goal.quantities, settings.degree)
    leaf_meshes, errors = equation.leaf_meshes(depths), None
    with one_thread(), suppress(SolverError):  # The estimate and its warning then stand.
        errors = spot_check.measured_errors(equation, leaf_meshes, quantity.basic_at, comm)
    return quantity if errors is None else replace(quantity, errors=errors)


def _common_mesh(space: Space, solves: int) -> np.ndarray | None:
    """The depths of the common refinement, if so many plain solves on it are cheap. Collective."""
    comm, count = space.discretisation.comm, space.discretisation.parameters
    depths = np.concatenate(comm.allgather(space.leaf_meshes.overlay().walk.depth))
    dofs = int(space.dofs[0]) * len(depths) / comm.allreduce(int(space.leaf_meshes.offsets[1]))
    level = costs.galerkin_level(int(space.dofs.sum()), len(space.indices), count or 0)
    cost = solves * costs.plain_solve(dofs, space.dofmap.forest.dim)
    return depths if cost <= max(_AFFORDABLE, 2 * level) else None


def _by_quantity(targets: Sequence[Target], ratios: Iterable[Sequence[float]]) -> np.ndarray:
    """For each basic quantity, the largest ratio of the goals that have it, and at least one.

    Fluxes may overrule the bubbles a thousandfold where both are rounding, as for a total outflow.
    """
    goals = SampledGoals(targets)
    result = np.ones(len(goals.quantities))
    for (_, places), own in zip(goals, ratios, strict=True):
        result[places] = np.fmax(result[places], max(own, default=1.0))
    return result


def _distance(space: Space, u: np.ndarray, reduced: Reduced) -> float:
    """‖u_polynomial - u_reduced‖ / ‖u_reduced - E u_reduced‖, at a few samples. Collective."""
    laws, (dofmap, functions) = reduced.model.laws, reduced.on(space.dofmap.forest)
    y = germs_at(laws, Proposal.centred(len(laws)).random(_TESTS, np.random.default_rng(0)))
    mixture = basis(space.indices, laws.__getitem__, np.arange(len(laws)), y)
    theirs = (functions @ reduced.model.coefficients(y)[0])[dofmap.owned]
    ours = combination(space.dofmap, u, mixture, dofmap)[dofmap.owned]
    sums = [
        np.square(ours - theirs).mean(axis=1).sum(),
        theirs.var(axis=1).sum(),
        np.square(theirs).sum(),
    ]
    misfit, spread, size = space.discretisation.comm.allreduce(np.array(sums))
    return space.discretisation.comm.bcast(float(np.sqrt(misfit / (spread + 1e-16 * size or 1.0))))


def _formulas(targets: Sequence[Target]) -> list[GoalFormulas | None]:
    pairs = zip(targets, SampledGoals(targets), strict=True)
    return [
        GoalFormulas(places[: len(goal.quantities)], formulas_of(goal.leaves)) if t.goal else None
        for t, (goal, places) in pairs
    ]
