"""Cutting a subdivision along a family of parallel planes at once.

One cut after another makes edges that the later ones cross, so that the cells grow with a power of
the planes' number. Here each cell falls into convex slices, whose vertices all lie on its edges.
A slice gets its pulling triangulation: one simplex for each chain of nested faces, made of each
face's lowest-numbered vertex. That depends on the face alone, so neighbours agree.
"""

import itertools

import numpy as np

from goafem_dolfinx.fitting.splitting import Subdivision, edge_ends
from goafem_dolfinx.meshes.leaf_meshes import labels_of, offsets_of

_SUPPORT = 9  # A corner is coded as its vertex, followed by so many bits for its support.
_ABSENT = np.iinfo(np.int64).max


def crossings(levels: np.ndarray, planes: np.ndarray, slack: float) -> np.ndarray:
    """How many of some ascending planes cross each simplex, given the levels of its corners."""
    first = np.searchsorted(planes, levels.min(axis=1) + slack, "right")
    return np.maximum(np.searchsorted(planes, levels.max(axis=1) - slack) - first, 0)


def sliced(state: Subdivision, levels: np.ndarray, planes: np.ndarray, slack: float) -> Subdivision:
    """Cut every cell where a linear function takes some values.

    Args:
        state: The subdivision.
        levels: The function at the vertices.
        planes: The values, ascending, and more than twice the slack apart.
        slack: A vertex whose level is this near to a plane's lies on it.
    """
    # A vertex on a plane is ranked above it, and stands for the crossings of its edges with it.
    rank = np.searchsorted(planes, levels + slack, "right")
    below = np.searchsorted(planes, levels - slack)
    cut = below[state.cells].max(axis=1) > rank[state.cells].min(axis=1)
    order = levels[state.cells[cut]].argsort(axis=1)
    cells, supports = (np.take_along_axis(a[cut], order, 1) for a in (state.cells, state.supports))
    cells, corners = cells.astype(np.int64), range(state.mesh.dim + 1)
    pairs = list(itertools.combinations(corners, 2))

    ends = cells[:, pairs]
    keys, edges = np.unique(ends[..., 0] << 32 | ends[..., 1], return_inverse=True)
    low, high = edge_ends(keys)
    edge, plane, start = _ranges(rank[low], below[high])
    a, b = low[edge], high[edge]
    t = ((planes[plane] - levels[a]) / (levels[b] - levels[a]))[:, None]
    points = state.vertices[a] + t * (state.vertices[b] - state.vertices[a])
    first_point = (len(state.vertices) + start - rank[low])[edges.reshape(-1, len(pairs))]

    owner, layer, _ = _ranges(rank[cells].min(axis=1), below[cells].max(axis=1) + 1)
    at_corner, supports = cells[owner].T, supports[owner].T
    codes = at_corner << _SUPPORT | supports
    # The vertices of the slices, by the corners that they lie between and by their plane: the
    # lower one (-1), the upper one (0) or neither.
    candidates: dict[tuple[tuple[int, ...], int | None], np.ndarray] = {
        ((i,), None): np.where(rank[at_corner[i]] == layer, codes[i], _ABSENT) for i in corners
    }
    for (e, (i, j)), side in itertools.product(enumerate(pairs), (-1, 0)):
        k = layer + side
        point = (first_point[owner, e] + k) << _SUPPORT | supports[i] | supports[j]
        point = np.where(k < below[at_corner[j]], point, codes[j])
        candidates[(i, j), side] = np.where(
            (rank[at_corner[i]] <= k) & (k < rank[at_corner[j]]), point, _ABSENT
        )

    def lowest(face: tuple[int, ...], side: int | None) -> np.ndarray:
        """The first vertex of a cell's face in each slice, or in one of its planes."""
        inside = (v for (at, s), v in candidates.items() if {*at} <= {*face} and side in (s, None))
        return np.minimum.reduce(list(inside))

    parts = [(state.cells[~cut], state.parents[~cut], state.supports[~cut])]
    for chain in _chains(state.mesh.dim):
        simplices = np.column_stack([lowest(*face) for face in chain])
        whole = (simplices[:, 0] < _ABSENT) & (np.diff(simplices, axis=1) < 0).all(axis=1)
        vertices, bits = np.divmod(simplices[whole], 1 << _SUPPORT)
        parents = state.parents[cut][owner[whole]]
        parts.append((vertices.astype(state.cells.dtype), parents, bits.astype(supports.dtype)))
    arrays = map(np.concatenate, zip(*parts, strict=True))
    return Subdivision(state.mesh, np.vstack([state.vertices, points]), *arrays)


def _ranges(first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Many ranges in a row: the range of each entry, the entries, and where each range starts."""
    offsets = offsets_of(np.maximum(stop - first, 0))
    owner, start = labels_of(offsets), offsets[:-1]
    return owner, np.arange(len(owner)) + (first - start)[owner], start


def _chains(dim: int) -> list[list[tuple[tuple[int, ...], int | None]]]:
    """The chains of a slice's faces, from a vertex up. Each is a face of the cell, and a plane."""
    chains = []
    for order in itertools.permutations(range(dim + 1)):
        faces = [order[: k + 1] for k in range(dim + 1)]
        within: list[tuple[tuple[int, ...], int | None]] = [(face, None) for face in faces]
        chains.append(within)
        if order[0] < order[1]:
            for k, side in itertools.product(range(1, dim + 1), (-1, 0)):
                chains.append([*((face, side) for face in faces[1 : k + 1]), *within[k:]])
    return chains
