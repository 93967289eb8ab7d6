"""Details that are too small to be worth a solve on a fine initial mesh, and bounds in its place.

A detail that no load reaches has the residual -∫ σ · grad v, with σ = Σ g a_m grad u_nu over its
links. So its error has a squared energy of at most ∫ σ² / a, and on a cell the norm of σ is at most
the sum of those of its summands. What it changes in a quantity needs no solve, and stays exact.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import total
from goafem_dolfinx.chaos.indices import CouplingMatrices, Indices
from goafem_dolfinx.estimators import shares
from goafem_dolfinx.estimators.initial import InitialProblem
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.solvers.primal_dual import Solution

FINE = 4096  #: On an initial mesh of fewer cells, the bounds save too little.
#: The bounds that stand in for solves sum to at most this share of what the solves have found.
SHARE = 0.02
_ENTRIES = 2**18  # Details times cells in one batch of bounds.


def boundable(
    solution: Solution,
    details: Indices,
    couplings: CouplingMatrices,
    others: Sequence[CouplingMatrices],
) -> np.ndarray:
    """Which details have no load, no ``others``, and links only to unrefined meshes. Collective."""
    leaf_meshes = solution.space.leaf_meshes
    refined = total(leaf_meshes.forest.comm, np.diff(leaf_meshes.offsets)) > len(
        leaf_meshes.forest.mesh.cells
    )
    result = ~np.any([load.reaches(details) for load in solution.loads], axis=0)
    result[couplings.test[refined[couplings.trial]]] = False
    for other in others:
        result[other.test] = False
    return result


def too_large(bounds: np.ndarray, found: np.ndarray, share: float) -> np.ndarray:
    """Of some rows of shares, all but the smallest, which sum to a share of a row that is found."""

    def sizes(rows: np.ndarray) -> np.ndarray:
        products = rows[..., shares.UNSIGNED] + rows[..., shares.UNRESOLVED]
        others = rows[..., [shares.PRIMAL, shares.DUAL, shares.REMAINDER]]
        return np.concatenate([others, products[..., None]], axis=-1)

    own, whole = sizes(bounds), sizes(found)
    ratios = np.divide(own, whole, out=np.where(own == 0, 0.0, np.inf), where=whole > 0)
    order = np.argsort(ratios.max(axis=1).clip(max=1).round(10), kind="stable")
    result = np.empty(len(bounds), dtype=bool)
    result[order] = ~(ratios[order].cumsum(axis=0) <= share).all(axis=1)
    return result


class DetailBounds:
    """Those of boundable details, on this rank's initial cells. Making them is collective."""

    def __init__(
        self, solution: Solution, initial: InitialProblem, couplings: CouplingMatrices
    ) -> None:
        self._initial, self._broken = initial, solution.derivatives[0]
        self._term = solution.space.discretisation.operator.diffusion
        self._term.coefficient.update(np.unique(couplings.parameter))
        self._roots, self._links = initial.dofmap.leaf_meshes, couplings

    def energies(self, details: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some details at a time, and their bounds for u and z, shape (details, cells, 2)."""
        leaf_meshes, degree, coefficients = self._broken
        roots, pairs = self._roots, polynomials.products(leaf_meshes.forest.dim, degree, degree)
        couplings, step = self._links, max(1, _ENTRIES // max(1, len(roots.nodes)))
        modes, numbers = np.unique(couplings.parameter, return_inverse=True)
        weights = roots.volumes / self._initial.resistances[0]
        squares = np.array([self._rows(m, squared=True) for m in modes]) * weights[:, None]
        for start in range(0, len(details), step):
            some = details[start : start + step]
            own = couplings._replace(parameter=numbers).of_tests(some)
            norms = np.zeros((len(some), len(roots.nodes), 2))
            _add_norms(own, leaf_meshes.offsets, coefficients, squares, pairs, norms)
            yield some, np.square(norms, out=norms)

    def changes(self, details: np.ndarray, duals: np.ndarray) -> np.ndarray:
        """This rank's share of their residuals at some quadratic functions: (duals, details)."""
        dofmap, (leaf_meshes, degree, coefficients) = self._initial.dofmap, self._broken
        dim, count = leaf_meshes.forest.dim, len(self._roots.nodes)
        result = np.zeros((len(duals), len(details)))
        lowering = polynomials.raising(dim, degree + 1, self._term.coefficient.degree).T
        for dual, row in zip(duals, result, strict=True):
            gradients = self._term.derivative.of(dofmap, dual[dofmap.carriers, None]).coefficients
            for m, couplings in self._links.of_tests(details).by_parameter():
                moments = self._roots.volumes[:, None] * (self._rows(m, squared=False) @ lowering)
                flux = moments[:, polynomials.products(dim, degree, 1)] @ gradients[:, :, 0]
                values = [
                    np.einsum("cad,cad->", flux, coefficients[start : start + count, :, 0])
                    for start in leaf_meshes.offsets[couplings.trial]
                ]
                np.subtract.at(row, couplings.test, couplings.weight * values)
        return result

    def _rows(self, m: int, squared: bool) -> np.ndarray:
        table: Table = self._term.coefficient.table(m)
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
    for link, weight in enumerate(couplings.weight):
        own = coefficients[offsets[couplings.trial[link]] :]
        moments, out = squares[couplings.parameter[link]], result[couplings.test[link]]
        for cell in range(len(out)):
            primal, dual = 0.0, 0.0
            for a in range(len(pairs)):
                for b in range(len(pairs)):
                    moment = moments[cell, pairs[a, b]]
                    for c in range(own.shape[3]):
                        primal += moment * own[cell, a, 0, c] * own[cell, b, 0, c]
                        dual += moment * own[cell, a, 1, c] * own[cell, b, 1, c]
            out[cell, 0] += abs(weight) * np.sqrt(max(primal, 0.0))
            out[cell, 1] += abs(weight) * np.sqrt(max(dual, 0.0))
