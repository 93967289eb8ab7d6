"""The check of the detail indices. The largest get fluxes, and stand in for the others."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.details import detail_residuals
from goafem_dolfinx.estimators.equilibration.bounds import flux_terms
from goafem_dolfinx.estimators.equilibration.mixed import Equilibrium, copies_at_once
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.parametric import ParametricError
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.solvers.primal_dual import Solution


def checked_details(
    solution: Solution,
    parametric: ParametricError,
    initial: InitialProblem,
    equilibrate: Callable[[Space, np.ndarray], Equilibrium],
) -> BarTerms:
    """The details' terms, raised where fluxes show them to be too small. Collective."""
    terms, c = parametric.terms, CALIBRATION.estimator
    if not len(parametric.details):
        return terms
    primal, dual = (t / max(t.sum(), 1e-300) for t in (terms.primal2, terms.dual2))
    order = np.argsort(-(primal + np.sqrt(primal * dual)).round(9), kind="stable")
    fewest, most, indices_for_each = c.checked_details
    chosen = order[: min(most, fewest + len(solution.space.indices) // indices_for_each)]
    parts, step = [], copies_at_once(len(initial.stiffness.volumes))
    for start in range(0, len(chosen), step):
        indices = parametric.details[chosen[start : start + step]]
        test = Space(solution.space.discretisation, indices, initial.dofmap.repeated(len(indices)))
        residuals = initial.deal(detail_residuals(solution, test), slice(0, len(indices)))[1]
        errors = initial.everywhere(initial.solve(residuals))[:, initial.dofmap.carriers]
        parts.append(flux_terms(equilibrate(test, errors.reshape(-1, 2)), test).by_index(test))
    checked, old = BarTerms.joined(parts), terms[chosen]

    def raised(term: np.ndarray, new: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The chosen details get their own excess, and the others as much for their size."""
        excess, whole = (new - term[chosen]).clip(min=0.0), sizes[chosen].sum()
        additions = sizes * (excess.sum() / whole if whole > 0 else 0.0)
        additions[chosen] = excess
        return term + additions

    # The signed term's weight above one already allows for that much of the unsigned one.
    allowed = np.abs(old.signed) + (c.signed_weight - 1) * old.unsigned
    unresolved = np.abs(checked.signed) + checked.unresolved - allowed
    hidden2 = raised(terms.unresolved_primal2, checked.unresolved_primal2, terms.primal2)
    return replace(
        terms,
        primal2=raised(terms.primal2, checked.primal2, terms.primal2),
        dual2=raised(terms.dual2, checked.dual2, terms.dual2),
        unresolved=raised(terms.unresolved, unresolved, terms.unsigned + terms.unresolved),
        unresolved_primal2=hidden2,
    )
