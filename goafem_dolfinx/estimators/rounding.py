"""What rounding and the linear solver leave in a goal, and when the goal is zero beside that.

The dual solution gives their first-order effect. It vanishes where the goal is flat, as a variance
of zero is, so each quantity's own noise is also put through the goal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.parametric import ParametricError
from goafem_dolfinx.goals.directions import Direction
from goafem_dolfinx.goals.expanded import ROUNDING
from goafem_dolfinx.solvers.primal_dual import Solution


class RoundingErrors(NamedTuple):
    """Errors of a goal that no mesh or polynomial is to blame for."""

    rounding: float
    unsolved: float  #: What a more exact solve would remove, beyond the first order.
    negligible: float  #: A goal and a bar that are both below this are zero, to rounding.


def negligible(value: float, rounding: float, response: Callable[[float], float]) -> float:
    """The size under which a goal and its bar are zero, to rounding.

    Args:
        value: The goal.
        rounding: Its rounding error.
        response: Gives what the goal changes by if its quantities do by some fraction of their
            scales. Those scales must not grow with a constant that is added to u.
    """
    if not abs(value) <= rounding:
        return 0.0
    near, faint = CALIBRATION.estimator.near_rounding, CALIBRATION.estimator.faint_fraction
    return min(near * rounding, response(faint), faint * response(1.0))


def rounding_errors(
    solution: Solution, directions: Sequence[Direction], parametric: ParametricError
) -> RoundingErrors:
    """The rounding errors of the goal, or without one of the squared energy. Collective."""
    goal, norm, size = solution.goal, solution.gradient_norms[0], solution.size
    if goal is None:
        return RoundingErrors(solution.rounding + ROUNDING * solution.value**2, 0.0, 0.0)
    rounding = solution.rounding + ROUNDING * abs(goal.value) * bool(directions)
    # The dual of a quantity vanishes where u is given. What u varies by is its scale there.
    variation = _variation(solution)
    size = max(size, variation * goal.rounding / ROUNDING)
    scales, unsolved, least = [], 0.0, ROUNDING * max(norm, solution.noise)
    for direction, (dual, *_) in zip(directions, parametric.changes, strict=True):
        part = goal.parts[direction.quantity]
        scale = max(norm * dual.gradient_norm, part.size * (1.0 if part.is_flow else variation))
        errors = part.rounding + ROUNDING * scale + dual.norm * min(solution.unsolved, least)
        rounding += direction.blurred(*errors)
        scales.append(scale)
        if solution.unsolved > least:
            unsolved += direction.blurred(*np.full(2, dual.norm * solution.unsolved))

    def response(part: float) -> float:
        curved = [d.response(part * scale) for d, scale in zip(directions, scales, strict=True)]
        # The derivative of a probability says nothing of how far it can move.
        return max([*curved, 0.0 if any(d.has_steps for d in directions) else part * size])

    result = RoundingErrors(rounding, unsolved, negligible(solution.value, rounding, response))
    return solution.space.discretisation.comm.bcast(result)


def _variation(solution: Solution) -> float:
    """The range of the mean of u, as a fraction of its largest size. Collective."""
    mean = solution.values[solution.space.dofmap.meshes == 0, 0]
    ends = np.array([mean.max(initial=-np.inf), -mean.min(initial=np.inf)])
    ends = total(solution.space.discretisation.comm, ends, MPI.MAX)
    return float(ends.sum() / (np.abs(ends).max() or 1.0))
