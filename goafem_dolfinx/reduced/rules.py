"""Quadrature points on one mesh, for data and integrands that must be evaluated at each sample."""

from collections.abc import Iterable, Iterator

import numpy as np

from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.polynomials import monomials, size
from goafem_dolfinx.quadrature.rules import physical

#: Cells; barycentric points in each, or in all alike; and their weights, shape (cells, points).
type Group = tuple[np.ndarray, np.ndarray, np.ndarray]


class MeshRule:
    """Points in the cells of a mesh, or on their facets. Arrays over them are flat.

    Attributes:
        cells: The cell of each point.
        roots: The initial cell of each point.
        x: The coordinates, shape (3, points).
        weights: The weight of each point.
    """

    def __init__(self, leaf_meshes: LeafMeshes, groups: Iterable[Group]) -> None:
        self.leaf_meshes, self._groups = leaf_meshes, list(groups)
        none = np.empty(0, dtype=np.int64)
        self.cells = np.concatenate([none, *(c.repeat(w.shape[1]) for c, _, w in self._groups)])
        self.weights = np.concatenate([none, *(w.ravel() for *_, w in self._groups)])
        corners = (
            at @ leaf_meshes.forest.corners(leaf_meshes.nodes[c]) for c, at, _ in self._groups
        )
        self.x = np.hstack([np.empty((3, 0)), *map(physical, corners)])
        self.roots = leaf_meshes.roots[self.cells]

    def moments(self, values: np.ndarray, degree: int) -> np.ndarray:
        """On each cell, the integrals of a function times the monomials of a degree."""
        result = np.zeros((len(self.leaf_meshes.nodes), size(self.leaf_meshes.forest.dim, degree)))
        for (cells, at, weights), span in self._ranges():
            weighted = values[span].reshape(weights.shape) * weights
            if len(at) == 1:
                result[cells] += weighted @ monomials(at[0], degree)
            else:
                np.add.at(result, cells, (weighted[:, None] @ monomials(at, degree))[:, 0])
        return result

    def moments_by(self, groups: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
        """The moments over each numbered group of points. A group lies in one cell."""
        result = np.zeros((groups.max() + 1, size(self.leaf_meshes.forest.dim, degree)))
        for (_, at, weights), span in self._ranges():
            weighted = values[span].reshape(weights.shape) * weights
            for k, monomial in enumerate(np.moveaxis(monomials(at, degree), 2, 0)):
                result[:, k] += np.bincount(
                    groups[span], (weighted * monomial).ravel(), len(result)
                )
        return result

    def values(self, broken: Broken) -> np.ndarray:
        """Scalar functions at the points, shape (points, functions)."""
        result = np.empty((len(self.weights), broken.coefficients.shape[2]))
        for (cells, at, _), span in self._ranges():
            local = monomials(at, broken.degree) @ broken.coefficients[cells, :, :, 0]
            result[span] = local.reshape(-1, result.shape[1])
        return result

    def _ranges(self) -> Iterator[tuple[Group, slice]]:
        start = 0
        for group in self._groups:
            yield group, slice(start, start + group[2].size)
            start += group[2].size
