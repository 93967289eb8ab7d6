"""The cells of VTK's data sets, which its XML and its legacy files share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from goafem_dolfinx.formats import polyhedra
from goafem_dolfinx.formats.contents import (
    SHAPES,
    UNTAGGED,
    Arrays,
    CellBlock,
    Contents,
    Unreadable,
    joined,
    placed,
    tagged_by_data,
    unknown_cells,
)
from goafem_dolfinx.formats.parsing import alike
from goafem_dolfinx.meshes.simplices import place

# The numbers of VTK's cell types: linear, quadratic, Lagrange and Bézier.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "strip": (6,),
    "polygon": (7, 36),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "prism": (15, 16),
    "polyhedron": (42,),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
POLYHEDRON = 42
_POLYLINE, _PIXEL, _VOXEL, _QUADRATIC_POLYGON = 4, 8, 11, 36
_PRISMS = {15: 10, 16: 12}
_LINEAR = (1, 3, 5, 8, 9, 10, 11, 12, 13, 14)
# The cell type of each list in polygonal data, in the order of its cell data.
POLY_TYPES = {"verts": 2, "lines": 4, "polys": 7, "strips": 6}
_GHOSTS = ("vtkGhostType", "vtkGhostLevels")
_NODE_IDS = ("vtkOriginalPointIds", "GlobalNodeId", "GlobalNodeIds", "GlobalPointIds")


def blocks(
    types: np.ndarray, sizes: np.ndarray, nodes: np.ndarray, data: Arrays
) -> list[CellBlock]:
    """The cells with these types, whose nodes stand end to end.

    In place of its nodes, a polyhedron has a list of its faces, as in VTK's legacy files.
    """
    if len(types) != len(sizes) or sizes.sum() != len(nodes) or (sizes < 0).any():
        raise ValueError("its lists of cells differ in length")
    if any(len(values) != len(types) for values in data.values()):
        raise ValueError("an array does not have a value for each cell")
    starts, result = np.cumsum(sizes) - sizes, []
    for rows in alike(types, sizes):
        number, size = int(types[rows[0]]), int(sizes[rows[0]])
        if number == 0:  # VTK's empty cell
            continue
        if number not in _SHAPES:
            raise unknown_cells("convex point set" if number == 41 else f"{number} (VTK's number)")
        shape, table = _SHAPES[number], nodes[starts[rows, None] + np.arange(size)]
        if size != (SHAPES[shape][1] if number in _LINEAR else _PRISMS.get(number, size)):
            raise ValueError(f"a {shape} has {size} nodes")
        if number in (_PIXEL, _VOXEL):
            table = table[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
        elif number == _QUADRATIC_POLYGON:  # its corners, and then the middles of its sides
            table = table.reshape(len(rows), 2, -1).transpose(0, 2, 1).reshape(len(rows), -1)
        elif number == POLYHEDRON:
            shape, table = polyhedra.recognised(table)
        elif number == _POLYLINE:
            table = np.stack([table[:, :-1].ravel(), table[:, 1:].ravel()], axis=1)
            rows = np.repeat(rows, size - 1)
        on_cells = {name: values[rows] for name, values in data.items()}
        result.append(placed(CellBlock(shape, table, np.full(len(rows), UNTAGGED), on_cells), rows))
    return result


def piece(
    x: np.ndarray, cells: Sequence[np.ndarray], cell_data: Arrays, point_data: Arrays
) -> Contents:
    """A mesh from its points, and the types, sizes and nodes of its cells."""
    types, sizes, nodes = cells
    contents = Contents(x, blocks(types, sizes, nodes, cell_data), point_data=point_data)
    # FloPy can share the points within each column of polyhedra, but never between columns.
    if len(types) and (types == POLYHEDRON).all():
        corners = np.concatenate([block.nodes.ravel() for block in contents.blocks])
        if np.unique(corners, return_counts=True)[1].max() == 2:
            return replace(contents, pieces=np.arange(len(x)))
    return contents


def lattice(extent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The types, sizes and nodes of a grid's cells, from its first and last index on each axis."""
    counts = extent[:, 1] - extent[:, 0] + 1
    nodes = np.arange(counts.prod()).reshape(counts[::-1]).squeeze()
    cells = np.lib.stride_tricks.sliding_window_view(nodes, (2,) * nodes.ndim)
    count = cells.size // 2**nodes.ndim
    number = (1, 3, _PIXEL, _VOXEL)[nodes.ndim]
    return np.full(count, number), np.full(count, 2**nodes.ndim), cells.ravel()


def lattice_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The points with these values of x, y and z, with x running fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def image_points(extent: np.ndarray, given: Arrays) -> np.ndarray:
    """The points of an image, from its first and last indices along each axis.

    ``given`` may hold its origin, its spacing, and the matrix of its direction.
    """
    indices = lattice_points([np.arange(first, last + 1) for first, last in extent])
    direction = given.get("direction", np.eye(3)).reshape(3, 3)
    return given.get("origin", 0.0) + (indices * given.get("spacing", 1.0)) @ direction.T


def assembled(pieces: list[Contents]) -> Contents:
    """The pieces as one mesh, without their ghost cells and VTK's own bookkeeping."""
    contents = joined(pieces)
    if len(contents.x):  # a file of tags may leave the nodes to that of the mesh
        contents.check_nodes()
    contents = _glued_by_ids(_without_ghosts(contents))
    return tagged_by_data(
        replace(
            contents,
            blocks=[replace(block, data=_users_data(block.data)) for block in contents.blocks],
            point_data=_users_data(contents.point_data),
        )
    )


def _users_data(data: Mapping[str, np.ndarray]) -> Arrays:
    return {name: v for name, v in data.items() if not name.startswith(("vtkGhost", "vtkOriginal"))}


def _glued_by_ids(contents: Contents) -> Contents:
    """Join the pieces by the global numbers of their nodes, if they have such.

    Those tell the seam between two pieces from a crack that runs along it.
    """
    ids = next((contents.point_data[n] for n in _NODE_IDS if n in contents.point_data), None)
    if ids is None or contents.pieces is None or ids.dtype.kind == "f":
        return contents
    _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
    same = first[inverse]
    if len(first) == len(ids) or (contents.x[same] != contents.x).any():
        return contents
    # A node takes its data from the piece that owns it.
    owned = np.flatnonzero(contents.point_data.get(_GHOSTS[0], np.zeros(len(ids))) == 0)
    first[inverse[owned]] = owned
    glued = [replace(block, nodes=first[inverse[block.nodes]]) for block in contents.blocks]
    return replace(contents, blocks=glued, pieces=None)


def _without_ghosts(contents: Contents) -> Contents:
    """Leave out the cells that are hidden or have a hidden point, and copies of another piece's."""
    kept, copies, count = [], [], 0
    at_points = np.nan_to_num(contents.point_data.get(_GHOSTS[0], np.zeros(0))).astype(np.int64)
    hidden_points = np.flatnonzero(at_points & 0b10)
    for block in contents.blocks:
        flags, levels = (
            np.nan_to_num(block.data.get(name, np.zeros(len(block.nodes)))).astype(np.int64)
            for name in _GHOSTS
        )
        hidden = (flags & 0b101000 != 0) | np.isin(block.nodes, hidden_points).any(axis=1)
        copy = ((flags & 1 != 0) | (levels > 0)) & ~hidden
        count += hidden.sum()
        kept.append(block.take(~(copy | hidden)))
        copies.append(contents.x[block.corners[copy]])
    if count:
        contents.notices.append(f"{count} cells are marked as hidden, and are left out.")
    if any(len(corners) for corners in copies):
        tree = KDTree(np.concatenate([contents.x[block.corners].mean(axis=1) for block in kept]))
        for corners in copies:
            middles, size = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
            if (alone := tree.query(middles)[0] > 1e-4 * size).any():
                raise Unreadable(
                    f"is only a piece of a mesh: its ghost cell at {place(middles[alone][0])} "
                    "belongs to another. Name the .pvtu file that lists all the pieces."
                )
    return replace(contents, blocks=kept)
