"""The coarsest conforming refinements that have given vertices, planned in the forest.

This is refine(T, M) of the paper, section 3.1, with longest-edge bisection.
"""

import numpy as np

from goafem_dolfinx._support.jit import helper, kernel
from goafem_dolfinx._support.parallel import Route
from goafem_dolfinx.meshes.dofmap import DofMap, VertexSets
from goafem_dolfinx.meshes.forest import Forest, Trees, bisect, find_midpoint, newest_vertex
from goafem_dolfinx.meshes.jumps import lacking_twins
from goafem_dolfinx.meshes.leaf_meshes import LeafMeshes, labels_of


def close(leaf_meshes: LeafMeshes, wanted: VertexSets) -> tuple[LeafMeshes, VertexSets]:
    """The coarsest conforming refinements with the wanted vertices, and all their new vertices.

    Collective. It is enough that one rank wants a vertex.
    """
    forest = leaf_meshes.forest
    meshes, vertices = np.empty((2, 0), dtype=np.int32)
    while True:
        leaf_meshes, new = _close_locally(leaf_meshes, wanted)
        meshes = np.concatenate([meshes, labels_of(new.offsets)])
        vertices = np.concatenate([vertices, new.vertices])
        if forest.comm.size == 1:
            return leaf_meshes, new
        their_meshes, theirs = _tell_neighbours(forest, new)
        border = forest.partition.shared[forest.trees.carrier[vertices]]
        pack = np.int64(forest.num_vertices)
        missing = ~np.isin(their_meshes * pack + theirs, meshes[border] * pack + vertices[border])
        if not forest.comm.allreduce(int(missing.any())):
            return leaf_meshes, VertexSets.of(meshes, vertices, len(leaf_meshes))
        wanted = VertexSets.of(their_meshes[missing], theirs[missing], len(leaf_meshes))


def bisect_every_edge(leaf_meshes: LeafMeshes) -> LeafMeshes:
    """The uniform refinements: the coarsest meshes with the midpoint of every edge. Collective."""
    dofmap = DofMap(leaf_meshes, degree=2)
    return close(leaf_meshes, VertexSets(dofmap.offsets, dofmap.vertices))[0]


def bisected(leaf_meshes: LeafMeshes, cells: np.ndarray) -> tuple[LeafMeshes, VertexSets]:
    """The closure of one mesh with the midpoints of all edges of a mask of cells. Collective."""
    dofmap = DofMap(leaf_meshes, degree=2)
    wanted = dofmap.vertices[np.unique(dofmap.of_cells[cells])]
    return close(leaf_meshes, VertexSets(np.array([0, len(wanted)]), wanted))


def _close_locally(leaf_meshes: LeafMeshes, wanted: VertexSets) -> tuple[LeafMeshes, VertexSets]:
    """The closure on this rank, with the same bisections on both sides of a crack."""
    leaf_meshes, new = _close_cells(leaf_meshes, wanted)
    while leaf_meshes.forest.mesh.crack and len((twins := lacking_twins(leaf_meshes))[0]):
        leaf_meshes, more = _close_cells(leaf_meshes, VertexSets.of(*twins, len(leaf_meshes)))
        meshes = np.append(labels_of(new.offsets), labels_of(more.offsets))
        new = VertexSets.of(meshes, np.append(new.vertices, more.vertices), len(leaf_meshes))
    return leaf_meshes, new


def _close_cells(leaf_meshes: LeafMeshes, wanted: VertexSets) -> tuple[LeafMeshes, VertexSets]:
    forest, cells = leaf_meshes.forest, (leaf_meshes.offsets, leaf_meshes.nodes)
    room = 1024 + (4 if forest.dim == 2 else 12) * len(wanted.vertices)  # Bisections, usually.
    while True:  # Bisection is idempotent, so an attempt that runs out of room loses only time.
        trees = forest.reserve(2 * room, room)
        done, offsets, nodes, starts, new = _close(trees, *cells, wanted, room)
        if done:
            return LeafMeshes(forest, offsets, nodes), VertexSets(starts, new)
        room *= 4


def _tell_neighbours(forest: Forest, new: VertexSets) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (mesh, vertex) that other ranks have just added on their borders with this one."""
    t = forest.trees
    positions, ranks = forest.partition.neighbours(t.carrier[new.vertices])
    route, sent = Route(forest.comm, ranks), new.vertices[positions]
    meshes = route.send(labels_of(new.offsets)[positions])
    carriers, end_keys = route.send(t.carrier[sent]), route.send(t.key[t.ends[sent]])

    known = np.flatnonzero(forest.partition.shared[t.carrier[: forest.num_vertices]])
    vertices = np.full(len(meshes), -1, dtype=np.int32)
    while (left := np.flatnonzero(vertices < 0)).size:  # A vertex's ends may be new here as well.
        known = known[np.argsort(forest.trees.key[known])]
        keys = forest.trees.key[known]
        ends = np.searchsorted(keys, end_keys[left]).clip(max=len(keys) - 1)
        ready = (keys[ends] == end_keys[left]).all(axis=1)
        if not ready.any():
            raise AssertionError("ranks disagree on the bisections of their border")
        vertices[left[ready]] = forest.midpoints(known[ends[ready]], carriers[left[ready]])
        known = np.concatenate([known, vertices[left[ready]]])
    return meshes, vertices


@helper
def _has_wanted_edge(
    t: Trees, node: int, wanted: np.ndarray, mesh: int, touched: np.ndarray, since: int
) -> bool:
    for i in range(len(t.axes) + 1):
        a = t.cells[node, i]
        if touched[a] >= since:
            for j in range(i):
                if touched[t.cells[node, j]] >= since:
                    midpoint = find_midpoint(t, a, t.cells[node, j])
                    if midpoint >= 0 and wanted[midpoint] == mesh:
                        return True
    return False


@kernel
def _close(
    t: Trees, offsets: np.ndarray, nodes: np.ndarray, sets: VertexSets, room: int
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sweep each mesh, bisecting cells with a wanted edge, until no sweep wants anything new."""
    wanted = np.zeros(t.used[1] + room, dtype=np.int32)  # The last mesh, from 1, to want it.
    present = np.zeros(len(wanted), dtype=np.int32)  # The last mesh that has it.
    touched = np.zeros(len(wanted), dtype=np.int32)  # The last sweep to want an edge at it.
    result, spare = np.empty(len(nodes) + room, np.int32), np.empty(len(nodes) + room, np.int32)
    new, stack = np.empty(room, dtype=np.int32), np.empty(512, dtype=np.int32)
    bounds, starts = np.zeros(len(offsets), np.int64), np.zeros(len(offsets), np.int64)
    sweep, added = 0, 0
    for k in range(len(offsets) - 1):
        mesh, first, size = k + 1, bounds[k], offsets[k + 1] - offsets[k]
        sweep += 1
        start, again = sweep, False
        for cell in range(size):
            result[first + cell] = nodes[offsets[k] + cell]
        if sets.offsets[k + 1] > sets.offsets[k]:
            for cell in range(first, first + size):
                for i in range(len(t.axes) + 1):
                    present[t.cells[result[cell], i]] = mesh
        for position in range(sets.offsets[k], sets.offsets[k + 1]):
            stack[0], top = sets.vertices[position], 1
            while top:  # A vertex needs the ends of its edge.
                top -= 1
                vertex = stack[top]
                if present[vertex] != mesh and wanted[vertex] != mesh:
                    wanted[vertex], again = mesh, True
                    for i in range(2):
                        stack[top] = t.ends[vertex, i]
                        touched[stack[top]] = sweep
                        top += 1
        while again:
            sweep, again, before, size = sweep + 1, False, size, 0
            for cell in range(before):
                spare[cell] = result[first + cell]
            for cell in range(before):
                stack[0], top, since = spare[cell], 1, sweep - 1
                while top:
                    top -= 1
                    node = stack[top]
                    if not _has_wanted_edge(t, node, wanted, mesh, touched, since):
                        result[first + size] = node
                        size += 1
                        continue
                    room -= 1
                    if room < 0:
                        return False, bounds, result, starts, new
                    stack[top + 1] = bisect(t, node)
                    stack[top] = stack[top + 1] + 1
                    top, since, vertex = top + 2, start, newest_vertex(t, node)
                    if present[vertex] != mesh:
                        present[vertex], new[added] = mesh, vertex
                        added += 1
                    if wanted[vertex] != mesh:
                        wanted[vertex], again = mesh, True
                        touched[t.ends[vertex, 0]] = touched[t.ends[vertex, 1]] = sweep
        bounds[k + 1], starts[k + 1] = first + size, added
    return True, bounds, result[: bounds[-1]].copy(), starts, new[:added].copy()
