"""A maximum or a minimum of u, checked and tied to the initial mesh."""

from dataclasses import dataclass

import numpy as np

from goafem_dolfinx._support.errors import InputError
from goafem_dolfinx._support.names import brief, folded
from goafem_dolfinx._support.parallel import together
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.goals.integrand_binding import bind_window
from goafem_dolfinx.goals.singular import require_bounded
from goafem_dolfinx.problem.bound import BoundProblem
from goafem_dolfinx.problem.quantities import Extreme


@dataclass(frozen=True, eq=False)
class BoundExtreme:
    """``sign`` times the maximum of ``sign`` times u.

    Attributes:
        sign: 1 for the maximum, and -1 for the minimum.
        window: The indicator function of the region.
        facets: The boundary facets to take it over, or None for the region.
    """

    sign: float
    window: CoefficientFunction
    facets: np.ndarray | None


def bind_extreme(quantity: Extreme, problem: BoundProblem) -> BoundExtreme:
    """Check a maximum or a minimum, and resolve its names. Collective."""
    key = f"goal.{'maximum' if quantity.sign > 0 else 'minimum'}"
    if folded(quantity.of) != "u":
        raise InputError(
            f'{key}: give "u", not {brief(quantity.of)}. Name a place under region or boundary, '
            "and give a function of the extreme as a transform."
        )
    window, facets = bind_window(quantity.region, quantity.boundary, problem.mesh)
    with together(problem.mesh.comm):
        require_bounded(quantity.sign, window, facets, problem, key)
    return BoundExtreme(quantity.sign, window, facets)
