"""The hybridised Brezzi-Douglas-Marini element on the reference cell.

A flux is any polynomial vector field of degree p on each cell. Its multipliers are a polynomial of
degree p - 1 in each cell, which holds its divergence, and one of degree p on each facet, which
holds its normal component. Together they have a *weak gradient* of degree p, whose moments are

    ∫ ∇_w(v, λ) · φ = -∫ v div φ + ∮ λ φ · n.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes


@dataclass(frozen=True)
class HybridElement:
    """The multipliers are monomials: first those of the cell, then those of each facet."""

    dim: int
    degree: int

    @property
    def inner(self) -> int:
        """The number of multipliers in the cell."""
        return polynomials.size(self.dim, self.degree - 1)

    @cached_property
    def traces(self) -> np.ndarray:
        """For each facet, the cell's monomials that do not vanish on it."""
        zero = polynomials.exponents(self.dim, self.degree).T == 0
        return np.nonzero(zero)[1].reshape(self.dim + 1, -1)

    def dofmap(self, leaf_meshes: LeafMeshes) -> DofMap:
        """Number the facets' multipliers, as the Lagrange nodes of a higher degree in them."""
        alpha = polynomials.exponents(self.dim, self.degree)[self.traces]
        alpha = alpha + 1 - np.eye(self.dim + 1, dtype=int)[:, None]
        return DofMap(leaf_meshes, self.degree + self.dim, alpha.reshape(-1, self.dim + 1))

    @cached_property
    def weak_gradient(self) -> np.ndarray:
        """The means of each multiplier's weak gradient times each monomial.

        They have shape (directions, monomials, multipliers).
        """
        dim, p = self.dim, self.degree
        inner = -polynomials.derivatives(dim, p) @ polynomials.mass(dim, p - 1)
        masses = polynomials.facet_means(dim, 2 * p)[:, polynomials.products(dim, p, p)]
        on_facets = np.take_along_axis(masses, self.traces[:, None], axis=2)
        # A facet's area times its normal is -dim |T| times the gradient of the opposite λ.
        normals = -dim * np.vstack([-np.ones(dim), np.eye(dim)])
        outer = np.einsum("fl,fat->laft", normals, on_facets).reshape(dim, len(inner), -1)
        return np.concatenate([inner.transpose(1, 0, 2), outer], axis=2)

    @cached_property
    def linear(self) -> np.ndarray:
        """The facets' multipliers that are the traces of each barycentric coordinate."""
        return polynomials.raising(self.dim, 1, self.degree).T[self.traces.ravel()]


@cache
def hybrid(dim: int, degree: int) -> HybridElement:
    """The element, with its tables kept."""
    return HybridElement(dim, degree)
