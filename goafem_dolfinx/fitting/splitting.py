"""A conforming mesh whose edges are split one set after another, and the initial mesh it gives."""

import dataclasses

import numpy as np

from goafem_dolfinx.meshes.collisions import cells_met
from goafem_dolfinx.meshes.initial import InitialMesh, Origin
from goafem_dolfinx.meshes.simplices import barycentric, facet_corners, geometric_order
from goafem_dolfinx.meshes.skeleton import EDGES
from goafem_dolfinx.meshes.validity import boundary_facets

_LOOSE = 256  # The bit of ``Subdivision.supports`` that lets a vertex move.


def edge_keys(simplices: np.ndarray) -> np.ndarray:
    """A number for each edge of each simplex, which its two vertices determine."""
    ends = np.sort(simplices[:, EDGES[simplices.shape[1] - 1]], axis=2).astype(np.int64)
    return ends[..., 0] << 32 | ends[..., 1]


def edge_ends(keys: np.ndarray) -> np.ndarray:
    """The two vertices of the edges with these keys, along a new first axis."""
    return np.array([keys >> 32, keys & 0xFFFFFFFF])


@dataclasses.dataclass(frozen=True)
class Subdivision:
    """A conforming mesh, each of whose cells lies in one cell of a given mesh.

    Attributes:
        mesh: The given mesh.
        vertices: The coordinates of each vertex, followed by the mesh's point data there.
        cells: The vertices of each cell.
        parents: The cell of the mesh that holds each cell.
        supports: For each corner of each cell, a bit for each barycentric coordinate of the parent
            that is not zero there. The next four bits do that for the cell as of :meth:`frozen`,
            and the ninth is set unless the vertex is :meth:`pinned`.
    """

    mesh: InitialMesh
    vertices: np.ndarray
    cells: np.ndarray
    parents: np.ndarray
    supports: np.ndarray

    @classmethod
    def of(cls, mesh: InitialMesh) -> "Subdivision":
        """The trivial subdivision, whose cells are those of the mesh."""
        supports = np.tile(1 << np.arange(mesh.dim + 1, dtype=np.int16), (len(mesh.cells), 1))
        vertices = np.column_stack([mesh.x, *mesh.point_data.values()])
        return cls(mesh, vertices, mesh.cells, np.arange(len(mesh.cells)), supports).frozen()

    @classmethod
    def matching(cls, mesh: InitialMesh, finer: InitialMesh) -> "Subdivision | None":
        """The subdivision of a mesh that has the cells of another, if there is one."""
        if finer.dim != mesh.dim:
            return None
        corners, dim = finer.x[finer.cells], mesh.dim
        probes = np.repeat(corners.mean(axis=1, keepdims=True), dim, axis=1)
        parents = cells_met(mesh.x[mesh.cells], probes, np.full(len(probes), -1))
        around = mesh.x[mesh.cells[parents]]
        weights = np.stack([barycentric(around, corners[:, k]) for k in range(dim + 1)], axis=1)
        gradients = np.linalg.inv(around[:, 1:] - around[:, :1])
        slack = 1e-11 + 1e-14 * np.abs(mesh.x).max() * np.abs(gradients).sum(axis=(1, 2))
        if parents.min() < 0 or (weights.min(axis=(1, 2)) < -slack).any():
            return None
        volumes = np.bincount(parents, finer.volumes, len(mesh.cells))
        if not np.allclose(volumes, mesh.volumes, rtol=1e-6, atol=0):
            return None
        whole = cls.of(mesh)
        vertices = np.empty((len(finer.x), whole.vertices.shape[1]))
        vertices[finer.cells] = weights @ whole.vertices[mesh.cells[parents]]
        vertices[:, :dim] = finer.x
        supports = (weights > slack[:, None, None]) @ (1 << np.arange(dim + 1, dtype=np.int16))
        # A Function finds the corners of its cells only if the mesh's vertices keep their numbers.
        first = np.empty(len(mesh.x), dtype=int)
        rows, local, shared = np.nonzero(supports[..., None] == 1 << np.arange(dim + 1))
        first[mesh.cells[parents[rows], shared]] = finer.cells[rows, local]
        order = np.append(first, np.setdiff1d(np.arange(len(finer.x)), first))
        return cls(mesh, vertices[order], order.argsort()[finer.cells], parents, supports).frozen()

    def frozen(self) -> "Subdivision":
        """A copy whose present facets are those that no vertex may leave."""
        present = 16 << np.arange(self.mesh.dim + 1, dtype=np.int16)
        return dataclasses.replace(self, supports=self.supports & 15 | present | _LOOSE)

    def pinned(self, vertices: np.ndarray) -> "Subdivision":
        """A copy in which the vertices of a mask, and all made between them, cannot move."""
        supports = np.where(vertices[self.cells], self.supports & ~_LOOSE, self.supports)
        return dataclasses.replace(self, supports=supports)

    def slides(self, vertices: np.ndarray) -> np.ndarray:
        """The edges along which the vertices of a mask may move, each with that vertex first."""
        pairs = np.vstack([EDGES[self.mesh.dim], EDGES[self.mesh.dim][:, ::-1]])
        rows = vertices[self.cells].any(axis=1)
        ends, (start, end) = self.cells[rows][:, pairs], self.supports[rows][:, pairs].T
        free = ((end | _LOOSE) & ~start == 0).T & vertices[ends[..., 0]]
        return np.unique(ends[free], axis=0)

    @property
    def faces(self) -> np.ndarray:
        """The row of ``mesh.facets`` that holds the facet opposite each vertex, or -1."""
        mesh = self.mesh
        rows = np.full((len(mesh.cells), mesh.dim + 2), -1)
        rows[tuple(mesh.facets.T)] = np.arange(len(mesh.facets))
        opposite = np.full(16, -1)
        opposite[(2 << mesh.dim) - 1 - (1 << np.arange(mesh.dim + 1))] = np.arange(mesh.dim + 1)
        spans = np.bitwise_or.reduce(self.supports[:, facet_corners(mesh.dim)], axis=2)
        return rows[self.parents[:, None], opposite[spans & 15]]

    @property
    def x(self) -> np.ndarray:
        """The coordinates of the vertices."""
        return self.vertices[:, : self.mesh.dim]

    def within(self, chosen: np.ndarray, facets: bool) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and the parents of the simplices in some cells, or facets, of the mesh."""
        if not facets:
            inside = np.isin(self.parents, chosen)
            return self.cells[inside], self.parents[inside]
        rows, opposite = np.nonzero(np.isin(self.faces, chosen))
        return self.cells[rows[:, None], facet_corners(self.mesh.dim)[opposite]], self.parents[rows]

    def lengths(self, keys: np.ndarray) -> np.ndarray:
        """The lengths of the edges with these keys."""
        return np.linalg.norm(np.subtract(*self.x[edge_ends(keys)]), axis=-1)

    def split(self, keys: np.ndarray, t: np.ndarray) -> "Subdivision":
        """Put a vertex on each edge of some ascending keys, a fraction t from its first end.

        Every cell splits its edges in one order, the longest first, so that neighbours agree.
        """
        first, second = self.vertices[edge_ends(keys)]
        vertices = np.vstack([self.vertices, first + t[:, None] * (second - first)])
        rank = np.argsort(np.argsort(-self.lengths(keys), kind="stable"))
        arrays, done = (self.cells, self.parents, self.supports), []
        while len(arrays[0]):
            edges = edge_keys(arrays[0])
            position = np.searchsorted(keys, edges).clip(max=len(keys) - 1)
            order = np.where(keys[position] == edges, rank[position], len(keys))
            marked = order.min(axis=1) < len(keys)
            done.append([array[~marked] for array in arrays])
            cells, parents, supports = (np.concatenate([array[marked]] * 2) for array in arrays)
            edge = order[marked].argmin(axis=1)
            ends, rows = EDGES[self.mesh.dim][edge], np.arange(len(cells))
            cells[rows, ends.T.ravel()] = np.tile(len(self.vertices) + position[marked, edge], 2)
            supports[rows, ends.T.ravel()] |= supports[rows, ends.T[::-1].ravel()]
            arrays = cells, parents, supports
        return Subdivision(self.mesh, vertices, *map(np.concatenate, zip(*done, strict=True)))

    def bisected(self, simplices: np.ndarray) -> "Subdivision":
        """Halve the longest edges of some simplices, and of all the cells that this cuts."""

        def longest(keys: np.ndarray) -> np.ndarray:
            return keys[np.arange(len(keys)), self.lengths(keys).argmax(axis=1)]

        every, keys = edge_keys(self.cells), np.unique(longest(edge_keys(simplices)))
        while True:
            more = np.union1d(keys, longest(every[np.isin(every, keys).any(axis=1)]))
            if len(more) == len(keys):
                return self.split(keys, np.full(len(keys), 0.5))
            keys = more

    def as_mesh(self) -> InitialMesh:
        """The initial mesh, with the names and the data of the one that was subdivided."""
        old = self.mesh
        if len(self.cells) == len(old.cells):
            return old
        order, by_place = geometric_order(self.x, self.cells)
        number = np.argsort(by_place).astype(np.int32)
        vertices, cells = self.vertices[by_place], number[self.cells[order]]
        parents = self.parents[order]
        faces = np.take_along_axis(self.faces[order], cells.argsort(axis=1), axis=1)
        x, cells = np.ascontiguousarray(vertices[:, : old.dim]), np.sort(cells, axis=1)
        inner = np.argwhere((faces >= 0) & old.inner[faces])
        facets = np.concatenate([boundary_facets(x, cells, "mesh"), inner], dtype=np.int32)
        origin = old.origin and Origin(
            old.origin.mesh, old.origin.cells[parents], number[old.origin.vertices[parents]]
        )
        return InitialMesh(
            *(old.comm, x, cells, old.cell_tags[parents], facets, old.materials),
            parts={name: mask[faces[tuple(facets.T)]] for name, mask in old.parts.items()},
            cell_data={name: values[parents] for name, values in old.cell_data.items()},
            point_data=dict(zip(old.point_data, vertices.T[old.dim :].copy(), strict=True)),
            origin=origin,
            axisymmetric=old.axisymmetric,
            plane=old.plane,
            warp=old.warp and old.warp.on(x[cells], parents),
        )
