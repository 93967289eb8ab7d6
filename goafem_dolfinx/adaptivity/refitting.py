"""When a run leaves its meshes for a finer fit to the curved interfaces of its data.

Bisection brings down the error at such an interface like the size of the cells, and a new fit like
its square. But a fit starts all indices anew, and so must wait until refinement costs as much. The
rule looks at neither the tolerance nor a limit, so a resumed run takes the same path.
"""

import math

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.indicators import Choices
from goafem_dolfinx.galerkin.space import Enrichment, Space
from goafem_dolfinx.meshes.notices import notify
from goafem_dolfinx.problem.binding import rebind
from goafem_dolfinx.problem.bound import BoundProblem

#: The user is told if no fit has fewer than so many cells, and so many times the least it may.
_MANY, _OUT_OF_REACH = 40_000, 6.0


def is_wanted(problem: BoundProblem, choices: Choices, local: np.ndarray) -> bool:
    """Whether much of an estimate lies on cells that hold a curved interface. Collective."""
    if (curves := problem.curves) is None:
        return False
    dofmap, near = choices.dofmap, np.zeros(len(choices.dofmap))
    near[dofmap.of_cells[curves.crossed(dofmap.leaf_meshes)]] = 1.0
    weights = choices.join(dofmap.combine(near) > 0, np.zeros(len(choices.details)))
    return choices.sum(weights * local) > CALIBRATION.loop.fit_fraction * choices.sum(local)


class Fits:
    """Finds the fits of one run, and says once if they are out of reach."""

    def __init__(self) -> None:
        self._told = False

    def instead_of(self, space: Space, enrichment: Enrichment) -> BoundProblem | None:
        """The problem on a finer fit, if there is one that beats an enrichment. Collective."""
        problem, dofs = space.discretisation.problem, int(space.dofs.sum())
        assert problem.curves is not None
        tuned = CALIBRATION.loop
        mesh, count = problem.mesh, len(space.indices) + len(enrichment.indices)
        per_cell = count * space.dofmap.degree**mesh.dim / math.factorial(mesh.dim)
        least = max(tuned.fit_growth * len(mesh.cells), tuned.fit_least_dofs * dofs / per_cell)
        most = tuned.fit_allowance * (enrichment.dofs - dofs) / (per_cell + tuned.fit_cell_cost)
        if least <= most and (finer := problem.curves.finer(least, most)):
            return rebind(problem.curves, finer)
        if not self._told and most > max(_MANY, _OUT_OF_REACH * least):
            self._told = True
            notify(
                problem.curves.given.comm,
                "mesh: much of the error lies where the data jump across a curved interface, and "
                f"fitting the mesh to that would take over {most:,.0f} cells. The run may be slow. "
                "Give a mesh that follows the interface, with a material on each side.",
            )
        return None
