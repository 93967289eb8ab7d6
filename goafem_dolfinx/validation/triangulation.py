"""A DOLFINx mesh that refines the initial mesh, and quadrature that follows the data on it."""

from collections.abc import Iterator
from typing import NamedTuple

import dolfinx
import numpy as np

from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.export import export
from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes
from goafem_dolfinx.quadrature.adaptive import Resolution, adapted_rule
from goafem_dolfinx.quadrature.rules import PointFunction, gauss, physical


def data_degree(degree: int) -> int:
    """The degree of the rule for data that are no polynomials. Pieces are cut for degree 9."""
    return max(9, 2 * degree + 3)


class Triangulation:
    """The DOLFINx mesh of a stack of one mesh. Collective on the forest's ranks.

    Attributes:
        msh: The mesh. The arrays below follow its cells on this rank.
        positions: Each cell's place in the stack.
        roots: The initial cell that each descends from.
        corners: The coordinates of their vertices.
        gradients: The gradients of their barycentric coordinates.
        volumes: The measure of each.
    """

    def __init__(self, leaf_meshes: LeafMeshes) -> None:
        exported, forest = export(DofMap(leaf_meshes)), leaf_meshes.forest
        self.leaf_meshes, self.comm = leaf_meshes, forest.comm
        self.initial, self.dim = forest.mesh, forest.dim
        self.msh: dolfinx.mesh.Mesh = exported.mesh
        self.positions = exported.cells
        self._nodes = nodes = leaf_meshes.nodes[exported.cells]
        self.roots, self.corners = forest.trees.root[nodes], forest.corners(nodes)
        self.gradients, self.volumes = forest.gradients(nodes), forest.volumes(nodes)

    def facets(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells and local facets that lie in some of the initial mesh's boundary facets."""
        chosen = np.zeros(self.initial.cells.shape, dtype=bool)
        chosen[tuple(self.initial.facets[mask].T)] = True
        pairs = []
        for face in range(self.dim + 1):
            cells = np.flatnonzero(chosen[self.roots, face])
            local = self.leaf_meshes.forest.opposite(self._nodes[cells], face)
            pairs.append(np.column_stack([cells, local])[local >= 0])
        cells, local = np.concatenate(pairs).T
        return cells, local


class Patch(NamedTuple):
    """The quadrature points of some pieces of cells."""

    cells: np.ndarray
    points: np.ndarray  #: Barycentric, shape (pieces or 1, points, dim + 1).
    weights: np.ndarray  #: Shape (pieces, points).
    x: np.ndarray  #: Shape (3, pieces × points).
    roots: np.ndarray  #: The initial cell of each point.


class Subcells:
    """Cells, or one facet of each, cut up where an integrand jumps or oscillates.

    Args:
        mesh: The mesh.
        typical: As rough as what will be integrated; None if that is a cellwise polynomial.
        cells: The cells, all by default.
        facets: The local facet of each, to integrate over in its place.
        scale: The size of ``typical``, by default its largest at one point in each initial cell.
        focus: The centre and radius of a ball to look at closely.
        windowed: Whether to drop the pieces on which ``typical`` vanishes.
    """

    def __init__(
        self,
        mesh: Triangulation,
        typical: PointFunction | None,
        cells: np.ndarray | None = None,
        facets: np.ndarray | None = None,
        scale: float | None = None,
        focus: tuple[np.ndarray, float] | None = None,
        windowed: bool = False,
    ) -> None:
        self.mesh, self._dim = mesh, mesh.dim - (facets is not None)
        cells = np.arange(len(mesh.roots)) if cells is None else cells
        measures, whole = mesh.volumes[cells], np.eye(mesh.dim + 1)[None]
        if facets is not None:
            measures = measures * mesh.dim * np.linalg.norm(mesh.gradients[cells, facets], axis=1)
        elif typical is None:
            self._groups = [(cells, whole, measures)]
            return
        typical = typical or (lambda x, _: np.ones(x.shape[1]))
        scales = np.full(len(cells), size_of(typical, mesh.initial) if scale is None else scale)
        resolution, self._groups = Resolution.of(mesh.initial, focus), []
        corners, roots = mesh.corners[cells], mesh.roots[cells]
        for batch in adapted_rule(typical, corners, roots, scales, resolution, facets, held=False):
            fractions = batch.weights.sum(axis=1)
            kept = batch.values.any(axis=1) | (not windowed)
            uncut = (fractions > 1 - 1e-12) & (facets is None)
            for which, vertices in ((kept & uncut, whole), (kept & ~uncut, None)):
                owners = batch.owners[which]
                vertices = batch.vertices[which] if vertices is None else vertices
                self._groups.append((cells[owners], vertices, measures[owners] * fractions[which]))

    def patches(self, degree: int, width: int = 1) -> Iterator[Patch]:
        """A Gauss rule on each piece, in patches that suit ``width`` values at each point."""
        rule, weights = gauss(self._dim, degree)
        step = max(16, 2**19 // (len(rule) * max(8, width)))
        for cells, vertices, measures in self._groups:
            for start in range(0, len(cells), step):
                part = np.s_[start : start + step]
                points = rule @ (vertices if len(vertices) == 1 else vertices[part])
                x = physical(points @ self.mesh.corners[cells[part]])
                roots = np.repeat(self.mesh.roots[cells[part]], len(rule))
                yield Patch(cells[part], points, np.outer(measures[part], weights), x, roots)


def size_of(f: PointFunction, mesh: InitialMesh) -> float:
    """The largest size of a function at one point in each initial cell."""
    inside = np.arange(2.0, mesh.dim + 3) ** 0.5
    x = physical(inside / inside.sum() @ mesh.x[mesh.cells])
    return float(np.abs(f(x, np.arange(len(mesh.cells)))).max())
