"""A goal's quantities as functions of the parameters, and how far each can be trusted.

A run activates only the parameters that its goal needs, and a mean needs none on which the quantity
depends linearly. The solves for the detail indices supply those.
"""

from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.auxiliary import unit_variable, with_duals
from goafem_dolfinx.estimators.calibrated import first_order_error
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.equilibration.fluxes import Fluxes
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import Parametric
from goafem_dolfinx.estimators.shares import PRIMAL, UNRESOLVED_PRIMAL
from goafem_dolfinx.estimators.spatial import spatial_error
from goafem_dolfinx.galerkin.discretisation import Discretisation
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.goals.functional import Functional
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.forest import Forest
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.solvers.primal_dual import Solution

#: The details' errors come from bubbles, which miss a part; as in the goal's estimate.
_WEIGHT = 1.5


class Completed(NamedTuple):
    """A basic quantity, and the root mean square errors of its mean and of its variation."""

    expansion: Expansion
    errors: np.ndarray


def completed_quantities(
    functional: Functional, space: Space, u: np.ndarray, accuracy: float | None, checked: bool
) -> list[Completed]:
    """The basic quantities at a solution, in every parameter that moves them. Collective.

    Each gets a dual problem for its error in space, which may be ``checked`` by fluxes.
    """
    old = space.discretisation
    if old.test_degree == old.element.degree:  # The paper's estimator has no use for bubbles.
        space = _with_bubbles(space)
        functional = Functional(functional.goal, space.discretisation)
    parts = functional.completed()(space, u, accuracy).parts
    loads = [part.derivative(Expansion(Indices.of([()]), np.ones(1))) for part in parts]
    values = np.column_stack([u, u])
    solution = Solution(space, values, space.derivatives(values), None, np.zeros(2))
    with InitialProblem(space.discretisation) as initial:
        parametric = Parametric(initial, 0)(solution, loads)
        unit, in_space = unit_variable(space, parametric), []
        fluxes = Fluxes(space.discretisation, initial) if checked else None
        for own in with_duals(solution, [part.derivative(unit) for part in parts]):
            spatial = spatial_error(own)
            shares = fluxes.active(own, spatial) if fluxes else spatial.shares
            in_space.append(first_order_error(own, shares).sizes)
    parametric = parametric.of_quantities([part.omitted for part in parts])

    details, result = parametric.details, []
    inactive = ~np.isin(np.arange(details.degrees.shape[1]), space.indices.parameters)
    added = details.degrees[:, inactive].any(axis=1)
    for k, part in enumerate(parts):
        indices = part.expansion.indices.joined(details[added])
        changes = np.append(parametric.changes[k] * added, 0.0)[details.find(indices.keys)]
        is_outflow = bool(loads[k].lifts)
        left = np.abs(parametric.changes[k]) * ~added
        of_mean, varying = _WEIGHT * _of_details(parametric, k, left, is_outflow)
        errors = np.array([in_space[k][0] + of_mean, np.hypot.reduce([*in_space[k][1:], varying])])
        errors += np.add(part.projection_error, part.quadrature_error) + np.array([0, part.misfit])
        if part.curvature is not None:
            errors += _WEIGHT * _second_order(space, parametric, part.curvature)
        result.append(Completed(Expansion(indices, part.expansion.at(indices) + changes), errors))
    return result


def _with_bubbles(space: Space) -> Space:
    """The same space, with moments for tests of the next degree. Collective.

    It gets a forest of its own: most nodes of the old one are in the paper's enriched meshes only,
    and their moments would take more memory than the whole run.
    """
    old, leaf_meshes = space.discretisation, space.leaf_meshes
    forest = Forest(old.forest.partition)
    new = Discretisation(old.problem, forest, old.element.degree, old.test_degree + 1)
    dofmap = DofMap(
        LeafMeshes.from_depths(forest, leaf_meshes.offsets, leaf_meshes.walk.depth),
        space.dofmap.degree,
    )
    new.operator.update(space.indices.parameters)
    return Space(new, space.indices, dofmap)


def _second_order(space: Space, parametric: ParametricError, curvature: np.ndarray) -> float:
    """What an integrand's curvature makes of the details, on average. Collective."""
    forest, (c0, c1, c2) = space.dofmap.forest, curvature.T
    own, energy = forest.partition.cells, parametric.shares[:, PRIMAL] @ parametric.tail
    values2, gradients2 = energy * parametric.profile[own].T
    density = c0 * values2 + 2 * c1 * np.sqrt(values2 * gradients2) + c2 * gradients2
    return forest.comm.allreduce(float(density @ forest.mesh.volumes[own]))


def _of_details(
    parametric: ParametricError, k: int, left: np.ndarray, is_outflow: bool
) -> np.ndarray:
    """The errors that the details cause in quantity k's mean and in its variation.

    A detail leaves what is ``left`` of its change, and what it does to other coefficients.
    """
    resolution, share = parametric.resolution[k], parametric.roughness[k]
    norms = np.sqrt(parametric.shares[:, [PRIMAL, UNRESOLVED_PRIMAL]])
    direct = left + resolution * (norms @ [share**2, share**0.5])
    tail2 = (parametric.tail - 1) * parametric.changes[k] ** 2
    tail2 += parametric.tail * parametric.mixed[k] ** 2
    gains, indirect2 = parametric.gains[0 if is_outflow else 1], parametric.indirect[k] ** 2
    # A detail of degree one acts on the mean, and higher ones on the rest.
    first = parametric.details.degrees.sum(axis=1) == 1
    return np.sqrt([gains @ (indirect2 * first), gains @ (direct**2 + indirect2 + tail2)])
