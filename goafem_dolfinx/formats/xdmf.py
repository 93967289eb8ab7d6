"""XDMF, as DOLFINx, meshio, OpenGeoSys and ParaView write it.

meshio 5.3.5 reads one plain grid. It fails on the further grids in which DOLFINx puts tags and
functions, on series in time, on includes, and on coordinates in separate arrays.
"""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import numpy as np

from goafem_dolfinx.formats import vtk_cells
from goafem_dolfinx.formats.contents import (
    SHAPES,
    Arrays,
    CellBlock,
    Contents,
    Sets,
    Unreadable,
    elements,
    following,
    unknown_cells,
)
from goafem_dolfinx.formats.labelled import names_of
from goafem_dolfinx.formats.parsing import columns, integers, record_starts
from goafem_dolfinx.formats.xdmf_items import Document

# Each shape with VTK's type for it that admits any number of nodes.
_KINDS = {
    "polyvertex": ("vertex", 2),
    "polyline": ("line", 4),
    "edge": ("line", 68),
    "polygon": ("polygon", 7),
    "tri": ("triangle", 69),
    "quad": ("quad", 70),
    "tet": ("tetra", 71),
    "pyramid": ("pyramid", 74),
    "wedge": ("wedge", 73),
    "hex": ("hexahedron", 72),
}
# The numbers in a mixed topology. The first three are followed by their number of nodes.
_MIXED = {
    **{1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet"},
    **{7: "pyramid", 8: "wedge", 9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8"},
    **{38: "tet_10", 39: "pyramid_13", 40: "wedge_15", 41: "wedge_18", 48: "hex_20"},
    **{49: "hex_24", 50: "hex_27", 51: "hex_64", 52: "hex_125"},
}
# Sets of cells have names only. Their tags start clear of any in the file's cell data.
_SET_TAGS = 2**30


def read(path: Path) -> Contents:
    """All grids of a file at its first time. Those with one geometry are one piece."""
    document, notices = Document(path), list[str]()
    domains = document.children(document.root, "Domain")
    pieces: dict[bytes, list[Element]] = {}
    for grid in (grid for domain in domains for grid in _grids(document, domain, notices)):
        geometry = document.children(grid, "Geometry")[:1]
        items = [item for element in geometry for item in document.children(element, "DataItem")]
        pieces.setdefault(b"".join(tostring(item).strip() for item in items), []).append(grid)
    names: dict[tuple[int, int], str] = {}
    contents = vtk_cells.assembled([_piece(document, grids, names) for grids in pieces.values()])
    contents.notices.extend(notices)
    return replace(contents, names=names)


def _grids(document: Document, parent: Element, notices: list[str]) -> list[Element]:
    """The grids with cells below an element; of a series in time, those of its first step."""
    children = document.children(parent, "Grid")
    if parent.get("CollectionType", "").lower() == "temporal" and len(children) > 1:
        notices.append("of its time steps, the first is read.")
        children = children[:1]
    if parent.get("GridType", "").lower() == "subset":
        raise Unreadable("has a grid that is a subset of another. Write it as a grid of its own.")
    # VTK gives a collection an empty topology of its own.
    leaf = parent.tag == "Grid" and not children
    itself = [parent] if leaf and document.children(parent, "Topology") else []
    if leaf and not itself and document.children(parent, "Attribute"):
        raise ValueError(f"the grid {parent.get('Name')!r} has no topology")
    return itself + [grid for child in children for grid in _grids(document, child, notices)]


def _piece(document: Document, grids: list[Element], names: dict[tuple[int, int], str]) -> Contents:
    x = _points(document, grids[0])
    blocks: list[CellBlock] = []
    point_data: Arrays = {}
    node_sets: Sets = {}
    for grid in grids:
        types, sizes, nodes = _cells(document, document.children(grid, "Topology")[0])
        # DOLFINx lists the cells that it tags, and need not declare the tags as integers.
        tags = grid.find("Topology") is not None and grid.find("Geometry") is None
        data: Arrays = {}
        for attribute in document.children(grid, "Attribute"):
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node").lower()
            if centre == "node":
                point_data[name] = columns(document.array(attribute), len(x))
            elif centre == "cell" and len(types):
                values = columns(document.array(attribute), len(types))
                data[name] = integers(values) if tags and np.all(values % 1 == 0) else values
        blocks += following(blocks, vtk_cells.blocks(types, sizes, nodes, data))
        for group in document.children(grid, "Set"):
            name, kind = group.get("Name", ""), group.get("SetType", group.get("Type", "")).lower()
            if kind == "node":
                node_sets[name, None] = integers(document.array(group)).ravel()
            elif kind == "cell" and name:
                chosen = np.zeros(len(types), dtype=bool)
                chosen[integers(document.array(group))] = True
                tag = _SET_TAGS + len(names)
                members = vtk_cells.blocks(
                    types[chosen], sizes[chosen], nodes[np.repeat(chosen, sizes)], {}
                )
                members = [elements(b.shape, b.nodes, tag) for b in members]
                blocks += members
                names |= names_of(members, name)
    return Contents(x, blocks, point_data=point_data, node_sets=node_sets)


def _points(document: Document, grid: Element) -> np.ndarray:
    """The coordinates; none for a file of tags that leaves them to the file of its mesh."""
    if not (geometries := document.children(grid, "Geometry")):
        return np.zeros((0, 3))
    kind = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    arrays = [document.values(item) for item in document.children(geometries[0], "DataItem")]
    if kind in ("X_Y_Z", "X_Y"):
        return np.column_stack([array.ravel() for array in arrays])
    if kind not in ("XYZ", "XY", "X"):
        raise Unreadable(f"has a geometry of type {kind}. Write it as an unstructured grid.")
    table = arrays[0].ndim == 2 and arrays[0].shape[1] in (2, 3)
    return arrays[0] if table else arrays[0].reshape(-1, len(kind))


def _kind(name: str) -> tuple[int, int]:
    """VTK's type, and the number of nodes, for a name such as "Triangle_6"."""
    match = re.fullmatch(rf"({'|'.join(_KINDS)})[a-z]*_?(\d*)", name.lower())
    if match is None:
        raise unknown_cells(name)
    shape, number = _KINDS[match[1]]
    return number, int(match[2] or SHAPES[shape][1])


def _cells(document: Document, topology: Element) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The types and sizes of the cells, and their nodes end to end."""
    name = topology.get("TopologyType", topology.get("Type", ""))
    if "mesh" in name.lower():
        raise Unreadable(f"has a structured grid ({name}). Write it as an unstructured one.")
    if "Order" in topology.attrib:
        raise Unreadable("has its own Order of the nodes in a cell. Write it in XDMF's order.")
    table = integers(document.array(topology))
    if name.lower() == "mixed":
        types, sizes, nodes = _mixed(table.ravel())
    else:
        number, size = _kind(name)
        rows = table.ndim == 2 and table.shape[1] >= size > 1
        size = int(topology.get("NodesPerElement", table.shape[1] if rows else size))
        count = len(table.reshape(-1, size))
        types, sizes, nodes = np.full(count, number), np.full(count, size), table.ravel()
    announced = topology.get("NumberOfElements", topology.get("Dimensions", "")).split()
    if len(announced) == 1 and int(announced[0]) not in (len(types), table.size):
        raise ValueError(f"it has {len(types)} cells, and announces {announced[0]}")
    return types, sizes, nodes - int(topology.get("BaseOffset", topology.get("Offset", 0)))


def _mixed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kinds = np.zeros((max(_MIXED) + 2, 2), dtype=np.int64)
    kinds[list(_MIXED)] = [_kind(name) for name in _MIXED.values()]
    types, sizes = kinds[np.clip(values, 0, len(kinds) - 1)].T
    counted = (values >= 1) & (values <= 3)
    sizes = np.where(counted, np.roll(values, -1), sizes)
    starts = record_starts(1 + counted + sizes, types > 0)
    if len(starts) and not types[starts[-1]]:
        number = values[starts[-1]]
        raise unknown_cells("polyhedron" if number == 16 else f"{number} (XDMF's number)")
    headers = np.concatenate([starts, starts[counted[starts]] + 1])
    return types[starts], sizes[starts], np.delete(values, headers)
