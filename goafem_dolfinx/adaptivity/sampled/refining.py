"""Refining the one mesh that all samples share, in several passes on a few weighted points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity import refitting
from goafem_dolfinx.adaptivity.marking import Candidates, doerfler, union
from goafem_dolfinx.adaptivity.method import Context
from goafem_dolfinx.adaptivity.sampled import grading
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.galerkin.space import Enrichment, Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.mesh_error import full_estimates, quick_estimates
from goafem_dolfinx.sampling.probes import Probes

_PASSES = 24  # Only a guard: the growth of the mesh ends the passes first.
#: About the factor by which one pass lowers the error, since it marks half of the estimate.
ONE_PASS = 2.0


class Demand(NamedTuple):
    """What one goal asks of the mesh.

    Attributes:
        probes: The points that steer the passes.
        local: The estimate by edge on the mesh as it is.
        start: The weighted mean of the probes' bars on that mesh.
        fall: The factor by which that is to fall.
        is_checked: Whether bubbles mislead, so that checked estimates must steer.
        needs_size: Whether the mesh is too small for the bar to be trusted, and that is all.
        spare: A fall that is left is not worth a dear pass up to this factor.
    """

    probes: Probes
    local: np.ndarray
    start: float
    fall: float
    is_checked: bool
    needs_size: bool
    spare: float = 1.0


def refined(
    equation: Equation,
    leaf_meshes: LeafMeshes,
    demands: Sequence[Demand],
    context: Context,
    refits: bool,
) -> tuple[LeafMeshes | BoundProblem, bool]:
    """A finer mesh, or the problem on a finer fit if it ``refits``. Collective.

    The second result says whether the mesh is stuck: most of the error is in the least cells.
    """
    settings, comm, space = context.settings, context.comm, equation.space(leaf_meshes)
    tuned = CALIBRATION.sampling
    most = max(tuned.mesh_growth * int(space.dofs[0]), tuned.small_mesh)
    is_falling, is_stuck = True, False
    for number in range(_PASSES):
        edges = DofMap(space.leaf_meshes, 2)
        estimates = [(comm.bcast(demand.local), demand.fall) for demand in demands]
        least = _in_least_cells(edges)
        estimates = [(local, min(fall, _reach(local, least))) for local, fall in estimates]
        if is_stuck := not (estimates := [(local, fall) for local, fall in estimates if fall > 1]):
            break
        enrichment = _enrichment(space, edges, estimates, settings.theta)
        dear = max(tuned.cascade_growth * space.dofs[0], tuned.small_mesh)
        if is_falling and enrichment.dofs > tuned.cascade_growth * space.dofs[0]:
            long = [(local * _is_long(edges), fall) for local, fall in estimates]
            enrichment = _enrichment(space, edges, long, settings.theta)
        if is_stuck := not enrichment.vertices.vertices.size:
            break
        if number and enrichment.dofs > min(most, settings.max_dofs or most):
            break
        if number and enrichment.dofs > dear and all(d.fall <= d.spare for d in demands):
            break
        fits = refits and any(_wants_fit(equation.problem, edges, local) for local, _ in estimates)
        if fits and (problem := context.fits.instead_of(space, enrichment)):
            return problem, False
        singular = np.concatenate([grading.singular(edges, local) for local, _ in estimates])
        space = grading.toward(singular, space.refined(enrichment), tuned.grading_halvings)
        context.phase(f"refining, at {enrichment.dofs:,} unknowns")
        # To confirm one pass by fluxes would cost half of a level's check.
        demands = [d for d in demands if not (d.is_checked and d.fall <= ONE_PASS)]
        if enrichment.dofs >= most or not (demands := _unmet(equation, space, demands, context)):
            break
        is_falling = max(d.fall for d in demands) < 0.9 * max(fall for _, fall in estimates)
    return space.leaf_meshes, is_stuck


def _in_least_cells(edges: DofMap) -> np.ndarray:
    """The edges of the cells that are too small to be halved."""
    of_cells = edges.of_cells[:, edges.forest.dim + 1 :]
    choices = grading.edge_choices(edges, np.bincount(of_cells.ravel(), minlength=len(edges)))
    divisible = choices.split(np.ones(len(choices.keys), dtype=bool)).vertices.vertices
    is_least = ~np.isin(edges.vertices, divisible)[of_cells].all(axis=1)
    return np.unique(of_cells[is_least])


def _reach(local: np.ndarray, least: np.ndarray) -> float:
    """The factor by which an estimate by edge can fall, if its entries ``least`` cannot."""
    stuck = local[least].sum()
    return CALIBRATION.sampling.stuck_share * local.sum() / stuck if stuck else np.inf


def _enrichment(
    space: Space, edges: DofMap, estimates: Sequence[tuple[np.ndarray, float]], theta: float
) -> Enrichment:
    """Dörfler's set for each estimate and its fall; more if that is far, or the set is tiny."""
    marks, (most, of_edges, nearly_all) = [], CALIBRATION.sampling.marked_shares
    for local, fall in estimates:
        choices = grading.edge_choices(edges, local)
        local = choices.join(local, np.empty(0))
        candidates = Candidates(choices.comm, choices.keys, choices.costs)
        few = candidates.largest(local, np.ones(len(local)), of_edges * len(local))
        bulk = doerfler(candidates, local, max(theta, min(1 - 1 / fall, most)))
        marks.append(choices.split(bulk | few & doerfler(candidates, local, nearly_all)))
    return space.enrichment(*union(marks))


def _wants_fit(problem: BoundProblem, edges: DofMap, local: np.ndarray) -> bool:
    choices = grading.edge_choices(edges, local)
    return refitting.is_wanted(problem, choices, choices.join(local, np.empty(0)))


def _is_long(edges: DofMap) -> np.ndarray:
    """Whether an edge is about as long as the longest of each of its cells."""
    trees, of_cells = edges.forest.trees, edges.of_cells[:, edges.forest.dim + 1 :]
    ends = trees.x[trees.ends[edges.vertices[of_cells]]]
    lengths = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2)
    result = np.ones(len(edges), dtype=bool)
    result[of_cells[4 * lengths < lengths.max(axis=1, keepdims=True)]] = False
    return result


def _unmet(
    equation: Equation, space: Space, demands: Sequence[Demand], context: Context
) -> list[Demand]:
    """The demands that a mesh does not meet, with their estimates on it."""
    result, comm = list[Demand](), context.comm
    if not demands:
        return result
    with PlainSolver(equation, space.leaf_meshes) as solver:
        bubbles = Bubbles(solver)
        for demand in demands:
            if demand.needs_size and solver.dofs >= CALIBRATION.estimator.tested_dofs:
                continue
            if demand.is_checked:
                estimates = full_estimates(
                    bubbles, demand.probes, comm, context.memory.allows_each
                )[0]
            else:
                estimates = quick_estimates(bubbles, demand.probes, comm)
            now = comm.bcast(demand.probes.mean(estimates.bars))
            if not now * demand.fall <= demand.start:
                fall = demand.fall * now / demand.start if 0 < demand.start < np.inf else ONE_PASS
                result.append(demand._replace(local=estimates.local, start=now, fall=fall))
    return result
