"""The detail indices, which are inactive neighbours of active ones, and their residuals."""

import numpy as np

from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.galerkin.flux import Flux, tested
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.galerkin.variables import leading
from goafem_dolfinx.solvers.primal_dual import Solution

#: A load's coefficients below this fraction of its norm are left to rounding.
_LOADED = 1e-10


def choose_details(space: Space, new_parameters: int) -> tuple[Indices, np.ndarray]:
    """The default estimator's details, and the inactive parameters m whose only detail is e_m.

    As in the paper's (9), the first ``new_parameters`` inactive parameters get every nu + e_m. So
    do the logarithmic ones, and those in another term than the diffusion. Whatever the source has
    is a detail too, but not in a logarithmic parameter, where the operator's own high degrees
    would mostly cancel it.

    Under smooth exponents, which are often many, a detail needs all its parents in those to be
    active, or its residual would mostly be theirs. Zones do not allow that saving: the mixed
    degrees of two zones in series can be far larger than the pure ones below them. Collective at
    first use.
    """
    discretisation, active = space.discretisation, space.indices
    operator, field = discretisation.operator, discretisation.field
    everything = np.arange(discretisation.horizon(active))
    inactive = np.setdiff1d(everything, active.parameters)[new_parameters:]
    inactive = np.setdiff1d(inactive, [*operator.lower_parameters, *operator.logarithmic])
    inactive = inactive[: 0 if field.is_lognormal else None]
    details = field.details(active, np.setdiff1d(everything, inactive))
    smooth = np.array([m for m in field.exponential if field.exponent(m).per_cell is None])
    if len(smooth):
        parents = active.find(details.keys[:, None] - Indices.units(smooth).keys)
        raised = details.padded(smooth[-1] + 1)[:, smooth] > 0
        details = details[~(raised & (parents < 0)).any(axis=1)]
    details = details.joined(Indices.units(inactive))
    for _, variable in discretisation.sources:
        loaded = leading(variable, _LOADED)
        degrees = loaded.padded(operator.logarithmic.max(initial=0) + 1)[:, operator.logarithmic]
        details = details.joined(loaded[~degrees.any(axis=1)])
    return details[active.find(details.keys) < 0], inactive


def detail_residuals(solution: Solution, test: Space) -> np.ndarray:
    """This rank's part of B(w - w_h, φ P_nu), for w = u and z and a basis φ P_nu. Collective."""
    space, fluxes = solution.space, []
    for term, derivative in zip(space.discretisation.operator, solution.derivatives, strict=True):
        fluxes.append(Flux.on(test.dofmap, term.derivative, 2))
        fluxes[-1].add_term(term, test.indices, space.indices, derivative)
    return solution.tested(test) - tested(space, fluxes, test.dofmap)
