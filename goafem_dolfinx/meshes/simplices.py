"""Geometry and topology of triangles and tetrahedra held in plain arrays."""

import math
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def facet_corners(dim: int) -> np.ndarray:
    """Row i holds the local vertices of the facet opposite vertex i, ascending."""
    return np.array([[j for j in range(dim + 1) if j != i] for i in range(dim + 1)])


def signed_volumes(corners: np.ndarray) -> np.ndarray:
    """The signed measures of simplices, given as (cells, dim + 1, dim) coordinates."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / math.factorial(corners.shape[2])


def barycentric(corners: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The barycentric coordinates, in each simplex, of one point or of a point for each."""
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    rest = np.linalg.solve(edges, (x - corners[:, 0])[..., None])[..., 0]
    return np.column_stack([1 - rest.sum(axis=1), rest])


def all_gradients(gradients: np.ndarray) -> np.ndarray:
    """∇λ_0, ..., ∇λ_dim on each cell, given all but ∇λ_0. They sum to zero."""
    return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)


def facet_normals(corners: np.ndarray) -> np.ndarray:
    """Normals, of either sign and as long as the facet's measure, from (facets, dim, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges[:, 0, ::-1] * [1.0, -1.0]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def kuhn_simplices(shape: tuple[int, ...]) -> np.ndarray:
    """The integer corners of the dim! simplices around the rising diagonal of each grid cube."""
    dim = len(shape)
    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return (np.indices(shape).reshape(dim, -1).T[:, None, None] + paths).reshape(-1, dim + 1, dim)


def row_numbers(rows: np.ndarray) -> np.ndarray:
    """The rank of each row among the distinct rows, in lexicographic order."""
    if rows.dtype.kind == "i" and rows.size and rows.min() >= 0:
        base = int(rows.max()) + 1
        if base ** rows.shape[1] < 2**63:  # One sort of packed rows is several times faster.
            packed = rows @ base ** np.arange(rows.shape[1], dtype=np.int64)[::-1]
            return np.unique(packed, return_inverse=True)[1]
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return numbers


def find_simplices(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The row of ``among`` with the same vertices as each row of ``wanted``, or -1."""
    numbers = row_numbers(np.sort(np.concatenate([among, wanted]), axis=1))
    position = np.full(len(numbers), -1)
    position[numbers[: len(among)]] = np.arange(len(among))
    return position[numbers[len(among) :]]


def centroids(corners: np.ndarray) -> np.ndarray:
    """Centroids whose rounding does not depend on the order of the corners."""
    return np.sort(corners, axis=1).mean(axis=1)


def hilbert_order(points: np.ndarray) -> np.ndarray:
    """The permutation that sorts points along a Hilbert curve through their bounding cube.

    J. Skilling, Programming the Hilbert curve, AIP Conf. Proc. 707 (2004).
    """
    dim, bits = points.shape[1], 20
    shifted = points - points.min(axis=0)
    axes = (shifted.T / (shifted.max() or 1.0) * (2**bits - 1)).astype(np.int32, order="C")
    for bit in range(bits - 1, 0, -1):
        low = (1 << bit) - 1
        for i in range(dim):
            reflect = (axes[i] >> bit) & 1
            swap = (axes[0] ^ axes[i]) & (low * (1 - reflect))
            axes[0] ^= low * reflect | swap
            axes[i] ^= swap
    index = np.zeros(len(points), dtype=np.int64)
    for bit in range(bits - 1, -1, -1):
        for i in range(dim):
            # The interleaved bits are the Gray code of the position on the curve.
            index = (index << 1) | ((index ^ (axes[i] >> bit)) & 1)
    return np.lexsort((*points.T[::-1], index))


def geometric_order(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The permutations that sort a mesh's cells, and its vertices, by their geometry alone."""
    middles = centroids(x[cells])
    # Vertices in one place, as on the two banks of a crack, are told apart by their cells.
    first_cell = np.full(len(x), len(cells))
    np.minimum.at(first_cell, cells, row_numbers(middles)[:, None])
    return hilbert_order(middles), np.lexsort((first_cell, *x.T[::-1]))


def place(point: np.ndarray) -> str:
    """A point as messages print it."""
    return "(" + ", ".join(f"{value + 0.0:.7g}" for value in point) + ")"


def leaders(ends: np.ndarray, count: int) -> np.ndarray:
    """For each of so many nodes, the lowest that links with some ``ends`` connect it with."""
    links = sparse.coo_array((np.ones(ends.shape[1], dtype=bool), tuple(ends)), (count, count))
    labels = csgraph.connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]
