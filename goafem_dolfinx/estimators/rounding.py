"""What rounding and the linear solver leave in a goal, and when the goal is zero beside that.

The dual solution gives their first-order effect. It vanishes where the goal is flat, as a variance
of zero is, so each quantity's own noise is also put through the goal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.solvers.primal_dual import Solution

#: A bar is all rounding within this factor of the estimate of that.
_NEAR = 10.0
#: Rounding is no reason to call a goal zero unless it is below this share of the goal's scale.
_FAINT = 1e-6


class Noise(NamedTuple):
    """Errors of a goal that no mesh or polynomial is to blame for."""

    rounding: float
    unsolved: float  #: What a more exact solve would remove, beyond the first order.
    negligible: float  #: A goal and a bar that are both below this are zero, to rounding.


def negligible(value: float, rounding: float, response: Callable[[float], float]) -> float:
    """The size under which a goal and its bar are zero, to rounding.

    Args:
        value: The goal.
        rounding: Its rounding error.
        response: Gives what the goal changes by if its quantities do by some share of their
            scales. Those scales must not grow with a constant that is added to u.
    """
    if not abs(value) <= rounding:
        return 0.0
    return min(_NEAR * rounding, response(_FAINT), _FAINT * response(1.0))


def noise_of(
    solution: Solution, directions: Sequence[Direction], parametric: ParametricError
) -> Noise:
    """That of the goal, or of the squared energy. Collective."""
    goal, norm, size = solution.goal, solution.gradient_norms[0], solution.size
    if goal is None:
        return Noise(solution.rounding + ROUNDING * solution.value**2, 0.0, 0.0)
    rounding = solution.rounding + ROUNDING * abs(goal.value) * bool(directions)
    # The dual of a quantity vanishes where u is given. What u varies by is its scale there.
    variation = _variation(solution)
    size = max(size, variation * goal.rounding / ROUNDING)
    scales, unsolved, least = [], 0.0, ROUNDING * max(norm, solution.noise)
    for k, direction in enumerate(directions):
        part, dual = goal.parts[direction.quantity], float(np.linalg.norm(parametric.norms[k]))
        own = part.size * (1.0 if part.is_flow else variation)
        scales.append(max(norm * parametric.gradient_norms[k], own))
        errors = part.rounding + ROUNDING * scales[-1] + dual * min(solution.unsolved, least)
        rounding += direction.blurred(*errors)
        if solution.unsolved > least:
            unsolved += direction.blurred(*np.full(2, dual * solution.unsolved))

    def response(share: float) -> float:
        curved = [d.response(share * scale) for d, scale in zip(directions, scales, strict=True)]
        # The slope of a probability says nothing of how far it can move.
        return max([*curved, 0.0 if any(d.has_switches for d in directions) else share * size])

    found = Noise(rounding, unsolved, negligible(solution.value, rounding, response))
    return solution.space.discretisation.comm.bcast(found)


def _variation(solution: Solution) -> float:
    """The range of the mean of u, as a share of its largest size. Collective."""
    mean = solution.values[solution.space.dofmap.meshes == 0, 0]
    ends = np.array([mean.max(initial=-np.inf), -mean.min(initial=np.inf)])
    ends = total(solution.space.discretisation.comm, ends, MPI.MAX)
    return float(ends.sum() / (np.abs(ends).max() or 1.0))
