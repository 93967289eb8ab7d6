"""Finding nodes that lie in one place, and making them one."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from goafem_dolfinx.formats.contents import CellBlock
from goafem_dolfinx.meshes.simplices import facet_corners, row_numbers

# Nodes coincide if their distance is below this share of the shortest edge at either of them.
_NEAR = 1e-4


def places(x: np.ndarray, cells: list[CellBlock]) -> np.ndarray:
    """A number for each node that it shares with those that coincide with it.

    The numbers ascend with the coordinates, so they do not depend on the order in the file.
    """
    exact = row_numbers(x)
    points = np.empty((exact.max() + 1, x.shape[1]))
    points[exact] = x
    shortest = np.full(len(points), np.inf)
    for block in cells:
        corners = exact[block.corners]
        for a, b in itertools.combinations(corners.T, 2):
            lengths = np.where(a == b, np.inf, np.linalg.norm(points[a] - points[b], axis=1))
            np.minimum.at(shortest, a, lengths)
            np.minimum.at(shortest, b, lengths)
    reach = _NEAR * np.where(np.isfinite(shortest), shortest, 0)
    tree = KDTree(points, balanced_tree=False)
    close = np.flatnonzero(tree.query(points, k=[2])[0][:, 0] <= reach)
    neighbours = tree.query_ball_point(points[close], reach[close])
    a = np.repeat(close, list(map(len, neighbours)))
    b = np.fromiter(itertools.chain.from_iterable(neighbours), dtype=np.int64)
    mutual = np.linalg.norm(points[a] - points[b], axis=1) <= _NEAR * shortest[b]
    first = _least_linked(len(points), a[mutual], b[mutual])
    # Rounding keeps noise in x from ordering the layers of a column differently.
    rounded = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1), 7)
    return row_numbers(np.column_stack([rounded[first], first]))[exact]


def share_no_node(cells: list[CellBlock], count: int) -> bool:
    """Whether each cell has its own nodes. A cell that is listed twice counts once."""
    owner = np.full(count, -1)
    for block in cells:
        owner[block.corners] = block.corners.min(axis=1, keepdims=True)
    sizes = np.bincount(owner[owner >= 0])
    return all(
        (owner[block.corners] == block.corners.min(axis=1, keepdims=True)).all()
        and (sizes[owner[block.corners[:, 0]]] <= block.corners.shape[1]).all()
        for block in cells
    )


def glued_everywhere(place: np.ndarray) -> np.ndarray:
    """For each node, the first one in its place."""
    return np.unique(place, return_index=True)[1][place]


def glued_between_pieces(place: np.ndarray, cells: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """For each node, the first one that it is joined to where facets of two pieces coincide.

    Going by facets, not by nodes, keeps a crack open where it runs from one piece into the next.
    """
    facets = facets_among(cells, np.bincount(place)[place] > 1)
    facets = np.take_along_axis(facets, place[facets].argsort(axis=1), axis=1)
    numbers = row_numbers(place[facets])
    first = facets[np.unique(numbers, return_index=True)[1][numbers]]
    across = piece[first[:, 0]] != piece[facets[:, 0]]
    return _least_linked(len(place), first[across].ravel(), facets[across].ravel())


def facets_among(cells: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The facets whose nodes are all in a mask, once for each of their cells."""
    dim = cells.shape[1] - 1
    facets = cells[chosen[cells].sum(axis=1) >= dim][:, facet_corners(dim)].reshape(-1, dim)
    return facets[chosen[facets].all(axis=1)]


def _least_linked(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each of ``count`` items, the first that a chain of the pairs (a, b) leads to."""
    graph = sparse.coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(count, count))
    return glued_everywhere(connected_components(graph, directed=False)[1])
