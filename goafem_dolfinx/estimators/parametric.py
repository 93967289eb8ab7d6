"""The parametric error: that of all inactive indices, to the end of an infinite expansion.

Each detail index is solved for on the initial mesh (``detail_solver.py``), or gets a bound if it is
small (``screening.py``). One detail stands for each inactive parameter (``inactive.py``).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.chaos.expansion import Expansion
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.amplification import Gains, StrengthClasses
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.detail_solver import DetailSolver, DetailSums
from goafem_dolfinx.estimators.details import choose_details
from goafem_dolfinx.estimators.inactive import InactiveParameters
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.initial_duals import InitialDual
from goafem_dolfinx.estimators.screening import solved_or_bounded
from goafem_dolfinx.galerkin.loads import Load
from goafem_dolfinx.solvers.primal_dual import Solution


class QuantityChanges(NamedTuple):
    """What each detail's error changes in one quantity."""

    dual: InitialDual
    direct: np.ndarray  #: The signed change of the quantity's coefficient at that detail.
    indirect: np.ndarray  #: The size of the changes in its other coefficients.
    represented: np.ndarray  #: For an inactive e_m, the size of the changes at all other nu + e_m.


class ParametricError(NamedTuple):
    """The errors of u and z at the detail indices. The same on every rank."""

    details: Indices
    terms: BarTerms  #: By detail, with the factor E[ā / a] for the modes.
    tail: np.ndarray  #: By detail, the factor by which it answers for the infinite tail too.
    gains: Gains  #: By detail, the modes' whole factors.
    excess: Gains  #: By detail, what the terms still lack of those.
    changes: list[QuantityChanges]
    by_class: np.ndarray  #: The fraction of u's squared error in each strength class.
    by_cell: np.ndarray  #: The fraction in each initial cell.
    profile: np.ndarray  #: By initial cell, the means of e² and |grad e|², for an energy of one.
    vertices: int  #: The free vertices of the initial mesh, which a new index would get.

    def amplified_terms(self) -> BarTerms:
        """The terms as the bar counts them: with the tail, and the modes' whole gains."""
        return self.terms.map(lambda term: self.tail * term).amplified(*self.excess)


def parametric_error(
    solution: Solution,
    initial: InitialProblem,
    new_parameters: int,
    quantities: Sequence[tuple[Load, Expansion | None]],
) -> ParametricError:
    """Estimate the errors at the details of ``choose_details``. Collective.

    For each of the ``quantities`` whose changes are wanted, give the derivative of its mean, and
    any terms that its expansion has omitted.
    """
    space, stiffness = solution.space, initial.stiffness
    details, parameters = choose_details(space, new_parameters)
    inactive = InactiveParameters(solution, parameters, initial) if len(parameters) else None
    duals = [InitialDual.of(load, space, initial) for load, _ in quantities]
    solver = DetailSolver(solution, initial, details, inactive, duals)
    units = details.find(Indices.units(parameters).keys)
    sums, tail = solver.zeros(), np.ones(len(details))
    represented = np.zeros((len(duals), len(details)))
    if inactive:
        sums, tail[units] = _inactive_sums(solver, inactive, units), inactive.tail_factors()
        represented[:, units] = inactive.changes(duals)
    sums = solver.total(solved_or_bounded(solver, sums))

    changes = [
        QuantityChanges(
            duals[k],
            sums.direct[k] + (omitted.at(details) if omitted else 0.0),
            sums.indirect[k] * np.sqrt(tail),
            represented[k],
        )
        for k, (_, omitted) in enumerate(quantities)
    ]
    classes = StrengthClasses.of(space.discretisation)
    gains, excess = _gains(classes, details, sums.by_class, inactive, units)
    by_class, by_cell = sums.by_class[..., 0].sum(axis=0) + 1e-300, sums.primal2 + 1e-300
    gradients2 = sums.primal2 / (stiffness.means * stiffness.volumes)
    return ParametricError(
        details,
        sums.terms,
        tail,
        gains,
        excess,
        changes,
        by_class=by_class / by_class.sum(),
        by_cell=by_cell / by_cell.sum(),
        profile=np.column_stack([sums.values2, gradients2]) / by_class.sum(),
        vertices=initial.vertices,
    )


def _inactive_sums(
    solver: DetailSolver, inactive: InactiveParameters, units: np.ndarray
) -> DetailSums:
    """What counts by its norm at the details e_m of inactive parameters, at positions ``units``."""
    of_mean, of_others = map(solver.unresolved_terms, (inactive.of_mean, inactive.of_others))
    # The other indices do not change a quantity at e_m, but at their own nu + e_m.
    terms = replace(of_mean + of_others, unresolved_primal2=of_mean.unresolved_primal2)
    return solver.sums(units, terms, [inactive.of_mean + inactive.of_others])


def _gains(
    classes: StrengthClasses,
    details: Indices,
    energies: np.ndarray,
    inactive: InactiveParameters | None,
    units: np.ndarray,
) -> tuple[Gains, Gains]:
    """Each detail's gains and their excess, as means over the classes with its ``energies``."""
    members = sum(classes.members[1:], classes.members[0])
    counted = classes.amplification @ members / members.sum(axis=0)
    by_class = np.maximum(counted, classes.gains(details, energies, coupled=False))
    table = np.repeat(by_class[:, None], len(details), axis=1)
    if inactive:
        table[:, units] = np.maximum(by_class, inactive.gains(classes))[:, None]
    inverse, squared = table

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sums, ones = weights.sum(axis=1), np.ones(len(details))
        return np.divide((values * weights).sum(axis=1), sums, out=ones, where=sums > 0)

    primal2, products = energies[..., 0], np.sqrt(energies.prod(axis=2))
    gains = Gains(mean(inverse, primal2), mean(squared, primal2))
    of_products = mean(inverse, products) / mean(counted, products)
    return gains, Gains(of_products, gains.inverse_squared / mean(counted, primal2))
