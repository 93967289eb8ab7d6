"""The smooth surfaces that the boundary and the interfaces of a first-order mesh look like.

Facets are *joined* where they meet at a small angle, and the normal at a vertex is the mean over
the facets that are joined around it. Where the normal turns along an edge, the edge bulges.
"""

from itertools import combinations

import numpy as np

from goafem_dolfinx.meshes.initial import InitialMesh
from goafem_dolfinx.meshes.simplices import (
    facet_corners,
    facet_normals,
    find_simplices,
    leaders,
    row_numbers,
)
from goafem_dolfinx.meshes.warp import edge_ends

#: A larger angle between two facets is a corner. An octagon has 45°, and a hexagon 60°.
_CORNER = np.cos(np.radians(52))
_FLAT = 2e-3  # A smaller angle, in radians, may come from the rounding of a file's coordinates.
_DIRECTIONS = 3  # With fewer normals, some joined facets are a chamfer or a roof.


def bulges(mesh: InitialMesh) -> np.ndarray | None:
    """How far the smooth surfaces would move the middle of each edge of each cell, if they do."""
    vertices, normals, surfaces = _surfaces(mesh)
    dim, units = mesh.dim, normals / np.linalg.norm(normals, axis=1, keepdims=True)
    links, is_rim = _joined(vertices, units, surfaces)
    fans = leaders(links, vertices.size).reshape(vertices.shape)

    # With the weights of Max (1999), the normals are exact for vertices on a circle or a sphere.
    squares = np.square(mesh.x[vertices][:, :, None] - mesh.x[vertices][:, None]).sum(axis=3)
    sums = np.zeros((vertices.size, dim))
    np.add.at(sums, fans, normals[:, None] / (squares + np.eye(dim)).prod(axis=2)[..., None])
    means = sums[fans] / np.linalg.norm(sums[fans], axis=2, keepdims=True)
    turns = np.linalg.norm(means - units[:, None], axis=2) > _FLAT
    is_bent, is_rim = (np.bincount(fans.ravel(), a.ravel())[fans] > 0 for a in (turns, is_rim))

    is_round = (is_bent | is_rim).all(axis=1) & is_bent.any(axis=1)
    patches = leaders(links[:, is_round[links // dim].all(axis=0)] // dim, len(vertices))
    kinds = np.unique(np.column_stack([patches, (50 * units).round() + 0.0]), axis=0)
    is_round &= np.bincount(kinds[:, 0].astype(int))[patches] >= _DIRECTIONS
    if not is_round.any():
        return None

    pairs = np.array(list(combinations(range(dim), 2)))
    ends, means, is_rim = (a[is_round][:, pairs] for a in (vertices, means, is_rim))
    chords = mesh.x[ends[..., 1]] - mesh.x[ends[..., 0]]
    rises = np.einsum("fekd,fed->fek", means, chords) * [-1, 1]
    # A normal on a rim has facets on one side only, so the other end is trusted if it can be.
    trusted = ~is_rim | is_rim.all(axis=2, keepdims=True)
    heights = (rises * trusted).sum(axis=2) / trusted.sum(axis=2) / 4
    directions = means.sum(axis=2) / np.linalg.norm(means.sum(axis=2), axis=2, keepdims=True)
    order = np.abs(heights).ravel().argsort(kind="stable")[::-1]
    ends, first = np.unique(ends.reshape(-1, 2)[order], axis=0, return_index=True)
    vectors = (heights[..., None] * directions).reshape(-1, dim)[order[first]]
    listed = find_simplices(mesh.cells[:, edge_ends(dim)].reshape(-1, 2), ends)
    return (vectors[listed] * (listed >= 0)[:, None]).reshape(len(mesh.cells), -1, dim)


def _surfaces(mesh: InitialMesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertices and normals of the facets of the boundary and between materials.

    The third result has a number for the boundary, and one for each pair of materials.
    """
    numbers, tags = mesh.facet_numbers, mesh.cell_tags.astype(np.int64)[:, None]
    others = np.bincount(numbers.ravel(), tags.repeat(mesh.dim + 1))[numbers] - tags
    is_outer = np.bincount(numbers.ravel())[numbers] == 1
    cells, faces = np.nonzero(is_outer | (others > tags))
    vertices = mesh.cells[cells[:, None], facet_corners(mesh.dim)[faces]]
    normals = facet_normals(mesh.x[vertices])
    outward = mesh.x[vertices[:, 0]] - mesh.x[mesh.cells[cells, faces]]
    normals *= np.sign((normals * outward).sum(axis=1, keepdims=True))
    sides = np.column_stack([tags[cells], others[cells, faces]]) * ~is_outer[cells, faces, None]
    return vertices, normals, np.unique(sides, axis=0, return_inverse=True)[1]


def _joined(
    vertices: np.ndarray, units: np.ndarray, surfaces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of facets' corners that are joined, and which corners lie on a rim or a crease."""
    dim = vertices.shape[1]
    corners = np.arange(vertices.size).reshape(vertices.shape)
    ridges = corners[:, list(combinations(range(dim), dim - 1))].reshape(-1, dim - 1)
    numbers = row_numbers(np.column_stack([vertices.flat[ridges], surfaces.repeat(dim)]))
    order = numbers.argsort(kind="stable")
    pairs = order[np.bincount(numbers)[numbers[order]] == 2].reshape(-1, 2)
    pairs = pairs[units[pairs // dim].prod(axis=1).sum(axis=1) > _CORNER]
    is_rim = np.zeros(vertices.size, dtype=bool)
    is_rim[np.delete(ridges, pairs.ravel(), axis=0)] = True
    return ridges[pairs.T].reshape(2, -1), is_rim.reshape(vertices.shape)
