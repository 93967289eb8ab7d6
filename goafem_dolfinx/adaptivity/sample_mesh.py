"""Refining the one mesh that all samples share, in several passes on a few weighted points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity import grading, refitting
from goafem_dolfinx.adaptivity.marking import Candidates, doerfler, union
from goafem_dolfinx.adaptivity.method import Context
from goafem_dolfinx.estimators.calibrated import FEWEST
from goafem_dolfinx.galerkin.space import Enrichment, Space
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.reduced.equation import Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.mesh_error import full_estimates, quick_estimates
from goafem_dolfinx.sampling.probes import Probes

#: A mesh that suits a few points need not suit others, so new ones are drawn once the unknowns have
#: grown by this factor; but not before there are so many, since a level costs more than that mesh.
_GROWTH, _SMALL = 4, 3000
_PASSES = 24
#: A pass costs several solves, so it marks up to this share of the estimate if the error is to fall
#: far. It also marks this small share of the edges, unless fewer hold nearly all of the estimate.
_BOLD, _FEW, _ALL = 0.75, 0.02, 0.97
#: To bisect a short edge, all longer ones around must be bisected, which can cascade through a
#: mesh of flat cells. If the unknowns would grow by this factor, long edges are tried first.
_CASCADE = 2.5
#: Refinement ends once cells that are too small to be halved hold this share of the estimate.
_STUCK = 0.6
#: A pass gives about this fall. To confirm that by fluxes would cost half of a level's check.
_ONE_PASS = 2.0


class Demand(NamedTuple):
    """What one goal asks of the mesh.

    Attributes:
        probes: The points that steer the passes.
        local: The estimate by edge on the mesh as it is.
        start: The weighted mean of those points' bars there.
        fall: The factor by which that is to fall.
        is_checked: Whether bubbles mislead, so that checked estimates must steer.
        needs_size: Whether the mesh is too small for the bar to be trusted, and that is all.
    """

    probes: Probes
    local: np.ndarray
    start: float
    fall: float
    is_checked: bool
    needs_size: bool


def refined(
    equation: Equation,
    leaf_meshes: LeafMeshes,
    demands: Sequence[Demand],
    context: Context,
    refits: bool,
) -> tuple[LeafMeshes | BoundProblem, bool]:
    """A finer mesh, or the problem on a finer fit if it ``refits``. Collective.

    With it comes whether that is the end: most of what is left lies in cells of the least size.
    """
    settings, comm, space = context.settings, context.comm, equation.space(leaf_meshes)
    most = max(_GROWTH * int(space.dofs[0]), _SMALL)
    is_falling, is_stuck = True, False
    for number in range(_PASSES):
        edges = DofMap(space.leaf_meshes, 2)
        estimates = [(comm.bcast(demand.local), demand.fall) for demand in demands]
        estimates = [(local, min(fall, _reach(edges, local))) for local, fall in estimates]
        if is_stuck := not (estimates := [(local, fall) for local, fall in estimates if fall > 1]):
            break
        enrichment = _enrichment(space, edges, estimates, settings.theta)
        if is_falling and enrichment.dofs > _CASCADE * space.dofs[0]:
            long = [(local * _is_long(edges), fall) for local, fall in estimates]
            enrichment = _enrichment(space, edges, long, settings.theta)
        if is_stuck := not enrichment.vertices.vertices.size:
            break
        if number and enrichment.dofs > min(most, settings.max_dofs or most):
            break
        fits = refits and any(_wants_fit(equation.problem, edges, local) for local, _ in estimates)
        if fits and (problem := context.fits.instead_of(space, enrichment)):
            return problem, False
        singular = np.concatenate([grading.singular(edges, local) for local, _ in estimates])
        space = grading.toward(singular, space.refined(enrichment))
        context.phase(f"refining, at {enrichment.dofs:,} unknowns")
        demands = [d for d in demands if not (d.is_checked and d.fall <= _ONE_PASS)]
        if enrichment.dofs >= most or not (demands := _left(equation, space, demands, context)):
            break
        is_falling = max(d.fall for d in demands) < 0.9 * max(fall for _, fall in estimates)
    return space.leaf_meshes, is_stuck


def _reach(edges: DofMap, local: np.ndarray) -> float:
    """The factor by which an estimate by edge can fall, given that some cells are too small."""
    own = edges.of_cells[:, edges.forest.dim + 1 :]
    choices = grading.edge_choices(edges, np.bincount(own.ravel(), minlength=len(edges)))
    divisible = choices.split(np.ones(len(choices.keys), dtype=bool)).vertices.vertices
    is_least = ~np.isin(edges.vertices, divisible)[own].all(axis=1)
    stuck = local[np.unique(own[is_least])].sum()
    return _STUCK * local.sum() / stuck if stuck else np.inf


def _enrichment(
    space: Space, edges: DofMap, estimates: Sequence[tuple[np.ndarray, float]], theta: float
) -> Enrichment:
    """Dörfler's set for each estimate and its fall; more if that is far, or the set is tiny."""
    marks = []
    for local, fall in estimates:
        choices = grading.edge_choices(edges, local)
        local = choices.join(local, np.empty(0))
        candidates = Candidates(choices.comm, choices.keys, choices.costs)
        few = candidates.largest(local, np.ones(len(local)), _FEW * len(local))
        bulk = doerfler(candidates, local, max(theta, min(1 - 1 / fall, _BOLD)))
        marks.append(choices.split(bulk | few & doerfler(candidates, local, _ALL)))
    return space.enrichment(*union(marks))


def _wants_fit(problem: BoundProblem, edges: DofMap, local: np.ndarray) -> bool:
    choices = grading.edge_choices(edges, local)
    return refitting.is_wanted(problem, choices, choices.join(local, np.empty(0)))


def _is_long(edges: DofMap) -> np.ndarray:
    """Whether an edge is about as long as the longest of each of its cells."""
    trees, own = edges.forest.trees, edges.of_cells[:, edges.forest.dim + 1 :]
    lengths = np.linalg.norm(np.diff(trees.x[trees.ends[edges.vertices[own]]], axis=2), axis=3)[
        ..., 0
    ]
    result = np.ones(len(edges), dtype=bool)
    result[own[4 * lengths < lengths.max(axis=1, keepdims=True)]] = False
    return result


def _left(
    equation: Equation, space: Space, demands: Sequence[Demand], context: Context
) -> list[Demand]:
    """The demands that a mesh does not meet, with their estimates on it."""
    result, comm = list[Demand](), context.comm
    if not demands:
        return result
    with PlainSolver(equation, space.leaf_meshes) as solver:
        bubbles = Bubbles(solver)
        for demand in demands:
            if demand.needs_size and solver.dofs >= FEWEST:
                continue
            if demand.is_checked:
                found = full_estimates(solver, demand.probes, comm, context.memory.allows_each)[0]
            else:
                found = quick_estimates(bubbles, demand.probes, comm)
            now = comm.bcast(demand.probes.mean(found.bars))
            if not now * demand.fall <= demand.start:
                fall = demand.fall * now / demand.start if 0 < demand.start < np.inf else 2.0
                result.append(demand._replace(local=found.local, start=now, fall=fall))
    return result
