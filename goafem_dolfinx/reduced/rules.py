"""Quadrature points on one mesh, for data and integrands that must be evaluated at each sample."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from goafem_dolfinx.galerkin.element import Broken
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.polynomials import monomials, size
from goafem_dolfinx.quadrature.rules import physical

#: Cells; barycentric points in each, or in all alike; and their weights, shape (cells, points).
type Group = tuple[np.ndarray, np.ndarray, np.ndarray]

_KEPT = 2**24  # Values of monomials, which take 128 MB.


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
        self._tables: dict[int, list[np.ndarray]] = {}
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
        for ((cells, at, weights), span), table in zip(
            self._ranges(), self._monomials(degree), strict=True
        ):
            weighted = values[span].reshape(weights.shape) * weights
            if len(at) == 1:
                result[cells] += weighted @ table[0]
            else:
                np.add.at(result, cells, (weighted[:, None] @ table)[:, 0])
        return result

    def moments_by(self, groups: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
        """The moments over each numbered group of points. A group lies in one cell."""
        result = np.zeros((groups.max() + 1, size(self.leaf_meshes.forest.dim, degree)))
        for ((_, _, weights), span), table in zip(
            self._ranges(), self._monomials(degree), strict=True
        ):
            table = table.reshape(-1, result.shape[1])
            places = groups[span], np.arange(weights.size) % len(table)
            entries = values[span] * weights.ravel()
            result += sparse.coo_array((entries, places), (len(result), len(table))) @ table
        return result

    def _monomials(self, degree: int) -> Iterable[np.ndarray]:
        """The monomials at the points of each group. They are kept unless they are many."""
        if degree in self._tables:
            return self._tables[degree]
        tables = (monomials(at, degree) for _, at, _ in self._groups)
        points = sum(at[..., 0].size for _, at, _ in self._groups)
        if points * size(self.leaf_meshes.forest.dim, degree) > _KEPT:
            return tables
        return self._tables.setdefault(degree, list(tables))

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
