"""What faces what across a crack, in refined meshes.

Both sides are bisected alike (``closure.py``), and one rank holds both. A point and its *twin* have
the same coordinates to the last bit, so a hash of those pairs them up.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.meshes.skeleton import EDGES


class Jumps(NamedTuple):
    """The cells of a stack that have one local facet in a crack, and their dofs.

    Attributes:
        cells: Their positions in the stack, ascending.
        own: The dofs of each.
        twins: The twin of each dof in that facet, and for the others the dof itself.
    """

    cells: np.ndarray
    own: np.ndarray
    twins: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """The jumps of functions that run along the first axis: shape (cells, dofs, ...)."""
        return values[self.own] - values[self.twins]

    def add_tested(self, local: np.ndarray, out: np.ndarray) -> None:
        """Add the transpose of :meth:`of` to ``out``."""
        local = (local.T * (self.own != self.twins).T).T
        np.add.at(out, self.own, local)
        np.subtract.at(out, self.twins, local)

    def matrix(self, local: np.ndarray, size: int) -> sparse.csr_array:
        """The matrix on so many dofs of a form that has a ``local`` one on each cell's jumps."""
        dofs, entries = np.hstack([self.own, self.twins]), self.on_both_sides(local)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (size, size))

    def on_both_sides(self, local: np.ndarray) -> np.ndarray:
        """Such local matrices, on each cell's own dofs followed by their twins."""
        jumps = self.own != self.twins
        return np.kron([[1, -1], [-1, 1]], local * jumps[:, :, None] * jumps[:, None])

    def on(self, of_cells: np.ndarray, cells: np.ndarray) -> "Jumps":
        """The same with a row for each of some ascending cells, also for those off the crack."""
        known, twins = self.among(cells), of_cells[cells]
        twins[known.cells] = known.twins
        return Jumps(cells, of_cells[cells], twins)

    def numbered(self, count: int) -> np.ndarray:
        """The row of each jump, for all of so many cells. The others get one row after those."""
        result = np.full((count, self.own.shape[1]), self.own.size, dtype=np.int32)
        result[self.cells] = np.arange(self.own.size).reshape(self.own.shape)
        return result

    def among(self, cells: np.ndarray) -> "Jumps":
        """The same for the stack of some ascending cells."""
        _, rows, places = np.intersect1d(self.cells, cells, True, return_indices=True)
        return Jumps(places, self.own[rows], self.twins[rows])


class _Sides(NamedTuple):
    """The facets that a stack's cells have in a crack."""

    cells: np.ndarray
    faces: np.ndarray
    own: np.ndarray  #: A hash of the mesh and of the initial facet that each lies in.
    opposite: np.ndarray  #: That of the other side.

    @classmethod
    def of(cls, leaf_meshes: LeafMeshes) -> "_Sides":
        forest, roots, mesh = leaf_meshes.forest, leaf_meshes.roots, leaf_meshes.forest.mesh
        assert mesh.crack
        numbers = np.full(mesh.cells.shape, -1)
        numbers[tuple(mesh.facets[mesh.crack.pairs.ravel()].T)] = np.arange(mesh.crack.pairs.size)
        found = []
        for face in range(mesh.dim + 1):
            cells = np.flatnonzero(numbers[:, face].take(roots) >= 0)
            found.append(cells[forest.opposite(leaf_meshes.nodes[cells], face) >= 0])
        cells, faces = np.concatenate(found), np.arange(mesh.dim + 1).repeat(list(map(len, found)))
        meshes = leaf_meshes.offsets.searchsorted(cells, side="right")
        sides = meshes * mesh.crack.pairs.size + numbers[roots[cells], faces]
        return cls(cells, faces, *(_hashed(1.0 * s[:, None])[:, None] for s in (sides, sides ^ 1)))


def jumps_of(leaf_meshes: LeafMeshes, of_cells: np.ndarray, alpha: np.ndarray) -> list[Jumps]:
    """The jumps on each local facet, for dofs at the lattice points with some exponents."""
    sides = _Sides.of(leaf_meshes)
    corners = _hashed(leaf_meshes.forest.corners(leaf_meshes.nodes[sides.cells]))
    points, inside = corners @ alpha.T.astype(np.uint64), alpha.T[sides.faces] == 0
    keys, wanted = ((points + side)[inside] for side in (sides.own, sides.opposite))
    own, order = of_cells[sides.cells], keys.argsort()
    found = order[keys[order].searchsorted(wanted).clip(max=len(keys) - 1)]
    if (keys[found] != wanted).any():
        raise AssertionError("the two sides of a crack have different facets")
    twins = own.copy()
    twins[inside] = own[inside][found]
    faces = (sides.faces == face for face in range(alpha.shape[1]))
    return [Jumps(sides.cells[rows], own[rows], twins[rows]) for rows in faces]


def lacking_twins(leaf_meshes: LeafMeshes) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (mesh, midpoint) of the edges in a crack that only the other side has bisected."""
    forest, sides = leaf_meshes.forest, _Sides.of(leaf_meshes)
    nodes, edges = leaf_meshes.nodes[sides.cells], EDGES[forest.dim]
    x = forest.corners(nodes)
    middles = _hashed(0.5 * (x[:, edges[:, 0]] + x[:, edges[:, 1]]))
    is_bisected = np.isin(middles + sides.opposite, _hashed(x) + sides.own)
    rows, chosen = np.nonzero(is_bisected & (edges != sides.faces[:, None, None]).all(axis=2))
    t, nodes, ends = forest.trees, nodes[rows], edges[chosen]
    supports = np.bitwise_or.reduce(t.support[nodes, None] >> 4 * ends, axis=1) & 15
    midpoints = forest.midpoints(t.cells[nodes[:, None], ends], t.entities[t.root[nodes], supports])
    return leaf_meshes.offsets.searchsorted(sides.cells[rows], side="right") - 1, midpoints


def _hashed(x: np.ndarray) -> np.ndarray:
    """A hash of each point along the last axis, by the finaliser of SplitMix64."""
    h = np.zeros(x.shape[:-1], dtype=np.uint64)
    for bits in np.moveaxis((x + 0.0).view(np.uint64), -1, 0):
        h += bits + np.uint64(0x9E3779B97F4A7C15)
        h = (h ^ h >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        h = (h ^ h >> 27) * np.uint64(0x94D049BB133111EB)
        h ^= h >> 31
    return h
