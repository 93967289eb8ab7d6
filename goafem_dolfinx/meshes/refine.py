"""Refinement by ``dolfinx.mesh.refine``, steered so that every cell is a node of the forest.

Left to itself, Plaza refinement depends on its path, and cells of two meshes cross. Here it gets
its edges in a few passes, in each of which its outcome is pure longest-edge bisection.

A pass hands DOLFINx the cells with a marked edge, of all meshes at once, in batches on
``COMM_SELF``. The ranks have agreed on the closed marks by then, so refinement needs no messages,
holds no communicator, and costs nothing per multi-index.
"""

from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from goafem_dolfinx._support.errors import SolverError
from goafem_dolfinx._support.jit import helper, kernel
from goafem_dolfinx._support.parallel import shared_out, together
from goafem_dolfinx.meshes.dofmap import VertexSets
from goafem_dolfinx.meshes.export import coordinate_element
from goafem_dolfinx.meshes.forest import Trees, find_midpoint, length2, newest_vertex, skewed
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, offsets_of
from goafem_dolfinx.meshes.skeleton import EDGES

#: DOLFINx reorders the cells of each mesh it makes, in a time that grows with the square of the
#: number of disconnected pieces. So it gets this many cells at a time.
_BATCH = 1024


class _MarkedCells(NamedTuple):
    """The cells that have a marked edge in one pass."""

    positions: np.ndarray  #: Where each cell is in the stack.
    midpoints: np.ndarray  #: The forest vertex that bisects each of its edges, or -1.
    cells: np.ndarray  #: Its vertices, as rows of x.
    x: np.ndarray  #: Coordinates under the tie-breaking map.


class _PlazaTask(NamedTuple):
    """A batch of marked cells, as a mesh that any rank can refine."""

    start: int
    cells: np.ndarray
    x: np.ndarray
    marked: np.ndarray  #: Whether each edge of each cell is to be bisected.

    @classmethod
    def of(cls, selected: _MarkedCells, start: int) -> "_PlazaTask":
        batch = np.s_[start : start + _BATCH]
        rows, cells = np.unique(selected.cells[batch], return_inverse=True)
        return cls(start, cells.astype(np.int32), selected.x[rows], selected.midpoints[batch] >= 0)


def refine(leaf_meshes: LeafMeshes, wanted: VertexSets) -> LeafMeshes:
    """The meshes with these new vertices, which must come from ``closure.close``. Collective."""
    forest, comm = leaf_meshes.forest, leaf_meshes.forest.comm
    trees, edges = forest.trees, EDGES[forest.dim]
    while True:
        with together(comm):
            arrays = _steer(trees, leaf_meshes.offsets, leaf_meshes.nodes, wanted, edges)
            selected = _MarkedCells(*arrays)
            batches = [_PlazaTask.of(selected, k) for k in range(0, len(selected.cells), _BATCH)]
        if not comm.allreduce(len(batches)):
            return leaf_meshes
        # Marks often fall on one side of the domain, so the ranks help each other.
        made = shared_out(comm, _plaza, batches, [len(batch.cells) for batch in batches])
        with together(comm):
            leaf_meshes = _placed(leaf_meshes, selected, made) if made else leaf_meshes
        del batches, made


def _placed(
    leaf_meshes: LeafMeshes, selected: _MarkedCells, made: list[tuple[np.ndarray, np.ndarray]]
) -> LeafMeshes:
    """The meshes in which the cells that DOLFINx has made replace their parents."""
    parents, corners = map(np.concatenate, zip(*made, strict=True))
    counts = np.ones(len(leaf_meshes.nodes), dtype=np.int64)
    counts[selected.positions] = np.bincount(parents)
    starts, nodes = offsets_of(counts), np.repeat(leaf_meshes.nodes, counts)
    trees = leaf_meshes.forest.trees
    if not _place(trees, leaf_meshes.nodes, selected, parents, corners, starts, nodes):
        raise SolverError(
            "DOLFINx's refinement made a cell that is not a longest-edge bisection, so the meshes "
            "would not nest. Cells may be too small for their coordinates: move the origin closer."
        )
    return LeafMeshes(leaf_meshes.forest, starts[leaf_meshes.offsets], nodes)


def _plaza(batch: _PlazaTask) -> tuple[np.ndarray, np.ndarray]:
    """Let DOLFINx refine a batch; return the new cells' parents in the pass, and their corners."""
    dim, msh = batch.x.shape[1], _as_given(batch.cells, batch.x)
    msh.topology.create_entities(1)
    marked = np.zeros(msh.topology.index_map(1).size_local, dtype=bool)
    marked[msh.topology.connectivity(dim, 1).array[batch.marked.ravel()]] = True
    edges = np.flatnonzero(marked).astype(np.int32)
    fine, parents, _ = dolfinx.mesh.refine(msh, edges, partitioner=None)
    # The parents come in the order in which the cells were made, not in the mesh's.
    parents = batch.start + parents[fine.topology.original_cell_index].astype(np.int64)
    return parents, fine.geometry.x.take(fine.geometry.dofmaps[0], axis=0)


def _as_given(cells: np.ndarray, x: np.ndarray) -> dolfinx.mesh.Mesh:
    """A mesh on ``COMM_SELF`` that keeps the order of its cells and vertices.

    ``dolfinx.mesh.create_mesh`` would reorder them, which takes as long as the refinement.
    """
    cpp, comm, element = dolfinx.cpp, MPI.COMM_SELF, coordinate_element(x.shape[1])
    vertex_map, cell_map = (cpp.common.IndexMap(comm, len(rows)) for rows in (x, cells))
    kind, links = dolfinx.mesh.to_type(element.cell_type.name), cpp.graph.AdjacencyList_int32(cells)
    topology = cpp.mesh.Topology(kind, vertex_map, cell_map, links, np.arange(len(cells)))
    cmap = dolfinx.fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(vertex_map, cells, cmap, x, np.arange(len(x)))
    msh = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(msh, ufl.Mesh(element))


@helper
def _contains(row: np.ndarray, value: int) -> bool:
    for entry in row:  # noqa: SIM110
        if entry == value:
            return True
    return False


@helper
def _bisect_in_forest(
    t: Trees, node: int, midpoints: np.ndarray, stack: np.ndarray, leaves: np.ndarray
) -> int:
    """Bisect while the longest edge has one of these midpoints; list and count the cells left."""
    stack[0], top, count = node, 1, 0
    while top:
        top -= 1
        node = stack[top]
        if t.child[node] >= 0 and _contains(midpoints, newest_vertex(t, node)):
            stack[top], stack[top + 1] = t.child[node] + 1, t.child[node]
            top += 2
        else:
            leaves[count] = node
            count += 1
    return count


@helper
def _unsafe(t: Trees, node: int, midpoints: np.ndarray, leaves: np.ndarray) -> int:
    """A marked midpoint that Plaza refinement would not reach by bisection, or -1."""
    for midpoint in midpoints:
        if midpoint >= 0:
            a, b = t.ends[midpoint, 0], t.ends[midpoint, 1]
            for leaf in leaves:
                if _contains(t.cells[leaf], a) and _contains(t.cells[leaf], b):
                    return midpoint
    if len(t.axes) == 2 and len(leaves) == 4:
        # DOLFINx cuts a triangle into four similar ones once shortest/longest reaches sqrt(1/2).
        shortest, longest, held = np.inf, 0.0, -1
        for midpoint in midpoints:
            length = length2(t, t.ends[midpoint, 0], t.ends[midpoint, 1])
            longest = max(longest, length)
            if length < shortest:
                shortest, held = length, midpoint
        if shortest > (0.5 - 1e-12) * longest:
            return held
    return -1


@kernel
def _steer(
    t: Trees, offsets: np.ndarray, nodes: np.ndarray, wanted: VertexSets, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Mark the edges with a wanted midpoint, and hold back unsafe ones until none is left."""
    dim = len(t.axes)
    marked, touched = np.zeros(t.used[1], np.int32), np.zeros(t.used[1], np.int32)
    after = np.zeros(t.used[1], dtype=np.int64)  # One more than a vertex's latest row of x.
    positions = np.empty(len(nodes), dtype=np.int64)
    midpoints = np.empty((len(nodes), len(edges)), dtype=np.int32)
    cells, x = np.empty((len(nodes), dim + 1), np.int64), np.empty((len(nodes) * (dim + 1), dim))
    stack, leaves = np.empty(16, dtype=np.int32), np.empty(16, dtype=np.int32)
    size, rows = 0, 0
    for k in range(len(offsets) - 1):
        mesh, first, last, first_row = k + 1, size, size, rows
        for position in range(wanted.offsets[k], wanted.offsets[k + 1]):
            vertex = wanted.vertices[position]
            marked[vertex] = touched[t.ends[vertex, 0]] = touched[t.ends[vertex, 1]] = mesh
        for cell in range(offsets[k], offsets[k + 1]):
            has_mark = False
            for e in range(len(edges)):
                a, b = t.cells[nodes[cell], edges[e, 0]], t.cells[nodes[cell], edges[e, 1]]
                vertex = find_midpoint(t, a, b) if touched[a] == touched[b] == mesh else -1
                midpoints[last, e] = vertex if vertex >= 0 and marked[vertex] == mesh else -1
                has_mark |= midpoints[last, e] >= 0
            positions[last] = cell
            last += has_mark
        changed, fresh = True, True
        while changed:
            changed = False
            for p in range(first, last):
                stale = fresh
                while True:
                    for e in range(len(edges)):
                        if midpoints[p, e] >= 0 and marked[midpoints[p, e]] != mesh:
                            midpoints[p, e], stale = -1, True
                    if not stale:
                        break
                    count = _bisect_in_forest(t, nodes[positions[p]], midpoints[p], stack, leaves)
                    held = _unsafe(t, nodes[positions[p]], midpoints[p], leaves[:count])
                    stale = False
                    if held >= 0:
                        marked[held], changed = 0, True
            fresh = False
        for p in range(first, last):
            has_mark = False
            for e in range(len(edges)):
                midpoints[size, e] = midpoints[p, e]
                has_mark |= midpoints[p, e] >= 0
            if has_mark:
                positions[size] = positions[p]
                for i in range(dim + 1):
                    vertex = t.cells[nodes[positions[p]], i]
                    if after[vertex] <= first_row:
                        for axis in range(dim):
                            x[rows, axis] = skewed(t, vertex, axis)
                        rows += 1
                        after[vertex] = rows
                    cells[size, i] = after[vertex] - 1
                size += 1
    return positions[:size], midpoints[:size], cells[:size], x[:rows]


@kernel
def _place(
    t: Trees,
    nodes: np.ndarray,
    selected: _MarkedCells,
    parents: np.ndarray,
    corners: np.ndarray,
    starts: np.ndarray,
    result: np.ndarray,
) -> bool:
    """Find each cell that DOLFINx made among its parent's descendants, or return False."""
    dim = len(t.axes)
    stack, leaves = np.empty(16, dtype=np.int32), np.empty(16, dtype=np.int32)
    vertices = np.empty(dim + 1, dtype=np.int32)
    for cell, p in enumerate(parents):
        position, midpoints = selected.positions[p], selected.midpoints[p]
        for i in range(dim + 1):
            nearest = np.inf
            for j in range(dim + 1 + len(midpoints)):
                vertex = t.cells[nodes[position], j] if j <= dim else midpoints[j - dim - 1]
                if vertex >= 0:
                    distance = 0.0
                    for axis in range(dim):
                        distance += (skewed(t, vertex, axis) - corners[cell, i, axis]) ** 2
                    if distance < nearest:
                        nearest, vertices[i] = distance, vertex
        count = _bisect_in_forest(t, nodes[position], midpoints, stack, leaves)
        placed = False
        for k in range(min(count, starts[position + 1] - starts[position])):
            same = True
            for i in range(dim + 1):
                same &= _contains(vertices, t.cells[leaves[k], i])
            if same:
                result[starts[position] + k], placed = leaves[k], True
        if not placed:
            return False
    return True
