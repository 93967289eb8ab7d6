"""What a curved cell does to the diffusion, beyond the factor det J in its coefficient.

On the straight cell, K becomes J⁻¹ K J⁻ᵀ. For the gradient D u = Lᵀ ∇u of K = L Lᵀ, the form is

    ∫ a (D u) · (I + E) (D v),    with the *strain*    E = L⁻¹ (J⁻¹ K J⁻ᵀ - K) L⁻ᵀ.

E is written as Σ e_k t_k t_kᵀ, with three or six fixed ``directions`` t_k. Each summand is then a
scalar coefficient a e_k on one derivative, and is integrated and applied like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from goafem_dolfinx.expressions.formula import Formula
from goafem_dolfinx.fields.data import CoefficientFunction
from goafem_dolfinx.galerkin.tables import Table
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.node_cache import NodeCache, NodeRows
from goafem_dolfinx.meshes.warp import Warp
from goafem_dolfinx.quadrature.moments import cell_moments
from goafem_dolfinx.quadrature.nodes import NodeQuadrature
from goafem_dolfinx.quadrature.rules import physical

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
        inverse = self.warp.inverse_jacobians(x, cells)[0]
        if self.tensor is None:
            return np.einsum("ikp,jkp->ijp", inverse, inverse) - np.eye(len(inverse))[..., None]
        K, turned = self.tensor[cells], inverse.transpose(2, 0, 1)
        result = turned @ K @ turned.mT - K
        if self.inverses is not None:
            result = self.inverses[cells] @ result @ self.inverses[cells].mT
        return result.transpose(1, 2, 0)

    def components(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The e_k at points, in rows."""
        return _duals(self.warp.dim) @ self.matrices(x, cells).reshape(self.warp.dim**2, -1)

    def variation(self, leaf_meshes: LeafMeshes, factors: np.ndarray) -> np.ndarray:
        """δ on each cell, such that I + E lies within δ C Cᵀ of C Cᵀ, for given ``factors`` C.

        I + E is nearly linear on a cell, so the vertices decide.
        """
        dim, result = self.warp.dim, np.zeros(len(leaf_meshes.nodes))
        cells = np.flatnonzero(self.warp.is_curved[leaf_meshes.roots])
        x = physical(leaf_meshes.forest.corners(leaf_meshes.nodes[cells]))
        strains = self.matrices(x, leaf_meshes.roots[cells].repeat(dim + 1))
        whole = np.eye(dim) + strains.transpose(2, 0, 1).reshape(len(cells), dim + 1, dim, dim)
        inverses = np.linalg.inv(factors[cells])[:, None]
        values = np.linalg.eigvalsh(inverses @ whole @ inverses.mT)
        result[cells] = np.abs(values - 1).max(axis=(1, 2), initial=0.0)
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
        self._strain, self._f, self._quadrature = strain, f, quadrature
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

    def _values(self, members: Sequence[int], x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        values, result = self._f(x, cells), np.zeros((len(members), len(cells)))
        at = np.s_[:] if values.all() else np.flatnonzero(values)
        result[:, at] = values[at] * self._strain.components(x[:, at], cells[at])[list(members)]
        return result

    def _moments(self, nodes: np.ndarray) -> NodeRows:
        strain, members = self._strain, range(self._count)
        nodes = nodes[strain.warp.is_curved[self._quadrature.forest.trees.root[nodes]]]
        if not len(nodes):
            return nodes, *(array[:0] for array in self._cache.arrays)
        formulas = [
            self._f.formula * Formula("smooth", (), lambda *at, k=k: strain.components(*at)[k])
            for k in members
        ]
        values, squares, _ = cell_moments(
            self._quadrature, nodes, self._values, members, *self._degrees, None, formulas
        )
        kept = values.any(axis=(0, 2))
        return nodes[kept], *(array[k, kept] for k in members for array in (values, squares))


def mean_factors(means: np.ndarray, strained: Sequence[np.ndarray]) -> np.ndarray:
    """C with C Cᵀ = ∫ a (I + E) / ∫ a on each cell, from the means of a and of each a e_k."""
    dim = 2 if len(strained) == 3 else 3
    return np.linalg.cholesky(np.eye(dim) + np.tensordot((strained / means).T, dyads(dim), 1))
