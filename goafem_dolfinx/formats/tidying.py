"""From the contents of a mesh file to a mesh of simplices."""

import functools
from dataclasses import replace

import numpy as np

from goafem_dolfinx._support.names import listing
from goafem_dolfinx.formats import curving, gluing, splitting
from goafem_dolfinx.formats.contents import (
    POSITION,
    UNTAGGED,
    Arrays,
    CellBlock,
    Contents,
    Unreadable,
    concatenated,
    elements,
    placed,
)
from goafem_dolfinx.formats.facets import attached, with_node_sets
from goafem_dolfinx.formats.groups import NodeSets, grouped
from goafem_dolfinx.meshes.arrays import Rows
from goafem_dolfinx.meshes.distribute import MeshArrays
from goafem_dolfinx.meshes.plane import SectionPlane
from goafem_dolfinx.meshes.simplices import facet_corners, row_numbers
from goafem_dolfinx.meshes.validity import boundary_facets, own_coordinates
from goafem_dolfinx.meshes.warp import STRAIGHTENED

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_PLURALS = {
    "quad": "quadrilaterals",
    "polygon": "polygons",
    "pyramid": "pyramids",
    "wedge": "prisms",
    "hexahedron": "hexahedra",
    "prism": "polygonal prisms",
}


def tidy(contents: Contents, key: str, merge: bool = False) -> MeshArrays:
    """The cells of the highest dimension, their vertices, the tagged facets, and the data.

    Adds to ``contents.notices`` what was changed. ``key`` starts the message of an input error.
    """
    contents.check_nodes()
    notices = contents.notices
    dim = max((block.dim for block in contents.blocks if len(block.nodes)), default=0)
    if dim < 2:
        raise Unreadable(
            "has no triangles or tetrahedra. In gmsh, mesh it in 2D or 3D, and put the domain "
            "in a physical group too: once there are groups, only their elements are saved."
        )
    solid, sides = _gathered(_in_order(contents.blocks), dim), _gathered(contents.blocks, dim - 1)
    _announce(contents, solid, dim)
    x, plane = _coordinates(contents, solid, dim, key)
    bulges = curving.bulges_of(solid, x)
    places = functools.cache(functools.partial(gluing.places, x, solid))

    apart = gluing.share_no_node(solid, len(x))
    same = gluing.glued_everywhere(places()) if merge or apart else np.arange(len(x))
    point_data = dict(contents.point_data)
    if apart:
        solid = _with_constants(solid, point_data, same)
    corners = np.flatnonzero(np.bincount(np.concatenate([b.corners.ravel() for b in solid])))
    solid, sides = (
        [replace(b, nodes=same[b.corners]) for b in blocks] for blocks in (solid, sides)
    )
    plain = dim == 2 or all(block.shape in _SIMPLICES for block in solid + sides)
    rank = np.arange(len(x)) if plain else places()
    cells, centres = _cells(solid, x, rank)
    sides = [splitting.triangles(block, x, rank) for block in sides] if dim == 3 else sides
    facets = _joined(sides, dim - 1)

    x = _with_centres(x, centres)
    if contents.pieces is not None and not (merge or apart):
        place_of = _extended(places(), len(x))
        same = gluing.glued_between_pieces(
            place_of, cells.nodes, _extended(contents.pieces, len(x))
        )
        cells, facets = (replace(block, nodes=same[block.nodes]) for block in (cells, facets))
    if not merge and (count := (same[corners] != corners).sum()):
        cause = "no two of its cells share a node" if apart else "it comes in pieces"
        notices.append(f"{cause}, so {count} nodes were glued to others in the same place.")
    point_data = _glued_data(point_data, corners, same, notices)
    facets = attached(facets, cells.nodes, x, lambda: _extended(places(), len(x)), notices)

    used = np.zeros(len(x), dtype=bool)
    used[cells.nodes] = True
    number = np.where(used, np.cumsum(used) - 1, -1)
    sets = {name: number[same[nodes]] for name, nodes in contents.node_sets.items()}
    cells, facets = (replace(block, nodes=number[block.nodes]) for block in (cells, facets))
    contents = replace(contents, x=x[used], point_data={}, node_sets=sets)
    arrays = _arrays(contents, cells, facets, key)
    point_data = {name: _with_centres(v, centres)[used] for name, v in point_data.items()}
    traced = (same[corners] == corners).all() and not any(map(len, centres))
    point_rows = Rows(np.flatnonzero(used), len(x)) if traced else None
    if bulges and np.abs(bulges.vectors).max() > 1e-14 * np.abs(arrays.x).max():
        arrays = replace(arrays, bulges=bulges._replace(ends=number[same[bulges.ends]]))
    return replace(arrays, point_data=point_data, point_rows=point_rows, plane=plane)


def _in_order(blocks: list[CellBlock]) -> list[CellBlock]:
    """The blocks with positions: their reader's, or else those of the order that they are in."""
    if any(POSITION in block.data for block in blocks):
        return blocks
    ends = np.cumsum([len(block.nodes) for block in blocks])
    return [
        placed(b, np.arange(end - len(b.nodes), end)) for b, end in zip(blocks, ends, strict=True)
    ]


def _gathered(blocks: list[CellBlock], dim: int) -> list[CellBlock]:
    """The elements of a dimension, in one block for each shape and number of nodes."""
    alike: dict[tuple[str, int], list[CellBlock]] = {}
    for block in blocks:
        if block.dim == dim and len(block.nodes):
            alike.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
    return [concatenated(group) for group in alike.values()]


def _joined(simplices: list[CellBlock], dim: int) -> CellBlock:
    none = elements(_SIMPLICES[dim], np.zeros((0, dim + 1), dtype=np.int64))
    return concatenated([none, *simplices])


def _announce(contents: Contents, solid: list[CellBlock], dim: int) -> None:
    """Say what becomes of the elements that are not simplices or their facets."""
    if any(b.nodes.shape != b.corners.shape and not curving.is_second_order(b) for b in solid):
        contents.notices.append(STRAIGHTENED)
    for shape, plural in _PLURALS.items():
        corners = [np.sort(block.corners, axis=1) for block in solid if block.shape == shape]
        if count := sum(row_numbers(rows).max() + 1 for rows in corners):
            parts = "triangles" if dim == 2 else "tetrahedra"
            contents.notices.append(f"its {count} {plural} were split into {parts}.")
    lower = [
        contents.names.get((block.dim, tag), tag)
        for block in contents.blocks
        if block.dim < dim - 1
        for tag in np.unique(block.tags[block.tags != UNTAGGED]).tolist()
    ]
    if lower:
        contents.notices.append(
            f"groups of {'points' if dim == 2 else 'points or lines'} are neither materials nor "
            f"parts, and are left out: {listing(dict.fromkeys(lower))}."
        )


def _coordinates(
    contents: Contents, solid: list[CellBlock], dim: int, key: str
) -> tuple[np.ndarray, SectionPlane | None]:
    """The ``dim`` coordinates of all nodes, if the cells' are fit; and a section's plane."""
    used = np.zeros(len(contents.x), dtype=bool)
    for block in solid:
        used[block.corners] = True
    x = np.nan_to_num(contents.x.astype(np.float64), posinf=0, neginf=0)
    own, plane = own_coordinates(contents.x[used].astype(np.float64), dim, key)
    if plane:
        contents.notices.append(f"it is a section, and is solved in {plane}.")
    elif x.shape[1] > dim and abs(height := x[used][0, 2]) > 1e-9 * np.ptp(own):
        contents.notices.append(f"it lies in the plane z = {height:g}, and is solved in x and y.")
    return plane.inside(x) if plane else x[:, :dim].copy(), plane


def _cells(
    solid: list[CellBlock], x: np.ndarray, rank: np.ndarray
) -> tuple[CellBlock, list[np.ndarray]]:
    """The simplices, and tables of the nodes whose centres were added after the others."""
    if x.shape[1] == 2:
        return _joined([splitting.triangles(block, x, rank) for block in solid], 2), []
    simplices, centres = [], list[np.ndarray]()
    for block in solid:
        tetrahedra, warped = splitting.tetrahedra(block, _with_centres(x, centres), rank)
        simplices.append(tetrahedra)
        centres.append(warped)
    return _joined(simplices, 3), centres


def _with_centres(values: np.ndarray, centres: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([values, *(values[nodes].mean(axis=1) for nodes in centres)])


def _extended(numbers: np.ndarray, count: int) -> np.ndarray:
    """The numbers, and new ones up to a length."""
    return np.concatenate([numbers, numbers.max() + 1 + np.arange(count - len(numbers))])


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)


def _with_constants(
    solid: list[CellBlock], point_data: Arrays, same: np.ndarray
) -> list[CellBlock]:
    """Move the point data that jumps between cells, but is constant in each, to the cells."""
    for name, values in list(point_data.items()):
        constant = all(_equal(values[b.corners], values[b.corners[:, :1]]) for b in solid)
        if constant and not all(_equal(values[b.corners], values[same[b.corners]]) for b in solid):
            solid = [replace(b, data={name: values[b.corners[:, 0]], **b.data}) for b in solid]
            del point_data[name]
    return solid


def _glued_data(data: Arrays, corners: np.ndarray, same: np.ndarray, notices: list[str]) -> Arrays:
    """The point data on which the corners that became one node agree."""
    result = {}
    for name, given in data.items():
        at_corners = given[corners].astype(np.float64)
        known = ~np.isnan(at_corners).reshape(len(at_corners), -1).all(axis=1)
        at_corners, target = at_corners[known], same[corners[known]]
        values = np.full(given.shape, np.nan)
        values[target] = at_corners
        noise = 1e-12 * np.abs(at_corners[np.isfinite(at_corners)]).max(initial=0)
        if np.allclose(values[target], at_corners, rtol=1e-6, atol=noise, equal_nan=True):
            result[name] = values
        elif not name.startswith("vtk"):
            notices.append(f"the point data {name!r} jumps at glued nodes, and is left out.")
    return result


def _arrays(contents: Contents, cells: CellBlock, facets: CellBlock, key: str) -> MeshArrays:
    """Each cell and each facet once, with one tag."""
    x, dim = contents.x, cells.dim
    cell_names, facet_names = (
        {tag: name for (d, tag), name in contents.names.items() if d == wanted}
        for wanted in (dim, dim - 1)
    )
    owner = row_numbers(np.sort(cells.nodes, axis=1))
    vertices = cells.nodes[np.unique(owner, return_index=True)[1]]
    tags, materials = grouped(owner, cells.tags, cell_names)
    tagged = tags != UNTAGGED
    tags[~tagged] = min(tags[tagged].min() - 1, -1) if 0 in tags else 0
    cell_data, given = {}, dict(cells.data)
    first = np.full(len(vertices), np.nan)
    np.fmin.at(first, owner, given.pop(POSITION))
    positions, rows = np.unique(first, return_inverse=True)
    cell_rows = None if np.isnan(first).any() else Rows(rows, len(positions))
    for name, values in given.items():
        known = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
        cell_data[name] = np.full((len(vertices), *values.shape[1:]), np.nan)
        cell_data[name][owner[known]] = values[known]

    cell, opposite = boundary_facets(x, vertices, key).T
    if contents.node_sets:
        sets = NodeSets(x, vertices, vertices[cell[:, None], facet_corners(dim)[opposite]])
        facets = with_node_sets(facets, facet_names, sets, contents)
    owner = row_numbers(np.sort(facets.nodes, axis=1))
    facet_tags, parts = grouped(owner, facets.tags, facet_names)
    sides = facets.nodes[np.unique(owner, return_index=True)[1]]
    cell_tags = tags if tagged.any() else None
    return MeshArrays(
        x, vertices, cell_tags, sides, facet_tags, materials, parts, cell_data, cell_rows=cell_rows
    )
