"""The errors of detail indices on the initial mesh, summed in each way that an estimate needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from goafem_dolfinx._support.jit import kernel, unsigned
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import Indices
from goafem_dolfinx.estimators.amplification import StrengthClasses
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.bubbles import summed
from goafem_dolfinx.estimators.cell_terms import resolved_terms, unresolved_terms
from goafem_dolfinx.estimators.inactive import InactiveParameters
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.estimators.initial_duals import InitialDual
from goafem_dolfinx.galerkin.flux import Flux, tested
from goafem_dolfinx.galerkin.space import Space
from goafem_dolfinx.solvers.primal_dual import Solution


@dataclass(frozen=True, eq=False)
class DetailSums:
    """This rank's part of some details' errors e and f. Other details have zeros."""

    terms: BarTerms  #: By detail.
    by_class: np.ndarray  #: |e|² and |f|², shape (details, strength classes, 2).
    direct: np.ndarray  #: As in ``QuantityChanges``, with a row for each quantity.
    indirect: np.ndarray  #: As in ``QuantityChanges``, with a row for each quantity.
    primal2: np.ndarray  #: By initial cell, |e|² of all details.
    values2: np.ndarray  #: By initial cell, the mean of e² of all details.

    def __add__(self, other: "DetailSums") -> "DetailSums":
        return DetailSums(*(mine + getattr(other, name) for name, mine in vars(self).items()))


class DetailSolver:
    """Solves A(e, v) = B(w - w_h, v P_nu) for w = u and z, with quadratic e and v. Collective.

    That is the paper's (19b), one degree up. What those v cannot see of the flux counts by norm.

    Attributes:
        couplings: For each term, the entries of its G_m between details and active indices.
        inactive_couplings: The diffusion's entries between the mean and an inactive parameter's
            detail, which ``couplings`` leaves out.
    """

    def __init__(
        self,
        solution: Solution,
        initial: InitialProblem,
        details: Indices,
        inactive: InactiveParameters | None,
        duals: Sequence[InitialDual],
    ) -> None:
        self.solution, self.initial, self.details = solution, initial, details
        self._inactive, space = inactive, solution.space
        discretisation, stiffness = space.discretisation, initial.stiffness
        first, *lower = (term.couplings(details, space.indices) for term in discretisation.operator)
        # A load with a product of parameters makes details nu + e_m, which are coupled as usual.
        apart = np.isin(first.parameter, inactive.parameters if inactive else [])
        apart &= first.trial == 0
        self.couplings, self.inactive_couplings = [first.take(~apart), *lower], first.take(apart)

        self._classes = StrengthClasses.of(discretisation)
        curvature = solution.goal.curvature if solution.goal else None
        self._curvature = None if curvature is None else initial.everywhere(curvature)
        cells = discretisation.forest.partition.cells
        self._owned = slice(cells[0], cells[-1] + 1) if len(cells) else slice(0, 0)
        self.duals = np.reshape([dual.values for dual in duals], (len(duals), len(initial.free)))
        # A dual varies with y by about std(a) / ā times itself, and a detail's error meets that.
        norms = np.reshape([dual.norms for dual in duals], (len(duals), len(stiffness.volumes)))
        self._variations = norms * np.sqrt(discretisation.field.variation)

    def zeros(self) -> DetailSums:
        """The sums of no details."""
        count, (cells, classes) = len(self.details), self._classes.members[0].shape
        terms, by_class = BarTerms.of(signed=np.zeros(count)), np.zeros((count, classes, 2))
        changes, by_cell = np.zeros((2, len(self.duals), count)), np.zeros((2, cells))
        return DetailSums(terms, by_class, *changes, *by_cell)

    def total(self, sums: DetailSums) -> DetailSums:
        """The sums over all ranks."""
        (terms, *arrays), comm = vars(sums).values(), self.initial.comm
        return DetailSums(terms.total(comm), *(total(comm, array) for array in arrays))

    def solved(self, chosen: np.ndarray) -> DetailSums:
        """The sums of the details at some positions, each by a solve."""
        solution, initial, sums = self.solution, self.initial, self.zeros()
        stiffness, cells = initial.stiffness, len(initial.dofmap.leaf_meshes.nodes)
        for batch, stack in initial.batches(len(chosen)):
            positions = chosen[batch]
            test = Space(solution.space.discretisation, self.details[positions], stack)
            fluxes, shape = self._fluxes(positions, test), (len(stack.leaf_meshes), cells, 2)
            oscillations = [
                flux.oscillation.reshape(shape)[: len(positions)] / resistance[:, None]
                for flux, resistance in zip(fluxes, initial.resistances, strict=True)
            ]
            unresolved = self.unresolved_terms(sum(oscillations[1:], oscillations[0]))
            sums += self.sums(positions, unresolved, oscillations)

            residuals = solution.tested(test) - tested(solution.space, fluxes, stack)
            mine, residuals = initial.deal(residuals, batch)
            by_term = stiffness.energies_by_term(initial.solve(residuals))
            energies, factors = summed(by_term), self._classes.amplification
            terms = resolved_terms(energies, stiffness, factors, self._curvature, summed=True)
            *_, mean_squares = energies.T
            sums += replace(
                self.sums(chosen[mine], terms, by_term, owned=False),
                direct=self.placed(chosen[mine], self.duals @ residuals[:, :, 0].T),
                values2=mean_squares.sum(axis=1),
            )
        return sums

    def _fluxes(self, positions: np.ndarray, test: Space) -> list[Flux]:
        """Each term's flux of u and z at some details, with its oscillation."""
        space, fluxes = self.solution.space, []
        operator, derivatives = space.discretisation.operator, self.solution.derivatives
        for term, u, couplings in zip(operator, derivatives, self.couplings, strict=True):
            fluxes.append(Flux.on(test.dofmap, term.derivative, 2, measured=True))
            entries = couplings.of_tests(positions)
            fluxes[-1].add_term(term, test.indices, space.indices, u, couplings=entries)
        if self._inactive:
            entries = self.inactive_couplings.of_tests(positions)
            fluxes[0].add(operator.diffusion.initial_coefficient, self._inactive.mean, entries)
        return fluxes

    def unresolved_terms(self, energies: np.ndarray) -> BarTerms:
        """The terms, summed over this rank's cells, of errors with energies (..., cells, 2)."""
        owned, factors = self._owned, self._classes.amplification
        curvature = None if self._curvature is None else self._curvature[owned]
        stiffness = self.initial.stiffness.on(owned)
        return unresolved_terms(energies, stiffness, factors[owned], curvature, summed=True)

    def with_values(self, terms: BarTerms) -> BarTerms:
        """Unresolved terms, plus the remainder of the errors' values, by ∫ e² <= C |e|²."""
        if self._curvature is None:
            return terms
        c0, c1, _ = self._classes.amplification * self._curvature.T
        c0, c1 = c0.max(), (c1 / np.sqrt(self.initial.stiffness.means)).max()
        constant = self.initial.friedrichs if c0 or c1 else 0.0
        return terms.plus(remainder=(c0 * constant + 2 * c1 * constant**0.5) * terms.primal2)

    def placed(self, positions: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Each quantity's changes at some details, with zeros at the others."""
        result = np.zeros((len(self.duals), len(self.details)))
        result[:, positions] = changes
        return result

    def sums(
        self, positions: np.ndarray, terms: BarTerms, by_term: list[np.ndarray], owned: bool = True
    ) -> DetailSums:
        """The sums of some details, given their terms and each operator term's energies.

        Those have shape (details, cells, 2 or more), on this rank's ``owned`` cells or on all.
        """
        cells = self._owned if owned else slice(0, None)
        zeros, primal2 = self.zeros(), np.zeros(by_term[0].shape[:2])
        by_class, by_cell = zeros.by_class, zeros.primal2
        for energies, members in zip(by_term, self._classes.members, strict=False):
            pattern = members.indptr[cells.start :], members.indices, members.data
            _add_by_class(positions, np.ascontiguousarray(energies), *pattern, by_class, primal2)
        by_cell[cells] = primal2.sum(axis=0)
        indirect = self.placed(positions, self._variations[:, cells] @ np.sqrt(primal2).T)
        return replace(zeros, terms=terms.placed(positions, len(self.details)), indirect=indirect)


@kernel
def _add_by_class(
    details: np.ndarray,
    energies: np.ndarray,
    starts: np.ndarray,
    classes: np.ndarray,
    parts: np.ndarray,
    by_class: np.ndarray,
    primal2: np.ndarray,
) -> None:
    for row, detail in enumerate(details):
        given, out = energies[row], by_class[detail]
        for cell in range(len(given)):
            primal2[row, cell] += given[cell, 0]
            for at in range(unsigned(starts[cell]), unsigned(starts[cell + 1])):
                out[unsigned(classes[at]), 0] += parts[at] * given[cell, 0]
                out[unsigned(classes[at]), 1] += parts[at] * given[cell, 1]
