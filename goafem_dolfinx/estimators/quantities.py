"""A goal's quantities as functions of the parameters, and how far each can be trusted.

A run activates only the parameters that its goal needs, and a mean needs none on which the quantity
depends linearly. The solves for the detail indices supply those.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.auxiliary import DualEvidence, unit_variable, with_duals
from goafem_dolfinx.estimators.cell_terms import second_order
from goafem_dolfinx.estimators.equilibration.fluxes import FluxCheck
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import ParametricError, QuantityChanges, parametric_error
from goafem_dolfinx.estimators.spatial import spatial_error
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.goals.outcome import Outcome
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.solvers.primal_dual import Solution


class CompletedQuantity(NamedTuple):
    """A basic quantity, and the root mean square errors of its mean and of its variation."""

    expansion: Expansion
    errors: np.ndarray


class Findings(NamedTuple):
    """What a run has found out about a goal, up to the level of a solution."""

    accuracy: float | None  #: What the goal's quadrature worked to.
    has_misled: bool  #: Whether fluxes have overruled the bubbles, and so must check any dual.
    bar: float | None  #: The goal's error bar, unless that is the published estimate.


def completed_quantities(
    functional: Functional, space: Space, u: np.ndarray, findings: Findings
) -> list[CompletedQuantity]:
    """The basic quantities at a solution, in every parameter that moves them. Collective.

    Each gets a dual problem for its spatial error, unless the goal's own has already shown that.
    Its parametric error has no sign to cancel, and is weighted like the bar's remainder.
    """
    accuracy, checked, _ = findings
    if known := _from_bar(functional, space, u, findings):
        return [known]
    if space.discretisation.test_degree == space.dofmap.degree:  # The paper's estimator has run.
        space = _with_bubbles(space)
        functional = Functional(functional.goal, space.discretisation)
    parts, one = functional.completed()(space, u, accuracy).parts, np.ones(1)
    quantities = [(p.derivative(Expansion(Indices.of([()]), one)), p.omitted) for p in parts]
    values = np.column_stack([u, u])
    solution = Solution(space, values, space.derivatives(values), None, np.zeros(2))
    with InitialProblem(space.discretisation) as initial:
        parametric = parametric_error(solution, initial, 0, quantities)
        unit, in_space = unit_variable(space, parametric), []
        fluxes = FluxCheck(space.discretisation, initial) if checked else None
        for paired in with_duals(solution, [part.derivative(unit) for part in parts]):
            spatial = spatial_error(paired)
            terms = fluxes.spatial_terms(paired, spatial) if fluxes else spatial.terms
            in_space.append(DualEvidence.of(space, terms).least)

    details, weight, result = parametric.details, CALIBRATION.estimator.remainder_weight, []
    is_inactive = ~np.isin(np.arange(details.degrees.shape[1]), space.indices.parameters)
    is_added = details.degrees[:, is_inactive].any(axis=1)
    for k, (part, changes) in enumerate(zip(parts, parametric.changes, strict=True)):
        indices = part.expansion.indices.joined(details[is_added])
        added = np.append(changes.direct * is_added, 0.0)[details.find(indices.keys)]
        is_outflow = bool(quantities[k][0].lifts)
        of_mean, varying = weight * _parametric_errors(parametric, changes, is_added, is_outflow)
        errors = np.array([in_space[k][0] + of_mean, np.hypot.reduce([*in_space[k][1:], varying])])
        errors += np.add(part.projection_error, part.quadrature_error) + np.array([0, part.misfit])
        if part.curvature is not None:
            errors += weight * _curvature_error(space, parametric, part.curvature)
        expansion = Expansion(indices, part.expansion.at(indices) + added)
        result.append(CompletedQuantity(expansion, errors))
    return result


def _from_bar(
    functional: Functional, space: Space, u: np.ndarray, findings: Findings
) -> CompletedQuantity | None:
    """A certain quantity q whose goal is c q + d: its error is the goal's over |c|. Collective."""
    goal, discretisation = functional.goal, space.discretisation
    degrees = goal.function.degree(range(len(goal.leaves))), *(leaf.degree for leaf in goal.leaves)
    is_affine = len(goal.quantities) == 1 and max(degrees) <= 1
    if discretisation.parameters != 0 or not is_affine or findings.bar is None:
        return None
    expansion = functional(space, u, findings.accuracy).parts[0].expansion
    outcome = Outcome.of(goal, [expansion], discretisation.field.distribution, 0)
    slope = discretisation.comm.bcast(abs(outcome.gradients[0].mean) if outcome else 0.0)
    if not (0 < slope < np.inf and findings.bar < np.inf):
        return None
    return CompletedQuantity(expansion, np.array([findings.bar / slope, 0.0]))


def _with_bubbles(space: Space) -> Space:
    """A copy of a space whose discretisation can test with the next degree. Collective.

    It gets a forest of its own: most nodes of the old one are in the paper's enriched meshes only,
    and their moments would take more memory than the whole run.
    """
    old, meshes = space.discretisation, space.leaf_meshes
    old.operator.forget_modes()
    forest = Forest(old.forest.partition)
    new = Discretisation(old.problem, forest, old.element.degree, old.test_degree + 1)
    dofmap = DofMap(meshes.on(forest), space.dofmap.degree)
    new.operator.update(space.indices.parameters)
    return Space(new, space.indices, dofmap)


def _curvature_error(space: Space, parametric: ParametricError, curvature: np.ndarray) -> float:
    """The mean of what an integrand's curvature makes of the parametric error. Collective."""
    forest, energy = space.dofmap.forest, parametric.terms.primal2 @ parametric.tail
    density = second_order(curvature, *(energy * parametric.profile[forest.partition.cells].T))
    return forest.comm.allreduce(float(density @ forest.mesh.volumes[forest.partition.cells]))


def _parametric_errors(
    parametric: ParametricError, changes: QuantityChanges, is_added: np.ndarray, is_outflow: bool
) -> np.ndarray:
    """The errors that the details cause in a quantity's mean and in its variation.

    A detail leaves its change, unless that ``is_added`` to the quantity; the error of that change,
    |w - w_h| (r² |e| + √r |unresolved e|) for a dual w with relative error r; and what it does to
    other coefficients.
    """
    terms, tail, dual = parametric.terms, parametric.tail, changes.dual
    r = min(1.0, dual.error / (dual.norm + 1e-300))
    missed = r**2 * np.sqrt(terms.primal2) + np.sqrt(r * terms.unresolved_primal2)
    direct = np.abs(changes.direct) * ~is_added + dual.error * missed
    beyond2 = (tail - 1) * changes.direct**2 + tail * changes.represented**2
    gains = parametric.gains.inverse if is_outflow else parametric.gains.inverse_squared
    # A detail of degree one acts on the mean, and higher ones on the rest.
    is_first, indirect2 = parametric.details.degrees.sum(axis=1) == 1, changes.indirect**2
    return np.sqrt([gains @ (indirect2 * is_first), gains @ (direct**2 + indirect2 + beyond2)])
