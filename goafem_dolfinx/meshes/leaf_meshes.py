"""Meshes whose cells are nodes of the forest, and their overlays.

A mesh is the list of the leaves of a subtree of each root, in depth-first order. A *stack of
meshes* holds several in the same arrays, usually one for each multi-index, so that one compiled
loop runs over all. The *overlay* of some meshes is their coarsest common refinement, and its cells
are called *pieces*. Since cells are nested or disjoint, each piece is a cell of one of the meshes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from goafem_dolfinx._support.jit import helper, kernel, unsigned
from goafem_dolfinx.meshes.forest import Forest, Trees, bisect
from goafem_dolfinx.meshes.partition import ranges


class Walk(NamedTuple):
    """The arrays of a stack of meshes that :func:`merge` reads, by cell; see ``Trees``."""

    offsets: np.ndarray
    nodes: np.ndarray
    depth: np.ndarray
    closes: np.ndarray
    volumes: np.ndarray


@dataclass(frozen=True, eq=False)
class LeafMeshes:
    """This rank's cells of a stack of meshes, one mesh after the other.

    Attributes:
        forest: Where the cells live.
        offsets: Mesh k has the cells from ``offsets[k]`` up to ``offsets[k + 1]``.
        nodes: The forest node of each cell. Within a mesh they are in depth-first order.
    """

    forest: Forest
    offsets: np.ndarray
    nodes: np.ndarray

    @classmethod
    def initial(cls, forest: Forest, copies: int = 1) -> Self:
        """A stack of so many copies of the initial mesh."""
        roots = np.arange(len(forest.partition.cells), dtype=np.int32)
        return cls(forest, len(roots) * np.arange(copies + 1), np.tile(roots, copies))

    @classmethod
    def from_depths(cls, forest: Forest, offsets: np.ndarray, depths: np.ndarray) -> Self:
        """The meshes whose cells have these depths; depth-first order makes them unique."""
        trees = forest.reserve(2 * len(depths), len(depths))
        return cls(forest, offsets, _descend(trees, len(forest.partition.cells), depths))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def cells(self, mesh: int) -> slice:
        """The positions of one mesh's cells."""
        return slice(self.offsets[mesh], self.offsets[mesh + 1])

    def positions(self, meshes: np.ndarray) -> np.ndarray:
        """The positions of the cells of some meshes."""
        return ranges(self.offsets[meshes], np.diff(self.offsets)[meshes])

    def select(self, meshes: np.ndarray) -> "LeafMeshes":
        """The stack of some of the meshes; a mesh may be named more than once."""
        offsets = offsets_of(np.diff(self.offsets)[meshes])
        return LeafMeshes(self.forest, offsets, self.nodes[self.positions(meshes)])

    def stacked(self, other: "LeafMeshes") -> "LeafMeshes":
        """The stack of these meshes followed by the other's."""
        offsets = np.concatenate([self.offsets, self.offsets[-1] + other.offsets[1:]])
        return LeafMeshes(self.forest, offsets, np.concatenate([self.nodes, other.nodes]))

    def on(self, forest: Forest) -> "LeafMeshes":
        """These meshes in another forest with the same partition. They share their geometry."""
        result = LeafMeshes.from_depths(forest, self.offsets, self.walk.depth)
        vars(result).update(volumes=self.volumes, inverse_jacobians=self.inverse_jacobians)
        return result

    @property
    def meshes(self) -> np.ndarray:
        """The mesh of each cell."""
        return labels_of(self.offsets)

    @property
    def roots(self) -> np.ndarray:
        """The initial cell that each cell descends from."""
        return self.forest.trees.root[self.nodes]

    @cached_property
    def volumes(self) -> np.ndarray:
        """The measure of each cell."""
        return self.forest.volumes(self.nodes)

    @cached_property
    def inverse_jacobians(self) -> np.ndarray:
        """The gradients of each cell's barycentric coordinates but the first."""
        return self.forest.inverse_jacobians(self.nodes)

    @cached_property
    def walk(self) -> Walk:
        """The arrays that :func:`merge` reads."""
        t, nodes = self.forest.trees, self.nodes
        return Walk(self.offsets, nodes, t.depth.take(nodes), t.closes.take(nodes), self.volumes)

    def overlay(self, group: int = 1) -> "LeafMeshes":
        """The overlay of all these meshes, as a stack of one.

        With ``group`` > 1 it is coarsened again, to the largest nodes that hold at most that many
        of its cells. That mesh may have hanging vertices.
        """
        nodes = _common(self.forest.trees, len(self.forest.partition.cells), self.nodes, group)
        return LeafMeshes(self.forest, np.array([0, len(nodes)]), nodes)


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """The bounds of consecutive ranges with these lengths."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def labels_of(offsets: np.ndarray) -> np.ndarray:
    """The number of the range that each position falls in, given the ranges' bounds."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


@helper
def merge(a: Walk, i: int, b: Walk, j: int) -> tuple[bool, int, int]:
    """Take one step along the overlay of two meshes, from cell i of one and j of the other.

    The two cells are nested, so their common piece is the smaller of them. A cell is finished when
    the piece is its last descendant. Returns whether the piece is cell i, and the next i and j.
    """
    depth_a, depth_b = a.depth[unsigned(i)], b.depth[unsigned(j)]
    closes = a.closes[unsigned(i)] if depth_a >= depth_b else b.closes[unsigned(j)]
    return depth_a >= depth_b, i + (closes <= depth_a), j + (closes <= depth_b)


@kernel
def _descend(t: Trees, roots: int, depths: np.ndarray) -> np.ndarray:
    """The nodes that have these depths, in depth-first order. Missing ones are made."""
    nodes = np.empty(len(depths), dtype=np.int32)
    stack = np.empty(256, dtype=np.int32)
    top, started = 0, 0
    for i, depth in enumerate(depths):
        if top == 0:
            stack[0], top, started = started % roots, 1, started + 1
        top -= 1
        node = stack[top]
        while t.depth[node] < depth:
            node = bisect(t, node)
            stack[top] = node + 1
            top += 1
        nodes[i] = node
    return nodes


@kernel
def _common(t: Trees, roots: int, nodes: np.ndarray, group: int) -> np.ndarray:
    """The largest nodes that hold at most ``group`` pieces of the overlay of some cells."""
    cells = np.zeros(t.used[0], dtype=np.int32)  # How many cells of the result a node holds.
    for node in nodes:
        cells[node] = 1
    for node in range(t.used[0] - 1, -1, -1):  # Children come after their parent.
        child = t.child[node]
        if child >= 0 and cells[child] > 0:
            cells[node] = cells[child] + cells[child + 1]
    result = np.empty(len(nodes), dtype=np.int32)
    stack = np.empty(256, dtype=np.int32)
    size = 0
    for root in range(roots):
        stack[0], top = root, 1
        while top:
            top -= 1
            node = stack[top]
            if cells[node] > group:
                stack[top], stack[top + 1] = t.child[node] + 1, t.child[node]
                top += 2
            else:
                result[size] = node
                size += 1
    return result[:size].copy()
