"""Cells that are given by their faces, and are tetrahedra, pyramids, hexahedra or prisms."""

import numpy as np

from goafem_dolfinx.formats.contents import unknown_cells
from goafem_dolfinx.formats.splitting import faces_of
from goafem_dolfinx.meshes.simplices import row_numbers

# The shape of each length of a list of faces, and the number of corners of its base.
_SHAPES = {17: ("tetra", 3), 22: ("pyramid", 4), 24: ("wedge", 3), 31: ("hexahedron", 4)}
_OTHER = "polyhedron, other than tetrahedra, pyramids, boxes and prisms"


def recognised(lists: np.ndarray) -> tuple[str, np.ndarray]:
    """The shape and the corners of polyhedra whose lists of faces have one length.

    A list holds the number of faces, and then for each its number of nodes and those nodes.
    """
    count, length = lists.shape
    shape, n = _SHAPES.get(length, ("prism", (length - 3) // 7))
    cone = shape in ("tetra", "pyramid")
    if n < 3 or not (cone or length == 7 * n + 3):
        raise unknown_cells(_OTHER)
    expected = faces_of(shape, n + 1 if cone else 2 * n)
    faces, sizes = _faces(lists, *expected.shape)
    base = faces[np.arange(count), (sizes == n).argmax(axis=1), :n]
    # The corner above each one of the base is the other end of the edge that leaves the base.
    ends = faces.reshape(count, -1), np.roll(faces, 1, axis=2).reshape(count, -1)
    start, end = np.hstack(ends), np.hstack(ends[::-1])
    leaves = (end[..., None] != base[:, None]).all(axis=2)
    edges = ((start[..., None] == base[:, None]) & leaves[..., None]).argmax(axis=1)
    corners = np.hstack([base, np.take_along_axis(end, edges[:, : 1 if cone else n], axis=1)])
    if (lists[:, 0] != len(expected)).any() or not _same_faces(faces, corners[:, expected]):
        raise unknown_cells(_OTHER)
    return shape, corners


def _faces(lists: np.ndarray, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The first ``count`` faces of each list, filled up with their last nodes, and their sizes."""
    at, faces, sizes = np.ones((len(lists), 1), dtype=np.int64), [], []
    for _ in range(count):
        size = _taken(lists, at)
        faces.append(_taken(lists, at + np.minimum(np.arange(1, width + 1), size)))
        sizes.append(size)
        at = at + 1 + size
    return np.stack(faces, axis=1), np.hstack(sizes)


def _taken(lists: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.take_along_axis(lists, columns.clip(0, lists.shape[1] - 1), axis=1)


def _same_faces(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether each cell has the same sets of nodes as faces in both arrays, in any order."""
    nodes = np.sort([first, second], axis=3)
    nodes[..., 1:][nodes[..., 1:] == nodes[..., :-1]] = -1
    numbers = row_numbers(np.sort(nodes, axis=3).reshape(-1, nodes.shape[3]))
    return np.array_equal(*np.sort(numbers.reshape(nodes.shape[:3]), axis=2))
