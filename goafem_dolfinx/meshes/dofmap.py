"""The degrees of freedom (dofs) of Lagrange elements on a stack of meshes.

A dof is the value at an equispaced Lagrange point, which needs no orientation of edges or faces.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from goafem_dolfinx._support.jit import kernel
from goafem_dolfinx._support.parallel import Route
from goafem_dolfinx.meshes import polynomials
from goafem_dolfinx.meshes.forest import Trees, edge_midpoint, hashed
from goafem_dolfinx.meshes.jumps import Jumps, jumps_of
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, labels_of
from goafem_dolfinx.meshes.skeleton import EDGES


class VertexSets(NamedTuple):
    """Forest vertices for each mesh of a stack: mesh k has those from ``offsets[k]`` on."""

    offsets: np.ndarray
    vertices: np.ndarray

    @classmethod
    def of(cls, meshes: np.ndarray, vertices: np.ndarray, count: int) -> "VertexSets":
        """Group pairs (mesh, vertex) by their mesh, of which there are ``count``."""
        order = np.argsort(meshes, kind="stable")
        offsets = np.searchsorted(meshes[order], np.arange(count + 1))
        return cls(offsets, vertices[order].astype(np.int32))


class DofMap:
    """Numbers the dofs of all meshes of a stack on this rank, mesh after mesh. Not collective.

    A dof on the border between ranks has a copy on each; one copy is *owned*. A function has the
    same value in all copies. A load or a residual holds *this rank's part* in each, to be summed.

    Attributes:
        degree: The degree of the Lagrange element.
        of_cells: The dofs of each cell, in the order of ``polynomials.exponents``.
        offsets: Mesh k has the dofs from ``offsets[k]`` up to ``offsets[k + 1]``.
        vertices: Up to degree 2, the forest vertex at each dof.
        part_of: For a slab, the dofmap of the whole stack and the slab's cells in that.
    """

    part_of: tuple["DofMap", np.ndarray] | None = None
    _alpha: np.ndarray | None = None

    def __init__(
        self, leaf_meshes: LeafMeshes, degree: int = 1, alpha: np.ndarray | None = None
    ) -> None:
        """From degree 3, ``alpha`` may give the exponents of just some dofs of each cell."""
        self.leaf_meshes, self.degree, self.forest = leaf_meshes, degree, leaf_meshes.forest
        offsets, nodes = leaf_meshes.offsets, leaf_meshes.nodes
        if degree > 2:
            self._alpha = alpha
            numbered = _number_by_key(self.forest.trees, offsets, nodes, self._exponents)
            self.of_cells, self.offsets, self.keys, self.carriers = numbered
            return
        edges = EDGES[self.forest.dim][: 0 if degree == 1 else None]
        trees = self.forest.reserve(0, room := len(edges) * len(nodes))
        self.of_cells, self.vertices, self.offsets = _number(trees, offsets, nodes, edges, room)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    def repeated(self, copies: int) -> "DofMap":
        """The dofmap of so many copies of a stack of one mesh, of degree 1 or 2."""
        result, shifts = DofMap.__new__(DofMap), len(self) * np.arange(copies + 1)
        result.leaf_meshes = self.leaf_meshes.select(np.zeros(copies, dtype=int))
        result.degree, result.forest, result.offsets = self.degree, self.forest, shifts
        result.vertices = np.tile(self.vertices, copies)
        of_cells = self.of_cells + shifts[:-1, None, None].astype(np.int32)
        result.of_cells = of_cells.reshape(-1, self.of_cells.shape[1])
        return result

    def among(self, other: "DofMap") -> np.ndarray:
        """Up to degree 2, a mask of the dofs that mesh k shares with mesh k of another stack."""
        result, seen = np.empty(len(self), dtype=bool), np.full(self.forest.num_vertices, -1)
        for mesh in range(len(self.leaf_meshes)):
            seen[other.vertices[other.of_mesh(mesh)]] = mesh
            result[self.of_mesh(mesh)] = seen[self.vertices[self.of_mesh(mesh)]] == mesh
        return result

    @property
    def _exponents(self) -> np.ndarray:
        every = polynomials.exponents(self.forest.dim, self.degree)
        return every if self._alpha is None else self._alpha

    def jumps(self, face: int) -> Jumps:
        """The dofs on both sides of a crack, where that is a local facet."""
        if self.part_of:
            return self.part_of[0].jumps(face).among(self.part_of[1])
        return self._jumps[face]

    @cached_property
    def _jumps(self) -> list[Jumps]:
        return jumps_of(self.leaf_meshes, self.of_cells, self._exponents)

    def of_mesh(self, mesh: int) -> slice:
        """The range of one mesh's dofs."""
        return slice(self.offsets[mesh], self.offsets[mesh + 1])

    @cached_property
    def meshes(self) -> np.ndarray:
        """The mesh of each dof."""
        return labels_of(self.offsets)

    @cached_property
    def keys(self) -> np.ndarray:
        """Each dof's identity within its mesh, across ranks and runs."""
        return self.forest.trees.key.take(self.vertices)

    @cached_property
    def carriers(self) -> np.ndarray:
        """The entity of the initial mesh that each dof lies inside."""
        return self.forest.trees.carrier.take(self.vertices)

    @cached_property
    def owned(self) -> np.ndarray:
        """Whether this rank's copy of a dof is the one that counts."""
        return self.forest.partition.owned[self.carriers]

    @cached_property
    def _halo(self) -> tuple[np.ndarray, Route]:
        dofs, ranks = self.forest.partition.neighbours(self.carriers)
        # Both sides of a border sort its points alike, so what arrives lines up with what leaves.
        order = np.lexsort((self.keys[dofs], self.meshes[dofs], ranks))
        return dofs[order], Route(self.forest.comm, ranks[order])

    def combine(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Give every copy of a dof the sum (or maximum) over its copies, in place. Collective."""
        if self.forest.comm.size > 1:
            dofs, route = self._halo
            operation.at(values, dofs, route.send(values[dofs]))
        return values

    def extended(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The array that has these values at some dofs, and zero at all others."""
        result = np.zeros(len(self))
        result[dofs] = values
        return result

    def in_the_body(self) -> np.ndarray:
        """The :meth:`coordinates` of all points, as the map of a curved body moves them."""
        x, mesh = self.coordinates(), self.forest.mesh
        if not mesh.warp:
            return x
        columns = np.pad(x.T, ((0, 3 - mesh.dim), (0, 0)))
        return mesh.curved(columns, self.leaf_meshes.roots[self.places()[0]])[: mesh.dim].T.copy()

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """A cell that has each dof, and the dof's local number in that cell."""
        places = np.empty(len(self), dtype=np.int64)
        places[self.of_cells.ravel()] = np.arange(self.of_cells.size)
        return np.divmod(places, self.of_cells.shape[1])

    def coordinates(self, which: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """The coordinates of some dofs, shape (dofs, dim)."""
        if self.degree <= 2:
            return self.forest.trees.x[self.vertices[which]]
        cells, local = (array[which] for array in self.places())
        weights = polynomials.lattice(self.forest.dim, self.degree)[local]
        corners = self.forest.corners(self.leaf_meshes.nodes[cells])
        # From a corner of the dof's own entity, a coordinate that is constant there stays exact.
        base = corners[np.arange(len(cells)), weights.argmax(axis=1)]
        return base + np.einsum("pi,pid->pd", weights, corners - base[:, None])


@kernel
def _number(
    t: Trees, offsets: np.ndarray, nodes: np.ndarray, edges: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number each mesh's vertices, and the midpoints of ``edges``, as its cells name them."""
    corners = len(t.axes) + 1
    of_cells = np.empty((len(nodes), corners + len(edges)), dtype=np.int32)
    vertices = np.empty(of_cells.size, dtype=np.int32)
    starts = np.zeros(len(offsets), dtype=np.int64)
    after = np.zeros(t.used[1] + room, dtype=np.int32)  # One more than a vertex's latest point.
    size = 0
    for mesh in range(len(offsets) - 1):
        for cell in range(offsets[mesh], offsets[mesh + 1]):
            node = nodes[cell]
            for i in range(of_cells.shape[1]):
                if i < corners:
                    vertex = t.cells[node, i]
                else:
                    vertex = edge_midpoint(t, node, edges[i - corners, 0], edges[i - corners, 1])
                if after[vertex] <= starts[mesh]:
                    vertices[size] = vertex
                    size += 1
                    after[vertex] = size
                of_cells[cell, i] = after[vertex] - 1
        starts[mesh + 1] = size
    return of_cells, vertices[:size].copy(), starts


@kernel
def _number_by_key(
    t: Trees, offsets: np.ndarray, nodes: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Number dofs by the key Σ_i alpha_i hash(vertex i), which is the same from any cell.

    So no small multiples of the hashes may add up to zero, though the initial keys are 0, 1, 2, ...
    """
    corners = len(t.axes) + 1
    of_cells = np.empty((len(nodes), len(alpha)), dtype=np.int32)
    keys, carriers = np.empty(of_cells.size, np.uint64), np.empty(of_cells.size, np.int32)
    starts, hashes = np.zeros(len(offsets), dtype=np.int64), np.empty(corners, dtype=np.uint64)
    size = 0
    for mesh in range(len(offsets) - 1):
        slots = 16
        while slots <= (offsets[mesh + 1] - offsets[mesh]) * len(alpha):
            slots *= 2
        table, last = np.full(slots, -1, dtype=np.int32), np.uint64(slots - 1)
        for cell in range(offsets[mesh], offsets[mesh + 1]):
            node = nodes[cell]
            for i in range(corners):
                hashes[i] = hashed(hashed(t.key[t.cells[node, i]]))
            for local in range(len(alpha)):
                key, support = np.uint64(0), 0
                for i in range(corners):
                    key += np.uint64(alpha[local, i]) * hashes[i]
                    support |= (t.support[node] >> 4 * i) & (15 if alpha[local, i] else 0)
                slot = (key >> np.uint64(24)) & last
                while table[slot] >= 0 and keys[table[slot]] != key:
                    slot = (slot + np.uint64(1)) & last
                if table[slot] < 0:
                    table[slot], keys[size] = size, key
                    carriers[size] = t.entities[t.root[node], support]
                    size += 1
                of_cells[cell, local] = table[slot]
        starts[mesh + 1] = size
    return of_cells, starts, keys[:size].copy(), carriers[:size].copy()
