"""When a run leaves its meshes for a finer fit to the curved interfaces of its data.

Bisection brings down the error at such an interface like the size of the cells, and a new fit like
its square. But a fit starts all indices anew, and so must wait until refinement costs as much. The
rule looks at neither the tolerance nor a limit, so a resumed run takes the same path.
"""

import math

import numpy as np

from goafem_dolfinx.estimators.indicators import Estimate
from goafem_dolfinx.galerkin.space import Enrichment, Space
from goafem_dolfinx.problem.binding import BoundProblem, rebind

#: The interfaces must hold this share of a goal's estimate.
_DOMINANT = 0.5
#: The fit may have this many times the unknowns that refinement would add. Those are few where
#: the error sits in one spot, which no fit would cure.
_WORTH = 4.0
#: An initial cell costs as much as this many unknowns, before it has any.
_SETUP = 0.5
#: It has at least this many times the cells of the last fit, and this share of the unknowns.
_FINER, _SHARE = 2.0, 0.125


def is_wanted(space: Space, estimate: Estimate) -> bool:
    """Whether most of an estimate lies on cells that hold a curved interface. Collective."""
    if (curves := space.discretisation.problem.curves) is None:
        return False
    choices, points = estimate.choices, estimate.choices.points
    near = np.zeros(len(points))
    near[points.of_cells[curves.crossed(points.cuts)]] = 1.0
    weights = choices.join(points.combine(near) > 0, np.zeros(len(choices.details)))
    return choices.sum(weights * estimate.local) > _DOMINANT * choices.sum(estimate.local)


def refitted(space: Space, enrichment: Enrichment) -> BoundProblem | None:
    """The problem on a finer fit, if there is one that beats an enrichment. Collective."""
    problem, dofs = space.discretisation.problem, int(space.dofs.sum())
    assert problem.curves is not None
    mesh, count = problem.mesh, len(space.indices) + len(enrichment.indices)
    per_cell = count * space.points.degree**mesh.dim / math.factorial(mesh.dim)
    least = max(_FINER * len(mesh.cells), _SHARE * dofs / per_cell)
    most = _WORTH * (enrichment.dofs - dofs) / (per_cell + _SETUP)
    finer = problem.curves.finer(least, most) if least <= most else None
    return rebind(problem.curves, finer) if finer else None
