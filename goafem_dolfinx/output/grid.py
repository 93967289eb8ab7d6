"""A mesh of a stack, gathered on the first rank as plain arrays."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations, product
from typing import Any

from mpi4py import MPI

import numpy as np

from goafem_dolfinx._support.parallel import before
from goafem_dolfinx.meshes.dofmap import DofMap
from goafem_dolfinx.meshes.plane import SectionPlane
from goafem_dolfinx.meshes.polynomials import exponents, positions
from goafem_dolfinx.meshes.simplices import signed_volumes


@dataclass(frozen=True, eq=False)
class Grid:
    """A whole mesh, numbered alike on any number of ranks. It is empty on all but the first.

    Attributes:
        x: The Lagrange points, shape (points, dim).
        cells: The points of each positively oriented cell, in the order of ``exponents``.
        tags: The material tag of each cell.
        degree: The degree of the Lagrange elements.
        plane: For a section in 3D, the plane in whose coordinates the points are.
    """

    x: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    degree: int
    plane: SectionPlane | None = None

    def select(self, cells: np.ndarray) -> "Grid":
        """The grid of some cells, with all the points."""
        return replace(self, cells=self.cells[cells], tags=self.tags[cells])

    def linear(self) -> "Grid":
        """The grid of degree 1 that has these cells."""
        return replace(self, cells=self.cells[:, : self.x.shape[1] + 1], degree=1)

    def subdivided(self) -> "Grid":
        """Each cell as degree^dim consecutive simplices, whose vertices are its points."""
        if self.degree == 1:
            return self
        pieces = _subdivision(self.x.shape[1], self.degree)
        cells = self.cells[:, pieces].reshape(-1, pieces.shape[1])
        return Grid(self.x, cells, self.tags.repeat(len(pieces)), 1)


class Gatherer:
    """Brings the meshes of a stack, one at a time, to the first rank. All calls are collective."""

    def __init__(self, dofmap: DofMap) -> None:
        self._dofmap, self._comm = dofmap, dofmap.forest.comm
        counts = np.bincount(dofmap.meshes[dofmap.owned], minlength=len(dofmap.leaf_meshes))
        shifts = before(self._comm, counts) - (np.cumsum(counts) - counts)
        numbers = np.zeros(len(dofmap), dtype=np.int64)
        numbers[dofmap.owned] = np.arange(counts.sum()) + np.repeat(shifts, counts)
        self._numbers = dofmap.combine(numbers)
        self._x = dofmap.in_the_body()

    def grid(self, mesh: int = 0) -> Grid:
        """The mesh with a given number in the stack."""
        dofmap, trees = self._dofmap, self._dofmap.forest.trees
        mine = dofmap.leaf_meshes.cells(mesh)
        nodes, cells = dofmap.leaf_meshes.nodes[mine], self._numbers[dofmap.of_cells[mine]]
        flipped = signed_volumes(dofmap.forest.corners(nodes)) < 0
        alpha = exponents(dofmap.forest.dim, dofmap.degree)
        mirror = positions(np.column_stack([alpha[:, 1::-1], alpha[:, 2:]]))
        cells[flipped] = cells[flipped][:, mirror]
        return Grid(
            self.values(self._x[dofmap.of_mesh(mesh)], mesh),
            _gather(self._comm, cells),
            _gather(self._comm, dofmap.forest.mesh.cell_tags[trees.root[nodes]]),
            dofmap.degree,
            dofmap.forest.mesh.plane,
        )

    def values(self, values: np.ndarray, mesh: int = 0) -> np.ndarray:
        """Values at this rank's points of one mesh, at the points of its grid."""
        return _gather(self._comm, values[self._dofmap.owned[self._dofmap.of_mesh(mesh)]])


@cache
def _subdivision(dim: int, degree: int) -> np.ndarray:
    """The Lagrange points of each piece of a subdivided cell, oriented as the cell is.

    In the partial sums of the exponents, the cell is 0 <= s_1 <= ... <= s_dim <= degree, and a
    piece is a path along each axis in turn. Neighbouring cells divide their common facet alike.
    """
    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))].cumsum(axis=1)
    starts = np.array(list(product(range(degree), repeat=dim)))
    sums = starts[:, None, None] + np.pad(steps, ((0, 0), (1, 0), (0, 0)))
    alpha = np.diff(sums.reshape(-1, dim + 1, dim), prepend=0, append=degree)
    alpha = alpha[(alpha >= 0).all(axis=(1, 2))]
    pieces, flipped = positions(alpha), np.linalg.det(alpha) < 0
    pieces[flipped, :2] = pieces[flipped, 1::-1]
    return pieces


def _gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    sizes = comm.gather(rows.size) or [0]
    result = np.empty(sum(sizes), dtype=rows.dtype)
    target: Any = [result, sizes] if comm.rank == 0 else None
    comm.Gatherv(np.ascontiguousarray(rows), target)
    return result.reshape(-1, *rows.shape[1:])
