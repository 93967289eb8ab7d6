"""The reaction and the Robin parts in the mixed problem, with their means on each cell.

Each takes up a part ρ = c w of the residual. On a cell or a facet, w is the multiplier there, plus
what that cannot represent of the cell's local solution. The two are orthogonal.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from goafem_dolfinx.estimators.bubbles import AveragedTerm
from goafem_dolfinx.estimators.equilibration.lanes import products, times
from goafem_dolfinx.estimators.equilibration.reference import HybridElement
from goafem_dolfinx.galerkin.weights import VOLUME, mass_on
from goafem_dolfinx.meshes import polynomials


class _Reference(NamedTuple):
    """A cell or one of its facets. Polynomials have one degree more than the fluxes."""

    multipliers: slice
    embedding: np.ndarray  #: From the multipliers to polynomials.
    mass: np.ndarray
    rest: np.ndarray  #: From a polynomial to what the multipliers cannot represent of it.


class LowerOrderTerms:
    """The reaction and Robin terms on some cells.

    Functions are columns, and ``local`` are the local solutions.

    Attributes:
        terms: Each term's reference, and the integral of its coefficient on each cell.
    """

    def __init__(
        self,
        element: HybridElement,
        terms: Sequence[AveragedTerm],
        chunk: slice,
        volumes: np.ndarray,
    ) -> None:
        self._volumes = volumes
        self.terms = [(_reference(element, t.face), volumes * t.means[chunk]) for t in terms]

    @property
    def mass(self) -> np.ndarray | float:
        """The terms' matrix on each cell, over its volume."""
        return sum(weights / self._volumes * r.mass[..., None] for r, weights in self.terms)

    def add_matrices(self, matrices: np.ndarray) -> None:
        """Add the terms to the matrices of the multipliers."""
        for r, weights in self.terms:
            matrices[r.multipliers, r.multipliers] += (
                weights * (r.embedding.T @ r.mass @ r.embedding)[..., None]
            )

    def add_loads(self, local: np.ndarray, loads: np.ndarray) -> None:
        """Add the terms to the loads of the multipliers."""
        for r, weights in self.terms:
            loads[r.multipliers] += weights * times(r.embedding.T @ r.mass, local)

    def weigh(
        self,
        multipliers: np.ndarray,
        local: np.ndarray,
        errors: np.ndarray,
        known: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """Add the terms to the products of an ``Equilibrium``, which count the multipliers."""
        for r, weights in self.terms:
            rest, tested = times(r.rest, local), times(r.mass, errors)
            first_order = products(tested, times(r.embedding, multipliers[r.multipliers]) + rest)
            known += weights * (products(tested, errors) + first_order + first_order.swapaxes(0, 1))
            residual += weights * products(rest, times(r.mass, rest))


@cache
def _reference(element: HybridElement, face: int) -> _Reference:
    dim, p, width = element.dim, element.degree, element.traces.shape[1]
    if face == VOLUME:
        rows, embedding = slice(element.inner), polynomials.raising(dim, p - 1, p + 1).T
    else:
        rows = slice(element.inner + face * width, element.inner + (face + 1) * width)
        embedding = polynomials.raising(dim, p, p + 1)[element.traces[face]].T
    mass = mass_on(dim, p + 1, face)
    projection = embedding @ np.linalg.solve(embedding.T @ mass @ embedding, embedding.T @ mass)
    return _Reference(rows, embedding, mass, np.eye(len(mass)) - projection)
