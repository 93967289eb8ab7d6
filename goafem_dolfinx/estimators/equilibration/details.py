"""The check of the detail indices. The largest get fluxes, and stand in for the others."""

from collections.abc import Callable

import numpy as np

from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.estimators.details import ParametricError
from goafem_dolfinx.estimators.equilibration.mixed import Equilibrium, copies_at_once
from goafem_dolfinx.estimators.equilibration.shares import shares_of
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.shares import (
    COLUMNS,
    DUAL,
    PRIMAL,
    SIGNED,
    UNRESOLVED,
    UNRESOLVED_PRIMAL,
    UNSIGNED,
)
from goafem_dolfinx.galerkin.flux import Flux, tested
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.solvers.primal_dual import Solution

_MOST = 16
#: The share of a product of norms that the calibrated weights allow to be missed.
_ALLOWED = 0.2


def checked_details(
    solution: Solution,
    parametric: ParametricError,
    initial: InitialProblem,
    equilibrate: Callable[[Space, np.ndarray], Equilibrium],
) -> np.ndarray:
    """The details' shares, raised where fluxes show them to be too small. Collective."""
    old, discretisation = parametric.shares, solution.space.discretisation
    count = min(len(old), _MOST, 2 + len(solution.space.indices) // 4)
    sizes = old[:, [PRIMAL, DUAL]] / np.maximum(old[:, [PRIMAL, DUAL]].sum(axis=0), 1e-300)
    merits = (sizes[:, 0] + np.sqrt(sizes.prod(axis=1))).round(9)
    chosen, new = np.argsort(-merits, kind="stable")[:count], np.zeros((count, COLUMNS))
    step = copies_at_once(len(discretisation.forest.mesh.cells))
    for start in range(0, count, step):
        indices = parametric.details[chosen[start : start + step]]
        test = Space(discretisation, indices, initial.dofmap.repeated(len(indices)))
        by_cell = shares_of(equilibrate(test, _errors(solution, test, initial)), test)
        new[start : start + step] = by_cell.reshape(len(indices), -1, COLUMNS).sum(axis=1)
    new = total(discretisation.comm, new)
    new[:, UNRESOLVED] += np.abs(new[:, SIGNED]) - np.abs(old[chosen, SIGNED])
    new[:, UNRESOLVED] -= _ALLOWED * old[chosen, UNSIGNED]

    result = old.copy()
    for column, size in (
        (PRIMAL, old[:, PRIMAL]),
        (DUAL, old[:, DUAL]),
        (UNRESOLVED_PRIMAL, old[:, PRIMAL]),
        (UNRESOLVED, old[:, UNSIGNED] + old[:, UNRESOLVED]),
    ):
        excess = (new[:, column] - old[chosen, column]).clip(min=0.0)
        if size[chosen].sum() > 0:
            result[:, column] += size * (excess.sum() / size[chosen].sum())
        result[chosen, column] = old[chosen, column] + excess
    return result


def _errors(solution: Solution, test: Space, initial: InitialProblem) -> np.ndarray:
    """The quadratic solutions for the residuals of some details, at their points. Collective."""
    space, fluxes = solution.space, []
    for term, derivative in zip(space.discretisation.operator, solution.derivatives, strict=True):
        fluxes.append(Flux.on(test.dofmap, term.derivative, 2))
        fluxes[-1].add_term(term, test.indices, space.indices, derivative)
    residuals = solution.tested(test) - tested(space, fluxes, test.dofmap)
    own = initial.solve(initial.deal(residuals, slice(0, len(test.indices)))[1])
    return initial.everywhere(own)[:, initial.dofmap.carriers].reshape(-1, 2)
