"""Refining the one mesh that all samples share, in several passes on a few weighted points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.adaptivity import refitting
from goafem_dolfinx.adaptivity.marking import Candidates, doerfler, union
from goafem_dolfinx.adaptivity.method import Context
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.calibrated import FEWEST
from goafem_dolfinx.estimators.indicators import Choices
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.meshes.cuts import Cuts
from goafem_dolfinx.meshes.points import Points
from goafem_dolfinx.problem.binding import BoundProblem
from goafem_dolfinx.reduced.equation import MEAN, Equation
from goafem_dolfinx.reduced.plain import PlainSolver
from goafem_dolfinx.sampling.bubbles import Bubbles
from goafem_dolfinx.sampling.mesh_error import Probes, full_estimates, quick_estimates

#: A mesh that suits a few points need not suit others, so new ones are drawn once the unknowns have
#: grown by this factor; but not before there are so many, since a level costs more than that mesh.
_GROWTH, _SMALL = 4, 3000
_PASSES = 24
_NONE = Indices.of([])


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
    equation: Equation, cuts: Cuts, demands: Sequence[Demand], context: Context, refits: bool
) -> Cuts | BoundProblem:
    """A finer mesh, or the problem on a finer fit if it ``refits``. Collective.

    It is the same mesh if nothing can be refined.
    """
    settings, comm, space = context.settings, context.comm, equation.space(cuts)
    most = max(_GROWTH * int(space.dofs[0]), _SMALL)
    for number in range(_PASSES):
        marks, wants_fit, edges = [], False, Points(space.cuts, 2)
        for demand in demands:
            local = comm.bcast(demand.local)
            choices = Choices(edges, local > 0, MEAN, _NONE, 1)
            local = choices.join(local, np.empty(0))
            candidates = Candidates(choices.comm, choices.keys, choices.costs)
            marks.append(choices.split(doerfler(candidates, local, settings.theta)))
            wants_fit |= refitting.is_wanted(equation.problem, choices, local)
        enrichment = space.enrichment(*union(marks))
        if not any(own.size for own in marks):
            break
        if number and enrichment.dofs > min(most, settings.max_dofs or most):
            break
        if refits and wants_fit and (problem := context.fits.instead_of(space, enrichment)):
            return problem
        space = space.refined(enrichment)
        context.phase(f"refining, at {enrichment.dofs:,} unknowns")
        if enrichment.dofs >= most or not (demands := _left(equation, space, demands, context)):
            break
    return space.cuts


def _left(
    equation: Equation, space: Space, demands: Sequence[Demand], context: Context
) -> list[Demand]:
    """The demands that a mesh does not meet, with their estimates on it."""
    result, comm = [], context.comm
    with PlainSolver(equation, space.cuts) as solver:
        bubbles = Bubbles(solver)
        for demand in demands:
            if demand.needs_size and solver.dofs >= FEWEST:
                continue
            if demand.is_checked:
                found = full_estimates(solver, demand.probes, comm, context.memory.allows_each)[0]
            else:
                found = quick_estimates(bubbles, demand.probes, comm)
            if comm.bcast(demand.probes.mean(found.bars) * demand.fall > demand.start):
                result.append(demand._replace(local=found.local))
    return result
