"""Details that are too small to be worth a solve on a fine initial mesh, and bounds in its place.

A detail that no load reaches has the residual -∫ σ · grad v, with σ = Σ g a_m grad u_nu over its
entries g of the coupling matrices. So its error has a squared energy of at most ∫ σ² / ā, and on a
cell the norm of σ is at most the sum of its summands' norms. What it changes in a quantity needs no
solve, and stays exact.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.calibration import CALIBRATION
from goafem_dolfinx.chaos.indices import CouplingMatrices
from goafem_dolfinx.estimators.bar import BarTerms
from goafem_dolfinx.estimators.detail_solver import DetailSolver, DetailSums
from goafem_dolfinx.meshes import polynomials

_ENTRIES = 2**18  # Details times cells in one batch of bounds, which then stays in the cache.


def solved_or_bounded(solver: DetailSolver, sums: DetailSums) -> DetailSums:
    """Some sums plus those of all details, of which the smallest get a bound. Collective."""
    comm, is_boundable = solver.initial.comm, _boundable(solver)
    sums += solver.solved(np.flatnonzero(~is_boundable))
    if not is_boundable.any():
        return sums
    details, diffusion = np.flatnonzero(is_boundable), solver.couplings[0]
    bounds = DetailBounds(solver, diffusion.take(is_boundable[diffusion.test]))
    terms = BarTerms.joined(solver.unresolved_terms(e) for _, e in bounds.energies(details))
    terms = solver.with_values(terms.total(comm))
    # The bounds may be far too large, so at first they only choose the largest to be solved for.
    for is_first in (True, False):
        known = sums.terms.sum().total(comm)
        is_large = _too_large(terms, known + terms.sum() if is_first else known)
        sums += solver.solved(details[is_large])
        details, terms = details[~is_large], terms[~is_large]
    terms = terms.map(lambda term: term * (comm.rank == 0))  # They are totals already.
    for batch, energies in bounds.energies(details):
        sums += solver.sums(details[batch], terms[batch], [energies])
    return replace(sums, direct=sums.direct + solver.placed(details, bounds.changes(details)))


def _boundable(solver: DetailSolver) -> np.ndarray:
    """Which details have no load, and only the diffusion's couplings to unrefined meshes."""
    space, (diffusion, *lower) = solver.solution.space, solver.couplings
    roots, operator = len(space.dofmap.forest.mesh.cells), space.discretisation.operator
    is_plain = not len(operator.logarithmic) and not operator.diffusion.coefficient.strain
    if roots < CALIBRATION.estimator.screened_cells or not is_plain:
        return np.zeros(len(solver.details), dtype=bool)
    is_refined = total(solver.initial.comm, np.diff(space.leaf_meshes.offsets)) > roots
    result = ~np.any([load.reaches(solver.details) for load in solver.solution.loads], axis=0)
    result[diffusion.test[is_refined[diffusion.trial]]] = False
    for couplings in (solver.inactive_couplings, *lower):
        result[couplings.test] = False
    return result


def _too_large(bounds: BarTerms, known: BarTerms) -> np.ndarray:
    """All bounds but the smallest, which in each term sum to a fraction of what is known."""
    sizes, whole = (
        np.stack([t.primal2, t.dual2, t.remainder, t.unsigned + t.unresolved], axis=-1)
        for t in (bounds, known)
    )
    ratios = np.divide(sizes, whole, out=np.where(sizes == 0, 0.0, np.inf), where=whole > 0)
    order = np.argsort(ratios.max(axis=1).clip(max=1).round(10), kind="stable")
    result = np.empty(len(sizes), dtype=bool)
    result[order] = ~(ratios[order].cumsum(axis=0) <= CALIBRATION.estimator.screened_fraction).all(
        axis=1
    )
    return result


class DetailBounds:
    """Bounds on this rank's initial cells, for details with the given couplings. Collective."""

    def __init__(self, solver: DetailSolver, couplings: CouplingMatrices) -> None:
        self._initial, self._duals, self._couplings = solver.initial, solver.duals, couplings
        self._gradients = solver.solution.derivatives[0]
        self._term = solver.solution.space.discretisation.operator.diffusion
        self._term.coefficient.update(np.unique(couplings.parameter))
        self._roots = solver.initial.dofmap.leaf_meshes

    def energies(self, details: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of some details, each with (Σ |g| |a_m grad w_nu|)² / ā: (details, cells, 2)."""
        (meshes, degree, coefficients), roots = self._gradients, self._roots
        pairs = polynomials.products(meshes.forest.dim, degree, degree)
        modes, numbers = np.unique(self._couplings.parameter, return_inverse=True)
        weights = roots.volumes / self._initial.resistances[0]
        squares = np.array([self._moments(m, squared=True) for m in modes]) * weights[:, None]
        step = max(1, _ENTRIES // max(1, len(roots.nodes)))
        for batch in (np.s_[start : start + step] for start in range(0, len(details), step)):
            couplings = self._couplings._replace(parameter=numbers).of_tests(details[batch])
            norms = np.zeros((len(details[batch]), len(roots.nodes), 2))
            _add_norms(couplings, meshes.offsets, coefficients, squares, pairs, norms)
            yield batch, np.square(norms, out=norms)

    def changes(self, details: np.ndarray) -> np.ndarray:
        """This rank's part of -∫ σ · grad w, for each quantity's dual w and each detail."""
        dofmap, (meshes, degree, coefficients) = self._initial.dofmap, self._gradients
        dim, count, volumes = meshes.forest.dim, len(self._roots.nodes), self._roots.volumes
        result = np.zeros((len(self._duals), len(details)))
        lowering = polynomials.raising(dim, degree + 1, self._term.coefficient.degree).T
        for dual, row in zip(self._duals, result, strict=True):
            gradients = self._term.derivative.of(dofmap, dual[dofmap.carriers, None]).coefficients
            for m, couplings in self._couplings.of_tests(details).by_parameter():
                moments = volumes[:, None] * (self._moments(m, squared=False) @ lowering)
                flux = moments[:, polynomials.products(dim, degree, 1)] @ gradients[:, :, 0]
                values = [
                    np.einsum("cad,cad->", flux, coefficients[start : start + count, :, 0])
                    for start in meshes.offsets[couplings.trial]
                ]
                np.subtract.at(row, couplings.test, couplings.weight * values)
        return result

    def _moments(self, m: int, squared: bool) -> np.ndarray:
        table = self._term.coefficient.table(m)
        moments, rows = table.squares if squared else table.values, table.rows_of(self._roots.nodes)
        return moments.take(rows, axis=0) * (rows >= 0)[:, None]


@kernel
def _add_norms(
    couplings: CouplingMatrices,
    offsets: np.ndarray,
    coefficients: np.ndarray,
    squares: np.ndarray,
    pairs: np.ndarray,
    result: np.ndarray,
) -> None:
    for entry, weight in enumerate(couplings.weight):
        w = coefficients[offsets[couplings.trial[entry]] :]
        moments, out = squares[couplings.parameter[entry]], result[couplings.test[entry]]
        for cell in range(len(out)):
            primal, dual = 0.0, 0.0
            for a in range(len(pairs)):
                for b in range(len(pairs)):
                    moment = moments[cell, pairs[a, b]]
                    for c in range(w.shape[3]):
                        primal += moment * w[cell, a, 0, c] * w[cell, b, 0, c]
                        dual += moment * w[cell, a, 1, c] * w[cell, b, 1, c]
            out[cell, 0] += abs(weight) * np.sqrt(max(primal, 0.0))
            out[cell, 1] += abs(weight) * np.sqrt(max(dual, 0.0))
