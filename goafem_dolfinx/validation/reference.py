"""The Galerkin reference u_ref of the paper's section 5, and |g(u_ref) - g(u_level)|."""

from collections.abc import Callable, Sequence
from functools import partial

import dolfinx
import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.fit import Fit
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.goals.binding import BoundGoal, BoundOutflow
from goafem_dolfinx.goals.outcome import Outcome
from goafem_dolfinx.meshes.closure import bisect_every_edge
from goafem_dolfinx.meshes.transfer import interpolate
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.validation import interfaces
from goafem_dolfinx.validation.blocks import BlockSystem, columns
from goafem_dolfinx.validation.coefficient import CoefficientTerms, reach
from goafem_dolfinx.validation.forecast import Forecast, most_cells
from goafem_dolfinx.validation.forms import Forms
from goafem_dolfinx.validation.goals import Goals, settled
from goafem_dolfinx.validation.lagrange import Lagrange
from goafem_dolfinx.validation.linear import LinearQuantity, OutflowQuantity
from goafem_dolfinx.validation.quantities import QuadraticQuantity, direct, finite
from goafem_dolfinx.validation.record import Reference
from goafem_dolfinx.validation.snapshot import Snapshot
from goafem_dolfinx.validation.triangulation import Triangulation

#: Quadrature in the parameters is refined until the goal moves by this share of the last estimate.
#: Derived: that changes only the verdict on an estimate within 0.3% of the measured error.
_SETTLED = 3e-3


def reference(
    problem: BoundProblem,
    goals: Goals,
    levels: Sequence[Snapshot],
    forecast: Forecast,
    grade: bool,
    phase: Callable[[str], None],
) -> list[Reference]:
    """Each goal's reference: one degree more, on the uniform refinement of the last mean mesh.

    The indices are the active and the marked ones. Only without a goal are earlier levels needed.
    With ``grade``, the mesh is refined further toward jumps of the coefficient inside its cells.
    Collective.
    """
    last, comm = levels[-1], problem.mesh.comm
    number, indices = last.level.level, last.indices.joined(last.marked)
    coefficient = CoefficientTerms(problem, int(indices.parameters.max(initial=-1)) + 1)
    forest = last.forest(problem)
    leaf_meshes = bisect_every_edge(last.on(forest, problem)[0].leaf_meshes.select(np.array([0])))
    # To be subtracted, a solution must lie in the space.
    for level in () if goals.each else levels:
        leaf_meshes = leaf_meshes.stacked(level.on(forest, problem)[0].leaf_meshes).overlay()
    cells = comm.allreduce(len(leaf_meshes.nodes))
    forecast.require_room(number, cells)
    most = most_cells(cells, forecast.dim, forecast.degree, partial(forecast.fits, number))
    mesh = interfaces.graded(leaf_meshes, coefficient, most if grade else 0.0)
    space, unresolved = Lagrange(Triangulation(mesh.leaf_meshes), forecast.degree), mesh.count()
    forms = Forms(coefficient, space)
    dofs = len(indices) * forms.unknowns()
    phase(f"solving the reference of level {number}, with {dofs:,} unknowns")

    def measure(system: BlockSystem, solution: dolfinx.la.Vector) -> np.ndarray:
        """The goals, or else the potential, whose change is a squared error in energy."""
        pairs = zip(goals.each, _SETTLED * goals.estimates(number), strict=False)
        values = [_goal(goal, system, system.rows(solution), indices, tol) for goal, tol in pairs]
        return np.array(values or [system.potential(solution)])

    system = BlockSystem(forms, indices)
    solution = system.solve()
    measured = measure(system, solution)
    values, errors = measured.tolist(), np.abs(measured[:, None] - goals.values(number))
    if not goals.each:
        values[0], *norms = _energy_errors(system, solution, indices, levels)
        errors[:] = np.nan
        errors[0, [level.level.level for level in levels]] = norms
    del forms, system, solution

    def change(cells: np.ndarray) -> np.ndarray:
        other = interfaces.Homogenised(problem, len(coefficient.modes), space.mesh, cells)
        system = BlockSystem(Forms(other, space), indices)
        return np.abs(measure(system, system.solve()) - measured)

    if unresolved:
        phase(f"estimating its own error, from {unresolved:,} cells that hold a jump")
    uncertainties, name = mesh.uncertainty(change, len(goals.each)).tolist(), "the reference's mesh"
    return [
        Reference(number, dofs, value, tuple(row), delta, interfaces.note(name, unresolved, delta))
        for value, row, delta in zip(values, errors.tolist(), uncertainties, strict=True)
    ]


def _energy_errors(
    system: BlockSystem, solution: dolfinx.la.Vector, indices: Indices, levels: Sequence[Snapshot]
) -> list[float]:
    """The energy norm of the solution, and of its difference from each level's."""
    difference, product = system.block(), system.block()
    target, embedding = system.space.embedding(levels[-1].degree)

    def norm(x: dolfinx.la.Vector) -> float:
        system.apply(x, product)
        return max(system.dot(x, product), 0.0) ** 0.5

    norms = [norm(solution)]
    for level in levels:
        dofmap, values = level.on(target.forest, system.forms.problem)
        difference.array[:] = solution.array
        for k, column in enumerate(indices.find(level.indices.keys)):
            part = interpolate(dofmap, values, target, np.array([k]))
            system.rows(difference)[:, column] -= embedding @ part[:, 0]
        norms.append(norm(difference))
    return norms


def _goal(
    goal: BoundGoal, system: BlockSystem, u: np.ndarray, indices: Indices, accuracy: float
) -> float:
    """The goal of a block, whose quantities are expanded exactly or else fitted to samples."""
    forms, field, comm = system.forms, system.forms.problem.field, system.space.comm
    # A coefficient in the integrand has modes that the solution lacks.
    count = max(reach(field, len(forms.coefficient)), len(forms.coefficient.modes))
    coefficient = forms.coefficient.extended(count)
    expansions: dict[int, Expansion] = {}
    sampled = {}
    for k, basic in enumerate(goal.quantities):
        if isinstance(basic, BoundOutflow):
            expansions[k] = Expansion(
                indices, _linear(OutflowQuantity(basic.facets, forms), system, u)
            )
            continue
        q = direct(basic, system.space, coefficient)
        mean_only = all(leaf.degree <= 1 for leaf in goal.leaves if k in leaf.quantities)
        if isinstance(q, LinearQuantity):
            expansions[k] = Expansion(indices, _linear(q, system, u))
        elif isinstance(q, QuadraticQuantity) and (q.linear or mean_only):
            values = q.first(u)
            values[0] += q.constant
            if not q.linear:  # By orthonormality. The other coefficients are not needed.
                batches = (u[:, batch].copy() for batch in columns(len(indices)))
                values[0] += sum(q.second(functions).sum() for functions in batches)
            expansions[k] = Expansion(indices, values)
        else:
            sampled[k] = q

    def is_settled(values: list[float]) -> bool:
        return comm.bcast(len(values) > 1 and not abs(values[-1] - values[-2]) > accuracy)

    def outcome() -> Outcome:
        result = Outcome.of(
            goal, [expansions[k] for k in sorted(expansions)], field.distribution, 0
        )
        assert result is not None
        return result

    random = any(q.random for q in sampled.values())
    parameters, fits = coefficient.modes if random else indices.parameters, list[float]()
    while sampled and not is_settled(fits):
        fit = Fit(field.distribution, indices, parameters, len(fits))
        y = np.zeros((len(coefficient.modes), len(fit.rule.weights)))
        y[parameters] = fit.germs(parameters.tolist())
        samples = np.empty((len(sampled), y.shape[1]))
        for batch in columns(y.shape[1]):
            functions = u @ fit.basis[: len(indices), batch]
            samples[:, batch] = [q(functions, y[:, batch]) for q in sampled.values()]
        expansions |= dict(zip(sampled, map(fit.expansion, finite(samples)), strict=True))
        fits.append(outcome().value())
        if not fit.improvable:
            break
    return comm.bcast(settled(outcome(), accuracy)[0])


def _linear(q: LinearQuantity, system: BlockSystem, u: np.ndarray) -> np.ndarray:
    """The coefficients of a linear quantity. An outflow's are each index's residual on the part."""
    result, couplings = q.tested(u).get((), np.zeros(system.count)), system.couplings
    for column, constant in system.expanded(q.constants):
        result[column] += constant
    if isinstance(q, OutflowQuantity):
        terms = q.terms(u)
        coupled = couplings.weight * terms[couplings.parameter + 1, couplings.trial]
        result += terms[0] + np.bincount(couplings.test, coupled, system.count)
    return result
