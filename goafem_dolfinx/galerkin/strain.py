"""What a curved cell does to the diffusion, beyond the factor det J in its coefficient.

On the straight cell, K becomes J⁻¹ K J⁻ᵀ. For the gradient D u = Lᵀ ∇u of K = L Lᵀ, the form is

    ∫ a (D u) · (I + E) (D v),    with the *strain*    E = L⁻¹ (J⁻¹ K J⁻ᵀ - K) L⁻ᵀ.

E is written as Σ e_k t_k t_kᵀ, with three or six fixed ``directions`` t_k. Each summand is then a
scalar coefficient a e_k on one derivative, and is integrated and applied like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from goafem_dolfinx._support.jit import constant, kernel
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.node_cache import NodeCache, NodeRows
from goafem_dolfinx.meshes.warp import Warp
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import gauss, physical

_BATCH = 1024  # Nodes at once. Their values at a rule's points take some megabytes.


@cache
def directions(dim: int) -> np.ndarray:
    """The t_k: the axes, and the sums of two."""
    return 1.0 * (polynomials.exponents(dim - 1, 2) > 0)


@cache
def dyads(dim: int) -> np.ndarray:
    """The matrices t_k t_kᵀ."""
    return directions(dim)[:, :, None] * directions(dim)[:, None]


@cache
def _duals(dim: int) -> np.ndarray:
    """What takes a symmetric matrix, flattened, to its factors on the dyads."""
    return np.linalg.pinv(dyads(dim).reshape(-1, dim * dim)).T


@dataclass(frozen=True, eq=False)
class Strain:
    """E for a matrix K on each initial cell, or for the identity. ``inverses`` holds any L⁻¹."""

    warp: Warp
    tensor: np.ndarray | None = None
    inverses: np.ndarray | None = None

    def matrices(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """E at points, shape (dim, dim, n)."""
        inverse, none = self.warp.inverse_jacobians(x, cells)[0], np.eye(self.warp.dim)[None]
        given = (
            none if m is None else np.ascontiguousarray(m) for m in (self.tensor, self.inverses)
        )
        return _strains(constant(len(inverse)), inverse.copy(), cells.astype(np.int64), *given)

    def components(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The e_k at points, in rows."""
        return _duals(self.warp.dim) @ self.matrices(x, cells).reshape(self.warp.dim**2, -1)

    def variation(self, leaf_meshes: LeafMeshes, factors: np.ndarray) -> np.ndarray:
        """δ on each cell: how far (I + E)⁻¹ is from (C Cᵀ)⁻¹, relatively, for the ``factors`` C.

        It is a root mean square over the curved cell. The largest value would be that at a vertex
        where det J nearly vanishes, which holds none of the error.
        """
        dim, result = self.warp.dim, np.zeros(len(leaf_meshes.nodes))
        cells = np.flatnonzero(self.warp.is_curved[leaf_meshes.roots])
        points, weights = gauss(dim, 3)
        x = physical(points @ leaf_meshes.forest.corners(leaf_meshes.nodes[cells]))
        at, shape = (x, leaf_meshes.roots[cells].repeat(len(weights))), (len(cells), len(weights))
        whole = np.eye(dim) + self.matrices(*at).transpose(2, 0, 1).reshape(*shape, dim, dim)
        inverses = np.linalg.inv(factors[cells])[:, None]
        misfits = np.square(1 / np.linalg.eigvalsh(inverses @ whole @ inverses.mT) - 1).max(axis=2)
        weights = weights * self.warp.inverse_jacobians(*at)[1].reshape(shape)
        result[cells] = np.sqrt((weights * misfits).sum(axis=1) / weights.sum(axis=1))
        return result


class StrainTables:
    """The moments of f e_k for a function f, on the forest's nodes in curved cells."""

    def __init__(
        self,
        strain: Strain,
        f: CoefficientFunction,
        quadrature: NodeQuadrature,
        degree: int,
        squares: int | None,
    ) -> None:
        self._strain, self._f = strain, f
        self._quadrature = replace(
            quadrature, resolution=replace(quadrature.resolution, precise=True)
        )
        self._degrees, dim = (degree, squares), strain.warp.dim
        self._count = len(directions(dim))
        shapes = [(0 if n is None else polynomials.size(dim, n),) for n in self._degrees]
        self._cache = NodeCache(quadrature.forest, *shapes * self._count)

    def update(self, nodes: np.ndarray | None = None) -> None:
        """Extend the tables to some nodes, or to all. Nothing here communicates."""
        self._cache.update(self._moments, _BATCH, nodes)

    @property
    def tables(self) -> list[Table]:
        """The table of each f e_k, as of the last :meth:`update`."""
        arrays, rows = self._cache.arrays, self._cache.rows
        pairs = zip(arrays[::2], arrays[1::2], strict=True)
        return [Table(self._degrees[0], *pair, rows=rows) for pair in pairs]

    def _moments(self, nodes: np.ndarray) -> NodeRows:
        """By the rule that f needs. The e_k are smooth, so its error is of a far higher order
        than that of u, whose polynomials miss the same variation.
        """
        forest, quadrature = self._quadrature.forest, self._quadrature
        nodes = nodes[self._strain.warp.is_curved[forest.trees.root[nodes]]]
        if not len(nodes):
            return nodes, *(array[:0] for array in self._cache.arrays)
        points, weights = gauss(forest.dim, 9)
        values, is_rough = quadrature.probe(self._f, nodes)
        rough, values = np.flatnonzero(is_rough), values[-len(weights) :].T
        smooth = np.flatnonzero(~is_rough & values.any(axis=1))
        sums = [np.zeros((len(nodes), self._count, a.shape[1])) for a in self._cache.arrays[:2]]
        self._add(sums, nodes, smooth, points[None], weights, values[smooth])
        for batch in quadrature.adapted(self._f, nodes[rough]):
            self._add(sums, nodes, rough[batch.owners], batch.points, batch.weights, batch.values)
        kept = sums[0].any(axis=(1, 2))
        return nodes[kept], *(array[kept, k] for k in range(self._count) for array in sums)

    def _add(
        self,
        sums: list[np.ndarray],
        nodes: np.ndarray,
        owners: np.ndarray,
        points: np.ndarray,
        weights: np.ndarray,
        values: np.ndarray,
    ) -> None:
        """Add a rule's part of the moments of f e_k and of their squares, given f at its points."""
        forest, nodes = self._quadrature.forest, nodes[owners]
        at = (
            physical(points @ forest.corners(nodes)),
            forest.trees.root[nodes].repeat(values.shape[1]),
        )
        products = self._strain.components(*at).reshape(self._count, *values.shape) * values
        for power, (array, degree) in enumerate(zip(sums, self._degrees, strict=True), start=1):
            if degree is not None:
                basis = weights[..., None] * polynomials.monomials(points, degree)
                np.add.at(array, owners, (products**power).swapaxes(0, 1) @ basis)


def mean_factors(means: np.ndarray, strained: Sequence[np.ndarray]) -> np.ndarray:
    """C with C Cᵀ = ∫ a (I + E) / ∫ a on each cell, from the means of a and of each a e_k."""
    dim = 2 if len(strained) == 3 else 3
    return np.linalg.cholesky(np.eye(dim) + np.tensordot((strained / means).T, dyads(dim), 1))


@kernel
def _strains(
    axes: tuple[int, ...], inverse: np.ndarray, cells: np.ndarray, K: np.ndarray, P: np.ndarray
) -> np.ndarray:
    """(P J⁻¹) K (P J⁻¹)ᵀ - P K Pᵀ. K and P have a matrix for each initial cell, or one for all."""
    n = len(axes)
    result, A = np.empty((n, n, len(cells))), np.empty((n, n))
    for p, cell in enumerate(cells):
        c, d = cell * (len(K) > 1), cell * (len(P) > 1)
        for i in range(n):
            for j in range(n):
                value = 0.0
                for k in range(n):
                    value += P[d, i, k] * inverse[k, j, p]
                A[i, j] = value
        for i in range(n):
            for j in range(i + 1):
                value = 0.0
                for k in range(n):
                    for m in range(n):
                        value += K[c, k, m] * (A[i, k] * A[j, m] - P[d, i, k] * P[d, j, m])
                result[i, j, p] = result[j, i, p] = value
    return result
