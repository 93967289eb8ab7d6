"""The contacts in the mixed problem, with the mean of their conductance h on each facet.

The two sides of a crack have their own multipliers. With w the jump of those, a contact takes up
the part h w of the residual on one side, gives it to the other, and adds ∫ h w² to |r|².
"""

from collections.abc import Iterator, Sequence

import numpy as np

from goafem_dolfinx.estimators.bubbles import AveragedTerm
from goafem_dolfinx.estimators.equilibration.reference import HybridElement
from goafem_dolfinx.galerkin.weights import mass_on
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap


class Contacts:
    """The terms that take jumps, on the cells of a dofmap of multipliers."""

    def __init__(
        self, element: HybridElement, dofmap: DofMap, terms: Sequence[AveragedTerm]
    ) -> None:
        dim, p, width = element.dim, element.degree, element.traces.shape[1]
        self._parts = []
        for term in (term for term in terms if term.derivative.across is not None):
            cells, own, twins = dofmap.jumps(face := term.face)
            pairs = np.hstack([dofs[:, face * width : (face + 1) * width] for dofs in (own, twins)])
            embedding = polynomials.raising(dim, p, p + 1)[element.traces[face]].T
            weights = (term.means * dofmap.leaf_meshes.volumes)[cells]
            jump = np.hstack([embedding, -embedding])
            self._parts.append((cells, pairs, jump, mass_on(dim, p + 1, face), weights))

    def matrices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The multipliers of some facets followed by their twins, and the form on those."""
        for _, pairs, jump, mass, weights in self._parts:
            if len(pairs):
                yield pairs, weights[:, None, None] * (jump.T @ mass @ jump)

    def weigh(
        self,
        multipliers: np.ndarray,
        errors: Sequence[np.ndarray],
        known: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """Add the terms to the products of an ``Equilibrium``, of shape (copies, cells, 2, 2).

        The multipliers have two columns for each copy. ``errors`` are the jumps of ẽ and f̃.
        """
        copies = len(known)
        for (cells, pairs, jump, mass, weights), e in zip(self._parts, errors, strict=True):
            w = (jump @ multipliers[pairs]).reshape(len(cells), len(mass), copies, 2)
            w, e = np.moveaxis(w, 2, 0), e.reshape(copies, -1, len(mass), 2)[:, cells]
            masses = weights[:, None, None] * mass
            first_order = e.mT @ masses @ w
            known[:, cells] += e.mT @ masses @ e + first_order + first_order.mT
            residual[:, cells] += w.mT @ masses @ w
