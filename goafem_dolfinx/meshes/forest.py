"""The *forest*: a binary tree of longest-edge bisections for each initial cell.

A *node* is a simplex in one of the trees, whose *root* is the initial cell. Every mesh consists of
nodes, so two cells of any two meshes are nested or disjoint. The paper (section 3.1) gets that from
newest vertex bisection, which DOLFINx does not have.

Nodes and vertices are made on demand and never removed, so their numbers are local to a rank and
depend on history. A vertex's *key* depends on neither.
"""

from typing import Any, NamedTuple

import numpy as np

from goafem_dolfinx._support.allocation import grown
from goafem_dolfinx._support.jit import helper, kernel
from goafem_dolfinx.meshes.partition import Partition
from goafem_dolfinx.meshes.simplices import all_gradients

# Lengths are compared under this map, so that equal edges break their ties the same way in every
# mesh, on every rank, and inside DOLFINx. The entries are arbitrary, but stored results need them.
_SKEW = np.eye(3) + 1e-6 * np.array(
    [[0.3183, 0.7071, -0.2236], [0.1414, -0.5772, 0.8660], [0.4343, -0.6931, 0.0917]]
)


class Trees(NamedTuple):
    """The forest's arrays, as kernels see them. They are longer than the part in use."""

    axes: tuple[int, ...]  #: Its length makes the dimension a compile-time constant.
    used: np.ndarray  #: The number of nodes and of vertices in use.
    skew: np.ndarray  #: The tie-breaking map in the first rows, and its origin in the last.
    entities: np.ndarray  #: ``Skeleton.entities``.
    cells: np.ndarray  #: Each node's vertices.
    child: np.ndarray  #: Each node's first child, or -1. The second child comes next.
    parent: np.ndarray  #: The node that each is a half of, or -1.
    half: np.ndarray  #: 4 r + s, if its vertex r is the midpoint of the parent's edge (r, s).
    root: np.ndarray  #: The initial cell that a node descends from.
    depth: np.ndarray  #: The number of bisections from the root.
    closes: np.ndarray  #: The depth of the oldest ancestor whose last descendant this node is.
    support: np.ndarray  #: Four bits for each vertex: the root's vertices that span its carrier.
    x: np.ndarray  #: Each vertex's coordinates.
    key: np.ndarray  #: Each vertex's identity across ranks and runs.
    ends: np.ndarray  #: The edge that a vertex bisects, or -1.
    carrier: np.ndarray  #: The entity of the initial mesh that a vertex lies inside.
    chains: np.ndarray  #: Linked lists of midpoints by their later end: the head, and the next.


_OF_NODES = ("cells", "child", "parent", "half", "root", "depth", "closes", "support")
_OF_VERTICES = ("x", "key", "ends", "carrier", "chains")


class Forest:
    """The descendants of this rank's initial cells, which are its first nodes. Not collective."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.skeleton = partition.skeleton
        self.mesh = mesh = self.skeleton.mesh
        self.comm = mesh.comm
        self.dim = dim = mesh.dim
        nodes, vertices = len(partition.cells), len(mesh.x)
        self.trees = Trees(
            axes=tuple(range(dim)),
            used=np.array([nodes, vertices]),
            skew=np.vstack([_SKEW[:dim, :dim], mesh.x.min(axis=0)]),
            entities=self.skeleton.entities,
            cells=mesh.cells[partition.cells].astype(np.int32),
            child=np.full(nodes, -1, dtype=np.int32),
            parent=np.full(nodes, -1, dtype=np.int32),
            half=np.zeros(nodes, dtype=np.uint8),
            root=partition.cells.copy(),
            depth=np.zeros(nodes, dtype=np.uint8),
            closes=np.zeros(nodes, dtype=np.uint8),
            support=np.full(nodes, 0x8421, dtype=np.uint16),
            x=np.array(mesh.x, dtype=np.float64, order="C"),
            key=np.arange(vertices, dtype=np.uint64),
            ends=np.full((vertices, 2), -1, dtype=np.int32),
            carrier=np.arange(vertices, dtype=np.int32),
            chains=np.full((vertices, 2), -1, dtype=np.int32),
        )

    @property
    def num_nodes(self) -> int:
        """The number of nodes on this rank."""
        return int(self.trees.used[0])

    @property
    def num_vertices(self) -> int:
        """The number of vertices on this rank, with all those of the initial mesh."""
        return int(self.trees.used[1])

    def reserve(self, nodes: int, vertices: int) -> Trees:
        """Make room for so many more nodes and vertices."""
        t = self.trees
        arrays: dict[str, Any] = {}
        for names, used, more in zip(
            (_OF_NODES, _OF_VERTICES), t.used, (nodes, vertices), strict=True
        ):
            arrays |= {name: grown(getattr(t, name), used, used + more) for name in names}
        self.trees = t._replace(**arrays)
        return self.trees

    def volumes(self, nodes: np.ndarray) -> np.ndarray:
        """The measure of each node."""
        return _volumes(self.mesh.volumes, self.trees.root, self.trees.depth, nodes)

    def corners(self, nodes: np.ndarray) -> np.ndarray:
        """The coordinates of each node's vertices, shape (nodes, dim + 1, dim)."""
        return self.trees.x.take(self.trees.cells.take(nodes, axis=0), axis=0)

    def gradients(self, nodes: np.ndarray) -> np.ndarray:
        """The gradients of each node's barycentric coordinates, shape (nodes, dim + 1, dim)."""
        return all_gradients(self.inverse_jacobians(nodes))

    def inverse_jacobians(self, nodes: np.ndarray) -> np.ndarray:
        """The gradients ∇λ_1, ..., ∇λ_dim of each node, shape (nodes, dim, dim)."""
        return _inverse_jacobians(self.trees, nodes)

    def opposite(self, nodes: np.ndarray, facet: int) -> np.ndarray:
        """The vertex opposite each node's facet in the local ``facet`` of its root, or -1."""
        off = (self.trees.support[nodes, None] >> (4 * np.arange(self.dim + 1) + facet)) & 1
        return np.where(off.sum(axis=1) == 1, off.argmax(axis=1), -1)

    def midpoints(self, ends: np.ndarray, carriers: np.ndarray) -> np.ndarray:
        """The midpoints of edges given by their two vertices and their carriers."""
        return _midpoints(self.reserve(0, len(ends)), ends.astype(np.int32), carriers)


_HALVES = 0.5 ** np.arange(256)  # The volume of a node over its root's, by its depth, a byte.


@kernel
def _volumes(
    of_roots: np.ndarray, root: np.ndarray, depth: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    result = np.empty(len(nodes))
    for i, node in enumerate(nodes):
        result[i] = of_roots[root[node]] * _HALVES[depth[node]]
    return result


@kernel
def _inverse_jacobians(t: Trees, nodes: np.ndarray) -> np.ndarray:
    dim = len(t.axes)
    result = np.empty((len(nodes), dim, dim))
    for i, node in enumerate(nodes):
        _inverse_jacobian(t, node, result[i])
    return result


@kernel
def _midpoints(t: Trees, ends: np.ndarray, carriers: np.ndarray) -> np.ndarray:
    result = np.empty(len(ends), dtype=np.int32)
    for i in range(len(ends)):
        result[i] = make_midpoint(t, ends[i, 0], ends[i, 1], carriers[i])
    return result


@helper
def _inverse_jacobian(t: Trees, node: int, out: np.ndarray) -> None:
    """Write the gradients of a node's barycentric coordinates, from the second on."""
    x, dim = t.x, len(t.axes)
    p, q, r = t.cells[node, 0], t.cells[node, 1], t.cells[node, 2]
    a0, a1, b0, b1 = x[q, 0] - x[p, 0], x[q, 1] - x[p, 1], x[r, 0] - x[p, 0], x[r, 1] - x[p, 1]
    if dim == 2:
        f = 1.0 / (a0 * b1 - a1 * b0)
        out[0, 0], out[0, 1], out[1, 0], out[1, 1] = f * b1, -f * b0, -f * a1, f * a0
        return
    s = t.cells[node, 3]
    a2, b2 = x[q, 2] - x[p, 2], x[r, 2] - x[p, 2]
    c0, c1, c2 = x[s, 0] - x[p, 0], x[s, 1] - x[p, 1], x[s, 2] - x[p, 2]
    n0, n1, n2 = b1 * c2 - b2 * c1, b2 * c0 - b0 * c2, b0 * c1 - b1 * c0
    f = 1.0 / (a0 * n0 + a1 * n1 + a2 * n2)
    out[0, 0], out[0, 1], out[0, 2] = f * n0, f * n1, f * n2
    out[1, 0], out[1, 1] = f * (c1 * a2 - c2 * a1), f * (c2 * a0 - c0 * a2)
    out[1, 2], out[2, 0] = f * (c0 * a1 - c1 * a0), f * (a1 * b2 - a2 * b1)
    out[2, 1], out[2, 2] = f * (a2 * b0 - a0 * b2), f * (a0 * b1 - a1 * b0)


@helper
def skewed(t: Trees, vertex: int, axis: int) -> float:
    """A coordinate of a vertex under the tie-breaking map."""
    dim, result = len(t.axes), 0.0
    for k in range(dim):
        result += t.skew[axis, k] * (t.x[vertex, k] - t.skew[dim, k])
    return result


@helper
def length2(t: Trees, a: int, b: int) -> float:
    """The squared length of an edge under the tie-breaking map."""
    result = 0.0
    for axis in range(len(t.axes)):
        result += (skewed(t, a, axis) - skewed(t, b, axis)) ** 2
    return result


@helper
def find_midpoint(t: Trees, a: int, b: int) -> int:
    """The vertex that bisects an edge, or -1 if it has not been made."""
    vertex, earlier = t.chains[max(a, b), 0], min(a, b)
    while vertex >= 0 and t.ends[vertex, 0] != earlier:
        vertex = t.chains[vertex, 1]
    return vertex


@helper
def mix(h: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return h ^ (h >> np.uint64(31))


@helper
def hashed(key: np.uint64) -> np.uint64:
    """A well-mixed hash. Without the increment, mix(2 k) = 2 mix(k) for one small k in 16."""
    return mix(key + np.uint64(0x9E3779B97F4A7C15))


@helper
def make_midpoint(t: Trees, a: int, b: int, carrier: int) -> int:
    """The vertex that bisects an edge, made if it is new. There must be room for one more."""
    existing = find_midpoint(t, a, b)
    if existing >= 0:
        return existing
    vertex = t.used[1]
    t.used[1] += 1
    for k in range(len(t.axes)):
        t.x[vertex, k] = 0.5 * (t.x[a, k] + t.x[b, k])
    low, high = min(t.key[a], t.key[b]), max(t.key[a], t.key[b])
    t.key[vertex] = mix(hashed(low) + high)
    t.ends[vertex, 0], t.ends[vertex, 1] = min(a, b), max(a, b)
    t.carrier[vertex] = carrier
    t.chains[vertex, 0], t.chains[vertex, 1] = -1, t.chains[max(a, b), 0]
    t.chains[max(a, b), 0] = vertex
    return vertex


@helper
def _edge_support(t: Trees, node: int, i: int, j: int) -> int:
    return ((t.support[node] >> 4 * i) | (t.support[node] >> 4 * j)) & 15


@helper
def edge_midpoint(t: Trees, node: int, i: int, j: int) -> int:
    """The midpoint between two local vertices of a node. There must be room for one more."""
    carrier = t.entities[t.root[node], _edge_support(t, node, i, j)]
    return make_midpoint(t, t.cells[node, i], t.cells[node, j], carrier)


@helper
def bisect(t: Trees, node: int) -> int:
    """Halve a node's longest edge, unless that was done, and return its first child.

    There must be room for two more nodes and one more vertex.
    """
    if t.child[node] >= 0:
        return t.child[node]
    corners = len(t.axes) + 1
    longest, p, q = -1.0, 0, 0
    for i in range(corners):
        for j in range(i):
            length = length2(t, t.cells[node, i], t.cells[node, j])
            if length > longest:
                longest, p, q = length, i, j
    midpoint, mask = edge_midpoint(t, node, p, q), _edge_support(t, node, p, q)
    first = t.used[0]
    t.used[0] += 2
    t.child[node] = first
    for child in range(first, first + 2):
        replaced = p if child == first else q
        for i in range(corners):
            t.cells[child, i] = midpoint if i == replaced else t.cells[node, i]
        t.support[child] = (t.support[node] & ~(15 << 4 * replaced)) | (mask << 4 * replaced)
        t.child[child], t.root[child], t.depth[child] = -1, t.root[node], t.depth[node] + 1
        t.parent[child], t.half[child] = node, 4 * replaced + (p + q - replaced)
        t.closes[child] = t.depth[child] if child == first else t.closes[node]
    return first


@helper
def newest_vertex(t: Trees, node: int) -> int:
    """The vertex that bisects a node which has children."""
    first, i = t.child[node], 0
    while t.cells[first, i] == t.cells[node, i]:
        i += 1
    return t.cells[first, i]
